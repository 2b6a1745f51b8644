import io
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp

from imuq.edits import ZeroAtMarks
from imuq.errors import ImuqError, UsageError
from imuq.options import OutputSettings
from imuq.report import Report
from imuq.stream import Block, Mark
from imuq.track import Track
from imuq.writers.tracks import TrackWriter
from tests.tracks import rotations_in, table_of, text_of, tumble, tumbling, with_gap

TRACK = tumbling()
TRUTH = tumble(TRACK.t)
ANGLE = TRUTH.magnitude()[:, None]
AXIS = TRUTH.as_rotvec() / ANGLE


@pytest.mark.parametrize(
    ("choices", "header", "expected"),
    [
        ({"to": "quat"}, "qw,qx,qy,qz", TRUTH.as_quat(scalar_first=True)),
        ({"to": "xyzw"}, "qx,qy,qz,qw", TRUTH.as_quat()),
        ({"to": "jpl"}, "jpl_x,jpl_y,jpl_z,jpl_w", TRUTH.as_quat()),
        ({"to": "euler"}, "roll_deg,pitch_deg,yaw_deg", TRUTH.as_euler("xyz", degrees=True)),
        (
            {"to": "euler", "sequence": "zxz", "radians": True},
            "extrinsic_z1_rad,extrinsic_x2_rad,extrinsic_z3_rad",
            TRUTH.as_euler("zxz"),
        ),
        (
            {"to": "euler", "sequence": "ZYX", "unwrap": True},
            "intrinsic_z1_deg,intrinsic_y2_deg,intrinsic_x3_deg",
            np.degrees(np.unwrap(TRUTH.as_euler("ZYX"), axis=0)),
        ),
        ({"to": "matrix"}, "r11,r12,r13,r21,r22,r23,r31,r32,r33", TRUTH.as_matrix().reshape(-1, 9)),
        ({"to": "axis-angle"}, "axis_x,axis_y,axis_z,angle_deg", np.c_[AXIS, np.degrees(ANGLE)]),
        ({"to": "rotvec"}, "rotvec_x_rad,rotvec_y_rad,rotvec_z_rad", TRUTH.as_rotvec()),
        ({"to": "gibbs"}, "gibbs_x,gibbs_y,gibbs_z", AXIS * np.tan(ANGLE / 2)),
        ({"to": "mrp"}, "mrp_x,mrp_y,mrp_z", TRUTH.as_mrp()),
    ],
)
def test_forms_equal_scipy(choices, header, expected):
    table = table_of(TRACK, precision=12, **choices)
    assert ",".join(table) == f"t,{header}"
    assert_allclose(table, np.c_[TRACK.t, expected], atol=1e-9)


def test_jpl_numbers_give_the_world_to_body_matrix_by_jpl_rules():
    *vector, w = table_of(TRACK, to="jpl").iloc[77, 1:]
    skew = np.cross(np.eye(3), vector)
    matrix = (2 * w**2 - 1) * np.eye(3) - 2 * w * skew + 2 * np.outer(vector, vector)
    assert_allclose(matrix, TRUTH[77].as_matrix().T, atol=1e-8)


def test_a_row_with_unix_time_and_sigma_has_the_standard_text():
    q, sigma = np.array([[0.5**0.5, 0, 0, 0.5**0.5]]), np.radians([[0.5, 2]])
    assert text_of(Track(np.array([0.497143041]), 1403715563, q=q, sigma=sigma)) == (
        "t,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg,tilt_sigma_deg,heading_sigma_deg\n"
        "1403715563.497143041,0.707106781,0.000000000,0.000000000,0.707106781,"
        "0.000000,0.000000,90.000000,0.500000,2.000000\n"
    )


def test_json_lines_hold_the_standard_columns():
    track = replace(TRACK[:3], sigma=np.full((3, 2), [0.1, np.inf]))
    rows = [json.loads(line) for line in text_of(track, to="jsonl").splitlines()]
    assert rows[2] == pytest.approx({**table_of(track).iloc[2], "heading_sigma_deg": None})


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_json_lines_hold_null_for_a_value_that_is_not_finite(value):
    track = replace(TRACK[:1], sigma=np.array([[0.1, value]]))
    assert json.loads(text_of(track, to="jsonl"))["heading_sigma_deg"] is None


