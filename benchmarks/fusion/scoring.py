"""The estimators and the error measures that the fusion benchmarks and tests value."""

import numpy as np
import vqf

from imuq.integrators.kalman import Fusion, smooth
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.rotation import conjugate, multiply
from imuq.track import Track

MODES = {
    "6d inclination": ("6d", False),
    "9d total": ("9d", False),
    "6d smoothed inclination": ("6d", True),
    "9d smoothed total": ("9d", True),
}


def with_imuq(samples, fuse="9d", smoothed=False, *, start=None, report=None, **options):
    """The track, with its uncertainty."""
    settings = TrackSettings(fuse=fuse, smooth=smoothed, uncertainty=True, **options)
    blocks, report = list(samples.split()), report or Report()
    if smoothed:
        return Track.join(list(smooth(blocks, settings, report, start)))
    return Track.join(list(Fusion(settings, report, start).run(blocks)))


def with_vqf(samples, fuse="9d", smoothed=False):
    """The quaternions from VQF with its defaults, or from its offline variant."""
    step = float(np.median(np.diff(samples.t)))
    mag = np.ascontiguousarray(samples.mag) if fuse == "9d" else None
    readings = np.ascontiguousarray(samples.gyro), np.ascontiguousarray(samples.accel), mag
    result = vqf.offlineVQF(*readings, step) if smoothed else vqf.VQF(step).updateBatch(*readings)
    return result[f"quat{fuse.upper()}"]


def errors(q, truth):
    """Inclination, heading and total error in degrees, as BROAD defines them."""
    w, x, y, z = np.abs(multiply(q, conjugate(truth))).T
    halves = (np.hypot(x, y), np.hypot(w, z)), (z, w), (np.sqrt(x * x + y * y + z * z), w)
    return np.degrees([2 * np.arctan2(*half) for half in halves])


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=-1))


def score(q, truth, fuse):
    """RMS degrees: of inclination in 6d, and in total in 9d."""
    return rms(errors(q, truth)[0 if fuse == "6d" else 2])


def coverage(q, sigma, truth):
    """The percentages of rows whose tilt, then heading, is within 1 and within 2 sigma."""
    sigmas = errors(q, truth)[:2] / np.degrees(sigma).T
    return 100 * np.stack([sigmas <= 1, sigmas <= 2], axis=1).mean(axis=2).ravel()


def print_table(headings, rows):
    print()
    for cells in headings, ["---"] * len(headings), *rows:
        print("|", " | ".join(cells), "|", flush=True)


def print_coverage(rows):
    """`rows` maps a name to what `coverage` gave."""
    print_table(
        ["Truth within", "1σ of tilt", "2σ of tilt", "1σ of heading", "2σ of heading"],
        [[name, *(f"{value:.0f} %" for value in values)] for name, values in rows.items()],
    )
