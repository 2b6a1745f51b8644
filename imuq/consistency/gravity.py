"""The gravity residual: how well the gyro explains the movement of gravity in the body.

In each window, the specific force is rotated by the integrated gyro into the body frame at the
window's middle, and averaged over each half. Linear accelerations mostly cancel, and the two means
agree if the gyro's unit, axes and bias are right. With `before` and `after` in units of g,

    residual² = |after − before|² + shrinkage² + floor²

so the residual is about an angle in rad. The floor is the residual expected of a correct gyro, and
shrinkage is how far the mean's norm falls below MIN_MEAN_NORM. A hypothesis is a map: a 3 × 3
matrix that multiplies the gyro's rates. Its score is the sum over windows of log(baseline residual
/ its residual), as in a log-likelihood ratio test. A window is 2 s of the log, averaged into bins.

The baseline is the residual with the gyro ignored, which is never itself a hypothesis. The specific
force on a multirotor or a banked aircraft is constant in the body however that rotates, so it
cannot disprove a gyro. The thresholds were tuned with benchmarks/spoiling.py.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from imuq.consistency.windows import Windows, bin_std
from imuq.rotation.algebra import cross, length
from imuq.stream import Floats, Integers, Mask
from imuq.units import DEGREE

UNCHANGED = np.eye(3)  # The map that leaves a sensor as it was read.

# Which windows are used, by the mean norm of the vector over its nominal norm.
NORM_RANGE = 0.7, 2.5  # Outside this, the body is falling or accelerating hard.
CLIPPED_NORM = 1.9  # A flat top above this is the end of the accelerometer's range.

# The residual of a correct gyro: floor² = NOISE_FLOOR² + (a × std of the norm)² + (b × tilt)².
NOISE_FLOOR = 1.5 * DEGREE  # rad, from noise and a typical bias.
NORM_STD_FLOOR = 0.2  # a: from linear acceleration.
TILT_FLOOR = 0.1  # b: from errors of scale and timing.
MIN_MEAN_NORM = 0.9  # A wrong rotation shortens the mean. Shrinkage is its shortfall from this.
MAX_SPIN = 1.5 * math.pi  # rad per window, about the vector itself.

# Scores, in units of log(residual ratio).
PENALTY = 0.25  # Subtracted for each window, so that only a lasting advantage adds up.
MAX_LOSS = 1.0  # The most that one window can count against a hypothesis.
MIN_SCORE = 4.0  # A hypothesis with this score is accepted.
MIN_SIGNAL = 2.0  # × floor. A window with a smaller baseline residual is not scored.
LARGE_RESIDUAL = 2.5  # × floor.

# The residual that linear accelerations can cause; see `excess`.
VEHICLE_RESIDUAL = 0.12  # rad, in any vehicle.
RATE_WEIGHT_S, RATE_STD_WEIGHT_S = 1.5, 12.0  # These make the mean rate and its std an angle,
MAX_SWING = 4.0  # up to this, rad: twice a full swing, for an accelerometer that reads low.
LARGE_TILT = 3 * VEHICLE_RESIDUAL  # rad.
CALM_FLOOR = 4 * NOISE_FLOOR  # rad. A window with a lower floor has little linear acceleration.

SCALE_GRID = 1.025 ** np.arange(-14, 15)  # The factors that `fit_scale` tries: 0.71 to 1.41.
CLEAREST_WINDOWS = 12
MIN_SIGN_SCORE = 1.0  # Negating an axis must cost this much for its sign to count as tested.
BIAS_FIT_WINDOWS, BIAS_FIT_ITERATIONS = 48, 3
BIAS_FIT_RIDGE = 0.01  # Of the normal matrix's trace. A bias about the vertical is unobservable.


@dataclass(frozen=True, eq=False)
class ReferenceVector:
    """A vector that is fixed in the world, usually gravity, as measured in n windows."""

    indices: Integers  # (n,) indices into the Windows that these were taken from.
    gyro: Floats  # (n, bins, 3) rad/s.
    dt: Floats  # (n, bins) s.
    vectors: Floats  # (n, bins, 3) in the body frame, divided by the nominal norm.

    @classmethod
    def of(cls, windows: Windows, readings: Floats, norm: float) -> Self | None:
        """Build from `readings`, which is windows.accel or windows.mag, and their nominal `norm`.
        Windows that are clipped or outside NORM_RANGE are left out; None if that leaves none."""
        norms = length(readings).mean(axis=(1, 2))
        clipped = (windows.accel_flat_top > CLIPPED_NORM * norm) & (readings is windows.accel)
        usable = (norms > NORM_RANGE[0] * norm) & (norms < NORM_RANGE[1] * norm) & ~clipped
        if not len(rows := np.flatnonzero(usable)):
            return None
        return cls(rows, windows.gyro[rows], windows.dt[rows], readings[rows] / norm)

    def take(self, rows: Integers) -> Self:
        """A copy with only the windows at these indices, from 0 to n − 1."""
        return type(self)(self.indices[rows], self.gyro[rows], self.dt[rows], self.vectors[rows])

    def without_bias(self, bias: Floats) -> Self:
        """The same windows with a bias, in rad/s, subtracted from the gyro."""
        return replace(self, gyro=self.gyro - bias)

    def half_means(self, maps: Floats) -> Floats:
        """The vector's Hann-weighted mean over each half window, rotated by the gyro into the body
        frame at the window's middle. This is done with the gyro multiplied by each of the (m, 3, 3)
        `maps`. The result is (2, 3, m, n): earlier or later half, xyz, map, window."""
        bins = self.dt.shape[1] // 2
        # Both halves are integrated towards the middle, so the later one runs backwards.
        angles = (self.gyro * self.dt[..., None] / 2).T  # (3, bins, n) rad, in half a bin.
        angles = np.stack([angles[:, :bins], -angles[:, : bins - 1 : -1]], axis=2)
        angles[:, :-1] += angles[:, 1:].copy()  # From the middle of each bin to that of the next.
        vectors = np.stack([self.vectors.T[:, :bins], self.vectors.T[:, : bins - 1 : -1]], axis=2)
        weighted = (vectors * _hann(bins)[:, None, None]).astype(np.float32)[:, :, None]
        map_rows = maps.transpose(1, 0, 2).reshape(-1, 3)
        total: NDArray[Any] = np.zeros((3, len(maps), *angles.shape[2:]), np.float32)
        for k in range(bins):  # Add a bin's vector, then rotate the sum into the next bin's frame.
            rotvec = (map_rows @ angles[:, k].reshape(3, -1)).clip(-1e6, 1e6).astype(np.float32)
            total = _in_rotated_frame(rotvec.reshape(total.shape), total + weighted[:, k])
        return np.moveaxis(total, 2, 0).astype(np.float64)

    @cached_property
    def _unrotated_means(self) -> Floats:
        """The (2, 3, 1, n) result of `half_means` for a gyro of zero: no rotation is applied."""
        bins = self.dt.shape[1] // 2
        return (_hann(bins) @ self.vectors.reshape(-1, 2, bins, 3)).transpose(1, 2, 0)[:, :, None]

    @cached_property
    def _rotated_means(self) -> Floats:
        """The (2, 3, 1, n) result of `half_means` with the gyro as read."""
        return self.half_means(UNCHANGED[None])

    @cached_property
    def _norm_std(self) -> Floats:
        """The standard deviation of the vector's norm in each window."""
        return length(self.vectors)[..., 0].std(axis=1)

    @cached_property
    def floor(self) -> Floats:
        """Each window's residual for a correct gyro, in rad, by the formula at NOISE_FLOOR."""
        tilt = np.linalg.norm(self._unrotated_means[1] - self._unrotated_means[0], axis=0)[0]
        acceleration = NORM_STD_FLOOR * self._norm_std
        return np.sqrt(NOISE_FLOOR**2 + acceleration**2 + (TILT_FLOOR * tilt) ** 2)

    @cached_property
    def baseline(self) -> Floats:
        """Each window's residual with the gyro ignored, in rad: about how far the body tilts."""
        return self._residual_of(self._unrotated_means)[0]

    @cached_property
    def residual(self) -> Floats:
        """Each window's residual with the gyro as read, in rad."""
        return self._residual_of(self._rotated_means)[0]

    def residuals(self, maps: Floats) -> Floats:
        """The (m, n) residuals, in rad, with the gyro multiplied by each of m 3 × 3 maps."""
        return self._without_spin_advantage(self._residual_of(self.half_means(maps)), maps)

    @property
    def mean_norm(self) -> Floats:
        """The norm of the gyro-rotated vector's mean in each window; 1 is the nominal norm."""
        return np.linalg.norm(self._rotated_means.mean(axis=0), axis=0)[0]

    @property
    def score(self) -> float:
        """The score of the gyro as read against the baseline. MIN_SCORE or more confirms it."""
        return self._score_of(self.residual)

    @property
    def has_large_residual(self) -> bool:
        """Whether the residual is well above its floor in most windows."""
        return bool(np.median(self.residual / self.floor) > LARGE_RESIDUAL)

    @property
    def shrunk(self) -> Mask:
        """A mask of the windows where rotating by the gyro shortens the mean; see `_shrunk`."""
        return self._shrunk(self._rotated_means)[0]

    def score_scales(self, scales: Floats) -> tuple[Floats, Floats]:
        """For each factor on the gyro, return its score, and how often it shortens the mean vector,
        as (`_shrunk` windows − 1) / (windows with a residual above LARGE_TILT + 1)."""
        means = self.half_means(maps := scales[:, None, None] * UNCHANGED)
        residuals = self._without_spin_advantage(self._residual_of(means), maps)
        large = np.count_nonzero(residuals > LARGE_TILT, axis=1)
        fraction = (np.count_nonzero(self._shrunk(means), axis=1) - 1) / (large + 1)
        return np.array(list(map(self._score_of, residuals))), fraction

    def excess(self, residual: Floats) -> Floats:
        """Per window, log(residual / what linear acceleration could cause), or 0 if that is less.

        A specific force of norm f, in g, has a horizontal part of √(f² − 1). Its direction changes
        as the body rotates or rocks, which gives a residual of up to that part times the angle.
        """
        norms = length(self.vectors).mean(axis=(1, 2))
        horizontal = np.sqrt(np.maximum(np.maximum(norms, np.median(norms)) ** 2 - 1, 0))  # In g.
        mean_rate = length(self.gyro.mean(axis=1))[:, 0]
        angle = RATE_WEIGHT_S * mean_rate + RATE_STD_WEIGHT_S * bin_std(self.gyro)
        possible = VEHICLE_RESIDUAL + np.minimum(angle, MAX_SWING) * horizontal
        return np.log(np.maximum(residual / possible, 1))

    def _residual_of(self, half_means: Floats) -> Floats:
        """√(|after − before|² + shrinkage² + floor²), in rad, from the result of `half_means`."""
        before, after = half_means
        shrinkage = np.maximum(MIN_MEAN_NORM - np.linalg.norm(before + after, axis=0) / 2, 0.0)
        return np.sqrt(np.sum((after - before) ** 2, axis=0) + shrinkage**2 + self.floor**2)

    def _score_of(self, residual: Floats) -> float:
        """The score of (n,) residuals: the largest sum of `penalised` log(baseline / residual) over
        consecutive windows. A window with too little tilt counts as 0."""
        informative = self.baseline > MIN_SIGNAL * self.floor
        return best_run(penalised(np.log(self.baseline / residual), informative))[0]

    def _without_spin_advantage(self, residuals: Floats, maps: Floats) -> Floats:
        """The (m, n) residuals, increased to at least the baseline wherever a map's rates spin the
        body by over MAX_SPIN about the vector. Such a spin averages away any force across its axis,
        and so lowers the residual whether or not the spin is real."""
        moments = (self.vectors * self.dt[..., None]).swapaxes(1, 2) @ self.gyro  # Σ v ωᵀ Δt.
        spins = np.abs(maps.reshape(-1, 9) @ moments.reshape(-1, 9).T)  # |Σ v · (map ω) Δt|, rad.
        return np.where(spins > MAX_SPIN, np.maximum(residuals, self.baseline), residuals)

    def _shrunk(self, half_means: Floats) -> Mask:
        """An (m, n) mask: True where the unrotated mean is near 1 g but the gyro-rotated mean is
        well under it. With a correct gyro, that would need the body to fall for seconds while the
        accelerometer reads a steady 1 g. So the gyro is wrong there."""
        rotated = np.linalg.norm(half_means.mean(axis=0), axis=0)
        unrotated = np.linalg.norm(self._unrotated_means.mean(axis=0), axis=0)
        calm = (unrotated > (1 + MIN_MEAN_NORM) / 2) & (self.floor < CALM_FLOOR)
        return calm & (rotated < MIN_MEAN_NORM - NOISE_FLOOR - self._norm_std)


