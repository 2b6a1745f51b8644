"""The world frames, and the rotations between them."""

import numpy as np

from imuq.rotation.algebra import Floats
from imuq.rotation.representations import from_matrix

_AXES = {
    "enu": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "ned": [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
    "nwu": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
}
"""Each world's x, y and z as (east, north, up)."""


def between_worlds(source: str, target: str) -> Floats:
    """The quaternion c for which c q is the attitude q, given in `source`, as seen in `target`."""
    return from_matrix(np.array(_AXES[target]) @ np.array(_AXES[source]).T)
