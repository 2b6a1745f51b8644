"""The magnetic residual: how well the gyro explains the movement of the magnetic field.

With R from the gyro, the field R (m − b) should be constant within a 2 s window (a parity check).
The residual is its RMS change divided by that of the readings m: near 0 if the sensors agree, and
about 1 or more if not. A map is a 3 × 3 matrix, of other axes or another scale, applied to a
sensor's readings. The hard-iron offset b enters linearly, and is fitted by least squares per map.
"""

import math
from functools import cached_property

import numpy as np

from imuq.consistency.gravity import MAX_LOSS, MIN_SCORE, PENALTY, TILT_FLOOR, UNCHANGED
from imuq.consistency.hypotheses import MAPS, MIN_AXES_LEAD, Hypothesis
from imuq.consistency.windows import COARSE_BINS, Windows, bin_std
from imuq.rotation import from_rotvec, to_matrix
from imuq.rotation.algebra import length
from imuq.stream import Floats
from imuq.units import DEGREE

MIN_ROTATION = 20 * DEGREE  # rad, within a window, for the field to move measurably.
MIN_WINDOWS = 4  # With such a rotation.
CANDIDATE_WINDOWS, MAX_WINDOWS = 48, 24  # Of the 48 with the most rotation, up to 24 are fitted.
MIN_FROZEN_WINDOWS = 2  # With twice MIN_ROTATION and constant readings.
MAX_FOLLOWED_RATE = 400 * DEGREE  # rad/s. A magnetometer may lag in a faster rotation.
CHANGE_FLOOR = 0.25  # Of the median window's squared change; added to each window's.
FIT_ITERATIONS, FIT_RIDGE = 4, 1e-3  # The ridge is a fraction of the normal matrix's trace.

GOOD_FIT, POOR_FIT, NO_FIT = 0.2, 0.5, 0.75  # Of the median residual.
MIN_OFFSET_BENEFIT = 1.5  # An offset is real if the residual without it is this many times larger.
MAX_WINDOW_SCORE = 1.5  # The most that one window can count for a hypothesis.
PROPER_MAPS = MAPS[np.linalg.det(MAPS) > 0]
GYRO_SCALES = np.array([1 / 2, 2, 1 / 4, 4, 1 / 10, 10, DEGREE, 1 / DEGREE])


