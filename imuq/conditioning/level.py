"""The start pose from gravity."""

import math

import numpy as np

from imuq.blocks import Floats, Mask, Stage
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.rotation import from_euler, rotate
from imuq.samples import GRAVITY, Samples

LEVELLING_SECONDS = 0.5
"""How much of the accelerometer's first readings is averaged."""
MAX_ROWS = 1 << 14
"""Bounds the wait for an accelerometer that never reads, or a clock that stands still."""
UNSTEADY = 0.1
"""Readings that scatter or miss gravity's size by more than this part of it hold other forces."""


class LevellingSpan(Stage[Samples, Samples]):
    """Makes the first block of a stream long enough for `level_pose`."""

    def __init__(self) -> None:
        self._held: Samples | None = None
        self._passing = False

    def push(self, block: Samples) -> Samples | None:
        if self._passing:
            return block
        held = self._held = Samples.join([self._held, block]) if self._held else block
        if held.accel is None or len(held) >= MAX_ROWS or _levelling_rows(held, held.accel)[1]:
            return self.flush()
        return None

    def flush(self) -> Samples | None:
        held, self._held, self._passing = self._held, None, True
        return held


def _levelling_rows(samples: Samples, accel: Floats) -> tuple[Mask, bool]:
    """The rows to average, and whether later ones have come."""
    read = (np.abs(accel).sum(axis=1) > 0) & (np.arange(len(accel)) < MAX_ROWS)  # NaN is not > 0.
    later = np.logical_or.accumulate(samples.t > samples.t[read.argmax()] + LEVELLING_SECONDS)
    return read & ~later, bool(read.any() and later[-1])


def level_pose(samples: Samples, turned: Floats, world: str, report: Report) -> Floats:
    """The attitude with yaw 0 in which gravity is vertical at the first sample.

    `turned` is each sample's attitude relative to the first, by the gyro. The readings are turned
    back by it, unless they agree better as they are: then the turn was the gyro's bias.
    """
    accel = samples.accel
    if accel is None or not (rows := _levelling_rows(samples, accel)[0]).any():
        raise ImuqError(
            "--initial level needs an accelerometer, and the first samples have no reading of one. "
            "Name its columns with --accel, or give the pose with --initial-euler."
        )
    readings = min(accel[rows], rotate(turned[rows], accel[rows]), key=_scatter)
    up = readings.mean(axis=0)
    if max(_scatter(readings), abs(math.hypot(*up) - GRAVITY)) > UNSTEADY * GRAVITY:
        report.warn(
            "level",
            "the accelerometer does not show gravity alone at the start, so the tilt is uncertain",
            "Start at rest, or use --fuse 6d.",
        )
    x, y, z = -up if world == "ned" else up  # The world's z axis, in the body.
    roll, pitch = math.atan2(y + 0.0, z), math.atan2(-x, math.hypot(y, z))
    angles = f"roll {math.degrees(roll):z.1f}°, pitch {math.degrees(pitch):z.1f}°"
    report.state("start", f"{angles}, from gravity")
    return from_euler([roll, pitch, 0.0])


def _scatter(vectors: Floats) -> float:
    return math.sqrt(vectors.var(axis=0).sum())
