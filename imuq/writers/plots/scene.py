"""The world as a fixed camera sees it.

Things are projected here and drawn on ordinary 2D axes. That is several times quicker than
matplotlib's 3D axes, stays vector art in a PDF, and lets each thing decide what hides it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Circle, FancyArrowPatch
from numpy.typing import ArrayLike

from imuq.rotation import from_euler, to_matrix
from imuq.stream import Floats
from imuq.writers.plots.overview import SpherePath
from imuq.writers.plots.style import FAINT, GREY, INK, XYZ

AZIMUTH, ELEVATION = np.radians(35), np.radians(22)
REACH = 1.3  # The picture's half-width, in units of length.


class Scene:
    """2D axes that show the world's X, Y, Z and horizon. With `ned`, Z points down the page."""

    def __init__(self, axes: Axes, world: str = "enu") -> None:
        self.axes = axes
        towards, right, up = to_matrix(from_euler([0, -ELEVATION, AZIMUTH])).T
        upright = [1, -1, -1] if world == "ned" else [1, 1, 1]  # Turns a z-down world over.
        self._camera = np.array([right, up, towards]) * upright  # The world-to-camera rotation.
        axes.set(xlim=(-REACH, REACH), ylim=(-REACH, REACH), aspect="equal")
        axes.set_axis_off()
        self.line(circle([1, 0, 0], [0, 1, 0]), FAINT)
        for name, direction in zip("XYZ", np.eye(3), strict=True):
            to_rim = direction / np.hypot(*self.project(direction)[:2])  # Projects to length 1.
            self.line([0 * to_rim, 1.09 * to_rim], GREY)
            x, y, _ = self.project(1.21 * to_rim)
            axes.text(x, y, name, color=GREY, ha="center", va="center", zorder=1)

    def project(self, points: ArrayLike) -> Floats:
        """Rotate (..., 3) world points into camera coordinates: right, up, towards the viewer."""
        return np.asarray(points, dtype=np.float64) @ self._camera.T

    def line(self, points: ArrayLike, colour: str) -> None:
        """Draw a thin line through world points, behind everything else."""
        x, y, _ = self.project(points).T
        self.axes.plot(x, y, color=colour, linewidth=0.7, zorder=1)


def circle(first: ArrayLike, second: ArrayLike) -> Floats:
    """(121, 3) points of the circle about the origin with these perpendicular radius vectors."""
    angle = np.linspace(0, 2 * np.pi, 121)[:, None]
    return np.cos(angle) * np.asarray(first) + np.sin(angle) * np.asarray(second)


HALF_SIZE = np.array([0.62, 0.42, 0.09])  # Of the board, along the body's x, y and z.
NORMALS = np.concatenate([np.eye(3), -np.eye(3)])  # Of the faces: +x, +y, +z, −x, −y, −z.
_SQUARE = np.array([[1, -1, -1], [1, 1, -1], [1, 1, 1], [1, -1, 1]])
# (6, 4, 3) corners, in the order of NORMALS.
FACES = HALF_SIZE * [sign * np.roll(_SQUARE, axis, 1) for sign in (1, -1) for axis in range(3)]
LIGHT = np.array([-0.36, 0.8, 0.48])  # Where the light comes from: right, up, towards the viewer.
BEHIND, BOARD, IN_FRONT = 3, 4, 5  # Drawing order (zorder).


class Body:
    """The sensor as a 3D board with its axes. Make it inside `styled()`; call `pose` per frame."""

    def __init__(self, axes: Axes, world: str = "enu") -> None:
        self._scene = Scene(axes, world)
        self._faces = PolyCollection([], edgecolors=INK, linewidths=0.7, zorder=BOARD)
        self._arrows = [
            FancyArrowPatch(
                (0, 0), (0, 0), arrowstyle="-|>", mutation_scale=14, shrinkA=0, shrinkB=0,
                linewidth=2, color=line["color"],
            )
            for line in XYZ
        ]  # fmt: skip
        self._labels = [
            axes.text(0, 0, name, color=line["color"], ha="center", va="center", weight="bold")
            for name, line in zip("xyz", XYZ, strict=True)
        ]
        axes.add_collection(self._faces, autolim=False)
        for arrow in self._arrows:
            axes.add_patch(arrow)

    def pose(self, q: Floats) -> list[Artist]:
        """Turn the board to quaternion q. Returns its artists, back to front, for blitting."""
        seen = self._scene.project(to_matrix(q).T)  # Row i is body axis i as the camera sees it.
        normals = NORMALS @ seen
        facing = normals[:, 2] > 0  # Which faces point towards the viewer.
        self._faces.set_verts(list((FACES[facing] @ seen)[..., :2]))
        self._faces.set_facecolor([f"{0.76 + 0.2 * lit:.3f}" for lit in normals[facing] @ LIGHT])
        for axis, (arrow, name) in enumerate(zip(self._arrows, self._labels, strict=True)):
            tip, depth = seen[axis, :2], IN_FRONT if facing[axis] else BEHIND
            arrow.set_positions(tuple(HALF_SIZE[axis] * tip), tuple(tip))
            arrow.set_zorder(depth)
            name.set(position=tuple(1.1 * tip), zorder=depth)
        moved: list[Artist] = [self._faces, *self._arrows, *self._labels]
        return sorted(moved, key=Artist.get_zorder)


FAR_SIDE_OPACITY = 0.3
END_MARKERS: dict[str, dict[str, Any]] = {
    name: {"marker": marker, "markersize": 5, "linestyle": "", "color": INK, "mfc": fill}
    for name, marker, fill in (("start", "o", "white"), ("end", "D", INK))
}


def draw_sphere(
    axes: Axes, axis: str, paths: Sequence[tuple[SpherePath, dict[str, Any]]], world: str
) -> None:
    """Draw a unit sphere with the paths of the tip of body axis `axis`, each in its line style:
    bold on the near side, faint on the far side. A path too long for a line is drawn as dots."""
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
