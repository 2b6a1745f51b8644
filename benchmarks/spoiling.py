"""How often a log with an injected fault gets no warning, and how often a valid log gets one.

    python -m benchmarks.spoiling FOLDER [--only WORD] [--list]

FOLDER holds `motion/*.npz` and `broad/*.mat`, which are real recordings. Each is read in some valid
forms, which should get no warning, and then with each fault below. Warnings are those that
`imuq inspect` gives.

- right: the log is read as it was before, or following the findings' options makes it so;
- warned: a warning or an error that the whole log did not get, which no option fully corrects;
- misled: the options that came with it make matters worse, or end an error with a wrong reading;
- silent: none of these.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from imuq.analysis.inspection import with_options
from imuq.checks.accel_mag import SENSOR_FAULTS
from imuq.errors import ImuqError
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import samples_of
from imuq.readers.log import read_samples
from imuq.readers.table import Header, Rows, Table
from imuq.report import Report
from imuq.samples import Samples

G = 9.80665
COUNTED_KINDS = {
    *("gyro unit", "gyro scale", "gyro changes", "gyro bias", "frozen gyro", "undersampled"),
    *("axes", "swapped", "large steps", "time unit", "error", *SENSOR_FAULTS),
}
"""Gaps, clipping and the like really occur in these recordings, so they are not counted."""


@dataclass(frozen=True)
class Recording:
    t: np.ndarray
    gyro: np.ndarray
    accel: np.ndarray | None
    mag: np.ndarray | None
    gyro_unit: str = " (rad/s)"
    accel_unit: str = " (m/s2)"
    time_unit: str = " (s)"


def recordings(folder):
    for path in sorted(folder.glob("motion/*.npz")):
        data = {name: values.astype(float) for name, values in np.load(path).items()}
        yield path.stem, Recording(data["t"], data["gyr"], data["acc"], data.get("mag"))
    for path in sorted(folder.glob("broad/*.mat")):
        from scipy.io import loadmat

        data = loadmat(path)
        sensors = [data[f"imu_{name}"].astype(float) for name in ("gyr", "acc", "mag")]
        t = np.arange(len(sensors[0])) / data["sampling_rate"].item()
        yield f"broad-{path.stem}", Recording(t, *sensors)


def fastest_tenth(log):
    tenths = np.array_split(np.arange(len(log.t)), 10)
    return max(tenths[1:], key=lambda rows: np.abs(log.gyro[rows]).mean())


def changed(values, rows, change):
    values = values.copy()
    values[rows] = change(values[rows])
    return values


def in_a_tenth(change):
    return lambda log: replace(log, gyro=changed(log.gyro, fastest_tenth(log), change))


def without_gravity(log):
    """Less its mean over a second, as a simple logger would."""
    rows = int(1 / np.median(np.diff(log.t)))
    means = [np.convolve(axis, np.ones(rows) / rows, "same") for axis in log.accel.T]
    return replace(log, accel=log.accel - np.transpose(means))


def at_2_hz(log):
    rows = slice(None, None, int(0.5 / np.median(np.diff(log.t))))
    return Recording(log.t[rows], log.gyro[rows], log.accel[rows], None)


def clipped(log):
    return replace(log, accel=log.accel.clip(-2 * G, 2 * G))


def increments(log):
    steps = np.diff(log.t, prepend=2 * log.t[0] - log.t[1])
    return replace(log, gyro=log.gyro * steps[:, None], gyro_unit="")


def offset(log):
    up = np.median(log.accel[:100], axis=0)
    return replace(log, accel=log.accel + 0.3 * G * up / np.linalg.norm(up))


def always(_):
    return True


def has_mag(log):
    return log.mag is not None


def exceeds_2_g(log):
    return np.mean(np.abs(log.accel).max(axis=1) > 2 * G) > 0.005


def slower(log):
    """Means over runs of rows, as a sensor's own filter would give at about 25 Hz."""
    run = max(1, round(0.04 / np.median(np.diff(log.t))))
    rows = len(log.t) // run * run
    sensors = [
        None if v is None else v[:rows].reshape(-1, run, 3).mean(axis=1)
        for v in (log.gyro, log.accel, log.mag)
    ]
    return Recording(log.t[run - 1 : rows : run], *sensors)


def middle(log):
    rows = np.abs(log.t - log.t.mean()) < 6
    return Recording(
        *(None if v is None else v[rows] for v in (log.t, log.gyro, log.accel, log.mag))
    )


