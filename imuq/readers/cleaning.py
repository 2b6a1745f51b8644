"""Faults in samples: bad rows, clipping, a frozen gyro, and steps that are too large."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from imuq.consistency.statistics import HARD_LIMIT
from imuq.errors import ImuqError
from imuq.readers.units import RANGES_DPS, Basis, Scale
from imuq.report import Report
from imuq.rotation.algebra import length
from imuq.samples import Samples, Source
from imuq.sampling import Cadence
from imuq.stream import Floats, Integers, Mark, Mask, Observer, Stage, steps_to
from imuq.units import DEGREE, RAD_S

IMPOSSIBLE_RUN = 3
"""So many impossible rates in a row are a wrong unit, and not damage."""
SOUND_ROWS = 100
"""After so many, rates that not even deg/s would explain are damage, however many."""


class Timing(Enum):
    """What a stream's times have been through."""

    STAMPED = auto()  # They are as a device wrote them.
    RISING = auto()  # They are sound, but their gaps are not marked yet.
    REPAIRED = auto()  # As in a recording, or when samples are counted at a rate.


@dataclass(frozen=True)
class Feed:
    """What the stages have to know of a stream of samples. The defaults suit Python's own."""

    name: str = "the data"
    source: Source = Source()
    cadence: Cadence = Cadence()
    timing: Timing = Timing.RISING
    tick: float = 1.0
    """Seconds to a unit of the stamps as written, which says where a counter may wrap."""
    tick_is_guessed: bool = False
    rate_limit: float = HARD_LIMIT
    """A faster rate is impossible, rad/s."""
    scale: Scale = Scale(RAD_S, "as given", basis=Basis.OPTION)
    accel_scale: Scale | None = None
    resolution: float = 0.0
    peak: float = 0.0
    """The step between the first rows' rates, if they have one, and their peak; rad/s."""
    gyro_labels: tuple[str, ...] = ("gyro x", "gyro y", "gyro z")
    sparse_accel: bool = True
    """Whether rows with no reading of the accelerometer are to be expected."""
    z_down: bool = False
    """Whether the logger's body axes are known to be forward, right, down."""

    @property
    def increments(self) -> bool:
        """Whether the gyro still holds the angle of each step, and not a rate."""
        return self.scale.increments


class AsRates(Stage[Samples, Samples]):
    """Divides each angle by its step. It follows clock repair, so that no angle is lost."""

    def __init__(self, cadence: Cadence) -> None:
        self._usual = cadence.step or 1.0
        self._last: float | None = None

    def push(self, block: Samples) -> Iterator[Samples]:
        steps, self._last = steps_to(block.t, self._last), block.t.item(-1)
        steps[(steps <= 0) | block.marked(Mark.GAP)] = self._usual
        yield replace(block, gyro=block.gyro / steps[:, None])


