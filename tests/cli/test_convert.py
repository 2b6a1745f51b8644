"""`imuq convert`: output formats, frames and refusals."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from tests.tracks import rotations_in, text_of, tumble, tumbling

TRACK = tumbling()


@pytest.fixture(autouse=True)
def walk(tmp_path):
    (tmp_path / "walk.track.csv").write_text(text_of(TRACK))


def output_of(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.mark.parametrize(
    ("options", "name", "start"),
    [
        ([], "walk.converted.track.csv", "t,qw,qx,qy,qz,roll_deg"),
        (["--to", "mrp"], "walk.mrp.csv", "t,mrp_x"),
        (["--to", "tum"], "walk.tum", "0.000000000 0 0 0 "),
        (["-o", "other.jsonl"], "other.jsonl", '{"t":0.000000000,"qw":'),
    ],
)
def test_an_outputs_name_and_format_follow_the_options(imuq, options, name, start):
    result = imuq("convert", "walk.track.csv", *options)
    assert Path(name).read_text().startswith(start)
    assert f"{name} (501 rows)" in result.stderr


def test_evo_opens_tum(imuq):
    imuq("convert", "walk.track.csv", "--to", "tum")
    trajectory = read_tum_trajectory_file("walk.tum")
    assert trajectory.check()[0]
    assert_allclose(trajectory.timestamps, TRACK.t)
    assert_allclose(
        np.array(trajectory.poses_se3)[:, :3, :3], tumble(TRACK.t).as_matrix(), atol=1e-8
    )


@pytest.mark.parametrize("frame", ["body", "world"])
def test_integrating_rates_gives_the_track_back(imuq, frame):
    imuq("convert", "walk.track.csv", "--to", "rates", "--rate-frame", frame)
    start = ",".join(map(str, TRACK.q[0]))
    options = "--method", "exp", "--rate-frame", frame, f"--initial={start}", "--strict"
    back = output_of(imuq("integrate", "walk.rates.csv", *options, "-o", "-"))
    assert (rotations_in(back) * tumble(TRACK.t).inv()).magnitude().max() < 1e-7


def test_world_and_axes_convert_enu_and_forward_left_up_to_aircraft_conventions(imuq):
    facing_east_nose_up = "t,roll_deg,pitch_deg,yaw_deg\n0,5,-20,0\n0.1,5,-20,0\n"
    options = "--world", "ned", "--axes", "x,-y,-z", "--to", "euler"
    table = output_of(imuq("convert", "-", *options, stdin=facing_east_nose_up))
    assert_allclose(table.iloc[0], [0, 5, 20, 90], atol=1e-6)


def test_axes_give_each_new_body_axis_as_an_old_one(imuq):
    table = output_of(imuq("convert", "walk.track.csv", "--axes", "y,z,x", "-o", "-"))
    assert_allclose(
        rotations_in(table).apply([1, 0, 0]), tumble(TRACK.t).apply([0, 1, 0]), atol=1e-8
    )


def test_integrate_takes_the_same_output_options(imuq):
    log = "time (s),gx (deg/s),gy (deg/s),gz (deg/s)\n"
    log += "".join(f"{k / 100},0,0,90\n" for k in range(201))
    Path("frames.txt").write_text("0.505\n1.25\n7\n")
    options = "--method", "exp", "--at", "frames.txt", "--zero", "+1", "--to", "xyzw"
    result = imuq("integrate", "-", *options, stdin=log)
    expected = Rotation.from_euler("z", [[-44.55], [22.5]], degrees=True).as_quat()
    assert_allclose(output_of(result), np.c_[[0.505, 1.25], expected], atol=1e-8)
    assert "warning: the track does not cover 1 of the 3 times" in result.stderr


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["-o", "walk.track.csv"], 2, "would be replaced"),
        (["--at", "kept.csv"], 2, "would be replaced"),
        (["--axes", "x,y,-z"], 2, "mirror"),
        (["--rate-frame", "world"], 2, "--to rates"),
        (["walk.track.csv"], 2, "Only --to opensim"),
        (["walk.track.csv", "--to", "opensim", "--relative-to", "x"], 2, "Only --to opensim"),
        (["--quat", "qw,qx"], 2, "four different columns"),
        (["--zero", "99"], 1, "outside the track"),
        (["--at", "missing.txt"], 1, "Cannot read missing.txt"),
        (["--rate", "30", "--strict"], 1, "--resample"),
    ],
)
def test_a_failure_leaves_earlier_files_alone(imuq, options, status, message):
    Path("kept.csv").write_text("earlier")
    result = imuq("convert", "walk.track.csv", "-o", "kept.csv", *options, status=status)
    assert message in result.stderr
    assert Path("kept.csv").read_text() == "earlier"
    assert Path("walk.track.csv").read_text() == text_of(TRACK)
