"""The gyro's bias: found in a whole log, or learned as a stream goes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from imuq.consistency.stationary import Rest, RestFinder, find_rests
from imuq.errors import ImuqError
from imuq.options import TimeRange
from imuq.report import Hint, Report
from imuq.samples import Samples
from imuq.stream import Floats, Stage

# Rate random walks to choose from, rad/s/√s: from a good MEMS gyro to one that is warming up.
WALKS = np.radians(np.geomspace(1e-4, 1e-1, 13))
MIN_VARIANCE = 1e-24  # (rad/s)². Keeps noiseless data from dividing by zero.


@dataclass(frozen=True, eq=False)
class BiasCurve:
    """A bias over time: linear between its knots, and constant before and after them."""

    t: Floats  # (n,) times of the knots, s.
    rates: Floats  # (n, 3) bias at each, rad/s.

    @classmethod
    def through(cls, rests: Sequence[Rest]) -> Self:
        """The likeliest bias, if it is a random walk of which each rest is a noisy measurement.
        So a short or noisy rest has little weight, a constant bias is averaged over all rests, and
        a changing one is followed. The density of the walk is estimated from the rests too."""
        parts = [part for rest in rests for part in rest.parts]  # A long rest gives several knots.
        t = np.array([(part.start + part.end) / 2 for part in parts])
        order = np.argsort(t, kind="stable")  # A raw clock may run backwards.
        rates = np.array([part.rate for part in parts])
        variances = np.array([part.variance for part in parts]) + MIN_VARIANCE
        return cls(t[order], _smooth(t[order], rates[order], variances[order]))

    def at(self, t: Floats) -> Floats:
        """The (n, 3) bias in rad/s, interpolated at the (n,) times `t` in s."""
        return np.array([np.interp(t, self.t, axis) for axis in self.rates.T]).T


def _smooth(t: Floats, rates: Floats, variances: Floats) -> Floats:
    """Smooth (n, 3) rates, with (n,) `variances`, as a random walk (Rauch–Tung–Striebel).
    One Kalman filter runs for each density in WALKS, and the likeliest one is smoothed."""
    growth = np.outer(np.diff(t), WALKS**2)  # The process noise of each step, for each density.
    means, covariances = np.empty((len(t), len(WALKS), 3)), np.empty((len(t), len(WALKS)))
    means[0], covariances[0] = rates[0], variances[0]
    cost = np.zeros(len(WALKS))  # −2 × the log-likelihood, up to a constant.
    for k in range(1, len(t)):
        predicted, innovation = covariances[k - 1] + growth[k - 1], rates[k] - means[k - 1]
        total = predicted + variances[k]
        cost += 3 * np.log(total) + (innovation**2).sum(axis=1) / total
        means[k] = means[k - 1] + (predicted / total)[:, None] * innovation
        covariances[k] = predicted * variances[k] / total
    best = cost.argmin()
    smoothed = means[:, best].copy()
    gains = covariances[:-1, best] / (covariances[:-1, best] + growth[:, best])
    for k in reversed(range(len(t) - 1)):
        smoothed[k] += gains[k] * (smoothed[k + 1] - smoothed[k])
    return smoothed


LISTED_RESTS = 3
LARGE_BIAS = math.radians(3)  # rad/s. From a single rest, a larger one may be a steady turn.
MAX_REST_STD = math.radians(3)  # rad/s. A time range whose rates scatter more was no rest.


def describe_rate(rate: Floats) -> str:
    """A (3,) rate in rad/s as text in °/s, for a summary."""
    return ", ".join(f"{axis:z.3f}" for axis in np.degrees(rate)) + " °/s"


def describe_rests(rests: Sequence[Rest]) -> str:
    """How many rests there are, and the times of the first few."""
    origin = rests[0].origin
    ranges = [f"{origin + r.start:z.1f} to {origin + r.end:z.1f}" for r in rests[:LISTED_RESTS]]
    more = ", …" if len(rests) > LISTED_RESTS else ""
    return f"{len(rests):,} rest{'s' * (len(rests) > 1)} (t = {', '.join(ranges)} s{more})"


def mean_rate(rests: Sequence[Rest]) -> Floats:
    """The gyro's (3,) mean rate over the rests, weighted by their durations, in rad/s."""
    weights = [rest.duration for rest in rests] if len(rests) > 1 else None
    return np.average([rest.rate for rest in rests], 0, weights)


def remove_bias(block: Samples, bias: Floats | BiasCurve) -> Samples:
    """The block with `bias` subtracted from its gyro: a curve, or (3,) or (n, 3) rates in rad/s."""
    rates = bias.at(block.t) if isinstance(bias, BiasCurve) else bias
    return replace(block, gyro=block.gyro - rates)


def bias_from_rests(blocks: Iterable[Samples], report: Report) -> Floats | BiasCurve:
    """Find a log's rests, report them, and return the bias curve; with none, warn and return 0."""
    rests = find_rests(blocks)
    if not rests:
        warn_of_no_rest(report)
        return np.zeros(3)
    report.state("bias", f"{describe_rate(mean_rate(rests))} from {describe_rests(rests)}")
    if len(rests) == 1 and math.hypot(*rests[0].rate) > LARGE_BIAS:
        message = "the bias is large and comes from one rest, which a steady turn can look like"
        report.hint("large bias", message, "If the sensor was turning there, drop --bias auto.")
    return BiasCurve.through(rests)


