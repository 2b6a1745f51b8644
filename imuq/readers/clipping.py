"""Marks the rows in which the gyro was at the end of its range, without knowing the range.

A clipped peak is a flat top, at the largest rate so far, that the signal entered while still
rising. A true peak can also be flat once it is rounded, but then it is approached slowly. The
overshoot, slope × length of the top, estimates how far the true rate went beyond it.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from imuq.readers.units import RANGES_DPS
from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import Floats, Integers, Mark, Mask, Stage
from imuq.units import DEGREE

MIN_RANGE = 100 * DEGREE  # rad/s. No gyro clips below this.
COMMON_RANGES, RANGE_TOLERANCE = np.radians(RANGES_DPS), 0.025  # rad/s, and a fraction of that.
NEAR_PEAK = 0.99  # Of the largest rate so far.
FLAT = 2e-4  # Of the level: the change that a device's calibration may leave in a flat top.
MIN_TOP_ROWS = 4  # One fewer at a common range.
MAX_TOP_ROWS = 256  # A top is recognised within this many rows of its start.
SLOPE_ROWS = 3  # Before the top, over which the slope is measured.
MIN_OVERSHOOT, MIN_OVERSHOOT_COUNTS = 0.02, 15  # Of the level, and in quantisation steps.
HISTORY_ROWS = MAX_TOP_ROWS + SLOPE_ROWS + 1
REMEDY = (
    "The track may be wrong from there. Record with a wider range; --fuse 6d recovers the tilt."
)


class ClippingMarker(Stage[Samples, Samples]):
    """Sets Mark.CLIPPED on a flat top's rows, from the one at which it is recognised."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._recent: deque[Floats] = deque()  # Blocks of rates with the last HISTORY_ROWS rows.
        self._recent_count = 0  # The number of rows in those blocks.
        self._peaks = [MIN_RANGE] * 3  # Each axis's largest |rate| so far, rad/s; at least this.
        self._in_top = [False] * 3  # For each axis, whether the latest row was clipped.

    def push(self, block: Samples) -> Iterator[Samples]:
        """Yield the block, with clipping marked on any axis that comes near its peak so far."""
        peaks, was_in_top, self._in_top = block.peaks, self._in_top, [False] * 3
        if near := [axis for axis in range(3) if peaks[axis] >= NEAR_PEAK * self._peaks[axis]]:
            block = self._marked(block, near, was_in_top)
            self._peaks = list(map(max, self._peaks, peaks))
        self._recent.append(block.gyro[-HISTORY_ROWS:])
        self._recent_count += len(self._recent[-1])
        while self._recent_count - len(self._recent[0]) >= HISTORY_ROWS:
            self._recent_count -= len(self._recent.popleft())
        yield block

    def _marked(self, block: Samples, axes: list[int], was_in_top: list[bool]) -> Samples:
        """The block with the flat tops of these `axes` marked. Updates `_in_top`, and warns of new
        tops. `was_in_top` is, for each axis, whether the row before the block was clipped."""
        earlier_rows, starts = self._recent_count, []  # `starts`: (row, axis) of each new top.
        before = self._recent[-1][-1] if earlier_rows else block.gyro[0]
        for axis in axes:
            rates, level = block.gyro[:, axis], NEAR_PEAK * self._peaks[axis]
            rows = np.flatnonzero((rates >= level) | (rates <= -level))
            now, earlier = np.abs([rates[rows], np.where(rows, rates[rows - 1], before[axis])])
            flat = rows[np.abs(now - earlier) <= FLAT * now]
            if not np.any(np.diff(flat, prepend=-1) == 1):  # A top is at least three rows long.
                continue
            gyro = np.concatenate([*self._recent, block.gyro])
            clipped = _flat_tops(gyro, axis, earlier_rows, self._peaks[axis], was_in_top[axis])
            if clipped.any():
                block, self._in_top[axis] = block.mark(Mark.CLIPPED, clipped), bool(clipped[-1])
                first = clipped & ~np.append(was_in_top[axis], clipped[:-1])
                starts += [(row, axis) for row in np.flatnonzero(first).tolist()]
        if starts:
            row, axis = min(starts)
            rate = f"{math.degrees(abs(block.gyro[row, axis])):.0f} deg/s"
            message = f"the gyro's {'xyz'[axis]} axis clips at {rate} at {block.place(row)}"
            self._report.warn("clipping", message, REMEDY, len(starts))
        return block


def _flat_tops(gyro: Floats, axis: int, earlier_rows: int, peak: float, was_in_top: bool) -> Mask:
    """Which rows of (n, 3) rates, after the first `earlier_rows`, are clipped on `axis`: those of a
    flat top with a large overshoot, slope × length. `peak` is the largest earlier |rate|, and
    `was_in_top` whether the last earlier row was clipped."""
    rates = np.abs(gyro[:, axis])
    clipped = np.zeros(len(rates) - earlier_rows, bool)
    rows = np.flatnonzero(rates[1:] >= NEAR_PEAK * peak) + 1
    high = rates[rows] >= NEAR_PEAK * np.maximum.accumulate(rates[rows])
    rows = rows[high & _is_flat(rates, rows)]  # The rows that repeat a rate near the peak.
    opens_top = np.diff(rows, prepend=-2) > 1
    start = np.maximum.accumulate(np.where(opens_top, rows - 1, 0))[rows >= earlier_rows]
    if not len(rows := rows[rows >= earlier_rows]):
        return clipped
    count, level = rows - start + 1, rates[rows]  # `start` is the first row of each one's top.
    approach = (start[:, None] - np.arange(SLOPE_ROWS + 1)).clip(0)  # The rows up to the top.
    slope = (rates[start] - rates[approach[:, -1]]) / SLOPE_ROWS
    # A step between two constant rates, or a repeated sample, is not a rising signal.
    moving = (start >= SLOPE_ROWS) & ~_is_flat(rates, approach[:, :-1]).any(axis=1)
    common = (np.abs(level[:, None] / COMMON_RANGES - 1) < RANGE_TOLERANCE).any(axis=1)
    found = moving & (count >= MIN_TOP_ROWS - common) & (count <= MAX_TOP_ROWS)
    found &= slope * count > MIN_OVERSHOOT * level
    if found.any():
        steps = _resolution(gyro, rows[found])
        found[found] = (slope * count)[found] > MIN_OVERSHOOT_COUNTS * steps
    found[0] |= was_in_top and rows[0] == earlier_rows  # A top that continues from the history.
    # Once recognised, a top stays so for as long as it lasts.
    clipped[rows - earlier_rows] = np.maximum.accumulate(np.where(found, start, -1)) == start
    return clipped


def _resolution(gyro: Floats, rows: Integers) -> Floats:
    """For each row, the smallest non-zero change of any axis in the MAX_TOP_ROWS before it."""
    changes = np.abs(np.diff(gyro, axis=0, prepend=gyro[:1])).T
    smallest = np.minimum.reduce(np.where(changes > 0, changes, np.inf))
    bounds = np.column_stack([np.maximum(rows - MAX_TOP_ROWS, 0), rows + 1]).ravel()
    return np.minimum.reduceat(np.append(smallest, np.inf), bounds)[::2]


def _is_flat(rates: Floats, rows: Integers) -> Mask:
    """Whether each of these rows has the rate of the row before it, within FLAT."""
    return np.abs(rates[rows] - rates[rows - 1]) <= FLAT * rates[rows]
