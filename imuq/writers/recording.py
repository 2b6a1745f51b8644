"""Samples as a log that reads back exactly: the recording of a live run."""

import numpy as np

from imuq.samples import MARKS_COLUMN, Samples, Source
from imuq.writers.decimals import Cells, format_rows

UNITS = {"gyro": " (rad/s)", "accel": " (m/s2)", "mag": ""}
SOURCE_VERSION = 2  # Fills the source column, whose information is all in its header.
TIME_DECIMALS = 9  # For a clock as large as Unix time.


def header(samples: Samples) -> bytes:
    """The CSV header line: time, each sensor's axes, the source column if needed, and the marks."""
    names = [f"{name} {axis}{UNITS[name]}" for name in _sensors(samples) for axis in "xyz"]
    names += [samples.source.column] if samples.source and _needs_source_column(samples) else []
    return ",".join(["time (s)", *names, MARKS_COLUMN]).encode() + b"\n"


def rows(samples: Samples) -> bytes:
    """A CSV line for each sample, with enough digits to read back exactly. NaN is left blank."""
    times = samples.t.tolist()
    if samples.origin:
        times = format_rows([Cells(samples.t, TIME_DECIMALS, b"", samples.origin)]).decode().split()
    readings = np.hstack([getattr(samples, name) for name in _sensors(samples)]).tolist()
    marks = [0] * len(samples) if samples.marks is None else samples.marks.tolist()
    source = f"{SOURCE_VERSION}," if _needs_source_column(samples) else ""
    lines = (
        f"{time},{','.join(map(repr, values))},{source}{mark}\n"
        for time, values, mark in zip(times, readings, marks, strict=True)
    )
    return "".join(lines).replace("nan", "").encode()


def _sensors(samples: Samples) -> list[str]:
    """The names of the sensors that the samples have."""
    return [name for name in UNITS if getattr(samples, name) is not None]


def _needs_source_column(samples: Samples) -> bool:
    """Whether the samples were read with a gyro unit other than rad/s, an axis map or a mounting.
    The recording then stores those in the header of an extra column, the source column."""
    return samples.source not in (None, Source())
