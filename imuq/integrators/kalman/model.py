"""The filter's state, its prediction over an interval, and the measurement equations.

A row's attitude in the filter's world is Rz(ψ) C R. R is the strapdown attitude, C takes the
strapdown frame to a level frame, and ψ is that frame's heading. C is corrected by multiplication,
as exp(δθ) C with a horizontal δθ; every other part of the state is corrected by addition.

The sensors are modelled as

    true rate  = ω − b − S ω             bias b; scale and misalignment S
    true force = a − d − τa ω × a        bias d; delay τa
    m = f + h + K f + τm ω × f           true field f; hard iron h; soft iron K; delay τm

A sensor that is late by τ reads a fixed vector v as v + τ ω × v. The earth's field is a vector in
the filter's world, and north is wherever that points; so m is linear in the field and in h, of
whatever size they are.

The cruise velocity is a steady horizontal one that turns as the body does, like a car's or a
runner's. Position is the displacement from the path that it predicts, so it stays small.

An interval is the samples between two updates. Its `sums` are the 3-row matrix of their
pre-integrated terms, whose columns `strapdown` names; w is the time in s that a reading covers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from imuq.integrators.kalman import strapdown
from imuq.integrators.kalman.settings import ALIGNMENT, FAULT, FIELD, MOTION, REST, SENSOR
from imuq.integrators.kalman.strapdown import Interval, Vector
from imuq.stream import Floats
from imuq.units import GRAVITY

# Single rotations and running means use plain floats, since numpy's cost per call would dominate.

Quaternion = tuple[float, float, float, float]


def product(p: Quaternion, q: Quaternion) -> Quaternion:
    """The quaternion product p q, scaled to unit length."""
    (a, b, c, d), (w, x, y, z) = p, q
    w, x, y, z = (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )
    size = math.hypot(w, x, y, z)
    return w / size, x / size, y / size, z / size


def rotation(x: float, y: float, z: float) -> Quaternion:
    """The quaternion of the rotation vector (x, y, z), in rad."""
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return math.cos(angle / 2), scale * x, scale * y, scale * z


def matrix(q: Quaternion) -> Floats:
    """The rotation matrix of a unit quaternion."""
    w, x, y, z = q
    xx, yy, zz = 2 * x * x, 2 * y * y, 2 * z * z
    xy, xz, yz, wx, wy, wz = 2 * x * y, 2 * x * z, 2 * y * z, 2 * w * x, 2 * w * y, 2 * w * z
    entries = (
        1 - yy - zz, xy - wz, xz + wy,
        xy + wz, 1 - xx - zz, yz - wx,
        xz - wy, yz + wx, 1 - xx - yy,
    )  # fmt: skip
    return np.array(entries).reshape(3, 3)


def tilted(q: Quaternion, vector: Vector) -> Vector:
    """The vector rotated by q. Precondition: q is a pure tilt, so its z component is 0."""
    (w, a, b, _), (x, y, z) = q, vector
    p, r, s = 2 * b * z, -2 * a * z, 2 * (a * y - b * x)
    return x + w * p + b * s, y + w * r - a * s, z + w * s + a * r - b * p


def rotation_to_vertical(x: float, y: float, z: float) -> Quaternion:
    """The shortest rotation that turns the vector (x, y, z) to +z."""
    angle, bearing = math.atan2(math.hypot(x, y), z), math.atan2(y, x)
    return rotation(angle * math.sin(bearing), -angle * math.cos(bearing), 0.0)


def tilt_and_heading(p: Quaternion, q: Quaternion) -> tuple[float, float, float]:
    """The tilt x, y and heading ψ, in rad, for which p = rotation(0, 0, ψ) rotation(x, y, 0) q."""
    difference = product(p, (q[0], -q[1], -q[2], -q[3]))
    heading = math.remainder(2 * math.atan2(difference[3], difference[0]), math.tau)
    w, x, y, _ = product(rotation(0.0, 0.0, -heading), difference)
    sine = math.hypot(x, y)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
    return scale * x, scale * y, heading


def mean_weight(seconds: float, memory: float) -> float:
    """1 − exp(−seconds / memory): the weight of a new value in an exponential running mean."""
    return -math.expm1(-seconds / memory)


def running_mean(mean: Vector, value: Vector, weight: float) -> Vector:
    """mean + weight × (value − mean), for 3-vectors."""
    (a, b, c), (x, y, z) = mean, value
    return a + weight * (x - a), b + weight * (y - b), c + weight * (z - c)


# Indices into the state vector. Without a magnetometer it ends at INERTIAL_SIZE.

TILT = slice(0, 2)
HEADING = 2
VELOCITY = slice(3, 6)
CLIMB = 5
POSITION = slice(6, 8)
CRUISE = slice(8, 10)
GRAVITY_ERROR = 10
GYRO_BIAS = slice(11, 14)
GYRO_GAIN = slice(14, 23)
ACCEL_BIAS = slice(23, 26)
ACCEL_DELAY = 26
INERTIAL_SIZE = 27
HARD_IRON = slice(27, 30)
SOFT_IRON = slice(30, 35)  # K, as multiples of SOFT_SHAPES.
MAG_DELAY = 35
EARTH_FIELD = slice(36, 39)
SIZE = 39

ATTITUDE = slice(TILT.start, HEADING + 1)
DYNAMIC = slice(TILT.start, CRUISE.stop)  # The states that change in a prediction.
GYRO_ERRORS = slice(GYRO_BIAS.start, GYRO_GAIN.stop)
ACCEL_ERRORS = slice(ACCEL_BIAS.start, ACCEL_DELAY + 1)
IRONS = slice(HARD_IRON.start, SOFT_IRON.stop)
DISTORTIONS = slice(SOFT_IRON.start, MAG_DELAY + 1)

# A basis of the symmetric matrices with no trace. A common scale would only change the unit.
_SHEARS = [np.abs(np.cross(np.eye(3), axis)) for axis in np.eye(3)[::-1]]  # In xy, xz and yz.
SOFT_SHAPES = np.array([*_SHEARS, np.diag([1, -1, 0]), np.diag([-1, -1, 2]) / math.sqrt(3)])

_IDENTITIES = {size: np.eye(size) for size in (INERTIAL_SIZE, SIZE)}


@dataclass(slots=True)
class Estimate:
    """The state and its error covariance P."""

    frame: Quaternion  # C, from the strapdown frame to the level frame.
    values: Floats  # The state vector, indexed as above. TILT is always zero, as C holds it.
    covariance: Floats

    @property
    def variances(self) -> Floats:
        """The covariance's diagonal, which can be written to."""
        return self.covariance.ravel()[:: len(self.values) + 1]

    @property
    def tilt_variance(self) -> float:
        """The mean square of the angle between the true and the estimated vertical, rad²."""
        return self.covariance.item(0, 0) + self.covariance.item(1, 1)

    @property
    def bias_variance(self) -> float:
        """The trace of the gyro bias's covariance, in (rad/s)²."""
        entry, x = self.covariance.item, GYRO_BIAS.start
        return entry(x, x) + entry(x + 1, x + 1) + entry(x + 2, x + 2)

    def heading(self, from_north: bool) -> float:
        """The heading ψ in rad; if `from_north`, relative to the estimated earth field."""
        heading = self.values.item(HEADING)
        if from_north:
            x, y, _ = self.values[EARTH_FIELD].tolist()
            heading -= math.atan2(y, x)
        return heading

    def heading_variance(self, from_north: bool) -> float:
        """The variance of `heading`, in rad²; infinite from north if no field is known."""
        if not from_north:
            return self.covariance.item(HEADING, HEADING)
        x, y, _ = self.values[EARTH_FIELD].tolist()
        if not (square := x * x + y * y):
            return math.inf
        gradient = np.zeros(SIZE)
        gradient[HEADING], gradient[EARTH_FIELD] = 1.0, (y / square, -x / square, 0.0)
        return float(self.covariance.dot(gradient).dot(gradient))

    def corrected(self, error: Floats, covariance: Floats) -> "Estimate":
        """This estimate plus an error state (the tilt by multiplication), with a new covariance."""
        values = self.values + error
        values[TILT] = 0.0
        tilt = rotation(error.item(0), error.item(1), 0.0)
        return Estimate(product(tilt, self.frame), values, covariance)


