"""A bounded sample of 2-second windows from a log, on which all the statistics are computed.

Windows overlap by half, and are numbered from 0. The log is divided into equal segments, and of
each the window with the most motion and the one with the least are kept (stratified sampling). The
segments double in length as the log grows. So memory is bounded, yet a fault in any tenth of the
log is in the sample, as is one brief motion in hours of rest. To reduce a window is to average its
samples into bins. A flat top is many readings at the peak value, as clipping gives.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.sampling import Sampling
from imuq.stream import Block, Floats, Integers, Mark, Observer
from imuq.units import DEGREE

WINDOW_SECONDS = 2.0
TARGET_BINS, BIN_MARGIN = 48, 1.2  # A window is averaged into about this many bins, up to ×1.2.
COARSE_BINS = 8  # Per window, for `bin_std`; also the decimated samples per window.
MAX_SEGMENTS = 96  # A log with no accelerometer gets a quarter as many.
MAX_WINDOW_ROWS, MAX_UNREDUCED_ROWS = 1 << 16, 1 << 17  # These bound the memory.
MAX_HOLE = 0.25  # Of a window: the longest step, or run of missing readings, that it may have.
BREAKS = np.uint8(Mark.GAP | Mark.CLIPPED)  # A window with such a row is invalid.

# The motion score of a window is the total change of its decimated samples, and saturates at:
FULL_RATE_CHANGE = 100 * DEGREE  # rad/s.
FULL_FORCE_CHANGE = 0.5  # Of the specific force.

MIN_STUCK_RATE = 3 * DEGREE  # rad/s. Below this, a gyro with coarse steps is constant at rest too.
PEAK_TOLERANCE = 1e-3  # Of the accelerometer's peak. Readings this close to it are at the peak.
MIN_PEAK_ROWS, ROWS_PER_PEAK_ROW = 3, 50  # A flat top has 3 rows or more, and 2 % of its window.


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows(Block):
    """n windows, each averaged into bins. `t` is the time of a window's middle."""

    number: Integers  # Its index among all the log's windows.
    rows: int  # Samples in each window.
    dt: Floats  # (n, bins) durations, s.
    gyro: Floats  # (n, bins, 3) means.
    accel: Floats  # Likewise; NaN in a window with too few readings.
    mag: Floats  # Likewise.
    gyro_std: Floats  # (n, 3) standard deviation of the samples.
    accel_std: Floats  # (n,) the same, as the root sum of squares over the axes.
    sampling_error: Floats  # (n,) mean |ω[k] − ω[k−1]| × mean Δt, rad: the error a step may have.
    accel_flat_top: Floats  # (n,) the largest |reading| on any axis, if it is a flat top; else 0.

    def mapped(self, matrix: Floats, bias: Floats | float = 0.0) -> Self:
        """The same windows with each rate ω replaced by matrix (ω − bias)."""
        gyro, std = (self.gyro - bias) @ matrix.T, self.gyro_std @ np.abs(matrix).T
        error = self.sampling_error * float(np.abs(matrix).max())
        return replace(self, gyro=gyro, gyro_std=std, sampling_error=error)

    @property
    def rate(self) -> Floats:
        """The (n, 3) mean angular rate of each window."""
        return self.gyro.mean(axis=1)

    @property
    def force(self) -> Floats:
        """The (n, 3) mean specific force of each window."""
        return self.accel.mean(axis=1)

    def place(self, row: int) -> str:
        """The time of the window at index `row`, for a message: `t = 12 s`."""
        return f"t = {self.origin + self.t[row]:z.0f} s"