VALID_FORMS = {
    "whole": lambda r: r,
    "no units given": lambda r: replace(r, gyro_unit="", accel_unit=""),
    "gyro alone, in rad/s, unstated": lambda r: Recording(r.t, r.gyro, None, None, ""),
    "its middle 12 s": middle,
    "at 25 Hz": slower,
    "accelerometer 4 % low": lambda r: replace(r, accel=r.accel * 0.96),
}
FAULTS = {
    "deg/s and g, unstated": (
        lambda r: replace(
            r, gyro=np.degrees(r.gyro), accel=r.accel / G, gyro_unit="", accel_unit=""
        ),
        always,
    ),
    "deg/s, unstated, gyro alone": (
        lambda r: Recording(r.t, np.degrees(r.gyro), None, None, ""),
        always,
    ),
    "deg/s called rad/s": (lambda r: replace(r, gyro=np.degrees(r.gyro)), always),
    "rad/s called deg/s": (lambda r: replace(r, gyro_unit=" (deg/s)"), always),
    "increments, unstated": (increments, always),
    "a clock of 10 µs, unstated": (
        lambda r: replace(r, t=np.rint(r.t * 1e5), time_unit=""),
        always,
    ),
    "range twice too large": (lambda r: replace(r, gyro=r.gyro * 2), always),
    "range four times too small": (lambda r: replace(r, gyro=r.gyro / 4), always),
    "range changed for a tenth": (in_a_tenth(lambda gyro: gyro * 4), always),
    "gyro frozen for a tenth": (in_a_tenth(lambda gyro: gyro[0]), always),
    "gyro's axes z, x, y": (lambda r: replace(r, gyro=r.gyro[:, [2, 0, 1]]), always),
    "gyro's y negated": (lambda r: replace(r, gyro=r.gyro * [1, -1, 1]), always),
    "bias of 20 °/s": (lambda r: replace(r, gyro=r.gyro + np.radians([12, -9, 13])), always),
    "2 samples a second": (at_2_hz, always),
    "g called m/s²": (lambda r: replace(r, accel=r.accel / G), always),
    "accelerometer 0.3 g off": (offset, always),
    "accelerometer clipped at 2 g": (clipped, exceeds_2_g),
    "gravity taken out": (without_gravity, always),
    "magnetometer's axes y, x, −z": (
        lambda r: replace(r, mag=r.mag[:, [1, 0, 2]] * [1, 1, -1]),
        has_mag,
    ),
    "magnetometer's offset": (
        lambda r: replace(
            r, mag=r.mag + np.nanmedian(np.linalg.norm(r.mag, axis=1)) * np.array([0.7, -0.6, 0.5])
        ),
        has_mag,
    ),
    "magnetometer frozen": (lambda r: replace(r, mag=r.mag * 0 + r.mag[0]), has_mag),
}


def read(log, options=()):
    """The samples, or None after an error; and the findings by kind, with their options."""
    names, columns = ["time" + log.time_unit], [log.t]
    for name, unit in ("gyro", log.gyro_unit), ("accel", log.accel_unit), ("mag", ""):
        if (values := getattr(log, name)) is not None:
            names += [f"{name} {axis}{unit}" for axis in "xyz"]
            columns += list(values.T)
    header = Header("log", "table", tuple(names), has_header=True)
    table = Table(header, Rows(dict(enumerate(columns))).split(1 << 15))
    (reading, tracking), report = with_options(options, ReadSettings(), TrackSettings()), Report()
    try:
        opened = read_samples(table, reading, report)
        samples = Samples.join(list(samples_of(opened, reading, report)))
    except ImuqError as error:
        return None, {"error": error.options}
    if tracking.bias:
        bias = np.array(tracking.bias_choice) * opened.decisions.source.gyro_unit.size
        samples = replace(samples, gyro=samples.gyro - bias)
    faults = {kind: found for kind, found in report.hints.items() if kind in SENSOR_FAULTS}
    findings = report.warnings | faults
    return samples, {
        kind: found.options for kind, found in findings.items() if kind in COUNTED_KINDS
    }


def error(samples, whole):
    """The largest error of any sensor in any tenth of the log, divided by its tolerance."""
    if samples is None or len(samples) != len(whole):
        return np.inf
    errors = [abs(np.ptp(samples.t) / np.ptp(whole.t) - 1) / 0.01]
    for name, fraction in ("gyro", 0.25), ("accel", 0.001), ("mag", 0.001):
        if (values := getattr(samples, name)) is not None:
            wanted = getattr(whole, name)
            for rows in np.array_split(np.arange(len(whole)), 10):
                allowed = fraction * np.nanmean(np.abs(wanted[rows])) + 0.02 * (name == "gyro")
                errors.append(np.nanmean(np.abs(values - wanted)[rows]) / allowed)
    return max(errors)


def outcome(log, whole, original_findings):
    samples, findings = read(log)
    findings = {
        kind: options for kind, options in findings.items() if kind not in original_findings
    }
    before = error(samples, whole)
    if not (options := [word for words in findings.values() for word in words]):
        return "warned" if findings else "right" if before < 1 else "silent", findings
    corrected, left = read(log, options)
    after = error(corrected, whole)
    worse = after > 1.01 * before or (samples is None and left.keys() <= original_findings.keys())
    return "right" if after < 1 else "misled" if worse else "warned", findings


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the ways whose names hold this")
    parser.add_argument("--every", type=int, default=1, help="take every so many recordings")
    parser.add_argument("--list", action="store_true", help="name each case that is not right")
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    counts = {name: Counter() for name in VALID_FORMS | FAULTS if options.only in name}
    for name, log in list(recordings(options.folder))[:: options.every]:
        whole, original_findings = read(log)
        for way in counts:
            if way in VALID_FORMS:
                findings = read(VALID_FORMS[way](log))[1]
                result = "warned" if findings else "right"
            elif FAULTS[way][1](log):
                result, findings = outcome(FAULTS[way][0](log), whole, original_findings)
            else:
                continue
            counts[way][result] += 1
            if result != "right" and (options.list or way in VALID_FORMS):
                print(f"{way}; {result}; {name}; {findings}")
    for title, ways, columns in (
        ("Valid log", VALID_FORMS, ("right", "warned")),
        ("Fault", FAULTS, ("right", "warned", "misled", "silent")),
    ):
        print(f"\n| {title} | {' | '.join(map(str.title, columns))} |")
        print("|---" + "|--:" * len(columns) + "|")
        for way in filter(counts.__contains__, ways):
            print(f"| {way} | {' | '.join(str(counts[way][each]) for each in columns)} |")


if __name__ == "__main__":
    main()