def _sensor_variances() -> Floats:
    """The initial variance of each state: those of the sensors' errors, and 0 for the rest."""
    stds = np.zeros(SIZE)
    stds[GRAVITY_ERROR] = SENSOR.gravity
    stds[GYRO_BIAS] = SENSOR.gyro_bias
    stds[GYRO_GAIN] = np.where(np.eye(3), SENSOR.scale, SENSOR.misalignment).ravel()
    stds[ACCEL_BIAS] = SENSOR.accel_bias
    stds[ACCEL_DELAY] = SENSOR.accel_delay
    stds[MAG_DELAY] = FIELD.delay
    return stds**2


_SENSOR_VARIANCES = _sensor_variances()
_SENSOR_WALKS = _SENSOR_VARIANCES / SENSOR.drift_time
_SENSOR_WALKS[GYRO_BIAS] = SENSOR.bias_walk**2


def first_estimate(frame: Quaternion, with_mag: bool) -> Estimate:
    """The estimate before any reading, in which only the sensors' errors are uncertain."""
    size = SIZE if with_mag else INERTIAL_SIZE
    return Estimate(frame, np.zeros(size), np.diag(_SENSOR_VARIANCES[:size]))


def aligned_covariance(start_cruise: float) -> Floats:
    """The DYNAMIC states' covariance after coarse levelling. `start_cruise` is the sigma, in m/s,
    of the cruise; that error is also in the horizontal velocity, so the two are correlated."""
    stds = np.zeros(DYNAMIC.stop)
    stds[TILT], stds[POSITION] = ALIGNMENT.aligned, ALIGNMENT.position
    stds[VELOCITY] = MOTION.start_speed
    cruise = np.zeros((DYNAMIC.stop, 2))
    cruise[CRUISE] = cruise[VELOCITY.start : CLIMB] = start_cruise * np.eye(2)
    return np.diag(stds**2) + cruise.dot(cruise.T)


