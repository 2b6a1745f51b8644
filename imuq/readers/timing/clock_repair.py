"""Step 9 of reading a log: make the clock rise, mark its gaps, and space out batched timestamps.

A step is the difference of consecutive timestamps. A batch is a run of samples that were stamped
together on arrival. A stage's `push` yields the rows that are ready, and `flush` those it held.
`BatchSpreader` keeps the reliable timestamps, its anchors, and interpolates linearly between them.
If each sample has its own timestamp, nearly every row is an anchor. If batches are stamped on
arrival, the anchor of each half second is the row with the least delay (a minimum filter).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples
from imuq.sampling import LONG_STEP, MAX_BATCH_ROWS, SHORT_STEP, Sampling, in_batches
from imuq.stream import Floats, Integers, Mark, Mask, Stage, differences

WRAP_BITS = (16, 24, 31, 32)  # Counters wrap at these widths,
WRAP_SECONDS = (60.0, 3600.0, 43200.0, 86400.0)  # and clocks after a minute, hour, 12 h or day.
LONG_PERIOD_S = 1000  # A wrap of a longer period may also include lost samples, up to a gap.


class ClockUnwrapper(Stage[Samples, Samples]):
    """Undoes wraps and restarts, so that time never falls. A restart gets Mark.GAP."""

    def __init__(
        self, sampling: Sampling, seconds_per_count: float, max_gap: float | None, report: Report
    ) -> None:
        self._sampling, self._report = sampling, report
        self._max_gap = sampling.gap_threshold(max_gap)  # s. A longer step is a gap.
        counter_periods = (seconds_per_count * 2**bits for bits in WRAP_BITS)
        self._periods = sorted({*WRAP_SECONDS, *counter_periods})  # s, at which it may wrap.
        self._held: Samples | None = None  # A last row whose timestamp may be an outlier.
        self._last_stamp: float | None = None  # s: that of the last row yielded, before any offset.
        self._offset = 0.0  # s, added to each timestamp for the wraps and restarts so far.
        self._latest = -np.inf  # s: the last time that was yielded.
        self._wrap_count = 0

    def push(self, block: Samples) -> Iterator[Samples]:
        """Yield the rows with repaired times. A last row whose time jumps is held back."""
        if self._held:
            block, self._held = Samples.join([self._held, block]), None
        steps, threshold = differences(block.t, self._last_stamp), self._sampling.jump_threshold
        lowest = steps.min()
        if max(steps.max(), -lowest) > threshold:
            block = self._replace_outliers(block, steps, np.abs(steps) > threshold)
            steps = differences(block.t, self._last_stamp)
            if abs(steps[-1]) > threshold:  # The next row decides whether it is an outlier.
                block, self._held = block.take(slice(-1)), block.take(slice(-1, None))
                steps = steps[:-1]
            lowest = steps.min(initial=0)
        if block:
            yield self._rising(block, steps, backwards=lowest < 0)

    def flush(self) -> Iterator[Samples]:
        held, self._held = self._held, None
        if held:
            steps = differences(held.t, self._last_stamp)
            yield self._rising(held, steps, backwards=steps[0] < 0)

    def _replace_outliers(self, block: Samples, steps: Floats, jumps: Mask) -> Samples:
        """Replace each timestamp that jumps away and straight back by its neighbours' mean."""
        across = steps[:-1] + steps[1:]  # s, from the row before each row to the row after it.
        t, last_replaced = block.t.copy(), -2
        outliers = jumps[:-1] & jumps[1:] & (np.abs(across) <= self._sampling.jump_threshold)
        for row in np.flatnonzero(outliers).tolist():
            if row > last_replaced + 1:  # The row after an outlier is the jump back.
                t[row], last_replaced = t[row + 1] - across[row] / 2, row
                message = f"the timestamp of {block.place(row)} is far from its neighbours'"
                self._report.warn("stray stamps", message, "It was put between them.")
        return replace(block, t=t)

    def _rising(self, block: Samples, steps: Floats, backwards: bool) -> Samples:
        """Add the offsets for wraps and restarts to the block's times, and raise any time that
        still falls to the one before. `backwards`: some of the `steps`, in s, are negative."""
        self._last_stamp = float(block.t[-1])
        t = block.t + self._offset if self._offset else block.t
        if backwards:
            block, shifts = self._offsets_for_falls(block, steps)
            offsets = np.cumsum(np.concatenate([[self._offset], shifts]))[1:]
            t, self._offset = block.t + offsets, float(offsets[-1])
        if backwards or t[0] < self._latest:
            t = np.maximum.accumulate(np.maximum(t, self._latest))
        self._latest = float(t[-1])
        return block if t is block.t else replace(block, t=t)

    def _offsets_for_falls(self, block: Samples, steps: Floats) -> tuple[Samples, Floats]:
        """The block with restarts marked, and the seconds to add from each row on. A fall of about
        one wrap period is a wrap, any other beyond the jump threshold a restart. Report both."""
        shifts = np.zeros(len(steps))
        for period in self._periods:
            slack = self._sampling.jump_threshold if period < LONG_PERIOD_S else self._max_gap
            unwrapped = steps + period
            shifts[(steps < -period / 2) & (unwrapped >= 0) & (unwrapped <= slack)] = period
        if shifts.any():
            self._wrap_count += int(np.count_nonzero(shifts))
            self._report.state("wraps", f"{self._wrap_count:,} of the clock, undone")
        restarts = np.flatnonzero((steps < -self._sampling.jump_threshold) & (shifts == 0))
        if len(restarts):
            fall, place = -steps[restarts[0]], block.place(restarts[0])
            message = f"the clock goes back by {fall:.4g} s at {place}"
            remedy = "The device may have restarted: the attitude is held there, and t runs on."
            self._report.warn("restarts", message, remedy, len(restarts))
            new_step = min(self._sampling.interval, self._max_gap / (1 + 1e-6))  # Not a gap.
            shifts[restarts] = new_step - steps[restarts]
            block = block.mark(Mark.GAP, restarts)
        return block, shifts


