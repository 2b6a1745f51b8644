"""Where a real gyro's error comes from: 60 s of each BROAD trial, from the true pose.

    python -m benchmarks.bias FOLDER

FOLDER holds the .mat files of BROAD (github.com/dlaidig/broad). The minute starts with the
movement. The bias is estimated from the whole trial, as `imuq integrate --bias auto` would.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.optimize import least_squares

from imuq.calibration.bias import bias_from_rests, remove_bias
from imuq.integrators.gyro import GyroIntegrator
from imuq.report import Report
from imuq.rotation import conjugate, multiply, to_rotvec
from imuq.samples import Samples
from imuq.track import Track

SECONDS = 60.0


@dataclass
class Trial:
    samples: Samples
    truth: np.ndarray
    moving: int
    """The first sample of the movement."""

    @classmethod
    def load(cls, path):
        data = loadmat(path, squeeze_me=True)
        gyro, accel, mag = (data[f"imu_{name}"].astype(float) for name in ("gyr", "acc", "mag"))
        samples = Samples(
            np.arange(len(gyro)) / data["sampling_rate"], gyro=gyro, accel=accel, mag=mag
        )
        return cls(samples, data["opt_quat"].astype(float), int(data["movement"].argmax()))

    def errors(self, samples, method="euler", minute=0):
        """Rotation vectors from the truth, where the cameras have one, in a minute of movement."""
        since = samples.t - samples.t[self.moving] - minute * SECONDS
        seen = np.flatnonzero((since >= 0) & (since < SECONDS) & np.isfinite(self.truth[:, 0]))
        integrator = GyroIntegrator(self.truth[seen[0]], method=method)
        track = Track.join(list(integrator.run([samples.take(slice(seen[0], seen[-1] + 1))])))
        return to_rotvec(multiply(track.q[seen - seen[0]], conjugate(self.truth[seen])))

    def rms(self, samples, method="euler"):
        return np.degrees(np.sqrt((self.errors(samples, method) ** 2).sum(axis=1).mean()))

    def calibrated(self, samples):
        """With the scale and misalignment that fit the cameras best in the minute after."""

        def apply(errors):
            return replace(samples, gyro=samples.gyro @ (np.eye(3) + errors.reshape(3, 3)).T)

        def residuals(errors):  # The second part keeps unobservable terms near zero.
            return np.append(self.errors(apply(errors), minute=1)[::100], 10 * errors)

        return apply(least_squares(residuals, np.zeros(9)).x)


def scores(trial):
    raw = trial.samples
    auto = remove_bias(raw, bias_from_rests(raw.split(), Report()))
    return {
        "no option": trial.rms(raw),
        "mean of the opening rest": trial.rms(remove_bias(raw, raw.gyro[: trial.moving].mean(0))),
        "`--bias auto`": trial.rms(auto),
        **{f"and `{method}`": trial.rms(auto, method) for method in ("exp", "coning", "magnus")},
        "and a fitted matrix": trial.rms(trial.calibrated(auto)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.mat"))
    if not paths:
        parser.error("the folder has no .mat files")
    results = {path.stem: scores(Trial.load(path)) for path in paths}
    table = np.array([list(row.values()) for row in results.values()])
    print("| RMS error |", " | ".join(results[paths[0].stem]), "|")
    print("|---" * (table.shape[1] + 1) + "|")
    rows = [
        *zip(results, table, strict=True),
        ("mean", table.mean(0)),
        ("median", np.median(table, 0)),
    ]
    for name, row in rows:
        print(f"| {name} |", " | ".join(f"{value:.2f}°" for value in row), "|")


if __name__ == "__main__":
    main()
