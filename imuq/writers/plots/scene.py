"""The world as a fixed camera sees it.

Things are projected here and drawn on ordinary 2D axes. That is several times quicker than
matplotlib's 3D axes, stays vector art in a PDF, and lets each thing decide what hides it.
"""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from imuq.blocks import Floats
from imuq.rotation import from_euler, to_matrix
from imuq.writers.plots.style import FAINT, GREY

AZIMUTH, ELEVATION = np.radians(35), np.radians(22)
REACH = 1.3
"""The picture's half-width, in units of length."""


class Scene:
    """Axes that show the world's axes and horizon. In a `ned` world z points down the page."""

    def __init__(self, axes: Axes, world: str = "enu") -> None:
        self.axes = axes
        towards, right, up = to_matrix(from_euler([0, -ELEVATION, AZIMUTH])).T
        upright = [1, -1, -1] if world == "ned" else [1, 1, 1]
        self._camera = np.array([right, up, towards]) * upright
        axes.set(xlim=(-REACH, REACH), ylim=(-REACH, REACH), aspect="equal")
        axes.set_axis_off()
        self.line(circle([1, 0, 0], [0, 1, 0]), FAINT)
        for name, direction in zip("XYZ", np.eye(3), strict=True):
            to_rim = direction / np.hypot(*self.project(direction)[:2])  # Of the unit sphere.
            self.line([0 * to_rim, 1.09 * to_rim], GREY)
            x, y, _ = self.project(1.21 * to_rim)
            axes.text(x, y, name, color=GREY, ha="center", va="center", zorder=1)

    def project(self, points: ArrayLike) -> Floats:
        """World coordinates to (right, up, towards the viewer)."""
        return np.asarray(points, dtype=np.float64) @ self._camera.T

    def line(self, points: ArrayLike, colour: str) -> None:
        """Draw a thin line through world points, behind everything else."""
        x, y, _ = self.project(points).T
        self.axes.plot(x, y, color=colour, linewidth=0.7, zorder=1)


def circle(first: ArrayLike, second: ArrayLike) -> Floats:
    """Points on the circle that has these two perpendicular radii."""
    angle = np.linspace(0, 2 * np.pi, 121)[:, None]
    return np.cos(angle) * np.asarray(first) + np.sin(angle) * np.asarray(second)
