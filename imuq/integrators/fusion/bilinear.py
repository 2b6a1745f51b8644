"""Row-by-row products in two of numpy's calls each, for live blocks of a few rows.

Each product is bilinear, so it is the outer product of its arguments times a constant table, and
the table is the general function's result for the basis vectors.
"""

import numpy as np

from imuq import rotation
from imuq.blocks import Floats

_AXES, _UNITS = np.eye(3), np.eye(4)
_CROSS = np.cross(_AXES[:, None], _AXES).reshape(9, 3)
_PRODUCT = rotation.multiply(_UNITS[:, None], _UNITS).reshape(16, 4)
_SANDWICHES = rotation.multiply(
    rotation.multiply(_UNITS[:, None, None], _UNITS[1:]), rotation.conjugate(_UNITS)[:, None]
)
_MATRIX = _SANDWICHES[..., 1:].swapaxes(2, 3).reshape(16, 9)


def _apply(table: Floats, a: Floats, b: Floats) -> Floats:
    return np.einsum("ni,nj->nij", a, b).reshape(-1, len(table)).dot(table)


def cross(a: Floats, b: Floats) -> Floats:
    """a × b, for (n, 3) vectors."""
    return _apply(_CROSS, a, b)


def multiply(p: Floats, q: Floats) -> Floats:
    """p q, for (n, 4) quaternions."""
    return _apply(_PRODUCT, p, q)


def to_matrix(q: Floats) -> Floats:
    """The (n, 3, 3) matrices of v → q v q*."""
    return _apply(_MATRIX, q, q).reshape(-1, 3, 3)
