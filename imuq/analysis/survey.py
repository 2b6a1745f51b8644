"""Figures about a log's clock and readings, gathered in flat memory."""

from dataclasses import dataclass

import numpy as np

from imuq.blocks import Mark, Stage
from imuq.conditioning.clock import LONG, SHORT, Habits
from imuq.samples import Samples


@dataclass(frozen=True)
class ClockFigures:
    """The timestamps as written."""

    step_s: float
    jitter_s: float
    """The standard deviation of the steps, leaps aside."""
    longest_step_s: float
    repeats: int
    long_steps: int
    backward_steps: int


class ClockSurvey(Stage[Samples, Samples]):
    """Goes before clock repair."""

    def __init__(self, habits: Habits) -> None:
        self._habits = habits
        self._last: list[float] = []
        self._moments = np.zeros(3)
        self._counts = np.zeros(3, int)
        self._longest = 0.0

    def push(self, block: Samples) -> Samples:
        usual = self._habits.step
        steps, self._last = np.diff(np.append(self._last, block.t)), [block.t[-1]]
        errors = steps[np.abs(steps) <= self._habits.leap] - usual
        self._moments += np.array([len(errors), errors.sum(), errors @ errors])
        kinds = (steps >= 0) & (steps < SHORT * usual), steps > LONG * usual, steps < 0
        self._counts += np.count_nonzero(kinds, axis=1)
        self._longest = float(steps.max(initial=self._longest))
        return block

    def figures(self) -> ClockFigures:
        _, mean, square = self._moments / max(self._moments[0], 1)
        jitter = float(np.sqrt(max(square - mean**2, 0.0)))
        return ClockFigures(self._habits.step, jitter, self._longest, *self._counts.tolist())


class RangeSurvey(Stage[Samples, Samples]):
    """Goes after conditioning: the extent of the log, and each sensor's extremes."""

    def __init__(self) -> None:
        self.count = self.clipped = self.gaps = 0
        self.start = self.end = self.held = 0.0
        """`held` is the time spent in gaps."""
        self.lowest = {name: np.full(3, np.nan) for name in ("gyro", "accel", "mag")}
        self.highest = dict(self.lowest)

    def push(self, block: Samples) -> Samples:
        if not self.count:
            self.start = self.end = float(block.t[0])
        gaps = block.marked(Mark.GAP)
        self.held += float(np.diff(block.t, prepend=self.end)[gaps].sum())
        self.end = float(block.t[-1])
        self.count += len(block)
        self.gaps += int(gaps.sum())
        self.clipped += int(block.marked(Mark.CLIPPED).sum())
        for name in self.lowest:
            if (values := getattr(block, name)) is not None:
                self.lowest[name] = np.fmin(self.lowest[name], np.fmin.reduce(values))
                self.highest[name] = np.fmax(self.highest[name], np.fmax.reduce(values))
        return block

    @property
    def rate(self) -> float | None:
        """Hz, gaps aside."""
        moving = self.end - self.start - self.held
        return (self.count - 1 - self.gaps) / moving if moving > 0 else None
