"""The search for another scale or axis map of the gyro that lowers the gravity residual.

The residual, in rad, is the movement of gravity in the body that the gyro leaves unexplained in a
window of 2 s. The baseline is that with the gyro ignored, and the floor that of a correct gyro.
A map is a 3 × 3 matrix that multiplies the rates. Its score is the sum, over its best run of
consecutive windows, of log(residual to beat / its residual), less PENALTY for each window.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from imuq.consistency.gravity import (
    MAX_LOSS,
    MIN_SCORE,
    MIN_SIGNAL,
    NOISE_FLOOR,
    PENALTY,
    UNCHANGED,
    ReferenceVector,
    best_run,
    fit_scale,
    penalised,
)
from imuq.rotation.algebra import length
from imuq.stream import Floats, Mask
from imuq.units import DEGREE

_SIGNS = [np.array(signs)[:, None] for signs in itertools.product((1, -1), repeat=3)]
_ORDERS = [UNCHANGED[list(order)] for order in itertools.permutations(range(3))]
SIGNED_PERMUTATIONS = [order * signs for order in _ORDERS for signs in _SIGNS]
# All 48 axis maps, the nearest to the identity first.
MAPS = np.array(sorted(SIGNED_PERMUTATIONS, key=lambda each: np.abs(each - UNCHANGED).sum()))
SCALES = 2.0 ** (np.setdiff1d(np.arange(-42, 37), [-1, 0, 1]) / 3)  # 1/16,384 to 4,096; not near 1.
# Other axes, degrees taken for radians or the reverse with any axes, and any other scale.
CANDIDATES = np.concatenate(
    [MAPS[1:], DEGREE * MAPS, MAPS / DEGREE, SCALES[:, None, None] * UNCHANGED]
)
OTHER_AXES_AND_RANGE = np.concatenate([scale * MAPS[1:] for scale in (1 / 2, 2, 1 / 4, 4)])

SCREENING_WINDOWS, SHORTLIST = 24, 8  # All candidates are scored on 24 windows, the best 8 on all.
EXPLAINED = 0.35  # Of the baseline. A smaller residual rules out an error by a factor of 2.
NEARLY_BEST = 0.93  # Of the best score. The simplest candidate that reaches this is taken.
MAX_BIN_ANGLE = 1.0  # rad. A scale that rotates the body further in one bin cannot be evaluated.
SCALE_TOLERANCE = 1.45  # Accelerations bias a fit by tens of percent; a wrong range is ×2 or more.

# A swing about one pose looks like a swing of another size, so a scale needs a change of pose.
MIN_POSE_CHANGE = 10 * DEGREE  # rad.
MAST_SCALE, MAST_POSE_CHANGE = 3, 25 * DEGREE  # On a mast, a roll looks up to 3 times as wide.
SUSPENSION_SCALE = 10  # A car leans slightly as it accelerates, which a larger scale can mimic.

STRONG_SCORE = 2 * MIN_SCORE  # Needed for such a scale, or for wrong axes with a wrong range.
MIN_PART_SCORE = 1.5 * MIN_SCORE  # For other axes in a part of the log; many such are tried.
MAX_HARM = MIN_SCORE / 2  # A hypothesis that costs more elsewhere applies to a part only.
MIN_EXCESS_REMOVED = 0.75  # Of the residual that accelerations cannot explain.
MIN_AXES_LEAD = 4.0  # The score over the next best axis map, without which none is advised.


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A proposed correction of a sensor: true values = scale · axes · readings."""

    axes: Floats  # A signed permutation matrix, one of MAPS.
    scale: float
    part: tuple[int, int] | None = None  # First and last window index, if it fits only those.
    unique: bool = True  # False if another axis map fits as well.

    @property
    def matrix(self) -> Floats:
        """The 3 × 3 map from readings to true values."""
        return self.scale * self.axes


def axes_name(matrix: Floats) -> str:
    """A signed permutation matrix as `--axes` takes it, such as `x,-z,y`."""
    return ",".join(("-" if row.sum() < 0 else "") + "xyz"[np.abs(row).argmax()] for row in matrix)


def same_scale(scale: float, other: float) -> bool:
    """Whether two scales are within a factor of SCALE_TOLERANCE, which no fit can resolve."""
    return 1 / SCALE_TOLERANCE < scale / other < SCALE_TOLERANCE


def best_hypothesis(gravity: ReferenceVector) -> Hypothesis | None:
    """The scale and axes that fit gravity clearly better than the gyro as read, or None. It tries
    CANDIDATES; then, if the gyro as read is unconfirmed, wrong axes with a wrong range; then axes
    that remove a residual too large for any acceleration."""
    found = _best_of_maps(gravity, CANDIDATES, MIN_SCORE)
    if found and not found.part:  # A wrong scale may have hidden wrong axes, or the reverse.
        corrected = replace(gravity, gyro=gravity.gyro @ found.matrix.T)
        further = _best_of_maps(corrected, CANDIDATES, MIN_SCORE)
        if further and not further.part:
            return Hypothesis(further.axes @ found.axes, further.scale * found.scale)
    if not found and gravity.score < MIN_SCORE:
        found = _best_of_maps(gravity, OTHER_AXES_AND_RANGE, STRONG_SCORE)
    return found or _axes_without_excess(gravity)


