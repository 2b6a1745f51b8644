"""A simulated IMU: exact readings of a motion, then the errors of a real sensor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from imuq.rotation import conjugate, rotate
from imuq.samples import Samples
from imuq.simulation.motions import Motion, Vector
from imuq.stream import BLOCK_ROWS, Floats
from imuq.track import Track
from imuq.units import GRAVITY

MAGNETIC_FIELD = (0.0, 20.0, -44.0)  # East, north and up, µT: about that of central Europe.
QUADRATURE_POINTS = 5


@dataclass(frozen=True)
class Sensor:
    """How a sensor samples, and its errors. The defaults are a perfect one.
    The gyro reads (I + diag(scale) + [misalignment]×) ω + bias + walk + noise."""

    rate: float = 100.0  # Hz.
    # Whether a gyro sample is the mean over the interval that it ends, or the rate at its time.
    averaging: bool = False
    noise: float = 0.0  # The gyro's white noise density, rad/s/√Hz.
    bias: Vector = (0.0, 0.0, 0.0)  # rad/s.
    bias_walk: float = 0.0  # rad/s/√s.
    scale: Vector = (0.0, 0.0, 0.0)  # 0.01 reads 1 % too much.
    misalignment: Vector = (0.0, 0.0, 0.0)  # A small rotation vector, rad.
    clip: float = math.inf  # The gyro's range, rad/s.
    # Samples are up to this fraction (under ½) of an interval early or late, with exact timestamps.
    jitter: float = 0.0
    accel_noise: float = 0.0  # m/s²/√Hz.
    mag_noise: float = 0.0  # µT/√Hz.

    @property
    def gain(self) -> Floats:
        """The 3×3 matrix I + diag(scale) + [misalignment]×, which multiplies the true rate."""
        return np.eye(3) + np.diag(self.scale) + np.cross(np.eye(3), self.misalignment)


PERFECT = Sensor()


def simulate(
    motion: Motion, duration: float, sensor: Sensor = PERFECT, seed: int = 0
) -> tuple[Samples, Track]:
    """The sensor's samples of the motion from t = 0 to `duration` seconds, and the true track."""
    samples, tracks = zip(*stream(motion, duration, sensor, seed), strict=True)
    return Samples.join(samples), Track.join(tracks)


def stream(
    motion: Motion,
    duration: float,
    sensor: Sensor = PERFECT,
    seed: int = 0,
    rows: int = BLOCK_ROWS,
) -> Iterator[tuple[Samples, Track]]:
    """Yield the samples and true track of `simulate` in blocks of up to `rows` rows. The values do
    not depend on the block size, and `duration` may be infinite."""
    clock_random, *error_randoms = np.random.default_rng(seed).spawn(5)
    errors = _Errors(sensor, *error_randoms)
    first_index, last_time = 0, 0.0
    while len(index := _indices(first_index, rows, duration * sensor.rate)):
        shifts = clock_random.uniform(-sensor.jitter, sensor.jitter, len(index)) * (index > 0)
        t = (index + shifts) / sensor.rate
        starts = np.append(last_time, t[:-1])
        gyro = _mean_rate(motion, starts, t) if sensor.averaging else motion.rate(t)
        q = motion.attitude(t)
        accel = rotate(conjugate(q), motion.acceleration(t) + np.array([0.0, 0.0, GRAVITY]))
        yield errors.read(t, gyro, accel, rotate(conjugate(q), MAGNETIC_FIELD)), Track(t, q=q)
        first_index, last_time = first_index + rows, t[-1]


def _indices(first: int, rows: int, last: float) -> Floats:
    """Up to `rows` consecutive sample indices from `first`, as floats; none beyond `last`."""
    index = np.arange(first, first + rows, dtype=np.float64)
    return index[index <= last + 1e-6]  # duration × rate may round to just under a whole number.


def _mean_rate(motion: Motion, starts: Floats, ends: Floats) -> Floats:
    """The motion's (n, 3) mean rate over each interval, by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_POINTS)
    rates = [motion.rate(starts + (ends - starts) * (node + 1) / 2) for node in nodes]
    return np.einsum("k,kni->ni", weights / 2, rates)


@dataclass
class _Errors:
    """Adds a sensor's errors to exact readings. Each error has its own random generator."""

    sensor: Sensor
    gyro_random: np.random.Generator
    walk_random: np.random.Generator
    accel_random: np.random.Generator
    mag_random: np.random.Generator
    last_walk: Floats | float = field(default=0.0, init=False)  # The bias walk so far, rad/s.

    def read(self, t: Floats, rate: Floats, force: Floats, mag: Floats) -> Samples:
        """The samples that the sensor gives for the true rate, specific force and field."""
        sensor, shape, root_rate = self.sensor, rate.shape, math.sqrt(self.sensor.rate)
        walk_steps = self.walk_random.normal(0, sensor.bias_walk / root_rate, shape)
        walk_steps[0] += self.last_walk
        walk = walk_steps.cumsum(axis=0)
        self.last_walk = walk[-1]
        gyro = np.einsum("ij,nj->ni", sensor.gain, rate) + sensor.bias + walk
        gyro += self.gyro_random.normal(0, sensor.noise * root_rate, shape)
        return Samples(
            t,
            gyro=gyro.clip(-sensor.clip, sensor.clip),
            accel=force + self.accel_random.normal(0, sensor.accel_noise * root_rate, shape),
            mag=mag + self.mag_random.normal(0, sensor.mag_noise * root_rate, shape),
        )
