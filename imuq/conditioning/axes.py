"""From the sensor's axes to the body's."""

from dataclasses import replace

import numpy as np

from imuq.blocks import Floats, Stage
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings, parse_axes


class Axes(Stage[Samples, Samples]):
    """Reorders and negates each sensor's axes, and says so in words."""

    def __init__(self, settings: ReadSettings, report: Report) -> None:
        accel = settings.accel_axes or settings.axes
        self._maps = settings.axes, accel, settings.mag_axes or accel
        given = {"axes": settings.axes, "accel axes": settings.accel_axes}
        for label, axes in (given | {"mag axes": settings.mag_axes}).items():
            if axes:
                report.state(label, _in_words(axes))

    def push(self, block: Samples) -> Samples:
        gyro, accel, mag = self._maps
        return replace(
            block,
            gyro=_remap(block.gyro, gyro),
            accel=None if block.accel is None else _remap(block.accel, accel),
            mag=None if block.mag is None else _remap(block.mag, mag),
        )


def axes_matrix(axes: str | None) -> Floats:
    """The matrix that takes the sensor's axes to the body's."""
    return np.array([sign * np.eye(3)[axis] for axis, sign in parse_axes(axes or "x,y,z")])


def compose(first: str | None, then: str) -> str:
    """The one map that does what two do in turn."""
    inner = parse_axes(first or "x,y,z")
    return ",".join(
        ("-" if sign * inner[axis][1] < 0 else "") + "xyz"[inner[axis][0]]
        for axis, sign in parse_axes(then)
    )


def _remap(values: Floats, axes: str | None) -> Floats:
    if axes is None:
        return values
    return np.array([sign * values[:, axis] for axis, sign in parse_axes(axes)]).T


def _in_words(axes: str) -> str:
    words = ", ".join(
        f"body {body} is sensor {'-' if sign < 0 else '+'}{'xyz'[axis]}"
        for body, (axis, sign) in zip("xyz", parse_axes(axes), strict=True)
    )
    return words + (" (a mirror image)" if np.linalg.det(axes_matrix(axes)) < 0 else "")
