"""The first seconds, in which each new reading is worth more than the filter's last update.

Until the filter has had a few intervals, a row's tilt comes from the mean force so far, and its
heading from the mean field, both taken in the strapdown frame. The filter itself is not affected.
"""

import numpy as np

from imuq.blocks import Floats, Mark, Mask
from imuq.integrators.fusion.settings import ALIGNMENT
from imuq.integrators.fusion.strapdown import Steps
from imuq.rotation import conjugate, from_axis_angle, from_rotvec, multiply, rotate
from imuq.rotation.algebra import length

UP = np.array([0.0, 0.0, 1.0])


class Opening:
    """Corrects attitudes in north-west-up, less and less until `over`."""

    def __init__(self, with_mag: bool) -> None:
        self.over = False
        self._with_mag = with_mag
        self._seconds = self._readings = np.zeros(1)
        self._force = self._field = np.zeros((1, 3))

    def correct(self, steps: Steps, q: Floats, resting: Mask) -> Floats:
        """The filter's attitudes `q`, improved. `resting` is its verdict at each row."""
        # After a gap the strapdown frame is another; at rest the filter knows the bias too.
        dt = np.where(steps.marked(Mark.GAP) | resting, ALIGNMENT.opening_seconds, steps.dt)
        seconds = _carried_sum(self._seconds, dt)
        readings = _carried_sum(self._readings, np.sign(length(steps.accel)[:, 0]))
        force = _carried_sum(self._force, rotate(steps.q, steps.accel))
        field = _carried_sum(self._field, rotate(steps.q, steps.mag))
        self._seconds, self._readings = seconds[-1:], readings[-1:]
        self._force, self._field = force[-1:], field[-1:]
        self.over = bool(seconds[-1] >= ALIGNMENT.opening_seconds)

        left = ALIGNMENT.opening_seconds - seconds
        weight = np.clip(left / ALIGNMENT.opening_fade, 0, 1)
        weight *= length(force)[:, 0] > ALIGNMENT.least_force * readings
        frame = multiply(q, conjugate(steps.q))
        up = rotate(frame, force)
        tilt = np.arctan2(np.hypot(up[:, 0], up[:, 1]), up[:, 2])
        correction = from_axis_angle(np.cross(up, UP), weight * tilt)
        if self._with_mag:
            north, west, _ = rotate(multiply(correction, frame), field).T
            heading = np.where(field.any(axis=1), np.arctan2(west, north), 0.0)
            correction = multiply(from_rotvec(np.outer(-weight * heading, UP)), correction)
        return multiply(correction, q)


def _carried_sum(last: Floats, terms: Floats) -> Floats:
    return np.concatenate([last, terms]).cumsum(axis=0)[1:]
