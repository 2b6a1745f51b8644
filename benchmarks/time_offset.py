"""How well `imuq compare --offset auto` finds a clock offset, on BROAD's trials.

    python -m benchmarks.time_offset FOLDER

A minute of each trial's gyro is integrated with its bias left in, and given a clock that starts at
0. The reference is the whole optical track, dropouts included. The true offset is known but for the
sensor's own lag behind the cameras, so the range among trials is the measure.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from imuq.analysis.comparison import compare_tracks
from imuq.integrators.gyro import GyroIntegrator
from imuq.options import CompareSettings
from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import Mark
from imuq.track import Track

SECONDS = 60


def offset_error(path: Path, report: Report) -> float:
    """The offset found less the true one, ms."""
    trial = loadmat(path, squeeze_me=True)
    rate, q = float(trial["sampling_rate"]), trial["opt_quat"].astype(float)
    t, seen = np.arange(len(q)) / rate, np.isfinite(q[:, 0])
    reference = Track(t, q=q).mark(Mark.GAP, ~np.roll(seen, 1))[seen]
    first = int(trial["movement"].argmax())
    gyro = trial["imu_gyr"][first : first + round(SECONDS * rate)].astype(float)
    track = Track.join(list(GyroIntegrator().run([Samples(t[: len(gyro)], gyro=gyro)])))
    found = compare_tracks(track, reference, CompareSettings(offset="auto"), report).offset
    return 1000 * (found - t[first])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="BROAD's .mat files")
    errors = []
    for path in sorted(parser.parse_args().folder.glob("*.mat")):
        report = Report()
        errors.append(offset_error(path, report))
        print(f"{path.stem:<55}{errors[-1]:+8.2f} ms  {', '.join(report.warnings)}")
    print(f"median {np.median(errors):+.2f} ms, from {min(errors):+.2f} to {max(errors):+.2f} ms")


if __name__ == "__main__":
    main()
