"""Steps 8 to 10 of reading: drop bad rows, repair the clock, map the axes and mark clipping."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.options import ReadSettings
from imuq.readers.axes import Axes
from imuq.readers.clipping import ClippingMarker
from imuq.readers.decisions import Decisions, Timing
from imuq.readers.timing.clock_repair import BatchSpreader, ClockUnwrapper, GapMarker
from imuq.readers.units import ScaleAdvice
from imuq.report import Report, as_typed
from imuq.samples import Samples
from imuq.sampling import Sampling
from imuq.stream import Floats, Mark, Mask, Stage, differences
from imuq.units import DEG_S, DEGREE, RAD_S

IMPOSSIBLE_RUN = 3  # This many impossible rates in a row mean a wrong unit, not damage,
MIN_VALID_ROWS = 100  # unless this many valid rows came first and deg/s would not explain them.


def cleaning_stages(
    decisions: Decisions,
    settings: ReadSettings,
    report: Report,
    before_repair: Sequence[Stage[Samples, Samples]] = (),
) -> list[Stage[Samples, Samples]]:
    """The cleaning stages, in order. Those of `before_repair` precede the clock's repair."""
    stages = [BadRowFilter(decisions, report), *before_repair]
    if settings.timing != "raw":
        stages += _clock_repair(decisions, settings.max_gap, report)
    if decisions.scales["gyro"].increments:
        stages.append(IncrementsToRates(decisions.sampling))
    if decisions.source.remapped(settings) != decisions.source or any(settings.axis_maps):
        stages.append(Axes(decisions.source, settings, report))
    return [*stages, ClippingMarker(report)]


def _clock_repair(
    decisions: Decisions, max_gap: float | None, report: Report
) -> list[Stage[Samples, Samples]]:
    """The stages that the clock needs: none, gap marking, or also repair of wraps and batches."""
    sampling, stamps = decisions.sampling, decisions.clock.timestamps
    if decisions.timing is Timing.REPAIRED:
        return [GapMarker(sampling, max_gap, report, remark=True)] if max_gap else []
    if decisions.timing is Timing.RISING:
        return [GapMarker(sampling, max_gap, report)]
    sampling = sampling if sampling.interval else Sampling(interval=1.0)
    unwrap = ClockUnwrapper(sampling, stamps.seconds_per_count if stamps else 1.0, max_gap, report)
    return [unwrap, GapMarker(sampling, max_gap, report), BatchSpreader(sampling, report)]


class IncrementsToRates(Stage[Samples, Samples]):
    """Converts angle increments to rates, ω = Δθ / Δt. After clock repair, this loses no angle."""

    def __init__(self, sampling: Sampling) -> None:
        self._interval = sampling.interval or 1.0  # The nominal sample interval, s.
        self._last_time: float | None = None  # Of the previous block's last row, s.

    def push(self, block: Samples) -> Iterator[Samples]:
        steps, self._last_time = differences(block.t, self._last_time), block.t.item(-1)
        steps[(steps <= 0) | block.marked(Mark.GAP)] = self._interval  # Where Δt is unusable.
        yield replace(block, gyro=block.gyro / steps[:, None])


