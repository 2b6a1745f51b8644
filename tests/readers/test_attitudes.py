"""Which columns of an orientation file from elsewhere are read as its attitude."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq import ImuqError, read_track
from tests.readers.recordings import table, write
from tests.tracks import angles_from

T = np.arange(10) / 100
TRUE, OTHER = Rotation.random(10, 1), Rotation.random(10, 2)
Q, OTHER_Q = (each.as_quat(scalar_first=True) for each in (TRUE, OTHER))
DEGREES, OTHER_DEGREES = (each.as_euler("ZYX", degrees=True)[:, ::-1] for each in (TRUE, OTHER))
POSITION = np.ones((10, 3))


def tum(quaternions, header="", delimiter=" "):
    return [row.replace(",", delimiter) for row in table(header, T, POSITION, quaternions)]


@pytest.mark.parametrize(
    ("names", "columns", "options"),
    [
        ("roll (deg),pitch (deg),yaw (deg),qw,q?", (OTHER_DEGREES, Q), {}),
        ("qw,q?,roll,pitch,yaw", (OTHER_Q, DEGREES), {"angle_unit": "deg"}),
        ("qw,q?", (Q,), {"angle_unit": "deg"}),
        ("q_error_w,q_error_?,q_w,q_?", (OTHER_Q, Q), {}),
        ("motor0,motor1,motor2,motor3,quat0,quat1,quat2,quat3", (OTHER_Q, Q), {}),
        ("w_est,?_est", (Q,), {}),
        ("Roll X (rad),Pitch Y (rad),Yaw Z (rad)", (np.radians(DEGREES),), {}),
        ("roll (rad),pitch (rad),yaw (rad)", (DEGREES,), {"angle_unit": "deg"}),
        (
            "roll_rate,pitch_rate,yaw_rate,roll_est,pitch_est,yaw_est",
            (OTHER_DEGREES, DEGREES),
            {"angle_unit": "deg"},
        ),
        ("qw,q?,a,b,c,d", (OTHER_Q, Q[:, ::-1]), {"quat": "d,c,b,6"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_attitude_is_found_among_other_columns(tmp_path, names, columns, options):
    track = read_track(write(tmp_path / "a.csv", table(f"t,{names}", T, *columns)), **options)
    assert angles_from(track, TRUE).max() < 1e-7


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param(table("t,roll (deg),pitch (deg),yaw (rad)", T, DEGREES), id="mixed units"),
        pytest.param(table("t,roll (deg/s),pitch (deg/s),yaw (deg/s)", T, DEGREES), id="rates"),
        pytest.param(table("t,m0,m1,m2,m3", T, Q), id="four numbered columns"),
        pytest.param(tum(TRUE.as_quat(), delimiter=","), id="TUM's shape with commas"),
        pytest.param(tum(TRUE.as_quat(), "t,a,b,c,d,e,f,h"), id="TUM's shape with names"),
        pytest.param(tum(1.05 * TRUE.as_quat()), id="TUM's shape with no unit quaternion"),
    ],
)
def test_columns_that_only_resemble_an_attitude_are_refused(tmp_path, rows):
    with pytest.raises(ImuqError, match="no columns whose names give an attitude"):
        read_track(write(tmp_path / "a.csv", rows))


@pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")
def test_a_tum_trajectory_may_have_two_decimals_and_rows_with_no_attitude(tmp_path):
    quaternions = np.round(TRUE.as_quat(), 2) * (T > 0.025)[:, None]
    track = read_track(write(tmp_path / "a.txt", tum(quaternions)))
    assert angles_from(track, TRUE[3:]).max() < 0.02


@pytest.mark.parametrize("quat", ["2,3,4", "2,3,4,4", "2,3,4,5,5"])
def test_the_option_must_give_four_different_columns(tmp_path, quat):
    with pytest.raises(ValueError, match="four different columns"):
        read_track(write(tmp_path / "a.csv", table("t,a,b,c,d", T, Q)), quat=quat)