@pytest.mark.parametrize(("frame", "sign"), [("body", 1), ("world", -1)])
def test_the_rates_of_coning_equal_the_closed_form(frame, sign):
    cone, speed, step = np.radians(10), 4 * np.pi, 1e-3
    t = np.arange(1000) * step
    turning = np.c_[np.cos(speed * t), np.sin(speed * t), 0 * t]
    track = Track.from_scipy(t, Rotation.from_rotvec(cone * turning))
    table = table_of(track, to="rates", rate_frame=frame)
    middle = speed * (t - step / 2)
    rate = np.sin(cone) * np.c_[-np.sin(middle), np.cos(middle), 0 * t]
    rate[:, 2] = sign * (np.cos(cone) - 1)
    assert list(table)[1::3] == [f"omega_{frame}_x_rad_s", f"alpha_{frame}_x_rad_s2"]
    assert_allclose(table.iloc[1:, 1:4], speed * rate[1:], atol=1e-4)
    assert_allclose(table.iloc[1:-1, 4:], -(speed**2) * np.sin(cone) * turning[1:-1], atol=1e-3)


def test_rates_are_not_computed_across_a_gap():
    t = np.array([0, 1, 2, 10, 20, 21, 22.0])
    turned = Rotation.from_rotvec(np.outer([0, 0.1, 0.2, 3, 1, 0.8, 0.6], [0, 0, 1]))
    table = table_of(Track.from_scipy(t, turned).mark(Mark.GAP, [3, 4]), to="rates")
    assert_allclose(table.omega_body_z_rad_s, [0.1] * 3 + [np.nan] + [-0.2] * 3)
    assert_allclose(table.alpha_body_z_rad_s2, [0, 0, 0, np.nan, 0, 0, 0])


@pytest.mark.parametrize(
    "choices",
    [
        {"to": "rates"},
        {"to": "rates", "resample": 7},
        {"to": "rates", "at": [Block(np.arange(-1, 1, 0.03)), Block(np.arange(1, 9, 0.11))]},
        {"unwrap": True, "zero": 2.01, "start": "+0.5", "end": 3.9},
        {"resample": 0.7, "interpolation": "nlerp"},
        {"resample": 150},
    ],
)
def test_block_size_changes_nothing(choices):
    track = with_gap(with_gap(TRACK[:200], 1, 1.5), 1.52, 1.56).mark(Mark.ZERO, [120])
    assert text_of(track, 1, **choices) == text_of(track, 7, **choices) == text_of(track, **choices)


def test_resampling_equals_scipy_and_skips_gaps():
    table = table_of(with_gap(TRACK, 2, 4), resample=30, start=0.01)
    grid = 0.01 + np.arange(300) / 30
    assert_allclose(table.t, grid[(grid < 2) | (grid > 4)], atol=1e-9)
    assert (rotations_in(table) * Slerp(TRACK.t, TRUTH)(table.t).inv()).magnitude().max() < 1e-8


def test_times_that_the_track_lacks_are_reported():
    report, frames = Report(), [Block(np.array([-1, 0.5, 2, 3, 20.0]), origin=1001)]
    table = table_of(with_gap(tumbling(origin=1000), 2, 4), at=frames, report=report)
    assert list(table.t) == [1000, 1001.5, 1004]
    assert "2 of the 5 times" in str(report.warnings["times left out"])


def test_zeroing_between_rows_applies_to_earlier_rows_too():
    table = table_of(tumbling(origin=100), rows=64, zero=105.01)
    expected = Slerp(TRACK.t, TRUTH)(5.01).inv() * TRUTH
    assert (rotations_in(table) * expected.inv()).magnitude().max() < 1e-8


def test_a_zero_mark_applies_from_its_row_on():
    table = table_of(
        Track.join(list(ZeroAtMarks().run(TRACK.mark(Mark.ZERO, [100, 300]).split(64))))
    )
    parts = [TRUTH[:100], TRUTH[100].inv() * TRUTH[100:300], TRUTH[300].inv() * TRUTH[300:]]
    assert (rotations_in(table) * Rotation.concatenate(parts).inv()).magnitude().max() < 1e-8


def test_each_row_is_written_without_delay():
    stream = io.BytesIO()
    writer = TrackWriter(stream, OutputSettings(unwrap=True, resample=50, start=0))
    for count, row in enumerate(TRACK[:5], 1):
        writer.write(row)
        assert stream.getvalue().count(b"\n") == 1 + count


@pytest.mark.parametrize(
    "choices", [{"zero": 11}, {"zero": 3}, {"start": 11}, {"at": [Block(np.array([50.0]))]}]
)
def test_times_outside_the_track_are_refused_with_its_time_range(choices):
    with pytest.raises(ImuqError, match=r"runs from t = 0\.000 s to 10\.000 s"):
        text_of(with_gap(TRACK, 2, 4), **choices)


@pytest.mark.parametrize(
    "choices",
    [
        {"sequence": "Zyx"},
        {"to": "quat", "unwrap": True},
        {"resample": 0},
        {"resample": 10, "at": []},
        {"start": 2, "end": 1},
        {"zero": "nan"},
        {"precision": 16},
    ],
)
def test_invalid_output_settings_are_refused(choices):
    with pytest.raises(UsageError):
        OutputSettings(**choices)
