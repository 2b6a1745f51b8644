"""Logs of a consumer IMU in motions that are built with scipy, and imuq's reports on them."""

import json
import re
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from imuq.consistency.windows import WindowSampler
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build, open_log
from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import observe_all
from tests.tables import lines, save

G, DEGREE = 9.80665, np.pi / 180
T = np.arange(2000) / 50
X, Y, UP = np.eye(3)
FIELD = np.array([0, 20, -44])
UNITS = {"t": "s", "gyro": "rad/s", "accel": "m/s2", "mag": ""}


# Motions


def times(seconds, rate=25):
    return np.arange(round(seconds * rate)) / rate


def ramp(t, start, end):
    """A smooth step from 0 to 1 between two times."""
    x = np.clip((t - start) / (end - start), 0, 1)
    return x * x * (3 - 2 * x)


def sensed(t, yaw, pitch=0.0, roll=0.0, acceleration=0.0, noise=1.0, accel_noise=0.02):
    """A consumer IMU's samples of angles in degrees and of a world-frame acceleration in m/s².

    `noise` multiplies the noise of all three sensors.
    """
    angles = np.column_stack(np.broadcast_arrays(yaw, pitch, roll, t)[:3])
    truth = Rotation.from_euler("ZYX", angles, degrees=True)
    rates = (truth[:-1].inv() * truth[1:]).as_rotvec() / np.diff(t)[:, None]
    errors = noise * np.random.default_rng(0).normal(size=(3, len(t), 3))
    return Samples(
        t,
        gyro=np.vstack([rates[:1], rates]) + 0.05 * DEGREE * errors[0],
        accel=truth.inv().apply(np.array([0, 0, G]) + acceleration) + accel_noise * errors[1],
        mag=truth.inv().apply(FIELD) + 0.3 * errors[2],
    )


def measured(t, roll=0.0, pitch=0.0, yaw=0.0, acceleration=0.0, mag=False):
    """As `sensed`, with half the accelerometer's noise, and by default with no magnetometer."""
    log = sensed(t, yaw, pitch, roll, acceleration, accel_noise=0.01)
    return log if mag else replace(log, mag=None)


def handheld(t, start=3.0, end=np.inf, **others):
    """At rest, then rotating about all axes at up to 75 °/s, and at rest again from `end`."""
    envelope = ramp(t, start, start + 2) * ramp(-t, -min(end, 1e9), 2 - min(end, 1e9))
    roll, pitch, yaw = 60 * np.sin(1.2 * t), 40 * np.sin(0.9 * t), 90 * np.sin(0.5 * t)
    return measured(t, envelope * roll, envelope * pitch, envelope * yaw, **others)


def waved(t, start=4, noise=1.0):
    """Stationary until `start` and for the last 4 s, and rotated about all axes in between."""
    envelope = ramp(t, start, start + 2) * (1 - ramp(t, t[-1] - 6, t[-1] - 4))
    angles = (
        envelope * 90 * np.sin(0.5 * t),
        envelope * 40 * np.sin(0.9 * t),
        envelope * 60 * np.sin(1.2 * t),
    )
    return sensed(t, *angles, noise=noise)


def car(t):
    """Accelerates to 20 m/s, turns by 90° and brakes, without tilting."""
    speed, yaw = 20 * (ramp(t, 3, 13) - ramp(t, 30, 37)), 90 * ramp(t, 16, 27)
    velocity = speed[:, None] * np.column_stack([np.cos(yaw * DEGREE), np.sin(yaw * DEGREE), 0 * t])
    return sensed(t, yaw, acceleration=np.gradient(velocity, t, axis=0))


def orbit(t, bank=35, rate=20):
    """A coordinated turn, with its bank in degrees and its rate in °/s."""
    yaw = rate * t * DEGREE
    inward = np.column_stack([-np.sin(yaw), np.cos(yaw), 0 * t]) * G * np.tan(bank * DEGREE)
    return sensed(t, yaw / DEGREE, roll=-bank, acceleration=inward)


def multirotor(t):
    """Pitches by ±20°, with its specific force along the body's z axis."""
    pitch = 20 * np.sin(1.5 * t)
    return sensed(t, 0.0, pitch, acceleration=np.outer(G * np.tan(pitch * DEGREE), [1, 0, 0]))


