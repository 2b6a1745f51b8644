"""What a picture needs of a track, gathered in bounded memory as its blocks pass."""

from collections.abc import Iterable, Iterator

import numpy as np

from imuq.blocks import Floats, Integers, Mark
from imuq.report import Report
from imuq.resampling import rising
from imuq.rotation import mean_rates, to_matrix, unwrap
from imuq.samples import Samples
from imuq.settings.moments import Moment
from imuq.settings.output import OutputSettings
from imuq.settings.plotting import PlotSettings
from imuq.track import Track
from imuq.writers.edits import Edits, chosen_edits
from imuq.writers.plots.envelope import Envelope

SIGNALS = {"quat": range(4), "rates": range(4, 7), "euler": range(7, 10), "sigma": range(10, 12)}
"""Each panel's signals in the envelope. Angles are in degrees, and Euler angles are unwrapped."""
CLIPPED, NEAR_POLE = 12, 13

NEAR_POLE_DEGREES = 10.0
"""This close to gimbal lock, the outer angles turn over five times as fast as the body."""
CELLS_PER_RADIUS = 80
"""A path on the sphere is followed from cell to cell of this grid, about two pixels each."""
MAX_PATH_POINTS = 20_000


class Sketch:
    """A track reduced to what can be seen."""

    def __init__(self, name: str, settings: PlotSettings) -> None:
        self.name, self.origin, self.has_sigma = name, 0, False
        self.rests: list[tuple[float, float]] = []
        """Starts and ends, for whoever has seen the log to fill in."""
        self.envelope, self.gyro = Envelope(), Envelope()
        self._settings = settings
        self.paths = [SpherePath() for _ in "xyz"]
        self._wants_paths = "sphere" in settings.panels_for(1)
        trimming = OutputSettings(start=settings.start, end=settings.end)
        self._edits = Edits(*chosen_edits(trimming, Report()))
        self._previous: list[Track] = []
        self._angles: Floats | None = None

    def watch(self, blocks: Iterable[Track]) -> Iterator[Track]:
        """Pass a whole stream through unchanged, and sketch it."""
        for block in blocks:
            for rows in self._edits.push(block):
                self._add(rows)
            yield block
        for rows in self._edits.flush():
            self._add(rows)

    def watch_gyro(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        """Pass the track's log through unchanged, so that the rates drawn are those measured.

        Rates that are worked out from a fused track would show each correction as a spike.
        """
        start = Moment.parse("--start", self._settings.start)
        end = Moment.parse("--end", self._settings.end)
        first, latest = None, -np.inf
        for block in blocks:
            first = block.t[0] if first is None else first
            kept = block.t > np.maximum.accumulate(np.append(latest, block.t[:-1]))
            if start:
                kept &= block.t >= start.locate(block.origin, first)
            if end:
                kept &= block.t <= end.locate(block.origin, first)
            if kept.any():
                rates = np.degrees(block.gyro.T[:, kept])
                self.gyro.add(block.t[kept], rates, block.marked(Mark.GAP)[kept])
            latest = max(latest, block.t.max())
            yield block

    def line(self, panel: str, number: int) -> tuple[Floats, Floats]:
        """The times and values of one of a panel's signals."""
        if panel == "rates" and self.gyro.rows:
            return self.gyro.bins.line(number)
        return self.envelope.bins.line(SIGNALS[panel][number])

    @classmethod
    def of(cls, blocks: Iterable[Track], name: str, settings: PlotSettings) -> "Sketch":
        """The sketch of a stream that nothing else needs."""
        sketch = cls(name, settings)
        for _ in sketch.watch(blocks):
            pass
        return sketch

    def _add(self, block: Track) -> None:
        window = rising(Track.join([*self._previous, block]))
        if not (block := window[len(self._previous) :]):
            return
        self._previous = [block[-1]]
        self.origin, self.has_sigma = block.origin, block.sigma is not None
        follows_gap = block.marked(Mark.GAP)
        self.envelope.add(block.t, self._signals(block, window), follows_gap)
        if self._wants_paths:
            for path, tips in zip(self.paths, to_matrix(block.q).transpose(2, 1, 0), strict=True):
                path.add(tips, np.flatnonzero(follows_gap))

    def _signals(self, block: Track, window: Track) -> Floats:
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
        np.concatenate([block.q.T, rates.T, angles.T, sigma.T], out=signals[:CLIPPED])
        signals[SIGNALS["rates"].start : CLIPPED] *= 180 / np.pi
        signals[CLIPPED:] = block.marked(Mark.CLIPPED), near_pole
        return signals


class SpherePath:
    """Where the tip of a body axis went: a line while it is short, then just the cells visited."""

    SHAPE = (2 * CELLS_PER_RADIUS + 1,) * 3

    def __init__(self) -> None:
        self.line: Floats | None = np.empty((0, 3))
        """(n, 3) points, NaN at gaps. None once there are too many."""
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
