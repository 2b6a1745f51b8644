"""The running product q[k] = q[k−1] d[k], vectorised. Every step rule ends here.

The product is associative, so it can be a blocked scan: lay the steps out as short runs side by
side, multiply along all runs at once, scan the runs' totals in the same way, and multiply each run
by what came before it. Along the runs a quaternion is two complex numbers, w + xi + (y + zi) j,
which makes a product four of numpy's complex multiplications. The last pass is one small matrix
product for each run.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from imuq.blocks import Floats
from imuq.rotation import multiply

Complex = TypeVar("Complex", complex, NDArray[np.complex128])

SHORT = 64
"""Up to this many steps, a plain loop is quicker than numpy's calls."""
_LEFT_PRODUCT = multiply(np.eye(4)[:, None], np.eye(4)).reshape(4, 16)
"""p @ this is the 4 × 4 matrix M for which p q = q @ M."""


def running_product(start: Floats, steps: Floats) -> Floats:
    """The (n, 4) products start·d[0], start·d[0]·d[1], … of unit quaternions."""
    count, start = len(steps), start / np.sqrt(start @ start)
    if count <= SHORT:
        products = [start.view(np.complex128).tolist()]
        for step in np.ascontiguousarray(steps).view(np.complex128).tolist():
            products.append(_multiply(*products[-1], *step))
        return np.array(products, np.complex128)[1:].view(np.float64)

    run = max(7, int(np.sqrt(count) / 8) | 1)  # An odd length keeps the runs apart in the cache.
    whole = count - count % run
    c, d = np.empty((2, run, whole // run), np.complex128)
    c.real, c.imag, d.real, d.imag = (part.reshape(-1, run).T for part in steps[:whole].T)
    partial = np.empty((run, whole // run, 2), np.complex128)
    partial[0, :, 0], partial[0, :, 1] = a, b = c[0], d[0]
    for k in range(1, run):
        partial[k, :, 0], partial[k, :, 1] = a, b = _multiply(a, b, c[k], d[k])

    runs = partial.view(np.float64).transpose(1, 0, 2)
    ends = running_product(start, runs[:, -1])
    starts = (np.concatenate([start[None], ends[:-1]]) @ _LEFT_PRODUCT).reshape(-1, 4, 4)
    result = np.empty((count, 4))
    np.matmul(runs, starts, out=result[:whole].reshape(-1, run, 4))
    result[whole:] = running_product(ends[-1], steps[whole:])
    return result


def _multiply(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, Complex]:
    """(a + b j)(c + d j)."""
    return a * c - b * d.conjugate(), a * d + b * c.conjugate()
