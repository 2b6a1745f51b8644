"""What times the rows of an orientation file: a column, or a rate."""

from dataclasses import dataclass, replace

import numpy as np

from imuq.blocks import Floats
from imuq.errors import ImuqError
from imuq.readers.meaning.decide import RATE_TOLERANCE
from imuq.readers.meaning.preamble import stated_rate
from imuq.readers.meaning.units import split_unit
from imuq.readers.sheet import Heading, Rows
from imuq.readers.timebase import LARGE_CLOCK_S, Timebase, choose_timebase, mean_step
from imuq.report import Report
from imuq.settings.reading import ReadSettings


@dataclass(frozen=True)
class Stamped:
    """Each row says its time."""

    timebase: Timebase
    origin: int
    columns: tuple[int, ...]

    def seconds(self, rows: Rows, rows_before: int) -> Floats:
        return self.timebase.seconds(rows)


@dataclass(frozen=True)
class Counted:
    """Rows come at a steady rate, Hz, from a start."""

    rate: float
    start: float = 0.0
    origin: int = 0
    columns: tuple[int, ...] = ()

    def seconds(self, rows: Rows, rows_before: int) -> Floats:
        return self.start + (rows_before + np.arange(len(rows))) / self.rate


def choose_clock(
    heading: Heading, head: Rows, attitude_column: int, settings: ReadSettings, report: Report
) -> Stamped | Counted:
    """--rate; or else a column, by preference one named like the attitude; or a stated rate."""
    words = split_unit(heading.names[attitude_column])[0]
    chosen = settings.time or settings.time_unit or settings.rate
    if not chosen and heading.names[0] == "t" and _counts_by_one(head.numbers(0)):
        heading = replace(heading, names=("t (s)", *heading.names[1:]))
        problem = "t rises by 1 a row, and was taken to be seconds, as in a track file"
        report.hint("time unit", problem, "If that is wrong, give --time-unit or --rate.")
    timebase = choose_timebase(heading, head, settings, report, words)
    if timebase and not settings.rate:
        unit = "" if timebase.text else f": {timebase.unit} ({timebase.evidence})"
        report.state("time", heading.label(timebase.column) + unit)
        return Stamped(timebase, timebase.origin, timebase.columns)
    if not (rate := settings.rate or stated_rate(heading)):
        raise ImuqError(
            f"{heading.source} has no column of rising times ({heading.listing()}). "
            "Give the column with --time, or the rate of its rows with --rate."
        )
    evidence = "--rate" if settings.rate else "the text above the data"
    report.state("time", f"{rate:g} Hz ({evidence})")
    if not timebase:
        return Counted(rate)
    stamps = timebase.seconds(head)
    if (step := mean_step(stamps)) and abs(rate * step - 1) > RATE_TOLERANCE:
        report.warn(
            "rate",
            f"--rate retimed the rows of {heading.source} from {1 / step:.4g} Hz to {rate:g} Hz",
            "Drop it unless the timestamps are wrong; `imuq convert --resample` interpolates.",
        )
    return Counted(rate, stamps[np.isfinite(stamps)][0], timebase.origin)


def _counts_by_one(values: Floats) -> bool:
    """Whether small numbers rise by 1, which says nothing of their unit."""
    return bool(values[0] < LARGE_CLOCK_S and mean_step(values) == 1)
