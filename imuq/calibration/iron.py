"""A magnetometer's hard and soft iron, from the attitudes that the gyro gives.

    reading = S Rᵀ h + b

R is the attitude and h the local field. The offset b is hard iron; S holds soft iron, the axes'
gains and their rotation against the gyro's. h is taken to be constant only within windows of a few
seconds, so the fit needs no heading and tolerates a building's disturbances. The gyro's bias and
scale and the readings' delay would be mistaken for iron, so they are fitted too.
"""

import math
from dataclasses import dataclass

import numpy as np

from imuq.calibration.multi_position import Posterior
from imuq.stream import Floats, Integers

FIELD_WINDOW_SECONDS = 6.0
MAX_FIELD_WINDOWS = 256  # Of a longer log, so many are taken, evenly spread.
ATTITUDE_ERROR = math.radians(2)  # rad. A smaller rotation in a window may be the attitudes' error.
MIN_FIELD_NOISE = 1e-3  # Of the field's strength.
OUTLIER_SIGMAS = 2.0  # The scale of the Cauchy weights.
# The first iterations fit only the offset. Up to the second count, rows are taken as independent,
# or a large error's residuals would be taken for a slow disturbance.
LINEAR_ITERATIONS, UNCORRELATED_ITERATIONS, ITERATIONS = 3, 7, 12

OFFSET, SOFT, TURN = slice(0, 3), slice(3, 8), slice(8, 11)
GYRO_BIAS, GYRO_SCALE, DELAY = slice(11, 14), slice(14, 17), 17
SHAPE, GYRO = slice(SOFT.start, TURN.stop), slice(GYRO_BIAS.start, GYRO_SCALE.stop)
# 1-sigma of b (in sizes of a reading), of S's symmetric part and turn, of the gyro's bias (rad/s)
# and scale, and of the readings' delay (s).
PRIORS = np.array([1.0] * 3 + [0.1] * 5 + [0.05] * 3 + [0.03] * 3 + [0.02] * 3 + [0.03])

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)  # _CROSS[i] v = eᵢ × v.
_STRETCHES = np.diag([1.0, -1.0, 0.0]), np.diag([1.0, 1.0, -2.0]) / math.sqrt(3)
# The eight ways for S to leave the identity. None changes its trace, as the size of h is free.
_SHAPES = np.array([*_STRETCHES, *np.abs(_CROSS), *_CROSS])


@dataclass(frozen=True, eq=False)
class Iron(Posterior):
    """The fitted model: true field = matrix (reading − offset), in the readings' unit.

    The errors are those of PRIORS. What the motion did not show stays at no correction, and keeps
    the prior's uncertainty.
    """

    strength: float  # Of the corrected field.
    residual: float  # The median distance of a reading from the fit.

    @property
    def offset(self) -> Floats:
        """The hard iron b, in the readings' unit."""
        return self.errors[OFFSET]

    @property
    def matrix(self) -> Floats:
        """S⁻¹, scaled to a determinant of ±1."""
        shape = _shape(self.errors)
        return np.linalg.inv(shape) * _gain(shape)

    @property
    def drift(self) -> Floats:
        """The gyro bias that was left in the attitudes, rad/s."""
        return self.errors[GYRO_BIAS]


class _Runs:
    """Groups consecutive rows by their window's number, for sums and means per window."""

    def __init__(self, numbers: Floats) -> None:
        _, self._firsts, self.of_row, self.sizes = np.unique(numbers, True, True, True)

    def total(self, values: Floats) -> Floats:
        """The sum of the values in each window."""
        return np.add.reduceat(values, self._firsts)

    def mean(self, values: Floats) -> Floats:
        """The mean of the values in each window."""
        return (self.total(values).T / self.sizes).T


