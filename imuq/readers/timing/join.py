"""Joins sensors that have their own clocks and rates into one row per gyro sample.

A reading goes to the nearest gyro row. Several in one row are averaged, and a row with none has
NaN. Nothing is interpolated, so a slow sensor does not appear to have more readings than it has.
The leader is the stream that sets the rows, usually the gyro. A key is a time in s, offset at each
clock restart so that it never falls. A row's edge is the last key that still belongs to that row.
"""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from imuq.stream import Floats

NOMINAL_RATE = 100.0  # Hz. Gives times to streams that are joined by row number; any rate would do.
MAX_WAITING_ROWS = 1 << 18  # Beyond this, gyro rows stop waiting and the oldest readings are lost.
MIN_REACH_S = 0.05  # A reading further than this, and than a step, from every row is left out.
MAX_LATE_START_S = 0.1  # A first reading that is no later is moved to the first row, for fusion.
JUMP_S = 3.0  # A timestamp this far from the one before is ignored, unless the next one follows it.
RESTART_OFFSET_S = 2.0**24  # Added to the sort keys at each wrap or restart of a clock.
NEXT_ROW_FROM = 0.49  # Of a step. Just under ½, so that rounding cannot decide a halfway reading.
_NEVER = -1e18  # A sort key before all others.

Piece = tuple[Floats, Floats]  # (n,) times in s, and the (n, 3) readings at them.


