"""The running product q[k] = q[k−1] d[k], vectorised. Every step rule ends here.

The product is associative, so it can be a blocked scan: lay the steps out as short runs side by
side, multiply along all runs at once, scan the runs' totals in the same way, and multiply each run
by what came before it. A quaternion is held as two complex numbers, w + xi + (y + zi) j, which
makes a product four of numpy's complex multiplications.
"""

import numpy as np
from numpy.typing import NDArray

from imuq.blocks import Floats

Complexes = NDArray[np.complex128]

RUN = 8
"""Steps in a run."""
SHORT = 64
"""Up to this many steps, a plain loop is quicker than numpy's calls."""


def running_product(start: Floats, steps: Floats) -> Floats:
    """The (n, 4) products start·d[0], start·d[0]·d[1], … of unit quaternions."""
    pairs = np.ascontiguousarray(steps).view(np.complex128)
    w, x, y, z = (start / np.sqrt(start @ start)).tolist()
    return _scan(complex(w, x), complex(y, z), pairs).view(np.float64)


def _scan(a: complex, b: complex, steps: Complexes) -> Complexes:
    """(a + b j)(c + d j) = (a c − b d̄) + (a d + b c̄) j, accumulated over (n, 2) steps."""
    count = len(steps)
    if count <= SHORT:
        products = []
        for c, d in steps.tolist():
            a, b = a * c - b * d.conjugate(), a * d + b * c.conjugate()
            products.append((a, b))
        return np.array(products, np.complex128).reshape(count, 2)

    whole = count - count % RUN
    c, d = steps[:whole].reshape(-1, RUN, 2).T.copy()  # Each is (RUN, runs).
    for k in range(1, RUN):
        c[k], d[k] = _multiply(c[k - 1], d[k - 1], c[k], d[k])
    ends = _scan(a, b, np.stack([c[-1], d[-1]], axis=1))
    starts_a, starts_b = np.concatenate([[(a, b)], ends[:-1]]).T.copy()

    result = np.empty((count, 2), np.complex128)
    runs = result[:whole].reshape(-1, RUN, 2).T
    runs[0], runs[1] = _multiply(starts_a, starts_b, c, d)
    a, b = ends[-1].tolist()
    result[whole:] = _scan(a, b, steps[whole:])
    return result


def _multiply(
    a: Complexes, b: Complexes, c: Complexes, d: Complexes
) -> tuple[Complexes, Complexes]:
    return a * c - b * d.conj(), a * d + b * c.conj()
