"""Simulated logs and tracks as arrays that a test may modify, and saving them as files."""

import functools
import json
from pathlib import Path

import numpy as np

from benchmarks.vehicles import CAR, DRONE, ROAD, ROTORS, Shaken
from imuq.simulation import HANDHELD, POSES, STILL, Coning, Sensor, Spin, simulate

MOTIONS = {
    "handheld": HANDHELD,
    "poses": POSES,
    "still": STILL,
    "spin": Spin(),
    "coning": Coning(),
    "car": Shaken(CAR, *ROAD),
    "drone": Shaken(DRONE, *ROTORS),
}
NOISE = {"noise": np.radians(0.007), "accel_noise": 0.002, "mag_noise": 0.05}
"""The densities of a phone's sensors, in rad/s, m/s² and µT per √Hz."""
G = 9.80665

T, GYRO, ACCEL, MAG = 0, slice(1, 4), slice(4, 7), slice(7, 10)


def names(time="time (s)", gyro="g{} (rad/s)", accel="a{} (m/s2)", mag="m{} (uT)"):
    """The names of a log's ten columns."""
    return [time, *(sensor.format(axis) for sensor in (gyro, accel, mag) for axis in "xyz")]


@functools.cache
def _simulated(motion, seconds, rate, **errors):
    samples, truth = simulate(MOTIONS[motion], seconds, Sensor(rate=rate, **NOISE | errors))
    log = np.column_stack([samples.t, samples.gyro, samples.accel, samples.mag])
    return log, np.column_stack([truth.t, truth.q])


def simulated(motion="handheld", seconds=12, rate=25, **errors):
    """Rows of time, gyro, accelerometer and magnetometer, in s, rad/s, m/s² and µT.

    The hand-held sensor rests for the first 3 s of every 12.
    """
    return _simulated(motion, seconds, rate, **errors)[0].copy()


def true_track(motion="handheld", seconds=6, rate=25, **errors):
    """Rows of time and the quaternion w, x, y, z."""
    return _simulated(motion, seconds, rate, **errors)[1].copy()


def still(seconds=5):
    return simulated("still", seconds)


def gyro_only():
    """100 rows of time and gyro, in motion."""
    return changed(simulated()[100:200, :4], np.s_[:, T], plus=-4)


def changed(rows, where, *, to=None, times=1, plus=0):
    """The rows with a part of them replaced, scaled or offset."""
    rows[where] = rows[where] * times + plus if to is None else to
    return rows


def as_text(rows, header=None, form="%.6f"):
    """Comma-separated lines, by default under the first of `names()`. `form` may be a list."""
    header = names()[: rows.shape[1]] if header is None else header
    line = ",".join([form] * rows.shape[1] if isinstance(form, str) else form) + "\n"
    return (",".join(header) + "\n").lstrip() + "".join(line % tuple(row) for row in rows.tolist())


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def write(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(as_bytes(content))
    return name


def log_file(rows, header=None, name="log.csv"):
    return write(name, as_text(rows, header))


def track_file(rows, header=("t", "qw", "qx", "qy", "qz"), name="track.csv"):
    return write(name, as_text(rows, header))


def calibration_file(version=2, **entries):
    document = {"format": "imuq calibration", "version": version, **entries}
    return write("calibration.json", json.dumps(document))
