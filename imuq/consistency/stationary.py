"""Where the sensor was still.

A rest passes three tests: the gyro is steady, no sensor shows a turn, and its rate fits the other
rests', because a bias changes slowly.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from imuq.consistency.statistics import MAX_BIAS, MAX_NOISE
from imuq.rotation.algebra import cross
from imuq.samples import Samples
from imuq.stream import Block, Chain, Floats, Integers, Mark, Mask, Observer, Stage, show

# The first test of rest: is the gyro's reading small and steady? It works on short windows.

WINDOW_SECONDS = 0.2
NEIGHBOURS = 2
"""A window is steady if it agrees with this many on each side, which keeps motion's edges out."""
LEAST_NOISE = math.radians(0.1)
"""Assumed, where a window's samples are too few, too filtered or too coarse to show the noise."""
WANDER = math.radians(0.1)
"""How far a window's mean may be from its neighbours', rad/s, besides what noise explains."""
NOISE_SIGMAS = 3.5
MAX_PAUSE_SECONDS = 2.5
MAX_WINDOW_ROWS = 1 << 16
"""Bounds the memory when a clock stands still."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows(Block):
    """One row for each window. `t` is the time of its first sample."""

    end: Floats
    """The time of its last sample."""
    count: Integers
    quiet: Mask
    """Unbroken, with a small rate and little noise."""
    gyro: Floats
    variance: Floats
    """Of the gyro's samples about their mean."""
    accel: Floats
    mag: Floats
    """Means, as `gyro` and `accel` are. NaN without a reading, and perhaps when not quiet."""


class Windower(Stage[Samples, Windows]):
    """Sums up the samples of each WINDOW_SECONDS of the clock."""

    def __init__(self) -> None:
        self._open: list[Samples] = []

    def push(self, block: Samples) -> Iterator[Windows]:
        samples = Samples.join([*self._open, block])
        slots = np.floor(samples.t * (1 / WINDOW_SECONDS))
        starts = np.append(0, np.flatnonzero(slots[1:] != slots[:-1]) + 1)
        if len(samples) - starts[-1] > MAX_WINDOW_ROWS:
            starts = np.append(starts, len(samples) - 1)
        self._open = [samples.take(slice(starts[-1], None))]
        if starts[-1]:
            yield _summarise(samples.take(slice(starts[-1])), starts[:-1])

    def flush(self) -> Iterator[Windows]:
        if self._open:
            yield _summarise(self._open.pop(), np.zeros(1, np.int64))


def _summarise(samples: Samples, starts: Integers) -> Windows:
    stops = np.append(starts[1:], len(samples))
    count = stops - starts
    gyro = np.add.reduceat(samples.gyro, starts) / count[:, None]
    variance = np.add.reduceat(np.square(samples.gyro), starts) / count[:, None] - gyro**2
    quiet = (np.abs(gyro) < MAX_BIAS).all(axis=1) & (variance.mean(axis=1) < MAX_NOISE**2)
    if samples.marks is not None:
        quiet &= ~np.logical_or.reduceat(samples.marked(Mark.GAP), starts)
    accel, mag = (
        np.full_like(gyro, np.nan) if values is None or not quiet.any() else _means(values, starts)
        for values in (samples.accel, samples.mag)
    )
    return Windows(
        samples.t[starts],
        samples.origin,
        end=samples.t[stops - 1],
        count=count,
        quiet=quiet,
        gyro=gyro,
        variance=variance,
        accel=accel,
        mag=mag,
    )


def _means(values: Floats, starts: Integers) -> Floats:
    """Of the rows that have a reading."""
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))[:, None]
    if np.isfinite(means).all():
        return means
    read = np.isfinite(values)
    counts = np.add.reduceat(read, starts, dtype=np.float64)
    return np.add.reduceat(np.where(read, values, 0.0), starts) / np.where(counts, counts, np.nan)


