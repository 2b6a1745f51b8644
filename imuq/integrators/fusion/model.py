"""The state, and how it moves over an interval.

A row's attitude in north-west-up is Rz(ψ) C R. R is the strapdown attitude, C takes the strapdown
frame to a level frame, and ψ is that frame's heading. C is corrected by multiplication, as
exp(δθ) C with a horizontal δθ; every other part of the state is corrected by addition.

The sensors are modelled as

    true rate  = ω − b − S ω             bias b; scale and misalignment S
    true force = a − d − τa ω × a        bias d; delay τa
    true field = m − h − τm ω × m        hard iron h; delay τm

A sensor that is late by τ shows a fixed vector v as v + τ ω × v. Velocity and position count from
a steady course in the level frame, so a car that cruises has neither.
"""

import math
from dataclasses import dataclass

import numpy as np

from imuq.blocks import Floats
from imuq.integrators.fusion import intervals
from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.scalars import Quaternion, Vector, matrix, product, turn
from imuq.integrators.fusion.settings import ACCEL, FIELD, GYRO
from imuq.samples import GRAVITY

TILT = slice(0, 2)
HEADING = 2
VELOCITY = slice(3, 6)
CLIMB = 5
POSITION = slice(6, 8)
GRAVITY_ERROR = 8
GYRO_BIAS = slice(9, 12)
GYRO_GAIN = slice(12, 21)
ACCEL_BIAS = slice(21, 24)
ACCEL_DELAY = 24
IRON = slice(25, 28)
MAG_DELAY = 28
EARTH_FIELD = slice(29, 31)
"""Its horizontal and upward parts."""
NORTH = 31
"""The direction of magnetic north in the world: zero, unless a start pose defines the heading."""
SIZE = 32

ATTITUDE = slice(TILT.start, HEADING + 1)
MOVING = slice(TILT.start, POSITION.stop)
"""The states that change in a prediction."""
GYRO_ERRORS = slice(GYRO_BIAS.start, GYRO_GAIN.stop)
ACCEL_ERRORS = slice(ACCEL_BIAS.start, ACCEL_DELAY + 1)
MAG_ERRORS = slice(IRON.start, MAG_DELAY + 1)

_IDENTITY = np.eye(SIZE)


@dataclass(slots=True)
class Estimate:
    """The state and its spread."""

    frame: Quaternion
    """C."""
    values: Floats
    """In the order above. The two for the tilt are always zero, as C holds it."""
    covariance: Floats

    @property
    def variances(self) -> Floats:
        """The covariance's diagonal, which can be written to."""
        return self.covariance.reshape(-1)[:: SIZE + 1]

    @property
    def tilt_variance(self) -> float:
        """The mean square of the angle between the true and the estimated vertical, rad²."""
        return self.covariance.item(0, 0) + self.covariance.item(1, 1)

    @property
    def attitude(self) -> Quaternion:
        """Rz(ψ) C: strapdown frame to north-west-up."""
        return product(turn(0.0, 0.0, self.values.item(HEADING)), self.frame)

    def corrected(self, error: Floats, covariance: Floats) -> "Estimate":
        """This estimate, moved by an error state."""
        values = self.values + error
        values[TILT] = 0.0
        tilt = turn(error.item(0), error.item(1), 0.0)
        return Estimate(product(tilt, self.frame), values, covariance)


@dataclass(slots=True)
class Prediction:
    """An interval as the state before it sees it. Vectors are in the level frame."""

    estimate: Estimate
    """At its end, before any noise is added."""
    transition: Floats
    """F, the Jacobian of the error at its end by the error at its start."""
    sums: Floats
    """C times the interval's sums."""
    impulse: Vector
    """∫ true force dt, m/s."""


def sensor_covariance() -> Floats:
    """Of the sensors' errors, before any reading."""
    spreads = np.zeros(SIZE)
    spreads[GRAVITY_ERROR] = ACCEL.gravity
    spreads[GYRO_BIAS] = GYRO.bias
    spreads[GYRO_GAIN] = np.where(np.eye(3), GYRO.scale, GYRO.misalignment).ravel()
    spreads[ACCEL_BIAS] = ACCEL.bias
    spreads[ACCEL_DELAY] = ACCEL.delay
    spreads[MAG_DELAY] = FIELD.delay
    return np.diag(spreads**2)


