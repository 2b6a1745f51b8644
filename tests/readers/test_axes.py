"""From the sensors' axes to the body's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import read_log
from tests.calibration.logs import piecewise, run
from tests.tables import HEADER, lines, save

pytestmark = pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"axes": "y,-x,z"}, [[0.02, -0.01, 0.03], [6, -3, 7], [-20, -10, 40]]),
        ({"accel_axes": "y,z,x"}, [[0.01, 0.02, 0.03], [6, 7, 3], [-20, 40, 10]]),
        ({"axes": "y,z,x", "mag_axes": "z,x,y"}, [[0.02, 0.03, 0.01], [6, 7, 3], [40, 10, -20]]),
        ({"mag_axes": "z,x,-y"}, [[0.01, 0.02, 0.03], [3, 6, 7], [40, 10, 20]]),
        (
            {"axes": "-x,-y,z", "accel_axes": "y,z,x"},
            [[-0.01, -0.02, 0.03], [6, 7, 3], [-20, 40, 10]],
        ),
    ],
)
def test_a_sensor_with_no_axes_of_its_own_takes_those_of_the_one_before(
    tmp_path, options, expected
):
    header = HEADER + ",ax (m/s2),ay (m/s2),az (m/s2),mx,my,mz"
    readings = np.tile([0.01, 0.02, 0.03, 3, 6, 7, 10, -20, 40], (5, 1))
    path = save(tmp_path / "log.csv", lines(np.arange(5) / 100, readings, header=header))
    samples = read_log(path, **options)
    assert_allclose([samples.gyro[-1], samples.accel[-1], samples.mag[-1]], expected)


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ("y,-x,z", "body x is sensor +y, body y is sensor -x, body z is sensor +z"),
        ("x,z,y", "body x is sensor +x, body y is sensor +z, body z is sensor +y (a mirror image)"),
    ],
)
def test_the_summary_gives_each_axis_and_names_a_mirror_image(axes, words):
    assert f"axes: {words}" in run(piecewise((0.1, 0)), axes=axes).summary.splitlines()
