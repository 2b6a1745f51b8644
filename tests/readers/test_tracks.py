"""Reading tracks in every form, and the lists of times that `--at` names."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from imuq.errors import ImuqError
from imuq.options import KINDS, SEQUENCES, OutputSettings, TrackReadSettings
from imuq.pipeline import load_track, open_times
from imuq.report import Report
from imuq.stream import Block, Mark
from imuq.track import Track
from tests.tracks import angles_from, text_of, tumbling

# Users keep such files, so every later imuq must read this text as the same track.
STANDARD_FILE = """\
t,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg,tilt_sigma_deg,heading_sigma_deg
1700000000.000000001,1.000000000,0.000000000,0.000000000,0.000000000,0.000000,0.000000,0.000000,0.500000,2.000000
1700000000.010000002,0.707106781,0.000000000,0.000000000,0.707106781,0.000000,0.000000,90.000000,0.500000,2.000000
1700000000.020000003,0.500000000,0.500000000,0.500000000,0.500000000,90.000000,0.000000,90.000000,0.500000,2.000000
"""
W, X, Y, Z = 0.1, 0.3, 0.3, 0.9


@pytest.fixture
def report():
    return Report()


@pytest.fixture
def read(tmp_path, report):
    def load(text, quat=None, **options):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return load_track(tmp_path / "file", TrackReadSettings(quat=quat, **options), report)

    return load


def table(header, row, delimiter=",", times=(0.5, 0.51, 0.52)):
    lines = [delimiter.join(map(str, (t, *row))) for t in times]
    return "\n".join([header, *lines, ""]).lstrip()


def test_the_standard_file_always_opens(read, report):
    track = read(STANDARD_FILE)
    assert track.origin == 1_700_000_000
    assert_allclose(track.t, [1e-9, 0.010000002, 0.020000003], rtol=1e-12)
    assert_allclose(track.euler(), [[0, 0, 0], [0, 0, 90], [90, 0, 90]], atol=1e-7)
    assert text_of(track) == STANDARD_FILE
    assert not report.warnings and not report.hints


@pytest.mark.parametrize(
    "choices",
    [
        *({"to": kind} for kind in KINDS if kind not in ("rates", "opensim")),
        *({"to": "euler", "sequence": sequence, "radians": True} for sequence in SEQUENCES),
        {"to": "axis-angle", "radians": True},
        {"to": "euler", "unwrap": True},
    ],
    ids=str,
)
def test_every_form_reads_back(read, report, choices):
    singular = Rotation.from_euler("ZYX", [[0, 0, 0], [180, 0, 0], [10, 90, 20]], degrees=True)
    attitudes = Rotation.concatenate([singular, Rotation.random(30, 2)])
    track = Track.from_scipy(np.arange(33) * 10.0, attitudes)  # Slow enough to be mistaken for ms.
    found = read(text_of(track, **choices))
    assert_allclose(found.t, track.t)
    assert angles_from(found, attitudes).max() < 3e-8
    assert np.all(np.sum(found.q[1:] * found.q[:-1], axis=1) >= 0)
    assert not report.warnings and not report.hints


@pytest.mark.parametrize(
    "text",
    [
        table("time,x,y,z,qx,qy,qz,qw", (5, 6, 7, X, Y, Z, W)),
        table("seconds_elapsed,qz,qy,qx,qw", (Z, Y, X, W)),
        table("Time (s);W Element;X Element;Y Element;Z Element", (W, X, Y, Z), ";"),
        table("#timestamp, q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []", (W, X, Y, Z)),
        table("t,quat_i,quat_j,quat_k,quat_real", (X, Y, Z, W)),
        table("t,q[0],q[1],q[2],q[3]", (W, X, Y, Z)),
        table("", (5, 6, 7, X, Y, Z, W), " "),
        table("# estimated trajectory", (5, 6, 7, X, Y, Z, W), " "),
    ],
)
def test_scalar_order_comes_from_the_names_or_the_tum_layout(read, report, text):
    track = read(text)
    assert_allclose(track.q, [[W, X, Y, Z]] * 3)
    assert_allclose(track.t, [0.5, 0.51, 0.52])
    assert not report.warnings
    assert bool(report.hints) == ("q[0]" in text)


@pytest.mark.parametrize(
    "text",
    [
        table("t,q1,q2,q3,q4", (W, X, Y, Z)),
        table("", (W, X, Y, Z)),
        table("", (5, 6, 7, W, X, Y, Z)),
        table("", (5, 6, 7, 1, 2, 3, 4), " "),
        table("t,roll,pitch,yaw", (1, 2, 3)),
    ],
)
def test_an_unstated_convention_is_an_error_that_names_the_option(read, text):
    with pytest.raises(ImuqError, match="--quat W,X,Y,Z"):
        read(text)


def test_a_t_of_whole_numbers_is_seconds(read, report):
    assert_allclose(read(table("t,qw,qx,qy,qz", (W, X, Y, Z), times=(0, 1, 2))).t, [0, 1, 2])
    assert list(report.hints) == ["time unit"]


def test_options_give_the_quaternion_and_time_columns(read):
    track = read(table("", (X, Y, Z, W), times=(500, 510)), "5,2,3,4", time=1, time_unit="ms")
    assert_allclose(np.c_[track.t, track.q], [[0.5, W, X, Y, Z], [0.51, W, X, Y, Z]])


def test_euler_angles_from_another_program_get_a_hint_with_the_assumed_sequence(read, report):
    track = read(table("Time (s),Yaw (deg),Pitch (deg),Roll (deg)", (30, 20, 10)))
    assert angles_from(track, Rotation.from_euler("ZYX", [30, 20, 10], degrees=True)).max() < 1e-12
    assert "intrinsic Z-Y-X" in str(report.hints["convention"])


def test_bad_rows_are_left_out_and_named(read, report):
    cells = dict.fromkeys(range(40), "1,0,0,0") | {3: "-1,0,0,0", 4: "2,0,0,0", 5: "nan,0,0,0"}
    cells |= {10: "0,0,0,0", 11: ",,,", 12: "inf,0,0,0"}
    times = {k: k / 100 for k in cells} | {20: 0.185, 30: 0.29, 39: 9}
    track = read("t,qw,qx,qy,qz\n" + "".join(f"{times[k]},{cells[k]}\n" for k in cells))
    assert_allclose(track.q, [[1, 0, 0, 0]] * 35)
    assert_allclose(track.t[track.marked(Mark.GAP)], [0.13, 9])
    found = [(finding.message.split()[1], finding.count) for finding in report.warnings.values()]
    assert found == [("7", 4), ("6", 1), ("22", 1), ("32", 1)]


def test_a_matrix_that_is_no_rotation_is_no_attitude(read):
    with pytest.raises(ImuqError, match="no row with a time and an attitude"):
        read(table("t,r11,r12,r13,r21,r22,r23,r31,r32,r33", np.diag([1, 1, -1]).ravel()))


def test_a_clock_that_restarts_is_refused_unless_a_rate_replaces_it(read, report):
    text = table("t,qw,qx,qy,qz", (W, X, Y, Z), times=[*(50 + np.arange(9) / 10), 0, 0.1])
    with pytest.raises(ImuqError, match=r"line 11: time goes back by 50\.8 s"):
        read(text)
    assert_allclose(read(text, rate=20).t, 50 + np.arange(11) / 20)
    assert "20 Hz but the timestamps give 10 Hz" in str(report.warnings["rate"])


def test_a_long_file_keeps_its_signs_and_nanoseconds(read):
    track = tumbling(400, 100, origin=1_700_000_000)
    signs = np.random.default_rng(0).choice([-1, 1], (len(track), 1))
    found = read(text_of(replace(track, q=track.q * signs), to="quat"))
    assert_allclose(found.q * signs[0], track.q, atol=2e-9)
    assert_allclose(found.t, track.t, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("text", "origin", "expected"),
    [
        ("0\n2\n4\n", 0, [0, 2, 4]),
        ("1.5", 0, [1.5]),
        ("# frames\r\n0.5\r\n\r\n0.75\r\n", 0, [0.5, 0.75]),
        ("frame,time_ms\n1,500\n2,750\n", 0, [0.5, 0.75]),
        ("Zeit;Bild\n0,5;a.png\n0,75;b.png\n", 0, [0.5, 0.75]),
        (
            "# timestamp filename\n1305031102.5 a.png\n1305031102.75 b.png\n",
            1305031102,
            [0.5, 0.75],
        ),
        ("1403715563500000001,a.png\n1403715563750000000,b.png\n", 1403715563, [0.500000001, 0.75]),
        (table("", (0, 0, 0, X, Y, Z, W), " ", (0, 5)), 0, [0, 5]),
        (table("time (ms),gx,gy,gz", (1, 2, 3), times=(500, 750)), 0, [0.5, 0.75]),
    ],
)
def test_times_are_read_from_a_list_or_from_another_tables_clock(tmp_path, text, origin, expected):
    (tmp_path / "times").write_bytes(text.encode())
    found = Block.join(list(times_in(tmp_path / "times")))
    assert found.origin == origin
    assert_allclose(found.t, expected, rtol=1e-12)


@pytest.mark.parametrize("text", ["", "words\n", "0,5\n0,75\n", "3\n2\n1\n", "1\n2\n3\n4\n2\n"])
def test_a_file_without_clear_rising_times_is_refused(tmp_path, text):
    (tmp_path / "times").write_text(text)
    with pytest.raises(ImuqError, match="times"):
        list(times_in(tmp_path / "times"))


def test_a_rising_column_of_a_table_is_not_taken_for_its_times(tmp_path):
    (tmp_path / "times").write_text("x,y,z\n0.1,5,6\n0.2,5,6\n0.3,5,6\n")
    with pytest.raises(ImuqError, match="no column of rising times"):
        times_in(tmp_path / "times")


@pytest.mark.parametrize(
    ("name", "columns", "seconds"),
    [
        ("euroc-groundtruth.csv", [4, 5, 6, 7], 7.495),
        ("tum-trajectory.txt", [7, 4, 5, 6], 15.09),
        ("ximu3-quaternion.csv", [1, 2, 3, 4], 9.997),
    ],
)
def test_real_trajectory_files_give_their_quaternions_and_duration(
    real_data, report, name, columns, seconds
):
    path = real_data / "tracks" / name
    track = load_track(path, TrackReadSettings(), report)
    q = np.loadtxt(path, delimiter="," if "csv" in name else " ", skiprows=1, usecols=columns)
    assert angles_from(track, Rotation.from_quat(q, scalar_first=True)).max() < 1e-12
    assert np.ptp(track.t) == pytest.approx(seconds, abs=1e-3)
    assert not report.warnings


def times_in(path):
    with open_times(OutputSettings(at=path)) as times:
        return list(times)
