"""Time at the receiving end: a clock for a device that has none, and order for datagrams.

USB delivers samples in batches, so no single interval between arrivals is a sample's period. But
the last sample of a batch is always fresh. A line fitted through those, time against count, gives
the period; samples step by that period, and are steered gently towards the line.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import Floats, Stage, steps_to

MEMORY_SECONDS = 10.0
"""How long an arrival counts in the fit."""
STEERING_SECONDS = 1.0
LEAST_SPAN_SECONDS = 0.3
LEAST_ARRIVALS = 3
PATIENCE_SECONDS = 2.0
"""After such a silence, samples too few to be timed are let out all the same."""
LATE_SECONDS, LATE_PERIODS = 0.15, 3
"""An arrival this far behind the line, by both measures, follows a stall or a pause."""
CATCH_UP_SECONDS = 0.2
"""A stalled link catches up within this time. A device that paused never does."""
SHORTEST_PERIOD = 1e-6


class _LineFit:
    """Least squares of time on count, in which old points fade."""

    def __init__(self) -> None:
        self.points = 0
        self._weight = self._count = self._time = self._count_count = self._count_time = 0.0
        self._latest = 0.0

    def add(self, count: int, time: float) -> None:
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
        return max(SHORTEST_PERIOD, self._count_time / (self._count_count or math.inf))

    def at(self, count: float) -> float:
        return self._time + self.period * (count - self._count)


class HostClock:
    """Takes samples whose t is their index, and gives them seconds from the first."""

    def __init__(self) -> None:
        self.guessed = False
        """Whether samples had to be timed before there were arrivals enough."""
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
        self._held.append(block)
        return self.ready()

    def ready(self) -> Samples | None:
        """The held samples, if they can be timed by now."""
        quiet = self._now - self._last_time >= PATIENCE_SECONDS
        return self.flush() if (self._settled() or quiet) and not self._late else None

    def flush(self) -> Samples | None:
        if self._late:
            self._accept_pause()
        if not self._held:
            return None
        self.guessed |= self._line.points < LEAST_ARRIVALS
        block, self._held = Samples.join(self._held), []
        return replace(block, t=self._times(block.t))

    def _settled(self) -> bool:
        span = self._last_time - self._first_time
        return self._line.points >= LEAST_ARRIVALS and span >= LEAST_SPAN_SECONDS

    def _arrive(self, count: int, now: float) -> None:
        if not self._line.points:
            self._first_time = now
        limit = max(LATE_SECONDS, LATE_PERIODS * self._line.period)
        if self._settled() and self._lateness(count, now) > limit:
            if not self._late:
                self._first_late = self._count
            self._late.append((count, now))
        else:
            self._late.clear()
            self._line.add(count - 1, now - self._paused)
        self._count, self._last_time = count, now

    def _lateness(self, count: int, time: float) -> float:
        return time - self._paused - self._line.at(count - 1)

    def _accept_pause(self) -> None:
        pause = min(self._lateness(*arrival) for arrival in self._late)
        self._pauses.append((self._first_late, pause))
        self._paused += pause
        for count, time in self._late:
            self._line.add(count - 1, time - self._paused)
        self._late.clear()

    def _times(self, index: Floats) -> Floats:
        period = self._line.period
        if self._index is None:
            self._index, self._smooth_time = index[0], self._line.at(index[0])
            self._offset = -self._smooth_time
        steps = index - self._index
        span = steps[-1] * period
        behind = self._line.at(index[-1]) - self._smooth_time - span
        stretch = 1 + min(max(behind / max(span, STEERING_SECONDS), -0.5), 1.0)
        smooth = self._smooth_time + steps * period * stretch
        self._index, self._smooth_time = index[-1], smooth[-1]
        offsets = np.full(len(index), self._offset)
        while self._pauses and self._pauses[0][0] <= index[-1]:
            first, pause = self._pauses.popleft()
            offsets[index >= first] += pause
            self._offset += pause
        return smooth + offsets


OVERTAKEN_SECONDS = 0.5
"""A stamp that is further from the one before it is for the clock's repair to judge."""
LONGEST_HOLD_SECONDS = 0.25


class Reorder(Stage[Samples, Samples]):
    """Puts samples in the order of their stamps, for a link on which one may overtake another.

    Nothing waits until that has happened. From then on, samples wait for twice the worst delay.
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self._held: list[Samples] = []
        self._stamp: float | None = None  # Of the last to arrive.
        self._newest = self._released = -math.inf
        self._hold = 0.0
        self._too_late = 0

    def push(self, block: Samples) -> Iterator[Samples]:
        leaps = np.flatnonzero(np.abs(steps_to(block.t, self._stamp)) > OVERTAKEN_SECONDS).tolist()
        self._stamp = block.t.item(-1)
        for start, stop in zip([None, *leaps], [*leaps, None], strict=True):
            if start is not None:
                yield from self.flush()
            if piece := block.take(slice(start, stop)):
                yield self._sorted(piece)

    def flush(self) -> Iterator[Samples]:
        held, self._held, self._newest, self._released = self._held, [], -math.inf, -math.inf
        yield from held

    def _sorted(self, block: Samples) -> Samples:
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
