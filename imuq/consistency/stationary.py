"""Stationary intervals (rests) in a stream of samples in SI units: a zero-rate detector.

A rest passes three tests. The gyro is small and steady. No sensor shows a trend, which would mean a
slow turn. And its mean rate agrees with that of the other rests, since a bias changes slowly.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from imuq.rotation.algebra import cross
from imuq.samples import Samples
from imuq.stream import Block, Chain, Floats, Integers, Mark, Mask, Observer, Stage, observe_all
from imuq.units import DEGREE

MAX_BIAS = 7 * DEGREE  # rad/s on any axis. A faster steady rate is taken for a spin.
MAX_NOISE = 2.5 * DEGREE  # rad/s. The largest standard deviation of a sample at rest.

# Test 1: the gyro is small and steady.

SHORT_WINDOW_SECONDS = 0.2
NEIGHBOURS = 2  # Windows on each side that a steady one must agree with.
MIN_NOISE = math.radians(0.1)  # rad/s. Assumed where samples are too few or too coarse to show it.
MEAN_TOLERANCE = math.radians(0.1)  # rad/s between neighbouring means, besides their noise.
NOISE_SIGMAS = 3.5  # Standard errors by which a steady window's mean may differ.
MAX_PAUSE_SECONDS = 2.5  # Between the windows of one rest.
MAX_SHORT_WINDOW_ROWS = 1 << 16  # Bounds the memory when a clock stands still.


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowMeans(Block):
    """Each sensor's mean over short windows. `t` is the time of a window's first sample."""

    end: Floats  # The time of its last sample.
    count: Integers
    quiet: Mask  # No gap, a rate under MAX_BIAS and noise under MAX_NOISE.
    gyro: Floats  # (n, 3) rad/s.
    variance: Floats  # (n, 3) of the gyro's samples about their mean.
    accel: Floats  # (n, 3) m/s². NaN without a reading, and perhaps in a window that is not quiet.
    mag: Floats  # Likewise, in the log's unit.


class WindowAverager(Stage[Samples, WindowMeans]):
    """Averages the samples into windows, one for each SHORT_WINDOW_SECONDS of the clock.
    `push` yields the complete windows and holds back the last, which `flush` yields."""

    def __init__(self) -> None:
        self._unfinished_window: list[Samples] = []  # Its samples, as one block; at first none.

    def push(self, block: Samples) -> Iterator[WindowMeans]:
        samples = Samples.join([*self._unfinished_window, block])
        slots = np.floor(samples.t * (1 / SHORT_WINDOW_SECONDS))
        starts = np.append(0, np.flatnonzero(slots[1:] != slots[:-1]) + 1)
        if len(samples) - starts[-1] > MAX_SHORT_WINDOW_ROWS:
            starts = np.append(starts, len(samples) - 1)
        self._unfinished_window = [samples.take(slice(starts[-1], None))]
        if starts[-1]:  # At least one window is complete.
            yield _window_means(samples.take(slice(starts[-1])), starts[:-1])

    def flush(self) -> Iterator[WindowMeans]:
        if self._unfinished_window:
            yield _window_means(self._unfinished_window.pop(), np.zeros(1, np.int64))


def _window_means(samples: Samples, starts: Integers) -> WindowMeans:
    """The means of consecutive windows, which begin at the row indices `starts`."""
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
    return WindowMeans(
        samples.t[starts], samples.origin, end=samples.t[stops - 1], count=count, quiet=quiet,
        gyro=gyro, variance=variance, accel=accel, mag=mag,
    )  # fmt: skip


def _means(values: Floats, starts: Integers) -> Floats:
    """The mean of (n, 3) readings in each window that begins at `starts`, ignoring NaN."""
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))[:, None]
    if np.isfinite(means).all():
        return means
    read = np.isfinite(values)
    counts = np.add.reduceat(read, starts, dtype=np.float64)
    return np.add.reduceat(np.where(read, values, 0.0), starts) / np.where(counts, counts, np.nan)


class SteadyMarker(Stage[WindowMeans, WindowMeans]):
    """Sets Mark.REST on the windows that pass `_steady`. Each is held back until the NEIGHBOURS
    after it arrive. Copies of the first and last window stand in for the neighbours they lack."""

    def __init__(self) -> None:
        self._held: WindowMeans | None = None  # The latest 2 × NEIGHBOURS windows.

    def push(self, block: WindowMeans) -> Iterator[WindowMeans]:
        held = self._held or block.take(np.zeros(NEIGHBOURS, np.int64))
        windows = WindowMeans.join([held, block])
        self._held = windows.take(slice(-2 * NEIGHBOURS, None))
        if len(windows) > 2 * NEIGHBOURS:
            yield windows.take(slice(NEIGHBOURS, -NEIGHBOURS)).mark(Mark.REST, _steady(windows))

    def flush(self) -> Iterator[WindowMeans]:
        if self._held:
            yield from self.push(self._held.take(np.full(NEIGHBOURS, -1)))


def _steady(windows: WindowMeans) -> Mask:
    """For each window but the NEIGHBOURS at each end: are it and its neighbours quiet and equal? A
    z-test on each one's mean rate: |ω − their common mean| < MEAN_TOLERANCE + NOISE_SIGMAS σ/√n."""
    count = len(windows) - 2 * NEIGHBOURS
    shifts = [slice(shift, shift + count) for shift in range(2 * NEIGHBOURS + 1)]
    step = np.diff(windows.t, prepend=windows.t[0])
    usable = windows.quiet & (step >= 0) & (step < MAX_PAUSE_SECONDS)
    steady = np.logical_and.reduce([windows.quiet[shifts[0]], *(usable[m] for m in shifts[1:])])
    if not steady.any():
        return steady
    means, variances, counts = (
        np.stack([array[shift] for shift in shifts])
        for array in (windows.gyro, windows.variance, windows.count[:, None])
    )
    centre = (counts * means).sum(axis=0) / counts.sum(axis=0)
    degrees_of_freedom = np.maximum((counts - 1).sum(axis=0), 1)
    variance = np.maximum((counts * variances).sum(axis=0) / degrees_of_freedom, MIN_NOISE**2)
    allowed = MEAN_TOLERANCE + NOISE_SIGMAS * np.sqrt(variance / counts)
    return steady & (np.abs(means - centre) < allowed).all(axis=(0, 2))