def swinging(t, degrees, period, arm):
    """A swing about a pivot that is `arm` metres above the sensor."""
    angle = degrees * DEGREE * np.sin(2 * np.pi * t / period)
    position = -arm * np.column_stack([np.sin(angle), 0 * t, np.cos(angle)])
    acceleration = np.gradient(np.gradient(position, t, axis=0), t, axis=0)
    return sensed(t, 0.0, angle / DEGREE, acceleration=acceleration).take(slice(2, -2))


HAND, STILL = waved(T), sensed(T, 0.0)
SIX_AXIS = replace(HAND, mag=None)
BRIEF = replace(waved(T[:1000]), mag=None)  # Like SIX_AXIS, but of 20 s.

# Changes to a log


def vibrating(log):
    """The log with white noise of 0.08 rad/s and 2 m/s² added."""
    noise = np.random.default_rng(1).normal(size=(2, len(log), 3))
    return replace(log, gyro=log.gyro + 0.08 * noise[0], accel=log.accel + 2 * noise[1])


def modified(log, sensor, change, start=0, end=np.inf):
    """The log with a function applied to one sensor's readings, between two times."""
    values, rows = getattr(log, sensor).copy(), (log.t >= start) & (log.t < end)
    values[rows] = change(values[rows])
    return replace(log, **{sensor: values})


def remap(axes):
    """The function that applies an axis map, such as `x,-z,y`, to (n, 3) readings."""
    order = ["xyz".index(axis[-1]) for axis in axes.split(",")]
    return lambda values: values[:, order] * [-1 if "-" in a else 1 for a in axes.split(",")]


def scaled(log, **factors):
    """The log with each named sensor's readings multiplied by a factor."""
    return replace(log, **{name: getattr(log, name) * k for name, k in factors.items()})


def gyro_scaled(log, factor, start=0, end=np.inf):
    """The log with its gyro's readings multiplied, between two times."""
    return modified(log, "gyro", lambda gyro: gyro * factor, start, end)


def gyro_alone(log):
    return replace(log, accel=None, mag=None)


# Running imuq on a log


def windows_of(log):
    """The log's windows of 2 s, on which the checks compute their statistics."""
    observe_all([log], sampler := WindowSampler())
    return sampler.windows()


def columns(log, units):
    """The names and values of the log's columns. `units` replace SI units; "" states none."""
    units = {name: f" ({unit})" * bool(unit) for name, unit in (UNITS | units).items()}
    names, values = ["time" + units["t"]], [log.t]
    for sensor in "gyro", "accel", "mag":
        if getattr(log, sensor) is not None:
            names += [f"{sensor} {axis}{units[sensor]}" for axis in "xyz"]
            values += list(getattr(log, sensor).T)
    return names, values


def saved(folder, log, preamble="", **units):
    """The path of the log as CSV, with the header that `columns` gives."""
    names, values = columns(log, units)
    header = f"{preamble}\n{','.join(names)}".lstrip()
    return save(folder / "log.csv", lines(*values, header=header, form="{:.10g}"))


def checked(path, integrate=True, **options):
    """The report and the CheckResults of integrating a log, or of only reading it."""
    tracking, report = TrackSettings.pop_from(options), Report()
    reading = ReadSettings(**options)
    with open_log(path, reading, report, fuse=tracking.fuse) as log:
        pipeline = build(log.decisions, reading, tracking if integrate else None, report)
        list(pipeline.run(log.blocks))
    return report, pipeline.checks.results


def report_of(path, **options):
    """The report of `imuq integrate`, which unlike its summary has each finding's kind."""
    return checked(path, **options)[0]


def keywords(options):
    """Options such as `--gyro-range=500`, as the Python functions take them."""
    pairs = (word.removeprefix("--").split("=") for word in options)
    numeric = "gyro-range", "gyro-scale"
    return {key.replace("-", "_"): float(text) if key in numeric else text for key, text in pairs}


def inspected(imuq, log, *options, **units):
    """What `inspect --json` prints, with its `warnings` and `hints` by kind.

    The log stays in log.npz. `units` are as `columns` takes them.
    """
    np.savez("log.npz", **dict(zip(*columns(log, units), strict=True)))
    found = json.loads(imuq("inspect", "log.npz", "--json", *options).stdout)
    groups = {"warning": {}, "hint": {}}
    for finding in found["findings"]:
        assert finding["severity"] in groups, finding
        groups[finding["severity"]][finding["kind"]] = finding
    return found | {"warnings": groups["warning"], "hints": groups["hint"]}


def numbers_in(finding):
    """The numbers in the message of a finding from `inspected`."""
    return [float(word) for word in re.findall(r"\d+\.?\d*", finding["message"])]
