"""imuq and VQF on real recordings that have a reference attitude, both at their defaults.

    python -m benchmarks.fusion.recordings FOLDER

FOLDER holds SET-NAME.npz files with t (s), gyr (rad/s), acc (m/s²), ref (w, x, y, z), the mask
`scored`, and perhaps mag and mag_raw. No reference has north, so one constant heading is taken
out. Every third file, by name, took no part in choosing the filter's model or its settings.
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

import imuq
from benchmarks.fusion.scoring import coverage, errors, print_table, score, with_imuq, with_vqf
from imuq.rotation import conjugate, from_rotvec, multiply, rotate, to_rotvec

MODES = {
    "6d": ("6d", False, "mag"),
    "6d smoothed": ("6d", True, "mag"),
    "9d": ("9d", False, "mag"),
    "9d smoothed": ("9d", True, "mag"),
    "9d raw": ("9d", False, "mag_raw"),
    "9d raw smoothed": ("9d", True, "mag_raw"),
}
"""VQF always has the calibrated magnetometer."""


@dataclass(frozen=True)
class Recording:
    samples: imuq.Samples
    mag_raw: np.ndarray | None
    scored: np.ndarray
    truth: np.ndarray
    """Of the scored rows."""

    @classmethod
    def load(cls, path):
        with np.load(path) as stored:
            scored, arrays = stored["scored"], {k: v.astype(float) for k, v in stored.items()}
        readings = {"gyro": arrays["gyr"], "accel": arrays["acc"], "mag": arrays.get("mag")}
        samples = imuq.Samples(arrays["t"], **readings)
        return cls(samples, arrays.get("mag_raw"), scored, arrays["ref"][scored])

    def aligned_truth(self, q):
        """The truth, rotated about the vertical to the mean heading of the scored rows' `q`."""
        w, _, _, z = multiply(q, conjugate(self.truth)).T
        return multiply(from_rotvec([0, 0, np.angle(np.mean((w + 1j * z) ** 2))]), self.truth)

    def score(self, q, fuse):
        return score(q[self.scored], self.aligned_truth(q[self.scored]), fuse)

    def without_bias(self):
        """The recording less the gyro's mean difference from the reference's own rate."""
        rows, samples = np.flatnonzero(self.scored), self.samples
        whole = np.diff(rows) == 1
        rotations = to_rotvec(multiply(conjugate(self.truth[:-1]), self.truth[1:]))[whole]
        later = rows[1:][whole]
        steps = samples.t[later] - samples.t[later - 1]
        bias = (steps @ samples.gyro[later] - rotations.sum(axis=0)) / steps.sum()
        return replace(self, samples=replace(samples, gyro=samples.gyro - bias))

    def vqf_score(self, fuse, smoothed):
        """VQF needs a constant step, so it also runs on resampled rows, and keeps its best."""
        samples, t = self.samples, self.samples.t
        even = np.linspace(t[0], t[-1], len(t))
        tracks = [with_vqf(replace(samples, t=even), fuse, smoothed)]
        if np.abs(t - even).max() > 0.1 * (even[1] - even[0]):
            grid = np.linspace(t[0], t[-1], round(np.ptp(t) / np.median(np.diff(t))) + 1)
            readings = {
                name: np.column_stack([np.interp(grid, t, column) for column in values.T])
                for name in ("gyro", "accel", "mag")
                if (values := getattr(samples, name)) is not None
            }
            q = with_vqf(imuq.Samples(grid, **readings), fuse, smoothed)
            between = Slerp(grid, Rotation.from_quat(q, scalar_first=True))
            tracks.append(between(t).as_quat(scalar_first=True))
        return min(self.score(q, fuse) for q in tracks)


class Result(NamedTuple):
    group: str
    held_out: bool
    ours: float
    theirs: float
    coverages: np.ndarray


