"""`imuq simulate`."""

import io

import numpy as np
import pandas as pd
import pytest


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
    assert len(pd.read_csv("spin.csv")) == 201


def test_the_seed_decides_the_noise(imuq):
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
