"""Adaptive noise: Q and R follow running means of the innovations (covariance matching).

No fixed noise suits both a good gyro and a faulty one, or both a hand and a car. A persistent
innovation has two explanations. A horizontal force is a tilt error or an acceleration; a field away
from north is a heading error or a disturbance. A gyro error rotates the vector and keeps its norm,
whereas the surroundings add to it. A test between these two hypotheses gives the probability of a
gyro fault, which divides the noise between the attitude and the motion or field.

An interval is the time T between two updates. The cruise velocity is steady and horizontal, and
turns with the body. `ahead` is the NoiseLevels of the near future in the smoother, and else zeros.
"""

import math
from typing import NamedTuple

import numpy as np

from imuq.integrators.kalman import model, settings
from imuq.integrators.kalman.model import Estimate, Prediction, ProcessNoise, mean_weight
from imuq.integrators.kalman.settings import FAULT, FIELD, IRON, MOTION, SENSOR, VEHICLE
from imuq.integrators.kalman.strapdown import Interval, Vector
from imuq.stream import Floats
from imuq.units import GRAVITY

LARGEST_EXPONENT = 30.0  # Odds beyond e to this power are certainty, and could overflow.


class NoiseLevels(NamedTuple):
    """The squared quantities of one interval from which the adaptive noise is computed."""

    tilt_noise: float = 0.0  # rad²: the variance added to the tilt for a gyro fault.
    tilt_rate_square: float = 0.0  # (rad/s)²: the squared rate of roll and pitch.
    acceleration_square: float = 0.0  # (m/s²)²: the sustained horizontal acceleration.
    speed_square: float = 0.0  # (m/s)²: the horizontal speed, less the cruise velocity.
    climb_square: float = 0.0  # (m/s)²: the vertical speed.
    disturbance: float = 0.0  # The field's innovation, in units of its strength.


def fault_variance(square: float, expected: float, probability: float, seconds: float) -> float:
    """The variance, in rad², to add to an angle whose squared innovation is `square`, in rad².
    It is growth × seconds × x × e / (1 + e), with x = `probability` of a gyro fault × `square`. The
    factor e = (x / expected)⁴ is a soft χ² gate: x well below `expected` adds almost nothing."""
    attributed = probability * square
    excess = (attributed / expected) ** 4
    return FAULT.growth * seconds * attributed * excess / (1 + excess)


