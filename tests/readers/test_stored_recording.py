"""A recording as release 0.1 wrote it. It must open, whole, for ever: never edit its text."""

import numpy as np
from numpy.testing import assert_allclose

from tests.tables import save

RECORDING = """\
time (s),gyro x (rad/s),gyro y (rad/s),gyro z (rad/s),accel x (m/s2),accel y (m/s2),accel z (m/s2),\
mag x,mag y,mag z,imuq marks
5.0,0.0,0.0,1.0,0.0,0.0,9.8,20.0,0.0,-40.0,0
5.1,0.0,0.0,1.0,0.0,0.0,9.8,,,,0
5.2,0.0,0.0,1.0,0.0,0.0,9.8,,,,1
5.3,0.0,0.0,1.0,0.0,0.0,9.8,20.0,0.0,-40.0,4
5.4,0.0,0.0,1.0,0.0,0.0,9.8,,,,2
5.5,0.0,0.0,1.0,0.0,0.0,9.8,,,,0
"""


def test_a_recording_with_a_gap_and_a_zeroing(imuq):
    assert "warning" not in imuq("integrate", save("old.csv", RECORDING)).stderr
    track = np.loadtxt("old.track.csv", delimiter=",", skiprows=1)
    assert_allclose(track[:, 0], [5.0, 5.1, 5.2, 5.3, 5.4, 5.5])
    assert_allclose(
        track[:, 7], np.degrees(2 * np.arctan(0.05)) * np.array([0, 1, 1, 2, 0, 1]), atol=1e-6
    )
