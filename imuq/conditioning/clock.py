"""Make a clock rise: undo wraps, mend stray stamps, and mark jumps, restarts and gaps."""

from dataclasses import dataclass, replace

import numpy as np

from imuq.blocks import Floats, Mark, Mask, Stage, steps_to
from imuq.report import Report
from imuq.samples import Samples

SHORT = 0.12
"""A step under this share of the usual one is a repeated stamp, or part of a burst."""
LONG = 1.75
"""A step over this many usual ones spans a lost sample, or precedes a burst."""
BURSTY_SHARE = 0.15
WRAP_BITS = (16, 24, 31, 32)
WRAP_SECONDS = (60.0, 3600.0, 43200.0, 86400.0)


@dataclass(frozen=True)
class Habits:
    """How a clock behaves, judged from its first stamps."""

    step: float
    """The usual time from sample to sample, s."""
    burst: float
    """The usual time from burst to burst, s; 0 for a clock that stamps each sample."""

    @classmethod
    def of(cls, t: Floats) -> "Habits":
        steps = np.diff(t)
        if not np.any(steps > 0):
            return cls(1.0, 0.0)
        median = float(np.median(steps[steps > 0]))
        steps = steps[(steps >= -10 * median) & (steps <= max(10 * median, 1.5))]
        mean = float(steps.mean())
        short = steps < SHORT * mean
        # One long run of short steps among many others is a higher rate or a stuck clock.
        recurring = np.sum(short[:-1] & ~short[1:]) >= 3 or np.sum(~short) <= 3 <= np.sum(short)
        if short.mean() < BURSTY_SHARE or not recurring or mean <= 0:
            return cls(median, 0.0)
        pauses = np.flatnonzero(~short)
        if len(pauses) > 1:  # Whole bursts only.
            mean = float(steps[pauses[0] : pauses[-1]].mean())
        return cls(max(mean, 1e-9), float(np.percentile(steps[pauses], 75)))

    @property
    def leap(self) -> float:
        """A step beyond this, forwards or backwards, is no jitter."""
        return max(10 * self.step, 2.5 * self.burst)


class Unwrap(Stage[Samples, Samples]):
    """Gives times that never fall. Rows after a restart or a gap get Mark.GAP."""

    def __init__(self, habits: Habits, tick: float, max_gap: float | None, report: Report) -> None:
        self._habits, self._report = habits, report
        self._max_gap = max_gap or max(1.0, habits.leap)
        self._periods = sorted({*WRAP_SECONDS, *(tick * 2**bits for bits in WRAP_BITS)})
        self._held: Samples | None = None
        self._stamp: float | None = None  # The last row's, as written.
        self._offset = 0.0
        self._latest = -np.inf
        self._wraps = 0

    def push(self, block: Samples) -> Samples | None:
        if self._held:
            block, self._held = Samples.join([self._held, block]), None
        steps = steps_to(block.t, self._stamp)
        if max(steps.max(), -steps.min()) <= self._habits.leap:
            return self._rising(block, steps)
        block = self._mend_strays(block, steps, np.abs(steps) > self._habits.leap)
        steps = steps_to(block.t, self._stamp)
        if abs(steps[-1]) > self._habits.leap:  # Only the next stamp can tell a stray from a jump.
            block, self._held = block.take(slice(-1)), block.take(slice(-1, None))
        return self._rising(block, steps[: len(block)]) if block else None

    def flush(self) -> Samples | None:
        held, self._held = self._held, None
        return self._rising(held, steps_to(held.t, self._stamp)) if held else None

    def _mend_strays(self, block: Samples, steps: Floats, leaps: Mask) -> Samples:
        """A stamp that leaps away while its neighbours stay together goes between them."""
        across = steps[:-1] + steps[1:]
        t, mended = block.t.copy(), -2
        strays = leaps[:-1] & leaps[1:] & (np.abs(across) <= self._habits.leap)
        for row in np.flatnonzero(strays).tolist():
            if row > mended + 1:
                t[row], mended = t[row + 1] - across[row] / 2, row
                self._report.warn(
                    "stray stamps",
                    f"the timestamp of {block.place(row)} is far from its neighbours'",
                    "It was put between them.",
                )
        return replace(block, t=t)

    def _rising(self, block: Samples, steps: Floats) -> Samples:
        self._stamp = float(block.t[-1])
        t = block.t + self._offset
        backwards = steps.min() < 0
        if backwards:
            block, shifts = self._undo_falls(block, steps)
            steps = steps + shifts
            offsets = np.cumsum(np.concatenate([[self._offset], shifts]))[1:]
            t, self._offset = block.t + offsets, float(offsets[-1])
        if backwards or t[0] < self._latest:
            t = np.maximum.accumulate(np.maximum(t, self._latest))
        self._latest = float(t[-1])

        gaps = np.flatnonzero(steps > self._max_gap * (1 + 1e-9))
        if len(gaps):
            self._report.warn(
                "gaps",
                f"the clock jumps ahead by {steps[gaps[0]]:.4g} s at {block.place(gaps[0])}",
                "The attitude is held there, so any turn in the gap is lost. "
                "A larger --max-gap integrates across it.",
                len(gaps),
            )
            block = block.mark(Mark.GAP, gaps)
        return replace(block, t=t)

    def _undo_falls(self, block: Samples, steps: Floats) -> tuple[Samples, Floats]:
        """What to add to the clock from each row on, for its wraps and restarts."""
        shifts = np.zeros(len(steps))
        for period in self._periods:
            slack = self._habits.leap if period < 1000 else self._max_gap
            after = steps + period
            shifts[(steps < -period / 2) & (after >= 0) & (after <= slack)] = period
        if shifts.any():
            self._wraps += int(np.count_nonzero(shifts))
            self._report.state("wraps", f"{self._wraps:,} of the clock, undone")
        restarts = np.flatnonzero((steps < -self._habits.leap) & (shifts == 0))
        if len(restarts):
            self._report.warn(
                "restarts",
                f"the clock goes back by {-steps[restarts[0]]:.4g} s at {block.place(restarts[0])}",
                "The device may have restarted: the attitude is held there, and t runs on.",
                len(restarts),
            )
            shifts[restarts] = min(self._habits.step, self._max_gap) - steps[restarts]
            block = block.mark(Mark.GAP, restarts)
        return block, shifts