class SteadyMarker(Stage[Windows, Windows]):
    """Puts Mark.REST on the steady windows. The first and last stand in for missing neighbours."""

    def __init__(self) -> None:
        self._held: Windows | None = None

    def push(self, block: Windows) -> Iterator[Windows]:
        held = self._held or block.take(np.zeros(NEIGHBOURS, np.int64))
        windows = Windows.join([held, block])
        self._held = windows.take(slice(-2 * NEIGHBOURS, None))
        if len(windows) > 2 * NEIGHBOURS:
            yield windows.take(slice(NEIGHBOURS, -NEIGHBOURS)).mark(Mark.REST, _steady(windows))

    def flush(self) -> Iterator[Windows]:
        if self._held:
            yield from self.push(self._held.take(np.full(NEIGHBOURS, -1)))


def _steady(windows: Windows) -> Mask:
    """For each window that has all its neighbours."""
    spans = len(windows) - 2 * NEIGHBOURS
    members = [slice(shift, shift + spans) for shift in range(2 * NEIGHBOURS + 1)]
    step = np.diff(windows.t, prepend=windows.t[0])
    usable = windows.quiet & (step >= 0) & (step < MAX_PAUSE_SECONDS)
    steady = np.logical_and.reduce([windows.quiet[members[0]], *(usable[m] for m in members[1:])])
    if not steady.any():
        return steady
    means, variances, counts = (
        np.stack([array[member] for member in members])
        for array in (windows.gyro, windows.variance, windows.count[:, None])
    )
    centre = (counts * means).sum(axis=0) / counts.sum(axis=0)
    freedom = np.maximum((counts - 1).sum(axis=0), 1)
    noise = np.maximum((counts * variances).sum(axis=0) / freedom, LEAST_NOISE**2)
    allowed = WANDER + NOISE_SIGMAS * np.sqrt(noise / counts)
    return steady & (np.abs(means - centre) < allowed).all(axis=(0, 2))


# The second test of rest: a steady gyro may be a steady turn, which the other sensors can show.

LEAST_WINDOWS = 3
MAX_DOUBT = math.radians(0.12)
"""rad/s. A mean rate that is less certain than this comes from a lull, not from a rest."""
BIAS_SLEW = math.radians(0.05)
"""rad/s². Even a gyro that is warming up changes its bias more slowly."""
LEAST_TURN = math.radians(0.1)
"""rad/s. Gravity or the magnetic field may seem to turn this fast by its sensor's own drift."""
MAX_SHAKE = 0.02
"""Scatter of the accelerometer's window means, as a part of gravity."""
TREND_SIGMAS = 4.0
MAX_CORRELATION = 0.9


def is_still(windows: Windows) -> bool:
    """Whether a run of steady windows is long enough, with no trend in any sensor."""
    whole = 2 * len(windows) * windows.count > windows.count.sum()  # A log's ends cut theirs.
    windows = windows if whole.all() else windows.take(whole)
    if len(windows) < LEAST_WINDOWS:
        return False
    t = (windows.t + windows.end) / 2
    return not (
        variance_of_mean(windows) > MAX_DOUBT**2
        or math.hypot(*_trend(t, windows.gyro)) > BIAS_SLEW
        or _shakes(windows.accel)
        or _turns(t, windows.accel)
        or _turns(t, windows.mag)
    )


def window_rate(windows: Windows) -> Floats:
    """The gyro's mean reading."""
    return windows.count @ windows.gyro / windows.count.sum()


def variance_of_mean(windows: Windows) -> float:
    """Of each axis of `window_rate`, from the scatter of the windows, which includes any wobble."""
    scatter = windows.count @ (windows.gyro - window_rate(windows)) ** 2 / (len(windows) - 1)
    return float(scatter.mean() / windows.count.sum())


def finite_rows(vectors: Floats) -> Floats:
    """The rows that are not NaN."""
    return vectors[np.isfinite(vectors).all(axis=1)]