def allow_for_sampling(estimate: Estimate, step: float) -> None:
    """Set the delay states to −step / 2 and add (step / 2)² to their variances, in place, for a
    sample interval `step` in s. The sums place each reading in the middle of its step, which is
    right for a mean over the step; but it may as well be from the step's end, half a step later."""
    delays = [delay for delay in (ACCEL_DELAY, MAG_DELAY) if delay < len(estimate.values)]
    estimate.values[delays] = -step / 2
    estimate.variances[delays] += (step / 2) ** 2


@dataclass(slots=True)
class Prediction:
    """The result of `predict` for one interval. Vectors are in the level frame."""

    estimate: Estimate  # The prior at the interval's end.
    transition: Floats  # F = ∂(error at the interval's end) / ∂(error at its start).
    halfway: Quaternion  # C at the middle of the interval.
    sums: Floats  # That C times the interval's sums.
    drift_rate: Vector  # rad/s: the mean of R (b + S ω), in the strapdown frame.
    angle: Vector  # (Σ C R dt) (mean ω − b): the rotation in the interval, rad.
    impulse: Vector  # ∫ true force dt, m/s.


def predict(estimate: Estimate, interval: Interval) -> Prediction:
    """Propagate the state, and P ← F P Fᵀ, over an interval of length T. `add_noise` adds Q.

        C ← C exp(−Σ R (b + S ω) dt)
        v ← v + Σ (C R f − g) w                  f is the true force
        c ← Rz(the turn about the vertical) c    c is the cruise velocity
        p ← p + (v − the mean of c) T + Σ C R f w × (time left)

    The sums are rotated by the C of the interval's middle. In p, the accelerometer's errors are
    taken to act at T / 2.
    """
    values, seconds = estimate.values.copy(), interval.seconds
    x, y, z = interval.sums[:, strapdown.GYRO_ERRORS].dot(values[GYRO_ERRORS]).tolist()  # Drift.
    half_drift, duration = rotation(-x / 2, -y / 2, -z / 2), seconds or 1.0
    drift_rate = x / duration, y / duration, z / duration
    halfway = product(estimate.frame, half_drift)
    sums = matrix(halfway).dot(interval.sums)

    turned = sums[:, strapdown.TIME_INTEGRAL].dot(interval.gyro - values[GYRO_BIAS]).tolist()
    cos, sin = math.cos(turned[2]), math.sin(turned[2])
    ex, ey, ez = sums[:, strapdown.ACCEL_ERRORS].dot(values[ACCEL_ERRORS]).tolist()
    (x, dx), (y, dy), (z, dz) = sums[:, strapdown.IMPULSE : strapdown.DISPLACEMENT + 1].tolist()
    x, y, z = impulse = x - ex, y - ey, z - ez  # m/s, less the accelerometer's errors e.
    vx, vy, vz, px, py, cx, cy, gravity = values[VELOCITY.start : GRAVITY_ERROR + 1].tolist()
    new_cx, new_cy = cos * cx - sin * cy, sin * cx + cos * cy
    climb = vz + z - (GRAVITY + gravity) * interval.accel_seconds
    px = px + seconds * (vx - (ex + cx + new_cx) / 2) + dx
    py = py + seconds * (vy - (ey + cy + new_cy) / 2) + dy
    values[VELOCITY.start : CRUISE.stop] = vx + x, vy + y, climb, px, py, new_cx, new_cy

    height = dz - seconds * ez / 2  # m; see `_transition`.
    transition = _transition(len(values), sums, impulse, height, (cos, sin), interval)
    covariance = transition.dot(estimate.covariance).dot(transition.T)
    predicted = Estimate(product(halfway, half_drift), values, covariance)
    return Prediction(predicted, transition, halfway, sums, drift_rate, turned, impulse)


