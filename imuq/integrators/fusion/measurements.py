"""What gravity, rest and the magnetic field say about the state, and the Kalman update."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from imuq.blocks import Floats
from imuq.integrators.fusion import intervals
from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.model import (
    CLIMB,
    EARTH_FIELD,
    GYRO_BIAS,
    HEADING,
    MAG_ERRORS,
    NORTH,
    POSITION,
    SIZE,
    TILT,
    Estimate,
)
from imuq.integrators.fusion.scalars import Vector
from imuq.integrators.fusion.settings import REST

_ON_COURSE = np.eye(SIZE)[np.r_[POSITION, CLIMB]]
_AT_REST = np.eye(SIZE)[GYRO_BIAS]


class Measurement(NamedTuple):
    """residual ≈ jacobian × (true state − estimate) + noise."""

    residual: Vector
    jacobian: Floats
    variances: Vector


def on_course(estimate: Estimate, position_variance: float, climb_variance: float) -> Measurement:
    """The body stays near a steady course: p = 0, and the vertical velocity is 0.

    A tilt error δθ leaks gravity into the position as ½ g δθ t², which soon outgrows anything
    that a hand does. The vertical velocity shows δθ too, whenever the body accelerates sideways.
    """
    variances = position_variance, position_variance, climb_variance
    return Measurement((-_ON_COURSE.dot(estimate.values)).tolist(), _ON_COURSE, variances)


def at_rest(estimate: Estimate, interval: Interval, wavering: float) -> Measurement:
    """A still gyro reads its bias: mean ω = b. `wavering` is that less its running mean, rad/s."""
    variance = REST.noise**2 / interval.seconds + (REST.wavering_noise * wavering) ** 2
    residual = interval.gyro - estimate.values[GYRO_BIAS]
    return Measurement(residual.tolist(), _AT_REST, [variance] * 3)


def level_field(estimate: Estimate, sums: Floats) -> Vector:
    """The mean of C R (m − h − τm ω × m): the true field, in the level frame."""
    errors = sums[:, intervals.MAG_ERRORS].dot(estimate.values[MAG_ERRORS])
    return (sums[:, intervals.FIELD] - errors).tolist()


def magnetic(estimate: Estimate, sums: Floats, unit: float) -> tuple[Vector, Floats]:
    """Rz(ψ − north) × the level field = (horizontal, 0, up), in multiples of `unit`.

    Returns the residual and the Jacobian; the noise depends on the residual.
    """
    angle = estimate.values.item(HEADING) - estimate.values.item(NORTH)
    cos, sin = math.cos(angle), math.sin(angle)
    x, y, z = level_field(estimate, sums)
    horizontal, up = estimate.values[EARTH_FIELD].tolist()
    residual = cos * x - sin * y - horizontal, sin * x + cos * y, z - up

    # The angles act on the expected field, not the measured one, which may be disturbed.
    jacobian = np.zeros((3, SIZE))
    jacobian[:, TILT] = (
        (-up * sin, -up * cos),
        (up * cos, -up * sin),
        (horizontal * sin, horizontal * cos),
    )
    jacobian[1, HEADING], jacobian[1, NORTH] = -horizontal, horizontal
    to_north = np.array(((cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0)))
    jacobian[:, MAG_ERRORS] = to_north.dot(sums[:, intervals.MAG_ERRORS])
    jacobian[0, EARTH_FIELD.start] = jacobian[2, EARTH_FIELD.start + 1] = 1.0
    return [part / unit for part in residual], jacobian / unit


def update(estimate: Estimate, measurements: Sequence[Measurement]) -> Estimate:
    """K = P Hᵀ (H P Hᵀ + R)⁻¹; the error is K × residual; P ← P − K H P."""
    if not measurements:
        return estimate
    jacobian = np.concatenate([each.jacobian for each in measurements])
    seen = jacobian.dot(estimate.covariance)
    spread = seen.dot(jacobian.T)
    spread.reshape(-1)[:: len(spread) + 1] += [v for each in measurements for v in each.variances]
    gain = seen.T.dot(np.linalg.inv(spread))
    error = gain.dot([r for each in measurements for r in each.residual])
    covariance = estimate.covariance - gain.dot(seen)
    return estimate.corrected(error, 0.5 * (covariance + covariance.T))
