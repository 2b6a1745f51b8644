"""The sample interval of a clock, and the thresholds for batches, dropouts and gaps.

A step is the difference between two consecutive timestamps. A batch is a run of samples that were
stamped together, when they arrived. Logs and tracks use the same rules.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from imuq.stream import Block, Floats, Mark, Mask, Observer, differences

ESTIMATION_ROWS = 4000  # The sample interval is estimated from this many first rows.
AVERAGED_STEPS = 32  # Jitter and rounding of timestamps cancel over this many steps.

# Classes of step, in sample intervals.
SHORT_STEP = 0.12  # Below this: a repeated timestamp, a batch, or a higher rate.
LONG_STEP = 1.75  # Above this: a late sample.
DROPOUT_STEP = 2.5  # Above this: samples were lost.
JUMP_STEP = 10  # Above this, in either direction: a timestamp jump.
MIN_GAP_S = 1.0  # A shorter jump is integrated across.

MAX_BATCH_DELAY_S = 1.5  # No link buffers samples for longer.
MAX_BATCH_ROWS = 256
BATCH_MARGIN = 1.5  # A batch may hold this many times the samples that fit in the pause beside it.
MIN_BATCHED_FRACTION = 0.15  # Of all steps, for a clock to count as batched.
MIN_BATCHES = 3


@dataclass(frozen=True)
class Sampling:
    """The typical intervals of a clock, in the unit of its timestamps."""

    interval: float = 0.0  # From sample to sample; 0 if unknown.
    batch_interval: float = 0.0  # From batch to batch; 0 if each sample has its own timestamp.

    @classmethod
    def of(cls, t: Floats, in_seconds: bool = True) -> Self:
        """Estimate the intervals from timestamps that may include NaN, jumps and batches.

        Jumps are left out. The sample interval is then the mean step if the clock is batched, and
        otherwise the median of the steps' moving average. Both intervals are 0 if time never rises.
        """
        steps = np.diff(t[np.isfinite(t)])
        if not np.any(steps > 0):
            return cls()
        median = float(np.median(steps[steps > 0]))
        max_step = JUMP_STEP * median
        # If the unit is unknown, a pause between batches is at most twice the third longest step.
        max_pause = MAX_BATCH_DELAY_S if in_seconds else 2 * np.sort(steps)[-MIN_BATCHES:][0]
        steps = steps[(steps >= -max_step) & (steps <= max(max_step, max_pause))]
        mean = float(steps.mean())
        if mean > 0 and _is_batched(steps / mean):
            pauses = np.flatnonzero(steps >= SHORT_STEP * mean)  # Indices of steps between batches.
            whole_batches = steps[pauses[0] : pauses[-1]] if len(pauses) > 1 else steps
            upper_quartile = float(np.percentile(steps[pauses], 75))
            return cls(max(float(whole_batches.mean()), 1e-9), upper_quartile)
        elapsed = np.append(0, steps[(steps >= 0) & (steps <= max_step)]).cumsum()
        lag = min(AVERAGED_STEPS, len(elapsed) // 8 + 1)  # The moving average's length, in steps.
        return cls(float(np.median(elapsed[lag:] - elapsed[:-lag])) / lag or median)

    @property
    def dropout_threshold(self) -> float:
        """The step, in the timestamps' unit, above which samples count as lost."""
        return DROPOUT_STEP * self.interval

    @property
    def jump_threshold(self) -> float:
        """The largest step, of either sign, that jitter and a few lost samples can cause."""
        return max(JUMP_STEP * self.interval, DROPOUT_STEP * self.batch_interval)

    def gap_threshold(self, max_gap: float | None = None) -> float:
        """The step, in s, above which the motion counts as unknown: `max_gap`, or the default."""
        return (max_gap or max(MIN_GAP_S, self.jump_threshold)) * (1 + 1e-9)  # With rounding slack.


def in_batches(steps: Floats, previous: float | None = 1.0) -> Mask:
    """A mask of the steps, given in sample intervals, that lie inside a batch.

    A run of short steps is a batch if its samples would fit in the pause before or after it. A
    longer run is a higher sample rate, and only its repeated timestamps count. `previous` is the
    step before the first, or None if the first continues a run at a higher rate.
    """
    short = steps < SHORT_STEP
    # Each run of short steps is steps[start:stop]. Its neighbours are padded[start] and [stop + 1].
    starts, stops = np.flatnonzero(np.diff(short, prepend=False, append=False)).reshape(-1, 2).T
    padded = np.concatenate([[previous or 0.0], steps, [0.0]])
    capacity = BATCH_MARGIN * np.maximum(padded[starts], padded[stops + 1]) + 1
    fits = stops - starts <= np.minimum(capacity, MAX_BATCH_ROWS)
    fits &= (starts > 0) | (previous is not None)
    batched = steps <= 0
    batched[short] |= np.repeat(fits, stops - starts)
    return batched


def _is_batched(steps: Floats) -> bool:
    """Whether a clock is batched, from its steps in sample intervals. Short steps must be common,
    mostly inside batches, and recur: in MIN_BATCHES runs, or else with hardly any other step."""
    short, batched = steps < SHORT_STEP, in_batches(steps)
    runs = np.sum(short[:-1] & ~short[1:])  # Runs of short steps that a pause ends.
    recur = runs >= MIN_BATCHES or np.sum(~short) <= MIN_BATCHES <= np.sum(short)
    return bool(recur and short.mean() >= MIN_BATCHED_FRACTION and batched.sum() > short.sum() / 2)


class Extent(Observer[Block]):
    """The number of rows and gaps in a stream, its first and last time, and its mean rate."""

    def __init__(self) -> None:
        self.count = self.gaps = 0  # Rows so far, and how many of them are marked GAP.
        self.start = self.end = 0.0  # The times of the first and of the latest row, s.
        self._gap_seconds = 0.0  # The total duration of the gaps.

    def observe(self, block: Block) -> None:
        if not self.count:
            self.start = self.end = block.t.item(0)
        if block.marks is not None:
            gaps = block.marked(Mark.GAP)
            self._gap_seconds += float(differences(block.t, self.end)[gaps].sum())
            self.gaps += int(gaps.sum())
        self.count, self.end = self.count + len(block), block.t.item(-1)

    @property
    def rate(self) -> float | None:
        """The mean sample rate outside the gaps, in Hz; None if no time has passed."""
        seconds = self.end - self.start - self._gap_seconds
        return (self.count - 1 - self.gaps) / seconds if seconds > 0 else None