class BadRowFilter(Stage[Samples, Samples]):
    """Drops each row whose time or rate is missing, or whose rate is impossible, and warns.
    An accelerometer or magnetometer reading that is all zero or has a NaN becomes all NaN."""

    def __init__(self, decisions: Decisions, report: Report) -> None:
        self._decisions, self._max_rad_s, self._report = decisions, decisions.rate_limit, report
        self._recent_impossible = np.zeros(IMPOSSIBLE_RUN - 1, bool)  # For the latest rows.
        self._rows_kept = 0
        self._has_input = self._in_impossible_run = False
        self._accel_started = False  # Whether the accelerometer has had a valid reading.

    def push(self, block: Samples) -> Iterator[Samples]:
        """Yield the block without its bad rows, if any are left; raise if the unit is wrong."""
        x, y, z = block.peaks
        possible = x <= self._max_rad_s and y <= self._max_rad_s and z <= self._max_rad_s
        if self._in_impossible_run or not (possible and math.isfinite(block.t.dot(block.t))):
            block = self._without_bad_rows(block)
        self._has_input = True
        if not len(block.t):
            return
        self._rows_kept += len(block.t)
        if block.mag is not None and (bad := _bad_readings(block.mag)) is not None:
            block = replace(block, mag=np.where(bad[:, None], np.nan, block.mag))
        if block.accel is not None and (bad := _bad_readings(block.accel)) is not None:
            self._warn_of_bad_accel(block, bad, np.abs(block.accel).sum(axis=1) == 0)
            block = replace(block, accel=np.where(bad[:, None], np.nan, block.accel))
        elif block.accel is not None:
            self._accel_started = True
        yield block

    def flush(self) -> Iterator[Samples]:
        if self._has_input and not self._rows_kept:
            problem = f"{self._decisions.header.source} has no usable samples"
            remedy = "Check its rows, and that --time, --gyro and --gyro-unit fit them."
            raise ImuqError(problem, remedy)
        yield from ()

    def _without_bad_rows(self, samples: Samples) -> Samples:
        """The valid rows. The others get one warning, which describes the first."""
        largest = np.abs(samples.gyro).max(axis=1)
        self._refuse_impossible_run(samples, np.where(largest < np.inf, largest, np.nan))
        valid = (largest <= self._max_rad_s) & np.isfinite(samples.t)
        if not len(bad := np.flatnonzero(~valid)):
            return samples
        row, lines = bad[0], samples.lines
        place = f"the row at {samples.place(row)}" if lines is None else f"line {lines[row]}"
        problem = f"{place} {self._fault(samples, row)}; bad rows were left out"
        remedy = "The track steps across them; if they are many, check the logger."
        self._report.warn("bad rows", problem, remedy, len(bad))
        return samples.take(valid)

    def _fault(self, samples: Samples, row: int) -> str:
        """What is wrong with a bad row, in words."""
        missing = np.isnan(samples.gyro[row])
        if samples.marked(Mark.TEXT)[row]:
            return "is text and not a row"
        if missing.all():
            return "has cells missing, extra or unreadable"
        if missing.any():
            return f"has no number for {self._decisions.labels('gyro')[missing.argmax()]}"
        return "has an impossible rate" if np.isfinite(samples.t[row]) else "has no readable time"

    def _refuse_impossible_run(self, samples: Samples, largest: Floats) -> None:
        """Raise if IMPOSSIBLE_RUN consecutive rows have their `largest` |rate| above the limit: a
        wrong unit. After MIN_VALID_ROWS valid rows, raise only if deg/s would explain it."""
        impossible = np.concatenate([self._recent_impossible, largest > self._max_rad_s])
        self._recent_impossible = impossible[1 - IMPOSSIBLE_RUN :]
        self._in_impossible_run = bool(self._recent_impossible.any())
        runs = np.convolve(impossible, np.ones(IMPOSSIBLE_RUN), "valid")
        if runs.max() < IMPOSSIBLE_RUN:
            return
        row, scale = int(runs.argmax()), self._decisions.scales["gyro"]
        if self._rows_kept + row >= MIN_VALID_ROWS and largest[row] * DEGREE > self._max_rad_s:
            return
        advice = ScaleAdvice()
        remedy = "Give --gyro-range for raw counts, or --gyro-scale and --gyro-unit."
        if scale.unit == RAD_S and largest[row] * DEGREE < self._max_rad_s:
            advice = ScaleAdvice(DEG_S)
            remedy = f"If the values are deg/s, give {as_typed(advice.options)}."
        place = f"{self._decisions.header.source}, {samples.place(row)}"
        rate = f"the gyro turns at an impossible {largest[row] / DEGREE:,.0f} deg/s"
        problem = f"{place}: read as {scale} ({scale.reason}), {rate}"
        raise ImuqError(problem, remedy, options=advice.options)

    def _warn_of_bad_accel(self, samples: Samples, bad: Mask, zero: Mask) -> None:
        """Warn of the `bad` (NaN or all-zero) accelerometer readings after its first valid one.
        Where rows with no reading are normal (`sparse_accel`), warn only of the `zero` ones."""
        if not self._accel_started and bad.all():
            return
        first = 0 if self._accel_started else int(bad.argmin())
        self._accel_started = True
        reported = zero if self._decisions.sparse_accel else bad
        if len(rows := first + np.flatnonzero(reported[first:])):
            problem = f"the accelerometer is missing or all zero at {samples.place(rows[0])}"
            remedy = "Such readings are ignored; the gyro of those rows is used."
            self._report.warn("bad accelerometer rows", problem, remedy, len(rows))


def _bad_readings(readings: Floats) -> Mask | None:
    """Which of (n, 3) readings hold a NaN or only zeros; None if none do."""
    if len(readings) == 1 and sum(map(abs, readings[0].tolist())) > 0:  # A fast path for one row.
        return None
    x, y, z = np.abs(readings.T)
    total = x + y + z
    return None if total.min() > 0 else ~(total > 0)