def warn_of_no_rest(report: Report, live: bool = False) -> None:
    """Warn that --bias auto found no rest, and so removed nothing."""
    report.state("bias", "not removed: no rest found")
    or_range = "" if live else ", or give the times of a rest with --bias START:END"
    remedy = f"Keep the sensor still for 3 s or more{or_range}. With --fuse, no rest is needed."
    report.warn("no rest", "--bias auto found no rest, so no bias was removed", remedy)


def bias_from_range(blocks: Iterable[Samples], times: TimeRange, report: Report) -> Floats:
    """Report and return the gyro's (3,) mean over a time range, in rad/s.
    Warns if the sensor moved in the range, and raises ImuqError if it holds no sample."""
    count, total, squares = 0, np.zeros(3), np.zeros(3)
    first, last, origin, start, end = math.nan, math.nan, 0, 0.0, 0.0  # Times of log and range.
    for block in blocks:
        if math.isnan(first):
            first, origin = block.t[0], block.origin
            start, end = _locate(times, origin, first)
        rates = block.gyro[(block.t >= start) & (block.t <= end)]
        count, total = count + len(rates), total + rates.sum(axis=0)
        squares = squares + (rates**2).sum(axis=0)
        last = block.t[-1]
    if not count:
        extent = f"the log runs from t = {origin + first:.3f} to {origin + last:.3f} s"
        remedy = "Give times within it, or +0:+5 for its first 5 s."
        raise ImuqError(f"The time range of --bias holds no sample: {extent}", remedy)
    mean = total / count
    where = f"t = {origin + max(start, first):z.1f} to {origin + min(end, last):z.1f} s"
    report.state("bias", f"{describe_rate(mean)} from {where}")
    if (squares / count - mean**2).max() > MAX_REST_STD**2:
        remedy = "Choose one of the rests that `imuq inspect` lists, or give --bias auto."
        report.warn("moving span", f"the sensor moved in the time range of --bias, {where}", remedy)
    return mean


def _locate(times: TimeRange, origin: int, first: float) -> tuple[float, float]:
    """The range's start and end in s after `origin`; ±inf if open. The log starts at `first`.
    A range that ends before `first`, as 0:5 does in Unix time, counts from `first` instead."""
    start = times.start.locate(origin, first) if times.start else -math.inf
    end = times.end.locate(origin, first) if times.end else math.inf
    if times.end and end <= first:
        start = first + float(times.start.seconds if times.start else 0)
        end = first + float(times.end.seconds)
    return start, end


HOLD_STILL = Hint("hold still", "the bias is learned at rest", "Hold the sensor still for 3 s.")

LEARNING_SECONDS = 0.5  # The bias is estimated anew this often.
STARTING_SECONDS = 2.0  # A bias found by then is also removed for the samples before it.
REMEMBERED_PARTS = 8  # The bias is estimated from this many latest parts of rests.


class BiasLearner(Stage[Samples, Samples]):
    """Subtracts the gyro bias estimated from the rests so far, without delaying any sample.
    The samples of a still start pass before the bias is known. To undo their drift, twice the bias
    is then removed for as long again."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._finder = RestFinder()
        self._bias: Floats | None = None  # (3,) rad/s; None while there is no rest.
        self._last_rest_end: float | None = None  # s: the end of the last rest used for it.
        self._slot = math.nan  # The current period of LEARNING_SECONDS: floor(t / that).
        self._first_t: float | None = None  # s: the stream's first time.
        self._twice_until = -math.inf  # s: before this time, twice the bias is subtracted.

    def push(self, block: Samples) -> Iterator[Samples]:
        """Yield the block less the bias, which is re-estimated every LEARNING_SECONDS within it."""
        slots = np.floor(block.t / LEARNING_SECONDS)
        starts = [0, *np.flatnonzero(np.diff(slots)) + 1]
        self._first_t = block.t.item(0) if self._first_t is None else self._first_t
        corrected = []
        for start, stop in zip(starts, [*starts[1:], len(block)], strict=True):
            if slots[start] != self._slot:
                self._slot, elapsed = slots[start], block.t[start] - self._first_t
                may_undo = self._bias is None and elapsed < STARTING_SECONDS + LEARNING_SECONDS
                self._learn()
                if may_undo and self._bias is not None:
                    self._twice_until = block.t[start] + elapsed
            self._finder.observe(piece := block.take(slice(start, stop)))
            corrected.append(self._corrected(piece))
        yield Samples.join(corrected)

    def flush(self) -> Iterator[Samples]:
        """Report the final bias, or warn that no rest was found. Yields no rows."""
        self._finder.conclude()
        self._learn()
        if self._bias is None:
            warn_of_no_rest(self._report, live=True)
        yield from ()

    def _learn(self) -> None:
        """Re-estimate and report the bias if the recent rests have changed. With none, as when the
        only one has proved to be a slow turn, the bias becomes None."""
        rests = self._finder.recent
        if not rests:
            self._bias = self._last_rest_end = None
        elif rests[-1].end != self._last_rest_end:
            parts = [part for rest in rests for part in rest.parts[-REMEMBERED_PARTS:]]
            self._bias = BiasCurve.through(parts[-REMEMBERED_PARTS:]).rates[-1]
            self._last_rest_end = rests[-1].end
            when = f"t = {rests[-1].origin + rests[-1].end:z.1f} s"
            self._report.state("bias", f"{describe_rate(self._bias)}, last learned at {when}")

    def _corrected(self, block: Samples) -> Samples:
        """The block less the current bias, or less twice that before `_twice_until`."""
        if self._bias is None:
            return block
        return remove_bias(block, np.outer(1 + (block.t < self._twice_until), self._bias))
