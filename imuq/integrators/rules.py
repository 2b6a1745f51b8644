"""Step rules: the rotation d[k] in q[k] = q[k−1] d[k], from body rates.

A rule takes (n,) steps `dt` and (3, n) rates, where dt[k] ends at rate k and is zero across a gap.
It returns (3, n) Gibbs vectors g = u tan(θ/2), for d = (1, g) / |(1, g)|. So d has w > 0 however
long a step is, which keeps the sign of q continuous. ω′ is the body rate in rad/s, as a
quaternion (0, ω) where it multiplies one. Δt is `dt`, in s.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imuq.rotation import multiply, normalize
from imuq.rotation.algebra import cross
from imuq.stream import Floats, Integers

RK4_POINTS = ADAMS_POINTS = 4
MAGNUS_POINTS = 8
GAUSS_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
# Below this x, a Padé approximant of tan(x) / x is exact to rounding, and three times as quick.
PADE_LIMIT = 0.15


def euler(dt: Floats, rates: Floats) -> Floats:
    """d = (1, ½ Δt ω′): the step of `textbook_update`."""
    return np.multiply(rates, 0.5 * dt, order="C")


def textbook_update(q: Floats, dt: Floats, rates: Floats) -> Floats:
    """The (n, 4) attitudes from q ← normalize(q + ½ Δt q ω′), given (n,) steps and (n, 3) rates.

    This loop defines imuq's default result, and the tests hold the fast form equal to it. Since

        q + ½ Δt q ω′ = q (1, ½ Δt ω′)   and   normalize(q d) = q normalize(d) for |q| = 1,

    the attitudes are the running product q d[0] d[1] … of the steps d = normalize(1, ½ Δt ω′).
    `euler` gives those steps, and `gyro.running_product` multiplies a block of them at once.
    """
    attitudes = []
    for step, rate in zip(dt, rates, strict=True):
        q = normalize(q + 0.5 * step * multiply(q, [0.0, *rate]))
        attitudes.append(q)
    return np.array(attitudes)


def exp(dt: Floats, rates: Floats) -> Floats:
    """d = exp(½ Δt ω′), exact while the axis is fixed and a sample is its interval's mean."""
    return _gibbs(euler(dt, rates))


def coning(dt: Floats, rates: Floats) -> Floats:
    """`exp` with Bortz's term for a turning axis, from this step's mean rate and the last's. The
    rotation vector gains Δt[k]³ / 6(Δt[k−1] + Δt[k]) · ω′[k−1] × ω′[k], which for even steps is
    (1/12) Δθ[k−1] × Δθ[k]."""
    before, now = dt[:-1], dt[1:]
    weight = np.zeros_like(now)
    np.divide(now * now * now, 6 * (before + now), out=weight, where=(before > 0) & (now > 0))
    rotvec = rates * dt
    rotvec[:, 1:] += weight * cross(rates[:, :-1], rates[:, 1:])
    return _gibbs(0.5 * rotvec)


def rk4(dt: Floats, rates: Floats) -> Floats:
    """The classical Runge–Kutta step of ḋ = ½ d ω′ from d = 1, with ω′ at mid-step from a cubic."""
    (middle,) = rates_within(dt, rates, RK4_POINTS, np.array([0.5]), np.ones(1))
    a, b, c = (0.5 * dt * rate for rate in (np.roll(rates, 1, axis=1), middle, rates))
    # a, b and c are ½ Δt ω′ at the step's start, middle and end, as pure quaternions.
    # The four stages, multiplied out: 6 d = 6 + (a + 4b + c) + (ab + bb + bc) + ½ bb (a + c + ½ ac)
    bb = -_dot(b, b)
    scalar = 6 - _dot(b, a + c) + bb * (1 - _dot(a, c) / 4)
    vector = a + 4 * b + c + cross(a - c, b) + bb / 2 * (a + c + cross(a, c) / 2)
    return vector / scalar  # The Gibbs vector of d.


def magnus(dt: Floats, rates: Floats) -> Floats:
    """The Magnus expansion to sixth order, on three Gauss points, after Blanes, Casas and Ros, BIT
    40 (2000). Body rates multiply from the right, so their commutator [a, b] is b × a."""
    early, middle, late = dt * rates_within(dt, rates, MAGNUS_POINTS, GAUSS_NODES, GAUSS_WEIGHTS)
    slope = math.sqrt(15) / 3 * (late - early)  # The paper's α₂; `middle` is α₁.
    bend = 10 / 3 * (late - 2 * middle + early)  # α₃.
    c1 = cross(slope, middle)  # c1 and c2 are its nested commutators.
    c2 = cross(2 * bend + c1, middle) / -60
    rotvec = middle + bend / 12 + cross(slope + c2, c1 - 20 * middle - bend) / 240
    return _gibbs(0.5 * rotvec)


def adams(dt: Floats, rates: Floats) -> Floats:
    """A multistep rule of Adams's family: the cubic through a step's own sample and three before.
    The cubic is taken at two Gauss points, for the Magnus expansion to fourth order."""
    nodes = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
    early, late = dt * rates_within(dt, rates, ADAMS_POINTS, nodes, np.full(2, 0.5), causal=True)
    rotvec = (early + late) / 2 + math.sqrt(3) / 12 * cross(early, late)
    # After a start or gap, the first step has only two samples, so its rate is linear. The second,
    # k, adds the curvature term that the first lacked, unless it is under a quarter as long.
    first, _ = _unbroken_runs(dt)
    k = np.flatnonzero((np.arange(len(dt)) == first + 2) & (4 * dt > np.roll(dt, 1)))
    bend = (rates[:, k] - rates[:, k - 1]) / dt[k] - (rates[:, k - 1] - rates[:, k - 2]) / dt[k - 1]
    rotvec[:, k] -= bend * dt[k - 1] ** 3 / (6 * (dt[k] + dt[k - 1]))
    return _gibbs(0.5 * rotvec)


