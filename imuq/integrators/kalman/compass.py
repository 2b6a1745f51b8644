"""The magnetometer's measurement, its reference field, and the search for large hard iron.

R is the gyro-only attitude, from the body to the strapdown frame; m is the reading, h the hard iron
and e the earth's field, all in the magnetometer's unit. `sums` holds an interval's means of R and
R m, rotated to the level frame. To adopt a field is to take the present reading for e. "Iron" is
hard and soft iron. Innovations are in units of the field's strength, |e|."""

import math

import numpy as np

from imuq.integrators.kalman import model, strapdown
from imuq.integrators.kalman.model import EARTH_FIELD, HARD_IRON, Estimate, Prediction, ProcessNoise
from imuq.integrators.kalman.noise import FieldNoise, NoiseLevels
from imuq.integrators.kalman.settings import ALIGNMENT, FIELD, IRON, SIGMA
from imuq.integrators.kalman.strapdown import Interval, Vector
from imuq.report import Report
from imuq.stream import Floats

# In µT, gauss, nT and T, and as a unit vector. Milligauss look like raw counts.
EARTH_STRENGTHS = (20.0, 70.0), (0.2, 0.7), (2e4, 7e4), (2e-5, 7e-5), (0.8, 1.25)
UNKNOWN_FIELD = 10.0  # The sigma of a field that is about to be adopted, times its strength.
_AXES_AND_FIELD = slice(strapdown.MAG_AXES.start, strapdown.FIELD + 1)


class HardIronSearch:
    """Detects hard iron far beyond the filter's sigma, by least squares with fading memory. The
    filter's prior on iron is narrow, lest a disturbance be fitted as iron; a detection widens it.
    For attitude R, reading m and hard iron h, R m = R h + e. The local field e changes little
    within seconds, so the deviations of R and R m from their running means are linear in h."""

    def __init__(self) -> None:
        self.rotation_sum = 0.0  # The recent rotation, rad² s: the trace of the normal matrix.
        self.axes_observed = [False] * 3  # Whether rotation ever made h observable on each axis.
        self._mean: Floats | None = None  # The 3 × 4 running mean of [R | R m].
        self._products = np.zeros((4, 4))  # Fading Σ DᵀD dt, for deviations D from that mean.
        self._gyro_error_sum = 0.0  # Fading Σ dt × the variance of the gyro's angle error, rad² s.

    def interrupt(self) -> None:
        """Discard the running means, because the attitude was lost."""
        self._mean = None

    def observe(self, readings: Floats, drift: Vector, angle_square: float, seconds: float) -> None:
        """Add an interval's 3 × 4 `readings`, the means of R and R m in the strapdown frame. That
        frame has rotated by `drift`, in rad, with an error of variance `angle_square`, rad²."""
        drift_matrix = model.matrix(model.rotation(*drift))
        mean = readings if self._mean is None else drift_matrix.dot(self._mean)
        deviation = readings - mean
        self._mean = mean + model.mean_weight(seconds, FIELD.memory) * deviation
        decay = math.exp(-seconds / IRON.memory)
        products = self._products = decay * self._products + seconds * deviation.T.dot(deviation)
        self._gyro_error_sum = decay * self._gyro_error_sum + seconds * angle_square
        across = products.diagonal()[:3].tolist()  # The rotation at right angles to each axis.
        self.rotation_sum = sum(across)
        pairs = zip(self.axes_observed, across, strict=True)
        self.axes_observed = [was or now > IRON.observable for was, now in pairs]

    def offset_error(self, estimate: Estimate, strength: float) -> Floats | None:
        """The (3,) correction to the estimate's hard iron if significant (an F-test); else None.
        The sum of squares that it explains must exceed both the filter's own variance, times
        IRON.significance, and what remains plus what gyro errors could cause, times IRON.gate."""
        x, y, z = estimate.values[HARD_IRON].tolist()
        normal, weights = self._products[:3, :3], np.array((-x, -y, -z, 1.0))
        unexplained = self._products.dot(weights)  # D @ weights is the residual of R m − R h.
        total = unexplained.dot(weights)  # The residual's sum of squares.
        gate = IRON.gate / (1 + IRON.rotation_credit * self.rotation_sum)
        from_gyro_errors = self._gyro_error_sum * strength**2
        if self.rotation_sum <= gate * self._gyro_error_sum or total <= gate * from_gyro_errors:
            return None
        minimum = IRON.significance * np.vdot(normal, estimate.covariance[HARD_IRON, HARD_IRON])
        if total <= minimum:
            return None
        ridge = IRON.ridge * self.rotation_sum * np.eye(3)
        offset = np.linalg.solve(normal + ridge, unexplained[:3])
        explained = offset.dot(unexplained[:3])
        significant = explained > max(minimum, gate * (total - explained + from_gyro_errors))
        return offset if significant else None


