"""Mounting, true north, acceleration, joints and fitted frames, against scipy."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import imuq as library
from imuq import Samples, Track
from imuq.edits import Alongside
from imuq.report import Report
from imuq.simulation import HANDHELD, Coning, Sensor, simulate
from imuq.stream import Mark
from imuq.track import relative
from tests.tracks import angles_from

LOG, TRUTH = simulate(HANDHELD, 24, Sensor(averaging=True, noise=1e-5, accel_noise=1e-4))
BODY = TRUTH.to_scipy()


def euler(*degrees):
    return Rotation.from_euler("xyz", np.stack(np.broadcast_arrays(*degrees), -1), degrees=True)


def mounted(mount):
    gyro, accel, mag = (mount.inv().apply(np.array(v)) for v in (LOG.gyro, LOG.accel, LOG.mag))
    return Samples(LOG.t, gyro=gyro, accel=accel, mag=mag)


def max_error_degrees(track, expected):
    return np.degrees(angles_from(track, expected).max())


@pytest.mark.parametrize(
    ("mount", "angles"), [("-5,30,15", (-5, 30, 15)), ("level", (120, -40, 0))]
)
def test_a_mount_gives_the_bodys_attitude(mount, angles):
    log = mounted(euler(*angles))
    assert max_error_degrees(library.integrate(log, mount=mount, method="coning"), BODY) < 0.05
    integrator = library.Integrator(mount=mount, method="coning")
    assert max_error_degrees(integrator.update(log.t, log.gyro, log.accel), BODY) < 0.05


def test_mount_level_warns_if_the_forward_axis_is_almost_vertical():
    log = mounted(euler(0, -89.5, 0))
    with pytest.warns(library.ImuqWarning, match="almost vertical"):
        library.integrate(log, mount="level")
    assert (
        max_error_degrees(
            library.integrate(log, mount="level", axes="-z,y,x", method="coning"), BODY
        )
        < 0.05
    )


def test_mount_level_warns_of_a_moving_start():
    with pytest.warns(library.ImuqWarning, match="--mount level"):
        library.integrate(LOG.take(slice(600, None)), mount="level")


@pytest.mark.parametrize("mount", ["10,20,30", "level"])
def test_a_mount_comes_after_the_bias_and_is_kept_by_recordings_and_samples(imuq, mount):
    drift = "--bias", "3,0,0"
    imuq(
        "live",
        "--demo",
        "--count",
        60,
        "-o",
        "live.csv",
        "--record",
        "r.csv",
        "--mount",
        mount,
        *drift,
    )
    live = library.read_track("live.csv")
    for again in {}, {"mount": mount}:
        assert_allclose(library.integrate("r.csv", bias=(3, 0, 0), **again).q, live.q, atol=1e-8)
    samples = library.read_log("r.csv")
    assert_allclose(library.integrate(samples, bias=np.radians([3, 0, 0])).q, live.q, atol=1e-5)
    if mount != "level":
        assert_allclose(samples.accel[0], euler(10, 20, 30).apply([0, 0, 9.8]), atol=0.1)


@pytest.mark.parametrize("world", ["enu", "nwu", "ned"])
def test_declination_gives_true_north(world):
    field = euler(0, 0, -12).apply([0, 20, -44])  # Magnetic north is 12° east of true north.
    log = replace(LOG, mag=BODY.inv().apply(field))
    track = library.integrate(log, fuse="9d", world=world, declination=12)
    change = Rotation.from_quat(library.rotation.between_worlds("enu", world), scalar_first=True)
    assert max_error_degrees(track, change * BODY) < 1


@pytest.mark.parametrize("frame", ["body", "world"])
@pytest.mark.parametrize(
    "options", [{"fuse": "6d", "smooth": True}, {"initial": "level", "method": "coning"}]
)
def test_acceleration_has_no_gravity(imuq, frame, options):
    wanted = HANDHELD.acceleration(LOG.t)
    wanted = wanted if frame == "world" else BODY.inv().apply(wanted)
    track = library.integrate(LOG, acceleration=frame, **options)
    assert_allclose(track.acceleration, wanted, atol=0.06)

    library.write_track(track, "a.csv")
    assert list(pd.read_csv("a.csv"))[-1] == f"acceleration_{frame}_z_m_s2"
    imuq("convert", "a.csv", "--world", "ned", "--resample", 50, "-o", "ned.csv")
    wanted = wanted[:, [1, 0, 2]] * [1, 1, -1] if frame == "world" else wanted
    assert_allclose(library.read_track("ned.csv").acceleration, wanted[::2], atol=0.06)


@pytest.mark.parametrize("rows", [7, len(LOG)])
def test_acceleration_is_held_briefly_between_readings(rows):
    push, index = np.array([1.0, -1.0, 0.0]), np.arange(len(LOG))
    accel = BODY.inv().apply(push + np.array([0, 0, 9.80665]))
    accel[(index % 8 > 0) | ((index > 800) & (index < 896))] = np.nan
    integrator = library.Integrator(initial=TRUTH.q[0], method="coning", acceleration="body")
    pieces = (slice(start, start + rows) for start in index[::rows])
    track = Track.join([integrator.update(LOG.t[s], LOG.gyro[s], accel[s]) for s in pieces])
    wanted = BODY.inv().apply(push)
    wanted[826:896] = np.nan
    assert_allclose(track.acceleration, wanted, atol=0.02)


@pytest.mark.parametrize("wrong", [{"initial_euler": (40, 0, 0)}, {"world": "ned"}])
def test_a_start_pose_that_leaves_gravity_in_the_acceleration_gets_a_warning(wrong):
    with pytest.warns(library.ImuqWarning, match="as if gravity were left"):
        library.integrate(LOG, acceleration="body", **{"initial_euler": (0, 0, 0)} | wrong)


def test_acceleration_in_a_z_down_world_and_of_rows_that_were_held_back():
    integrator = library.Integrator(initial="level", world="ned", method="rk4", acceleration="body")
    rows = [integrator.update(*row) for row in zip(LOG.t[:99], LOG.gyro, LOG.accel, strict=False)]
    assert_allclose(
        Track.join([*rows, integrator.finish()]).acceleration, np.zeros((99, 3)), atol=0.01
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"acceleration": "world"}, "vertical"),
        ({"declination": 3, "fuse": "6d"}, "--fuse 9d"),
        ({"mount": (1, 2, 3), "rate_frame": "world"}, "imuq convert"),
        ({"initial_euler": (1e308, 0, 0)}, "within"),
    ],
)
def test_an_option_that_cannot_apply_raises_with_its_remedy(options, words):
    with pytest.raises(ValueError, match=words):
        library.integrate(LOG, **options)


def thigh(t):
    return euler(5 * np.sin(t), 25 * np.sin(2.5 * t), 20 * t)


@pytest.mark.parametrize(("rows", "other_rows"), [(7, 1000), (1000, 5)])
def test_a_relative_track_gives_the_joint_angle_for_any_rates_and_block_sizes(rows, other_rows):
    t, times, report = np.arange(500) / 50, np.arange(60, 1100) / 120, Report()
    times = times[(times <= 4) | (times >= 6)]
    other = Track.from_scipy(times, thigh(times)).mark(Mark.GAP, times == 6)
    shank = Track.from_scipy(t, thigh(t) * euler(0, 5 * t, 0))
    stage = Alongside("thigh", other.split(other_rows), relative, report)
    for knee in Track.join(list(stage.run(shank.split(rows)))), shank.relative_to(other):
        assert_allclose(knee.t, t[(t >= 0.5) & (t <= 4) | (t >= 6) & (t <= times[-1])])
        assert knee.t[knee.marked(Mark.GAP)].tolist() == [6]
        assert max_error_degrees(knee, euler(0, 5 * knee.t, 0)) < 0.01
    assert "does not cover" in str(*report.warnings.values())


def test_zero_applies_after_relative_to_and_invalid_files_are_refused(imuq):
    t = np.arange(200) / 50
    library.write_track(Track.from_scipy(t, thigh(t)), "thigh.csv")
    library.write_track(Track.from_scipy(t, thigh(t) * euler(0, 7 + 5 * t, 0)), "shank.csv")
    words = "--relative-to", "thigh.csv", "--zero", "+0", "--to", "euler", "--sequence", "YXZ"
    imuq("convert", "shank.csv", *words, "-o", "knee.csv")
    assert_allclose(pd.read_csv("knee.csv").iloc[:, 1:], np.outer(5 * t, [1, 0, 0]), atol=1e-5)
    imuq("convert", "shank.csv", *words, "-o", "thigh.csv", status=2)
    for other, words in ("", "is empty"), ("-", "only once"):
        assert words in imuq("convert", "-", "--relative-to", other, status=2).stderr
    Path("angles.csv").write_text("t,roll,pitch,yaw\n0,0,30,0\n0.1,0,31,0\n")
    said = imuq("convert", "shank.csv", "--relative-to", "angles.csv", status=1).stderr
    assert "For --relative-to, give any such option to `imuq convert` first" in said
    assert "--angle-unit deg" in imuq("convert", "angles.csv", "--angle-unit", "rad").stderr
    assert "is a folder" in imuq("convert", "shank.csv", "-o", "new/", status=1).stderr


@pytest.mark.parametrize(("start", "missed"), [("+0", 0), (1, 0), (0.5, 25)])
def test_trimmed_rows_do_not_count_as_uncovered_by_the_other_track(imuq, start, missed):
    t = np.arange(200) / 50
    library.write_track(track := Track.from_scipy(t, thigh(t)), "shank.csv")
    library.write_track(track[50:150], "thigh.csv")
    words = "convert", "shank.csv", "--relative-to", "thigh.csv", "--start", start, "--end", "+1"
    said = imuq(*words, "--strict", status=int(missed > 0)).stderr
    assert (f"does not cover {missed} of" in said) == (missed > 0)
    with pytest.raises(library.ImuqError, match="has no world"):
        library.write_track(track, "knee.csv", relative_to=track, world="ned")
    turned = library.read_track("shank.csv", axes="y,-x,z", max_gap=2)
    assert max_error_degrees(turned, thigh(t) * euler(0, 0, 90)) < 1e-5


def test_opensim_has_a_column_of_quaternions_for_each_sensor(imuq):
    t, fast = np.arange(100) / 50, np.arange(400) / 200
    library.write_track(Track.from_scipy(t, thigh(t)), "pelvis_imu.track.csv")
    library.write_track(Track.from_scipy(fast, thigh(fast).inv()), "femur r_imu.csv")
    imuq("convert", "pelvis_imu.track.csv", "femur r_imu.csv", "-o", "walk.sto")
    header, body = Path("walk.sto").read_text().split("endheader\n")
    assert header == "DataRate=50.000000\nDataType=Quaternion\nversion=3\n"
    names, *rows = (line.split("\t") for line in body.splitlines())
    assert names == ["time", "pelvis_imu", "femur_r_imu"]
    q = np.array([[cell.split(",") for cell in row[1:]] for row in rows], float)
    assert_allclose(q[:, 0], thigh(t).as_quat(scalar_first=True), atol=1e-8)
    assert_allclose(q[:, 1], q[:, 0] * [1, -1, -1, -1], atol=1e-8)


def test_fit_finds_the_mount_that_makes_the_track_agree():
    mount, world = euler(12, -70, 150), euler(-90, 0, 40)
    track = Track.from_scipy(LOG.t, world * BODY * mount)
    flips = np.random.default_rng(0).choice([-1, 1], (len(LOG), 1))
    found = library.compare(track, replace(TRUTH, q=TRUTH.q * flips), align="fit")
    assert found["total"]["max_deg"] < 1e-6 and found["fit"]["determined"]
    assert found["fit"]["mount_deg"] == pytest.approx([12, -70, 150], abs=1e-6)
    assert found["fit"]["world_deg"] == pytest.approx([-90, 0, 40], abs=1e-6)


def test_swapped_markers_and_missing_rows_do_not_move_the_fit():
    swaps = euler(0, 0, 180.0 * ((LOG.t > 7) & (LOG.t < 9)))
    reference = Track.from_scipy(LOG.t, BODY * euler(5, -7, 12).inv() * swaps)
    reference.q[1500:1600] = np.nan
    found = library.compare(TRUTH, reference, align="fit")
    assert found["fit"]["mount_deg"] == pytest.approx([5, -7, 12], abs=1e-6)
    assert found["total"]["max_deg"] == pytest.approx(180) and found["samples"] == len(LOG) - 100


def test_fit_warns_if_rotation_about_one_axis_leaves_the_frames_undetermined():
    rotations = euler(0, 0, 40 * LOG.t)
    track = Track.from_scipy(LOG.t, euler(0, 0, 50) * rotations * euler(10, 0, 0))
    with pytest.warns(library.ImuqWarning, match="two axes"):
        found = library.compare(track, Track.from_scipy(LOG.t, rotations), align="fit")
    assert found["total"]["max_deg"] < 1e-4 and not found["fit"]["determined"]
    assert found["fit"]["mount_deg"] == pytest.approx([10, 0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("reference", "options"),
    [
        (BODY * euler(12, -7, 5), ["--align=fit"]),
        (BODY.inv(), ["--invert"]),
        ((BODY * euler(0, 40, 0)).inv(), ["--invert", "--align=fit"]),
        (euler(0, 0, LOG.t) * BODY, []),
    ],
    ids=["mounted", "inverse", "both", "drift"],
)
def test_compare_advises_other_frames_only_when_they_explain_the_error(imuq, reference, options):
    library.write_track(TRUTH, "track.csv")
    library.write_track(Track.from_scipy(LOG.t, reference), "reference.csv")
    words = "compare", "track.csv", "reference.csv", "--json"
    advice = [
        word for found in json.loads(imuq(*words).stdout)["warnings"] for word in found["options"]
    ]
    assert advice == options
    assert (json.loads(imuq(*words, *advice).stdout)["total"]["rms_deg"] < 1e-4) == bool(options)


@pytest.mark.parametrize("header", ["t,roll,pitch,yaw", "t,Roll (X),Pitch (Y),Yaw (Z)"])
def test_convert_reads_y_up_worlds_mounts_and_angles_with_no_unit(imuq, header):
    angles = (euler(-90, 0, 0) * BODY * euler(1, 2, 3)).as_euler("xyz")
    np.savetxt("m.csv", np.c_[LOG.t, angles], delimiter=",", header=header, comments="")
    assert "--angle-unit" in imuq("convert", "m.csv", status=1).stderr
    imuq(
        "convert",
        "m.csv",
        "--angle-unit",
        "rad",
        "--from-world",
        "eus",
        "--mount",
        "1,2,3",
        "-o",
        "e.csv",
    )
    assert max_error_degrees(library.read_track("e.csv"), BODY) < 1e-5


def test_adams_holds_no_row_back_and_is_of_fourth_order_on_uneven_steps():
    errors = []
    for rate in 100, 1600:
        log, truth = simulate(Coning(), 1, Sensor(rate=rate, jitter=0.2))
        integrator = library.Integrator(method="adams", initial=truth.q[0])
        rows = [integrator.update(t, gyro) for t, gyro in zip(log.t, log.gyro, strict=True)]
        assert set(map(len, rows)) == {1}
        errors.append(library.rotation.angle_between(Track.join(rows).q, truth.q)[2:].max())
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(4, abs=0.3)
