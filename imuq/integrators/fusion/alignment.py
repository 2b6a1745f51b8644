"""Taking the tilt straight from the accelerometer, where a linear update would not do."""

import math

from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.scalars import Quaternion, Vector, share, uprighting
from imuq.integrators.fusion.settings import ALIGNMENT
from imuq.samples import GRAVITY


class Alignment:
    """Takes the mean force since it began for gravity, until that has settled."""

    def __init__(self) -> None:
        self._impulse: Vector = (0.0, 0.0, 0.0)
        self._seconds = 0.0
        self._calm_seconds = 0.0
        self.unrest = 0.0
        """The most by which an interval's force has missed gravity's size, m/s²."""

    @property
    def settled(self) -> bool:
        """Whether the corrections have been small for long enough."""
        return self._calm_seconds > ALIGNMENT.settled_seconds

    def correction(self, impulse: Vector, seconds: float) -> Quaternion | None:
        """The turn that the level frame must now make, or None while the force has no direction."""
        self._impulse = x, y, z = [a + b for a, b in zip(self._impulse, impulse, strict=True)]
        self._seconds += seconds
        self.unrest = max(self.unrest, abs(math.hypot(*impulse) / seconds - GRAVITY))
        size = math.hypot(x, y, z)
        if size < ALIGNMENT.least_force * self._seconds:
            self._calm_seconds = 0.0
            return None
        calm = math.atan2(math.hypot(x, y), z) < ALIGNMENT.settled_tilt
        self._calm_seconds = self._calm_seconds + seconds if calm else 0.0
        self._impulse = 0.0, 0.0, size
        return uprighting(x, y, z)


class TiltWatch:
    """Notices a tilt that is wrong beyond the filter's model, as after clipping with no mark.

    A wrong tilt turns gravity and keeps its size, whereas an acceleration adds to it.
    """

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._level = self._earlier_level = 0j
        self._up = GRAVITY
        self._evidence = 0.0

    def error(self, impulse: Vector, interval: Interval, in_doubt: bool, resting: bool) -> float:
        """Take in an interval with accelerometer readings. The error in rad if clear, or else 0."""
        seconds, (x, y, z) = interval.accel_seconds, impulse
        weight = share(seconds, self._memory)
        self._up += weight * (z / seconds - self._up)
        self._level += weight * (complex(x, y) / seconds - self._level)
        self._earlier_level += weight * (self._level - self._earlier_level)

        level, limit = abs(self._level), ALIGNMENT.impossible_tilt
        if in_doubt and abs(self._level - self._earlier_level) < ALIGNMENT.steadiness * level:
            limit = ALIGNMENT.resting_tilt if resting else ALIGNMENT.doubtful_tilt
        tilt, size = math.atan2(level, self._up), math.hypot(level, self._up)
        if tilt < limit or abs(size - GRAVITY) > ALIGNMENT.size_tolerance:
            self._evidence = 0.0
            return 0.0
        turning = interval.rate_square > ALIGNMENT.turning_rate**2
        self._evidence += seconds / (ALIGNMENT.turning_patience if turning else ALIGNMENT.patience)
        return tilt if self._evidence > 1 else 0.0