class BadRows(Stage[Samples, Samples]):
    """Drops rows with no time or gyro. A bad reading of another sensor only becomes NaN."""

    def __init__(self, feed: Feed, report: Report) -> None:
        self._feed, self._limit, self._report = feed, feed.rate_limit, report
        self._recent_impossible = np.zeros(IMPOSSIBLE_RUN - 1, bool)
        self._kept = 0
        self._seen = self._accel_started = self._suspicious = False

    def push(self, block: Samples) -> Iterator[Samples]:
        x, y, z = block.peaks
        sound = x <= self._limit and y <= self._limit and z <= self._limit
        if self._suspicious or not (sound and math.isfinite(block.t.dot(block.t))):
            block = self._without_bad_rows(block)
        self._seen = True
        if not len(block.t):
            return
        self._kept += len(block.t)
        if block.mag is not None and (bad := _unread(block.mag)) is not None:
            block = replace(block, mag=np.where(bad[:, None], np.nan, block.mag))
        if block.accel is not None and (bad := _unread(block.accel)) is not None:
            self._count_bad_accel(block, bad, np.abs(block.accel).sum(axis=1) == 0)
            block = replace(block, accel=np.where(bad[:, None], np.nan, block.accel))
        elif block.accel is not None:
            self._accel_started = True
        yield block

    def flush(self) -> Iterator[Samples]:
        if self._seen and not self._kept:
            raise ImuqError(
                f"{self._feed.name} has no usable samples",
                "Check its rows, and that --time, --gyro and --gyro-unit fit them.",
            )
        yield from ()

    def _without_bad_rows(self, samples: Samples) -> Samples:
        largest = np.abs(samples.gyro).max(axis=1)
        self._refuse_impossible_run(samples, np.where(largest < np.inf, largest, np.nan))
        sound = (largest <= self._limit) & np.isfinite(samples.t)
        if not len(bad := np.flatnonzero(~sound)):
            return samples
        row = bad[0]
        place = (
            f"the row at {samples.place(row)}"
            if samples.lines is None
            else f"line {samples.lines[row]}"
        )
        self._report.warn(
            "bad rows",
            f"{place} {self._fault(samples, row)}; bad rows were left out",
            "The track steps across them; if they are many, check the logger.",
            len(bad),
        )
        return samples.take(sound)

    def _fault(self, samples: Samples, row: int) -> str:
        missing = np.isnan(samples.gyro[row])
        if samples.marked(Mark.TEXT)[row]:
            return "is text and not a row"
        if missing.all():
            return "has cells missing, extra or unreadable"
        if missing.any():
            return f"has no number for {self._feed.gyro_labels[missing.argmax()]}"
        return "has an impossible rate" if np.isfinite(samples.t[row]) else "has no readable time"

    def _refuse_impossible_run(self, samples: Samples, largest: Floats) -> None:
        impossible = np.concatenate([self._recent_impossible, largest > self._limit])
        self._recent_impossible = impossible[1 - IMPOSSIBLE_RUN :]
        self._suspicious = bool(self._recent_impossible.any())
        if np.count_nonzero(impossible) < IMPOSSIBLE_RUN:
            return
        runs = np.convolve(impossible, np.ones(IMPOSSIBLE_RUN), "valid")
        if runs.max() >= IMPOSSIBLE_RUN:
            row = int(runs.argmax())
            scale, options = self._feed.scale, []
            if self._kept + row >= SOUND_ROWS and largest[row] * DEGREE > self._limit:
                return
            remedy = "Give --gyro-range for raw counts, or --gyro-scale and --gyro-unit."
            if scale.unit == RAD_S and largest[row] * DEGREE < self._limit:
                remedy = "If the values are deg/s, give --gyro-unit deg/s."
                options = ["--gyro-unit=deg/s"]
            raise ImuqError(
                f"{self._feed.name}, {samples.place(row)}: read as {scale} ({scale.evidence}), "
                f"the gyro turns at an impossible {largest[row] / DEGREE:,.0f} deg/s",
                remedy,
                options=options,
            )

    def _count_bad_accel(self, samples: Samples, bad: Mask, zero: Mask) -> None:
        """Those before the first good reading are only the sensor starting."""
        if not self._accel_started and bad.all():
            return
        first = 0 if self._accel_started else int(bad.argmin())
        self._accel_started = True
        rows = first + np.flatnonzero((zero if self._feed.sparse_accel else bad)[first:])
        if len(rows):
            self._report.warn(
                "bad accelerometer rows",
                f"the accelerometer is missing or all zero at {samples.place(rows[0])}",
                "Such readings are ignored; the gyro of those rows is used.",
                len(rows),
            )


def _unread(readings: Floats) -> Mask | None:
    """Which readings are partial or all zero, if any are."""
    if len(readings) == 1 and sum(map(abs, readings[0].tolist())) > 0:
        return None
    x, y, z = np.abs(readings.T)
    size = x + y + z
    return None if size.min() > 0 else ~(size > 0)


# Find where the gyro was at the end of its range, without being told the range.
#
# A clipped peak is a flat top, at the largest rate yet, that the signal ran into while still
# rising. A true peak can look flat too, once rounded, but then it is approached gently.

LOWEST_RANGE = math.radians(100)
"""No gyro clips below this, rad/s."""
COMMON_RANGES = np.radians(RANGES_DPS)
FLAT = 2e-4
"""The change, as a share of the level, that calibration may leave in a flat top."""
NEAR_THE_PEAK = 0.99
LEAST_OVERSHOOT = 0.02
"""How far the signal would have risen over the top, as a share of the level."""
LEAST_STEPS = 15
"""The same, in steps of the gyro's resolution."""
APPROACH = 3
MEMORY = 256
"""A top is judged within this many samples of its start."""
KEPT = MEMORY + APPROACH + 1


