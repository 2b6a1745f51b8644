"""Angular velocity from attitudes: q̇ = ½ q ω′ = ½ ω q, with ω′ in the body and ω in the world."""

import numpy as np

from imuq.rotation.algebra import Floats, conjugate, multiply
from imuq.rotation.representations import to_rotvec


def mean_rates(t: Floats, q: Floats, frame: str = "body") -> Floats:
    """The (n − 1, 3) steady rates, rad/s, that take each of n attitudes to the next.

    ω′ = 2 log(q[k−1]* q[k]) / Δt and ω = 2 log(q[k] q[k−1]*) / Δt. Times must rise.
    """
    undo, after = conjugate(q[:-1]), q[1:]
    steps = multiply(undo, after) if frame == "body" else multiply(after, undo)
    return to_rotvec(steps) / np.diff(t)[:, None]