def _hann(count: int) -> Floats:
    """Hann window weights that sum to 1."""
    return np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2 * (2 / count)


def _in_rotated_frame(rotvec: NDArray[Any], vector: NDArray[Any]) -> Floats:
    """The coordinates of fixed (3, ...) vectors after their frame rotates by `rotvec`, in rad. This
    is Rodrigues' formula for the inverse rotation, written with the Gibbs vector."""
    angle = np.sqrt(np.sum(rotvec * rotvec, axis=0)) + 1e-12
    tangent = np.tan(angle / 2)
    gibbs = rotvec * (tangent / angle)
    crossed = cross(vector, gibbs)
    return vector + (crossed + cross(crossed, gibbs)) * (2 / (1 + tangent * tangent))


def penalised(log_ratios: Floats, informative: Mask) -> Floats:
    """Each window's score: max(log ratio, −MAX_LOSS) − PENALTY, or 0 if it is not `informative`."""
    return np.where(informative, np.maximum(log_ratios, -MAX_LOSS) - PENALTY, 0.0)


def best_run(scores: Floats) -> tuple[float, int, int]:
    """The largest sum of consecutive scores (a CUSUM statistic), with its first and last index."""
    totals = np.append(0.0, scores.cumsum())
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    start = stop - int(np.argmin(totals[stop::-1]))
    return float(totals[stop] - totals[start]), start, stop - 1


