from itertools import accumulate

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.integrators.gyro import running_product
from imuq.rotation import multiply, normalize


@pytest.mark.parametrize("count", [0, 1, 64, 65, 72, 1000, 2053])
def test_the_running_product_equals_sequential_multiplication(count):
    start, *steps = quaternions = normalize(
        np.random.default_rng(count).normal(size=(count + 1, 4))
    )
    expected = np.array(list(accumulate(steps, multiply, initial=start)))[1:]
    assert_allclose(running_product(start, quaternions[1:]), expected, atol=1e-13)