def fit_iron(t: Floats, attitudes: Floats, readings: Floats) -> Iron | None:
    """Fit by Gauss–Newton with robust weights. None unless the readings follow some turns.

    `attitudes` are (n, 3, 3) matrices from the body to any frame that turns only slowly. A row may
    hold the means of the matrices and of the (n, 3) readings over an interval; a few rows a
    second are enough. Where the attitude is lost, let `t` jump by FIELD_WINDOW_SECONDS or more.
    """
    rows = turning_rows(t, attitudes, readings)
    if not len(rows):
        return None
    t, attitudes, readings = t[rows], attitudes[rows], readings[rows]
    size = float(np.median(np.linalg.norm(readings, axis=1)))
    readings, windows = readings / size, _Runs(t // FIELD_WINDOW_SECONDS)
    rates = np.gradient(attitudes, t, axis=0)
    drift_jacobian = _drift_jacobian(t, attitudes)
    drift_jacobian -= windows.mean(drift_jacobian)[windows.of_row]

    errors, weights = np.zeros(len(PRIORS)), np.full(len(t), MIN_FIELD_NOISE**-2)
    for iteration in range(ITERATIONS):
        shape = _shape(errors)
        undrift = np.eye(3) + np.tensordot(drift_jacobian @ errors[GYRO], _CROSS, 1)
        to_body = (attitudes - errors[DELAY] * rates).swapaxes(1, 2) @ undrift
        sensing, centred = shape @ to_body, (readings - errors[OFFSET])[:, :, None]
        fields = _solve_windows(sensing, centred, weights, windows)
        strength = max(float(np.median(np.linalg.norm(fields, axis=1))), MIN_FIELD_NOISE)
        residuals = (centred - sensing @ fields)[:, :, 0]
        if iteration:
            weights = _weights(residuals, windows, MIN_FIELD_NOISE * strength)
        if iteration >= UNCORRELATED_ITERATIONS:
            weights *= _independence(residuals * np.sqrt(weights)[:, None])

        jacobian = np.zeros((len(t), 3, len(PRIORS)))
        jacobian[:, :, OFFSET] = np.eye(3)
        if iteration >= LINEAR_ITERATIONS:
            jacobian[:, :, SHAPE] = np.tensordot((to_body @ fields)[:, :, 0], _SHAPES.T, 1)
            jacobian[:, :, GYRO] = sensing @ np.cross(drift_jacobian, fields, axis=1)
            jacobian[:, :, DELAY] = -(shape @ rates.swapaxes(1, 2) @ fields)[:, :, 0]
        jacobian -= sensing @ _solve_windows(sensing, jacobian, weights, windows)
        errors, covariance = _step(errors, jacobian, residuals, weights, strength)

    residual = float(np.median(np.linalg.norm(residuals, axis=1)))
    fitted = readings - residuals
    deviations = np.linalg.norm(fitted - windows.mean(fitted)[windows.of_row], axis=1)
    if min(strength, math.sqrt(np.mean(deviations**2))) <= max(residual, MIN_FIELD_NOISE):
        return None
    units = np.where(np.arange(len(PRIORS)) < OFFSET.stop, size, 1.0)
    covariance *= np.outer(units, units)
    return Iron(errors * units, covariance, strength * _gain(shape) * size, residual * size)


def _drift_jacobian(t: Floats, attitudes: Floats) -> Floats:
    """(n, 3, 6): the rotation of the frame so far, per unit of each gyro bias and scale error."""
    steps = attitudes[:-1].swapaxes(1, 2) @ attitudes[1:]
    turns = np.tensordot(steps, _CROSS, ([1, 2], [1, 2])) / 2
    axes, seconds = (attitudes[:-1] + attitudes[1:]) / 2, np.diff(t).clip(max=FIELD_WINDOW_SECONDS)
    each = np.concatenate([axes * seconds[:, None, None], axes * turns[:, None]], axis=2)
    return np.insert(each, 0, 0.0, axis=0).cumsum(axis=0)


def _shape(errors: Floats) -> Floats:
    """The 3 × 3 matrix S from the fitted errors."""
    return np.eye(3) + np.tensordot(errors[SHAPE], _SHAPES, 1)


def _gain(shape: Floats) -> float:
    """The cube root of a matrix's absolute determinant."""
    return math.cbrt(abs(np.linalg.det(shape)))


def turning_rows(t: Floats, attitudes: Floats, readings: Floats) -> Integers:
    """The rows with a reading and a time of their own, in windows in which the sensor turned."""
    later = t > np.maximum.accumulate(np.append(-np.inf, t[:-1]))
    rows = np.flatnonzero(later & np.isfinite(readings).all(axis=1) & readings.any(axis=1))
    windows = _Runs(t[rows] // FIELD_WINDOW_SECONDS)
    deviations = attitudes[rows] - windows.mean(attitudes[rows])[windows.of_row]
    turning = windows.mean(np.square(deviations).sum(axis=(1, 2))) / 2
    turned = np.flatnonzero((turning > (2 * ATTITUDE_ERROR) ** 2) & (windows.sizes > 3))
    return rows[np.isin(windows.of_row, turned[:: len(turned) // MAX_FIELD_WINDOWS + 1])]


def _solve_windows(sensing: Floats, values: Floats, weights: Floats, windows: _Runs) -> Floats:
    """For each row, the (3, k) fields with which its window best explains (n, 3, k) values."""
    weighted = sensing.swapaxes(1, 2) * weights[:, None, None]
    normal = np.linalg.pinv(windows.total(weighted @ sensing), hermitian=True)
    return (normal @ windows.total(weighted @ values))[windows.of_row]


def _weights(residuals: Floats, windows: _Runs, floor: float) -> Floats:
    """Each row's inverse variance, which is lower in a disturbed window and for an outlier."""
    squares = np.square(residuals).mean(axis=1)
    typical = np.median(squares) + floor**2
    local = windows.mean(np.log(typical + squares))
    return 1 / (np.exp(local)[windows.of_row] + squares / OUTLIER_SIGMAS**2)


def _independence(residuals: Floats) -> float:
    """(1 − ρ) / (1 + ρ) for the residuals' lag-one correlation ρ: a row's effective weight."""
    correlation = np.vdot(residuals[1:], residuals[:-1]) / (np.vdot(residuals, residuals) + 1)
    return min(float((1 - correlation) / (1 + correlation)), 1.0)


def _step(
    errors: Floats, jacobian: Floats, residuals: Floats, weights: Floats, strength: float
) -> tuple[Floats, Floats]:
    """One Gauss–Newton step with the priors: the next errors and their covariance.

    Errors in the attitudes would add up to a confident, false answer over a long log. So a
    combination of errors stays at its prior unless it moves the readings by more than
    ATTITUDE_ERROR does (a truncated eigendecomposition).
    """
    units = np.where(np.arange(len(PRIORS)) < OFFSET.stop, strength, 1.0)
    flat, weights = jacobian.reshape(-1, len(PRIORS)) * units, weights.repeat(3)
    sizes, combinations = np.linalg.eigh(flat.T * weights @ flat)
    observable = combinations[:, sizes > (ATTITUDE_ERROR * strength) ** 2 * weights.sum() / 3]
    flat, free = flat @ (observable @ observable.T) / units, observable * units[:, None]
    information = flat.T * weights @ flat + np.diag(PRIORS**-2)
    gradient = flat.T @ (weights * residuals.ravel()) - errors / PRIORS**2
    step = free @ np.linalg.solve(free.T @ information @ free, free.T @ gradient)
    return errors + step, np.linalg.inv(information)
