"""Times on the receiving side: a clock for a device that has none, and the order of datagrams.

USB delivers samples in batches, so the interval between two arrivals is not the sample interval.
But the last sample of a batch has little delay. A line fitted to arrival time against sample count
gives the interval. Samples advance by it, and are steered slowly towards the line.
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
        self.points = 0
        self._weight = self._count = self._time = self._count_count = self._count_time = 0.0
        self._latest = 0.0

    def add(self, count: int, time: float) -> None:
        """Add a point: the sample with this index arrived at this time, in s."""
        fade = math.exp(min(0.0, self._latest - time) / MEMORY_SECONDS)
        self.points, self._latest = self.points + 1, time
        self._weight = fade * self._weight + 1
        from_mean = count - self._count
        self._count += from_mean / self._weight
        self._time += (time - self._time) / self._weight
        self._count_count = fade * self._count_count + from_mean * (count - self._count)
        self._count_time = fade * self._count_time + from_mean * (time - self._time)

    @property
    def period(self) -> float:
        """The line's slope: the sample interval, in s."""
        return max(SHORTEST_PERIOD, self._count_time / (self._count_count or math.inf))

    def at(self, count: float) -> float:
        """The line's time, in s, for a sample index."""
        return self._time + self.period * (count - self._count)


class HostClock:
    """Replaces each sample's index, in `t`, by seconds from the first, using the arrival times."""

    def __init__(self) -> None:
        self.rate_is_guessed = False  # Whether samples were timed with under MIN_ARRIVALS.
        self._line = _LineFit()
        self._first_time = self._last_time = self._now = 0.0
        self._count = self._first_late = 0
        self._late: list[tuple[int, float]] = []
        self._paused = 0.0  # Seconds, in all. The line is fitted to time without them.
        self._pauses: deque[tuple[int, float]] = deque()  # The first index after each, and length.
        self._held: list[Samples] = []
        self._index: float | None = None  # Of the last sample that was timed.
        self._smooth_time = self._offset = 0.0  # Its time on the line, and from that to its t.

    def observe(self, count: int, now: float) -> None:
        """Note that by this monotonic time, `count` samples in all have arrived."""
        self._now = max(self._now, now)
        if count > self._count:
            self._arrive(count, now)
        if self._late and now - self._late[0][1] >= CATCH_UP_SECONDS:
            self._accept_pause()

    def push(self, block: Samples) -> Samples | None:
        """Hold a block, and return the held samples if they can be timed."""
        self._held.append(block)
        return self.ready()

    def ready(self) -> Samples | None:
        """The held samples, if they can be timed by now."""
        quiet = self._now - self._last_time >= MAX_WAIT_SECONDS
        return self.flush() if (self._has_fit() or quiet) and not self._late else None

    def flush(self) -> Samples | None:
        """Time and return all the held samples, however few arrivals there have been."""
        if self._late:
            self._accept_pause()
        if not self._held:
            return None
        self.rate_is_guessed |= self._line.points < MIN_ARRIVALS
        block, self._held = Samples.join(self._held), []
        return replace(block, t=self._times(block.t))

    def _has_fit(self) -> bool:
        """Whether there are enough arrivals, over enough time, for the line to be used."""
        duration = self._last_time - self._first_time
        return self._line.points >= MIN_ARRIVALS and duration >= MIN_FIT_SECONDS

    def _arrive(self, count: int, now: float) -> None:
        """Add an arrival to the line; or, if it is late, set it aside as a stall or a pause."""
        if not self._line.points:
            self._first_time = now
        limit = max(LATE_SECONDS, LATE_PERIODS * self._line.period)
        if self._has_fit() and self._lateness(count, now) > limit:
            if not self._late:
                self._first_late = self._count
            self._late.append((count, now))
        else:
            self._late.clear()
            self._line.add(count - 1, now - self._paused)
        self._count, self._last_time = count, now

    def _lateness(self, count: int, time: float) -> float:
        """The seconds by which an arrival is behind the line."""
        return time - self._paused - self._line.at(count - 1)

    def _accept_pause(self) -> None:
        """Take the late arrivals to follow a pause of the device, and add them to the line."""
        pause = min(self._lateness(*arrival) for arrival in self._late)
        self._pauses.append((self._first_late, pause))
        self._paused += pause
        for count, time in self._late:
            self._line.add(count - 1, time - self._paused)
        self._late.clear()

    def _times(self, index: Floats) -> Floats:
        """The times in s for these sample indices: steered towards the line, plus the pauses."""
        period = self._line.period
        if self._index is None:
            self._index, self._smooth_time = index[0], self._line.at(index[0])
            self._offset = -self._smooth_time
        steps = index - self._index
        duration = steps[-1] * period
        behind = self._line.at(index[-1]) - self._smooth_time - duration
        stretch = 1 + min(max(behind / max(duration, STEERING_SECONDS), -MAX_SLOWING), MAX_SPEEDING)
        smooth = self._smooth_time + steps * period * stretch
        self._index, self._smooth_time = index[-1], smooth[-1]
        offsets = np.full(len(index), self._offset)
        while self._pauses and self._pauses[0][0] <= index[-1]:
            first, pause = self._pauses.popleft()
            offsets[index >= first] += pause
            self._offset += pause
        return smooth + offsets


OVERTAKEN_SECONDS = 0.5  # A larger step is left to the clock repair.
LONGEST_HOLD_SECONDS = 0.25


class Reorder(Stage[Samples, Samples]):
    """Sorts samples by timestamp, for a link on which one datagram may overtake another.
    Nothing waits until that has happened. From then on, samples wait for twice the worst delay."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._held: list[Samples] = []
        self._stamp: float | None = None  # Of the last to arrive.
        self._newest = self._released = -math.inf
        self._hold = 0.0
        self._too_late = 0

    def push(self, block: Samples) -> Iterator[Samples]:
        steps = np.abs(differences(block.t, self._stamp))
        jumps = np.flatnonzero(steps > OVERTAKEN_SECONDS).tolist()
        self._stamp = block.t.item(-1)
        for start, stop in zip([None, *jumps], [*jumps, None], strict=True):
            if start is not None:
                yield from self.flush()
            if piece := block.take(slice(start, stop)):
                yield self._sorted(piece)

    def flush(self) -> Iterator[Samples]:
        held, self._held, self._newest, self._released = self._held, [], -math.inf, -math.inf
        yield from held

    def _sorted(self, block: Samples) -> Samples:
        """The rows that are older than the hold time, sorted. Those too late are dropped."""
        newest = np.maximum.accumulate(np.maximum(block.t, self._newest))
        self._newest = newest.item(-1)
        self._hold = min(max(self._hold, 2 * (newest - block.t).max()), LONGEST_HOLD_SECONDS)
        if self._hold:
            if late := np.count_nonzero(block.t < self._released):
                self._too_late += int(late)
                self._report.state("late", f"{self._too_late:,} overtaken samples were left out")
            block = Samples.join([*self._held, block.take(block.t >= self._released)])
            block = block.take(np.argsort(block.t, kind="stable"))
            ready = int(np.searchsorted(block.t, self._newest - self._hold))
            block, self._held = block.take(slice(ready)), [block.take(slice(ready, None))]
        self._released = block.t.item(-1) if block else self._released
        return block