class ForceNoise:
    """Adaptive process noise for the attitude and the motion, from the specific force."""

    def __init__(self, assumed_acceleration: float) -> None:
        """`assumed_acceleration` is a guess at the sustained horizontal one at the start, m/s²."""
        self.tilt_noise = self.tilt_rate_square = 0.0  # These five are as in NoiseLevels,
        self.acceleration_square = self.speed_square = self.climb_square = 0.0  # for one interval.
        self.expected_climb_square = 0.0  # (m/s)²: the vertical speed that the noise now assumes.
        self._mean_tilt_rate_square = 0.0  # (rad/s)²: a running mean.
        self._horizontal_variance = self._vertical_variance = 0.0  # (m/s²)², of the filtered force.
        self._peak_square = 0.0  # (m/s²)²: the decaying peak of `acceleration_square`.
        self._assumed_square = assumed_acceleration**2  # (m/s²)². It decays as the peak does.
        self._drift = 0j  # rad: the decaying sum of the tilt corrections, as x + iy.
        self._drift_variance = 0.0  # rad²: the expected |_drift|² in a consistent filter.
        self.restart()

    def restart(self) -> None:
        """Reset the filtered forces and the speeds, after tilt and velocity were aligned anew."""
        self._forces: list[Vector] = [(0.0, 0.0, GRAVITY)] * 3  # m/s²: after 1, 2 and 3 low-passes.
        self._mean_speed_square = self._mean_climb_square = MOTION.start_speed**2  # (m/s)².

    def noise(
        self,
        prediction: Prediction,
        interval: Interval,
        tilt_aligned: bool,
        still: bool,
        ahead: NoiseLevels,
    ) -> ProcessNoise:
        """Update the statistics with an interval, and return its process noise. With T its length,

            tilt      drift_growth T max(|Σ corrections|² − its expectation, 0)    a whiteness test
            past_tilt `fault_variance` of the filtered force's angle from the vertical
            velocity  duration T a² (a² / (a² + threshold²))², for the sustained acceleration a
            position  position_walk² T × the mean squared speed; climb likewise

        The force is used only if `tilt_aligned`. `still` means that the body rests.
        """
        seconds = interval.seconds
        self.tilt_noise = self.acceleration_square = 0.0
        if seconds:
            roll, pitch, _ = prediction.angle
            self.tilt_rate_square = (roll * roll + pitch * pitch) / seconds**2
            change = self.tilt_rate_square - self._mean_tilt_rate_square
            self._mean_tilt_rate_square += mean_weight(seconds, FAULT.tilt_rate_memory) * change
            if tilt_aligned and interval.accel_seconds:
                self._attribute_force(prediction, interval, still)

        drift = FAULT.drift_growth * seconds * max(abs(self._drift) ** 2 - self._drift_variance, 0)
        sustained = max(self._peak_square, self._assumed_square, ahead.acceleration_square)
        gate = (sustained / (sustained + VEHICLE.threshold**2)) ** 2
        walk = seconds * VEHICLE.duration * sustained * gate
        speed_square = MOTION.min_speed**2 + self._mean_speed_square + ahead.speed_square
        climb_square = MOTION.min_speed**2 + self._mean_climb_square + ahead.climb_square
        self.expected_climb_square = climb_square
        return ProcessNoise(
            tilt=drift + ahead.tilt_noise,
            past_tilt=self.tilt_noise,
            heading=FAULT.heading_fraction * (self.tilt_noise + drift + ahead.tilt_noise),
            velocity=walk,
            climb=seconds * MOTION.climb_walk**2 * climb_square,
            position=seconds * MOTION.position_walk**2 * speed_square,
            cruise=seconds * MOTION.cruise_walk**2 + VEHICLE.along_cruise * walk,
            bias=min(FAULT.bias_fraction * self.tilt_noise, seconds * FAULT.max_bias_walk**2),
        )

    def _attribute_force(self, prediction: Prediction, interval: Interval, still: bool) -> None:
        """Low-pass the force f; split its horizontal part into `tilt_noise` and an acceleration.
        Rotated gravity has |f| = g, and gravity plus a horizontal acceleration has f_z = g. So the
        odds of a gyro fault are the prior odds × exp(((f_z − g)² − (|f| − g)²) / 2σ²): a likelihood
        ratio test between two Gaussian hypotheses."""
        prior, seconds = prediction.estimate, interval.seconds
        force = [impulse / interval.accel_seconds for impulse in prediction.impulse]
        fast, slow, sustained = self._forces
        weight = mean_weight(seconds, FAULT.force_memory)
        a, b, c = fast = model.running_mean(fast, force, weight)
        x, y, z = slow = model.running_mean(slow, fast, weight)
        sustained = model.running_mean(sustained, slow, mean_weight(seconds, VEHICLE.smoothing))
        self._forces = [fast, slow, sustained]
        weight = mean_weight(seconds, FAULT.variance_memory)
        horizontal = (a - x) ** 2 + (b - y) ** 2
        self._horizontal_variance += weight * (horizontal - self._horizontal_variance)
        self._vertical_variance += weight * ((c - z) ** 2 - self._vertical_variance)

        gravity = GRAVITY + prior.values.item(model.GRAVITY_ERROR)
        variance = FAULT.norm_tolerance**2 + FAULT.norm_variance_weight * self._vertical_variance
        variance += prior.covariance.item(model.GRAVITY_ERROR, model.GRAVITY_ERROR)
        log_ratio = ((z - gravity) ** 2 - (math.hypot(x, y, z) - gravity) ** 2) / (2 * variance)
        odds = FAULT.odds + FAULT.resting_odds * still
        odds += self._mean_tilt_rate_square / FAULT.tilt_rate**2
        odds *= math.exp(min(log_ratio, LARGEST_EXPONENT))
        fault_probability = odds / (1 + odds)

        expected_force = FAULT.min_force**2 + FAULT.variance_gate * self._horizontal_variance
        expected = expected_force / GRAVITY**2 + FAULT.angle_gate * prior.tilt_variance
        tilt = math.atan2(math.hypot(x, y), z)
        self.tilt_noise = fault_variance(tilt**2, expected, fault_probability, seconds)
        self.acceleration_square = (1 - fault_probability) * (sustained[0] ** 2 + sustained[1] ** 2)
        decay = _acceleration_decay(seconds, self._mean_tilt_rate_square)
        self._peak_square = max(decay * self._peak_square, self.acceleration_square)
        self._assumed_square *= 0.0 if still and _is_quiet(force, interval) else decay

    def after_update(
        self, prior: Estimate, error: Floats, posterior: Estimate, seconds: float
    ) -> None:
        """Rotate the filtered forces by a Kalman update's tilt correction, error[:2] in rad, and
        add that to `_drift`. Then update the squared speeds and their means from the `prior`."""
        x, y = error.item(0), error.item(1)
        correction = model.rotation(x, y, 0.0)
        self._forces = [model.tilted(correction, force) for force in self._forces]
        # In a consistent filter, corrections are independent and have the variance they remove.
        decay = math.exp(-seconds / FAULT.drift_memory)
        self._drift = decay * self._drift + complex(x, y)
        removed_variance = prior.tilt_variance - posterior.tilt_variance
        self._drift_variance = decay**2 * self._drift_variance + removed_variance

        x, y, z = prior.values[model.VELOCITY].tolist()
        cruise_x, cruise_y = prior.values[model.CRUISE].tolist()
        self.speed_square, self.climb_square = (x - cruise_x) ** 2 + (y - cruise_y) ** 2, z * z
        weight = mean_weight(seconds, MOTION.speed_memory)
        self._mean_speed_square += weight * (self.speed_square - self._mean_speed_square)
        self._mean_climb_square += weight * (self.climb_square - self._mean_climb_square)


