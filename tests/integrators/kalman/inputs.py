"""Inputs for the filter's parts: intervals, estimates, and the response of a running mean."""

import numpy as np
from scipy.spatial.transform import Rotation

from imuq.integrators.kalman import model, strapdown
from imuq.integrators.kalman.settings import INTERVAL_SECONDS
from imuq.integrators.kalman.strapdown import Interval, Preintegrator, Strapdown, unpack
from imuq.units import GRAVITY

LEVEL = np.eye(3)
UPRIGHT = np.array([0.0, 0.0, GRAVITY])
"""The specific force on a stationary body, in the world."""
EARTH = np.array([16.0, -12.0, -48.0])
"""A field in µT that lies along no axis."""
HORIZONTAL, STRENGTH = 20.0, 52.0
"""Its horizontal part and its norm."""


def rotation_matrix(*vector):
    return Rotation.from_rotvec(vector).as_matrix()


def intervals_of(samples, rows=None):
    """The pre-integrated samples, taken so many rows at a time."""
    frame, preintegrator = Strapdown(with_mag=samples.mag is not None), Preintegrator()
    blocks = samples.split(rows or len(samples))
    return [each for block in blocks for each in unpack(preintegrator.push(frame.push(block)))]


def constant_interval(
    force=UPRIGHT, field=None, gyro=(0, 0, 0), axes=LEVEL, seconds=INTERVAL_SECONDS, **changes
):
    """An interval of ten rows with constant readings and a constant strapdown attitude `axes`."""
    sums = np.zeros(strapdown.RECORD["sums"].shape)
    sums[:, strapdown.TIME_INTEGRAL] = sums[:, strapdown.AXES] = seconds * axes
    sums[:, strapdown.IMPULSE] = seconds * axes.dot(force)
    sums[:, strapdown.DISPLACEMENT] = seconds**2 / 2 * axes.dot(force)
    if field is not None:
        sums[:, strapdown.MAG_AXES] = axes
        sums[:, strapdown.FIELD], sums[:, strapdown.MAG_RATE] = axes.dot(field), axes.dot(gyro)
    interval = Interval(
        sums, seconds, rows=10, accel_seconds=seconds, mag_seconds=0 if field is None else seconds,
        gap=0, clipped=0, rate_square=float(np.dot(gyro, gyro)), angle_noise=0, velocity_noise=0,
        gyro=list(gyro), accel=list(force), mag=[0, 0, 0] if field is None else list(field),
    )  # fmt: skip
    return interval._replace(**changes)


def clipped(interval, missed):
    """The interval, if the gyro missed about this rotation vector in it."""
    sums = interval.sums.copy()
    sums[:, strapdown.CLIPPED_ANGLE] = missed
    return interval._replace(sums=sums, clipped=float(np.dot(missed, missed)))


def estimate_with(variances=None, **values):
    """A level estimate. States are named as in `model`, in lower case; the others are zero."""
    estimate = model.Estimate((1.0, 0.0, 0.0, 0.0), np.zeros(model.SIZE), diagonal(variances or {}))
    for name, value in values.items():
        estimate.values[getattr(model, name.upper())] = value
    return estimate


def diagonal(variances):
    """The covariance of independent states, from their variances by name."""
    entries = np.zeros(model.SIZE)
    for name, variance in variances.items():
        entries[getattr(model, name.upper())] = variance
    return np.diag(entries)


def frequency_response(memory, phase_step, seconds=INTERVAL_SECONDS):
    """Of a first-order low-pass filter, to a sinusoid that advances `phase_step` each interval."""
    pole = np.exp(-seconds / memory)
    return (1 - pole) / (1 - pole * np.exp(-1j * phase_step))
