"""What imuq raises. A message names the place, the cause and the remedy."""

import importlib
from collections.abc import Sequence
from types import ModuleType


class ImuqError(Exception):
    """Bad data or a bad device. The message is `problem`, a full stop, then `remedy`."""

    exit_status = 1

    def __init__(self, problem: str = "", remedy: str = "", *, options: Sequence[str] = ()) -> None:
        super().__init__(printable(f"{problem}. {remedy}" if remedy else str(problem)))
        self.problem, self.remedy = problem, remedy
        self.options = tuple(options)  # The command-line options that would correct it, if known.


class UsageError(ImuqError, ValueError):
    """An option or argument that cannot be right, whatever the data."""

    exit_status = 2


class ImuqWarning(UserWarning):
    """How the Python API reports what a command prints as `warning:`."""


def printable(text: str, limit: int | None = None) -> str:
    """The text cut to `limit` characters, then with unprintable ones escaped for a terminal."""
    if limit is not None and len(text) > limit:
        text = text[: limit - 1] + "…"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module of the optional dependency group imuq[`extra`], or raise with how to install
    it. `purpose` begins the message, as in "Reading walk.bag"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = {"matio": "mat-io", "python_calamine": "python-calamine"}.get(top, top)
        problem = f"{purpose} needs {package}, from the extra imuq[{extra}]"
        ways = f"`pip install {package}`, or `pip install '.[{extra}]'` in imuq's folder"
        raise ImuqError(problem, f"Install it with {ways}.") from error
