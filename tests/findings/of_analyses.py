"""An input for each kind of finding about calibrations, track files and comparisons."""

import numpy as np

from tests.findings.catalogue import hint, warning
from tests.findings.inputs import (
    GYRO,
    MAG,
    T,
    calibration_file,
    changed,
    log_file,
    simulated,
    still,
    track_file,
    true_track,
    write,
)

# Making a calibration


@warning("scale", "scale and misalignment are left out")
def poses_with_a_gyro_axis_negated(user):
    rows = changed(simulated("poses", 38, rate=10), np.s_[:, GYRO], times=[1, -1, 1])
    user.run("calibrate", log_file(rows[:, :7]))


@warning("magnetometer", "do not follow the gyro's turns")
def magnetometer_with_an_axis_negated(user):
    user.run("calibrate", log_file(changed(simulated(), np.s_[:, MAG], times=[1, -1, 1])))


@warning("hard iron", "turned about one axis only")
def magnetometer_on_a_turntable(user):
    user.run("calibrate", log_file(simulated("spin")))


@hint("iron", "more motion would show")
def magnetometer_turned_briefly(user):
    user.run("calibrate", log_file(simulated(seconds=7)))


@warning("kalibr accelerometer", "has no accelerometer, whose figures Kalibr needs")
def kalibr_figures_of_a_gyro_alone(user):
    user.run("calibrate", log_file(still(12)[:, :4]), "--kalibr")


@warning("kalibr gyroscope walk", "too short to show the gyroscope's random walk")
def kalibr_figures_of_a_gyro_from_seconds(user):
    user.run("calibrate", log_file(still(12)[:, :4]), "--kalibr")


@warning("kalibr accelerometer walk", "too short to show the accelerometer's random walk")
def kalibr_figures_of_an_accelerometer_from_seconds(user):
    user.run("calibrate", log_file(still(12)[:, :7]), "--kalibr")


# Applying one


def integrate_with(user, calibration, *options):
    user.integrate(log_file(still(1)), "--calibration", calibration, *options)


@warning("calibration version", "would correct only the gyro")
def accelerometer_in_a_file_of_version_1(user):
    integrate_with(user, calibration_file(version=1, accel_offset_m_s2=[0, 0, 0.1]))


@warning("calibration entry", "the entry mag_ofset is unknown")
def misspelt_entry(user):
    integrate_with(user, calibration_file(gyro_bias_rad_s=[0, 0, 0], mag_ofset=[1, 2, 3]))


@warning("calibration unit", "does not fit this magnetometer")
def calibration_in_gauss_of_a_log_in_microtesla(user):
    integrate_with(user, calibration_file(mag_offset=[0.1, 0, 0], mag_strength=0.48), "--fuse=9d")


# Track files. The kind of a fault in a row is the file's name and the fault's description.


def row_warning(description):
    return warning(f"track.csv {description}", f"line 102 of track.csv {description}")


@row_warning("has no time or no attitude, and was left out")
def marker_hidden_for_a_frame(user):
    user.run("convert", track_file(changed(true_track(), np.s_[100, 1:], to=np.nan)))


@row_warning("has a quaternion whose length is not 1, which was normalized")
def quaternion_of_twice_the_length(user):
    user.run("convert", track_file(changed(true_track(), np.s_[100, 1:], times=2)))


@row_warning("has a pitch of more than a whole turn, read in radians")
def degrees_read_as_radians(user):
    angles = changed(true_track()[:, :4], np.s_[100:, 2], to=30)
    user.run("convert", track_file(angles, ["t", "roll", "pitch", "yaw"]), "--angle-unit=rad")


@row_warning("is earlier than a row above it, and was left out")
def rows_out_of_order(user):
    user.run("convert", track_file(changed(true_track(), (100, T), plus=-0.1)))


@row_warning("repeats the time of the row above it")
def row_written_twice(user):
    user.run("convert", track_file(true_track()[np.r_[:100, 99:150]]))


@hint("convention", "was taken to be the scalar part, w")
def quaternion_numbered_from_0(user):
    user.run("convert", track_file(true_track(), ["t", "q0", "q1", "q2", "q3"]))


@hint("two attitudes", "has another attitude too")
def track_of_two_bodies(user):
    columns = ["t", *(f"{body} q{part}" for body in ("thigh", "shank") for part in "wxyz")]
    user.run("convert", track_file(true_track()[:, np.r_[:5, 1:5]], columns))


@hint("track", "is a track already")
def fuse_option_on_a_track(user):
    user.run("plot", track_file(true_track()[:10]), "--fuse=6d", "--panels=euler", "-o", "a.svg")


@warning("times left out", "does not cover 1 of the 3 times of --at")
def frame_after_the_tracks_end(user):
    user.run("convert", track_file(true_track()), "--at", write("frames.txt", "1.5\n2.5\n20.5\n"))


@warning("outside thigh.csv", "thigh.csv does not cover 51 of the track's 151 rows")
def joint_with_a_shorter_track(user):
    thigh = track_file(true_track()[:100], name="thigh.csv")
    user.run("convert", track_file(true_track()), "--relative-to", thigh)


# Comparisons


def compare(user, track, reference, *options):
    user.compare(track_file(track), track_file(reference, name="reference.csv"), *options)


@warning("little overlap", "share only 0.200 s")
def reference_on_another_clock(user):
    compare(user, true_track(), changed(true_track(), np.s_[:, T], plus=5.8))


@warning("ambiguous offset", "the motion repeats")
def offset_of_a_pendulum(user):
    t = np.arange(60) / 10
    half_angle = 0.3 * np.sin(np.pi * t)
    swing = np.column_stack([t, np.cos(half_angle), np.sin(half_angle), 0 * t, 0 * t])
    compare(user, swing, swing, "--offset=auto")


@warning("frames", "does not separate the mounting from the world's rotation")
def frames_fitted_to_a_spin(user):
    compare(user, true_track("spin"), true_track("spin"), "--align=fit")


@warning("reference frames", "runs from world to body")
def reference_of_inverse_rotations(user):
    compare(user, true_track(), changed(true_track(), np.s_[:, 2:], times=-1))
