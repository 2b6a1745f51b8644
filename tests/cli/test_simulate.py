"""`imuq simulate`."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from tests.analysis.calibrating import summary
from tests.tracks import rotations_in


def test_the_log_integrates_to_its_truth(imuq):
    imuq("simulate", "handheld", "--duration", 8, "--jitter", 10)
    imuq("integrate", "handheld.csv", "--method", "magnus", "--strict")
    track, truth = pd.read_csv("handheld.track.csv"), pd.read_csv("handheld.truth.csv")
    assert np.ptp(truth.yaw_deg) > 45
    pd.testing.assert_frame_equal(track, truth, rtol=0, atol=1e-5)


def test_options_are_in_degrees_and_per_cent(imuq, tmp_path):
    options = "--spin 100,0,0 --scale-error 2,0,0 --misalignment 0,0,1 --bias 0,0,-500 --clip 250"
    result = imuq("simulate", "spin", "-o", "-", "--duration", 1, *options.split())
    gyro = pd.read_csv(io.StringIO(result.stdout)).filter(like="gyro")
    assert np.degrees(gyro.to_numpy()[9]) == pytest.approx([102, 100 * np.pi / 180, -250])
    assert not list(tmp_path.iterdir())


def test_the_default_name_replaces_only_a_simulated_log(imuq, tmp_path):
    (tmp_path / "still.csv").write_text("t,gx,gy,gz\n")
    assert "-o" in imuq("simulate", "still", status=2).stderr
    assert (tmp_path / "still.csv").read_text() == "t,gx,gy,gz\n"
    for seconds in 1, 2:
        imuq("simulate", "spin", "--duration", seconds)
    assert len(pd.read_csv("spin.csv")) == len(pd.read_csv("spin.truth.csv")) == 201


def test_the_seed_determines_the_noise(imuq):
    first, again, other = (
        imuq("simulate", "still", "-o", "-", "--duration", 1, "--noise", 1, "--seed", seed).stdout
        for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    "options",
    [
        "--duration 0",
        "--rate inf",
        "--jitter 50",
        "--noise -1",
        "--seed -1",
        "--bias 1,2",
        "--spin 1e308,0,0",
        "--precision 16",
        "--cone 10,2",
        "--truth spin.csv",
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(imuq, tmp_path, options):
    assert options.split()[0] in imuq("simulate", "spin", *options.split(), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_random_errors_are_in_the_documented_units(imuq):
    def log_with(options):
        said = imuq("simulate", "still", "-o", "-", "--duration=5", "--rate=400", *options.split())
        return pd.read_csv(io.StringIO(said.stdout))

    noisy = log_with("--noise=0.01 --accel-noise=0.002 --mag-noise=0.05")
    expected = np.repeat([np.radians(0.01), 0.002, 0.05], 3) * np.sqrt(400)
    assert noisy.std().to_numpy()[1:] == pytest.approx(expected, rel=0.06)
    walking = log_with("--bias-walk=0.2 --jitter=30 --bias=1,-2,3")
    gyro = np.degrees(walking.filter(like="gyro").to_numpy())
    assert np.diff(gyro, axis=0).std() == pytest.approx(0.2 / np.sqrt(400), rel=0.03)
    assert gyro[0] == pytest.approx([1, -2, 3], abs=0.04)
    shifts = walking["time (s)"] * 400 - np.arange(len(walking))
    assert (shifts[0], shifts.min(), shifts.max()) == pytest.approx((0, -0.3, 0.3), abs=0.003)


@pytest.mark.parametrize(("options", "degrees", "hz"), [([], 10, 2), (["--cone=25,0.5"], 25, 0.5)])
def test_coning_sweeps_the_z_axis_round_the_given_cone(imuq, options, degrees, hz):
    imuq("simulate", "coning", "--duration", 1, *options)
    truth = pd.read_csv("coning.truth.csv")
    rolled = Rotation.from_euler("x", degrees, degrees=True).apply([0, 0, 1])
    expected = Rotation.from_rotvec(np.outer(2 * np.pi * hz * truth.t, [0, 0, 1])).apply(rolled)
    assert rotations_in(truth).apply([0, 0, 1]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("sampling", "lag", "words"),
    [("instant", 0, "instantaneous rates"), ("mean", 0.005, "mean rate since the row before")],
)
def test_a_mean_rate_lags_by_half_an_interval_and_the_summary_says_which(
    imuq, sampling, lag, words
):
    said = imuq("simulate", "coning", "--duration", 12, "--sampling", sampling).stderr
    t, x = pd.read_csv("coning.csv").to_numpy()[1:, :2].T
    expected = -4 * np.pi * np.sin(np.radians(10)) * np.sin(4 * np.pi * (t - lag))
    assert x == pytest.approx(expected, rel=1e-3, abs=1e-9)
    assert said.startswith("Simulated coning\n")
    assert summary(said) == {
        "samples": "1,201 in 12 s at 100 Hz",
        "gyro": words,
        "log": "coning.csv",
        "truth": "coning.truth.csv",
    }


def test_a_low_precision_keeps_the_microseconds(imuq):
    said = imuq("simulate", "spin", "-o", "-", "--duration=1", "--rate=3", "--precision=2").stdout
    assert said.splitlines()[2].startswith("0.333333,0.00,0.00,1.57,0.00,0.00,9.81,")


@pytest.mark.parametrize("output", ["-", os.devnull])
def test_a_stream_has_a_truth_only_if_it_is_named(imuq, output):
    command = "simulate", "spin", "--duration", 1, "-o", output
    assert summary(imuq(*command).stderr)["truth"].startswith("not written")
    imuq(*command, "--truth", "exact.csv")
    assert pd.read_csv("exact.csv").yaw_deg.iloc[-1] == pytest.approx(90)


@pytest.mark.parametrize("last_line", ["0.999995,1,0,0,0", "1.5,1,0,0,0", "notes"])
def test_a_truth_that_does_not_end_with_its_log_is_replaced_only_if_named(imuq, last_line):
    imuq("simulate", "spin", "--duration", 1)
    Path("spin.truth.csv").write_text(theirs := f"t,qw,qx,qy,qz\n{last_line}\n")
    assert "not a simulated one" in imuq("simulate", "spin", "--duration", 2, status=2).stderr
    assert Path("spin.truth.csv").read_text() == theirs
    imuq("simulate", "spin", "--duration", 2, "--truth", "spin.truth.csv")
    assert len(pd.read_csv("spin.truth.csv")) == 201


def test_a_recording_is_replaced_only_if_named(imuq):
    Path("spin.csv").write_text("t,gx,gy,gz\n0,1,2,3\n")
    assert "not a simulated one" in imuq("simulate", "spin", "--duration", 1, status=2).stderr
    imuq("simulate", "spin", "--duration", 1, "-o", "spin.csv")
    assert len(pd.read_csv("spin.csv")) == 101