class MagneticResidual:
    """Compares the magnetometer with the gyro, in the windows with the most rotation."""

    def __init__(self, windows: Windows) -> None:
        """Choose the windows to fit, by their largest rotation angle |Σ ω Δt|, in rad."""
        angles = length((windows.gyro * windows.dt[..., None]).cumsum(axis=1)).max(axis=(1, 2))
        chosen = np.flatnonzero(np.isfinite(windows.mag).all(axis=(1, 2)))
        chosen = chosen[np.argsort(-angles[chosen], kind="stable")[:CANDIDATE_WINDOWS]]
        self.has_rotation = np.count_nonzero(angles[chosen] > MIN_ROTATION) >= MIN_WINDOWS
        if self.has_rotation:
            chosen = chosen[angles[chosen] > MIN_ROTATION]
        self.windows = windows.take(np.sort(chosen)[:: 1 + len(chosen) // (MAX_WINDOWS + 1)])
        constant = bin_std(windows.mag) <= 1e-9 * length(windows.mag[:, 0])[:, 0]
        frozen = np.flatnonzero((angles > 2 * MIN_ROTATION) & constant)
        # The index of the first window with constant readings although the sensor rotates.
        self.frozen_at = int(frozen[0]) if len(frozen) >= MIN_FROZEN_WINDOWS else None
        changes = COARSE_BINS * bin_std(self.windows.mag) ** 2 * 3 if len(chosen) else np.zeros(1)
        # The denominator of each window's residual²: Σ |m − mean m|² over its bins, plus a floor.
        self._squared_changes = changes + CHANGE_FLOOR * np.median(changes) + 1e-300

    def fit(
        self, gyro_maps: Floats, mag_maps: Floats, offset: bool = True
    ) -> tuple[Floats, Floats]:
        """The (k, n) residuals of the n windows and the (k, 3) offsets b, for k pairs of maps.
        b is fitted by iteratively reweighted least squares, or held at 0 if not `offset`."""
        windows = self.windows
        angles = (windows.gyro * windows.dt[..., None] / 2) @ gyro_maps.transpose(0, 2, 1)[:, None]
        angles[:, :, 1:] += angles[:, :, :-1].copy()  # Rotation vectors from mid-bin to mid-bin.
        attitudes = to_matrix(from_rotvec(angles))
        for k in range(1, angles.shape[2]):
            attitudes[:, :, k] = attitudes[:, :, k - 1] @ attitudes[:, :, k]
        readings = windows.mag @ mag_maps.transpose(0, 2, 1)[:, None]

        def deviations(values: Floats) -> Floats:
            """(k, n, bins, 3, ...) values averaged into COARSE_BINS, minus their window's mean, and
            divided by the change of the readings; as (k, n, 3 × COARSE_BINS, columns)."""
            shape = len(values), len(windows)
            means = values.reshape(*shape, COARSE_BINS, -1, *values.shape[3:]).mean(3)
            means -= means.mean(axis=2, keepdims=True)
            means = means.reshape(*shape, 3 * COARSE_BINS, -1)
            return means / np.sqrt(self._squared_changes)[:, None, None]

        fields = deviations(np.einsum("...ij,...j->...i", attitudes, readings))
        jacobian = deviations(attitudes)  # Of `fields` with respect to −b.
        squares, products = (jacobian.swapaxes(2, 3) @ each for each in (jacobian, fields))
        weights = np.ones((*fields.shape[:2], 1, 1))
        for _ in range(FIT_ITERATIONS):
            normal = (weights * squares).sum(axis=1)  # Normal equations: Σ w JᵀJ b = Σ w Jᵀ fields.
            normal += UNCHANGED * (FIT_RIDGE * np.einsum("kii->k", normal) + 1e-30)[:, None, None]
            offsets = np.linalg.solve(normal, (weights * products).sum(axis=1)) * offset
            costs = np.sum((fields - jacobian @ offsets[:, None]) ** 2, axis=(2, 3)) + TILT_FLOOR**2
            weights = 1 / costs[..., None, None]
        return np.sqrt(costs), offsets[..., 0]

    @cached_property
    def _as_read(self) -> tuple[Floats, Floats]:
        """The (n,) residuals and the (3,) hard-iron offset, with no map on either sensor."""
        residuals, offsets = self.fit(UNCHANGED[None], UNCHANGED[None])
        return residuals[0], offsets[0]

    @property
    def residual(self) -> float:
        """The median residual with both sensors as read."""
        return float(np.median(self._as_read[0]))

    @property
    def is_inconsistent(self) -> bool:
        """Whether enough windows under MAX_FOLLOWED_RATE have a median residual over NO_FIT."""
        slow = np.abs(self.windows.gyro).max(axis=(1, 2)) < MAX_FOLLOWED_RATE
        residuals = self._as_read[0][slow]
        return len(residuals) >= MIN_WINDOWS and bool(np.median(residuals) > NO_FIT)

    @property
    def offset(self) -> Floats:
        """The fitted hard-iron offset in the readings' unit; zero without enough rotation."""
        return self._as_read[1] if self.has_rotation else np.zeros(3)

    @property
    def relative_offset(self) -> float:
        """The hard-iron ratio |b| / median |m − b|; 0 if the fit is about as good with b = 0."""
        without = np.median(self.fit(UNCHANGED[None], UNCHANGED[None], offset=False)[0])
        if without < MIN_OFFSET_BENEFIT * self.residual:
            return 0.0
        return math.hypot(*self.offset) / float(np.median(length(self.windows.mag - self.offset)))

    def best_hypothesis(self, of_gyro: bool) -> Hypothesis | None:
        """The map of the gyro (if `of_gyro`) or magnetometer that fits clearly better; else None.
        The score is a log-likelihood ratio, Σ (log(residual as read / with the map) − PENALTY). A
        magnetometer's map fits as well as its negative, so only proper rotations are tried."""
        if len(self.windows) < MIN_WINDOWS or self.residual < GOOD_FIT:
            return None
        if of_gyro:
            maps = np.concatenate([MAPS, GYRO_SCALES[:, None, None] * UNCHANGED])
            residuals = self.fit(maps, UNCHANGED[None])[0]
        else:
            residuals = self.fit(UNCHANGED[None], maps := PROPER_MAPS)[0]
        ratios = np.log(self._as_read[0] / residuals).clip(-MAX_LOSS, MAX_WINDOW_SCORE)
        scores = (ratios - PENALTY).sum(axis=1)
        best, second = np.argsort(-scores, kind="stable")[:2]
        if scores[best] < MIN_SCORE or np.median(residuals[best]) > POOR_FIT:
            return None
        scale, lead = float(np.abs(maps[best]).max()), scores[best] - scores[second]
        return Hypothesis(maps[best] / scale, scale, unique=lead > MIN_AXES_LEAD / 2)