def _shakes(accel: Floats) -> bool:
    accel = finite_rows(accel)
    return len(accel) > 0 and accel.var(axis=0).sum() > MAX_SHAKE**2 * (accel[0] @ accel[0])


def _turns(t: Floats, vectors: Floats) -> bool:
    """Whether a vector that is fixed in the world turns in the body: |v × v̇| / |v|²."""
    before = np.concatenate([vectors[-1:], vectors[:-1]])
    held = (np.abs(vectors - before) <= 1e-12 * np.abs(before)).all(axis=1)
    read = np.isfinite(vectors).all(axis=1) & ~held
    if read.sum() < LEAST_WINDOWS:
        return False
    if not (slope := _trend(t[read], vectors[read])).any():
        return False
    mean = vectors[read].mean(axis=0)
    return bool(math.hypot(*cross(mean, slope)) > LEAST_TURN * (mean @ mean))


def _trend(t: Floats, vectors: Floats) -> Floats:
    """The slope of the least-squares line, or zero if chance could have made it.

    Residuals with lag-one correlation ρ, as from a held or filtered reading or a passing magnet,
    count as (1 − ρ) / (1 + ρ) as many independent ones. Few residuals raise the bar too.
    """
    t, vectors = t - t.sum() / len(t), vectors - vectors.sum(axis=0) / len(t)
    if not t.any():
        return np.zeros(3)
    slope = t @ vectors / (t @ t)
    residuals = vectors - t[:, None] * slope
    squares = np.vdot(residuals, residuals)
    lagged = np.vdot(residuals[1:], residuals[:-1])
    correlation = min(max(lagged / squares, 0.0), MAX_CORRELATION) if squares else 0.0
    noise = (residuals**2).sum(axis=0).max() / (len(t) - 2)  # Coarse axes differ widely in it.
    variance = noise / (t @ t) * (1 + correlation) / (1 - correlation)
    bar = TREND_SIGMAS * (1 + 1 / (len(t) - 2))
    return slope if slope @ slope > bar**2 * variance else np.zeros(3)


# The rests themselves, and the third test.

PART_WINDOWS = 40
"""A long rest is judged and kept in parts of about this many windows."""
BIAS_JUMP = math.radians(0.25)
"""rad/s by which two rests may differ however close they are, besides their noise."""
JUMP_SIGMAS = 4.0
USUAL_BIAS = math.radians(1)
RIVALS = 16
"""How many rests in a row can be passed over as steady turns."""

B = TypeVar("B", bound=Block)


@dataclass(frozen=True, eq=False)
class Rest:
    """A span in which the sensor was still. Its times are seconds after `origin`."""

    origin: int
    start: float
    end: float
    rate: Floats
    """(3,) mean reading of the gyro, rad/s."""
    variance: float
    """Of each axis of that mean."""
    gravity: Floats
    """(3,) mean reading of the accelerometer, or NaN."""
    divisions: tuple["Rest", ...] = ()

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def parts(self) -> tuple["Rest", ...]:
        """The same span as rests of some seconds each, to follow the bias through a long one."""
        return self.divisions or (self,)

    def extended(self, part: "Rest") -> "Rest":
        """This rest and the part that comes straight after it."""
        share = part.duration / (self.duration + part.duration)
        return Rest(
            self.origin,
            self.start,
            part.end,
            self.rate + share * (part.rate - self.rate),
            (1 - share) ** 2 * self.variance + share**2 * part.variance,
            self.gravity + share * (part.gravity - self.gravity),
            (*self.parts, part),
        )


