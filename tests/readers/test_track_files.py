"""Orientation files from elsewhere: their summary, their faults, and the options that read them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from imuq import ImuqError, ImuqWarning, read_track
from tests.tables import lines, save
from tests.tracks import angles_from

T = np.arange(20) / 100
ATTITUDES = Rotation.random(len(T), 0)
Q = ATTITUDES.as_quat(scalar_first=True)
HEADER = "t,qw,qx,qy,qz"


@pytest.fixture
def file(tmp_path):
    return lambda *columns, header=HEADER: save(
        tmp_path / "poses.csv", lines(*columns, header=header, form="{:.13g}")
    )


def summary(imuq, path, *options):
    """The lines that `imuq convert` prints, with single spaces."""
    said = imuq("convert", path, "-o", "-", *options).stderr
    return [" ".join(line.split()) for line in said.splitlines()]


@pytest.mark.parametrize(
    ("pauses", "rows"),
    [
        ([], "20 in 0.190 s"),
        ([5], "20 in 2.190 s, with 1 gap"),
        ([5, 9], "20 in 4.190 s, with 2 gaps"),
    ],
)
def test_the_summary_gives_the_format_the_columns_and_the_rows(imuq, file, pauses, rows):
    t = 7 + T + 2 * np.searchsorted(pauses, np.arange(len(T)))
    assert set(summary(imuq, file(t, Q))) >= {
        "format comma-separated table",
        "attitude qw, qx, qy, qz: w, x, y, z (by their names)",
        f"rows {rows}",
    }


def test_of_two_attitudes_the_first_is_read_and_the_other_named(imuq, file):
    names = [f"{body}_q{part}" for body in ("left", "right") for part in "wxyz"]
    path = file(T, Q, Q[::-1], header=",".join(["t", *names]))
    assert angles_from(read_track(path), ATTITUDES).max() < 1e-8
    assert "another attitude too (right_qw" in summary(imuq, path)[-1]
    assert angles_from(read_track(path, quat=names[4:]), ATTITUDES[::-1]).max() < 1e-8


@pytest.mark.filterwarnings("error")
def test_a_quaternion_is_normalized_with_a_warning_if_it_is_over_2_percent_off(file):
    norms = np.ones((len(T), 1))
    norms[[3, 4]] = [[0.981], [1.019]]
    assert_allclose(np.abs(read_track(file(T, Q * norms)).q), np.abs(Q), atol=1e-8)
    norms[[8, 9]] = [[0.979], [1.021]]
    with pytest.warns(ImuqWarning, match=r"line 10 .* length is not 1.*\(2 in all\)"):
        assert_allclose(np.abs(read_track(file(T, Q * norms)).q), np.abs(Q), atol=1e-8)


@pytest.mark.filterwarnings("error")
def test_degrees_that_are_read_as_radians_get_a_warning_about_the_pitch(file):
    angles = np.column_stack([90 + T, np.linspace(0, -6.2, len(T)), 170 + T])
    read_track(file(T, angles, header="t,roll,pitch,yaw"), angle_unit="rad")
    angles[7, 1] = -6.4
    path = file(T, angles, header="t,roll,pitch,yaw")
    with pytest.warns(ImuqWarning, match=r"line 9 .* pitch .*--angle-unit deg"):
        read_track(path, angle_unit="rad")
    expected = Rotation.from_euler("ZYX", angles[:, ::-1], degrees=True)
    assert angles_from(read_track(path, angle_unit="deg"), expected).max() < 1e-8


@pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")
@pytest.mark.parametrize(
    ("lost", "options", "bridged"),
    [([8], {}, True), ([8, 9], {}, False), ([8, 9], {"max_gap": 0.04}, True)],
)
def test_two_rows_with_no_attitude_are_a_gap_unless_max_gap_allows_them(
    file, lost, options, bridged
):
    q = Q.copy()
    q[lost] = np.nan
    track = read_track(file(T, q), **options)
    assert_allclose(track.t, np.delete(T, lost))
    assert len(track.resample(100)) == len(T) - (0 if bridged else len(lost))


def test_a_row_of_a_file_with_no_lines_is_named_by_its_number(tmp_path):
    q = Q * (np.arange(len(T)) != 6)[:, None]
    np.savez(tmp_path / "poses.npz", t=T, **dict(zip(["qw", "qx", "qy", "qz"], q.T, strict=True)))
    with pytest.warns(ImuqWarning, match=r"\b7 of .* no attitude"):
        read_track(tmp_path / "poses.npz")


@pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")
@pytest.mark.parametrize(
    ("header", "start", "step", "options", "interval"),
    [
        (HEADER, 0, 1, {}, 1),
        (HEADER, 0, 1, {"time_unit": "ms"}, 0.001),
        (HEADER, 0, 1, {"rate": 50}, 0.02),
        (HEADER, 0, 10, {}, 0.01),
        (HEADER, 1.7e12, 1, {}, 0.001),
        ("time_ms,qw,qx,qy,qz", 0, 1, {}, 0.001),
    ],
)
def test_only_a_small_t_that_rises_by_one_is_taken_for_seconds(
    file, header, start, step, options, interval
):
    path = file(start + step * np.arange(200), np.tile(Q, (10, 1)), header=header)
    assert_allclose(np.diff(read_track(path, **options).t), interval, atol=1e-6)


@pytest.mark.parametrize(("options", "interval"), [({}, 20), ({"time_unit": "ms"}, 0.02)])
def test_a_tum_trajectory_is_in_seconds_unless_time_unit_is_given(tmp_path, options, interval):
    rows = np.column_stack([20 * np.arange(len(T)), np.ones((len(T), 3)), ATTITUDES.as_quat()])
    np.savetxt(tmp_path / "poses.txt", rows, "%.9f")
    assert_allclose(np.diff(read_track(tmp_path / "poses.txt", **options).t), interval)


# The body's frame

SENSOR_FROM_BODY = Rotation.from_matrix([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
"""Its columns are the body's axes in the sensor's: x, −z and y."""
MOUNT = Rotation.from_euler("ZYX", [30, 20, 10], degrees=True)


@pytest.mark.parametrize(
    ("options", "body"),
    [
        ({"axes": "x,-z,y"}, ATTITUDES * SENSOR_FROM_BODY),
        ({"mount": "10,20,30"}, ATTITUDES * MOUNT.inv()),
        ({"axes": "x,-z,y", "mount": "10,20,30"}, ATTITUDES * SENSOR_FROM_BODY * MOUNT.inv()),
        ({"axes": "x,-z,y", "invert": True}, ATTITUDES.inv() * SENSOR_FROM_BODY),
    ],
    ids=["axes", "mount", "axes, then mount", "invert, then axes"],
)
def test_options_give_the_attitude_of_the_body(file, options, body):
    assert angles_from(read_track(file(T, Q), **options), body).max() < 1e-8


@pytest.mark.parametrize(
    ("options", "problem"), [({"axes": "y,x,z"}, "mirror"), ({"mount": "level"}, "accelerometer")]
)
def test_options_that_apply_only_to_a_log_are_refused(file, options, problem):
    with pytest.raises(ImuqError, match=problem):
        read_track(file(T, Q), **options)
