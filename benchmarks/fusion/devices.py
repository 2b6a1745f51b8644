"""The tilt from imuq and from VQF, against the attitude that a real log itself carries.

    python -m benchmarks.fusion.devices FOLDER

FOLDER holds the real data that the tests use. A device's attitude is another filter's estimate, not
the truth; only RepoIMU's is from cameras. The first two seconds are left out.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import imuq
from benchmarks.fusion.scoring import errors, print_table, rms, with_imuq, with_vqf
from imuq.rotation import between_worlds, from_euler, multiply, normalize

SETTLING_SECONDS = 2.0


def _columns(path, first, count=4, **layout):
    return pd.read_csv(path, header=None, usecols=range(first, first + count), **layout).to_numpy()


def load(folder):
    """For each log, its samples and its own attitude, in a world whose z is up."""
    logs = folder / "logs"
    ximu3, xsens = logs / "ximu3-inertial.csv", logs / "xsens-mt.txt"
    vectornav, repoimu = logs / "vectornav-vnymr.txt", logs / "repoimu-two-row-header.csv"
    in_ned = from_euler(np.radians(_columns(vectornav, 1, 3)[:, ::-1]))
    return {
        "x-IMU3": (
            imuq.read_log(ximu3),
            _columns(folder / "tracks" / "ximu3-quaternion.csv", 1, skiprows=1),
        ),
        "Xsens MT": (imuq.read_log(xsens), _columns(xsens, 10, sep="\t", skiprows=5)),
        "VectorNav": (
            imuq.read_log(vectornav, rate=40),
            multiply(between_worlds("ned", "enu"), in_ned),
        ),
        "RepoIMU (Vicon)": (imuq.read_log(repoimu), _columns(repoimu, 1, sep=";", skiprows=2)),
    }


def tilt_difference(samples, q, reference):
    """RMS degrees."""
    settled = samples.t > samples.t[0] + SETTLING_SECONDS
    return rms(errors(q, normalize(reference[: len(q)]))[0][settled])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    rows = []
    for name, (samples, reference) in load(parser.parse_args().folder).items():
        results = [
            with_imuq(samples, "6d").q,
            None if samples.mag is None else with_imuq(samples, "9d").q,
            with_vqf(samples, "6d"),
            with_imuq(samples, "6d", smoothed=True).q,
            with_vqf(samples, "6d", smoothed=True),
        ]
        cells = [
            "" if q is None else f"{tilt_difference(samples, q, reference):.2f}°" for q in results
        ]
        rows.append([name, f"{np.ptp(samples.t):.0f} s", *cells])
    print_table(
        ["RMS tilt difference", "length", "6d", "9d", "VQF", "6d smoothed", "VQF offline"], rows
    )


if __name__ == "__main__":
    main()