# The rows and columns of F's single entries: those of velocity, of position and of the cruise.
_SPARSE = np.transpose(
    [
        *[(3, 1), (4, 0), (5, 0), (5, 1), (CLIMB, GRAVITY_ERROR)],
        *[(6, 1), (6, 3), (6, 8), (6, 9), (7, 0), (7, 4), (7, 8), (7, 9)],
        *[(8, 8), (8, 9), (9, 8), (9, 9)],
    ]
)
_SPARSE_PLACES = {size: _SPARSE[0] * size + _SPARSE[1] for size in _IDENTITIES}


def _transition(
    size: int, sums: Floats, impulse: Vector, height: float, yaw: Vector, interval: Interval
) -> Floats:
    """F, the Jacobian of `predict`. `yaw` is the cosine and sine of the turn about the vertical.

        δθ, δψ ← δθ, δψ + Δ,  where Δ = −C Σ R (δb + δS ω) dt
        δv ← δv + δθ × impulse + E − δg Σ w,  where E = −C Σ R (δd + δτa ω × a) w
        δp ← δp + δθ × (0, 0, height) + T (δv + E / 2 − the mean of δc before and after)
        δc ← Rz(the turn about the vertical) δc

    `height` is the vertical part of Σ C R f w × (time left), in m. δψ rotates velocity and position
    along with the level frame, so it has no part in them, and gravity never measures the heading.

    Two effects within the interval are left out. Δ / 2 acts on δv and δp as δθ does, so F lets a
    gyro error reach them half an interval late. And an error of the turn about the vertical,
    from δb or δθ, turns the cruise, which F leaves to the cruise's process noise.
    """
    (x, y, z), (cos, sin), half = impulse, yaw, interval.seconds / 2
    along, across, opposite = -half * (1 + cos), half * sin, -sums
    transition = _IDENTITIES[size].copy()
    transition[ATTITUDE, GYRO_ERRORS] = opposite[:, strapdown.GYRO_ERRORS]
    transition[VELOCITY, ACCEL_ERRORS] = opposite[:, strapdown.ACCEL_ERRORS]
    transition[POSITION, ACCEL_ERRORS] = half * opposite[:2, strapdown.ACCEL_ERRORS]
    entries = (
        z, -z, y, -x, -interval.accel_seconds,
        height, 2 * half, along, across, -height, 2 * half, -across, along,
        cos, -sin, sin, cos,
    )  # fmt: skip
    transition.put(_SPARSE_PLACES[size], entries)
    return transition


