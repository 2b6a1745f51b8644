"""Bias, calibration and start pose, for a whole log and live."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.errors import ImuqError
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build
from imuq.readers.decisions import Decisions
from imuq.report import Report
from imuq.rotation import angle_between, to_euler
from imuq.samples import Source
from imuq.simulation import HANDHELD, STILL, Coning, Sensor, Spin, simulate
from imuq.track import Track
from imuq.units import DEG_S, RAD_S

BIAS = np.radians([5, -3, 4])
MEMS = Sensor(averaging=True, noise=np.radians(0.005), bias=BIAS, accel_noise=0.002, mag_noise=0.05)


def run(samples, *, live=False, rows=1000, unit=RAD_S, **choices):
    report, decisions = Report(), Decisions(source=Source(unit))
    stages = build(decisions, ReadSettings(), TrackSettings(**choices), report, live=live)
    return Track.join(list(stages.run(samples.split(rows)))), report


def max_error_degrees(track, truth, after=0):
    return np.degrees(angle_between(track.q, truth.q)[track.t >= after].max())


@pytest.fixture(scope="module")
def handheld():
    return simulate(HANDHELD, 39, MEMS)


@pytest.mark.parametrize(
    ("bias", "live"),
    [("auto", False), ("auto", True), ("5,-3,4", True), ("0:2.8", False), ("+12:+15", False)],
)
def test_each_form_of_the_bias_option_removes_and_reports_the_bias(handheld, bias, live):
    samples, truth = handheld
    track, report = run(samples, live=live, bias=bias, unit=DEG_S)
    assert max_error_degrees(track, truth, after=4 * (live and bias == "auto")) < 0.4
    shown = report.facts["bias"].split(" °/s")[0]
    assert json.loads(f"[{shown}]") == pytest.approx([5, -3, 4], abs=0.02)
    assert not report.warnings
    assert not report.hints


def test_auto_follows_a_changing_bias(handheld):
    samples, truth = handheld
    warming = replace(samples, gyro=samples.gyro + np.radians(0.02) * samples.t[:, None])
    assert max_error_degrees(run(warming, bias="auto")[0], truth) < 0.4
    assert max_error_degrees(run(warming, bias=":2.8")[0], truth) > 10
    assert max_error_degrees(run(warming, bias="auto", live=True)[0], truth, after=4) < 8


def test_auto_does_not_take_a_slow_tilt_for_bias():
    samples, truth = simulate(Spin((0.01, 0, 0)), 30, replace(MEMS, bias=(0, 0, 0)))
    track, report = run(replace(samples, mag=None), bias="auto")
    assert max_error_degrees(track, truth) < 0.2
    assert list(report.warnings) == ["no rest"]


@pytest.mark.parametrize("live", [False, True])
def test_with_no_rest_auto_warns_and_changes_nothing(live):
    samples, _ = simulate(Coning(), 4, MEMS)
    track, report = run(samples, live=live, bias="auto")
    assert max_error_degrees(track, run(samples)[0]) < 1e-9
    assert list(report.warnings) == ["no rest"]


def test_live_bias_estimation_with_no_rest_passes_on_every_row():
    report = Report()
    pipeline = build(Decisions(), ReadSettings(), TrackSettings(bias="auto"), report, live=True)
    assert sum(map(len, pipeline.push(simulate(Coning(), 2.1)[0]))) == 211


def test_live_does_not_depend_on_block_size(handheld):
    samples = handheld[0].take(slice(1600))
    choices = {"live": True, "bias": "auto", "initial": "level", "method": "rk4"}
    assert max_error_degrees(*(run(samples, rows=rows, **choices)[0] for rows in (3, 1600))) < 1e-9


def test_a_time_range_is_on_the_logs_clock_unless_it_ends_before_the_log(handheld):
    samples, truth = handheld
    unix = replace(samples, origin=1_700_000_000)
    for time_range in "1700000012:1700000015", "0:2.8":
        assert max_error_degrees(run(unix, bias=time_range)[0], truth) < 0.4
    assert {"moving span", "drift"} <= run(samples, bias="4:8")[1].warnings.keys()
    with pytest.raises(ImuqError, match=r"from t = 0\.000 to 39\.000 s"):
        run(samples, bias="50:60")


@pytest.mark.parametrize(("degrees", "hinted"), [(0.5, True), (0.01, False)])
def test_only_a_bias_that_causes_a_large_drift_gets_a_hint(degrees, hinted):
    samples, _ = simulate(HANDHELD, 30, replace(MEMS, bias=(0, 0, np.radians(degrees))))
    _, report = run(samples)
    assert ("15° of drift" in str(report.hints.get("bias"))) == bool(report.hints) == hinted
    assert not report.warnings


def test_a_large_bias_from_one_rest_gets_a_hint():
    assert list(run(simulate(STILL, 5, MEMS)[0], bias="auto")[1].hints) == ["large bias"]


def test_an_impossible_bias_is_refused(handheld):
    with pytest.raises(ImuqError, match="log's gyro unit"):
        run(handheld[0], bias="120,0,0")


def test_a_given_quaternion_or_euler_start_is_the_first_row(handheld):
    samples = handheld[0].take(slice(5))
    assert run(samples, initial="0.7,0,0,-0.7")[0].q[0] == pytest.approx(
        [0.5**0.5, 0, 0, -(0.5**0.5)]
    )
    expected = Rotation.from_euler("ZYX", [30, -20, 10], degrees=True).as_quat(scalar_first=True)
    assert run(samples, initial_euler=(10, -20, 30))[0].q[0] == pytest.approx(expected)


@pytest.mark.parametrize(("world", "up"), [("enu", 1), ("nwu", 1), ("ned", -1)])
@pytest.mark.parametrize("motion", [Spin((1, 0.5, 2)), STILL], ids=["turning", "still but biased"])
def test_level_puts_gravity_along_the_vertical_with_yaw_zero(motion, world, up):
    samples, _ = simulate(motion, 3, Sensor(bias=BIAS * (motion is STILL), averaging=True))
    samples = samples.take(slice(130, None))
    gravity = samples.accel[0].copy()
    samples.accel[:10] = np.nan
    track, report = run(samples, rows=7, initial="level", world=world)
    start = Rotation.from_quat(track.q[0], scalar_first=True)
    assert start.apply(gravity) == pytest.approx([0, 0, up * 9.80665], abs=1e-3)
    assert to_euler(track.q[0])[2] == pytest.approx(0, abs=1e-12)
    assert len(track) == len(samples)
    assert not report.warnings


def test_level_needs_gravity():
    samples, _ = simulate(STILL, 1)
    for accel in None, samples.accel * np.nan, samples.accel * 0:
        with pytest.raises(ImuqError, match="needs an accelerometer"):
            run(replace(samples, accel=accel), initial="level")
    shaken = replace(samples, accel=samples.accel + 4 * np.sin(20 * samples.t)[:, None])
    assert list(run(shaken, initial="level")[1].warnings) == ["level"]


@pytest.mark.parametrize("smooth", [False, True])
def test_fusion_gets_the_start_pose_and_rates_without_bias(handheld, smooth):
    samples, truth = handheld
    track, _ = run(samples, fuse="6d", smooth=smooth, bias="auto", initial_euler="0,0,40")
    assert np.degrees(angle_between(track.q, truth.q)) == pytest.approx(40, abs=1.5)


def test_a_given_bias_takes_the_place_of_the_calibrations(tmp_path):
    path = tmp_path / "gyro.json"
    document = {"format": "imuq calibration", "version": 1, "gyro_bias_rad_s": [0, 0, 0.25]}
    path.write_text(json.dumps(document | {"gyro_matrix": np.diag([1, 1, 2]).tolist()}))
    samples, _ = simulate(Spin((0, 0, 1)), 1)
    for bias, yaw in (None, 1.5), ("0,0,0.5", 1.0):
        track, _ = run(samples, calibration=path, bias=bias, method="exp")
        assert to_euler(track.q[-1])[2] == pytest.approx(yaw)
