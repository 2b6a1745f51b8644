"""Signals of any length, reduced to a bounded size that draws the same as all their samples.

Time is cut into bins that are narrower than a pixel. A line through each bin's first, lowest,
highest and last value covers the same pixels as the whole signal, so no spike is lost (M4: Jugel
and others, VLDB 2014). The bins double in width whenever there are too many. An envelope is such a
set of bins. A gap is an interval without data, and a rest is one in which the sensor was still.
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

    start: Floats  # The time of each bin's first sample, s. `end` is that of its last.
    end: Floats
    first: Floats
    last: Floats
    low: Floats
    high: Floats
    follows_gap: Mask  # Whether a gap lies just before the bin.
    holds_gap: Mask  # Whether a gap lies inside it.

    def merged(self, width: float) -> "Bins":
        """The same signals in wider bins, joining those that start in the same `width` seconds."""
        firsts = np.flatnonzero(np.diff(np.floor(self.start / width), prepend=-np.inf))
        lasts = np.append(firsts[1:], len(self.start)) - 1
        inner_gap = self.follows_gap.copy()
        inner_gap[firsts] = False
        return Bins(
            self.start[firsts],
            self.end[lasts],
            self.first[:, firsts],
            self.last[:, lasts],
            np.fmin.reduceat(self.low, firsts, axis=1),
            np.fmax.reduceat(self.high, firsts, axis=1),
            self.follows_gap[firsts],
            np.logical_or.reduceat(self.holds_gap | inner_gap, firsts),
        )

    def line(self, signal: int) -> tuple[Floats, Floats]:
        """The times and values to draw for the signal with this index. Each bin gives up to five
        points: a NaN that breaks the line after a gap, its first value, its extremes, its last."""
        first, last, low, high = (v[signal] for v in (self.first, self.last, self.low, self.high))
        middle, rises = (self.start + self.end) / 2, first <= last
        t = np.column_stack([self.start, self.start, middle, middle, self.end])
        extremes = np.where(rises, [low, high], [high, low])
        values = np.column_stack([np.full_like(first, np.nan), first, *extremes, last])
        wide = self.end > self.start  # A bin of one sample is drawn as one point.
        drawn = np.column_stack([self.follows_gap, np.ones_like(wide), wide, wide, wide])
        return t[drawn], values[drawn]

    def positive_ranges(self, signal: int) -> Floats:
        """(n, 2) start and end times, in s, of the runs of bins in which a signal exceeds 0."""
        on = self.high[signal] > 0
        joined = on[:-1] & on[1:] & ~self.follows_gap[1:]
        opens, closes = on & np.append(True, ~joined), on & np.append(~joined, True)
        return np.column_stack([self.start[opens], self.end[closes]])

    def gaps(self) -> Floats:
        """(n, 2) start and end times, in s, of gaps between bins and of bins that hold a gap."""
        between = np.column_stack([self.end[:-1], self.start[1:]])[self.follows_gap[1:]]
        return np.concatenate([between, np.column_stack([self.start, self.end])[self.holds_gap]])


class Envelope:
    """Reduces signals, block by block, to at most MAX_BINS bins of time."""

    bins: Bins  # Set by the first `add`.

    def __init__(self) -> None:
        self._bin_seconds, self.rows = NARROWEST_BIN, 0  # `rows` counts the samples added.

    def add(self, t: Floats, signals: Floats, follows_gap: Mask) -> None:
        """Merge (signals, n) values into the bins. The n times must follow all earlier ones."""
        bins = Bins(t, t, signals, signals, signals, signals, follows_gap, np.zeros(len(t), bool))
        if self.rows:
            pairs = zip(self.bins, bins.merged(self._bin_seconds), strict=True)
            bins = Bins(*(np.concatenate(pair, axis=-1) for pair in pairs))
        while np.count_nonzero(np.diff(np.floor(bins.start / self._bin_seconds))) >= MAX_BINS:
            self._bin_seconds *= 2
        self.bins, self.rows = bins.merged(self._bin_seconds), self.rows + len(t)


def wrapped(t: Floats, degrees: Floats) -> tuple[Floats, Floats]:
    """The times and values of a line of unwrapped angles, wrapped into ±180°. At each wrap, points
    are inserted so that the line leaves by one edge, breaks (NaN) and enters by the other. A step
    of several turns, as in a binned fast spin, also gets a vertical line of the full height."""
    turns = np.rint(degrees / 360)
    folded, jumps = degrees - 360 * turns, np.diff(turns)
    at = np.flatnonzero(np.abs(jumps) > 0)  # The index of the last point before each wrap.
    edge = 180 * np.sign(jumps[at])
    crossing = t[at] + (t[at + 1] - t[at]) * (edge - folded[at]) / (degrees[at + 1] - degrees[at])
    line_break = np.full_like(edge, np.nan)
    sweep = np.where(np.abs(jumps[at]) > 1, edge, np.nan)
    extra = np.column_stack([edge, line_break, -sweep, sweep, line_break, -edge])  # Per wrap.
    places, times = (np.repeat(array, extra.shape[1]) for array in (at + 1, crossing))
    return np.insert(t, places, times), np.insert(folded, places, extra.ravel())


# The envelope's row indices for each panel. Angles are in degrees, and Euler angles are unwrapped.
SIGNALS = {
    "quat": range(4),
    "rates": range(4, 7),
    "euler": range(7, 10),
    "sigma": range(10, 12),
    "acceleration": range(12, 15),
}
CLIPPED, NEAR_POLE = 15, 16  # The rows of two 0/1 flags: gyro clipped, and near gimbal lock.

NEAR_POLE_DEGREES = 10.0  # Nearer to gimbal lock, two angles change 5 times faster than the body.
# A path on the sphere is followed from cell to cell of this grid, about two pixels each.
CELLS_PER_RADIUS = 80
MAX_PATH_POINTS = 20_000


class MeasuredRates(RestFinder):
    """Collects a log's rests, and an envelope of its gyro's readings in °/s. The readings are drawn
    in place of rates derived from the track, which spike at each update of a Kalman filter."""

    def __init__(self, settings: PlotSettings) -> None:
        super().__init__()
        self.envelope = Envelope()
        self._start = Moment.parse("--start", settings.start)
        self._end = Moment.parse("--end", settings.end)
        self._first_time: float | None = None  # Of the log, s. `--start +T` counts from it.
        self._latest_time = -np.inf  # The highest time so far, s.

    def observe(self, block: Samples) -> None:
        """Look for rests, and add the rates from --start to --end, where the time is rising."""
        super().observe(block)
        if block.source and block.source.mount:  # These are the sensor's rates, not the body's.
            return
        first = self._first_time = block.t[0] if self._first_time is None else self._first_time
        kept = block.t > np.maximum.accumulate(np.append(self._latest_time, block.t[:-1]))
        if self._start:
            kept &= block.t >= self._start.locate(block.origin, first)
        if self._end:
            kept &= block.t <= self._end.locate(block.origin, first)
        if kept.any():
            rates = np.degrees(block.gyro.T[:, kept])
            self.envelope.add(block.t[kept], rates, block.marked(Mark.GAP)[kept])
        self._latest_time = max(self._latest_time, block.t.max())


class Overview(Observer[Track]):
    """A track reduced to what a picture needs: envelopes of its signals, and its axes' paths."""

    def __init__(self, name: str, settings: PlotSettings) -> None:
        self.name, self.has_sigma = name, False  # Sigma is the 1σ of tilt and of heading.
        self.origin = 0  # The whole seconds from which the track's times count.
        self.acceleration_frame: str | None = None  # `body`, `world`, or None if there is none.
        self.envelope, self.measured = Envelope(), MeasuredRates(settings)
        self._settings = settings
        self.paths = [SpherePath() for _ in "xyz"]  # Of the body's axes, on the unit sphere.
        self._wants_paths = "sphere" in settings.panels_for(1)
        trimming = OutputSettings(start=settings.start, end=settings.end)
        self._trim: Stage[Track, Track] = Chain(*chosen_edits(trimming, Report()))
        self._last_row: list[Track] = []  # The last row added, as a list of at most one.
        self._last_angles: Floats | None = None  # Its Euler angles in rad, to unwrap the next.

    def observe(self, block: Track) -> None:
        """Add the block's rows that lie between --start and --end."""
        for rows in self._trim.push(block):
            self._add(rows)

    def conclude(self) -> None:
        """End the stream, and raise if --start and --end left no rows."""
        list(self._trim.flush())

    @property
    def rests(self) -> list[tuple[float, float]]:
        """The start and end time of each rest; empty unless `measured` observed the log."""
        return [(rest.start, rest.end) for rest in self.measured.rests]

    def line(self, panel: str, number: int) -> tuple[Floats, Floats]:
        """The times and values of a panel's `number`-th signal. Measured rates are preferred."""
        if panel == "rates" and self.measured.envelope.rows:
            return self.measured.envelope.bins.line(number)
        return self.envelope.bins.line(SIGNALS[panel][number])

    @classmethod
    def of(cls, blocks: Iterable[Track], name: str, settings: PlotSettings) -> "Overview":
        """Consume a stream of track blocks, and return its overview."""
        overview = cls(name, settings)
        observe_all(blocks, overview)
        return overview

    def _add(self, block: Track) -> None:
        """Add to the envelope and the sphere paths those rows that are later than all before."""
        window = rising(Track.join([*self._last_row, block]))
        if not (block := window[len(self._last_row) :]):
            return
        self._last_row = [block[-1]]
        self.origin, self.has_sigma = block.origin, block.sigma is not None
        self.acceleration_frame = None if block.acceleration is None else block.acceleration_frame
        follows_gap = block.marked(Mark.GAP)
        self.envelope.add(block.t, self._signals(block, window), follows_gap)
        if self._wants_paths:
            for path, tips in zip(self.paths, to_matrix(block.q).transpose(2, 1, 0), strict=True):
                path.add(tips, np.flatnonzero(follows_gap))

    def _signals(self, block: Track, window: Track) -> Floats:
        """The block's (17, n) values: the rows of SIGNALS, then the flags CLIPPED and NEAR_POLE.
        `window` is the block preceded by the row before it, if any, from which rates are taken."""
        rates = np.full((len(block), 3), np.nan)
        rates[len(block) - len(window) + 1 :] = mean_rates(window.t, window.q)
        rates[block.marked(Mark.GAP)] = np.nan
        sequence = self._settings.sequence
        angles = unwrap(block.euler(sequence, radians=True), self._last_angles)
        self._last_angles = angles[-1]
        sigma = np.zeros((len(block), 2)) if block.sigma is None else np.minimum(block.sigma, np.pi)
        is_proper_euler = sequence is not None and sequence[0] == sequence[2]
        from_pole = np.sin(angles[:, 1]) if is_proper_euler else np.cos(angles[:, 1])
        near_pole = from_pole < np.sin(np.radians(NEAR_POLE_DEGREES))
        signals = np.empty((NEAR_POLE + 1, len(block)))
        accel = np.full_like(rates, np.nan) if block.acceleration is None else block.acceleration
        np.concatenate([block.q.T, rates.T, angles.T, sigma.T, accel.T], out=signals[:CLIPPED])
        signals[SIGNALS["rates"].start : SIGNALS["sigma"].stop] *= 180 / np.pi
        signals[CLIPPED:] = block.marked(Mark.CLIPPED), near_pole
        return signals


