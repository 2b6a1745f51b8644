"""A magnetometer's hard and soft iron, from the attitudes that the gyro gives.

    reading = S Rᵀ h + b

R is the attitude and h the local field. The offset b is hard iron; S holds soft iron, the axes'
gains and their rotation against the gyro's. h is taken to be constant only within windows of a few
seconds, so the fit needs no heading and tolerates a building's disturbances. The gyro's bias and
scale and the readings' delay would be mistaken for iron, so they are fitted too.
`errors` is the vector of these 18 parameters, in the order of PRIORS.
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
    It inherits `errors` and their `covariance`. A parameter that the motion leaves unobservable
    stays at 0, which is no correction, and keeps the prior's uncertainty."""

    strength: float  # The norm of the corrected field, in the readings' unit.
    residual: float  # The median distance of a reading from the fit, in that unit.

    @property
    def offset(self) -> Floats:
        """The hard iron b, in the readings' unit."""
        return self.errors[OFFSET]

    @property
    def matrix(self) -> Floats:
        """The correction of soft iron and misalignment: S⁻¹, scaled to a determinant of ±1."""
        shape = _distortion(self.errors)
        return np.linalg.inv(shape) * _mean_gain(shape)

    @property
    def gyro_bias(self) -> Floats:
        """The (3,) gyro bias that was still in the attitudes given to the fit, in rad/s."""
        return self.errors[GYRO_BIAS]


class _RowGroups:
    """Groups consecutive rows by their window's number, for sums and means per window."""

    def __init__(self, numbers: Floats) -> None:
        # From each row's window number: each window's first row, each row's window, and row counts.
        _, self._firsts, self.of_row, self.sizes = np.unique(numbers, True, True, True)

    def total(self, values: Floats) -> Floats:
        """The sum of per-row values (n, …) over each window, as (windows, …)."""
        return np.add.reduceat(values, self._firsts)

    def mean(self, values: Floats) -> Floats:
        """The mean of per-row values (n, …) over each window, as (windows, …)."""
        return (self.total(values).T / self.sizes).T


