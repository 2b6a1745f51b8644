"""Spread repeated and bursty timestamps evenly.

Some stamps can be trusted: these are the anchors, and the rows between two anchors are spaced
evenly. On a clock that stamps each sample, nearly every row is an anchor and keeps its stamp. On
one that stamps bursts as they arrive, each half second's anchor is the row that was least delayed.
"""

from dataclasses import replace

import numpy as np

from imuq.blocks import Floats, Integers, Mark, Stage, steps_to
from imuq.conditioning.clock import LONG, SHORT, Habits
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples

ANCHOR_SPACING_S = 0.5
LONGEST_BURST = 256
"""More short steps than this in a row are a higher sample rate."""
STUCK_S = 1.0
MOST_HELD = 1 << 18


class Spread(Stage[Samples, Samples]):
    """Takes times that never fall and gives times that always rise."""

    def __init__(self, habits: Habits, report: Report) -> None:
        self._step, self._report = habits.step, report
        spacing = max(ANCHOR_SPACING_S, 3 * habits.burst)
        self._bin = int(np.clip(spacing / habits.step, 8, MOST_HELD / 4)) if habits.burst else 0
        self._held: Samples | None = None
        self._anchor: float | None = None  # The stamp of the row before those held.
        self._binned = 0  # How many held rows are in bins that have had their anchor.
        self._shift = 0.0
        self._latest = -np.inf
        self._moved = 0

    def push(self, block: Samples) -> Samples | None:
        if self._needs_nothing(block):
            self._anchor, self._latest = block.t[-1], block.t[-1] + self._shift
            return replace(block, t=block.t + self._shift) if self._shift else block
        gaps = np.flatnonzero(block.marked(Mark.GAP)).tolist()
        ready = []
        for start, end in zip([0, *gaps], [*gaps, len(block)], strict=True):
            if start < end:
                if start in gaps[:1] or start:
                    ready.append(self.flush())
                ready.append(self._extend(block.take(slice(start, end))))
        parts = [part for part in ready if part]
        return Samples.join(parts) if parts else None

    def flush(self) -> Samples | None:
        """End a stretch: rows after its last anchor follow at the usual step."""
        ready = self._release(self._held, final=True) if self._held else None
        self._held, self._anchor, self._binned = None, None, 0
        return ready

    def _needs_nothing(self, block: Samples) -> bool:
        """Whether every row is plainly an anchor, as in nearly every block of a sound log."""
        if self._bin or self._held or block.marked(Mark.GAP).any():
            return False
        steps = self._relative_steps(block.t)
        return bool(steps.min() >= SHORT and steps[-1] <= LONG)

    def _relative_steps(self, stamps: Floats) -> Floats:
        previous = stamps[0] - self._step if self._anchor is None else self._anchor
        return steps_to(stamps, previous) / self._step

    def _extend(self, block: Samples) -> Samples | None:
        block = Samples.join([self._held, block]) if self._held else block
        ready = self._release(block, final=False)
        if self._held and len(self._held) > MOST_HELD:
            raise ImuqError(
                f"The clock stands still from {self._held.place(0)}. "
                "Give the sample rate with --rate, or another column with --time."
            )
        return ready

    def _release(self, block: Samples, final: bool) -> Samples | None:
        """Time the rows up to the last anchor, or all if `final`, and hold the others."""
        stamps, before = block.t, self._anchor
        rows = self._least_delayed(stamps, final) if self._bin else self._trusted(stamps, final)
        times = stamps[rows]
        rising = np.diff(times, prepend=-np.inf if before is None else before) > 0
        rows, times = rows[rising], times[rising]
        count = len(stamps) if final else int(rows.max(initial=-1)) + 1
        if not count:
            self._held = block
            return None
        if before is not None:
            rows, times = np.append(-1, rows), np.append(before, times)
        index = np.arange(count)
        t = np.interp(index, rows, times) + (index - index.clip(rows[0], rows[-1])) * self._step
        self._count_moved(stamps[:count], before)
        if not self._bin and count > 1 + rows[-1] + max(10, STUCK_S / self._step):
            self._report.warn(
                "stuck clock",
                f"the clock stands still from {block.place(rows[-1] + 1)}",
                "Those rows were given the usual step. Give --rate to time all rows so.",
            )
        if before is None:  # A stretch starts at its own first stamp, and after the last one.
            self._shift = max(stamps[0], self._latest + self._step * SHORT) - t[0]
        self._anchor, self._latest = float(stamps[count - 1]), float(t[-1] + self._shift)
        self._held = block.take(slice(count, None)) if count < len(block) else None
        self._binned = max(0, self._binned - count)
        return replace(block.take(slice(count)), t=t + self._shift)

    def _trusted(self, stamps: Floats, final: bool) -> Integers:
        """Rows reached by a usual step, the last row of a burst, and the first after a dropout."""
        steps = self._relative_steps(stamps)
        short, long = steps < SHORT, steps > LONG
        index = np.arange(len(steps))
        next_short, next_long = np.append(short[1:], not final), np.append(long[1:], False)
        opener = np.maximum.accumulate(np.where(short, -1, index))
        run = index - opener
        ends_burst = (opener >= 0) & long[opener] & next_long & (run < LONGEST_BURST)
        ends_burst[-1] |= final and opener[-1] < 0 and steps.min() > 0  # A higher rate ends.
        return np.flatnonzero(
            np.where(short, ends_burst | (run % LONGEST_BURST == 0), ~(long & next_short))
        )

    def _least_delayed(self, stamps: Floats, final: bool) -> Integers:
        """In each bin of rows, the one whose stamp is earliest for its place."""
        start, size = self._binned, self._bin
        bins = (len(stamps) - start) // size
        delays = (
            stamps[start : start + bins * size].reshape(bins, size) - np.arange(size) * self._step
        )
        rows = start + np.arange(bins) * size + delays.argmin(axis=1)
        self._binned += bins * size
        if final and self._binned < len(stamps):
            # Too few rows for a bin of their own may not include the end of a burst.
            tail = np.arange(max(0, len(stamps) - size // 2), len(stamps))
            last = tail[np.argmin(stamps[tail] - tail * self._step)]
            rows = np.append(rows, last) if last > rows.max(initial=-1) else rows
        return rows

    def _count_moved(self, stamps: Floats, before: float | None) -> None:
        steps = np.diff(stamps, prepend=-np.inf if before is None else before)
        if count := int(np.count_nonzero(steps < SHORT * self._step)):
            self._moved += count
            self._report.state(
                "repeats", f"{self._moved:,} repeated or bursty stamps, spread evenly"
            )