def bin_std(bins: Floats) -> Floats:
    """The (n,) per-axis standard deviation of (n, bins, 3) values, averaged into COARSE_BINS first.
    Averaging removes noise and vibration, so this measures the slow motion in each window."""
    coarse = bins.reshape(len(bins), COARSE_BINS, bins.shape[1] // COARSE_BINS, 3).mean(axis=2)
    return np.sqrt(coarse.var(axis=1).mean(axis=1))


class WindowSampler(Observer[Samples]):
    """Cuts a stream into windows, and keeps the sample described above and the `latest` windows.
    `interval` is the sample interval in s, or 0 to estimate it. `on_constant` is called with the
    samples around each place where the gyro stops changing by more than `tolerance`, in rad/s."""

    def __init__(
        self,
        interval: float = 0.0,
        latest: int = 0,
        on_constant: Callable[[Samples], None] | None = None,
        tolerance: float = 0.0,
    ) -> None:
        self.count = 0  # Of all windows so far, kept or not.
        self.times: dict[int, float] = {}  # The middle of each kept window, by its number.
        self._latest, self._on_constant, self._tolerance = latest, on_constant, tolerance
        self._bins, self._rows = _bins_and_rows(interval) if interval else (0, 0)  # Per window.
        self._recent: deque[tuple[int, Samples]] = deque()  # Blocks, with their first row's index.
        self._rows_seen = self._origin = 0  # The origin is that of the samples' times, in s.
        self._decimated = np.empty((0, 6))  # Gyro and accelerometer, from the next window's start.
        self._numbers, self._scores = np.empty(0, np.int64), np.empty(0)  # Of the kept windows.
        self._unreduced: dict[int, Floats] = {}  # Samples by window number; most are dropped soon.
        self._reduced: Windows | None = None  # The kept windows that were averaged into bins.

    def observe(self, block: Samples) -> None:
        """Buffer a block, add the windows that it completes, and drop blocks no longer needed."""
        self._recent.append((self._rows_seen, block))
        self._rows_seen, self._origin = self._rows_seen + len(block), block.origin
        if self._rows:
            self._add_windows(*self._recent[-1])
        elif self._rows_seen > COARSE_BINS:  # The window's length is not set yet.
            interval = Sampling.of(self._rows_between(0, COARSE_BINS).t).interval
            self._bins, self._rows = _bins_and_rows(interval or 1.0)
            self._add_windows(0, self._rows_between(0, self._rows_seen))
        while self._recent[0][0] + len(self._recent[0][1]) <= self.count * self._rows // 2:
            self._recent.popleft()

    def conclude(self) -> None:
        """End the stream. If it was shorter than a window, make one short window of it."""
        rows = (self._rows_seen - 1) // COARSE_BINS * COARSE_BINS
        if not self.count and rows >= 2 * COARSE_BINS:
            self._bins, self._rows, self._decimated = COARSE_BINS, rows, self._decimated[:0]
            self._add_windows(0, self._rows_between(0, rows))

    def windows(self, since: int = 0) -> Windows | None:
        """The kept windows numbered `since` or later with no gap or clipping; None if none."""
        self._reduce()
        if windows := self._reduced:
            windows = windows.take((windows.number >= since) & ~windows.marked(Mark.GAP))
        return windows or None

    def _rows_between(self, first: int, last: int) -> Samples:
        """The recent samples with these row indices, both included."""
        parts = [
            block.take(slice(max(first - start, 0), last + 1 - start))
            for start, block in self._recent
            if start <= last and first < start + len(block)
        ]
        return Samples.join(parts)

    def _add_windows(self, start: int, block: Samples) -> None:
        """Decimate a block whose first row has index `start` to COARSE_BINS samples a window. Call
        `on_constant` where the gyro stops changing, and pass each completed window's motion score
        to `_keep`: min(Σ |Δω| / FULL_RATE_CHANGE, 1) + min(Σ |Δf| / |f| / FULL_FORCE_CHANGE, 1)."""
        stride, half = self._rows // COARSE_BINS, COARSE_BINS // 2
        rows = slice(-start % stride, None, stride)
        decimated = np.zeros((len(block.t[rows]), 6))
        decimated[:, :3] = block.gyro[rows]
        decimated[:, 3:] = 0 if block.accel is None else block.accel[rows]
        decimated = np.concatenate([self._decimated, decimated])
        count = max((len(decimated) - 1) // half - 1, 0)  # Of completed windows.
        self._decimated = decimated[count * half :]
        if not count:
            return
        decimated = decimated[: (count + 1) * half + 1].T
        changes = np.abs(decimated[:, 1:] - decimated[:, :-1])
        rate_changes = changes[0] + changes[1] + changes[2]
        if self._on_constant and rate_changes.min() <= 3 * self._tolerance:
            # From the second sample on, so that the window includes the rows before the stop.
            constant = changes[:3, 1 : count * half + 3].max(axis=0) <= self._tolerance
            stops = ~constant[:-2] & constant[1:-1] & constant[2:]  # A change, then two repeats.
            if self._tolerance:
                stops &= np.abs(decimated[:3, 1 : len(stops) + 1]).max(axis=0) > MIN_STUCK_RATE
            for stop in np.flatnonzero(stops).tolist():
                first = (self.count + stop // half) * self._rows // 2
                self._on_constant(self._rows_between(first, first + self._rows))
        scores = np.minimum(_window_sums(rate_changes) / FULL_RATE_CHANGE, 1)
        if block.accel is not None:
            force = changes[3:].sum(axis=0) / (np.abs(decimated[3:, 1:]).sum(axis=0) + 1e-30)
            scores += np.minimum(_window_sums(np.where(force > 0, force, 0)) / FULL_FORCE_CHANGE, 1)
        self._keep(scores, MAX_SEGMENTS if block.accel is not None else MAX_SEGMENTS // 4)

    def _keep(self, new_scores: Floats, segments: int) -> None:
        """Add windows with these motion scores. Keep the latest, and the lowest and highest of each
        of at most `segments` segments, and copy the samples of the new ones that are kept."""
        first_new, self.count = self.count, self.count + len(new_scores)
        numbers = np.concatenate([self._numbers, np.arange(first_new, self.count)])
        scores = np.concatenate([self._scores, new_scores])
        segment = numbers >> ((self.count - 1) // segments).bit_length()  # Each 2^k windows long.
        order, edges = np.lexsort((scores, segment)), np.flatnonzero(segment[1:] != segment[:-1])
        kept = numbers >= self.count - self._latest
        kept[order[np.concatenate([edges, edges + 1, [0, -1]])]] = True  # Each segment's extremes.
        for number in self._numbers[~kept[: len(self._numbers)]].tolist():
            del self.times[number]
            self._unreduced.pop(number, None)
        self._numbers, self._scores = numbers[kept], scores[kept]
        for number in self._numbers[self._numbers >= first_new].tolist():
            samples = self._unreduced[number] = self._copy_window(number)
            self.times[number] = samples.item(0, self._rows // 2)
            if len(self._unreduced) * self._rows > MAX_UNREDUCED_ROWS:
                self._reduce()

    def _copy_window(self, number: int) -> Floats:
        """A (channels, rows + 1) copy of a window and the sample before it. The channels are t,
        then x, y and z of each sensor. t has NaN if any row has a gap or clipping."""
        first, latest = number * self._rows // 2, self._recent[-1][1]
        channels = 10 if latest.mag is not None else 7 if latest.accel is not None else 4
        window = np.full((channels, self._rows + 1), np.nan)
        for start, block in self._recent:
            low, high = max(first - start, 0), min(first + self._rows + 1 - start, len(block.t))
            if low < high:
                part = window[:, start + low - first : start + high - first]
                if block.marks is None or not (block.marks[low:high] & BREAKS).any():
                    part[0] = block.t[low:high]
                for channel, values in (1, block.gyro), (4, block.accel), (7, block.mag):
                    if values is not None and channel < channels:
                        part[channel : channel + 3] = values[low:high].T
        return window

    def _reduce(self) -> None:
        """Average the copied windows into bins, and drop reduced ones that are no longer kept."""
        parts = [old.take(np.isin(old.number, self._numbers))] if (old := self._reduced) else []
        if self._unreduced:
            parts.append(_to_windows(self._unreduced, self._bins, self._origin))
        self._reduced, self._unreduced = Windows.join(parts) if parts else None, {}


def _to_windows(by_number: dict[int, Floats], bins: int, origin: int) -> Windows:
    """Windows from `_copy_window`'s arrays. A NaN, backward or long time step gives Mark.GAP."""
    copies = list(by_number.values())
    rows = copies[0].shape[1] - 1
    channels = np.full((max(map(len, copies)), len(copies), rows), np.nan)
    for k, copy in enumerate(copies):
        channels[: len(copy), k] = copy[:, 1:]  # Without the sample before the window.
    gyro = channels[1:4]
    accel, mag = (channels[at : at + 3] if at < len(channels) else None for at in (4, 7))

    def bin_sums(values: Floats) -> Floats:
        """The (..., bins) sums of (..., rows) values over each bin."""
        ones = np.ones(rows // bins)
        return (values.reshape(-1, len(ones)) @ ones).reshape(*values.shape[:-1], -1)

    def bin_means(values: Floats | None) -> Floats:
        """The (n, bins, 3) means of (3, n, rows) readings; all NaN for a missing sensor."""
        if values is None:
            return np.full((len(copies), bins, 3), np.nan)
        return bin_sums(_fill_missing(values)).transpose(1, 2, 0) * (bins / rows)

    t = np.array([copy[0] for copy in copies])
    steps, duration = np.diff(t), t[:, -1] - t[:, 0]
    dt = bin_sums(steps)
    valid = (dt.min(axis=1) >= 0) & (steps.max(axis=1) < MAX_HOLE * duration)
    rates, forces, fields = map(bin_means, (gyro, accel, mag))
    # mean |ω[k] − ω[k−1]|, over at most the first 2 × TARGET_BINS samples of each window.
    rate_change = length(np.diff(gyro[..., : 2 * TARGET_BINS]).T)[..., 0].mean(axis=0)
    return Windows(
        t[:, rows // 2], origin, ~valid * np.uint8(Mark.GAP),
        number=np.array(list(by_number)), rows=rows, dt=dt, gyro=rates, accel=forces, mag=fields,
        gyro_std=(gyro - gyro[..., :1]).std(axis=2).T,  # Shifted, so that a constant gives 0.
        accel_std=np.zeros(len(t)) if accel is None else np.sqrt(accel.var(axis=2).sum(axis=0)),
        sampling_error=rate_change * duration / rows,
        accel_flat_top=np.zeros(len(t)) if accel is None else _flat_top_level(accel),
    )  # fmt: skip


def _bins_and_rows(interval: float) -> tuple[int, int]:
    """A window's bins (a multiple of COARSE_BINS) and samples, for a sample interval in s."""
    rows = min(WINDOW_SECONDS / interval, MAX_WINDOW_ROWS)
    rows_per_bin = math.ceil(round(rows / TARGET_BINS / BIN_MARGIN, 6)) or 1
    bins = COARSE_BINS * max(1, round(rows / rows_per_bin / COARSE_BINS))
    return bins, bins * rows_per_bin


def _window_sums(values: Floats) -> Floats:
    """Sums of COARSE_BINS consecutive values, for windows that overlap by half."""
    halves = values.reshape(-1, COARSE_BINS // 2).sum(axis=1)
    return halves[1:] + halves[:-1]


def _fill_missing(values: Floats) -> Floats:
    """Interpolate the NaNs of (3, n, rows) readings in place. A window with a long hole is NaN."""
    if math.isfinite(values.sum()):
        return values
    rows = np.arange(values.shape[-1])
    for window in values.transpose(1, 0, 2):
        known = np.flatnonzero(np.isfinite(window).all(axis=0))
        if np.diff(known, prepend=0, append=len(rows)).max() <= MAX_HOLE * len(rows):
            window[:] = [np.interp(rows, known, axis[known]) for axis in window]
        else:
            window[:] = np.nan
    return values


def _flat_top_level(values: Floats) -> Floats:
    """Per window of (3, n, rows) readings, the peak |reading| if many rows reach it; else 0."""
    magnitudes = np.abs(values)
    peaks = magnitudes.max(axis=2)
    at_peak = np.count_nonzero(magnitudes >= (1 - PEAK_TOLERANCE) * peaks[..., None], axis=2)
    flat = at_peak >= max(MIN_PEAK_ROWS, values.shape[-1] // ROWS_PER_PEAK_ROW)
    return np.where(flat & (peaks == peaks.max(axis=0)), peaks, 0.0).max(axis=0)
