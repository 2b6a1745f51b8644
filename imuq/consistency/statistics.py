"""Statistics of a log's windows: the still ones, gravity's norm, and the gyro's bias and noise.

They are computed before the gyro's unit is known, so most tests compare a signal with its own
noise. `stationary` is the more exact detector of rests, for samples in SI units. A window is 2 s of
samples, averaged into bins. "Gyro-rotated" means rotated into one frame by the integrated gyro.
"""

import math
from functools import cached_property

import numpy as np

from imuq.consistency.gravity import UNCHANGED, ReferenceVector
from imuq.consistency.stationary import MAX_BIAS, MAX_NOISE
from imuq.consistency.windows import COARSE_BINS, Windows, bin_std
from imuq.rotation.algebra import length
from imuq.stream import Floats, Mask
from imuq.units import DEGREE, GRAVITY

# A window is steady if its bin means scatter no more than white noise explains.
STEADY_RATE = 0.3 * DEGREE  # rad/s. This much scatter is always allowed,
STEADY_SIGMAS, MAX_STEADY_RATIO = 2.5, 0.7  # or 2.5 standard errors, up to 0.7 of the samples' std.
STILL_SIGMAS, STILL_FORCE = 1.5, 0.006  # For the accelerometer: 1.5, within ⅓ to 1 × 0.006 g.

# Rests are the still windows whose mean rate is near that of the slowest.
REST_TOLERANCE, REST_MARGIN = 0.2, 4 * STEADY_RATE  # Of the slowest rate, plus this in rad/s.
REST_SIGMAS = 4  # Standard errors in `rest_uncertainty`.
MAX_RECURRING_BIAS = 6 * MAX_BIAS  # rad/s.

LOWER, UPPER = 25, 75  # The quartiles, as percentiles over the windows.
GRAVITY_NORMS = GRAVITY, 1.0, GRAVITY**2  # Read correctly, with g taken for m/s², and the reverse.
MOVING_NORM_RANGE = 0.9, 2  # × gravity: the lower quartile of the norm on a moving body.
MIN_MEAN_FORCE = 0.45  # Of the mean norm. If the mean vector is shorter, there is no gravity in it.
MIN_AXIAL_FORCE = 0.93  # g, along the axis of a steady turn, banked or not.
MIN_FORCE_STD, MIN_ACCELERATING_WINDOWS = 0.05, 4  # g, of the bin means, in this many windows.

# Noise is measured in windows whose std is at most 3 times the lowest, with no vibration.
NOISE_STD_RATIO, MAX_VIBRATION = 3, 0.03  # The second is the accelerometer's std, in g.
WHITE_MEAN_SIGMAS, WHITE_STD_TOLERANCE = 6, 0.25  # Windows of one noise agree in mean and in std.
WHITE_RATIO_RANGE = 0.5, 1.7  # The scatter of their bin means over that of white noise.