class RestFinder(Observer[Samples]):
    """Notes the rests in a stream."""

    def __init__(self) -> None:
        self._windows: Stage[Samples, Windows] = Chain(Windower(), SteadyMarker())
        self._run: Windows | None = None  # Steady windows that are not yet judged.
        self._current: Rest | None = None  # The rest that they would extend.
        self._ended: list[Rest] = []

    def observe(self, block: Samples) -> None:
        self._take(self._windows.push(block))

    def conclude(self) -> None:
        self._take(self._windows.flush())

    @property
    def rests(self) -> list[Rest]:
        """The rests so far, in order. One that is still going on is among them."""
        return _consistent(self._ended + self._unfinished())

    @property
    def recent(self) -> list[Rest]:
        """The last few of `rests`, at a cost that does not grow with the stream."""
        return _consistent(self._ended[-RIVALS:] + self._unfinished())

    def _unfinished(self) -> list[Rest]:
        rest = self._current
        if self._run and is_still(self._run):
            rest = _extend(rest, self._run)
        return [rest] if rest else []

    def _take(self, blocks: Iterable[Windows]) -> None:
        for windows in blocks:
            steady = windows.marked(Mark.REST)
            edges = np.flatnonzero(np.diff(steady, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                if start:
                    self._end_run()
                self._lengthen_run(windows.take(slice(start, stop)))
            if not steady[-1]:
                self._end_run()

    def _lengthen_run(self, windows: Windows) -> None:
        run = Windows.join([self._run, windows]) if self._run else windows
        while len(run) >= 1.5 * PART_WINDOWS:  # What is left is then never a scrap.
            self._judge(run.take(slice(PART_WINDOWS)))
            run = run.take(slice(PART_WINDOWS, None))
        self._run = run

    def _end_run(self) -> None:
        if self._run:
            self._judge(self._run)
        self._run = None
        self._end_rest()

    def _judge(self, windows: Windows) -> None:
        if is_still(windows):
            self._current = _extend(self._current, windows)
        else:
            self._end_rest()

    def _end_rest(self) -> None:
        if self._current:
            self._ended.append(self._current)
        self._current = None


def _extend(rest: Rest | None, windows: Windows) -> Rest:
    accel = finite_rows(windows.accel)
    part = Rest(
        windows.origin,
        float(windows.t[0]),
        float(windows.end[-1]),
        window_rate(windows),
        variance_of_mean(windows),
        accel.mean(axis=0) if len(accel) else np.full(3, np.nan),
    )
    return rest.extended(part) if rest else part


def _consistent(candidates: Sequence[Rest]) -> list[Rest]:
    """The best chain in which each rest agrees with the one before; the others were turns.

    Each member adds to a chain's score, and a smaller rate, being likelier a bias, adds more.
    """
    scores: list[float] = []
    links: list[int | None] = []
    for index, rest in enumerate(candidates):
        earlier = sorted(range(max(index - RIVALS, 0), index), key=lambda k: -scores[k])
        link = next((k for k in earlier if _agree(candidates[k], rest)), None)
        links.append(link)
        before = 0.0 if link is None else scores[link]
        scores.append(before + 1 / (USUAL_BIAS + math.hypot(*rest.rate)))
    chain = []
    link = max(range(len(scores)), key=scores.__getitem__, default=None)
    while link is not None:
        chain.append(candidates[link])
        link = links[link]
    return chain[::-1]


def _agree(earlier: Rest, later: Rest) -> bool:
    last, first = earlier.parts[-1], later.parts[0]
    noise = JUMP_SIGMAS * math.sqrt(last.variance + first.variance)
    drift = BIAS_SLEW * abs(first.start - last.end)
    return math.dist(last.rate, first.rate) < BIAS_JUMP + noise + drift


def find_rests(blocks: Iterable[Samples]) -> list[Rest]:
    """The rests of a whole stream."""
    finder = RestFinder()
    show(blocks, finder)
    return finder.rests


def mark_rests(block: B, rests: Sequence[Rest]) -> B:
    """A block of samples, or of their track, with Mark.REST on the rows within the rests."""
    first = bisect.bisect_left(rests, block.t.min(), key=lambda rest: rest.end)
    stop = bisect.bisect_right(rests, block.t.max(), key=lambda rest: rest.start)
    within = np.zeros(len(block), bool)
    for rest in rests[first:stop]:
        within |= (block.t >= rest.start) & (block.t <= rest.end)
    return block.mark(Mark.REST, within)
