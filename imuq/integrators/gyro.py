"""Attitude from the gyro alone."""

import numpy as np

from imuq.blocks import Floats, Mark, Stage, steps_to
from imuq.integrators.product import running_product
from imuq.integrators.rules import RULES
from imuq.rotation import IDENTITY, conjugate
from imuq.samples import Samples
from imuq.track import Track


class GyroIntegrator(Stage[Samples, Track]):
    """q[k] = q[k−1] d[k], with d from a step rule, holding the attitude across gaps.

    With world-frame rates q̇ = ½ ω q, so q* follows the body-frame equation with rate −ω.
    A rule that looks ahead holds that many rows back until the next block.
    """

    def __init__(
        self, start: Floats = IDENTITY, rate_frame: str = "body", method: str = "euler"
    ) -> None:
        self._rule = RULES[method]
        self._world = rate_frame == "world"
        self._q = conjugate(start) if self._world else start
        self._kept: list[Samples] = []  # Rows that the rule will read again,
        self._done = 0  # how many of them have left already,
        self._t: float | None = None  # and the time of the row before them.

    def push(self, block: Samples) -> Track | None:
        if self._kept:
            gyro_only = Samples(block.t, block.origin, block.marks, gyro=block.gyro)
            block = Samples.join([*self._kept, gyro_only])
        return self._advance(block, len(block) - self._rule.ahead)

    def flush(self) -> Track | None:
        return self._advance(self._kept[0], len(self._kept[0])) if self._kept else None

    def _advance(self, samples: Samples, stop: int) -> Track | None:
        """The track from the first row that has not left, up to `stop`."""
        rows = slice(self._done, max(stop, self._done))
        track = None
        if rows.stop > rows.start:
            rates = -samples.gyro.T if self._world else samples.gyro.T
            gibbs = self._rule.steps(self._intervals(samples), rates)
            q = running_product(self._q, _unit_quaternions(gibbs[:, rows]))
            self._q = q[-1]
            marks = None if samples.marks is None else samples.marks[rows]
            track = Track(
                samples.t[rows], samples.origin, marks, q=conjugate(q) if self._world else q
            )
        self._keep(samples, rows.stop)
        return track

    def _intervals(self, samples: Samples) -> Floats:
        dt = steps_to(samples.t, self._t)
        if samples.marks is not None:
            dt[samples.marked(Mark.GAP)] = 0.0
        return dt

    def _keep(self, samples: Samples, done: int) -> None:
        first = max(done - self._rule.behind, 0)
        if first:
            self._t = samples.t[first - 1]
        self._done = done - first
        if first < len(samples):
            gyro_only = Samples(samples.t, samples.origin, samples.marks, gyro=samples.gyro)
            self._kept = [gyro_only.take(slice(first, None))]


def _unit_quaternions(gibbs: Floats) -> Floats:
    """(3, n) Gibbs vectors g to the (n, 4) quaternions (1, g) / |(1, g)|."""
    steps = np.empty((4, gibbs.shape[1]))
    np.divide(1, np.sqrt(1 + np.einsum("in,in->n", gibbs, gibbs)), out=steps[0])
    np.multiply(gibbs, steps[0], out=steps[1:])
    return steps.T
