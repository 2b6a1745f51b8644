"""Signals of any length in bounded memory, drawn as all their samples would be.

Time is cut into bins that are narrower than a pixel. A line through each bin's first, lowest,
highest and last value covers the same pixels as the whole signal, so no spike is lost (M4: Jugel
and others, VLDB 2014). The bins double in width whenever there are too many.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from imuq.consistency.stationary import RestFinder
from imuq.edits import chosen_edits
from imuq.options import Moment, OutputSettings, PlotSettings
from imuq.report import Report
from imuq.rotation import mean_rates, to_matrix, unwrap
from imuq.samples import Samples
from imuq.stream import Chain, Floats, Integers, Mark, Mask, Observer, Stage, observe_all
from imuq.track import Track, rising

MAX_BINS = 8192
NARROWEST_BIN = 2.0**-30  # Seconds.


class Bins(NamedTuple):
    """Signals reduced to bins of time: start and end are (bins,), and values (signals, bins)."""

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

    def positive_ranges(self, signal: int) -> Floats:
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

    bins: Bins  # There from the first `add` on.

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
    A step of several turns, which thinning makes of a fast spin, also sweeps the whole height."""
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


# Each panel's signals in the envelope. Angles are in degrees, and Euler angles are unwrapped.
SIGNALS = {
    "quat": range(4),
    "rates": range(4, 7),
    "euler": range(7, 10),
    "sigma": range(10, 12),
    "acceleration": range(12, 15),
}
CLIPPED, NEAR_POLE = 15, 16

NEAR_POLE_DEGREES = 10.0  # Nearer to gimbal lock, two angles change 5 times faster than the body.
# A path on the sphere is followed from cell to cell of this grid, about two pixels each.
CELLS_PER_RADIUS = 80
MAX_PATH_POINTS = 20_000


class MeasuredRates(RestFinder):
    """Collects a log's rests and its measured rates. A fused track's rates spike at updates."""

    def __init__(self, settings: PlotSettings) -> None:
        super().__init__()
        self.envelope = Envelope()
        self._start = Moment.parse("--start", settings.start)
        self._end = Moment.parse("--end", settings.end)
        self._first: float | None = None
        self._latest = -np.inf

    def observe(self, block: Samples) -> None:
        super().observe(block)
        if block.source and block.source.mount:  # These are the sensor's rates, not the body's.
            return
        first = self._first = block.t[0] if self._first is None else self._first
        kept = block.t > np.maximum.accumulate(np.append(self._latest, block.t[:-1]))
        if self._start:
            kept &= block.t >= self._start.locate(block.origin, first)
        if self._end:
            kept &= block.t <= self._end.locate(block.origin, first)
        if kept.any():
            rates = np.degrees(block.gyro.T[:, kept])
            self.envelope.add(block.t[kept], rates, block.marked(Mark.GAP)[kept])
        self._latest = max(self._latest, block.t.max())


