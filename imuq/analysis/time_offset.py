"""The offset between two clocks, from a motion that both recorded.

The cross-correlation of the angular speeds, which are the same in every frame, gives a coarse lag.
A grid search refines it on the body rates, allowing for another mounting and for a gyro's bias.
"""

import numpy as np

from imuq.errors import ImuqError
from imuq.report import Report
from imuq.rotation import conjugate, multiply, to_rotvec
from imuq.rotation.algebra import length
from imuq.sampling import Sampling
from imuq.stream import Floats, Integers, Mask
from imuq.track import Track, interpolate

FINEST_STEP = 0.02  # Seconds between the lags that the correlation tries.
MAX_LAGS = 1 << 20
MIN_OVERLAP = 1 / 3  # Of the shorter track.
MIN_CORRELATION = 0.8
MIN_VARIATION = 1e-3  # Of the square root of the speed, √(rad/s).
# The dip that separates two peaks, and how near the best one a peak also fits.
LOBE_DEPTH, PEAK_MARGIN = 0.1, 0.01
# The search takes rates over this long, so that a camera's jitter does not count as motion.
RATE_SECONDS = 0.1
SEARCH_POINTS, SEARCH_ROUNDS, SEARCH_TRIES = 10_000, 6, 7


def find_offset(track: Track, reference: Track, report: Report) -> float:
    """The seconds to add to `track.t` to give `reference.t`. The times of both must rise. Raises if
    the speeds do not correlate. If several offsets fit, warns and takes the smallest."""
    longest = max(np.ptp(track.t), np.ptp(reference.t))
    intervals = (Sampling.of(each.t).interval for each in (track, reference))
    step = max(FINEST_STEP, *intervals, longest / MAX_LAGS)
    # The square root keeps a marker's glitch from outweighing the motion.
    track_speeds, reference_speeds = (
        np.sqrt(length(_rates(one, np.arange(one.t[0], one.t[-1] - step, step), step))[:, 0])
        for one in (track, reference)
    )
    correlation = _correlate(track_speeds, reference_speeds)
    if not (best := correlation.max()) >= MIN_CORRELATION:
        problem = "Cannot find the time offset: the tracks share no clear changes of angular speed"
        remedy = "Check that they show the same motion, or give --offset in seconds."
        raise ImuqError(problem, remedy)
    lags = _peaks(correlation, best) - (len(track_speeds) - 1)
    offsets = reference.t[0] - track.t[0] + lags * step
    if len(offsets) > 1:
        report.warn(
            "ambiguous offset",
            f"the motion repeats, so {len(offsets)} time offsets fit, and the smallest was taken",
            "Give --offset in seconds if that is wrong.",
        )
    nearest = offsets[np.abs(offsets + (reference.origin - track.origin)).argmin()]
    return _refine(track, reference, nearest, step)


def _rates(track: Track, t: Floats, seconds: float) -> Floats:
    """The (n, 3) mean body rates, rad/s, over [t, t + seconds]; NaN if an end is not covered."""
    q = np.full((2, len(t), 4), np.nan)
    for poses, times in zip(q, (t, t + seconds), strict=True):
        covered = interpolate(track, times)
        poses[np.searchsorted(times, covered.t)] = covered.q
    return to_rotvec(multiply(conjugate(q[0]), q[1])) / seconds


def _correlate(a: Floats, b: Floats) -> Floats:
    """Pearson's r of a[i] and b[i + lag] over the pairs without NaN, for each lag from 1 − len(a)
    to len(b) − 1. It is 0 at lags with too little overlap or variation."""
    known_a, known_b = np.isfinite(a), np.isfinite(b)
    if not (known_a.any() and known_b.any()):
        return np.zeros(1)
    a, b = np.nan_to_num(a - np.nanmean(a)), np.nan_to_num(b - np.nanmean(b))
    lags = len(a) + len(b) - 1
    size = 1 << lags.bit_length()

    def sums(x: Floats | Mask, y: Floats | Mask) -> Floats:
        """Σ x[i] y[i + lag] for every lag, by FFT."""
        return np.fft.irfft(np.fft.rfft(x[::-1], size) * np.fft.rfft(y, size))[:lags]

    count = np.maximum(np.rint(sums(known_a, known_b)), 1)
    mean_a, mean_b = sums(a, known_b) / count, sums(known_a, b) / count
    variance_a = sums(a * a, known_b) / count - mean_a**2
    variance_b = sums(known_a, b * b) / count - mean_b**2
    usable = count >= max(MIN_OVERLAP * min(known_a.sum(), known_b.sum()), 10)
    usable &= np.minimum(variance_a, variance_b) > MIN_VARIATION**2
    std_product = np.sqrt(np.where(usable, variance_a * variance_b, np.inf))
    return (sums(a, b) / count - mean_a * mean_b) / std_product


def _peaks(correlation: Floats, best: float) -> Integers:
    """The indices of the peaks within PEAK_MARGIN of the highest correlation, `best`."""
    high = correlation > best - LOBE_DEPTH
    high_runs = np.flatnonzero(np.diff(high, prepend=False, append=False)).reshape(-1, 2)
    peaks = np.array([start + correlation[start:stop].argmax() for start, stop in high_runs])
    return peaks[correlation[peaks] >= best - PEAK_MARGIN]


def _refine(track: Track, reference: Track, offset: float, reach: float) -> float:
    """The offset, in s, at which the body rates fit best, by a shrinking grid search that starts at
    `offset` ± `reach`."""
    window_s = max(RATE_SECONDS, reach)
    start = max(track.t[0] + offset, reference.t[0])
    end = min(track.t[-1] + offset, reference.t[-1])
    t = np.linspace(start, end, SEARCH_POINTS)
    reference_rates = _rates(reference, t, window_s)
    for _ in range(SEARCH_ROUNDS):
        offsets = offset + np.linspace(-reach, reach, SEARCH_TRIES)
        track_rates = np.array([_rates(track, t - shift, window_s) for shift in offsets])
        if not (finite := np.isfinite(track_rates + reference_rates).all(axis=(0, 2))).any():
            break
        residuals = [_rate_residual(each[finite], reference_rates[finite]) for each in track_rates]
        offset, reach = offsets[np.argmin(residuals)], offsets[1] - offsets[0]
    return float(offset)


def _rate_residual(a: Floats, b: Floats) -> float:
    """Σ |a R − b| of (n, 3) rates less their means, for the best orthogonal R (Procrustes)."""
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    left, _, right = np.linalg.svd(a.T @ b)
    return float(length(a @ left @ right - b).sum())
