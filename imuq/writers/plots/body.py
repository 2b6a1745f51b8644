"""The sensor as a 3D board with its three axes, for animations and the live view."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import FancyArrowPatch

from imuq.blocks import Floats
from imuq.rotation import to_matrix
from imuq.writers.plots.scene import Scene
from imuq.writers.plots.style import INK, XYZ

HALF_SIZE = np.array([0.62, 0.42, 0.09])
NORMALS = np.concatenate([np.eye(3), -np.eye(3)])
_SQUARE = np.array([[1, -1, -1], [1, 1, -1], [1, 1, 1], [1, -1, 1]])
FACES = HALF_SIZE * [sign * np.roll(_SQUARE, axis, 1) for sign in (1, -1) for axis in range(3)]
"""(6, 4, 3) corners, in the order of NORMALS."""
LIGHT = np.array([-0.36, 0.8, 0.48])
"""Where the light comes from: right, up, towards the viewer."""
BEHIND, BOARD, IN_FRONT = 3, 4, 5


class Body:
    """Draws on ordinary 2D axes. Make it inside `styled()`, then call `pose` for each frame."""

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
        self._names = [
            axes.text(0, 0, name, color=line["color"], ha="center", va="center", weight="bold")
            for name, line in zip("xyz", XYZ, strict=True)
        ]
        axes.add_collection(self._faces, autolim=False)
        for arrow in self._arrows:
            axes.add_patch(arrow)

    def pose(self, q: Floats) -> list[Artist]:
        """Turn the body to an attitude. Returns what moved, from back to front, for blitting."""
        seen = self._scene.project(to_matrix(q).T)  # Row i is body axis i as the camera sees it.
        normals = NORMALS @ seen
        facing = normals[:, 2] > 0
        self._faces.set_verts(list((FACES[facing] @ seen)[..., :2]))
        self._faces.set_facecolor([f"{0.76 + 0.2 * lit:.3f}" for lit in normals[facing] @ LIGHT])
        for axis, (arrow, name) in enumerate(zip(self._arrows, self._names, strict=True)):
            tip, depth = seen[axis, :2], IN_FRONT if facing[axis] else BEHIND
            arrow.set_positions(tuple(HALF_SIZE[axis] * tip), tuple(tip))
            arrow.set_zorder(depth)
            name.set(position=tuple(1.1 * tip), zorder=depth)
        moved: list[Artist] = [self._faces, *self._arrows, *self._names]
        return sorted(moved, key=Artist.get_zorder)