def _acceleration_decay(seconds: float, tilt_rate_square: float) -> float:
    """The factor by which a remembered squared acceleration decays in T = `seconds`:
    exp(−T (1 / memory + forgetting × tilt rate²)). A body that tilts a lot is no vehicle."""
    rate = 1 / VEHICLE.memory + VEHICLE.tilt_rate_forgetting * tilt_rate_square
    return math.exp(-seconds * rate)


def _is_quiet(force: Vector, interval: Interval) -> bool:
    """Whether noise is low and the mean `force` (m/s²) has gravity's norm, as with no engine on."""
    low_noise = interval.velocity_noise < VEHICLE.quiet_noise**2 * interval.accel_seconds
    return low_noise and abs(math.hypot(*force) - GRAVITY) < VEHICLE.quiet_force


class FieldNoise:
    """Adaptive noise for the heading, the iron, the field and the magnetic measurement.
    Innovations are in units of the field's strength: along north, across it, and up."""

    MAX_SQUARE = 10.0  # The most that one innovation² can add to a mean.

    def __init__(self) -> None:
        self.mean: Vector = (0.0, 0.0, 0.0)  # The running mean of the innovation.
        self.predicted = 0.0  # The innovation² that the covariance predicted: tr(H P Hᵀ).
        # The innovation's square, and its means over FIELD.memory and FIELD.usual_memory.
        self.present = self.recent = self.usual = 0.0
        self._shape_error = 0.0  # The mean innovation² in strength and dip only, not in bearing.
        self._rate_square = 0.0  # (rad/s)²: the running mean of |ω|².
        self._usual_seconds = 0.0  # The time over which `usual` is averaged so far.

    def update(
        self,
        noise: ProcessNoise,
        innovation: Vector,
        predicted: float,
        prior: Estimate,
        interval: Interval,
        ahead: NoiseLevels,
    ) -> float:
        """Take in an innovation ν whose `predicted` square is tr(H P Hᵀ). Raise the process `noise`
        in place, and return the measurement's variance R, in the magnetometer's unit squared."""
        north, across, up = innovation
        x, y, z = prior.values[model.EARTH_FIELD].tolist()
        strength_square = x * x + y * y + z * z
        cos_dip = math.sqrt((x * x + y * y) / strength_square)
        square = north * north + across * across + up * up
        self.present = min(square, self.MAX_SQUARE)
        weight = mean_weight(interval.mag_seconds, FIELD.memory)
        self.mean = model.running_mean(self.mean, innovation, weight)
        self.recent += weight * (self.present - self.recent)
        self._rate_square += weight * (interval.rate_square - self._rate_square)
        shape_error = (math.hypot(cos_dip + north, across) - cos_dip) ** 2 + up * up
        self._shape_error += weight * (min(shape_error, self.MAX_SQUARE) - self._shape_error)

        noise.heading += self._heading_noise(prior, cos_dip, interval.seconds)
        iron = self._iron_noise(interval)
        noise.soft_iron += iron
        noise.hard_iron += iron * strength_square
        noise.strength_and_dip += interval.seconds * FIELD.walk**2 * strength_square
        from_iron = 3 * noise.hard_iron / strength_square
        self.predicted = predicted + cos_dip**2 * noise.heading + from_iron
        density = self._noise_density(square, interval.mag_seconds)
        return strength_square * (density + ahead.disturbance) / interval.mag_seconds

    def _heading_noise(self, prior: Estimate, cos_dip: float, seconds: float) -> float:
        """The heading's process noise, rad², for a field that points away from north because of a
        gyro fault, whose probability is ω² / (ω² + FAULT.turn_rate²). `gate` is the bearing² that
        is expected with no fault. It grows with errors of strength and dip, which no gyro causes.
        """
        gate = FAULT.min_bearing**2 + FAULT.bearing_gate * self._shape_error / (cos_dip**2 or 1e-9)
        gate += FAULT.angle_gate * prior.covariance.item(model.HEADING, model.HEADING)
        fault_probability = self._rate_square / (self._rate_square + FAULT.turn_rate**2)
        bearing = math.atan2(self.mean[1], cos_dip + self.mean[0])
        return fault_variance(bearing**2, gate, fault_probability, seconds)

    def _iron_noise(self, interval: Interval) -> float:
        """The variance to add to the iron, in strengths²: T (w² |ω| + a slow drift). It walks by
        w = walk_gain × m / (1 + m / max_innovation²) per √rad, where m is the recent mean |ν|²."""
        walk = IRON.walk_gain * self.recent / (1 + self.recent / IRON.max_innovation**2)
        drift = IRON.calibrated**2 / SENSOR.drift_time
        return interval.seconds * (walk**2 * math.sqrt(interval.rate_square) + drift)

    def _noise_density(self, square: float, seconds: float) -> float:
        """The squared noise density, in strengths² s, for |ν|² = `square`; also updates `usual`.
        It is FIELD.noise² + outlier_noise x (1 + x / expected), where x is the excess of |ν|² over
        twice the predicted one. So an outlier has little weight, as under Student's t."""
        expected = FIELD.min_usual**2 + self.usual + 2 * self.predicted  # The usual |ν|².
        self._usual_seconds = min(self._usual_seconds + seconds, FIELD.usual_memory)
        capped = min(self.present, FIELD.usual_growth * expected)
        self.usual += seconds / self._usual_seconds * (capped - self.usual)
        excess = max(square - 2 * self.predicted, 0.0)
        return FIELD.noise**2 + FIELD.outlier_noise * excess * (1 + excess / expected)