class Clipping(Stage[Samples, Samples]):
    """Gives Mark.CLIPPED to a flat top's rows, from the one at which it is recognised."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._recent: deque[Floats] = deque()  # Blocks of rates, which hold the last KEPT rows.
        self._recent_rows = 0
        self._peaks = [LOWEST_RANGE] * 3
        self._open = [False] * 3

    def push(self, block: Samples) -> Iterator[Samples]:
        peaks, was_open, self._open = block.peaks, self._open, [False] * 3
        if near := [axis for axis in range(3) if peaks[axis] >= NEAR_THE_PEAK * self._peaks[axis]]:
            block = self._marked(block, near, was_open)
            self._peaks = list(map(max, self._peaks, peaks))
        self._recent.append(block.gyro[-KEPT:])
        self._recent_rows += len(self._recent[-1])
        while self._recent_rows - len(self._recent[0]) >= KEPT:
            self._recent_rows -= len(self._recent.popleft())
        yield block

    def _marked(self, block: Samples, axes: list[int], was_open: list[bool]) -> Samples:
        known, starts = self._recent_rows, []
        before = self._recent[-1][-1] if known else block.gyro[0]
        for axis in axes:
            rates, level = block.gyro[:, axis], NEAR_THE_PEAK * self._peaks[axis]
            rows = np.flatnonzero((rates >= level) | (rates <= -level))
            now, earlier = np.abs([rates[rows], np.where(rows, rates[rows - 1], before[axis])])
            flat = rows[np.abs(now - earlier) <= FLAT * now]
            if not np.any(np.diff(flat, prepend=-1) == 1):  # A top is at least three rows long.
                continue
            gyro = np.concatenate([*self._recent, block.gyro])
            clipped = _flat_tops(gyro, axis, known, self._peaks[axis], was_open[axis])
            if clipped.any():
                block, self._open[axis] = block.mark(Mark.CLIPPED, clipped), bool(clipped[-1])
                first = clipped & ~np.append(was_open[axis], clipped[:-1])
                starts += [(row, axis) for row in np.flatnonzero(first).tolist()]
        if starts:
            row, axis = min(starts)
            self._report.warn(
                "clipping",
                f"the gyro's {'xyz'[axis]} axis clips at "
                f"{math.degrees(abs(block.gyro[row, axis])):.0f} deg/s at {block.place(row)}",
                "The track is suspect from there. Record with a wider range; "
                "--fuse 6d recovers the tilt.",
                len(starts),
            )
        return block


def _flat_tops(gyro: Floats, axis: int, known: int, peak: float, was_open: bool) -> Mask:
    """Which of an axis's rates after the `known` ones are clipped."""
    rates = np.abs(gyro[:, axis])
    clipped = np.zeros(len(rates) - known, bool)
    rows = np.flatnonzero(rates[1:] >= NEAR_THE_PEAK * peak) + 1
    high = rates[rows] >= NEAR_THE_PEAK * np.maximum.accumulate(rates[rows])
    rows = rows[high & _is_flat(rates, rows)]
    opens_top = np.diff(rows, prepend=-2) > 1
    start = np.maximum.accumulate(np.where(opens_top, rows - 1, 0))[rows >= known]
    if not len(rows := rows[rows >= known]):
        return clipped
    count, level = rows - start + 1, rates[rows]
    approach = (start[:, None] - np.arange(APPROACH + 1)).clip(0)
    slope = (rates[start] - rates[approach[:, -1]]) / APPROACH
    # A step from one constant rate to another, or a held sample, is no approach.
    moving = (start >= APPROACH) & ~_is_flat(rates, approach[:, :-1]).any(axis=1)
    common = (np.abs(level[:, None] / COMMON_RANGES - 1) < 0.025).any(axis=1)
    found = moving & (count >= 4 - common) & (count <= MEMORY)
    found &= slope * count > LEAST_OVERSHOOT * level
    if found.any():
        found[found] = (slope * count)[found] > LEAST_STEPS * _resolution(gyro, rows[found])
    found[0] |= was_open and rows[0] == known
    # Once recognised, a top stays so for as long as it lasts.
    clipped[rows - known] = np.maximum.accumulate(np.where(found, start, -1)) == start
    return clipped


def _resolution(gyro: Floats, rows: Integers) -> Floats:
    """The smallest change of any axis over the MEMORY samples up to each row."""
    changes = np.abs(np.diff(gyro, axis=0, prepend=gyro[:1])).T
    smallest = np.minimum.reduce(np.where(changes > 0, changes, np.inf))
    spans = np.column_stack([np.maximum(rows - MEMORY, 0), rows + 1]).ravel()
    return np.minimum.reduceat(np.append(smallest, np.inf), spans)[::2]


