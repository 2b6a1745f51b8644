"""Times on the receiving side: a clock for a device that has none, and the order of datagrams.

USB delivers samples in batches, so the interval between two arrivals is not the sample interval.
But the last sample of a batch has little delay. A line fitted to arrival time against sample count
gives the interval. Samples advance by it, and are steered slowly towards the line. An arrival is a
total sample count and a monotonic time. Late arrivals are a stall of the link if later ones are
on time again, and otherwise a pause of the device, which becomes a step in the samples' times.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import Floats, Stage, differences

MEMORY_SECONDS = 10.0  # How long an arrival counts in the fit.
STEERING_SECONDS = 1.0  # The time in which an offset from the line is removed.
MAX_SLOWING, MAX_SPEEDING = 0.5, 1.0  # Of the interval, while steering.
MIN_FIT_SECONDS, MIN_ARRIVALS = 0.3, 3  # Needed before the line is used.
MAX_WAIT_SECONDS = 2.0  # After this silence, samples are released even if they are too few to fit.
# An arrival this far behind the line, by both measures, is late.
LATE_SECONDS, LATE_PERIODS = 0.15, 3
# A stalled link catches up within this time. A device that paused never does.
CATCH_UP_SECONDS = 0.2
SHORTEST_PERIOD = 1e-6  # s.


class _LineFit:
    """A least-squares line of time against count, with exponential forgetting (Welford's sums)."""

    def __init__(self) -> None:
        self.points = 0  # How many were added. Below, x is the count and y the time in s.
        self._total_weight = self._mean_count = self._mean_time = self._last_time = 0.0
        self._sum_xx = self._sum_xy = 0.0  # Weighted sums of products of deviations from the means.

    def add(self, count: int, time: float) -> None:
        """Add a point: the sample with this index arrived at this time, in s."""
        fade = math.exp(min(0.0, self._last_time - time) / MEMORY_SECONDS)
        self.points, self._last_time = self.points + 1, time
        self._total_weight = fade * self._total_weight + 1
        deviation = count - self._mean_count
        self._mean_count += deviation / self._total_weight
        self._mean_time += (time - self._mean_time) / self._total_weight
        self._sum_xx = fade * self._sum_xx + deviation * (count - self._mean_count)
        self._sum_xy = fade * self._sum_xy + deviation * (time - self._mean_time)

    @property
    def period(self) -> float:
        """The line's slope: the sample interval, in s."""
        return max(SHORTEST_PERIOD, self._sum_xy / (self._sum_xx or math.inf))

    def at(self, count: float) -> float:
        """The line's time, in s, for a sample index."""
        return self._mean_time + self.period * (count - self._mean_count)


class HostClock:
    """Replaces each sample's index, in `t`, by seconds from the first, using the arrival times."""

    def __init__(self) -> None:
        self.rate_is_guessed = False  # Whether samples were timed with under MIN_ARRIVALS.
        self._line = _LineFit()
        self._first_arrival = self._last_arrival = self._now = 0.0  # Monotonic times, s.
        self._count = 0  # How many samples have arrived.
        self._first_late_index = 0  # Of the first sample in `_late_arrivals`.
        self._late_arrivals: list[tuple[int, float]] = []  # Count and time; not yet in the line.
        self._paused_s = 0.0  # The sum of all pauses. The line is fitted to time without them.
        self._pauses: deque[tuple[int, float]] = deque()  # To apply: (next index, seconds).
        self._held: list[Samples] = []  # Blocks that are not timed yet.
        self._timed_index: float | None = None  # Of the last sample that was timed.
        self._steered_time = self._offset = 0.0  # Its t, in s, is the sum of these two.

    def observe(self, count: int, now: float) -> None:
        """Record that `count` samples in all have arrived by the monotonic time `now`, in s. If
        arrivals have been late for CATCH_UP_SECONDS, treat that as a pause of the device."""
        self._now = max(self._now, now)
        if count > self._count:
            self._arrive(count, now)
        if self._late_arrivals and now - self._late_arrivals[0][1] >= CATCH_UP_SECONDS:
            self._accept_pause()

    def push(self, block: Samples) -> Samples | None:
        """Queue a block whose `t` is sample indices, and return `release_if_ready()`."""
        self._held.append(block)
        return self.release_if_ready()

    def release_if_ready(self) -> Samples | None:
        """Time, remove and return the held samples, once the line is fitted or the link is silent
        for MAX_WAIT_SECONDS. None before that, while an arrival is late, or if none are held."""
        quiet = self._now - self._last_arrival >= MAX_WAIT_SECONDS
        return self.flush() if (self._has_fit() or quiet) and not self._late_arrivals else None

    def flush(self) -> Samples | None:
        """Time, remove and return all held samples, even without a good fit; None if none."""
        if self._late_arrivals:
            self._accept_pause()
        if not self._held:
            return None
        self.rate_is_guessed |= self._line.points < MIN_ARRIVALS
        block, self._held = Samples.join(self._held), []
        return replace(block, t=self._times(block.t))

    def _has_fit(self) -> bool:
        """Whether there are enough arrivals, over enough time, for the line to be used."""
        duration = self._last_arrival - self._first_arrival
        return self._line.points >= MIN_ARRIVALS and duration >= MIN_FIT_SECONDS

    def _arrive(self, count: int, now: float) -> None:
        """Add an arrival to the line; or, if it is late, set it aside as a stall or a pause."""
        if not self._line.points:
            self._first_arrival = now
        max_lateness = max(LATE_SECONDS, LATE_PERIODS * self._line.period)
        if self._has_fit() and self._lateness(count, now) > max_lateness:
            if not self._late_arrivals:
                self._first_late_index = self._count
            self._late_arrivals.append((count, now))
        else:
            self._late_arrivals.clear()
            self._line.add(count - 1, now - self._paused_s)
        self._count, self._last_arrival = count, now

    def _lateness(self, count: int, time: float) -> float:
        """The seconds by which an arrival is behind the line."""
        return time - self._paused_s - self._line.at(count - 1)

    def _accept_pause(self) -> None:
        """Record a device pause, as long as the least lateness; add late arrivals to the line."""
        pause = min(self._lateness(*arrival) for arrival in self._late_arrivals)
        self._pauses.append((self._first_late_index, pause))
        self._paused_s += pause
        for count, time in self._late_arrivals:
            self._line.add(count - 1, time - self._paused_s)
        self._late_arrivals.clear()

    def _times(self, index: Floats) -> Floats:
        """Advance the clock over these sample indices and return their times in s. The interval is
        stretched so that the times converge on the line, and each pause is added as a step."""
        period = self._line.period
        if self._timed_index is None:
            self._timed_index, self._steered_time = index[0], self._line.at(index[0])
            self._offset = -self._steered_time
        steps = index - self._timed_index
        duration = steps[-1] * period
        behind = self._line.at(index[-1]) - self._steered_time - duration  # In s.
        stretch = 1 + min(max(behind / max(duration, STEERING_SECONDS), -MAX_SLOWING), MAX_SPEEDING)
        steered = self._steered_time + steps * period * stretch
        self._timed_index, self._steered_time = index[-1], steered[-1]
        offsets = np.full(len(index), self._offset)
        while self._pauses and self._pauses[0][0] <= index[-1]:
            first, pause = self._pauses.popleft()
            offsets[index >= first] += pause
            self._offset += pause
        return steered + offsets


OVERTAKEN_SECONDS = 0.5  # A larger step is left to the clock repair.
LONGEST_HOLD_SECONDS = 0.25


class Reorder(Stage[Samples, Samples]):
    """Sorts samples by timestamp, for a link on which one datagram may overtake another.
    Nothing waits until that has happened. From then on, samples wait for twice the worst delay."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._held: list[Samples] = []  # Sorted samples that are still waiting.
        self._last_t: float | None = None  # The timestamp of the last sample to arrive, s.
        self._newest_t = self._released_t = -math.inf  # Highest t received; last passed on.
        self._hold_s = 0.0  # How long samples wait; 0 until one arrives out of order.
        self._dropped = 0  # How many samples came after a later one had been passed on.

    def push(self, block: Samples) -> Iterator[Samples]:
        """Yield sorted samples that have waited long enough. A clock jump flushes them first."""
        steps = np.abs(differences(block.t, self._last_t))
        jumps = np.flatnonzero(steps > OVERTAKEN_SECONDS).tolist()
        self._last_t = block.t.item(-1)
        for start, stop in zip([None, *jumps], [*jumps, None], strict=True):
            if start is not None:
                yield from self.flush()
            if piece := block.take(slice(start, stop)):
                yield self._sorted(piece)

    def flush(self) -> Iterator[Samples]:
        """Yield all held samples, and forget the timestamps so that sorting starts anew."""
        held, self._held, self._newest_t, self._released_t = self._held, [], -math.inf, -math.inf
        yield from held

    def _sorted(self, block: Samples) -> Samples:
        """Add the block to the held rows; remove and return, sorted, those more than `_hold_s`
        before the newest. Rows older than one already returned are dropped and reported."""
        newest = np.maximum.accumulate(np.maximum(block.t, self._newest_t))
        self._newest_t = newest.item(-1)
        self._hold_s = min(max(self._hold_s, 2 * (newest - block.t).max()), LONGEST_HOLD_SECONDS)
        if self._hold_s:
            if late := np.count_nonzero(block.t < self._released_t):
                self._dropped += int(late)
                self._report.state("late", f"{self._dropped:,} overtaken samples were left out")
            block = Samples.join([*self._held, block.take(block.t >= self._released_t)])
            block = block.take(np.argsort(block.t, kind="stable"))
            ready = int(np.searchsorted(block.t, self._newest_t - self._hold_s))
            block, self._held = block.take(slice(ready)), [block.take(slice(ready, None))]
        self._released_t = block.t.item(-1) if block else self._released_t
        return block