@dataclass(slots=True)
class ProcessNoise:
    """The variance that an interval adds to each state, besides the sensors' constant noise."""

    tilt: float = 0.0  # rad², as are the next two.
    past_tilt: float = 0.0  # A tilt error FAULT.lag old, and so correlated with velocity.
    heading: float = 0.0
    velocity: float = 0.0  # (m/s)², horizontal.
    climb: float = 0.0  # (m/s)², vertical.
    position: float = 0.0  # m².
    cruise: float = 0.0  # (m/s)².
    bias: float = 0.0  # (rad/s)², of the gyro.
    hard_iron: float = 0.0  # In the magnetometer's unit squared, as are the two for the field.
    soft_iron: float = 0.0  # No unit.
    field: float = 0.0  # Of the earth's field.
    strength_and_dip: float = 0.0  # Of the field, along its horizontal part and vertically.


def add_noise(prediction: Prediction, interval: Interval, noise: ProcessNoise) -> None:
    """P ← P + Q, in place: the sensors' constant noise, the adaptive `noise`, and clipping."""
    estimate, seconds = prediction.estimate, interval.seconds
    covariance, size = estimate.covariance, len(estimate.values)
    gyro = seconds * (SENSOR.gyro_noise**2 + SENSOR.rate_noise**2 * interval.rate_square)
    attitude = gyro + interval.angle_noise
    accel, gravity_leak = interval.velocity_noise, GRAVITY * FAULT.lag  # Leak: m/s per rad of tilt.
    tilt = attitude + noise.tilt + noise.past_tilt
    speed = accel + noise.velocity + gravity_leak**2 * noise.past_tilt  # Horizontal velocity.

    added = _SENSOR_WALKS[:size] * seconds
    added[DYNAMIC] = (
        tilt, tilt, attitude + noise.heading, speed, speed, accel + noise.climb,
        noise.position, noise.position, noise.cruise, noise.cruise,
    )  # fmt: skip
    added[GYRO_BIAS] = SENSOR.bias_walk**2 * seconds + noise.bias
    # A past tilt about y (state 1) has leaked gravity into v_x (3), and one about x (0) into v_y.
    covariance[1, 3] = covariance[3, 1] = covariance.item(1, 3) + gravity_leak * noise.past_tilt
    covariance[0, 4] = covariance[4, 0] = covariance.item(0, 4) - gravity_leak * noise.past_tilt
    if interval.clipped:
        missed = prediction.sums[:, strapdown.CLIPPED_ANGLE]
        covariance[ATTITUDE, ATTITUDE] += np.outer(missed, missed)
    if size == SIZE:  # With a magnetometer.
        x, y, _ = estimate.values[EARTH_FIELD].tolist()
        north, west = EARTH_FIELD.start, EARTH_FIELD.start + 1
        along = noise.strength_and_dip / (x * x + y * y or 1.0)
        added[HARD_IRON], added[SOFT_IRON] = noise.hard_iron, noise.soft_iron
        field, up = noise.field, noise.strength_and_dip
        added[EARTH_FIELD] = field + along * x * x, field + along * y * y, field + up
        shared = covariance.item(north, west) + along * x * y
        covariance[north, west] = covariance[west, north] = shared
    variances = estimate.variances
    variances += added


# The measurements, and the Kalman update.

_ON_CRUISE = {size: each[np.r_[POSITION, CLIMB]] for size, each in _IDENTITIES.items()}


class Measurement(NamedTuple):
    """A linearised measurement: residual ≈ jacobian × (true state − estimate) + noise."""

    residual: Vector
    jacobian: Floats
    variances: Vector  # Of the noise in each element of the residual: the diagonal of R.


