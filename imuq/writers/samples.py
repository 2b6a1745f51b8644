"""Samples as a log that reads back exactly: the recording of a live run."""

import numpy as np

from imuq.samples import Samples
from imuq.writers.decimals import Cells, format_rows

UNITS = {"gyro": " (rad/s)", "accel": " (m/s2)", "mag": ""}
TIME_DECIMALS = 9
"""For a clock as large as Unix time."""


def header(samples: Samples) -> bytes:
    """The line above the rows. `imuq marks` tells a reader that the clock needs no repair."""
    names = [f"{name} {axis}{UNITS[name]}" for name in _sensors(samples) for axis in "xyz"]
    return ",".join(["time (s)", *names, "imuq marks"]).encode() + b"\n"


def rows(samples: Samples) -> bytes:
    """A line for each sample. A number has as many digits as it takes to be the same float."""
    times = samples.t.tolist()
    if samples.origin:
        times = format_rows([Cells(samples.t, TIME_DECIMALS, b"", samples.origin)]).decode().split()
    readings = np.hstack([getattr(samples, name) for name in _sensors(samples)]).tolist()
    marks = [0] * len(samples) if samples.marks is None else samples.marks.tolist()
    lines = (
        f"{time},{','.join(map(repr, values))},{mark}\n"
        for time, values, mark in zip(times, readings, marks, strict=True)
    )
    return "".join(lines).replace("nan", "").encode()


def _sensors(samples: Samples) -> list[str]:
    return [name for name in UNITS if getattr(samples, name) is not None]
