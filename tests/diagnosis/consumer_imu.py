"""Logs of a simulated consumer IMU, built with scipy, and what imuq reports of them."""

from dataclasses import replace

import numpy as np

from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import open_log, track_of
from imuq.report import Report
from tests.diagnosis.imu_logs import ramp, sensed
from tests.tables import lines, save

G, DEGREE = 9.80665, np.pi / 180
FIELD = np.array([0, 20, -44])
UP = np.array([0, 0, 1])
SI = {"t": "s", "gyro": "rad/s", "accel": "m/s2", "mag": ""}


def times(seconds, rate=25):
    return np.arange(round(seconds * rate)) / rate


def measured(t, roll=0.0, pitch=0.0, yaw=0.0, acceleration=0.0, mag=False):
    """Noisy samples in SI units, of angles in degrees and an acceleration in the world's frame."""
    log = sensed(t, yaw, pitch, roll, acceleration, accel_noise=0.01)
    return log if mag else replace(log, mag=None)


def handheld(t, start=3.0, end=np.inf, **others):
    """At rest, then rotating about all axes at up to 75 °/s, and at rest again from `end`."""
    size = ramp(t, start, start + 2) * ramp(-t, -min(end, 1e9), 2 - min(end, 1e9))
    roll, pitch, yaw = 60 * np.sin(1.2 * t), 40 * np.sin(0.9 * t), 90 * np.sin(0.5 * t)
    return measured(t, size * roll, size * pitch, size * yaw, **others)


def scaled(log, **factors):
    return replace(log, **{name: getattr(log, name) * k for name, k in factors.items()})


def saved(folder, log, preamble="", **units):
    """The path of the log as CSV. Its header states SI units, or those given; "" states none."""
    units = {name: f" ({unit})" * bool(unit) for name, unit in (SI | units).items()}
    sensors = [name for name in ("gyro", "accel", "mag") if getattr(log, name) is not None]
    names = ["time" + units["t"], *(f"{s} {axis}{units[s]}" for s in sensors for axis in "xyz")]
    header = f"{preamble}\n{','.join(names)}".lstrip()
    columns = [log.t, *(getattr(log, name) for name in sensors)]
    return save(folder / "log.csv", lines(*columns, header=header, form="{:.10g}"))


def report_of(path, **options):
    """The report of `imuq integrate`, which unlike its summary has each finding's kind."""
    tracking, report = TrackSettings.take(options), Report()
    reading = ReadSettings(**options)
    with open_log(path, reading, report, fuse=tracking.fuse) as log:
        list(track_of(log, reading, tracking, report))
    return report


def keywords(options):
    """Words such as `--gyro-range=500`, as the Python functions take them."""
    pairs = (word.removeprefix("--").split("=") for word in options)
    numeric = "gyro-range", "gyro-scale"
    return {key.replace("-", "_"): float(text) if key in numeric else text for key, text in pairs}