def measure(recording, fuse, smoothed, mag):
    """imuq's score, VQF's, and the coverage of imuq's sigma."""
    samples = recording.samples
    given = samples.mag if mag == "mag" else recording.mag_raw
    if fuse == "9d" and given is None:
        return None
    readings = {"accel": samples.accel, "mag": given if fuse == "9d" else None}
    options = {"fuse": fuse, "smooth": smoothed, "uncertainty": True}
    track = imuq.integrate(samples.gyro, samples.t, **readings, **options)
    q, sigma = track.q[recording.scored], track.sigma[recording.scored]
    coverages = coverage(q, sigma, recording.aligned_truth(q))
    return recording.score(track.q, fuse), recording.vqf_score(fuse, smoothed), coverages


def recovery(recording, run):
    """Seconds until the tilt stays within 3° for 5 s, after a gyro error of 15° at 50 s."""
    samples, times = recording.samples, recording.samples.t[recording.scored]
    pose = recording.truth[np.searchsorted(times, 50)]
    rate_error = np.outer(
        abs(samples.t - 50.25) < 0.25, rotate(conjugate(pose), [np.radians(30), 0, 0])
    )
    q = run(replace(samples, gyro=samples.gyro + rate_error))[recording.scored]
    tilt = errors(q, recording.truth)[0]
    starts = np.arange(51, times[-1] - 5, 0.5)
    recovered = (t for t in starts if np.percentile(tilt[abs(times - t - 2.5) < 2.5], 95) < 3)
    return next(recovered, np.inf) - 50


def by_group(results):
    groups = defaultdict(list)
    for result in results:
        groups[result.group].append(result)
    return groups


def ratio(results):
    """The geometric mean of imuq's error over VQF's, with each set counting once."""
    logs = [np.mean([np.log(r.ours / r.theirs) for r in g]) for g in by_group(results).values()]
    return f"{np.exp(np.mean(logs)):.2f}" if logs else ""


def print_results(results, unbiased):
    def cell(group):
        ours, theirs = np.mean([(r.ours, r.theirs) for r in group] or [(0, 0)], axis=0)
        return f"{ours:.1f}° / {theirs:.1f}°, {ratio(group)}" if group else ""

    def coverage_cells(mode):
        groups = by_group(results[mode]).values()
        means = np.mean([np.mean([r.coverages for r in group], axis=0) for group in groups], axis=0)
        return [f"{mean:.0f} %" if k < 2 or "9d" in mode else "" for k, mean in enumerate(means)]

    print_table(
        ["imuq / VQF", "all", "in view", "held out", "bias subtracted", "over 1.3"],
        [
            [
                mode,
                ratio(each),
                *(ratio([r for r in each if r.held_out == held]) for held in (False, True)),
                ratio(unbiased[mode]),
                f"{sum(r.ours > 1.3 * r.theirs for r in each)} of {len(each)}",
            ]
            for mode, each in results.items()
        ],
    )
    print_table(
        ["Mean error, imuq / VQF, ratio", *results],
        [
            [f"{name} ({len(group)})", *(cell(by_group(each)[name]) for each in results.values())]
            for name, group in by_group(results["6d"]).items()
        ],
    )
    print_table(
        ["Truth within", "1σ of tilt", "2σ of tilt", "1σ of heading", "2σ of heading"],
        [[mode, *coverage_cells(mode)] for mode in results],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    if not (paths := sorted(parser.parse_args().folder.glob("*.npz"))):
        parser.error("the folder has no .npz files")
    results, unbiased, recoveries = defaultdict(list), defaultdict(list), []
    for index, path in enumerate(paths):
        recording, group = Recording.load(path), path.name.partition("-")[0]
        for table, each in (results, recording), (unbiased, recording.without_bias()):
            for mode, (fuse, smoothed, mag) in MODES.items():
                if (table is results or mag == "mag") and (
                    figures := measure(each, fuse, smoothed, mag)
                ):
                    table[mode].append(Result(group, index % 3 == 2, *figures))
        if group == "tumvi":
            runs = (lambda s: with_imuq(s, "6d").q), (lambda s: with_vqf(s, "6d"))
            recoveries.append([path.stem, *(f"{recovery(recording, run):g} s" for run in runs)])
    print_results(results, unbiased)
    print_table(["Recovery from a false turn", "imuq", "VQF"], recoveries)


if __name__ == "__main__":
    main()