class SpherePath:
    """The path of a body axis's tip on the unit sphere, at the resolution of a cubic grid. It is
    kept as a line up to MAX_PATH_POINTS, and beyond that only as the set of cells visited."""

    SHAPE = (2 * CELLS_PER_RADIUS + 1,) * 3

    def __init__(self) -> None:
        self.line: Floats | None = np.empty((0, 3))  # Points, NaN at gaps; None once too many.
        self.ends = np.full((2, 3), np.nan)  # The first and the latest point.
        self._visited = np.zeros(np.prod(self.SHAPE), bool)  # A flag for each cell, flattened.
        self._last_cell = -1  # The flat index of the latest point's cell; -1 before any.

    def add(self, tips: Floats, gap_indices: Integers) -> None:
        """Append (3, n) unit vectors. Those at `gap_indices` follow a gap, so the line breaks."""
        x, y, z = (tips * CELLS_PER_RADIUS + (CELLS_PER_RADIUS + 0.5)).astype(np.intp)
        cells = (x * self.SHAPE[0] + y) * self.SHAPE[0] + z
        self._visited[cells] = True
        self.ends = np.array([tips[:, 0] if self._last_cell < 0 else self.ends[0], tips[:, -1]])
        if self.line is not None:
            moved = np.diff(cells, prepend=self._last_cell) != 0  # Keep points in a new cell.
            moved[gap_indices] = True
            breaks = np.searchsorted(np.flatnonzero(moved), gap_indices)
            line = np.concatenate([self.line, np.insert(tips.T[moved], breaks, np.nan, axis=0)])
            self.line = line if len(line) <= MAX_PATH_POINTS else None
        self._last_cell = cells[-1]

    def visited(self) -> Floats:
        """The (n, 3) coordinates of the centres of the grid cells that the path has entered."""
        cells = np.unravel_index(np.flatnonzero(self._visited), self.SHAPE)
        return np.column_stack(cells) / CELLS_PER_RADIUS - 1
