"""Step 9: make a clock rise, mark its gaps, and space out timestamps that came in batches.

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
        self._max_gap = sampling.gap_threshold(max_gap)
        counter_periods = (seconds_per_count * 2**bits for bits in WRAP_BITS)
        self._periods = sorted({*WRAP_SECONDS, *counter_periods})  # s.
        self._held: Samples | None = None
        self._stamp: float | None = None  # The last row's, as written.
        self._offset = 0.0
        self._latest = -np.inf
        self._wraps = 0

    def push(self, block: Samples) -> Iterator[Samples]:
        if self._held:
            block, self._held = Samples.join([self._held, block]), None
        steps, threshold = differences(block.t, self._stamp), self._sampling.jump_threshold
        lowest = steps.min()
        if max(steps.max(), -lowest) > threshold:
            block = self._replace_outliers(block, steps, np.abs(steps) > threshold)
            steps = differences(block.t, self._stamp)
            if abs(steps[-1]) > threshold:  # Only the next timestamp shows if it is an outlier.
                block, self._held = block.take(slice(-1)), block.take(slice(-1, None))
                steps = steps[:-1]
            lowest = steps.min(initial=0)
        if block:
            yield self._rising(block, steps, backwards=lowest < 0)

    def flush(self) -> Iterator[Samples]:
        held, self._held = self._held, None
        if held:
            steps = differences(held.t, self._stamp)
            yield self._rising(held, steps, backwards=steps[0] < 0)

    def _replace_outliers(self, block: Samples, steps: Floats, jumps: Mask) -> Samples:
        """Replace each timestamp that jumps away and straight back by its neighbours' mean."""
        across = steps[:-1] + steps[1:]
        t, replaced = block.t.copy(), -2
        outliers = jumps[:-1] & jumps[1:] & (np.abs(across) <= self._sampling.jump_threshold)
        for row in np.flatnonzero(outliers).tolist():
            if row > replaced + 1:
                t[row], replaced = t[row + 1] - across[row] / 2, row
                message = f"the timestamp of {block.place(row)} is far from its neighbours'"
                self._report.warn("stray stamps", message, "It was put between them.")
        return replace(block, t=t)

    def _rising(self, block: Samples, steps: Floats, backwards: bool) -> Samples:
        """The block with the offsets for wraps and restarts added, and small falls flattened."""
        self._stamp = float(block.t[-1])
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
        one wrap period is a wrap. Any other beyond the jump threshold is a restart."""
        shifts = np.zeros(len(steps))
        for period in self._periods:
            slack = self._sampling.jump_threshold if period < LONG_PERIOD_S else self._max_gap
            after = steps + period
            shifts[(steps < -period / 2) & (after >= 0) & (after <= slack)] = period
        if shifts.any():
            self._wraps += int(np.count_nonzero(shifts))
            self._report.state("wraps", f"{self._wraps:,} of the clock, undone")
        restarts = np.flatnonzero((steps < -self._sampling.jump_threshold) & (shifts == 0))
        if len(restarts):
            fall, place = -steps[restarts[0]], block.place(restarts[0])
            message = f"the clock goes back by {fall:.4g} s at {place}"
            remedy = "The device may have restarted: the attitude is held there, and t runs on."
            self._report.warn("restarts", message, remedy, len(restarts))
            new_step = min(self._sampling.interval, self._max_gap / (1 + 1e-6))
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
        self._interval, self._report = sampling.interval, report
        spacing = max(ANCHOR_SPACING_S, MIN_BATCHES_PER_BIN * sampling.batch_interval)
        rows = int(np.clip(spacing / sampling.interval, MIN_BIN_ROWS, MAX_HELD_ROWS / 4))
        self._bin_rows = rows if sampling.batch_interval else 0  # Rows per anchor; 0 if unbatched.
        self._held: Samples | None = None
        self._anchor: float | None = None  # The stamp of the row before those held.
        self._before: float | None = 1.0  # The step that reached it, as `in_batches` takes it.
        self._binned = 0  # How many held rows are in bins that have had their anchor.
        self._shift = 0.0
        self._latest = -np.inf
        self._moved, self._warned = 0, False
        self._added_rotation, self._largest_change = np.zeros(3), 0.0  # rad.

    def push(self, block: Samples) -> Iterator[Samples]:
        if self._take_if_regular(block):
            yield replace(block, t=block.t + self._shift) if self._shift else block
            return
        gaps = np.flatnonzero(block.marked(Mark.GAP)).tolist()
        for number, (start, end) in enumerate(zip([0, *gaps], [*gaps, len(block)], strict=True)):
            if number:
                yield from self.flush()
            if start < end:
                rows = block.take(slice(start, end))
                yield from self._release(Samples.join([self._held, rows]) if self._held else rows)
        if self._held and len(self._held) > MAX_HELD_ROWS:
            remedy = "Give the sample rate with --rate, or another column with --time."
            raise ImuqError(f"The clock stands still from {self._held.place(0)}", remedy)

    def flush(self) -> Iterator[Samples]:
        """End a stretch between gaps. Rows after its last anchor get the sample interval."""
        if self._held:
            yield from self._release(self._held, final=True)
        self._held, self._anchor, self._before, self._binned = None, None, 1.0, 0

    def _take_if_regular(self, block: Samples) -> bool:
        """If every row of the block is an anchor, as is usual, note its end and return True."""
        has_gap = block.marks is not None and block.marked(Mark.GAP).any()
        if self._bin_rows or self._held or has_gap:
            return False
        steps = self._steps(block.t)
        if steps.min() < SHORT_STEP * self._interval or steps[-1] > LONG_STEP * self._interval:
            return False
        self._anchor, self._latest = block.t[-1], block.t[-1] + self._shift
        self._before = steps[-1] / self._interval
        return True

    def _steps(self, stamps: Floats) -> Floats:
        """Each timestamp's step from the one before, in s; the first from the latest anchor."""
        anchor = stamps[0] - self._interval if self._anchor is None else self._anchor
        return differences(stamps, anchor)

    def _release(self, block: Samples, final: bool = False) -> Iterator[Samples]:
        """Yield the rows up to the last anchor with new times, or all if `final`; hold the rest."""
        stamps, before = block.t, self._anchor
        rows = (self._least_delayed if self._bin_rows else self._unbatched_rows)(stamps, final)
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
        t = np.interp(index, rows, times) + (index - index.clip(rows[0], rows[-1])) * self._interval
        self._report_change(block.take(slice(count)), t, rows[rows >= 0])
        stuck_rows = max(MIN_STUCK_ROWS, STUCK_S / self._interval)
        if not self._bin_rows and count > 1 + rows[-1] + stuck_rows:
            message = f"the clock stands still from {block.place(rows[-1] + 1)}"
            remedy = "Those rows were given the usual interval. Give --rate to time all rows so."
            self._report.warn("stuck clock", message, remedy)
        if before is None:  # A stretch starts at its own first stamp, and after the last one.
            self._shift = max(stamps[0], self._latest + self._interval * SHORT_STEP) - t[0]
        last = self._steps(stamps[:count])[-1] / self._interval
        self._before = None if last < SHORT_STEP else last
        self._anchor, self._latest = float(stamps[count - 1]), float(t[-1] + self._shift)
        self._held = block.take(slice(count, None)) if count < len(block) else None
        self._binned = max(0, self._binned - count)
        yield replace(block.take(slice(count)), t=t + self._shift)

    def _unbatched_rows(self, stamps: Floats, final: bool) -> Integers:
        """The anchors of a clock that has only occasional batches. They are the rows outside
        batches, and the last row of a batch that lies between two pauses."""
        steps = self._steps(stamps) / self._interval
        short, long = steps < SHORT_STEP, steps > LONG_STEP
        batched = in_batches(steps, self._before)
        index = np.arange(len(steps))
        last_normal = np.maximum.accumulate(np.where(short, -1, index))
        continues_fast_run = last_normal[-1] < 0 and self._before is None
        if not (final or continues_fast_run) and index[-1] - last_normal[-1] <= MAX_BATCH_ROWS:
            batched[last_normal[-1] + 1 :] = True  # Only its end can show what the last run is.
        opens_batch = long & np.append(batched[1:], not final)
        ends_batch = (last_normal >= 0) & opens_batch[last_normal] & np.append(long[1:], False)
        return np.flatnonzero(np.where(batched, ends_batch, ~opens_batch))

    def _least_delayed(self, stamps: Floats, final: bool) -> Integers:
        """The anchors of a batched clock: in each bin, the row with the least t − index × Δt."""
        start, size = self._binned, self._bin_rows
        bins = (len(stamps) - start) // size
        binned = stamps[start : start + bins * size].reshape(bins, size)
        delays = binned - np.arange(size) * self._interval
        rows = start + np.arange(bins) * size + delays.argmin(axis=1)
        self._binned += bins * size
        if final and self._binned < len(stamps):
            # Too few rows for a bin of their own may not include the end of a batch.
            tail = np.arange(max(0, len(stamps) - size // 2), len(stamps))
            last = tail[np.argmin(stamps[tail] - tail * self._interval)]
            rows = np.append(rows, last) if last > rows.max(initial=-1) else rows
        return rows

    def _report_change(self, block: Samples, t: Floats, anchors: Integers) -> None:
        """Report the number of batched stamps, and the rotation that the new times `t` add."""
        shifts = t - block.t
        if not shifts.any():
            return
        self._moved += int(np.count_nonzero(self._steps(block.t) < SHORT_STEP * self._interval))
        angles = block.gyro * np.diff(shifts, prepend=0)[:, None]
        rotations = self._added_rotation + angles.cumsum(axis=0)
        changes = np.linalg.norm(rotations[anchors], axis=1)
        self._added_rotation = rotations[-1]
        self._largest_change = changes.max(initial=self._largest_change)
        spread = f"{self._moved:,} repeated or batched stamps, spread evenly"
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
        self._limit, self._report = sampling.gap_threshold(max_gap), report
        self._earlier_limit = sampling.gap_threshold() if remark else np.inf
        self._last: float | None = None

    def push(self, block: Samples) -> Iterator[Samples]:
        before, self._last = self._last, block.t.item(-1)
        first = block.t.item(0) if before is None else before
        if len(block.t) > 1 or self._last - first > min(self._limit, self._earlier_limit):
            block = self._marked(block, differences(block.t, before))
        yield block

    def _marked(self, block: Samples, steps: Floats) -> Samples:
        """The block with its gaps marked, given each row's step in s. Gaps get a warning."""
        if block.marks is not None and self._earlier_limit < self._limit:
            bridged = (self._earlier_limit < steps) & (steps <= self._limit)
            block = replace(block, marks=block.marks & ~(bridged * np.uint8(Mark.GAP)))
        if steps.max() <= self._limit:
            return block
        gaps = np.flatnonzero(steps > self._limit)
        message = f"the clock jumps ahead by {steps[gaps[0]]:.4g} s at {block.place(gaps[0])}"
        effect = "The attitude is held across the pause, so any turn in it is lost."
        remedy = f"{effect} A larger --max-gap integrates across it."
        self._report.warn("gaps", message, remedy, len(gaps))
        return block.mark(Mark.GAP, gaps)