def lookahead_levels(first_pass: Floats, seconds: Floats, rate_squares: Floats) -> Floats:
    """For each of n intervals, the NoiseLevels of those that follow it, as an (n, 6) array. The
    inputs are each one's NoiseLevels in the filter's first pass, its length T and its mean ω².

    Going backwards in time, the acceleration is a decaying peak, and the tilt rate, speeds and
    disturbance are running means. A gyro fault is detected late, so its tilt noise is shared among
    the intervals before it, in proportion to ω² T exp(−t / SECOND_PASS.lead), t seconds earlier."""
    lead, gain = settings.SECOND_PASS.lead, settings.SECOND_PASS.weight
    decays = np.exp(-seconds / lead)
    weights = seconds * (rate_squares + SENSOR.gyro_bias**2)  # ω² T, with a floor on ω².
    weight_sums, total = np.empty(len(first_pass)), 0.0
    for index, (decay, weight) in enumerate(zip(decays, weights, strict=True)):
        weight_sums[index] = total = decay * total + weight

    ahead = np.empty_like(first_pass)
    means = np.zeros(3)  # Of speed_square, climb_square and disturbance.
    noise_per_weight = tilt_rate_square = sustained = 0.0
    for index in reversed(range(len(first_pass))):
        levels, duration = NoiseLevels(*first_pass[index].tolist()), seconds.item(index)
        noise_per_weight += gain * levels.tilt_noise / (weight_sums[index] or 1.0)
        change = levels.tilt_rate_square - tilt_rate_square
        tilt_rate_square += mean_weight(duration, FAULT.tilt_rate_memory) * change
        sustained *= _acceleration_decay(duration, tilt_rate_square)
        sustained = max(sustained, levels.acceleration_square)
        means += mean_weight(duration, MOTION.speed_memory) * (gain * first_pass[index, 3:] - means)
        ahead[index] = noise_per_weight * weights[index], tilt_rate_square, sustained, *means
        noise_per_weight *= decays[index]
    return ahead
