"""Samples as a log that reads back exactly: the recording of a live run."""

import numpy as np

from imuq.samples import MARKS_COLUMN, Samples, Source
from imuq.writers.decimals import Cells, format_rows

UNITS = {"gyro": " (rad/s)", "accel": " (m/s2)", "mag": ""}
SOURCE_VERSION = 2  # The cells of the column whose name gives the source.
TIME_DECIMALS = 9  # For a clock as large as Unix time.


def header(samples: Samples) -> bytes:
    """The recording's header line, for samples like these."""
    names = [f"{name} {axis}{UNITS[name]}" for name in _sensors(samples) for axis in "xyz"]
    names += [samples.source.column] if samples.source and _needs_source_column(samples) else []
    return ",".join(["time (s)", *names, MARKS_COLUMN]).encode() + b"\n"


def rows(samples: Samples) -> bytes:
    """A line for each sample. A number has as many digits as it takes to be the same float."""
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
    """Whether the samples were read in another unit than rad/s, or with other axes."""
    return samples.source not in (None, Source())