class Overview(Observer[Track]):
    """A track reduced to what a picture needs: envelopes of its signals, and its axes' paths."""

    def __init__(self, name: str, settings: PlotSettings) -> None:
        self.name, self.origin, self.has_sigma = name, 0, False
        self.acceleration_frame: str | None = None
        self.envelope, self.measured = Envelope(), MeasuredRates(settings)
        self._settings = settings
        self.paths = [SpherePath() for _ in "xyz"]
        self._wants_paths = "sphere" in settings.panels_for(1)
        trimming = OutputSettings(start=settings.start, end=settings.end)
        self._edits: Stage[Track, Track] = Chain(*chosen_edits(trimming, Report()))
        self._previous: list[Track] = []
        self._angles: Floats | None = None

    def observe(self, block: Track) -> None:
        for rows in self._edits.push(block):
            self._add(rows)

    def conclude(self) -> None:
        for rows in self._edits.flush():
            self._add(rows)

    @property
    def rests(self) -> list[tuple[float, float]]:
        """The start and end time of each rest; empty unless `measured` observed the log."""
        return [(rest.start, rest.end) for rest in self.measured.rests]

    def line(self, panel: str, number: int) -> tuple[Floats, Floats]:
        """The times and values of one of a panel's signals."""
        if panel == "rates" and self.measured.envelope.rows:
            return self.measured.envelope.bins.line(number)
        return self.envelope.bins.line(SIGNALS[panel][number])

    @classmethod
    def of(cls, blocks: Iterable[Track], name: str, settings: PlotSettings) -> "Overview":
        """The overview of a stream that nothing else needs."""
        overview = cls(name, settings)
        observe_all(blocks, overview)
        return overview

    def _add(self, block: Track) -> None:
        """Add the block's new rows to the envelope and to the paths on the sphere."""
        window = rising(Track.join([*self._previous, block]))
        if not (block := window[len(self._previous) :]):
            return
        self._previous = [block[-1]]
        self.origin, self.has_sigma = block.origin, block.sigma is not None
        self.acceleration_frame = None if block.acceleration is None else block.acceleration_frame
        follows_gap = block.marked(Mark.GAP)
        self.envelope.add(block.t, self._signals(block, window), follows_gap)
        if self._wants_paths:
            for path, tips in zip(self.paths, to_matrix(block.q).transpose(2, 1, 0), strict=True):
                path.add(tips, np.flatnonzero(follows_gap))

    def _signals(self, block: Track, window: Track) -> Floats:
        """The (signals, n) values of SIGNALS and two flags. `window` also has the row before."""
        rates = np.full((len(block), 3), np.nan)
        rates[len(block) - len(window) + 1 :] = mean_rates(window.t, window.q)
        rates[block.marked(Mark.GAP)] = np.nan
        sequence = self._settings.sequence
        angles = unwrap(block.euler(sequence, radians=True), self._angles)
        self._angles = angles[-1]
        sigma = np.zeros((len(block), 2)) if block.sigma is None else np.minimum(block.sigma, np.pi)
        proper = sequence is not None and sequence[0] == sequence[2]
        from_pole = np.sin(angles[:, 1]) if proper else np.cos(angles[:, 1])
        near_pole = from_pole < np.sin(np.radians(NEAR_POLE_DEGREES))
        signals = np.empty((NEAR_POLE + 1, len(block)))
        force = np.full_like(rates, np.nan) if block.acceleration is None else block.acceleration
        np.concatenate([block.q.T, rates.T, angles.T, sigma.T, force.T], out=signals[:CLIPPED])
        signals[SIGNALS["rates"].start : SIGNALS["sigma"].stop] *= 180 / np.pi
        signals[CLIPPED:] = block.marked(Mark.CLIPPED), near_pole
        return signals


class SpherePath:
    """The path of a body axis on the unit sphere: a line while short, then the cells visited."""

    SHAPE = (2 * CELLS_PER_RADIUS + 1,) * 3

    def __init__(self) -> None:
        # (n, 3) points, NaN at gaps. None once there are too many.
        self.line: Floats | None = np.empty((0, 3))
        self.ends = np.full((2, 3), np.nan)
        self._visited = np.zeros(np.prod(self.SHAPE), bool)
        self._cell = -1

    def add(self, tips: Floats, after_gaps: Integers) -> None:
        """Take (3, n) unit vectors, and the numbers of those that follow a gap."""
        x, y, z = (tips * CELLS_PER_RADIUS + (CELLS_PER_RADIUS + 0.5)).astype(np.intp)
        cells = (x * self.SHAPE[0] + y) * self.SHAPE[0] + z
        self._visited[cells] = True
        self.ends = np.array([tips[:, 0] if self._cell < 0 else self.ends[0], tips[:, -1]])
        if self.line is not None:
            moved = np.diff(cells, prepend=self._cell) != 0
            moved[after_gaps] = True
            breaks = np.searchsorted(np.flatnonzero(moved), after_gaps)
            line = np.concatenate([self.line, np.insert(tips.T[moved], breaks, np.nan, axis=0)])
            self.line = line if len(line) <= MAX_PATH_POINTS else None
        self._cell = cells[-1]

    def visited(self) -> Floats:
        """The (n, 3) centres of the cells."""
        cells = np.unravel_index(np.flatnonzero(self._visited), self.SHAPE)
        return np.column_stack(cells) / CELLS_PER_RADIUS - 1
