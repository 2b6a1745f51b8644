"""The first test of rest: is the gyro's reading small and steady? It works on short windows."""

import math
from dataclasses import dataclass

import numpy as np

from imuq.blocks import Block, Floats, Integers, Mark, Mask, Stage
from imuq.samples import Samples

WINDOW_SECONDS = 0.2
NEIGHBOURS = 2
"""A window is steady if it agrees with this many on each side, which keeps motion's edges out."""
MAX_BIAS = math.radians(7)
"""rad/s on any axis. A faster steady rate is a spin."""
MAX_NOISE = math.radians(2.5)
"""Standard deviation of a sample at rest, rad/s."""
LEAST_NOISE = math.radians(0.1)
"""Assumed, where a window's samples are too few, too filtered or too coarse to show the noise."""
WANDER = math.radians(0.1)
"""How far a window's mean may be from its neighbours', rad/s, besides what noise explains."""
NOISE_SIGMAS = 3.5
MAX_PAUSE_SECONDS = 2.5
MAX_WINDOW_ROWS = 1 << 16
"""Bounds the memory when a clock stands still."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows(Block):
    """One row for each window. `t` is the time of its first sample."""

    end: Floats
    """The time of its last sample."""
    count: Integers
    quiet: Mask
    """Unbroken, with a small rate and little noise."""
    gyro: Floats
    variance: Floats
    """Of the gyro's samples about their mean."""
    accel: Floats
    mag: Floats
    """Means, as `gyro` and `accel` are. NaN without a reading, and perhaps when not quiet."""


class Windower(Stage[Samples, Windows]):
    """Sums up the samples of each WINDOW_SECONDS of the clock."""

    def __init__(self) -> None:
        self._open: list[Samples] = []

    def push(self, block: Samples) -> Windows | None:
        samples = Samples.join([*self._open, block])
        slots = np.floor(samples.t * (1 / WINDOW_SECONDS))
        starts = np.append(0, np.flatnonzero(slots[1:] != slots[:-1]) + 1)
        if len(samples) - starts[-1] > MAX_WINDOW_ROWS:
            starts = np.append(starts, len(samples) - 1)
        self._open = [samples.take(slice(starts[-1], None))]
        return _summarise(samples.take(slice(starts[-1])), starts[:-1]) if starts[-1] else None

    def flush(self) -> Windows | None:
        return _summarise(self._open.pop(), np.zeros(1, np.int64)) if self._open else None


def _summarise(samples: Samples, starts: Integers) -> Windows:
    stops = np.append(starts[1:], len(samples))
    count = stops - starts
    gyro = np.add.reduceat(samples.gyro, starts) / count[:, None]
    variance = np.add.reduceat(np.square(samples.gyro), starts) / count[:, None] - gyro**2
    quiet = (np.abs(gyro) < MAX_BIAS).all(axis=1) & (variance.mean(axis=1) < MAX_NOISE**2)
    if samples.marks is not None:
        quiet &= ~np.logical_or.reduceat(samples.marked(Mark.GAP), starts)
    accel, mag = (
        np.full_like(gyro, np.nan) if values is None or not quiet.any() else _means(values, starts)
        for values in (samples.accel, samples.mag)
    )
    return Windows(
        samples.t[starts],
        samples.origin,
        end=samples.t[stops - 1],
        count=count,
        quiet=quiet,
        gyro=gyro,
        variance=variance,
        accel=accel,
        mag=mag,
    )


def _means(values: Floats, starts: Integers) -> Floats:
    """Of the rows that have a reading."""
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))[:, None]
    if np.isfinite(means).all():
        return means
    read = np.isfinite(values)
    counts = np.add.reduceat(read, starts, dtype=np.float64)
    return np.add.reduceat(np.where(read, values, 0.0), starts) / np.where(counts, counts, np.nan)


class SteadyMarker(Stage[Windows, Windows]):
    """Puts Mark.REST on the steady windows. The first and last stand in for missing neighbours."""

    def __init__(self) -> None:
        self._held: Windows | None = None

    def push(self, block: Windows) -> Windows | None:
        held = self._held or block.take(np.zeros(NEIGHBOURS, np.int64))
        windows = Windows.join([held, block])
        self._held = windows.take(slice(-2 * NEIGHBOURS, None))
        if len(windows) <= 2 * NEIGHBOURS:
            return None
        return windows.take(slice(NEIGHBOURS, -NEIGHBOURS)).mark(Mark.REST, _steady(windows))

    def flush(self) -> Windows | None:
        return self.push(self._held.take(np.full(NEIGHBOURS, -1))) if self._held else None


def _steady(windows: Windows) -> Mask:
    """For each window that has all its neighbours."""
    spans = len(windows) - 2 * NEIGHBOURS
    members = [slice(shift, shift + spans) for shift in range(2 * NEIGHBOURS + 1)]
    step = np.diff(windows.t, prepend=windows.t[0])
    usable = windows.quiet & (step >= 0) & (step < MAX_PAUSE_SECONDS)
    steady = np.logical_and.reduce([windows.quiet[members[0]], *(usable[m] for m in members[1:])])
    if not steady.any():
        return steady
    means, variances, counts = (
        np.stack([array[member] for member in members])
        for array in (windows.gyro, windows.variance, windows.count[:, None])
    )
    centre = (counts * means).sum(axis=0) / counts.sum(axis=0)
    freedom = np.maximum((counts - 1).sum(axis=0), 1)
    noise = np.maximum((counts * variances).sum(axis=0) / freedom, LEAST_NOISE**2)
    allowed = WANDER + NOISE_SIGMAS * np.sqrt(noise / counts)
    return steady & (np.abs(means - centre) < allowed).all(axis=(0, 2))
