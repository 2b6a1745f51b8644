"""imuq, VQF and imufusion against BROAD's cameras.

    python -m benchmarks.fusion.broad FOLDER

FOLDER holds .mat files of BROAD (github.com/dlaidig/broad). Only the movement phases are scored.
The IMU lags the cameras, so each estimator is scored at the one lag that suits it best over all
trials, and with none.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import imufusion
import numpy as np
from scipy.io import loadmat

from benchmarks.bias import Trial
from benchmarks.fusion.scoring import (
    MODES,
    coverage,
    print_coverage,
    print_table,
    score,
    with_imuq,
    with_vqf,
)
from imuq.rotation import between_worlds, multiply, normalize
from imuq.units import GRAVITY

LAGS = np.linspace(0, 1.5, 13)
"""Samples."""


def with_imufusion(samples, fuse):
    """With its bias estimator and its rejection of disturbances on."""
    rate = 1 / np.median(np.diff(samples.t))
    ahrs, bias = imufusion.Ahrs(), imufusion.Bias()
    bias.set_settings(imufusion.BiasSettings(sample_rate=rate))
    ahrs.set_settings(
        imufusion.AhrsSettings(
            sample_rate=rate,
            gain=0.5,
            gyroscope_range=2000,
            acceleration_rejection=10,
            magnetic_rejection=10,
            rejection_timeout=5,
        )
    )
    q = np.empty((len(samples), 4))
    readings = zip(np.degrees(samples.gyro), samples.accel / GRAVITY, samples.mag, strict=True)
    for row, (gyro, accel, mag) in enumerate(readings):
        if fuse == "9d":
            ahrs.update(bias.update(gyro), accel, mag)
        else:
            ahrs.update_no_magnetometer(bias.update(gyro), accel)
        q[row] = ahrs.get_quaternion()
    return multiply(between_worlds("nwu", "enu"), q)


def lagged(truth, rows, lag):
    """The cameras' attitude `lag` samples before each of the rows."""
    whole, part = divmod(lag, 1)
    near, far = truth[rows - int(whole)], truth[rows - int(whole) - 1]
    return normalize((1 - part) * near + part * far * np.sign((near * far).sum(1, keepdims=True)))


def measure(path, scores, coverages):
    """Add a trial's score at every lag, and the coverage of its uncertainty likewise."""
    trial = Trial.load(path)
    seen = np.isfinite(trial.truth).all(axis=1)
    moving = loadmat(path, squeeze_me=True)["movement"] > 0
    rows = np.flatnonzero(moving & seen & np.roll(seen, 1) & np.roll(seen, 2))
    truths = [lagged(trial.truth, rows, lag) for lag in LAGS]
    for mode, (fuse, smoothed) in MODES.items():
        track = with_imuq(trial.samples, fuse, smoothed)
        results = {"imuq": track.q, "VQF": with_vqf(trial.samples, fuse, smoothed)}
        if not smoothed:
            results["imufusion"] = with_imufusion(trial.samples, fuse)
        for name, q in results.items():
            scores[mode, name].append([score(q[rows], truth, fuse) for truth in truths])
        if fuse == "9d":
            coverages[mode].append([coverage(track.q[rows], track.sigma[rows], t) for t in truths])


def summary(mode, scores):
    def cell(name, lag):
        return f"{np.mean(scores[mode, name], axis=0)[lag]:.2f}°" if (mode, name) in scores else ""

    names = "imuq", "VQF", "imufusion"
    best = {name: best_lag(scores.get((mode, name), [[0]])) for name in names}
    ours, theirs = (np.array(scores[mode, name])[:, best[name]] for name in names[:2])
    lags = ", ".join(f"{LAGS[best[name]]:g}" for name in names if (mode, name) in scores)
    unlagged = np.divide(*(np.mean(scores[mode, name], axis=0)[0] for name in names[:2]))
    return (
        [
            mode,
            *(cell(name, best[name]) for name in names),
            f"{ours.mean() / theirs.mean():.2f}",
            lags,
        ],
        [mode, *(cell(name, 0) for name in names), f"{unlagged:.2f}"],
    )


def best_lag(by_trial_and_lag):
    return np.mean(by_trial_and_lag, axis=0).argmin()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    if not (paths := sorted(parser.parse_args().folder.glob("*.mat"))):
        parser.error("the folder has no .mat files")
    scores, coverages = defaultdict(list), defaultdict(list)
    for path in paths:
        measure(path, scores, coverages)

    def pair(mode, trial):
        both = scores[mode, "imuq"], scores[mode, "VQF"]
        return " / ".join(f"{table[trial][best_lag(table)]:.2f}°" for table in both)

    trials = [[path.stem, *(pair(mode, k) for mode in MODES)] for k, path in enumerate(paths)]
    print_table(["imuq / VQF", *MODES], trials)
    with_lag, without = zip(*(summary(mode, scores) for mode in MODES), strict=True)
    columns = ["imuq", "VQF", "imufusion", "imuq / VQF"]
    print_table(["Mean RMS error", *columns, "lags"], with_lag)
    print_table(["With no lag", *columns], without)
    print_coverage(
        {
            mode.removesuffix(" total"): np.mean(table, axis=0)[best_lag(scores[mode, "imuq"])]
            for mode, table in coverages.items()
        }
    )


if __name__ == "__main__":
    main()
