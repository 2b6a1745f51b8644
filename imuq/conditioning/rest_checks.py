"""The second test of rest: a steady gyro may be a steady turn, which the other sensors can show."""

import math

import numpy as np

from imuq.blocks import Floats
from imuq.conditioning.rest_windows import Windows

LEAST_WINDOWS = 3
MAX_DOUBT = math.radians(0.12)
"""rad/s. A mean rate that is less certain than this comes from a lull, not from a rest."""
BIAS_SLEW = math.radians(0.05)
"""rad/s². Even a gyro that is warming up changes its bias more slowly."""
LEAST_TURN = math.radians(0.1)
"""rad/s. Gravity or the magnetic field may seem to turn this fast by its sensor's own drift."""
MAX_SHAKE = 0.02
"""Scatter of the accelerometer's window means, as a part of gravity."""
TREND_SIGMAS = 4.0
MAX_CORRELATION = 0.9


def is_still(windows: Windows) -> bool:
    """Whether a run of steady windows is long enough, with no trend in any sensor."""
    windows = windows.take(windows.count > windows.count.mean() / 2)  # A log's ends cut theirs.
    if len(windows) < LEAST_WINDOWS:
        return False
    t = (windows.t + windows.end) / 2
    return not (
        variance_of_mean(windows) > MAX_DOUBT**2
        or np.linalg.norm(_trend(t, windows.gyro)) > BIAS_SLEW
        or _shakes(windows.accel)
        or _turns(t, windows.accel)
        or _turns(t, windows.mag)
    )


def mean_rate(windows: Windows) -> Floats:
    """The gyro's mean reading."""
    return windows.count @ windows.gyro / windows.count.sum()


def variance_of_mean(windows: Windows) -> float:
    """Of each axis of `mean_rate`, from the scatter of the windows, which includes any wobble."""
    scatter = windows.count @ (windows.gyro - mean_rate(windows)) ** 2 / (len(windows) - 1)
    return float(scatter.mean() / windows.count.sum())


def readings(vectors: Floats) -> Floats:
    """The rows that are not NaN."""
    return vectors[np.isfinite(vectors).all(axis=1)]


def _shakes(accel: Floats) -> bool:
    accel = readings(accel)
    return len(accel) > 0 and accel.var(axis=0).sum() > MAX_SHAKE**2 * (accel[0] @ accel[0])


def _turns(t: Floats, vectors: Floats) -> bool:
    """Whether a vector that is fixed in the world turns in the body: |v × v̇| / |v|²."""
    held = np.isclose(vectors, np.roll(vectors, 1, axis=0), rtol=1e-12, atol=0).all(axis=1)
    read = np.isfinite(vectors).all(axis=1) & ~held
    if read.sum() < LEAST_WINDOWS:
        return False
    mean, slope = vectors[read].mean(axis=0), _trend(t[read], vectors[read])
    return bool(np.linalg.norm(np.cross(mean, slope)) > LEAST_TURN * (mean @ mean))


def _trend(t: Floats, vectors: Floats) -> Floats:
    """The slope of the least-squares line, or zero if chance could have made it.

    Residuals with lag-one correlation ρ, as from a held or filtered reading or a passing magnet,
    count as (1 − ρ) / (1 + ρ) as many independent ones. Few residuals raise the bar too.
    """
    t, vectors = t - t.mean(), vectors - vectors.mean(axis=0)
    if not t.any():
        return np.zeros(3)
    slope = t @ vectors / (t @ t)
    residuals = vectors - np.outer(t, slope)
    squares = np.vdot(residuals, residuals)
    lagged = np.vdot(residuals[1:], residuals[:-1])
    correlation = min(max(lagged / squares, 0.0), MAX_CORRELATION) if squares else 0.0
    noise = (residuals**2).sum(axis=0).max() / (len(t) - 2)  # Coarse axes differ widely in it.
    variance = noise / (t @ t) * (1 + correlation) / (1 - correlation)
    bar = TREND_SIGMAS * (1 + 1 / (len(t) - 2))
    return slope if slope @ slope > bar**2 * variance else np.zeros(3)