# Test 2: no sensor shows a trend.

MIN_STILL_WINDOWS = 3
MAX_MEAN_ERROR = math.radians(0.12)  # rad/s. The largest standard error of a rest's mean rate.
BIAS_SLEW = math.radians(0.05)  # rad/s². Even a gyro that is warming up drifts more slowly.
MIN_TURN_RATE = math.radians(0.1)  # rad/s. A sensor's own drift can rotate its vector this fast.
MAX_FORCE_STD = 0.02  # g, of the accelerometer's window means.
TREND_SIGMAS = 4.0  # Standard errors beyond which a slope is significant.
MAX_CORRELATION = 0.9  # The cap on ρ in `_trend`.


def is_still(windows: WindowMeans) -> bool:
    """Whether consecutive steady windows are a rest: there are enough, their mean rate is precise,
    |dω/dt| ≤ BIAS_SLEW, and neither gravity nor the magnetic field moves."""
    whole = 2 * len(windows) * windows.count > windows.count.sum()  # Over half the mean count.
    windows = windows if whole.all() else windows.take(whole)  # Drop those cut by a log's ends.
    if len(windows) < MIN_STILL_WINDOWS:
        return False
    t = (windows.t + windows.end) / 2
    drifts = math.hypot(*_trend(t, windows.gyro)) > BIAS_SLEW
    if drifts or variance_of_mean(windows) > MAX_MEAN_ERROR**2 or _accelerates(windows.accel):
        return False
    return not (_rotates(t, windows.accel) or _rotates(t, windows.mag))


def window_rate(windows: WindowMeans) -> Floats:
    """The gyro's (3,) mean over all the windows, in rad/s."""
    return windows.count @ windows.gyro / windows.count.sum()


def variance_of_mean(windows: WindowMeans) -> float:
    """The squared standard error s²/n of `window_rate`, (rad/s)², from the windows' scatter."""
    scatter = windows.count @ (windows.gyro - window_rate(windows)) ** 2 / (len(windows) - 1)
    return float(scatter.mean() / windows.count.sum())


def finite_rows(vectors: Floats) -> Floats:
    """The rows of an (n, 3) array in which every value is finite."""
    return vectors[np.isfinite(vectors).all(axis=1)]


def _accelerates(accel: Floats) -> bool:
    """Whether (n, 3) means f of the specific force have √(Σ var f) > MAX_FORCE_STD × |f[0]|."""
    accel = finite_rows(accel)
    return len(accel) > 0 and accel.var(axis=0).sum() > MAX_FORCE_STD**2 * (accel[0] @ accel[0])


