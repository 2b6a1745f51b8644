"""Which magnetic field to believe, and how far."""

import math

from imuq.blocks import Floats
from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.measurements import Measurement, level_field, magnetic
from imuq.integrators.fusion.model import EARTH_FIELD, HEADING, IRON, NORTH, Estimate
from imuq.integrators.fusion.scalars import Vector, blend, share
from imuq.integrators.fusion.settings import ALIGNMENT, FIELD


class Compass:
    """Discounts a disturbed field, and adopts a new one that lasts.

    The disturbance is the recent residual, as a part of the field's strength. It counts as noise,
    and lets the hard iron change, so that a magnet on the sensor is learned as the sensor turns.
    """

    def __init__(self, heading_given: bool) -> None:
        self._heading_given = heading_given
        self._adopting = True
        self._strength = 0.0
        self._disturbance_square = 0.0
        self._candidate: Vector = (0.0, 0.0, 0.0)
        self._candidate_seconds = 0.0
        self._disturbed_lead = 0.0

    @property
    def mostly_disturbed(self) -> bool:
        """Whether the field has been badly disturbed for longer than it has not."""
        return self._disturbed_lead > 0

    def add_noise(self, noise: Floats, interval: Interval) -> None:
        """Add the variance that the surroundings bring to each state."""
        scale, square = self._strength**2 * interval.seconds, self._disturbance_square
        learning = square**2 / (1 + square) * math.sqrt(interval.rate_square)
        noise[IRON] = scale * (FIELD.iron_walk**2 + FIELD.iron_learning**2 * learning)
        noise[EARTH_FIELD] = scale * FIELD.walk**2
        if self._adopting and self._strength and interval.mag_seconds:
            noise[HEADING] += ALIGNMENT.unknown**2
            noise[EARTH_FIELD] += self._strength**2

    def forget(self) -> None:
        """Adopt the next field, as the known one may have been seen through a wrong tilt."""
        self._adopting = True

    def point(self, estimate: Estimate, sums: Floats) -> None:
        """Turn the estimate to north, if its heading is too uncertain for a linear update."""
        if not self._heading_given and estimate.variances[HEADING] < ALIGNMENT.limit**2:
            return
        x, y, _ = level_field(estimate, sums)
        error = math.atan2(y, x) + estimate.values[HEADING] - estimate.values[NORTH]
        error = math.remainder(error, math.tau)
        if self._heading_given:
            estimate.values[NORTH] += error
        else:
            estimate.values[HEADING] -= error
        self._disturbance_square = 0.0

    def measure(
        self, estimate: Estimate, sums: Floats, seconds: float, in_doubt: bool
    ) -> list[Measurement]:
        """The measurement for an interval with this many seconds of magnetometer readings."""
        self.point(estimate, sums)
        if self._adopting:
            self._adopt(estimate, level_field(estimate, sums))
        if self._adopting:
            return []
        residual, jacobian = magnetic(estimate, sums, self._strength)
        self._disturbance_square += share(seconds, FIELD.disturbance_memory) * (
            math.hypot(*residual) ** 2 - self._disturbance_square
        )
        disturbed = self._disturbance_square > FIELD.disturbed**2
        self._disturbed_lead += seconds if disturbed else -seconds
        self._watch(estimate, residual, seconds, in_doubt)
        across = (
            FIELD.noise**2
            + FIELD.disturbance_noise**2 * self._disturbance_square
            + FIELD.tilt_noise**2 * estimate.tilt_variance
        ) / seconds
        along = FIELD.strength_noise_ratio**2 * across
        return [Measurement(residual, jacobian, (along, across, along))]

    def _adopt(self, estimate: Estimate, field: Vector) -> None:
        """Take the present field for the earth's. A field of no strength cannot be."""
        x, y, z = field
        self._strength = math.hypot(x, y, z)
        estimate.values[EARTH_FIELD] = math.hypot(x, y), z
        estimate.variances[EARTH_FIELD] += self._strength**2
        estimate.variances[IRON] += (FIELD.iron * self._strength) ** 2
        if self._heading_given:
            estimate.variances[NORTH] = ALIGNMENT.unknown**2
        self._adopting, self._heading_given = not self._strength, False
        self._disturbance_square = self._candidate_seconds = 0.0

    def _watch(self, estimate: Estimate, residual: Vector, seconds: float, in_doubt: bool) -> None:
        """Time how long the field has held steady away from the known one."""
        if math.dist(residual, self._candidate) > FIELD.tolerance:
            self._candidate, self._candidate_seconds = residual, 0.0
            return
        self._candidate = blend(self._candidate, residual, share(seconds, FIELD.new_field_memory))
        horizontal = estimate.values.item(EARTH_FIELD.start) / self._strength
        wait = self._wait(residual, horizontal, in_doubt)
        self._candidate_seconds = self._candidate_seconds + seconds if wait else 0.0
        # A negative horizontal field fits as well as the true one, with the heading reversed.
        self._adopting = self._candidate_seconds > wait or horizontal < 0

    def _wait(self, residual: Vector, horizontal: float, in_doubt: bool) -> float:
        """The seconds after which this field is adopted, or 0 if it is the known field."""
        north, west, up = residual
        bearing = abs(math.atan2(west, horizontal + north))
        alike = math.hypot(math.hypot(horizontal + north, west) - horizontal, up) < FIELD.likeness
        if in_doubt and alike and bearing > FIELD.turned_field_bearing:
            return FIELD.turned_field_seconds
        if math.hypot(north, west, up) > FIELD.tolerance:
            return FIELD.new_field_seconds
        return FIELD.new_bearing_seconds if bearing > FIELD.bearing_tolerance else 0.0