ANCHOR_SPACING_S = 0.5  # Between the anchors of a batched clock,
MIN_BATCHES_PER_BIN, MIN_BIN_ROWS = 3, 8  # but at least this many batches and rows.
STUCK_S, MIN_STUCK_ROWS = 1.0, 10  # A clock that is constant for longer gets a warning.
MAX_HELD_ROWS = 1 << 18
LARGE_CHANGE = math.radians(10)  # rad. A repair that changes the attitude by more gets a warning.
IF_STAMPS_ARE_EXACT = (
    "That is right if samples were stamped as they arrived. If the stamps are exact, "
    "give --timing raw."
)


class BatchSpreader(Stage[Samples, Samples]):
    """Replaces repeated and batched timestamps by evenly spaced ones, so time always rises."""

    def __init__(self, sampling: Sampling, report: Report) -> None:
        self._interval, self._report = sampling.interval, report  # The sample interval is in s.
        spacing = max(ANCHOR_SPACING_S, MIN_BATCHES_PER_BIN * sampling.batch_interval)
        rows = int(np.clip(spacing / sampling.interval, MIN_BIN_ROWS, MAX_HELD_ROWS / 4))
        self._bin_rows = rows if sampling.batch_interval else 0  # Rows per anchor; 0 if unbatched.
        self._held: Samples | None = None  # The rows after the last anchor, waiting for the next.
        self._anchor: float | None = None  # That anchor's stamp, in s; None at first or at a gap.
        self._anchor_step: float | None = 1.0  # The step to it, in intervals; None if short.
        self._binned_rows = 0  # Held rows in bins (groups of `_bin_rows`) already searched.
        self._shift = 0.0  # s, added to every time since the last gap.
        self._latest = -np.inf  # s: the last time that was yielded.
        self._repeats, self._warned = 0, False  # Batched stamps so far; whether it has warned.
        self._added_rotation = np.zeros(3)  # rad: Σ ω × the change that spreading made to a step.
        self._largest_change = 0.0  # rad: the largest norm of that sum at an anchor.

    def push(self, block: Samples) -> Iterator[Samples]:
        """Yield re-timed rows up to the last anchor; raise ImuqError if too many await the next."""
        if self._advance_if_regular(block):
            yield replace(block, t=block.t + self._shift) if self._shift else block
            return
        gaps = np.flatnonzero(block.marked(Mark.GAP)).tolist()
        for number, (start, end) in enumerate(zip([0, *gaps], [*gaps, len(block)], strict=True)):
            if number:  # Every part but the first starts at a gap.
                yield from self.flush()
            if start < end:
                rows = block.take(slice(start, end))
                yield from self._release(Samples.join([self._held, rows]) if self._held else rows)
        if self._held and len(self._held) > MAX_HELD_ROWS:
            remedy = "Give the sample rate with --rate, or another column with --time."
            raise ImuqError(f"The clock stands still from {self._held.place(0)}", remedy)

    def flush(self) -> Iterator[Samples]:
        """Yield the held rows and reset. Rows after the last anchor get the sample interval."""
        if self._held:
            yield from self._release(self._held, final=True)
        self._held, self._anchor, self._anchor_step, self._binned_rows = None, None, 1.0, 0

    def _advance_if_regular(self, block: Samples) -> bool:
        """If no row needs a new time, make the last the anchor and return True; else False."""
        has_gap = block.marks is not None and block.marked(Mark.GAP).any()
        if self._bin_rows or self._held or has_gap:
            return False
        steps = self._steps(block.t)
        if steps.min() < SHORT_STEP * self._interval or steps[-1] > LONG_STEP * self._interval:
            return False
        self._anchor, self._latest = block.t[-1], block.t[-1] + self._shift
        self._anchor_step = steps[-1] / self._interval
        return True

    def _steps(self, stamps: Floats) -> Floats:
        """Each timestamp's step from the one before, in s; the first from the latest anchor."""
        anchor = stamps[0] - self._interval if self._anchor is None else self._anchor
        return differences(stamps, anchor)

    def _release(self, block: Samples, final: bool = False) -> Iterator[Samples]:
        """Yield the rows up to the last anchor, or all if `final`, with times interpolated between
        the anchors, and hold the rest. Warns if the clock stood still after its last anchor."""
        stamps, before = block.t, self._anchor
        find_anchors = self._least_delayed_rows if self._bin_rows else self._unbatched_rows
        rows = find_anchors(stamps, final)
        times = stamps[rows]
        rising = np.diff(times, prepend=-np.inf if before is None else before) > 0
        rows, times = rows[rising], times[rising]  # The anchors' row indices and stamps.
        count = len(stamps) if final else int(rows.max(initial=-1)) + 1  # Rows to yield.
        if not count:
            self._held = block
            return
        if before is not None:
            rows, times = np.append(-1, rows), np.append(before, times)  # The previous anchor.
        index = np.arange(count)  # Rows outside the anchors are extrapolated, one interval apart.
        t = np.interp(index, rows, times) + (index - index.clip(rows[0], rows[-1])) * self._interval
        self._report_change(block.take(slice(count)), t, rows[rows >= 0])
        stuck_rows = max(MIN_STUCK_ROWS, STUCK_S / self._interval)
        if not self._bin_rows and count > 1 + rows[-1] + stuck_rows:
            message = f"the clock stands still from {block.place(rows[-1] + 1)}"
            remedy = "Those rows were given the usual interval. Give --rate to time all rows so."
            self._report.warn("stuck clock", message, remedy)
        if before is None:  # At first or after a gap: start at the first stamp, if time rises.
            self._shift = max(stamps[0], self._latest + self._interval * SHORT_STEP) - t[0]
        last = self._steps(stamps[:count])[-1] / self._interval
        self._anchor_step = None if last < SHORT_STEP else last
        self._anchor, self._latest = float(stamps[count - 1]), float(t[-1] + self._shift)
        self._held = block.take(slice(count, None)) if count < len(block) else None
        self._binned_rows = max(0, self._binned_rows - count)
        yield replace(block.take(slice(count)), t=t + self._shift)

    def _unbatched_rows(self, stamps: Floats, final: bool) -> Integers:
        """The anchors' indices if batches are rare: the rows outside batches, and the last row of a
        batch between two pauses (long steps). Unless `final`, the last batch may continue."""
        steps = self._steps(stamps) / self._interval
        short, long = steps < SHORT_STEP, steps > LONG_STEP
        batched = in_batches(steps, self._anchor_step)
        index = np.arange(len(steps))
        last_normal = np.maximum.accumulate(np.where(short, -1, index))  # Latest non-short step.
        continues_fast_run = last_normal[-1] < 0 and self._anchor_step is None
        if not (final or continues_fast_run) and index[-1] - last_normal[-1] <= MAX_BATCH_ROWS:
            batched[last_normal[-1] + 1 :] = True  # An unfinished short run may be a batch.
        opens_batch = long & np.append(batched[1:], not final)
        ends_batch = (last_normal >= 0) & opens_batch[last_normal] & np.append(long[1:], False)
        return np.flatnonzero(np.where(batched, ends_batch, ~opens_batch))

    def _least_delayed_rows(self, stamps: Floats, final: bool) -> Integers:
        """The anchors' indices for a batched clock: in each new bin, the row with the least delay,
        t − index × Δt. Advances `_binned_rows`. If `final`, the leftover rows may add one."""
        start, size = self._binned_rows, self._bin_rows
        bins = (len(stamps) - start) // size
        binned = stamps[start : start + bins * size].reshape(bins, size)
        delays = binned - np.arange(size) * self._interval
        rows = start + np.arange(bins) * size + delays.argmin(axis=1)
        self._binned_rows += bins * size
        if final and self._binned_rows < len(stamps):
            # Search the last half bin, since the leftover rows alone may hold no end of a batch.
            tail = np.arange(max(0, len(stamps) - size // 2), len(stamps))
            last = tail[np.argmin(stamps[tail] - tail * self._interval)]
            rows = np.append(rows, last) if last > rows.max(initial=-1) else rows
        return rows

    def _report_change(self, block: Samples, t: Floats, anchors: Integers) -> None:
        """Report the count of batched stamps, and the attitude change that the new times `t` cause
        at the row indices `anchors`. Warn once if that exceeds LARGE_CHANGE."""
        shifts = t - block.t
        if not shifts.any():
            return
        self._repeats += int(np.count_nonzero(self._steps(block.t) < SHORT_STEP * self._interval))
        angles = block.gyro * np.diff(shifts, prepend=0)[:, None]
        rotations = self._added_rotation + angles.cumsum(axis=0)
        changes = np.linalg.norm(rotations[anchors], axis=1)
        self._added_rotation = rotations[-1]
        self._largest_change = changes.max(initial=self._largest_change)
        spread = f"{self._repeats:,} repeated or batched stamps, spread evenly"
        effect = f"changes the attitude by up to {math.degrees(self._largest_change):.1f}°"
        self._report.state("repeats", f"{spread}, which {effect}")
        if len(large := anchors[changes > LARGE_CHANGE]) and not self._warned:
            self._warned = True
            effect = f"by over {math.degrees(LARGE_CHANGE):.0f}° from {block.place(large[0])}"
            message = f"spreading batched stamps changes the attitude {effect}"
            self._report.warn("spread stamps", message, IF_STAMPS_ARE_EXACT)


class GapMarker(Stage[Samples, Samples]):
    """Sets Mark.GAP on the row after each gap, so that the attitude is held across it. With
    `remark`, the rows were already marked by the default threshold, and `max_gap` replaces it."""

    def __init__(
        self, sampling: Sampling, max_gap: float | None, report: Report, remark: bool = False
    ) -> None:
        self._max_step_s, self._report = sampling.gap_threshold(max_gap), report
        self._old_max_step_s = sampling.gap_threshold() if remark else np.inf  # Of earlier marks.
        self._last_t: float | None = None  # s: the time of the last row so far.

    def push(self, block: Samples) -> Iterator[Samples]:
        before, self._last_t = self._last_t, block.t.item(-1)
        first = block.t.item(0) if before is None else before  # A lone row rarely needs `_marked`.
        if len(block.t) > 1 or self._last_t - first > min(self._max_step_s, self._old_max_step_s):
            block = self._marked(block, differences(block.t, before))
        yield block

    def _marked(self, block: Samples, steps: Floats) -> Samples:
        """Mark and warn of the `steps`, in s, above the limit; unmark earlier gaps within it."""
        if block.marks is not None and self._old_max_step_s < self._max_step_s:
            bridged = (self._old_max_step_s < steps) & (steps <= self._max_step_s)
            block = replace(block, marks=block.marks & ~(bridged * np.uint8(Mark.GAP)))
        if steps.max() <= self._max_step_s:
            return block
        gaps = np.flatnonzero(steps > self._max_step_s)
        message = f"the clock jumps ahead by {steps[gaps[0]]:.4g} s at {block.place(gaps[0])}"
        effect = "The attitude is held across the pause, so any turn in it is lost."
        remedy = f"{effect} A larger --max-gap integrates across it."
        self._report.warn("gaps", message, remedy, len(gaps))
        return block.mark(Mark.GAP, gaps)
