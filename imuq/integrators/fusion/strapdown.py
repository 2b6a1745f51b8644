"""The gyro's own frame, and the rows at which the filter updates.

Integrating the rates as measured gives each row an attitude in a frame that would be fixed if the
gyro were perfect: the strapdown frame. That needs nothing from the filter, so it is done a block
at a time, and the filter only has to follow the slow turning of this frame against the world.
"""

from dataclasses import dataclass

import numpy as np

from imuq.blocks import Block, Floats, Mark, Mask, Stage
from imuq.integrators.fusion.bilinear import cross, to_matrix
from imuq.integrators.fusion.settings import INTERVAL_SECONDS
from imuq.integrators.product import running_product
from imuq.rotation import IDENTITY, from_rotvec, normalize
from imuq.samples import Samples

TICK_SLACK = 1e-6
"""Of an interval. Keeps rounding from deciding about a row that falls right on a boundary."""
LARGEST_READING = 1e18
"""Beyond this a reading is a fault in any unit, and the powers taken of it could overflow."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps(Block):
    """Samples with their attitude in the strapdown frame. A row covers the step that it ends."""

    dt: Floats
    """s. Zero across a gap, and where the clock runs backwards."""
    q: Floats
    """(n, 4) body to strapdown frame, at the end of the step."""
    axes: Floats
    """(n, 3, 3) the same as a matrix R, in the middle of the step."""
    gyro: Floats
    accel: Floats
    """Zero in rows with no reading, as is `mag`."""
    mag: Floats
    closes: Mask
    """Whether the row is the last of an interval."""


class Strapdown(Stage[Samples, Steps]):
    """Integrates by the coning rule, and divides the rows into intervals.

    An interval closes at the first row, every INTERVAL_SECONDS from there, at a gap, and at each
    sensor's first reading.
    """

    def __init__(self, with_mag: bool) -> None:
        self._with_mag = with_mag
        self._t: Floats | None = None
        self._clock = np.zeros(1)
        self._turn = np.zeros(3)
        self._q = IDENTITY
        self._awaited = {"accel", "mag"} if with_mag else {"accel"}

    def push(self, block: Samples) -> Steps:
        before = block.t[:1] if self._t is None else self._t
        elapsed = block.t - np.concatenate([before, block.t[:-1]])
        gaps = block.marked(Mark.GAP)
        dt = np.maximum(elapsed, 0) * ~gaps
        q, axes = self._integrate(block.gyro * dt[:, None])
        accel = _readings(block.accel, len(block))
        mag = _readings(block.mag if self._with_mag else None, len(block))
        closes = self._ticks(dt) | gaps
        closes[0] |= self._t is None
        self._t = block.t[-1:]
        for sensor, readings in ("accel", accel), ("mag", mag):
            if sensor in self._awaited and readings.any():
                closes[readings.any(axis=1).argmax()] = True
                self._awaited.remove(sensor)
        return Steps(
            block.t, block.origin, block.marks,
            dt=dt, q=q, axes=axes,
            gyro=block.gyro, accel=accel, mag=mag, closes=closes,
        )  # fmt: skip

    def _integrate(self, turns: Floats) -> tuple[Floats, Floats]:
        """q[k] = q[k−1] exp(½ (Δθ[k] + Δθ[k−1] × Δθ[k] / 12)), and R halfway there."""
        earlier = np.concatenate([self._turn[None], turns[:-1]])
        q = running_product(self._q, from_rotvec(turns + cross(earlier, turns) / 12))
        halfway = normalize(q + np.concatenate([self._q[None], q[:-1]]))
        self._turn, self._q = turns[-1], q[-1]
        return q, to_matrix(halfway)

    def _ticks(self, dt: Floats) -> Mask:
        clock = np.concatenate([self._clock, dt]).cumsum()
        self._clock = clock[-1:]
        ticks = np.floor(clock / INTERVAL_SECONDS + TICK_SLACK)
        return ticks[1:] > ticks[:-1]


def _readings(values: Floats | None, count: int) -> Floats:
    """Zero stands for no reading. Many devices use it so, and no real sensor gives it."""
    if values is None:
        return np.zeros((count, 3))
    return np.where((np.abs(values) < LARGEST_READING).all(axis=1, keepdims=True), values, 0.0)
