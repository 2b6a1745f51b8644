"""Logs whose rests are known exactly, and the results of `integrate` on them."""

import logging
import warnings
from dataclasses import dataclass
from logging.handlers import BufferingHandler

import numpy as np

import imuq

G = 9.80665
MOVING = (0, 0, 30)
"""°/s: far over any bias."""


def piecewise(*pieces, rate=100, start=0.0, noise=0.0, seed=0):
    """Gyro samples from pairs of seconds and a reading in °/s, with white noise in °/s.

    The samples are half an interval off the whole seconds, so none is on the edge of a piece.
    """
    counts = [round(seconds * rate) for seconds, _ in pieces]
    readings = np.repeat([np.broadcast_to(reading, 3) for _, reading in pieces], counts, axis=0)
    readings = readings + np.random.default_rng(seed).normal(0, noise, readings.shape)
    return imuq.Samples(start + (np.arange(sum(counts)) + 0.5) / rate, gyro=np.radians(readings))


def integrated_rates(track):
    """The rate of each step of a track made with method="exp", in °/s."""
    attitudes = track.to_scipy()
    steps = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec(degrees=True)
    return steps / np.diff(track.t)[:, None]


@dataclass
class Outcome:
    track: imuq.Track
    summary: str
    """The summary lines and the hints."""
    warnings: str


def run(data, **options):
    """Integrate, and collect what is logged and warned."""
    logger, handler = logging.getLogger("imuq"), BufferingHandler(1000)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", imuq.ImuqWarning)
            track = imuq.integrate(data, **{"method": "exp"} | options)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    summary = "\n".join(record.getMessage() for record in handler.buffer)
    return Outcome(track, summary, "\n".join(str(warning.message) for warning in caught))