def _rotates(t: Floats, vectors: Floats) -> bool:
    """Whether a world-fixed vector v rotates in the body: |v × v̇| / |v|² > MIN_TURN_RATE."""
    before = np.concatenate([vectors[-1:], vectors[:-1]])
    repeated = (np.abs(vectors - before) <= 1e-12 * np.abs(before)).all(axis=1)  # Stale readings.
    valid = np.isfinite(vectors).all(axis=1) & ~repeated
    if valid.sum() < MIN_STILL_WINDOWS:
        return False
    if not (slope := _trend(t[valid], vectors[valid])).any():
        return False
    mean = vectors[valid].mean(axis=0)
    return bool(math.hypot(*cross(mean, slope)) > MIN_TURN_RATE * (mean @ mean))


def _trend(t: Floats, vectors: Floats) -> Floats:
    """The least-squares slope of (n, 3) vectors, per s; zero if it is not significant (a t-test).
    Residuals with lag-one correlation ρ, as from a filtered reading or a passing magnet, count as
    (1 − ρ) / (1 + ρ) as many independent ones. The threshold is higher for few points."""
    t, vectors = t - t.sum() / len(t), vectors - vectors.sum(axis=0) / len(t)
    if not t.any():
        return np.zeros(3)
    slope = t @ vectors / (t @ t)
    residuals = vectors - t[:, None] * slope
    squares = np.vdot(residuals, residuals)
    lagged = np.vdot(residuals[1:], residuals[:-1])
    correlation = min(max(lagged / squares, 0.0), MAX_CORRELATION) if squares else 0.0
    noise = (residuals**2).sum(axis=0).max() / (len(t) - 2)  # Of the noisiest axis.
    variance = noise / (t @ t) * (1 + correlation) / (1 - correlation)  # Of the slope.
    threshold = TREND_SIGMAS * (1 + 1 / (len(t) - 2))
    return slope if slope @ slope > threshold**2 * variance else np.zeros(3)


# Test 3: the rests agree on the bias.

PART_WINDOWS = 40  # A long rest is tested and stored in parts of about this many windows.
BIAS_JUMP = math.radians(0.25)  # rad/s by which even adjacent rests may differ,
JUMP_SIGMAS = 4.0  # plus this many standard errors.
USUAL_BIAS = math.radians(1)  # rad/s. The scale of the prior in `_consistent`.
MAX_SKIPPED_RESTS = 16  # Consecutive candidates that can be rejected as steady turns.

B = TypeVar("B", bound=Block)


@dataclass(frozen=True, eq=False)
class Rest:
    """An interval in which the sensor was still. Its times are seconds after `origin`."""

    origin: int
    start: float
    end: float
    rate: Floats  # (3,) mean reading of the gyro, rad/s.
    variance: float  # Of each axis of that mean.
    gravity: Floats  # (3,) mean reading of the accelerometer, or NaN.
    divisions: tuple["Rest", ...] = ()  # The parts from which it was merged.

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def parts(self) -> tuple["Rest", ...]:
        """This rest, divided into rests of some seconds each if it is long."""
        return self.divisions or (self,)

    def extended(self, part: "Rest") -> "Rest":
        """This rest merged with the part that directly follows it, weighted by duration."""
        share = part.duration / (self.duration + part.duration)
        rate = self.rate + share * (part.rate - self.rate)
        variance = (1 - share) ** 2 * self.variance + share**2 * part.variance
        gravity = self.gravity + share * (part.gravity - self.gravity)
        return Rest(self.origin, self.start, part.end, rate, variance, gravity, (*self.parts, part))