def _best_of_maps(gravity: ReferenceVector, maps: Floats, min_score: float) -> Hypothesis | None:
    """The first (simplest) of the (m, 3, 3) gyro corrections `maps` that scores NEARLY_BEST, with
    its scale fitted. It is marked as partial if it is worse than no correction outside its best run
    of windows. None if no map scores `min_score`, or if `_refined` rejects it."""
    to_beat = np.minimum(gravity.residual, gravity.baseline)  # With the gyro as read, or ignored.
    attainable = np.log(to_beat / gravity.floor)  # A perfect map's log ratio, per window.
    informative = attainable > 2 * PENALTY
    attainable *= gravity.residual > EXPLAINED * gravity.baseline  # 0 where the gyro fits already.
    if best_run(penalised(attainable, informative))[0] < min_score:
        return None
    # Shortlist the maps on the few windows with the most to gain.
    rows = np.argsort(-attainable)[: min(SCREENING_WINDOWS, np.count_nonzero(informative))]
    screening = gravity.take(rows)
    if not len(maps := maps[_testable(screening, np.abs(maps).max(axis=(1, 2)))]):
        return None
    rough = np.maximum(np.log(to_beat[rows] / screening.residuals(maps)) - PENALTY, 0).sum(axis=1)
    maps = maps[np.sort(np.argsort(-rough, kind="stable")[:SHORTLIST])]
    residuals = gravity.residuals(maps)  # Of the shortlist, in all windows.
    ratios = np.log(to_beat / residuals)
    # A window with nothing to gain still counts against a map that raises its residual.
    losses = (ratios + PENALTY).clip(-MAX_LOSS, 0)
    scores = np.where(informative, penalised(ratios, informative), losses)
    runs = [best_run(each) for each in scores]  # (score, first window, last window) for each map.
    if (score := max(run[0] for run in runs)) < min_score:
        return None
    best = next(k for k, run in enumerate(runs) if run[0] > NEARLY_BEST * score)
    run = np.arange(runs[best][1], runs[best][2] + 1)
    # Harm is how much worse than the gyro as read the map is, net, outside its best run.
    outside = np.delete(np.log(residuals[best] / gravity.residual), run)
    harm = np.sum((outside - PENALTY).clip(0, MAX_LOSS) - (-outside - PENALTY).clip(0, MAX_LOSS))
    return _refined(gravity.take(run), maps[best], score, harm >= MAX_HARM)


def _refined(run: ReferenceVector, matrix: Floats, score: float, part: bool) -> Hypothesis | None:
    """The Hypothesis for a map, with its scale fitted on its best `run` of windows. `part` means
    that the map is worse than the gyro as read outside that run. None if it changes nothing, if its
    `score` is too low for its kind, or if the pose changes too little to establish a scale."""
    rough_scale = float(np.abs(matrix).max())
    axes, scale = matrix / rough_scale, fit_scale(run, matrix) * rough_scale
    if same_scale(scale, 1):
        if np.array_equal(axes, UNCHANGED) or (part and score < MIN_PART_SCORE):
            return None
        scale = 1.0
    else:
        poses = run.vectors.mean(axis=1)  # Gravity's mean in the body, per window.
        pose_change = np.ptp(poses / length(poses), axis=0).max()  # About an angle, rad.
        needed = MAST_POSE_CHANGE if 1 < scale < MAST_SCALE else MIN_POSE_CHANGE
        if pose_change < needed or (scale > SUSPENSION_SCALE and score < STRONG_SCORE):
            return None
    return Hypothesis(axes, scale, (int(run.indices[0]), int(run.indices[-1])) if part else None)


def _axes_without_excess(gravity: ReferenceVector) -> Hypothesis | None:
    """The best axis map, if it removes most of the excess: the residual too large for any linear
    acceleration. None if it does not, or if the excess is small. This finds wrong axes on a body
    that never tilts, where they make a turn look like a tilt."""
    if (excess := gravity.excess(gravity.residual).sum()) < max(MIN_SCORE, gravity.score):
        return None
    residuals = gravity.residuals(MAPS)
    costs = np.log(residuals).sum(axis=1)
    best, second = np.argsort(costs)[:2]
    if excess - gravity.excess(residuals[best]).sum() < max(MIN_SCORE, MIN_EXCESS_REMOVED * excess):
        return None
    return Hypothesis(MAPS[best], 1.0, unique=costs[second] - costs[best] > MIN_AXES_LEAD)


def _testable(gravity: ReferenceVector, scales: Floats) -> Mask:
    """A mask of the gyro scales that can be evaluated: the body rotates by more than the noise in
    some window, and by less than MAX_BIN_ANGLE per bin, on average, in some window."""
    angles = length(gravity.gyro)[..., 0] * gravity.dt
    visible = scales * angles.sum(axis=1).max() > MIN_SIGNAL * NOISE_FLOOR
    return visible & (scales * angles.mean(axis=1).min() < MAX_BIN_ANGLE)
