"""Turn gyroscope data into orientation.

The names here, and those in `imuq.rotation`, are the public API; docs/api.md describes them. All
other modules may change. They load on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from imuq.errors import ImuqError, ImuqWarning

if TYPE_CHECKING:
    from imuq import rotation
    from imuq.api import Integrator, compare, integrate, plot, read_log, read_track, write_track
    from imuq.samples import Samples
    from imuq.track import Track

__version__ = "0.2.0"
__all__ = [
    "ImuqError",
    "ImuqWarning",
    "Integrator",
    "Samples",
    "Track",
    "compare",
    "integrate",
    "plot",
    "read_log",
    "read_track",
    "rotation",
    "write_track",
]

_MODULE_OF = dict.fromkeys(__all__, "api") | {"Samples": "samples", "Track": "track"}


def __getattr__(name: str) -> Any:
    """Import the module that defines a public name on first use, and return that object."""
    if name == "rotation":
        return importlib.import_module("imuq.rotation")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'imuq' has no attribute {name!r}")
    return getattr(importlib.import_module(f"imuq.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