class _Queue:
    """The waiting rows of one stream. Their sort keys are their times, made to rise."""

    def __init__(self) -> None:
        self.t = self.keys = np.empty(0)  # Each waiting row's time as given, and its key, in s.
        self.values = np.empty((0, 3))  # Each waiting row's reading.
        self.last_key, self.ended = _NEVER, False  # The newest key; whether the stream is over.
        self._last_time = self._last_accepted = math.nan  # s: the last stamp; the last with a key.
        self._restarts = 0  # How often the clock has fallen by more than JUMP_S.

    def extend(self, t: Floats, values: Floats, keep_invalid: bool) -> None:
        """Append rows. Unless `keep_invalid`, drop those with a NaN or a jump in their time."""
        keys = self._sort_keys(t)
        if not keep_invalid and not (valid := np.isfinite(keys + values.sum(axis=1))).all():
            t, keys, values = t[valid], keys[valid], values[valid]
        if len(t):
            keys = np.fmax.accumulate(np.append(self.last_key, keys))[1:]
            self.t, self.keys = np.append(self.t, t), np.append(self.keys, keys)
            self.values = np.concatenate([self.values, values]) if len(self.values) else values
            self.last_key = keys[-1]

    def _sort_keys(self, t: Floats) -> Floats:
        """t + RESTART_OFFSET_S × the restarts so far; NaN where t jumps by more than JUMP_S."""
        keys, rows = np.full(len(t), np.nan), np.flatnonzero(np.isfinite(t))
        if len(rows):
            second = rows[:2][-1]  # The very first time is compared with the second, if any.
            before = t[second] if math.isnan(self._last_time) else self._last_time
            self._last_time = t[rows[-1]]
            rows = rows[np.abs(np.diff(t[rows], prepend=before)) <= JUMP_S]
        if len(rows):
            falls = np.diff(t[rows], prepend=self._last_accepted) < -JUMP_S
            restarts = self._restarts + np.cumsum(falls)
            keys[rows] = t[rows] + RESTART_OFFSET_S * restarts
            self._restarts, self._last_accepted = restarts[-1], t[rows[-1]]
        return keys

    def start_at(self, key: float, edge: float) -> None:
        """Move the first reading to the first leader row's `key`, if it is past that row's `edge`
        but at most MAX_LATE_START_S after `key`. Fusion can then start with a reading."""
        if len(self.keys) and edge < self.keys[0] <= key + MAX_LATE_START_S:
            self.keys = np.append(key, self.keys[1:])

    def pop(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Remove the first `count` rows, and return their times, keys and values."""
        first = self.t[:count], self.keys[:count], self.values[:count]
        self.t, self.keys, self.values = self.t[count:], self.keys[count:], self.values[count:]
        return first


class Joiner:
    """Takes pieces of each stream in any order, and gives one row for each of the `leader`'s. A row
    waits until every other stream has passed it, or the leader is `max_wait` seconds further on. A
    reading that comes after that goes to the next row. Within those limits, the result does not
    depend on how the streams were cut or interleaved."""

    def __init__(
        self, others: Iterable[str], max_wait: float = math.inf, leader: str = "gyro"
    ) -> None:
        self._leader, self._max_wait = leader, max_wait
        self._queues = {name: _Queue() for name in (leader, *others)}
        self._last_key = _NEVER  # The key of the last leader row that `take` returned.

    def push(self, stream: str, t: Floats, values: Floats) -> None:
        """Add (n, 3) readings, timed in seconds from the origin that all streams share.
        The leader's values may have any number of columns, and none of its rows is dropped."""
        queue = self._queues[stream]
        if stream != self._leader:
            queue.pop(max(len(queue.t) - MAX_WAITING_ROWS, 0))  # Drop the oldest, to bound memory.
        queue.extend(t, values, keep_invalid=stream == self._leader)

    def end(self, *streams: str) -> None:
        """Stop waiting for these streams, or for all if none is named."""
        for name in streams or self._queues:
            self._queues[name].ended = True

    def take(self) -> tuple[Floats, dict[str, Floats]]:
        """Remove the leader's rows that need wait no longer, possibly none. Returns their times in
        s and, by stream, their values: the mean of the readings in each row, or NaN."""
        leader = self._queues[self._leader]
        others = {name: queue for name, queue in self._queues.items() if queue is not leader}
        steps = np.diff(leader.keys, prepend=self._last_key, append=leader.last_key)
        edges = leader.keys + NEXT_ROW_FROM * steps[1:]  # The last key that belongs to each row.
        if leader.ended and len(edges):  # The last row has no next step, so it repeats its own.
            steps[-1] = steps[-2]
            edges[-1] += max(MIN_REACH_S, min(steps[-2], JUMP_S) / 2)
        slowest = min((q.last_key for q in others.values() if not q.ended), default=np.inf)
        complete = np.searchsorted(edges if leader.ended else edges[:-1], slowest)  # A row count.
        overdue = np.searchsorted(leader.keys, leader.last_key - self._max_wait, "right")
        count = max(int(complete), int(overdue), len(edges) - MAX_WAITING_ROWS)
        t, keys, values = leader.pop(count)
        reach = np.minimum(steps[:-1], steps[1:])[:count].clip(MIN_REACH_S, JUMP_S)  # See `_means`.
        if count and self._last_key == _NEVER and self._max_wait >= MAX_LATE_START_S:
            for queue in others.values():
                queue.start_at(keys[0], edges[0])
        joined = {name: _means(queue, keys, edges[:count], reach) for name, queue in others.items()}
        self._last_key = keys[-1] if count else self._last_key
        return t, {self._leader: values} | joined

    def run(
        self, streams: Mapping[str, Iterator[Piece]]
    ) -> Iterator[tuple[Floats, dict[str, Floats]]]:
        """Yield the results of `take` for whole streams, reading the one furthest behind first."""
        while (name := self._furthest_behind()) is not None:
            if (piece := next(streams[name], None)) is None:
                self.end(name)
            else:
                self.push(name, *piece)
            if len((joined := self.take())[0]):
                yield joined

    def _furthest_behind(self) -> str | None:
        """The name of the stream to read next; None once the leader's rows are all taken."""
        if not len((leader := self._queues[self._leader]).t):
            return None if leader.ended else self._leader
        running = {name: queue.last_key for name, queue in self._queues.items() if not queue.ended}
        return min(running, key=running.__getitem__, default=None)


class GravityAdder(Joiner):
    """Joins the streams `linear` and `gravity` into `accel` = gravity + scale × linear."""

    def __init__(self, max_wait: float = math.inf, scale: float = 1.0) -> None:
        super().__init__(["gravity"], max_wait, leader="linear")
        self._scale = scale

    def take(self) -> tuple[Floats, dict[str, Floats]]:
        t, parts = super().take()
        return t, {"accel": parts["gravity"] + parts["linear"] * self._scale}


def _means(queue: _Queue, keys: Floats, edges: Floats, reach: Floats) -> Floats:
    """Pop the readings up to the last edge, and return their (n, 3) mean per leader row, or NaN. A
    reading goes to the first row whose edge is not before it, if within `reach` s of its key."""
    if not len(keys):
        return np.empty((0, 3))
    _, reading_keys, values = queue.pop(int(np.searchsorted(queue.keys, edges[-1], "right")))
    rows = np.searchsorted(edges, reading_keys)
    near = np.abs(reading_keys - keys[rows]) <= reach[rows]
    counts = np.bincount(rows, near, len(keys))  # As a weight, `near` leaves out the others.
    sums = np.array([np.bincount(rows, axis * near, len(keys)) for axis in values.T])
    return (sums / np.where(counts > 0, counts, np.nan)).T
