"""Motions with large accelerations or rates: a car, a drone, a toss, and a flick that clips.

Each follows a timetable from t = 0 and then keeps its last state. The world is east-north-up, and
the body's axes are forward, left and up.
"""

import math
from dataclasses import dataclass

import numpy as np

from imuq.rotation import conjugate, from_euler, from_rotvec, multiply, normalize, to_rotvec
from imuq.simulation.motions import Motion, Vector, Waves
from imuq.stream import Floats
from imuq.units import GRAVITY

DIFFERENCE_SECONDS = 1e-5
"""Half the step of the central difference that gives a body's rate, to about 1e-9 rad/s."""


@dataclass(frozen=True)
class Timetable:
    """A quantity that starts at 0 and changes at steady rates, with rounded corners."""

    changes: tuple[tuple[float, float, float], ...] = ()
    """From when, until when, and by how much."""
    rounding: float = 0.3
    """s."""

    def value(self, t: Floats) -> Floats:
        corners, slopes = self._corners(t)
        return self.rounding * np.logaddexp(0, corners) @ slopes

    def slope(self, t: Floats) -> Floats:
        corners, slopes = self._corners(t)
        return (1 + np.tanh(corners / 2)) / 2 @ slopes

    def _corners(self, t: Floats) -> tuple[Floats, Floats]:
        """The time since each corner, in units of the rounding, and the slope that it adds."""
        start, end, change = np.reshape(self.changes, (-1, 3)).T
        slope = change / (end - start)
        return (t[:, None] - np.append(start, end)) / self.rounding, np.append(slope, -slope)


class _Body:
    """A motion whose rate is the central difference of its attitude."""

    def attitude(self, t: Floats) -> Floats:
        raise NotImplementedError

    def rate(self, t: Floats) -> Floats:
        before, after = self.attitude(t - DIFFERENCE_SECONDS), self.attitude(t + DIFFERENCE_SECONDS)
        return to_rotvec(multiply(conjugate(before), after)) / (2 * DIFFERENCE_SECONDS)


@dataclass(frozen=True)
class Car(_Body):
    """Drives on level ground without slipping, and leans on its springs."""

    speed: Timetable
    """m/s."""
    heading: Timetable
    """rad."""
    lean: float = 0.006
    """rad per m/s²."""

    def _forward_and_left(self, t: Floats) -> tuple[Floats, Floats]:
        return self.speed.slope(t), self.speed.value(t) * self.heading.slope(t)

    def attitude(self, t: Floats) -> Floats:
        forward, left = self._forward_and_left(t)
        angles = [self.lean * left, -self.lean * forward, self.heading.value(t)]
        return from_euler(np.stack(angles, axis=1))

    def acceleration(self, t: Floats) -> Floats:
        forward, left = self._forward_and_left(t)
        level = (forward + 1j * left) * np.exp(1j * self.heading.value(t))
        return np.stack([level.real, level.imag, 0 * t], axis=1)


@dataclass(frozen=True)
class Drone(_Body):
    """A multicopter: it tilts so that its thrust supplies the acceleration and meets the drag."""

    velocity: tuple[Timetable, Timetable, Timetable]
    """m/s."""
    heading: Timetable
    """rad."""
    drag: float = 0.2
    """m/s² per m/s."""

    def attitude(self, t: Floats) -> Floats:
        velocity = np.stack([part.value(t) for part in self.velocity], axis=1)
        x, y, z = normalize(self.acceleration(t) + self.drag * velocity + (0, 0, GRAVITY)).T
        tilt = normalize(np.stack([1 + z, -y, x, 0 * t], axis=1))
        return multiply(tilt, from_rotvec(np.outer(self.heading.value(t), (0, 0, 1))))

    def acceleration(self, t: Floats) -> Floats:
        return np.stack([part.slope(t) for part in self.velocity], axis=1)


@dataclass(frozen=True)
class Tumble(_Body):
    """Turns about one axis, and moves up and down."""

    axis: Vector
    angle: Timetable
    """rad."""
    climb: Timetable = Timetable()
    """m/s."""

    def attitude(self, t: Floats) -> Floats:
        return from_rotvec(np.outer(self.angle.value(t), normalize(self.axis)))

    def acceleration(self, t: Floats) -> Floats:
        return np.outer(self.climb.slope(t), (0, 0, 1))


@dataclass(frozen=True)
class Shaken(_Body):
    """Another motion, with vibration on top."""

    motion: Motion
    shake: Waves
    """Acceleration in the world frame, m/s²."""
    wobble: Waves
    """A rotation vector in the body frame, rad."""

    def attitude(self, t: Floats) -> Floats:
        return multiply(self.motion.attitude(t), from_rotvec(self.wobble.at(t)))

    def acceleration(self, t: Floats) -> Floats:
        return self.motion.acceleration(t) + self.shake.at(t)


CAR = Car(
    speed=Timetable(((10, 22, 25), (45, 51, -13), (110, 130, 16), (160, 168, -28))),
    heading=Timetable(((55, 61, math.pi / 2), (70, 105, -2.5 * math.pi), (135, 155, 1.0)), 0.5),
)
"""Three minutes: pulls away for 12 s, brakes, corners, circles for 35 s, speeds up and stops."""

DRONE = Drone(
    velocity=(
        Timetable(((18, 23, 14), (40, 46, -24), (62, 66, 10), (85, 88, 9), (100, 104, -9))),
        Timetable(((30, 35, 10), (50, 58, -20), (72, 76, 10), (90, 93, -8), (98, 102, 8))),
        Timetable(((10, 11, 3), (16, 17, -3), (105, 106, -2), (114, 115, 2))),
    ),
    heading=Timetable(((25, 28, 1.5), (48, 60, -5.0), (80, 83, 2.5))),
)
"""Two minutes: takes off, flies legs at up to 17 m/s, and lands."""

TOSS = Tumble(
    axis=(1.0, 0.5, 0.3),
    angle=Timetable(((10, 13, 8.0),), 0.02),
    climb=Timetable(
        ((9.5, 10, 1.5 * GRAVITY), (10, 13, -3 * GRAVITY), (13, 13.5, 1.5 * GRAVITY)), 0.01
    ),
)
"""Thrown up after 10 s at rest, falls freely for 3 s while tumbling, and is caught."""

FLICK = Tumble(axis=(1.0, 0.3, 0.4), angle=Timetable(((10, 10.3, 2.5),), 0.02))
"""Turned over at 480 °/s after 10 s at rest."""

ROAD = (
    Waves(((0.3, 0.3, 0.8), (0.4, 0.4, 0.6)), ((1.9, 1.3, 1.6), (27.1, 23.3, 12.7))),
    Waves(((0.004, 0.004, 0.001),), ((1.1, 1.45, 0.7),)),
)
"""The shake and wobble of a car."""

ROTORS = (
    Waves(((3.0, 3.0, 5.0), (0.2, 0.2, 0.3)), ((83.3, 79.1, 87.7), (0.9, 0.7, 1.2))),
    Waves(((2e-4, 2e-4, 1e-4), (0.01, 0.01, 0.004)), ((83.3, 79.1, 87.7), (0.7, 0.9, 0.4))),
)
"""The shake and wobble of a drone."""