@dataclass(frozen=True)
class Rule:
    """A step rule, and how many samples it may read before and after a step's own."""

    steps: Callable[[Floats, Floats], Floats]
    behind: int = 0
    ahead: int = 0


RULES = {
    "euler": Rule(euler),
    "exp": Rule(exp),
    "coning": Rule(coning, behind=1),
    "rk4": Rule(rk4, behind=RK4_POINTS - 1, ahead=RK4_POINTS - 2),
    "magnus": Rule(magnus, behind=MAGNUS_POINTS - 1, ahead=MAGNUS_POINTS - 2),
    "adams": Rule(adams, behind=ADAMS_POINTS - 1),
}


def _gibbs(half_rotvec: Floats) -> Floats:
    """Convert (3, n) half rotation vectors u θ/2 to Gibbs vectors u tan(θ/2), in place."""
    square = _dot(half_rotvec, half_rotvec)
    if square.max() < PADE_LIMIT**2:
        half_rotvec *= ((square - 105) * square + 945) / ((15 * square - 420) * square + 945)
    else:
        angle = np.sqrt(square + np.finfo(float).tiny)
        half_rotvec *= np.tan(angle) / angle
    return half_rotvec


def _dot(a: Floats, b: Floats) -> Floats:
    """The dot product of each pair of (3, n) columns."""
    return np.einsum("in,in->n", a, b)


# Interpolation of the rates, for the rules that read samples as instantaneous values.

# Noise of a step's mean rate / noise of one sample: 0.8 mid-log, 1.23 for six points at an end.
MAX_NOISE_GAIN = 1.25
# The same from earlier samples alone: 0.9 on even steps, more for a long one after short ones.
MAX_CAUSAL_NOISE_GAIN = 2.5


def rates_within(
    dt: Floats, rates: Floats, points: int, nodes: Floats, quadrature: Floats, causal: bool = False
) -> Floats:
    """Interpolate the rates at `nodes`, fractions 0 to 1 of each step; the shape is (nodes, 3, n).
    The polynomial goes through up to `points` samples around the step (none after it if `causal`),
    and never across a gap or a step that is not forward. It loses points, down to a straight line,
    until the noise gain of the step's mean rate, Σ `quadrature` × rate, is within its limit."""
    before = np.roll(rates, 1, axis=1)
    result = before + nodes[:, None, None] * (rates - before)
    first, stop = _unbroken_runs(dt)
    max_gain = MAX_CAUSAL_NOISE_GAIN if causal else MAX_NOISE_GAIN
    if causal:
        stop = np.arange(1, len(dt) + 1)
    unset = dt > 0  # The steps that still have only the straight line.
    unset[0] = False
    for width in range(points, 2, -1):
        steps = np.flatnonzero(unset & (stop - first >= width))
        if not len(steps):
            continue
        leftmost = np.clip(steps - (width + 1) // 2, first[steps], stop[steps] - width)
        stencil = leftmost + np.arange(width)[:, None]  # (width, steps) indices of the samples.
        weights = _lagrange(_positions(dt, stencil, steps), nodes)
        mean_weights = np.einsum("j,jwn->wn", quadrature, weights)
        quiet = np.einsum("wn,wn->n", mean_weights, mean_weights) <= max_gain**2
        values = np.einsum("jwn,iwn->jin", weights, rates.take(stencil, axis=1))
        result[:, :, steps[quiet]] = values[:, :, quiet]
        unset[steps[quiet]] = False
    return result


def _unbroken_runs(dt: Floats) -> tuple[Integers, Integers]:
    """Per sample, the start and stop index of its run of rising times; dt ≤ 0 starts a run."""
    bounds = np.concatenate([[0], np.flatnonzero(dt[1:] <= 0) + 1, [len(dt)]])
    lengths = np.diff(bounds)
    return np.repeat(bounds[:-1], lengths), np.repeat(bounds[1:], lengths)


def _positions(dt: Floats, stencil: Integers, steps: Integers) -> Floats:
    """The times of the samples with the (width, n) indices `stencil`. Column j is scaled so that
    its step, from sample steps[j] − 1 to sample steps[j], runs from 0 to 1."""
    times = np.zeros(stencil.shape)
    for row in range(1, len(stencil)):
        times[row] = times[row - 1] + dt[stencil[row]]
    return (times - times[steps - 1 - stencil[0], np.arange(len(steps))]) / dt[steps]


def _lagrange(positions: Floats, nodes: Floats) -> Floats:
    """The (nodes, width, n) Lagrange weights that interpolate from samples at the (width, n)
    `positions` to the `nodes`. Precondition: no node equals a position."""
    distances = nodes[:, None, None] - positions
    denominators = np.ones_like(positions)
    with np.errstate(all="ignore"):  # Nearly equal times then fail the test of noise gain.
        for row, position in enumerate(positions):
            apart = positions - position
            apart[row] = 1.0
            denominators *= apart
        return distances.prod(axis=1, keepdims=True) / (distances * denominators)
