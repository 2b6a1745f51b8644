"""Motions whose attitude, rate and acceleration are known in closed form.

The world is east-north-up. Each method takes (n,) times in seconds.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from imuq.rotation import from_euler, from_rotvec
from imuq.stream import Floats

Vector = tuple[float, float, float]


class Motion(Protocol):
    """The true motion of the body that carries a simulated sensor."""

    def attitude(self, t: Floats) -> Floats:
        """(n, 4) body-to-world quaternions, continuous in sign."""

    def rate(self, t: Floats) -> Floats:
        """(n, 3) angular rate in the body frame, rad/s."""

    def acceleration(self, t: Floats) -> Floats:
        """(n, 3) acceleration in the world frame, without gravity, m/s²."""


@dataclass(frozen=True)
class Spin:
    """A constant rate from the identity: q = exp(½ ω t)."""

    omega: Vector = (0.0, 0.0, math.pi / 2)  # rad/s.

    def attitude(self, t: Floats) -> Floats:
        return from_rotvec(np.outer(t, self.omega))

    def rate(self, t: Floats) -> Floats:
        return np.outer(np.ones_like(t), self.omega)

    def acceleration(self, t: Floats) -> Floats:
        return np.zeros((len(t), 3))


@dataclass(frozen=True)
class Coning:
    """The z axis sweeps a cone: q = (cos β/2, sin β/2 cos Ωt, sin β/2 sin Ωt, 0)."""

    half_angle: float = math.radians(10)  # β, rad.
    frequency: float = 2.0  # Ω / 2π, Hz.

    def attitude(self, t: Floats) -> Floats:
        phase = math.tau * self.frequency * t
        return from_rotvec(self.half_angle * np.stack([np.cos(phase), np.sin(phase), 0 * t], 1))

    def rate(self, t: Floats) -> Floats:
        omega = math.tau * self.frequency
        sine, cosine = math.sin(self.half_angle), math.cos(self.half_angle)
        x, y = -sine * np.sin(omega * t), sine * np.cos(omega * t)
        return omega * np.stack([x, y, np.full_like(t, cosine - 1)], 1)

    def acceleration(self, t: Floats) -> Floats:
        return np.zeros((len(t), 3))


@dataclass(frozen=True)
class Waves:
    """Three sums of sines, Σ a sin(2π f s), one for each axis, of a path parameter s."""

    amplitudes: tuple[Vector, ...]  # a: an (x, y, z) for each sine.
    frequencies: tuple[Vector, ...]  # f, likewise, in cycles per unit of s.

    def at(self, s: Floats, derivative: int = 0) -> Floats:
        """The (n, 3) sums at (n,) values of s, or their derivative of this order by s."""
        omega = math.tau * np.array(self.frequencies)
        sines = np.sin(omega * s[:, None, None] + derivative * math.pi / 2)
        return (sines * omega**derivative * self.amplitudes).sum(axis=1)


@dataclass(frozen=True)
class StopAndGo:
    """A motion that alternates rests and moves, starting with a rest at the identity. The body
    follows a fixed path. Its progress s along the path gains 1 in each move, starting and stopping
    smoothly, and is constant in each rest, so each rest is in a new pose."""

    rest_seconds: float
    move_seconds: float
    angles: Waves  # Roll, pitch and yaw along the path, rad.
    position: Waves  # East, north and up along the path, m.

    def _progress(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """The progress s, ds/dt and d²s/dt² at times t. In a move, ds/dt is a raised cosine."""
        cycles, cycle_time = np.divmod(t, self.rest_seconds + self.move_seconds)
        phase = math.tau * np.maximum(cycle_time - self.rest_seconds, 0) / self.move_seconds
        return (
            cycles + (phase - np.sin(phase)) / math.tau,
            (1 - np.cos(phase)) / self.move_seconds,
            math.tau * np.sin(phase) / self.move_seconds**2,
        )

    def attitude(self, t: Floats) -> Floats:
        return from_euler(self.angles.at(self._progress(t)[0]))

    def rate(self, t: Floats) -> Floats:
        """(n, 3) body rates, rad/s, from the Euler angles' rates by the ZYX kinematics."""
        s, s_dot, _ = self._progress(t)
        roll, pitch, _ = self.angles.at(s).T
        roll_rate, pitch_rate, yaw_rate = self.angles.at(s, 1).T * s_dot
        x = roll_rate - yaw_rate * np.sin(pitch)
        y = pitch_rate * np.cos(roll) + yaw_rate * np.sin(roll) * np.cos(pitch)
        z = yaw_rate * np.cos(roll) * np.cos(pitch) - pitch_rate * np.sin(roll)
        return np.stack([x, y, z], axis=1)

    def acceleration(self, t: Floats) -> Floats:
        """(n, 3) world acceleration, m/s², by the chain rule: p″(s) ṡ² + p′(s) s̈."""
        s, s_dot, s_ddot = (column[:, None] for column in self._progress(t))
        return self.position.at(s[:, 0], 2) * s_dot**2 + self.position.at(s[:, 0], 1) * s_ddot


STILL = Spin((0.0, 0.0, 0.0))

# Picked up, turned about, and put down again.
HANDHELD = StopAndGo(
    rest_seconds=3.0,
    move_seconds=9.0,
    angles=Waves(
        amplitudes=((0.7, 0.5, 1.5), (0.2, -0.15, 0.3), (0.02, 0.02, -0.02)),
        frequencies=((1.47, 2.03, 0.59), (3.31, 4.57, 2.71), (9.1, 11.3, 7.7)),
    ),
    position=Waves(amplitudes=((0.15, 0.2, 0.1),), frequencies=((2.3, 1.7, 3.1),)),
)

# Set down in one pose after another, as for a calibration.
POSES = StopAndGo(
    rest_seconds=3.0,
    move_seconds=2.0,
    angles=Waves(amplitudes=((3.0, 1.4, 2.5),), frequencies=((0.113, 0.271, 0.173),)),
    position=Waves(amplitudes=((0.05, 0.05, 0.05),), frequencies=((0.31, 0.23, 0.41),)),
)