def _is_flat(rates: Floats, rows: Integers) -> Mask:
    return np.abs(rates[rows] - rates[rows - 1]) <= FLAT * rates[rows]


# Checks that change nothing.

LARGE_STEP = math.radians(45)
"""Turning this far between samples, the default rule loses 2° and the motion is undersampled."""


class StepCheck(Observer[Samples]):
    """Watches the size of each step, and states the count, duration and rate."""

    def __init__(self, cadence: Cadence, report: Report) -> None:
        self._dropout, self._report = cadence.dropout or math.inf, report
        self._first: float | None = None
        self._last = self._integrated = 0.0
        self._count = self._steps = self._dropouts = 0

    def observe(self, block: Samples) -> None:
        if self._first is None:
            self._first = self._last = float(block.t[0])
            self._steps = -1
        dt = steps_to(block.t, self._last)
        if block.marks is not None:
            dt[gaps := block.marked(Mark.GAP)] = 0.0
            self._steps -= int(np.count_nonzero(gaps))
        self._last = float(block.t[-1])
        self._count += len(block)
        self._steps += len(block)
        self._integrated += float(dt.sum())
        if (longest := dt.max()) > self._dropout:
            self._dropouts += int(np.count_nonzero(dt > self._dropout))
        if dt.min() < 0:
            backwards = np.flatnonzero(dt < 0)
            self._report.warn(
                "restarts",
                f"the clock goes back at {block.place(backwards[0])}, and was taken as written",
                "--timing auto repairs it.",
                len(backwards),
            )
        if math.hypot(*block.peaks) * longest > LARGE_STEP:
            self._check_turns(block, length(block.gyro)[:, 0] * dt)

    def _check_turns(self, block: Samples, turns: Floats) -> None:
        if len(large := np.flatnonzero(turns > LARGE_STEP)):
            self._report.warn(
                "large steps",
                f"the body turns {math.degrees(turns[large[0]]):.0f}° "
                f"in one step at {block.place(large[0])}",
                "Check --gyro-unit and --time-unit; if they are right, sample faster.",
                len(large),
            )

    def conclude(self) -> None:
        if self._first is None:
            return
        text = f"{self._count:,} over {self._last - self._first:.3f} s"
        if self._integrated > 0:
            text += f", {self._steps / self._integrated:.5g} Hz"
        self._report.state("samples", text)
        if self._dropouts:
            self._report.state("dropouts", f"{self._dropouts:,}, integrated across")


FROZEN_SECONDS = 0.4
FROZEN_RATE = math.radians(7)


def frozen_row(rows: Samples, flicker: float) -> int | None:
    """The row from which a moving gyro repeats one reading, as when its driver hangs.

    A made-up table holds its rates too, but comes to them along a line, or gently. A gyro that
    rounds or mutes small rates holds them only at rest. An analog one that hangs still
    changes by its `flicker`, and is known by reading well off zero on all axes.
    """
    changes = np.diff(rows.gyro, axis=0)
    moved = np.flatnonzero((np.abs(changes) > flicker).any(axis=1))
    ends = np.append(moved[1:], len(changes))[: len(moved)]
    for k in np.flatnonzero(rows.t[ends] - rows.t[moved + 1] >= FROZEN_SECONDS).tolist():
        last, resumed = moved[k], ends[k]
        if k < 5 or resumed - last < 2 * (last - moved[k - 5]):
            continue
        if (stuck := np.ptp(rows.gyro[last + 1 : resumed + 1], axis=0).max()) > flicker:
            continue
        if stuck and np.abs(rows.gyro[last + 1]).min() < FROZEN_RATE / 2:
            continue
        before = changes[moved[k - 5 : k]]
        spread, sizes = np.linalg.svd(before, compute_uv=False), np.abs(before)
        abrupt = spread[1] > 1e-3 * spread[0] and sizes[-1].max() > sizes.max() / 4
        jitters = np.count_nonzero(before[1:] * before[:-1] < 0) >= 3
        fine = sizes.max() > 5 * sizes[sizes > 0].min() and rows.gyro[last + 1].all()
        fast = np.abs(rows.gyro[last : last + 2]).max() > FROZEN_RATE
        if (fast and (abrupt or jitters)) or (fine and jitters):
            return int(last + 1)
    return None
