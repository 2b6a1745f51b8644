"""Gravity as a witness to a gyro's unit, axes and signs.

Gravity is fixed in the world, so in the body it moves as ȧ = a × ω. That is linear in ω: if the
true rate is s M g for readings g, a scale s and a map of axes M, then over any span
Δa = s Σᵢⱼ Mᵢⱼ ∫ (a × eᵢ) gⱼ dt. Nine integrals thus test every scale and map at once.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from imuq.blocks import Floats
from imuq.readers.meaning.units import COUNTS, M_S2, MILLI_G, G, Unit
from imuq.rotation.algebra import length

WINDOW_S = 0.25
"""Readings are averaged over this long, which removes vibration and keeps hand motion."""
FEWEST_WINDOWS = 8
LEAST_TILT_RAD = 0.3
"""The root sum of squares of gravity's moves below which nothing is concluded."""
CONVINCING = 0.8
"""The correlation between predicted and measured moves that counts as evidence."""
CLEARLY_WORSE = 2.5
"""How many times the best map's unexplained variance rules another map out."""

_MAPS = sorted(
    (np.eye(3)[list(order)] * np.array(signs)[:, None] for order, signs in
     product(permutations(range(3)), product((1, -1), repeat=3))),
    key=lambda matrix: np.abs(matrix - np.eye(3)).sum(),
)  # fmt: skip
"""All 48 signed permutations, the nearest to no change first."""


@dataclass(frozen=True)
class Agreement:
    """The scale and the axes that make a gyro agree with gravity."""

    scale: float
    axes: str
    """As `--axes` takes it."""
    correlation: float


def steady_size(readings: Floats) -> float:
    """The median length of (n, 3) readings if it is about constant, as gravity's is; else 0."""
    sizes = length(readings[:: max(1, len(readings) // 4000)])[:, 0]
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes):
        return 0.0
    lower, median, upper = np.percentile(sizes, [25, 50, 75])
    return float(median) if upper - lower < 0.5 * median else 0.0


def gravity_unit(size: float) -> Unit | None:
    """The unit in which gravity has about this size."""
    for unit in M_S2, G, MILLI_G:
        if 0.8 < size * unit.size / G.size < 1.25:
            return unit
    return COUNTS if any(0.9 < size / 2**bits < 1.1 for bits in range(11, 15)) else None


def compare_with_gravity(t: Floats, gyro: Floats, accel: Floats) -> Agreement | None:
    """None when the sensor hardly tilts, or accelerates too much for gravity to show."""
    measured, integrals = _moves(t, gyro, accel)
    if len(measured) < FEWEST_WINDOWS or np.sum(measured**2) < LEAST_TILT_RAD**2:
        return None
    # terms[n, k, i, j] is component k of ∫ (a × eᵢ) gⱼ dt over window n.
    crossing = np.cross(np.eye(3)[:, None], np.eye(3)[None, :])
    terms = np.einsum("mik,nmj->nkij", crossing, integrals).reshape(-1, 9)
    maps = np.reshape(_MAPS, (-1, 9))
    power = np.einsum("ci,ij,cj->c", maps, terms.T @ terms, maps)
    overlap = maps @ (terms.T @ measured.ravel())
    correlations = overlap / np.sqrt(np.maximum(power, 1e-300) * np.sum(measured**2))
    if not correlations.max() >= CONVINCING:
        return None
    unexplained = 1.02 - np.maximum(correlations, 0) ** 2  # The 0.02 lets near-perfect fits tie.
    best = int(np.argmax(unexplained < CLEARLY_WORSE * unexplained.min()))
    if best:  # No change is ruled out: take the best map, or the simplest that is as good.
        best = int(np.argmax(unexplained < 1.05 * unexplained.min()))
    if correlations[best] < CONVINCING:
        return None
    axes = ",".join("-"[: int(row.sum() < 0)] + "xyz"[np.abs(row).argmax()] for row in _MAPS[best])
    return Agreement(float(overlap[best] / power[best]), axes, float(correlations[best]))


def _moves(t: Floats, gyro: Floats, accel: Floats) -> tuple[Floats, Floats]:
    """From each window's mean to the next: the change in a / |g|, and ∫ aᵢ gⱼ dt / |g|."""
    known = np.flatnonzero(np.isfinite(accel).all(axis=1))
    size = np.median(length(accel[known[::4]])) if len(known) else 0.0
    step = np.median(t[8:] - t[:-8]) / 8 if len(t) > 8 else 0.0
    if not (size > 0 and step > 0):
        return np.empty((0, 3)), np.empty((0, 3, 3))
    if len(known) < len(t):
        accel = np.column_stack([np.interp(np.arange(len(t)), known, a) for a in accel[known].T])
    rows = int(np.clip(round(WINDOW_S / step), 1, len(t)))
    windows = len(t) // rows
    dt = np.diff(t, prepend=t[0])[: windows * rows].reshape(windows, rows, 1)
    broken = (np.abs(dt) > max(2 * WINDOW_S, 3 * step)).any(axis=(1, 2))
    a = accel[: windows * rows].reshape(windows, rows, 3) / size
    turn = gyro[: windows * rows].reshape(windows, rows, 3) * dt
    # The difference of two window means weights the motion between them by a triangle.
    rising = (a * (np.arange(rows) / rows)[:, None]).transpose(0, 2, 1) @ turn
    falling = a.transpose(0, 2, 1) @ turn - rising
    sound = ~(broken[1:] | broken[:-1])
    return np.diff(a.mean(axis=1), axis=0)[sound], (rising[:-1] + falling[1:])[sound]