def clearest(gravity: ReferenceVector) -> ReferenceVector:
    """The CLEAREST_WINDOWS windows with the most tilt relative to their floor."""
    return gravity.take(np.argsort(gravity.floor / gravity.baseline)[:CLEAREST_WINDOWS])


def fit_scale(gravity: ReferenceVector, matrix: Floats) -> float:
    """The factor s of SCALE_GRID for which the rates s · matrix · ω best explain how the vector
    moves. It minimises the sum over windows of log(residual) × (baseline / floor)². Using only the
    windows with most tilt would favour those where acceleration adds to it, and bias s upward."""
    residuals = gravity.residuals(SCALE_GRID[:, None, None] * matrix)
    return float(SCALE_GRID[(np.log(residuals) @ (gravity.baseline / gravity.floor) ** 2).argmin()])


def untested_axes(gravity: ReferenceVector, matrix: Floats) -> str:
    """The axes of the rates matrix · ω, such as `xz`, whose sign the data does not confirm:
    negating one raises the sum of log(residual) by less than MIN_SIGN_SCORE."""
    negations = np.array([UNCHANGED, *(UNCHANGED - 2 * np.diag(axis) for axis in UNCHANGED)])
    current, *costs = np.log(gravity.residuals(negations @ matrix)).sum(axis=1)
    return "".join(a for a, c in zip("xyz", costs, strict=True) if c < current + MIN_SIGN_SCORE)


