"""Interpolation between attitudes, and angular velocity from their differences."""

import numpy as np
from numpy.typing import ArrayLike

from imuq.options import RATE_FRAMES, one_of
from imuq.rotation.algebra import Floats, conjugate, multiply, normalize
from imuq.rotation.representations import from_rotvec, to_rotvec


def slerp(p: ArrayLike, q: ArrayLike, fraction: ArrayLike) -> Floats:
    """p (p⁻¹ q)ᵗ, t = `fraction`: a steady turn from p (t = 0) to q (t = 1) by the shorter arc."""
    turn = to_rotvec(multiply(conjugate(p), q))
    return multiply(p, from_rotvec(turn * np.asarray(fraction, dtype=np.float64)[..., None]))


def nlerp(p: ArrayLike, q: ArrayLike, fraction: ArrayLike) -> Floats:
    """Interpolate linearly from p to q, and normalize: `slerp`'s arc, but faster in the middle."""
    p, q = np.asarray(p, dtype=np.float64), np.asarray(q, dtype=np.float64)
    q = np.where(np.sum(p * q, axis=-1, keepdims=True) < 0, -q, q)
    return normalize(p + (q - p) * np.asarray(fraction, dtype=np.float64)[..., None])


def continuous(q: ArrayLike, previous: ArrayLike | None = None) -> Floats:
    """The (n, 4) quaternions, each negated if need be so that its dot product with the row before
    is not negative. `previous` is the row before the first, to continue an earlier call."""
    q = np.asarray(q, dtype=np.float64)
    before = np.concatenate([q[:1] if previous is None else np.asarray(previous)[None], q[:-1]])
    flips = np.einsum("ij,ij->i", before, q) < 0
    return np.where(np.logical_xor.accumulate(flips)[:, None], -q, q) if flips.any() else q


def mean_rates(t: ArrayLike, q: ArrayLike, frame: str = "body") -> Floats:
    """The (n − 1, 3) steady rates, rad/s, that take each of n attitudes to the next.

    From q̇ = ½ q ω′ = ½ ω q, they are ω′ = 2 log(q[k−1]* q[k]) / Δt in the body frame, and
    ω = 2 log(q[k] q[k−1]*) / Δt in the world frame. Times must rise.
    """
    one_of("frame", frame, RATE_FRAMES)
    q = np.asarray(q, dtype=np.float64)
    inverse_before, after = conjugate(q[:-1]), q[1:]
    steps = multiply(inverse_before, after) if frame == "body" else multiply(after, inverse_before)
    return to_rotvec(steps) / np.diff(t)[:, None]