def allow_for_sampling(estimate: Estimate, step: float) -> None:
    """Set what is known of the delays from the time between samples.

    The sums place each reading in the middle of its step, which is right for a mean over the step.
    A reading may as well be from the step's end, half a step early by that measure.
    """
    estimate.values[[ACCEL_DELAY, MAG_DELAY]] = -step / 2
    estimate.variances[[ACCEL_DELAY, MAG_DELAY]] += (step / 2) ** 2


def _sensor_walks() -> Floats:
    walks = np.zeros(SIZE)
    walks[GRAVITY_ERROR] = ACCEL.gravity_walk
    walks[GYRO_BIAS] = GYRO.bias_walk
    walks[GYRO_GAIN] = GYRO.gain_walk
    walks[ACCEL_BIAS] = ACCEL.bias_walk
    return walks**2


_SENSOR_WALKS = _sensor_walks()


def sensor_noise(interval: Interval) -> Floats:
    """The variance that the gyro and the accelerometer add to each state over an interval."""
    noise = _SENSOR_WALKS * interval.seconds
    noise[ATTITUDE] = (
        interval.seconds * (GYRO.noise**2 + GYRO.rate_noise**2 * interval.rate_square)
        + GYRO.roughness_share * interval.angle_noise
        + min(GYRO.clipping_loss * interval.clipped, math.pi) ** 2
    )
    noise[VELOCITY] = ACCEL.roughness_share * interval.velocity_noise
    return noise


def predict(estimate: Estimate, interval: Interval) -> Prediction:
    """Carry the state over an interval of length T.

        C ← C exp(−Σ R (b + S ω) dt)
        v ← v + Σ (C R f − g) w              f is the true force
        p ← p + v T + Σ C R f w × (time left)

    The sums are turned by the C of the interval's middle.
    """
    values, seconds = estimate.values.copy(), interval.seconds
    x, y, z = interval.sums[:, intervals.GYRO_ERRORS].dot(values[GYRO_ERRORS]).tolist()
    half_drift = turn(-x / 2, -y / 2, -z / 2)
    halfway = product(estimate.frame, half_drift)
    sums = matrix(halfway).dot(interval.sums)

    error = sums[:, intervals.ACCEL_ERRORS].dot(values[ACCEL_ERRORS])
    x, y, z = impulse = (sums[:, intervals.IMPULSE] - error).tolist()
    moved = seconds * (values[VELOCITY] - error / 2) + sums[:, intervals.DISPLACEMENT]
    values[POSITION] += moved[:2]
    values[VELOCITY] += x, y, z - (GRAVITY + values.item(GRAVITY_ERROR)) * interval.accel_seconds

    transition = _transition(sums, impulse, interval)
    covariance = transition.dot(estimate.covariance).dot(transition.T)
    predicted = Estimate(product(halfway, half_drift), values, covariance)
    return Prediction(predicted, transition, sums, impulse)


def _transition(sums: Floats, impulse: Vector, interval: Interval) -> Floats:
    """δθ, δψ ← δθ, δψ − C Σ R (δb + δS ω) dt
    δv ← δv + δθ × impulse − C Σ R (δd + δτa ω × a) w − δg Σ w
    δp ← δp + T × the mean of δv before and after

    δψ turns velocity and position along with the level frame, so it has no part in them, and
    gravity can never seem to show the heading.
    """
    x, y, z = impulse
    transition = _IDENTITY.copy()
    transition[ATTITUDE, GYRO_ERRORS] = -sums[:, intervals.GYRO_ERRORS]
    transition[VELOCITY, TILT] = (0.0, z), (-z, 0.0), (y, -x)
    transition[VELOCITY, ACCEL_ERRORS] = -sums[:, intervals.ACCEL_ERRORS]
    transition[CLIMB, GRAVITY_ERROR] = -interval.accel_seconds
    level = slice(VELOCITY.start, CLIMB)
    transition[POSITION] += interval.seconds / 2 * (transition[level] + _IDENTITY[level])
    return transition
