"""Sensors with clocks and rates of their own, joined by time into one row for each gyro sample.

A reading goes to the gyro's nearest row. Several in one row are averaged, and a row with none has
NaN: nothing is interpolated, so a slow sensor never seems to say more than it did.
"""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from imuq.stream import Floats

MOST_WAITING = 1 << 18
"""Rows of a stream. Beyond this the gyro's rows stop waiting, and the oldest readings are lost."""
REACH_S = 0.05
"""A reading is left out if it is further than this, and than a step, from any row."""
START_S = 0.1
"""A sensor that starts no later than this has its first reading in the first row, for fusion."""
LEAP_S = 3.0
"""A stamp so far from the one before is not believed until the next one bears it out."""
ERA_S = 2.0**24
"""Added each time that a clock wraps or restarts, which the clocks of one device do together."""
_NEVER = -1e18

Piece = tuple[Floats, Floats]
"""Times, and the readings at them."""


class _Queue:
    """What waits of one stream, with keys: its times, made to rise."""

    def __init__(self) -> None:
        self.t = self.keys = np.empty(0)
        self.values = np.empty((0, 3))
        self.reached, self.ended = _NEVER, False
        self._stamp = self._believed = math.nan
        self._era = 0

    def extend(self, t: Floats, values: Floats, keep_all: bool) -> None:
        keys = self._keys(t)
        if not keep_all and not (sound := np.isfinite(keys + values.sum(axis=1))).all():
            t, keys, values = t[sound], keys[sound], values[sound]
        if len(t):
            keys = np.fmax.accumulate(np.append(self.reached, keys))[1:]
            self.t, self.keys = np.append(self.t, t), np.append(self.keys, keys)
            self.values = np.concatenate([self.values, values]) if len(self.values) else values
            self.reached = keys[-1]

    def _keys(self, t: Floats) -> Floats:
        """NaN for a stamp that is not believed."""
        keys, rows = np.full(len(t), np.nan), np.flatnonzero(np.isfinite(t))
        if len(rows):
            before = t[rows[:2][-1]] if math.isnan(self._stamp) else self._stamp
            self._stamp = t[rows[-1]]
            rows = rows[np.abs(np.diff(t[rows], prepend=before)) <= LEAP_S]
        if len(rows):
            eras = self._era + np.cumsum(np.diff(t[rows], prepend=self._believed) < -LEAP_S)
            keys[rows] = t[rows] + ERA_S * eras
            self._era, self._believed = eras[-1], t[rows[-1]]
        return keys

    def start_at(self, key: float, edge: float) -> None:
        """Move a first reading that is a little late to the first row."""
        if len(self.keys) and edge < self.keys[0] <= key + START_S:
            self.keys = np.append(key, self.keys[1:])

    def pop(self, count: int) -> tuple[Floats, Floats, Floats]:
        first = self.t[:count], self.keys[:count], self.values[:count]
        self.t, self.keys, self.values = self.t[count:], self.keys[count:], self.values[count:]
        return first


class Joiner:
    """Push the pieces of each stream in any interleaving, and take the rows that are whole.

    A row waits until every stream has passed it, or the gyro is `patience` seconds further on. A
    reading that comes later still goes to the next row. Within those limits the result does not
    depend on how the streams were cut or interleaved.
    """

    def __init__(
        self, others: Iterable[str], patience: float = math.inf, leader: str = "gyro"
    ) -> None:
        self._leader, self._patience = leader, patience
        self._queues = {name: _Queue() for name in (leader, *others)}
        self._last_key = _NEVER

    def push(self, stream: str, t: Floats, values: Floats) -> None:
        """Add (n, 3) readings, timed in seconds from the origin that all streams share.

        The gyro's values may have any number of columns, and none of its rows is ever dropped.
        """
        queue = self._queues[stream]
        if stream != self._leader:
            queue.pop(max(len(queue.t) - MOST_WAITING, 0))
        queue.extend(t, values, keep_all=stream == self._leader)

    def end(self, *streams: str) -> None:
        """Wait no longer for these streams, or with no names for any."""
        for name in streams or self._queues:
            self._queues[name].ended = True

    @property
    def awaited(self) -> str | None:
        """The stream that is furthest behind, for a caller that can choose which to read."""
        running = {name: queue.reached for name, queue in self._queues.items() if not queue.ended}
        leader = self._queues[self._leader]
        if not len(leader.t):
            return None if leader.ended else self._leader
        return min(running, key=running.__getitem__, default=None)

    def take(self) -> tuple[Floats, dict[str, Floats]]:
        """The gyro's times as pushed, and each stream's values in those rows. There may be none."""
        leader = self._queues[self._leader]
        others = {name: queue for name, queue in self._queues.items() if queue is not leader}
        steps = np.diff(leader.keys, prepend=self._last_key, append=leader.reached)
        # A reading just halfway goes to the later row, whichever way its stamp was rounded.
        edges = leader.keys + 0.49 * steps[1:]
        if leader.ended and len(edges):
            steps[-1], edges[-1] = steps[-2], edges[-1] + max(REACH_S, min(steps[-2], LEAP_S) / 2)
        passed = min(
            (queue.reached for queue in others.values() if not queue.ended), default=np.inf
        )
        count = max(
            int(np.searchsorted(edges if leader.ended else edges[:-1], passed)),
            int(np.searchsorted(leader.keys, leader.reached - self._patience, "right")),
            len(edges) - MOST_WAITING,
        )
        t, keys, values = leader.pop(count)
        reach = np.minimum(steps[:-1], steps[1:])[:count].clip(REACH_S, LEAP_S)
        if count and self._last_key == _NEVER and self._patience >= START_S:
            for queue in others.values():
                queue.start_at(keys[0], edges[0])
        joined = {name: _means(queue, keys, edges[:count], reach) for name, queue in others.items()}
        self._last_key = keys[-1] if count else self._last_key
        return t, {self._leader: values} | joined


def _means(queue: _Queue, keys: Floats, edges: Floats, reach: Floats) -> Floats:
    """For each row, the mean of the readings up to its edge."""
    if not len(keys):
        return np.empty((0, 3))
    _, own, values = queue.pop(int(np.searchsorted(queue.keys, edges[-1], "right")))
    rows = np.searchsorted(edges, own)
    near = np.abs(own - keys[rows]) <= reach[rows]
    counts = np.bincount(rows, near, len(keys))
    sums = np.array([np.bincount(rows, axis * near, len(keys)) for axis in values.T])
    return (sums / np.where(counts > 0, counts, np.nan)).T


def join_streams(
    leader: Iterator[Piece], others: Mapping[str, Iterator[Piece]]
) -> Iterator[tuple[Floats, dict[str, Floats]]]:
    """Join streams that can be read at will, so that little waits. The leader's name is ""."""
    joiner, streams = Joiner(others, leader=""), {"": leader, **others}
    while (name := joiner.awaited) is not None:
        if (piece := next(streams[name], None)) is None:
            joiner.end(name)
        else:
            joiner.push(name, *piece)
        if len((joined := joiner.take())[0]):
            yield joined