class RestFinder(Observer[Samples]):
    """Detects the rests in a stream, as it arrives. Consecutive steady windows form a run, which is
    tested in parts of about PART_WINDOWS. Consecutive parts that are still form one rest."""

    def __init__(self) -> None:
        self._windows: Stage[Samples, WindowMeans] = Chain(WindowAverager(), SteadyMarker())
        self._steady_run: WindowMeans | None = None  # Steady windows that are not yet tested.
        self._current_rest: Rest | None = None  # The rest that they would extend.
        self._ended_rests: list[Rest] = []  # Candidates, not yet checked against each other.

    def observe(self, block: Samples) -> None:
        self._add_windows(self._windows.push(block))

    def conclude(self) -> None:
        self._add_windows(self._windows.flush())

    @property
    def rests(self) -> list[Rest]:
        """The rests so far, in order. One that is still going on is among them."""
        return _consistent(self._ended_rests + self._unfinished())

    @property
    def recent(self) -> list[Rest]:
        """The last few of `rests`, at a cost that does not grow with the stream."""
        return _consistent(self._ended_rests[-MAX_SKIPPED_RESTS:] + self._unfinished())

    def _unfinished(self) -> list[Rest]:
        """The rest in progress, including the untested windows if they are still; or []."""
        rest = self._current_rest
        if self._steady_run and is_still(self._steady_run):
            rest = _extend(rest, self._steady_run)
        return [rest] if rest else []

    def _add_windows(self, blocks: Iterable[WindowMeans]) -> None:
        """Append each steady window to the current run, and end the run at any other window."""
        for windows in blocks:
            steady = windows.marked(Mark.REST)
            edges = np.flatnonzero(np.diff(steady, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():  # Each stretch of steady windows.
                if start:  # A window that is not steady comes before it.
                    self._end_run()
                self._lengthen_run(windows.take(slice(start, stop)))
            if not steady[-1]:
                self._end_run()

    def _lengthen_run(self, windows: WindowMeans) -> None:
        """Append steady windows to the run; while it is long, remove and test its first part."""
        run = WindowMeans.join([self._steady_run, windows]) if self._steady_run else windows
        while len(run) >= 1.5 * PART_WINDOWS:  # So that at least half a part is left.
            self._add_part(run.take(slice(PART_WINDOWS)))
            run = run.take(slice(PART_WINDOWS, None))
        self._steady_run = run

    def _end_run(self) -> None:
        """Test what is left of the run, and end the current rest."""
        if self._steady_run:
            self._add_part(self._steady_run)
        self._steady_run = None
        self._end_rest()

    def _add_part(self, windows: WindowMeans) -> None:
        """Extend the current rest by these windows if they are still; otherwise end it."""
        if is_still(windows):
            self._current_rest = _extend(self._current_rest, windows)
        else:
            self._end_rest()

    def _end_rest(self) -> None:
        """Move the current rest, if any, to the list of ended ones."""
        if self._current_rest:
            self._ended_rests.append(self._current_rest)
        self._current_rest = None


def _extend(rest: Rest | None, windows: WindowMeans) -> Rest:
    """The rest extended by still windows, or a new rest of those windows if it is None."""
    accel = finite_rows(windows.accel)
    gravity = accel.mean(axis=0) if len(accel) else np.full(3, np.nan)
    times = windows.origin, float(windows.t[0]), float(windows.end[-1])
    part = Rest(*times, window_rate(windows), variance_of_mean(windows), gravity)
    return rest.extended(part) if rest else part


def _consistent(candidates: Sequence[Rest]) -> list[Rest]:
    """The best chain of candidates in which each agrees with the one before it (Viterbi search).
    The others are taken for steady turns. The chain maximises Σ 1 / (USUAL_BIAS + |rate|) over its
    members, since a small rate is more likely to be a bias."""
    scores: list[float] = []  # Of the best chain that ends at each candidate.
    links: list[int | None] = []  # The index of the candidate before it in that chain.
    for index, rest in enumerate(candidates):
        earlier = sorted(range(max(index - MAX_SKIPPED_RESTS, 0), index), key=lambda k: -scores[k])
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
    """Whether two rests can have one bias: |Δrate| < BIAS_JUMP + JUMP_SIGMAS σ + BIAS_SLEW Δt."""
    last, first = earlier.parts[-1], later.parts[0]
    noise = JUMP_SIGMAS * math.sqrt(last.variance + first.variance)
    drift = BIAS_SLEW * abs(first.start - last.end)
    return math.dist(last.rate, first.rate) < BIAS_JUMP + noise + drift


def find_rests(blocks: Iterable[Samples]) -> list[Rest]:
    """The rests of a whole stream."""
    finder = RestFinder()
    observe_all(blocks, finder)
    return finder.rests


def mark_rests(block: B, rests: Sequence[Rest]) -> B:
    """A block of samples, or of their track, with Mark.REST on the rows within the rests."""
    first = bisect.bisect_left(rests, block.t.min(), key=lambda rest: rest.end)
    stop = bisect.bisect_right(rests, block.t.max(), key=lambda rest: rest.start)
    within = np.zeros(len(block), bool)
    for rest in rests[first:stop]:
        within |= (block.t >= rest.start) & (block.t <= rest.end)
    return block.mark(Mark.REST, within)