class WindowStatistics:
    """Lazily computed statistics of Windows. Rates are in the unit that the windows have."""

    def __init__(self, windows: Windows) -> None:
        self.windows = windows
        self.force_norms = length(windows.force)[:, 0]  # Of each window's mean specific force.
        self.has_accel: Mask = np.isfinite(self.force_norms)  # For each window.
        self._bin_std = bin_std(windows.gyro)  # (n,) std of the gyro's bin means: slow motion.
        self._sample_std = length(windows.gyro_std)[:, 0] / math.sqrt(3)  # (n,) RMS over the axes.

    def mapped(self, matrix: Floats) -> "WindowStatistics":
        """The statistics with the gyro multiplied by a 3 × 3 matrix, and the same gravity norm."""
        if np.array_equal(matrix, UNCHANGED):
            return self
        other = WindowStatistics(self.windows.mapped(matrix))
        other.gravity_norm = self.gravity_norm
        return other

    def without_gravity(self) -> "WindowStatistics":
        """A copy with no gravity reference, for an accelerometer that has gravity removed."""
        other = WindowStatistics(self.windows)
        other.gravity_norm, other.gravity = 0.0, None
        return other

    @cached_property
    def still(self) -> Mask:
        """The windows in which gyro and accelerometer are constant: a rest, or a steady turn.
        A variance-ratio test: N samples of white noise give bin means with σ √(COARSE_BINS / N)."""
        root = math.sqrt(COARSE_BINS / self.windows.rows)  # A bin mean's std over a sample's.
        gyro_noise = self._sample_std * min(STEADY_SIGMAS * root, MAX_STEADY_RATIO)
        accel_noise, norms = self.windows.accel_std * STILL_SIGMAS * root, self.force_norms
        allowed = np.clip(accel_noise, STILL_FORCE / 3 * norms, STILL_FORCE * norms)
        steady = self._bin_std <= np.maximum(gyro_noise, STEADY_RATE)
        return steady & ~(bin_std(self.windows.accel) > allowed)

    @cached_property
    def gravity_norm(self) -> float:
        """Gravity's norm as the accelerometer reads it: in m/s², if its unit was read rightly.
        It is the median norm in the slowest still windows, or else `_moving_gravity_norm`."""
        if (still := self.still & self.has_accel).any():
            rates = length(self.windows.rate[still])[:, 0]
            return float(np.median(self.force_norms[still][rates <= rates.min() + MAX_BIAS]))
        return self._moving_gravity_norm()

    def _moving_gravity_norm(self) -> float:
        """The lower quartile of the windows' mean |specific force|. Motion adds to that, so within
        MOVING_NORM_RANGE of one of GRAVITY_NORMS, that one is returned. Unless the result is g, it
        is 0 if the force averages to nearly zero, as it does with gravity removed."""
        norms = length(self.windows.accel[self.has_accel]).mean(axis=(1, 2))
        norm = float(np.percentile(norms, LOWER)) if len(norms) else 0.0
        low, high = MOVING_NORM_RANGE
        norm = next((g for g in GRAVITY_NORMS if low < norm / g < high), norm)
        ratios = self.force_norms[self.has_accel] / (norms + 1e-300)  # |mean f| / mean |f|.
        has_mean = norm == GRAVITY or (norm and np.percentile(ratios, UPPER) > MIN_MEAN_FORCE)
        return norm if has_mean else 0.0

    @property
    def force_has_mean(self) -> bool:
        """Whether |mean specific force|, the larger of as read and gyro-rotated, has an upper
        quartile above MIN_MEAN_FORCE × gravity. Also True if no window can be tested."""
        if self.gravity is None:
            return True
        unrotated = self.force_norms[self.gravity.indices] / self.gravity_norm
        larger = np.maximum(self.gravity.mean_norm, unrotated)
        return bool(np.percentile(larger, UPPER) > MIN_MEAN_FORCE)

    @cached_property
    def gravity(self) -> ReferenceVector | None:
        """Gravity as the gyro's reference, or None. A `rest_rate` that is a bias is removed."""
        found = ReferenceVector.of(self.windows, self.windows.accel, self.gravity_norm)
        if found is None or self.rest_rate is None:
            return found
        is_bias = np.abs(self.rest_rate).max() < MAX_BIAS or self.gravity_excludes_turn
        return found.without_bias(self.rest_rate) if is_bias else found

    @cached_property
    def field(self) -> ReferenceVector | None:
        """The magnetic field as the gyro's reference, or None. Hard iron makes it indecisive."""
        norms = length(self.windows.mag[:, 0])
        if not len(norms := norms[np.isfinite(norms)]):
            return None
        return ReferenceVector.of(self.windows, self.windows.mag, np.median(norms))

    @cached_property
    def rests(self) -> Mask:
        """The still windows whose mean rate is about that of the slowest one."""
        if not self.still.any():
            return self.still
        rates = self.windows.rate
        slowest = rates[self.still][length(rates[self.still]).argmin()]
        allowed = REST_TOLERANCE * math.hypot(*slowest) + REST_MARGIN
        return self.still & (length(rates - slowest)[:, 0] < allowed)

    @cached_property
    def rest_rate(self) -> Floats | None:
        """The (3,) median rate at the rests, or None if there are none."""
        return np.median(self.windows.rate[self.rests], axis=0) if self.rests.any() else None

    @property
    def rest_uncertainty(self) -> float:
        """REST_SIGMAS × σ/√n for `rest_rate`; 0 with no rest. Windows overlap, so n is halved."""
        if not len(stds := self._bin_std[self.rests]):
            return 0.0
        return REST_SIGMAS * float(stds.mean()) / math.sqrt(COARSE_BINS * len(stds) / 2)

    @cached_property
    def gravity_excludes_turn(self) -> bool:
        """Whether `rest_rate` must be a bias, because such a rotation would have moved gravity."""
        rate, forces = self.rest_rate, self.windows.force[self.rests & self.has_accel]
        return rate is not None and not all(self._allows_turn(rate, force) for force in forces)

    @property
    def rests_are_quiet(self) -> bool:
        """Whether the gyro's std at the rests is only noise. A vibration may have a mean rate."""
        return bool(self.rests.any() and np.median(self._sample_std[self.rests]) < MAX_NOISE)

    @property
    def rest_rate_recurs(self) -> bool:
        """Whether the gyro returns to `rest_rate` r after rotating about other axes, as with a bias
        but not a steady turn: |ω × r| / |r| > |r| somewhere between the first and the last rest."""
        rate, indices = self.rest_rate, np.flatnonzero(self.rests)
        usable = self.noise and self.rests_are_quiet
        if rate is None or not usable or np.abs(rate).max() > MAX_RECURRING_BIAS:
            return False
        between = self.windows.gyro[indices[0] : indices[-1]].reshape(-1, 3)
        perpendicular = length(np.cross(between, rate)) / (rate @ rate)  # In units of |rate|.
        return bool(perpendicular.max(initial=0) > 1)

    @property
    def may_turn_steadily(self) -> bool:
        """Whether the log's mean rate exceeds MAX_BIAS and could be a real turn, as in an orbit."""
        windows = self.windows.take(self.has_accel)
        rate, force = windows.rate.mean(axis=0), windows.force.mean(axis=0)
        return math.hypot(*rate) > MAX_BIAS and self._allows_turn(rate, force)

    @property
    def moving_gravity_norm(self) -> float:
        """For a log with no rest, the value nearest to 1 g that gravity's norm can have, in m/s².
        Its bounds are |mean of the gyro-rotated force| and mean |force| (triangle inequality)."""
        if (gravity := self.gravity) is None:
            return self.gravity_norm
        lower, upper = np.median(gravity.mean_norm), length(gravity.vectors).mean()
        if self.may_turn_steadily:  # Only the force along the axis is certain to be gravity.
            axis = gravity.gyro.mean(axis=(0, 1))
            lower = abs(gravity.vectors.mean(axis=(0, 1)) @ axis) / (math.hypot(*axis) or 1)
        return min(max(GRAVITY, float(lower) * self.gravity_norm), float(upper) * self.gravity_norm)

    def _allows_turn(self, rate: Floats, force: Floats) -> bool:
        """Whether |ω · f| / |ω|, the force along the axis, is about 1 g, as in a steady turn."""
        needed = MIN_AXIAL_FORCE * math.hypot(*rate) * min(self.gravity_norm, GRAVITY)
        return bool(abs(rate @ force) >= needed)

    @cached_property
    def noise(self) -> float:
        """The median std of the gyro's quietest axis with no motion or vibration; else 0."""
        quiet = self._bin_std < MAX_STEADY_RATIO * self._sample_std
        quiet &= self._sample_std < NOISE_STD_RATIO * self._sample_std.min()
        quiet &= ~(self.windows.accel_std > MAX_VIBRATION * self.force_norms)
        return float(np.median(self.windows.gyro_std[quiet].min(axis=1))) if quiet.any() else 0.0

    @property
    def is_mostly_noise(self) -> bool:
        """Whether most windows hold white gyro noise of one std σ about one mean. A variance-ratio
        test: n samples of it average to σ/√n, slow motion to more, and vibration to less."""
        rates, std = self.windows.rate, np.median(self._sample_std)
        standard_error = std / math.sqrt(self.windows.rows)
        alike = length(rates - np.median(rates, axis=0))[:, 0] < WHITE_MEAN_SIGMAS * standard_error
        alike &= np.abs(self._sample_std - std) < WHITE_STD_TOLERANCE * std
        measured, (low, high) = np.median(self._bin_std) / math.sqrt(COARSE_BINS), WHITE_RATIO_RANGE
        return bool(alike.mean() > 0.5 and low * standard_error < measured < high * standard_error)

    @cached_property
    def rate_per_g(self) -> float:
        """The upper quartile of std(rate) / std(specific force in g) over the windows that
        accelerate; inf if too few do. Needs `gravity`. It is very low if the scale is too small."""
        force_std = bin_std(self.windows.accel) / self.gravity_norm
        if np.count_nonzero(moving := force_std > MIN_FORCE_STD) < MIN_ACCELERATING_WINDOWS:
            return math.inf
        return float(np.percentile(self._bin_std[moving] / force_std[moving], UPPER))