class Compass:
    """Makes each interval's magnetic measurement, after handling what a linear update cannot: the
    first field, a persistent new one, a lost heading, and large hard iron. The states concerned are
    set from the readings, and their variance is made large."""

    def __init__(self) -> None:
        self.noise = FieldNoise()
        self._search = HardIronSearch()
        self._strength = 0.0  # |e|; 0 until the first measurement.
        self._waited_seconds = 0.0  # Since the last measurement.
        self._adopting = True  # Whether the next field is to be taken for the earth's.
        self._variance_is_set = False  # Whether the estimate's variance already allows for that.
        self._confirmed = False  # Whether the field has fitted through rotations about all axes.
        self._candidate: Vector = (0.0, 0.0, 0.0)  # The innovation of a possible new field.
        self._candidate_seconds = 0.0  # How long that innovation has been steady.
        self._disturbed_balance = 0.0  # Seconds with a disturbed field minus seconds without.
        self._searching = True  # Whether offsets that the search finds are applied.
        self._iron_observed = False  # Whether the sensor has turned enough to observe hard iron.
        self._iron_found = False  # Whether the search has ever applied an offset.
        self._iron_seconds = math.inf  # Since it was last found.
        self._first_iron: Floats | None = None  # What it was at the start, if it has changed since.
        self._last_reading: Vector = ()  # The last interval's mean m, in the body frame.
        self._last_change, self._jumped = 0.0, False  # |Δm| then, and whether that was a jump.

    def start_from(self, earlier: "Compass", last: Estimate, estimate: Estimate) -> None:
        """Initialise this compass and the iron and field variance of `estimate` for the smoother's
        second pass, from the first pass's compass, `earlier`, and its final estimate, `last`."""
        self._strength = earlier._strength
        self._iron_observed, self._iron_found = earlier._iron_observed, earlier._iron_found
        iron = last.values[model.IRONS] if earlier._first_iron is None else earlier._first_iron
        self._searching = earlier._first_iron is not None  # Only if the iron changed.
        large = self._iron_found and np.linalg.norm(iron[:3]) > IRON.calibrated * self._strength
        sigma = IRON.raw if large else IRON.calibrated
        estimate.values[model.IRONS] = iron if large else 0.0
        estimate.variances[HARD_IRON] = (sigma * self._strength) ** 2
        estimate.variances[model.SOFT_IRON] = sigma**2
        estimate.variances[EARTH_FIELD] = (UNKNOWN_FIELD * self._strength) ** 2
        self._variance_is_set = True  # Noise in `_adopt` would decouple the first rows from e.

    def north_variance(self, estimate: Estimate) -> float:
        """The variance, in rad², that field disturbances add to the direction of north. It is
        ALIGNMENT.limit² if the field is implausible or has no horizontal part."""
        x, y, z = estimate.values[EARTH_FIELD].tolist()
        if self._strength_is_implausible or not (horizontal := x * x + y * y):
            return ALIGNMENT.limit**2
        return SIGMA.disturbance_fraction**2 * self.noise.usual * (1 + z * z / horizontal)

    @property
    def _strength_is_implausible(self) -> bool:
        """Whether |e| is not the earth's in any unit, and hard iron is not yet observable."""
        plausible = any(low < self._strength < high for low, high in EARTH_STRENGTHS)
        return not (self._iron_observed or plausible)

    def align_heading(self, estimate: Estimate, sums: Floats, final: bool) -> None:
        """During a coarse alignment, set e from the reading; or, if e is known, an uncertain
        heading. At the alignment's `final` step, an unconfirmed e with another dip is replaced."""
        self._search.interrupt()
        field = _measured_field(estimate, sums)
        # An unconfirmed field may have been adopted under a wrong tilt.
        dip_differs = abs(field[2] - estimate.values[EARTH_FIELD][2]) > self._strength / 2
        self._adopting |= final and dip_differs and not self._confirmed
        if self._adopting:
            estimate.values[EARTH_FIELD] = field
        else:
            self._set_heading_from_field(estimate, sums, 0.0)

    def measure(
        self,
        estimate: Estimate,
        prediction: Prediction,
        interval: Interval,
        noise: ProcessNoise,
        ahead: NoiseLevels,
    ) -> list[model.Measurement]:
        """Return [the interval's measurement], or [] if the field is zero or the update is put off
        while innovations are small. May reset the heading, e or iron in `estimate`, and adds to
        `noise`. `ahead` holds the noise levels of later intervals, which only the smoother has."""
        sums, faults = prediction.sums, noise.heading + interval.clipped  # Variance, rad².
        self._waited_seconds += interval.seconds
        self._restart_search_on_jump(interval)
        calm = self._iron_observed and not self._adopting and self._within_tolerance(faults)
        if calm and self._waited_seconds < FIELD.calm_seconds:
            return []
        # While innovations are small, one measurement with more weight replaces several.
        count, self._waited_seconds = self._waited_seconds / interval.seconds, 0.0
        if count > 1:
            seconds, mag_seconds = count * interval.seconds, count * interval.mag_seconds
            interval = interval._replace(seconds=seconds, mag_seconds=mag_seconds)
        if not self._adopting:
            self._set_heading_from_field(estimate, sums, faults)
            residual, jacobian = model.field_residual(estimate, sums)
            if self._look_for_iron(estimate, prediction, interval, jacobian, noise):
                residual, jacobian = model.field_residual(estimate, sums)
        if adopted := self._adopting:
            if not self._adopt(estimate, sums, noise):
                return []
            residual, jacobian = model.field_residual(estimate, sums)
        self._strength = math.hypot(*estimate.values[EARTH_FIELD].tolist())
        north = estimate.heading(from_north=True)
        cos, sin = math.cos(north) / self._strength, math.sin(north) / self._strength
        x, y, z = parts = residual.tolist()
        innovation = cos * x - sin * y, sin * x + cos * y, z / self._strength
        predicted = float(np.vdot(jacobian.dot(estimate.covariance), jacobian)) / self._strength**2
        predicted = 0.0 if adopted else predicted
        variance = self.noise.update(noise, innovation, predicted, estimate, interval, ahead)
        self._track_new_field(interval.seconds)
        return [model.Measurement(parts, jacobian, (variance, variance, variance))]

    def _within_tolerance(self, faults: float) -> bool:
        """Whether recent + predicted innovation² + `faults`, the variance in rad² from gyro faults,
        is below FIELD.tolerance². False before the first innovation."""
        return 0 < self.noise.recent < FIELD.tolerance**2 - self.noise.predicted - faults

    def _restart_search_on_jump(self, interval: Interval) -> None:
        """Restart the iron search if e is confirmed and m changed more than rotation explains."""
        change = math.dist(interval.mag, self._last_reading or interval.mag)
        self._last_reading = interval.mag
        angle = interval.seconds * math.sqrt(interval.rate_square)
        jumped = change > self._strength * (angle + IRON.jump) + 2 * self._last_change
        # A jump may straddle two intervals. An unconfirmed field still needs the earlier sums.
        if self._confirmed and (jumped or self._jumped):
            self._search = HardIronSearch()
        self._last_change, self._jumped = change, jumped

    def _set_heading_from_field(self, estimate: Estimate, sums: Floats, added: float) -> None:
        """Set the heading from the reading, if its variance + `added`, rad², exceeds the limit."""
        if estimate.covariance.item(model.HEADING, model.HEADING) + added > ALIGNMENT.limit**2:
            x, y, _ = _measured_field(estimate, sums)
            north, west, _ = estimate.values[EARTH_FIELD]
            error = math.atan2(west, north) - math.atan2(y, x)
            estimate.values[model.HEADING] += math.remainder(error, math.tau)

    def _adopt(self, estimate: Estimate, sums: Floats, noise: ProcessNoise) -> bool:
        """Set e to the reading, raise `noise` to match and return True; False if it is zero."""
        field = _measured_field(estimate, sums)
        if not (strength := math.hypot(*field)):
            return False
        if not self._variance_is_set:
            noise.field += (UNKNOWN_FIELD * strength) ** 2
            noise.hard_iron += (IRON.calibrated * strength) ** 2
            noise.soft_iron += IRON.calibrated**2
        estimate.values[EARTH_FIELD] = field
        self._adopting, self._variance_is_set, self.noise = False, False, FieldNoise()
        return True

    def _look_for_iron(
        self,
        estimate: Estimate,
        prediction: Prediction,
        interval: Interval,
        jacobian: Floats,
        noise: ProcessNoise,
    ) -> bool:
        """Update the hard iron search. If it finds an offset, add that to `estimate`, raise `noise`
        and return True. `jacobian` is `field_residual`'s, for removing soft iron and delay."""
        readings = interval.sums[:, _AXES_AND_FIELD].copy()
        distortion = jacobian[:, model.DISTORTIONS].dot(estimate.values[model.DISTORTIONS])
        readings[:, 3] -= distortion.dot(model.matrix(prediction.halfway))
        angle_square = IRON.drift_seconds**2 * estimate.bias_variance
        angle_square += IRON.fault_weight * (noise.past_tilt + interval.clipped)
        drift = [interval.seconds * rate for rate in prediction.drift_rate]
        self._search.observe(readings, drift, angle_square, interval.seconds)
        self._iron_observed |= any(self._search.axes_observed)
        self._iron_seconds += interval.seconds
        offset = self._search.offset_error(estimate, self._strength) if self._searching else None
        if offset is None:
            return False
        # The stronger the remaining field, the more rotation it takes to rule out a disturbance.
        iron = estimate.values[HARD_IRON] + offset
        field_left = prediction.sums[:, _AXES_AND_FIELD].dot(np.append(-iron, 1.0))
        remaining = min(field_left.dot(field_left) / self._strength**2, 1.0)
        if self._search.rotation_sum < IRON.observable * remaining:
            return False
        before, size = estimate.values[model.IRONS].copy(), math.hypot(*offset)
        estimate.values[HARD_IRON] = iron
        noise.hard_iron += size**2
        field = _measured_field(estimate, prediction.sums)
        if not self._confirmed and math.dist(field, estimate.values[EARTH_FIELD]) > size / 2:
            self._adopting = True  # The adopted field included the offset, so adopt it anew.
            noise.field += size**2
            noise.soft_iron += min(IRON.raw, size / self._strength) ** 2
        elif self._first_iron is None and self._iron_seconds > FIELD.new_field_seconds:
            self._first_iron = before  # The field was right, so the iron is new: a magnet, say.
        self._iron_observed = self._iron_found = True
        self._iron_seconds, self.noise = 0.0, FieldNoise()
        return True

    def _track_new_field(self, seconds: float) -> None:
        """Set `_adopting` once the mean innovation has been large and steady for
        FIELD.new_field_seconds. Also update `_confirmed` and `_disturbed_balance`."""
        mean, size = self.noise.mean, math.hypot(*self.noise.mean)
        self._disturbed_balance += seconds if self.noise.recent > FIELD.disturbed**2 else -seconds
        self._confirmed |= all(self._search.axes_observed) and self._within_tolerance(0.0)
        self._candidate_seconds += seconds
        moved = math.dist(mean, self._candidate) / (1 + size)
        if size < FIELD.tolerance or moved > FIELD.tolerance:
            self._candidate, self._candidate_seconds = mean, 0.0
        self._adopting = self._candidate_seconds > FIELD.new_field_seconds

    def conclude(self, estimate: Estimate, report: Report) -> None:
        """At the stream's end, report significant iron, and warn if the heading may be wrong."""
        values, stds = estimate.values, np.sqrt(np.abs(estimate.variances))
        iron = values[HARD_IRON]
        if math.hypot(*iron) > FIELD.tolerance * self._strength:
            known = self._search.axes_observed
            pairs = zip(iron, known, strict=True)
            parts = ", ".join(f"{part:z.4g}" if observed else "?" for part, observed in pairs)
            rest = f"a field of {self._strength:.3g}" if all(known) else "? needs other turns"
            report.state("hard iron", f"{parts} in the magnetometer's unit, at the end; {rest}")
        soft_iron = np.tensordot(values[model.SOFT_IRON], model.SOFT_SHAPES, 1)
        distortion = np.abs(np.linalg.eigvalsh(soft_iron)).max()
        if distortion > max(FIELD.tolerance / 2, 3 * stds[model.SOFT_IRON].max()):
            report.state("soft iron", f"stretches the field by up to {100 * distortion:.0f} %")
        if self._disturbed_balance > 0:
            report.warn(
                "magnetic field",
                "the magnetic field is disturbed for most of the time, so the heading may be wrong",
                "Keep the sensor away from steel and motors, check that the magnetometer's axes "
                "are the gyro's, or use --fuse 6d.",
            )
        elif self._strength and self._strength_is_implausible:
            report.warn(
                "magnetic offset",
                f"the field's strength of {self._strength:.3g} is not the earth's in µT or gauss, "
                "and the sensor turned too little to show an offset, so the heading may be wrong",
                "Turn the sensor about while recording, or use imuq calibrate first.",
            )


def _measured_field(estimate: Estimate, sums: Floats) -> Vector:
    """The interval's mean reading less the hard iron, in the filter's world frame."""
    iron = sums[:, strapdown.MAG_AXES].dot(estimate.values[HARD_IRON])
    x, y, z = (sums[:, strapdown.FIELD] - iron).tolist()
    heading = estimate.values.item(model.HEADING)
    cos, sin = math.cos(heading), math.sin(heading)
    return cos * x - sin * y, sin * x + cos * y, z