def fit_bias(gravity: ReferenceVector) -> Floats:
    """The gyro bias, in rad/s, that minimises the residual, by Gauss–Newton with robust weights.
    The Jacobian is a forward difference, with a step of 1 °/s on each axis."""
    bias, offsets = np.zeros(3), np.vstack([np.zeros(3), UNCHANGED * DEGREE])  # 0, then x, y, z.
    stride = len(gravity.indices) // BIAS_FIT_WINDOWS + 1
    gravity = gravity.take(np.arange(len(gravity.indices))[::stride])
    count = len(gravity.indices)
    copies = gravity.take(np.tile(np.arange(count), len(offsets)))  # All windows, once per offset.
    for _ in range(BIAS_FIT_ITERATIONS):
        trials = copies.without_bias((bias + offsets).repeat(count, 0)[:, None])
        before, after = trials.half_means(UNCHANGED[None])
        changes = (after - before).reshape(3, len(offsets), count).T  # (window, offset, xyz).
        weights = 1 / np.hypot(length(changes[:, 0]), gravity.floor[:, None])
        jacobian = (changes[:, 1:] - changes[:, :1]) / DEGREE * weights[..., None]
        normal = np.einsum("nia,nja->ij", jacobian, jacobian)
        normal += UNCHANGED * (BIAS_FIT_RIDGE * np.trace(normal) + 1e-9)
        gradient = np.einsum("nia,na->i", jacobian, changes[:, 0] * weights)
        bias = bias - np.linalg.solve(normal, gradient)
    return bias


def bias_improvement(gravity: ReferenceVector, bias: Floats) -> float:
    """How much subtracting `bias`, in rad/s, from the gyro lowers the residual: the sum over
    windows of `penalised` log(residual before / after). A positive result favours the bias."""
    current, corrected = gravity.residual, gravity.without_bias(bias).residual
    informative = np.maximum(current, corrected) > MIN_SIGNAL * gravity.floor
    return float(penalised(np.log(current / corrected), informative).sum())
