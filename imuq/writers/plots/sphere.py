"""The path of a body axis on the unit sphere. Unlike Euler angles, it has no singular point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from imuq.writers.plots.scene import Scene, circle
from imuq.writers.plots.sketch import SpherePath
from imuq.writers.plots.style import FAINT, GREY, INK

FAR_SIDE_OPACITY = 0.3
END_MARKERS: dict[str, dict[str, Any]] = {
    name: {"marker": marker, "markersize": 5, "linestyle": "", "color": INK, "mfc": fill}
    for name, marker, fill in (("start", "o", "white"), ("end", "D", INK))
}


def draw_sphere(
    axes: Axes, axis: str, paths: Sequence[tuple[SpherePath, dict[str, Any]]], world: str
) -> None:
    """Draw each path with its line properties: bold on the near side, faint on the far side."""
    scene = Scene(axes, world)
    axes.set_title(f"Body {axis}", pad=-6, y=1)
    axes.add_patch(Circle((0, 0), 1, facecolor="#fafafa", edgecolor=GREY, linewidth=0.7, zorder=0))
    for meridian in [1, 0, 0], [0, 1, 0]:
        scene.line(circle(meridian, [0, 0, 1]), FAINT)
    for path, style in paths:
        if path.line is None:
            x, y, depth = scene.project(path.visited()).T
            dots: dict[str, Any] = {"color": style["color"], "markersize": 1, "mew": 0}
            for side, opacity in (depth < 0, FAR_SIDE_OPACITY / 2), (depth >= 0, 0.8):
                axes.plot(x[side], y[side], "s", alpha=opacity, rasterized=True, **dots)
        else:
            x, y, depth = scene.project(np.vstack([path.line, path.ends[1]])).T
            axes.plot(x, y, alpha=FAR_SIDE_OPACITY, linewidth=0.9, **style)
            axes.plot(x, np.where(depth >= 0, y, np.nan), **style)
        for (x, y, _), marker in zip(scene.project(path.ends), END_MARKERS.values(), strict=True):
            axes.plot(x, y, zorder=3, **marker)
