"""Attitude from the gyro alone."""

import numpy as np

from imuq.blocks import Floats, Mark, Stage
from imuq.integrators.product import running_product
from imuq.rotation import IDENTITY, conjugate, normalize
from imuq.samples import Samples
from imuq.track import Track


class GyroIntegrator(Stage[Samples, Track]):
    """q[k] = normalize(q[k−1] + ½ Δt q[k−1] ω′[k]), holding the attitude across gaps.

    With world-frame rates q̇ = ½ ω q, so q* follows the body-frame equation with rate −ω.
    """

    def __init__(self, start: Floats = IDENTITY, rate_frame: str = "body") -> None:
        self._world = rate_frame == "world"
        self._q = conjugate(start) if self._world else start
        self._t: float | None = None

    def push(self, block: Samples) -> Track:
        dt = np.diff(block.t, prepend=block.t[0] if self._t is None else self._t)
        dt[block.marked(Mark.GAP)] = 0.0
        steps = np.ones((len(block), 4))
        steps[:, 1:] = block.gyro * ((-0.5 if self._world else 0.5) * dt)[:, None]
        q = running_product(self._q, normalize(steps))
        self._q, self._t = q[-1], block.t[-1]
        return Track(block.t, block.origin, block.marks, q=conjugate(q) if self._world else q)
