"""How the body is moving, which decides how far the accelerometer shows gravity."""

import math

from imuq.blocks import Floats
from imuq.integrators.fusion import intervals
from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.measurements import Measurement, on_course
from imuq.integrators.fusion.model import CLIMB, GYRO_BIAS, POSITION, VELOCITY, Estimate, Prediction
from imuq.integrators.fusion.scalars import share
from imuq.integrators.fusion.settings import MOTION, TRAVEL
from imuq.samples import GRAVITY


class Travel:
    """Watches for acceleration that lasts.

    In a room, every acceleration is soon undone, so a few seconds' mean of the force is gravity.
    In a vehicle it is not, and the filter has to lean on the gyro for longer.
    """

    def __init__(self) -> None:
        self._seen_square, self._assumed_square = 0.0, TRAVEL.start**2
        self._swing_square = 0.0
        self._means = [0j, 0j, 0j]
        self._baseline = 0j

    def observe(self, prediction: Prediction, interval: Interval, resting: bool) -> None:
        """Take in an interval that has accelerometer readings."""
        seconds = interval.accel_seconds
        rate = interval.gyro - prediction.estimate.values[GYRO_BIAS]
        roll, pitch, _ = prediction.sums[:, intervals.AXES].dot(rate).tolist()
        swing_square = (roll**2 + pitch**2) / seconds**2
        self._swing_square += share(seconds, TRAVEL.swing_memory) * (
            swing_square - self._swing_square
        )

        lasting = complex(*prediction.impulse[:2]) / seconds
        weight = share(seconds, TRAVEL.smoothing)
        for stage, mean in enumerate(self._means):
            lasting = self._means[stage] = mean + weight * (lasting - mean)
        self._baseline += share(seconds, TRAVEL.baseline_memory) * (lasting - self._baseline)

        forgetting = 1 / (TRAVEL.resting_memory if resting else TRAVEL.memory)
        forgetting += TRAVEL.swing_forgetting * self._swing_square
        kept = math.exp(-seconds * forgetting)
        self._seen_square = max(kept * self._seen_square, abs(lasting - self._baseline) ** 2)
        self._assumed_square *= 0.0 if resting and _is_quiet(interval) else kept

    @property
    def velocity_walk_square(self) -> float:
        """(m/s)²/s."""
        square = max(self._seen_square, self._assumed_square)
        belief = (square / (square + TRAVEL.threshold**2)) ** 2
        belief /= 1 + self._swing_square / TRAVEL.swing**2
        return belief * TRAVEL.duration * square


def _is_quiet(interval: Interval) -> bool:
    return (
        interval.velocity_noise < TRAVEL.quiet_noise**2 * interval.accel_seconds
        and abs(math.hypot(*interval.accel) - GRAVITY) < TRAVEL.quiet_force
    )


class Course:
    """Sets the noise of velocity and position from how much the body has lately moved."""

    def __init__(self, extra_speed: float = 0.0) -> None:
        self.travel = Travel()
        self._speed_square = self._climb_square = MOTION.recent_speed**2 + extra_speed**2

    def add_noise(self, noise: Floats, seconds: float) -> None:
        """Add the variance that the motion brings to each state."""
        level = MOTION.velocity_walk**2 + self.travel.velocity_walk_square
        climb = MOTION.climb_walk**2 + MOTION.climb_walk_share**2 * self._climb_square
        position = MOTION.position_walk**2 + MOTION.position_walk_share**2 * self._speed_square
        noise[VELOCITY] += seconds * level, seconds * level, seconds * climb
        noise[POSITION] = seconds * position

    def measure(self, estimate: Estimate, seconds: float) -> Measurement:
        """The measurement for an interval with this many seconds of accelerometer readings."""
        x, y, _ = estimate.values[VELOCITY].tolist()
        climb_square = estimate.values.item(CLIMB) ** 2
        memory = MOTION.climb_memory if climb_square > self._climb_square else MOTION.speed_memory
        self._climb_square += share(seconds, memory) * (climb_square - self._climb_square)
        self._speed_square += share(seconds, MOTION.speed_memory) * (
            x**2 + y**2 - self._speed_square
        )
        position = MOTION.position_noise**2 + MOTION.position_noise_share**2 * self._speed_square
        climb = MOTION.climb_noise**2 + MOTION.climb_noise_share**2 * self._climb_square
        return on_course(estimate, position / seconds, climb / seconds)
