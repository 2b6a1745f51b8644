"""Find where the gyro was at the end of its range, without being told the range.

A clipped peak is a flat top, at the largest rate yet, that the signal ran into while still rising.
A true peak can look flat too, once rounded, but then it is approached gently.
"""

import math

import numpy as np

from imuq.blocks import Floats, Integers, Mark, Mask, Stage
from imuq.report import Report
from imuq.samples import Samples

LOWEST_RANGE = math.radians(100)
"""No gyro clips below this, rad/s."""
COMMON_RANGES = np.radians([125, 250, 500, 1000, 2000, 4000])
FLAT = 2e-4
"""The change, as a share of the level, that calibration may leave in a flat top."""
NEAR_THE_PEAK = 0.99
LEAST_OVERSHOOT = 0.02
"""How far the signal would have risen over the top, as a share of the level."""
APPROACH = 3
MEMORY = 256
"""A top is judged within this many samples of its start."""
KEPT = MEMORY + APPROACH + 1


class Clipping(Stage[Samples, Samples]):
    """Gives Mark.CLIPPED to a flat top's rows, from the one at which it is recognised."""

    def __init__(self, resolution: float, report: Report) -> None:
        self._resolution, self._report = resolution, report
        self._recent = np.empty((3, 0))
        self._peaks = np.full(3, LOWEST_RANGE)
        self._open = [False] * 3

    def push(self, block: Samples) -> Samples:
        known, gyro = self._recent.shape[1], block.gyro.T
        highest = np.maximum(gyro.max(axis=1), -gyro.min(axis=1))
        starts = []
        for axis in range(3):
            was_open, self._open[axis] = self._open[axis], False
            if highest[axis] >= NEAR_THE_PEAK * self._peaks[axis]:
                rates = np.abs(np.concatenate([self._recent[axis], gyro[axis]]))
                clipped = self._flat_tops(rates, known, self._peaks[axis], was_open)
                if clipped.any():
                    block, self._open[axis] = block.mark(Mark.CLIPPED, clipped), bool(clipped[-1])
                    first = clipped & ~np.append(was_open, clipped[:-1])
                    starts += [(row, axis) for row in np.flatnonzero(first).tolist()]
        self._peaks = np.maximum(self._peaks, highest)
        self._recent = np.concatenate([self._recent, gyro[:, -KEPT:]], axis=1)[:, -KEPT:]
        if starts:
            row, axis = min(starts)
            self._report.warn(
                "clipping",
                f"the gyro's {'xyz'[axis]} axis clips at "
                f"{math.degrees(abs(gyro[axis, row])):.0f} deg/s at {block.place(row)}",
                "The track is suspect from there. Record with a wider range; "
                "--fuse 6d recovers the tilt.",
                len(starts),
            )
        return block

    def _flat_tops(self, rates: Floats, known: int, peak: float, was_open: bool) -> Mask:
        """Which of the rates after the `known` ones are clipped."""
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
        overshoot = np.maximum(LEAST_OVERSHOOT * level, 15 * self._resolution)
        found = moving & (count >= 4 - common) & (count <= MEMORY) & (slope * count > overshoot)
        found[0] |= was_open and rows[0] == known
        # Once recognised, a top stays so for as long as it lasts.
        clipped[rows - known] = np.maximum.accumulate(np.where(found, start, -1)) == start
        return clipped


def _is_flat(rates: Floats, rows: Integers) -> Mask:
    return np.abs(rates[rows] - rates[rows - 1]) <= FLAT * rates[rows]
