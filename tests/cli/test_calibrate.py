"""`imuq calibrate`, on simulated sensors with known errors."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation

from imuq.analysis.survey import survey
from imuq.report import Report
from imuq.samples import Samples
from imuq.simulation import HANDHELD, POSES, STILL, Sensor, Spin, simulate
from imuq.simulation.motions import StopAndGo, Waves
from imuq.stream import Mark
from tests.analysis.calibrating import summary

ERRORS = ["--bias=1,-2,0.5", "--noise=0.01", "--accel-noise=0.002", "--mag-noise=0.05"]
SKEW = ["--scale-error=2,-1,3", "--misalignment=0.5,-1,0.3", "--sampling=mean"]
SENSOR = Sensor(noise=2e-4, accel_noise=0.002, scale=(0.02, -0.01, 0.03), misalignment=(0.01, 0, 0))
TUMBLING = replace(POSES, rest_seconds=0.0, move_seconds=1.5)
HARD = np.array([35.0, -300.0, 25.0])
SOFT = np.array([[0.95, -0.1, 0.25], [-0.1, 0.85, -0.15], [0.25, -0.15, 1.25]])
SOFT = Rotation.from_rotvec([0.03, 0, -0.05]).as_matrix() @ SOFT / np.cbrt(np.linalg.det(SOFT))
GAIN = np.array([[1.02, 0.004, 0.0], [0.004, 0.97, -0.01], [0.0, -0.01, 1.01]])
OFFSET = np.array([0.3, -0.2, 2.0])


def raw(motion, seconds, soft=SOFT, **errors):
    """Samples with all the errors that a calibration holds."""
    sensor = replace(SENSOR, rate=50, averaging=True, mag_noise=0.05, **errors)
    samples, _ = simulate(motion, seconds, sensor)
    return replace(samples, accel=samples.accel @ GAIN + OFFSET, mag=samples.mag @ soft.T + HARD)


def corrections(samples, report=None, rows=700):
    return survey(samples.split(rows), "log", report or Report()).calibration.corrections


def save(name, samples):
    header = "time (s),gx (rad/s),gy,gz,ax (m/s2),ay,az,mx,my,mz"
    table = np.column_stack([samples.t, samples.gyro, samples.accel, samples.mag])
    np.savetxt(name, table, "%.6f", ",", header=header, comments="")


def has_coloured_lines(picture):
    return np.ptp(imread(picture)[::2, ::2, :3], axis=2).max() > 0.3


def test_a_still_log_gives_the_bias_the_noise_and_an_allan_plot(imuq):
    imuq("simulate", "still", "--rate", 50, *ERRORS)
    result = imuq("calibrate", "still.csv", "--plot", "--strict")
    saved = json.loads(Path("still.calibration.json").read_text())
    assert np.degrees(saved["gyro_bias_rad_s"]) == pytest.approx([1, -2, 0.5], abs=0.005)
    assert np.degrees(saved["gyro_noise_density_rad_s_sqrt_hz"]) == pytest.approx(0.01, rel=0.1)
    assert saved["version"] == 1 and not saved.keys() & {"accel_matrix", "mag_matrix"}
    assert saved["gyro_matrix"] == np.eye(3).tolist()
    assert saved["gyro_random_walk_rad_s_sqrt_s"] == [None] * 3
    assert "60 s of rest is too short" in result.stderr
    assert Path("still.allan.png").read_bytes().startswith(b"\x89PNG")
    assert has_coloured_lines(summary(result.stderr)["plot"])


def test_kalibr_figures_match_the_simulated_noise(imuq):
    imuq("simulate", "still", "--rate", 10, "--duration", 900, "--bias-walk", 0.002, *ERRORS)
    result = imuq("calibrate", "still.csv", "--kalibr")
    lines = dict(line.split(": ", 1) for line in result.stdout.splitlines())
    figures = {name: json.loads(text.split("#")[0]) for name, text in lines.items()}
    assert figures.pop("accelerometer_random_walk") > 0
    assert figures == {
        "gyroscope_noise_density": pytest.approx(np.radians(0.01), rel=0.05),
        "gyroscope_random_walk": pytest.approx(np.radians(0.002), rel=0.3),
        "accelerometer_noise_density": pytest.approx(0.002, rel=0.05),
        "rostopic": "/imu0",
        "update_rate": 10,
    }
    assert "not measured" in lines["accelerometer_random_walk"]
    assert "not measured" not in lines["gyroscope_random_walk"]


@pytest.mark.parametrize(
    ("made", "used"), [("x,y,z", "x,y,z"), ("y,z,x", "x,y,z"), ("x,y,z", "-y,x,z")]
)
def test_poses_calibrate_another_log_whatever_the_axes(imuq, made, used):
    imuq("simulate", "poses", "--duration", 63, "--rate", 50, *ERRORS, *SKEW)
    imuq("simulate", "handheld", "--duration", 12, *ERRORS, *SKEW, "--seed", 1)
    imuq("calibrate", "poses.csv", "--axes", made, "--strict")
    imuq("integrate", "handheld.csv", "--calibration", "poses.calibration.json", "--axes", used)
    track, truth = pd.read_csv("handheld.track.csv"), pd.read_csv("handheld.truth.csv")
    assert np.abs(track[["qw", "qz"]] - truth[["qw", "qz"]]).max(axis=None) < 0.002


def test_poses_calibrate_all_three_sensors_despite_a_bad_turn():
    samples, report = raw(POSES, 103), Report()
    samples.gyro[(samples.t > 13.5) & (samples.t < 14.5)] *= 0.8
    found = corrections(samples, report)
    assert found["gyro"].matrix @ SENSOR.gain == pytest.approx(np.eye(3), abs=0.002)
    assert found["accel"].matrix @ GAIN == pytest.approx(np.eye(3), abs=0.002)
    assert found["accel"].offset == pytest.approx(OFFSET, abs=0.01)
    assert found["mag"].matrix @ SOFT == pytest.approx(np.eye(3), abs=0.003)
    assert found["mag"].offset == pytest.approx(HARD, abs=0.1)
    assert not report.warnings and not report.hints


def test_errors_that_calibrate_measures_get_a_finding_from_integrate_only(imuq):
    save("poses.csv", raw(POSES, 90))
    assert "`imuq calibrate`" in imuq("integrate", "poses.csv").stderr
    assert "`imuq calibrate`" not in imuq("calibrate", "poses.csv", "--strict").stderr


def test_each_sensor_is_calibrated_in_its_own_axes(imuq):
    for name, samples in ("poses", raw(POSES, 83)), ("log", raw(HANDHELD, 3)):
        accel, mag = samples.accel[:, [2, 0, 1]], samples.mag[:, [1, 0, 2]] * [1, 1, -1]
        save(f"{name}.csv", replace(samples, accel=accel, mag=mag))
    imuq("calibrate", "poses.csv", "--accel-axes=y,z,x", "--mag-axes=y,x,-z", "-o", "c.json")
    saved = json.loads(Path("c.json").read_text())
    assert saved["version"] == 2
    assert saved["accel_offset_m_s2"] == pytest.approx(OFFSET[[2, 0, 1]], abs=0.01)
    assert saved["mag_offset"] == pytest.approx([-300, 35, -25], abs=0.1)
    a_quarter_turn_on = "--axes=y,-x,z", "--accel-axes=z,-y,x", "--mag-axes=x,-y,-z"
    imuq("integrate", "log.csv", "--calibration=c.json", "--fuse=9d", *a_quarter_turn_on)
    end = pd.read_csv("log.track.csv").iloc[-1][["qw", "qx", "qy", "qz"]]
    assert end.tolist() == pytest.approx([0.5**0.5, 0, 0, 0.5**0.5], abs=0.005)


def test_tumbling_with_no_rest_calibrates_the_magnetometer_alone(imuq):
    save("log.csv", raw(TUMBLING, 60, bias=(0.1, -0.08, 0.05), scale=(0, 0, 0)))
    assert "never" in imuq("calibrate", "log.csv", "--plot").stderr
    saved = json.loads(Path("log.calibration.json").read_text())
    assert not [key for key in saved if key.startswith(("gyro", "accel"))]
    assert saved["mag_offset"] == pytest.approx(HARD, abs=0.2)
    assert saved["mag_matrix"] @ SOFT == pytest.approx(np.eye(3), abs=0.015)
    assert saved["mag_strength"] == pytest.approx(48.3, rel=0.01)
    assert [path.name for path in Path().glob("*.png")] == ["log.field.png"]
    assert "needs a rest" in imuq("calibrate", "log.csv", "--kalibr", status=1).stderr


def test_blocks_gaps_and_a_slow_magnetometer_change_little():
    samples = raw(TUMBLING, 60, scale=(0, 0, 0))
    samples.mag[np.arange(len(samples)) % 7 > 0] = np.nan
    samples = samples.mark(Mark.GAP, slice(400, None, 400))
    samples = samples.take(np.arange(len(samples)) % 400 < 350)
    whole, pieces = corrections(samples, rows=10_000)["mag"], corrections(samples, rows=33)["mag"]
    assert whole.offset == pytest.approx(HARD, abs=0.3)
    assert pieces.offset == pytest.approx(whole.offset, abs=1e-6)


def test_level_motion_leaves_out_the_vertical_offset_with_a_warning():
    report = Report()
    found = survey([raw(Spin((0, 0, 0.5)), 60, np.eye(3), misalignment=(0, 0, 0))], "log", report)
    assert found.calibration.corrections["mag"].offset == pytest.approx([35, -300, 0], abs=1)
    assert list(report.warnings) == ["hard iron"]
    assert found.field.covered.sum(axis=1).max() == found.field.covered.sum() == 12


def test_small_rotations_give_an_error_and_a_plot_of_the_missing_directions(imuq):
    small_rotations = replace(TUMBLING, angles=Waves(((0.2, 0.2, 0.2),), ((0.113, 0.271, 0.173),)))
    samples = raw(small_rotations, 60)
    save("log.csv", replace(samples, mag=samples.mag - HARD))
    assert "log.field.png shows" in imuq("calibrate", "log.csv", "--plot", status=1).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["log.csv", "log.field.png"]
    assert has_coloured_lines("log.field.png")


@pytest.mark.parametrize("phone", ["Nexus5", "iPhone4S", "iPhone5"])
def test_a_real_phones_walks_agree_on_its_hard_iron(real_data, phone):
    offsets = []
    for path in (real_data / "motion").glob(f"phone-*_{phone}_*.npz"):
        with np.load(path) as walk:
            t, gyro, mag = (walk[name].astype(float) for name in ("t", "gyr", "mag_raw"))
        offsets.append(corrections(Samples(t, gyro=gyro, mag=mag), rows=9999)["mag"].offset)
    assert len(offsets) > 1
    assert np.std(offsets, axis=0).max() < 3 < 300 < np.linalg.norm(np.mean(offsets, axis=0))


@pytest.mark.parametrize("axes", [[[0, 1, 0], [1, 0, 0], [0, 0, -1]], np.diag([1, 1, -1])])
def test_a_magnetometer_with_other_axes_is_left_out(imuq, axes):
    report = Report()
    assert set(corrections(raw(POSES, 63, np.array(axes)), report)) == {"gyro", "accel"}
    assert list(report.warnings) == ["magnetometer"]
    save("log.csv", raw(TUMBLING, 40, np.array(axes)))
    assert "--mag-axes" in imuq("calibrate", "log.csv", status=1).stderr


def test_poses_about_one_axis_leave_the_accelerometer_uncorrected_along_it():
    about_x = StopAndGo(3, 2, Waves(((3.1, 0, 0),), ((0.113, 1, 1),)), POSES.position)
    accel = corrections(raw(about_x, 63), report := Report())["accel"]
    assert accel.offset == pytest.approx([0, *OFFSET[1:]], abs=0.03)
    assert accel.matrix[0, 0] == pytest.approx(1, abs=0.001)
    assert "left out" in report.facts["accel offset"]


def test_turns_that_clipped_are_left_out():
    found = corrections(raw(POSES, 103).mark(Mark.CLIPPED, slice(200, None, 250)))
    assert np.array_equal(found["gyro"].matrix, np.eye(3))
    assert found["accel"].offset == pytest.approx(OFFSET, abs=0.02)


def test_sensors_that_disagree_give_a_warning_and_no_matrix():
    samples, report = simulate(POSES, 63, SENSOR)[0], Report()
    found = corrections(replace(samples, gyro=samples.gyro * [1, -1, 1], mag=None), report)
    assert np.array_equal(found["gyro"].matrix, np.eye(3))
    assert list(report.warnings) == ["scale"]


def test_a_bump_of_the_table_is_cut_out_of_the_noise():
    samples, _ = simulate(STILL, 100, SENSOR)
    samples.gyro[5000:5020] += 0.5
    samples.accel[np.arange(len(samples)) % 4 > 0] = np.nan
    found = survey(samples.split(999), "log", Report())
    assert found.gyro.curves[0].duration > 95
    assert found.gyro.figures[0].density == pytest.approx(2e-4, rel=0.1)
    assert found.accel.figures[0].density == pytest.approx(0.002 * 2, rel=0.1)


def test_no_rest_is_an_error_unless_still_is_given(imuq):
    imuq("simulate", "still", "--duration", 5, "--bias", "0,15,0")
    assert "--still" in imuq("calibrate", "still.csv", status=1).stderr
    assert not Path("still.calibration.json").exists()
    saved = json.loads(imuq("calibrate", "still.csv", "--still", "--plot", "-o", "-").stdout)
    assert np.degrees(saved["gyro_bias_rad_s"]) == pytest.approx([0, 15, 0])


def test_the_log_is_never_replaced(imuq):
    imuq("simulate", "still", "--duration", 2)
    assert "is an input" in imuq("calibrate", "still.csv", "-o", "still.csv", status=2).stderr


def test_the_angle_random_walk_is_printed_in_degrees_per_root_hour(imuq):
    imuq("simulate", "still", "--noise", 0.01, "--duration", 120)
    (line,) = (
        line
        for line in imuq("calibrate", "still.csv").stderr.splitlines()
        if "angle random" in line
    )
    assert [float(word.rstrip(",")) for word in line.split()[3:6]] == pytest.approx(
        [0.6] * 3, rel=0.15
    )
