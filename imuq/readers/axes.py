"""From the sensor's axes to the body's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.options import ReadSettings, parse_axes
from imuq.report import Report
from imuq.samples import Samples, Source, axes_matrix
from imuq.stream import Floats, Stage


class Axes(Stage[Samples, Samples]):
    """Reorders and negates each sensor's axes by the options' maps, and reports the maps."""

    def __init__(self, source: Source, settings: ReadSettings, report: Report) -> None:
        self._axis_maps, self._source = settings.axis_maps, source.remapped(settings)
        given = {"axes": settings.axes, "accel axes": settings.accel_axes}
        for label, axes in (given | {"mag axes": settings.mag_axes}).items():
            if axes:
                report.state(label, _in_words(axes))

    def push(self, block: Samples) -> Iterator[Samples]:
        gyro_map, accel_map, mag_map = self._axis_maps
        accel = None if block.accel is None else _remap(block.accel, accel_map)
        mag = None if block.mag is None else _remap(block.mag, mag_map)
        gyro = _remap(block.gyro, gyro_map)
        yield replace(block, gyro=gyro, accel=accel, mag=mag, source=self._source)


def _remap(values: Floats, axes: str | None) -> Floats:
    """(n, 3) values with their columns reordered and negated by a map such as `x,-z,y`."""
    if axes is None:
        return values
    return np.array([sign * values[:, axis] for axis, sign in parse_axes(axes)]).T


def _in_words(axes: str) -> str:
    """An axis map for the summary: `body x is sensor +y, …`."""
    words = ", ".join(
        f"body {body} is sensor {'-' if sign < 0 else '+'}{'xyz'[axis]}"
        for body, (axis, sign) in zip("xyz", parse_axes(axes), strict=True)
    )
    return words + (" (a mirror image)" if np.linalg.det(axes_matrix(axes)) < 0 else "")
