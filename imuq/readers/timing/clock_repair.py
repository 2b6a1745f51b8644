"""Repair of a clock: make it rise, then spread the stamps that show batching.

`Unwrap` undoes wraps and restarts and mends stray stamps. `Spread` keeps the stamps that can be
trusted, which are its anchors, and spaces the rows between two anchors evenly. On a clock that
stamps each sample, at one rate or several, nearly every row is an anchor. On one that stamps
batches as they arrive, each half second's anchor is the row that was least delayed.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples
from imuq.sampling import LONG, LONGEST_BATCH, SHORT, Cadence, in_batches
from imuq.stream import Floats, Integers, Mark, Mask, Stage, steps_to

WRAP_BITS = (16, 24, 31, 32)
WRAP_SECONDS = (60.0, 3600.0, 43200.0, 86400.0)


class Unwrap(Stage[Samples, Samples]):
    """Gives times that never fall. The row after a restart gets Mark.GAP."""

    def __init__(
        self, cadence: Cadence, tick: float, max_gap: float | None, report: Report
    ) -> None:
        self._cadence, self._report = cadence, report
        self._max_gap = cadence.gap(max_gap)
        self._periods = sorted({*WRAP_SECONDS, *(tick * 2**bits for bits in WRAP_BITS)})
        self._held: Samples | None = None
        self._stamp: float | None = None  # The last row's, as written.
        self._offset = 0.0
        self._latest = -np.inf
        self._wraps = 0

    def push(self, block: Samples) -> Iterator[Samples]:
        if self._held:
            block, self._held = Samples.join([self._held, block]), None
        steps, leap = steps_to(block.t, self._stamp), self._cadence.leap
        lowest = steps.min()
        if max(steps.max(), -lowest) > leap:
            block = self._mend_strays(block, steps, np.abs(steps) > leap)
            steps = steps_to(block.t, self._stamp)
            if abs(steps[-1]) > leap:  # Only the next stamp can tell a stray from a jump.
                block, self._held, steps = (
                    block.take(slice(-1)),
                    block.take(slice(-1, None)),
                    steps[:-1],
                )
            lowest = steps.min(initial=0)
        if block:
            yield self._rising(block, steps, backwards=lowest < 0)

    def flush(self) -> Iterator[Samples]:
        held, self._held = self._held, None
        if held:
            steps = steps_to(held.t, self._stamp)
            yield self._rising(held, steps, backwards=steps[0] < 0)

    def _mend_strays(self, block: Samples, steps: Floats, leaps: Mask) -> Samples:
        """A stamp that leaps away while its neighbours stay together goes between them."""
        across = steps[:-1] + steps[1:]
        t, mended = block.t.copy(), -2
        strays = leaps[:-1] & leaps[1:] & (np.abs(across) <= self._cadence.leap)
        for row in np.flatnonzero(strays).tolist():
            if row > mended + 1:
                t[row], mended = t[row + 1] - across[row] / 2, row
                self._report.warn(
                    "stray stamps",
                    f"the timestamp of {block.place(row)} is far from its neighbours'",
                    "It was put between them.",
                )
        return replace(block, t=t)

    def _rising(self, block: Samples, steps: Floats, backwards: bool) -> Samples:
        self._stamp = float(block.t[-1])
        t = block.t + self._offset if self._offset else block.t
        if backwards:
            block, shifts = self._undo_falls(block, steps)
            offsets = np.cumsum(np.concatenate([[self._offset], shifts]))[1:]
            t, self._offset = block.t + offsets, float(offsets[-1])
        if backwards or t[0] < self._latest:
            t = np.maximum.accumulate(np.maximum(t, self._latest))
        self._latest = float(t[-1])
        return block if t is block.t else replace(block, t=t)

    def _undo_falls(self, block: Samples, steps: Floats) -> tuple[Samples, Floats]:
        """What to add to the clock from each row on, for its wraps and restarts."""
        shifts = np.zeros(len(steps))
        for period in self._periods:
            slack = self._cadence.leap if period < 1000 else self._max_gap
            after = steps + period
            shifts[(steps < -period / 2) & (after >= 0) & (after <= slack)] = period
        if shifts.any():
            self._wraps += int(np.count_nonzero(shifts))
            self._report.state("wraps", f"{self._wraps:,} of the clock, undone")
        restarts = np.flatnonzero((steps < -self._cadence.leap) & (shifts == 0))
        if len(restarts):
            self._report.warn(
                "restarts",
                f"the clock goes back by {-steps[restarts[0]]:.4g} s at {block.place(restarts[0])}",
                "The device may have restarted: the attitude is held there, and t runs on.",
                len(restarts),
            )
            shifts[restarts] = min(self._cadence.step, self._max_gap / (1 + 1e-6)) - steps[restarts]
            block = block.mark(Mark.GAP, restarts)
        return block, shifts


ANCHOR_SPACING_S = 0.5
STUCK_S = 1.0
MOST_HELD = 1 << 18
LARGE_CHANGE = math.radians(10)
"""A repair that changes the attitude by more gets a warning."""


class Spread(Stage[Samples, Samples]):
    """Takes times that never fall and gives times that always rise."""

    def __init__(self, cadence: Cadence, report: Report) -> None:
        self._step, self._report = cadence.step, report
        spacing = max(ANCHOR_SPACING_S, 3 * cadence.batch)
        self._bin = int(np.clip(spacing / cadence.step, 8, MOST_HELD / 4)) if cadence.batch else 0
        self._held: Samples | None = None
        self._anchor: float | None = None  # The stamp of the row before those held.
        self._before: float | None = 1.0  # The step that reached it, as `in_batches` takes it.
        self._binned = 0  # How many held rows are in bins that have had their anchor.
        self._shift = 0.0
        self._latest = -np.inf
        self._moved = 0
        self._turn, self._change = np.zeros(3), 0.0  # What spreading has added, and the most yet.

    def push(self, block: Samples) -> Iterator[Samples]:
        if self._passes_whole(block):
            yield replace(block, t=block.t + self._shift) if self._shift else block
            return
        gaps = np.flatnonzero(block.marked(Mark.GAP)).tolist()
        for number, (start, end) in enumerate(zip([0, *gaps], [*gaps, len(block)], strict=True)):
            if number:
                yield from self.flush()
            if start < end:
                rows = block.take(slice(start, end))
                yield from self._release(Samples.join([self._held, rows]) if self._held else rows)
        if self._held and len(self._held) > MOST_HELD:
            raise ImuqError(
                f"The clock stands still from {self._held.place(0)}",
                "Give the sample rate with --rate, or another column with --time.",
            )

    def flush(self) -> Iterator[Samples]:
        """End a stretch: rows after its last anchor follow at the usual step."""
        if self._held:
            yield from self._release(self._held, final=True)
        self._held, self._anchor, self._before, self._binned = None, None, 1.0, 0

    def _passes_whole(self, block: Samples) -> bool:
        """Take a block whose rows are all plainly anchors, as nearly all of a sound log's are."""
        if self._bin or self._held or (block.marks is not None and block.marked(Mark.GAP).any()):
            return False
        steps = self._steps(block.t)
        if steps.min() < SHORT * self._step or steps[-1] > LONG * self._step:
            return False
        self._anchor, self._latest = block.t[-1], block.t[-1] + self._shift
        self._before = steps[-1] / self._step
        return True

    def _steps(self, stamps: Floats) -> Floats:
        return steps_to(stamps, stamps[0] - self._step if self._anchor is None else self._anchor)

    def _release(self, block: Samples, final: bool = False) -> Iterator[Samples]:
        """Time the rows up to the last anchor, or all if `final`, and hold the others."""
        stamps, before = block.t, self._anchor
        rows = self._least_delayed(stamps, final) if self._bin else self._trusted(stamps, final)
        times = stamps[rows]
        rising = np.diff(times, prepend=-np.inf if before is None else before) > 0
        rows, times = rows[rising], times[rising]
        count = len(stamps) if final else int(rows.max(initial=-1)) + 1
        if not count:
            self._held = block
            return
        if before is not None:
            rows, times = np.append(-1, rows), np.append(before, times)
        index = np.arange(count)
        t = np.interp(index, rows, times) + (index - index.clip(rows[0], rows[-1])) * self._step
        self._tell(block.take(slice(count)), t, rows[rows >= 0])
        if not self._bin and count > 1 + rows[-1] + max(10, STUCK_S / self._step):
            self._report.warn(
                "stuck clock",
                f"the clock stands still from {block.place(rows[-1] + 1)}",
                "Those rows were given the usual step. Give --rate to time all rows so.",
            )
        if before is None:  # A stretch starts at its own first stamp, and after the last one.
            self._shift = max(stamps[0], self._latest + self._step * SHORT) - t[0]
        last = self._steps(stamps[:count])[-1] / self._step
        self._before = None if last < SHORT else last
        self._anchor, self._latest = float(stamps[count - 1]), float(t[-1] + self._shift)
        self._held = block.take(slice(count, None)) if count < len(block) else None
        self._binned = max(0, self._binned - count)
        yield replace(block.take(slice(count)), t=t + self._shift)

    def _trusted(self, stamps: Floats, final: bool) -> Integers:
        """The rows outside batches, and the last row of a batch that lies between two pauses."""
        steps = self._steps(stamps) / self._step
        short, long, batched = steps < SHORT, steps > LONG, in_batches(steps, self._before)
        index = np.arange(len(steps))
        opener = np.maximum.accumulate(np.where(short, -1, index))
        goes_on = opener[-1] < 0 and self._before is None
        if not (final or goes_on) and index[-1] - opener[-1] <= LONGEST_BATCH:
            batched[opener[-1] + 1 :] = True  # Only its end can show what the last run is.
        opens_batch = long & np.append(batched[1:], not final)
        ends_batch = (opener >= 0) & opens_batch[opener] & np.append(long[1:], False)
        return np.flatnonzero(np.where(batched, ends_batch, ~opens_batch))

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
            # Too few rows for a bin of their own may not include the end of a batch.
            tail = np.arange(max(0, len(stamps) - size // 2), len(stamps))
            last = tail[np.argmin(stamps[tail] - tail * self._step)]
            rows = np.append(rows, last) if last > rows.max(initial=-1) else rows
        return rows

    def _tell(self, block: Samples, t: Floats, anchors: Integers) -> None:
        """Say how many stamps were batched, and what spreading them does to the attitude."""
        shifts = t - block.t
        if not shifts.any():
            return
        self._moved += int(np.count_nonzero(self._steps(block.t) < SHORT * self._step))
        turns = self._turn + (block.gyro * np.diff(shifts, prepend=0)[:, None]).cumsum(axis=0)
        changes = np.linalg.norm(turns[anchors], axis=1)
        self._turn, self._change = turns[-1], changes.max(initial=self._change)
        self._report.state(
            "repeats",
            f"{self._moved:,} repeated or batched stamps, spread evenly, "
            f"which changes the attitude by up to {math.degrees(self._change):.1f}°",
        )
        large = anchors[changes > LARGE_CHANGE]
        if len(large) and "spread stamps" not in self._report.warnings:
            self._report.warn(
                "spread stamps",
                f"spreading batched stamps changes the attitude by over "
                f"{math.degrees(LARGE_CHANGE):.0f}° from {block.place(large[0])}",
                "That is right if samples were stamped as they arrived. If the stamps are exact, "
                "give --timing raw.",
            )
