"""Signals of any length in bounded memory, drawn as all their samples would be.

Time is cut into bins that are narrower than a pixel. A line through each bin's first, lowest,
highest and last value covers the same pixels as the whole signal, so no spike is lost (M4: Jugel
and others, VLDB 2014). The bins double in width whenever there are too many.
"""

from typing import NamedTuple

import numpy as np

from imuq.blocks import Floats, Mask

MAX_BINS = 8192
NARROWEST_BIN = 2.0**-30
"""Seconds."""


class Bins(NamedTuple):
    """The last axis of each array runs over the bins. Values are (signals, bins)."""

    start: Floats
    end: Floats
    first: Floats
    last: Floats
    low: Floats
    high: Floats
    follows_gap: Mask
    holds_gap: Mask

    def merged(self, width: float) -> "Bins":
        """The same signals in bins of this many seconds."""
        heads = np.flatnonzero(np.diff(np.floor(self.start / width), prepend=-np.inf))
        tails = np.append(heads[1:], len(self.start)) - 1
        inner_gap = self.follows_gap.copy()
        inner_gap[heads] = False
        return Bins(
            self.start[heads],
            self.end[tails],
            self.first[:, heads],
            self.last[:, tails],
            np.fmin.reduceat(self.low, heads, axis=1),
            np.fmax.reduceat(self.high, heads, axis=1),
            self.follows_gap[heads],
            np.logical_or.reduceat(self.holds_gap | inner_gap, heads),
        )

    def line(self, signal: int) -> tuple[Floats, Floats]:
        """Times and values to draw, with NaN where a gap breaks the line."""
        first, last, low, high = (v[signal] for v in (self.first, self.last, self.low, self.high))
        middle, rises = (self.start + self.end) / 2, first <= last
        t = np.column_stack([self.start, self.start, middle, middle, self.end])
        turns = np.where(rises, [low, high], [high, low])
        values = np.column_stack([np.full_like(first, np.nan), first, *turns, last])
        wide = self.end > self.start
        drawn = np.column_stack([self.follows_gap, np.ones_like(wide), wide, wide, wide])
        return t[drawn], values[drawn]

    def spans(self, signal: int) -> Floats:
        """(n, 2) starts and ends of the stretches in which a signal is above zero."""
        on = self.high[signal] > 0
        joined = on[:-1] & on[1:] & ~self.follows_gap[1:]
        opens, closes = on & np.append(True, ~joined), on & np.append(~joined, True)
        return np.column_stack([self.start[opens], self.end[closes]])

    def gaps(self) -> Floats:
        """(n, 2) starts and ends of the gaps."""
        between = np.column_stack([self.end[:-1], self.start[1:]])[self.follows_gap[1:]]
        return np.concatenate([between, np.column_stack([self.start, self.end])[self.holds_gap]])


class Envelope:
    """Gathers signals into Bins, block by block."""

    bins: Bins
    """There from the first `add` on."""

    def __init__(self) -> None:
        self._width, self.rows = NARROWEST_BIN, 0

    def add(self, t: Floats, signals: Floats, follows_gap: Mask) -> None:
        """Take (signals, n) values at n times, which rise and are later than any before."""
        bins = Bins(t, t, signals, signals, signals, signals, follows_gap, np.zeros(len(t), bool))
        if self.rows:
            pairs = zip(self.bins, bins.merged(self._width), strict=True)
            bins = Bins(*(np.concatenate(pair, axis=-1) for pair in pairs))
        while np.count_nonzero(np.diff(np.floor(bins.start / self._width))) >= MAX_BINS:
            self._width *= 2
        self.bins, self.rows = bins.merged(self._width), self.rows + len(t)


def wrapped(t: Floats, degrees: Floats) -> tuple[Floats, Floats]:
    """A line of unwrapped angles folded into ±180°: it leaves by one edge and enters by the other.

    A step of several turns, which thinning makes of a fast spin, also sweeps the whole height.
    """
    turns = np.rint(degrees / 360)
    folded, jumps = degrees - 360 * turns, np.diff(turns)
    at = np.flatnonzero(np.abs(jumps) > 0)
    edge = 180 * np.sign(jumps[at])
    crossing = t[at] + (t[at + 1] - t[at]) * (edge - folded[at]) / (degrees[at + 1] - degrees[at])
    pause = np.full_like(edge, np.nan)
    sweep = np.where(np.abs(jumps[at]) > 1, edge, np.nan)
    extra = np.column_stack([edge, pause, -sweep, sweep, pause, -edge])
    places, times = (np.repeat(array, extra.shape[1]) for array in (at + 1, crossing))
    return np.insert(t, places, times), np.insert(folded, places, extra.ravel())
