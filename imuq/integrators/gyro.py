"""Attitude from the gyro alone: the integrator and its running product."""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from imuq.integrators.rules import RULES
from imuq.rotation import IDENTITY, conjugate, multiply
from imuq.samples import Samples
from imuq.stream import Floats, Mark, Stage, differences
from imuq.track import Track


class GyroIntegrator(Stage[Samples, Track]):
    """q[k] = q[k−1] d[k], with d from a step rule, holding the attitude across gaps.

    With world-frame rates q̇ = ½ ω q, so q* follows the body-frame equation with rate −ω.
    A rule that looks ahead holds that many rows back until the next block.
    """

    def __init__(
        self, start: Floats = IDENTITY, rate_frame: str = "body", method: str = "euler"
    ) -> None:
        self._rule = RULES[method]
        self._world_rates = rate_frame == "world"
        self._q = conjugate(start) if self._world_rates else start  # The latest q, or its q*.
        self._kept: list[Samples] = []  # At most one block: the rows that the rule will read again.
        self._done = 0  # How many of those rows were already yielded.
        self._t_before_kept: float | None = None  # s: the time of the row before them.

    def push(self, block: Samples) -> Iterator[Track]:
        if self._kept:
            gyro_only = Samples(block.t, block.origin, block.marks, gyro=block.gyro)
            block = Samples.join([*self._kept, gyro_only])
        yield from self._advance(block, len(block) - self._rule.ahead)

    def flush(self) -> Iterator[Track]:
        if self._kept:
            yield from self._advance(self._kept[0], len(self._kept[0]))

    def _advance(self, samples: Samples, stop: int) -> Iterator[Track]:
        """Integrate the rows from index `_done` to before `stop`. Gives one Track, or none."""
        rows = slice(self._done, max(stop, self._done))
        tracks = []
        if rows.stop > rows.start:
            rates = -samples.gyro.T if self._world_rates else samples.gyro.T
            steps = _unit_quaternions(self._rule.steps(self._intervals(samples), rates)[:, rows])
            q = running_product(self._q, steps)
            self._q = q[-1]
            marks = None if samples.marks is None else samples.marks[rows]
            q = conjugate(q) if self._world_rates else q
            tracks.append(Track(samples.t[rows], samples.origin, marks, q=q))
        self._keep(samples, rows.stop)
        return iter(tracks)

    def _intervals(self, samples: Samples) -> Floats:
        """Each row's time since the row before, in s; 0 across a gap and for the very first."""
        dt = differences(samples.t, self._t_before_kept)
        if samples.marks is not None:
            dt[samples.marked(Mark.GAP)] = 0.0
        return dt

    def _keep(self, samples: Samples, done: int) -> None:
        """Store the rows that the rule will need again, now that `done` rows are finished."""
        first = max(done - self._rule.behind, 0)
        if first:
            self._t_before_kept = samples.t[first - 1]
        self._done = done - first
        if first < len(samples):
            gyro_only = Samples(samples.t, samples.origin, samples.marks, gyro=samples.gyro)
            self._kept = [gyro_only.take(slice(first, None))]


def _unit_quaternions(gibbs: Floats) -> Floats:
    """The (n, 4) quaternions (1, g) / |(1, g)| of (3, n) Gibbs vectors g = axis × tan(θ/2)."""
    steps = np.empty((gibbs.shape[1], 4))
    steps[:, 0] = w = 1 / np.sqrt(1 + np.einsum("in,in->n", gibbs, gibbs))
    np.multiply(gibbs, w, out=steps.T[1:])
    return steps


# The running product q[k] = q[k−1] d[k], vectorised. Every step rule ends here.
#
# The product is associative, so it can be a blocked scan: cut the steps into short runs, multiply
# along all runs at once, scan the runs' totals in the same way, and multiply each run by what came
# before it. Along the runs a quaternion is two complex numbers, w + xi + (y + zi) j, which makes a
# product four of numpy's complex multiplications. The last pass is one small matrix product for
# each run.

Complex = TypeVar("Complex", complex, NDArray[np.complex128])

MAX_LOOP_STEPS = 64  # Up to this many steps, a plain loop is quicker than numpy's calls.
# p @ this is the 4 × 4 matrix M for which p q = q @ M.
_LEFT_PRODUCT = multiply(np.eye(4)[:, None], np.eye(4)).reshape(4, 16)


def running_product(start: Floats, steps: Floats) -> Floats:
    """The (n, 4) products start·d[0], start·d[0]·d[1], … of unit quaternions.
    It may overwrite the steps, because a copy would not stay in the processor's cache."""
    count, start = len(steps), start / math.hypot(*start.tolist())
    pairs = np.ascontiguousarray(steps).view(np.complex128)
    if count <= MAX_LOOP_STEPS:
        products = [start.view(np.complex128).tolist()]
        for step in pairs.tolist():
            products.append(_multiply(*products[-1], *step))
        return np.array(products, np.complex128)[1:].view(np.float64)

    run = max(7, math.isqrt(count) // 8 | 1)  # An odd length keeps the runs apart in the cache.
    covered = count - count % run
    runs = pairs[:covered].view(np.float64).reshape(-1, run, 4)
    c, d = runs.view(np.complex128).T  # Each (run, number of runs): the steps as c + d j.
    a, b = c[0], d[0]
    for k in range(1, run):  # In place, each step becomes the product of its run so far.
        c[k], d[k] = a, b = _multiply(a, b, c[k], d[k])

    ends = running_product(start, runs[:, -1].copy())  # The attitude at the end of each run.
    starts = (np.concatenate([start[None], ends[:-1]]) @ _LEFT_PRODUCT).reshape(-1, 4, 4)
    result = np.empty((count, 4))
    np.matmul(runs, starts, out=result[:covered].reshape(-1, run, 4))
    result[covered:] = running_product(ends[-1], steps[covered:])  # The steps after the last run.
    return result


def _multiply(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, Complex]:
    """The quaternion product (a + b j)(c + d j), as its two complex parts."""
    return a * c - b * d.conjugate(), a * d + b * c.conjugate()
