"""Attitudes between attitudes."""

import numpy as np
from numpy.typing import ArrayLike

from imuq.rotation.algebra import Floats, conjugate, multiply, normalize
from imuq.rotation.representations import from_rotvec, to_rotvec


def slerp(p: ArrayLike, q: ArrayLike, fraction: ArrayLike) -> Floats:
    """p (p⁻¹ q)ᵗ: a steady turn from p to q along the shorter arc."""
    turn = to_rotvec(multiply(conjugate(p), q))
    return multiply(p, from_rotvec(turn * np.asarray(fraction, dtype=np.float64)[..., None]))


def nlerp(p: ArrayLike, q: ArrayLike, fraction: ArrayLike) -> Floats:
    """The normalized chord: the same arc as `slerp`, but a little quicker in its middle."""
    p, q = np.asarray(p, dtype=np.float64), np.asarray(q, dtype=np.float64)
    q = np.where(np.sum(p * q, axis=-1, keepdims=True) < 0, -q, q)
    return normalize(p + (q - p) * np.asarray(fraction, dtype=np.float64)[..., None])


def continuous(q: Floats, previous: Floats | None = None) -> Floats:
    """The same (n, 4) attitudes, each with the sign that is nearer to the row before it."""
    before = np.concatenate([q[:1] if previous is None else previous[None], q[:-1]])
    flips = np.einsum("ij,ij->i", before, q) < 0
    return np.where(np.logical_xor.accumulate(flips)[:, None], -q, q) if flips.any() else q