def cruise_measurement(estimate: Estimate, climb_square: float, seconds: float) -> Measurement:
    """A pseudo-measurement, over `seconds`, that the horizontal displacement (m) from the path at
    cruise velocity and the vertical speed (m/s) are 0. The latter's expected square is
    `climb_square`. This makes the tilt observable: an error δθ adds ½ g δθ t² to the displacement,
    soon more than a hand does, and adds to the vertical speed in a sideways acceleration."""
    climb, x, y = estimate.values[CLIMB : POSITION.stop].tolist()
    position = MOTION.position_noise**2 / seconds
    variances = position, position, MOTION.climb_noise**2 * climb_square / seconds
    return Measurement((-x, -y, -climb), _ON_CRUISE[len(estimate.values)], variances)


def zero_rate_measurement(
    estimate: Estimate, interval: Interval, rate_change: float
) -> Measurement:
    """The measurement mean ω = b, at rest. `rate_change`, rad/s between intervals, adds noise."""
    variance = REST.noise**2 / interval.seconds + (REST.change_noise * rate_change) ** 2
    residual = interval.gyro - estimate.values[GYRO_BIAS]
    jacobian = _IDENTITIES[len(estimate.values)][GYRO_BIAS]
    return Measurement(residual.tolist(), jacobian, [variance] * 3)


_FIELD_ITSELF = _IDENTITIES[SIZE][EARTH_FIELD]
_SHAPES_BY_FIELD = SOFT_SHAPES.transpose(1, 0, 2).reshape(-1, 3)


def field_residual(estimate: Estimate, sums: Floats) -> tuple[Floats, Floats]:
    """The residual and Jacobian of mean R m = e + R h + R K Rᵀ e + τm Rω × e, for the field e.

    `sums` and the results are in the level frame. The Jacobian's columns for the attitude and for e
    leave out the parts that are proportional to K and to τm ω.
    """
    values = estimate.values
    heading = values.item(HEADING)
    cos, sin = math.cos(heading), math.sin(heading)
    x, y, z = values[EARTH_FIELD].tolist()
    x, y = cos * x + sin * y, cos * y - sin * x  # e, from the world to the level frame.
    axes, (p, q, r) = sums[:, strapdown.MAG_AXES], sums[:, strapdown.MAG_RATE].tolist()  # R, Rω.

    # The angles act on the expected field, not the measured one, which may be disturbed.
    jacobian = _FIELD_ITSELF.copy()
    jacobian[:, HARD_IRON] = axes
    jacobian[:, SOFT_IRON] = axes.dot(_SHAPES_BY_FIELD.dot(np.dot((x, y, z), axes)).reshape(3, -1))
    jacobian[:, MAG_DELAY] = q * z - r * y, r * x - p * z, p * y - q * x
    jacobian[:2, EARTH_FIELD.start : -1] = (cos, sin), (-sin, cos)
    residual = sums[:, strapdown.FIELD] - jacobian.dot(values)
    jacobian[:, ATTITUDE] = (0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)
    return residual, jacobian


def update(estimate: Estimate, measurements: Sequence[Measurement]) -> tuple[Floats, Floats]:
    """The correction K × residual and the covariance P − K H P, for K = P Hᵀ (H P Hᵀ + R)⁻¹."""
    jacobian = np.concatenate([each.jacobian for each in measurements])
    cross_covariance = jacobian.dot(estimate.covariance)
    innovation_covariance = cross_covariance.dot(jacobian.T)
    variances = [v for each in measurements for v in each.variances]
    innovation_covariance.ravel()[:: len(variances) + 1] += variances
    gain = cross_covariance.T.dot(np.linalg.inv(innovation_covariance))
    error = gain.dot([r for each in measurements for r in each.residual])
    covariance = estimate.covariance - gain.dot(cross_covariance)
    covariance += covariance.T.copy()  # Averaged with its transpose, to stay symmetric.
    covariance *= 0.5
    return error, covariance