def fit_iron(t: Floats, attitudes: Floats, readings: Floats) -> Iron | None:
    """Fit by robust Gauss–Newton. None if nothing turns, or the residual exceeds the signal.
    `attitudes` are (n, 3, 3) matrices from the body to any frame that turns only slowly. A row may
    hold the means of the matrices and of the (n, 3) readings over an interval; a few rows a second
    are enough. Where the attitude is lost, let `t` jump by FIELD_WINDOW_SECONDS or more."""
    rows = turning_rows(t, attitudes, readings)
    if not len(rows):
        return None
    t, attitudes, readings = t[rows], attitudes[rows], readings[rows]
    size = float(np.median(np.linalg.norm(readings, axis=1)))
    readings, windows = readings / size, _RowGroups(t // FIELD_WINDOW_SECONDS)
    rates = np.gradient(attitudes, t, axis=0)  # dR/dt, by which a delay acts.
    drift_jacobian = _drift_jacobian(t, attitudes)
    drift_jacobian -= windows.mean(drift_jacobian)[windows.of_row]

    errors, weights = np.zeros(len(PRIORS)), np.full(len(t), MIN_FIELD_NOISE**-2)
    for iteration in range(ITERATIONS):
        shape = _distortion(errors)
        undrift = np.eye(3) + np.tensordot(drift_jacobian @ errors[GYRO], _CROSS, 1)
        to_body = (attitudes - errors[DELAY] * rates).swapaxes(1, 2) @ undrift
        sensing, centred = shape @ to_body, (readings - errors[OFFSET])[:, :, None]  # S Rᵀ.
        fields = _solve_windows(sensing, centred, weights, windows)  # h, for each row's window.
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
        jacobian -= sensing @ _solve_windows(sensing, jacobian, weights, windows)  # Eliminates h.
        errors, covariance = _gauss_newton_step(errors, jacobian, residuals, weights, strength)

    residual = float(np.median(np.linalg.norm(residuals, axis=1)))
    fitted = readings - residuals
    deviations = np.linalg.norm(fitted - windows.mean(fitted)[windows.of_row], axis=1)
    if min(strength, math.sqrt(np.mean(deviations**2))) <= max(residual, MIN_FIELD_NOISE):
        return None
    units = np.where(np.arange(len(PRIORS)) < OFFSET.stop, size, 1.0)  # b to the readings' unit.
    covariance *= np.outer(units, units)
    return Iron(errors * units, covariance, strength * _mean_gain(shape) * size, residual * size)


def _drift_jacobian(t: Floats, attitudes: Floats) -> Floats:
    """The (n, 3, 6) Jacobian of each attitude's accumulated error, in rad, by the gyro's three
    biases and three scale errors: the cumulative sums of R dt and of R diag(Δθ)."""
    steps = attitudes[:-1].swapaxes(1, 2) @ attitudes[1:]
    turns = np.tensordot(steps, _CROSS, ([1, 2], [1, 2])) / 2  # Δθ, as a small angle.
    axes, seconds = (attitudes[:-1] + attitudes[1:]) / 2, np.diff(t).clip(max=FIELD_WINDOW_SECONDS)
    per_step = np.concatenate([axes * seconds[:, None, None], axes * turns[:, None]], axis=2)
    return np.insert(per_step, 0, 0.0, axis=0).cumsum(axis=0)


def _distortion(errors: Floats) -> Floats:
    """The 3 × 3 matrix S of soft iron, gains and misalignment, from the fitted errors."""
    return np.eye(3) + np.tensordot(errors[SHAPE], _SHAPES, 1)


def _mean_gain(shape: Floats) -> float:
    """The geometric mean of a 3 × 3 matrix's gains: the cube root of its absolute determinant."""
    return math.cbrt(abs(np.linalg.det(shape)))


def turning_rows(t: Floats, attitudes: Floats, readings: Floats) -> Integers:
    """The indices of the rows to fit: those with a reading and a rising time, in windows of over 3
    rows in which the sensor turned. At most MAX_FIELD_WINDOWS, evenly spread, are kept."""
    rising = t > np.maximum.accumulate(np.append(-np.inf, t[:-1]))
    rows = np.flatnonzero(rising & np.isfinite(readings).all(axis=1) & readings.any(axis=1))
    windows = _RowGroups(t[rows] // FIELD_WINDOW_SECONDS)
    deviations = attitudes[rows] - windows.mean(attitudes[rows])[windows.of_row]
    spread = windows.mean(np.square(deviations).sum(axis=(1, 2))) / 2  # Mean angle², rad².
    turned = np.flatnonzero((spread > (2 * ATTITUDE_ERROR) ** 2) & (windows.sizes > 3))
    return rows[np.isin(windows.of_row, turned[:: len(turned) // MAX_FIELD_WINDOWS + 1])]


def _solve_windows(sensing: Floats, values: Floats, weights: Floats, windows: _RowGroups) -> Floats:
    """Solve sensing @ x = values by weighted least squares, with one (3, k) x for each window.
    `sensing` is (n, 3, 3) and `values` (n, 3, k). Returns (n, 3, k): the x of each row's window."""
    weighted = sensing.swapaxes(1, 2) * weights[:, None, None]
    normal = np.linalg.pinv(windows.total(weighted @ sensing), hermitian=True)
    return (normal @ windows.total(weighted @ values))[windows.of_row]


def _weights(residuals: Floats, windows: _RowGroups, floor: float) -> Floats:
    """Each row's Cauchy weight, an inverse variance, from (n, 3) residuals. It is lower in a window
    with large residuals, and for an outlier. `floor` is the least sigma of a residual."""
    squares = np.square(residuals).mean(axis=1)
    typical = np.median(squares) + floor**2
    local = windows.mean(np.log(typical + squares))  # For a geometric mean.
    return 1 / (np.exp(local)[windows.of_row] + squares / OUTLIER_SIGMAS**2)


def _independence(residuals: Floats) -> float:
    """The effective share of independent rows: (1 − ρ) / (1 + ρ) ≤ 1, for lag-1 correlation ρ."""
    correlation = np.vdot(residuals[1:], residuals[:-1]) / (np.vdot(residuals, residuals) + 1)
    return min(float((1 - correlation) / (1 + correlation)), 1.0)


def _gauss_newton_step(
    errors: Floats, jacobian: Floats, residuals: Floats, weights: Floats, strength: float
) -> tuple[Floats, Floats]:
    """One Gauss–Newton step with the priors: the next errors and their covariance.
    Errors in the attitudes would add up to a confident, false answer over a long log. So a
    combination of errors stays at its prior unless it moves the readings by more than
    ATTITUDE_ERROR does (a truncated eigendecomposition)."""
    units = np.where(np.arange(len(PRIORS)) < OFFSET.stop, strength, 1.0)  # b in field strengths.
    flat, weights = jacobian.reshape(-1, len(PRIORS)) * units, weights.repeat(3)
    eigenvalues, vectors = np.linalg.eigh(flat.T * weights @ flat)
    observable = vectors[:, eigenvalues > (ATTITUDE_ERROR * strength) ** 2 * weights.sum() / 3]
    flat, basis = flat @ (observable @ observable.T) / units, observable * units[:, None]
    information = flat.T * weights @ flat + np.diag(PRIORS**-2)
    gradient = flat.T @ (weights * residuals.ravel()) - errors / PRIORS**2
    step = basis @ np.linalg.solve(basis.T @ information @ basis, basis.T @ gradient)
    return errors + step, np.linalg.inv(information)
