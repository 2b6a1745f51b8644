"""A clock's usual step, and what follows from it: which steps are batches, dropouts and gaps.

Logs and tracks alike are judged by this one estimate and these rules.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import Floats, Mark, Mask, Stage, steps_to

JUDGED_ROWS = 4000
"""The cadence of a stream is that of so many of its first rows."""
SHORT = 0.12
"""A step under this share of the usual one is a repeated stamp, a batch or a higher rate."""
LONG = 1.75
"""A step over this many usual ones is late."""
LONGEST_PAUSE_S = 1.5
"""No link holds samples back for longer than this before it delivers them as a batch."""
LONGEST_BATCH = 256
BATCHED_SHARE = 0.15
"""With this share of its rows in batches, a clock stamps batches and not samples."""
SPAN_ROWS = 32
"""Over so many steps, the jitter and the rounding of stamps cancel."""


@dataclass(frozen=True)
class Cadence:
    """How a clock behaves."""

    step: float = 0.0
    """The usual time from sample to sample; 0 if it is unknown."""
    batch: float = 0.0
    """The usual time from batch to batch; 0 for a clock that stamps each sample."""

    @classmethod
    def of(cls, t: Floats, in_seconds: bool = True) -> Self:
        """The cadence of stamps, whatever gaps, batches and unreadable ones are among them."""
        steps = np.diff(t[np.isfinite(t)])
        if not np.any(steps > 0):
            return cls()
        median = float(np.median(steps[steps > 0]))
        # In an unknown unit, all that marks the pause between batches is that it recurs.
        pause = LONGEST_PAUSE_S if in_seconds else 2 * np.sort(steps)[-3:][0]
        steps = steps[(steps >= -10 * median) & (steps <= max(10 * median, pause))]
        mean = float(steps.mean())
        if mean > 0 and _are_batched(steps / mean):
            pauses = np.flatnonzero(steps >= SHORT * mean)
            whole_batches = steps[pauses[0] : pauses[-1]] if len(pauses) > 1 else steps
            return cls(
                max(float(whole_batches.mean()), 1e-9), float(np.percentile(steps[pauses], 75))
            )
        elapsed = np.append(0, steps[(steps >= 0) & (steps <= 10 * median)]).cumsum()
        rows = min(SPAN_ROWS, len(elapsed) // 8 + 1)
        return cls(float(np.median(elapsed[rows:] - elapsed[:-rows])) / rows or median)

    @property
    def dropout(self) -> float:
        """A longer step spans lost samples."""
        return 2.5 * self.step

    @property
    def leap(self) -> float:
        """A step beyond this, forwards or backwards, is neither jitter nor a few lost samples."""
        return max(10 * self.step, 2.5 * self.batch)

    def gap(self, max_gap: float | None = None) -> float:
        """A longer step is a gap: what the body did in it is unknown."""
        return (max_gap or max(1.0, self.leap)) * (1 + 1e-9)


def in_batches(steps: Floats, before: float | None = 1.0) -> Mask:
    """Which steps, in units of the usual one, come of stamping a batch as it arrives.

    A batch holds the samples that were taken in the pause beside it. A run of short steps with
    more rows than that is a higher rate, whose stamps are true unless they repeat. `before` is
    the step before the first, or None if the first goes on at a higher rate.
    """
    short = steps < SHORT
    starts, stops = np.flatnonzero(np.diff(short, prepend=False, append=False)).reshape(-1, 2).T
    around = np.concatenate([[before or 0.0], steps, [0.0]])
    room = 1.5 * np.maximum(around[starts], around[stops + 1]) + 1
    fits = (stops - starts <= np.minimum(room, LONGEST_BATCH)) & (
        (starts > 0) | (before is not None)
    )
    batched = steps <= 0
    batched[short] |= np.repeat(fits, stops - starts)
    return batched


def _are_batched(steps: Floats) -> bool:
    """Whether many short steps recur, and most are in batches. One long run is a stuck clock."""
    short, batched = steps < SHORT, in_batches(steps)
    recur = np.sum(short[:-1] & ~short[1:]) >= 3 or np.sum(~short) <= 3 <= np.sum(short)
    return bool(recur and short.mean() >= BATCHED_SHARE and batched.sum() > short.sum() / 2)


class Gaps(Stage[Samples, Samples]):
    """Gives Mark.GAP to the row after each gap, so that the attitude is held across it.

    With `remark`, the rows were marked before by the default limit, and `max_gap` replaces it.
    """

    def __init__(
        self, cadence: Cadence, max_gap: float | None, report: Report, remark: bool = False
    ) -> None:
        self._limit, self._report = cadence.gap(max_gap), report
        self._earlier_limit = cadence.gap() if remark else np.inf
        self._last: float | None = None

    def push(self, block: Samples) -> Iterator[Samples]:
        before, self._last = self._last, block.t.item(-1)
        first = block.t.item(0) if before is None else before
        if len(block.t) > 1 or self._last - first > min(self._limit, self._earlier_limit):
            block = self._marked(block, steps_to(block.t, before))
        yield block

    def _marked(self, block: Samples, steps: Floats) -> Samples:
        if block.marks is not None and self._earlier_limit < self._limit:
            bridged = (self._earlier_limit < steps) & (steps <= self._limit)
            block = replace(block, marks=block.marks & ~(bridged * np.uint8(Mark.GAP)))
        if steps.max() <= self._limit:
            return block
        gaps = np.flatnonzero(steps > self._limit)
        self._report.warn(
            "gaps",
            f"the clock jumps ahead by {steps[gaps[0]]:.4g} s at {block.place(gaps[0])}",
            "The attitude is held across the pause, so any turn in it is lost. "
            "A larger --max-gap integrates across it.",
            len(gaps),
        )
        return block.mark(Mark.GAP, gaps)
