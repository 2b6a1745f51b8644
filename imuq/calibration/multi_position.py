"""The errors of gyro and accelerometer, from rests in many poses and the turns between them.

Gravity has one size at every rest, and gravity at one rest, carried through the turn by the gyro,
must be gravity at the next (Tedaldi, Pretto and Menegatti, ICRA 2014). One sensor's errors would
pass for the other's, so both are fitted at once. The result is in the accelerometer's frame.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from imuq.calibration.bias import BiasCurve
from imuq.calibration.model import Correction
from imuq.consistency.stationary import Rest
from imuq.integrators.gyro import running_product
from imuq.rotation import IDENTITY, from_rotvec, to_matrix
from imuq.samples import Samples
from imuq.stream import Floats, Mark
from imuq.units import GRAVITY

GYRO, ACCEL = slice(0, 9), slice(9, 18)
ACCEL_OFFSET, ACCEL_SCALE, ACCEL_SKEW = slice(9, 12), slice(12, 15), slice(15, 18)
PRIORS = np.array([0.05] * 9 + [0.1] * 3 + [0.03] * 3 + [0.01] * 3)
"""1-sigma of the gyro's matrix, then of the accelerometer's offset (in g), scale and skew."""
POSE_ERROR = math.radians(0.03)
"""The least error that is assumed of gravity in a rest, as a part of it,"""
DRIFT = math.radians(0.01)
"""and what each second of a turn adds to it."""
OUTLIER_SIGMAS = 3.0
ITERATIONS = 10
CLEAR_SIGMAS = 4.0
"""An error that is so many times its uncertainty is better corrected roughly than not at all."""


@dataclass(frozen=True, eq=False)
class Turn:
    """The move from one rest to the next."""

    before: Floats
    after: Floats
    """The accelerometer's mean reading in each rest, in g."""
    increments: Floats
    """(n, 3) rate × step, without bias, rad."""
    duration: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """Fitted errors and their covariance."""

    errors: Floats
    covariance: Floats

    def sigma(self, group: slice) -> float:
        """Of the group's least certain error."""
        return math.sqrt(self.covariance.diagonal()[group].max(initial=0))

    def unknown(self, group: slice, limit: float) -> Floats:
        """As rows, the combinations of a group's errors that are uncertain by more than `limit`."""
        variances, combinations = np.linalg.eigh(self.covariance[group, group])
        sizes = np.abs(self.errors[group] @ combinations)
        return combinations.T[variances > np.maximum(limit, sizes / CLEAR_SIGMAS) ** 2]

    def holding(self, group: slice, held: Floats) -> Self:
        """With some combinations at zero, and the other errors refitted to suit by conditioning."""
        shared = held @ self.covariance[group]
        gain = np.linalg.solve(shared[:, group] @ held.T, shared).T
        errors = self.errors - gain @ held @ self.errors[group]
        if len(held) == len(errors[group]):
            errors[group] = 0.0  # Without the rounding, which would show in a file.
        return replace(self, errors=errors, covariance=self.covariance - gain @ shared)

    def determined(self, group: slice, limit: float) -> tuple[Self, Floats]:
        """The fit that holds a group's unknown combinations, and those combinations."""
        held = self.unknown(group, limit)
        return self.holding(group, held), held


def in_figures(values: Floats) -> str:
    """A vector, for the summary."""
    return ", ".join(f"{value:z.2f}" for value in values)


def as_far_as_shown(figures: str, held: Floats) -> str:
    """A line of the summary, for errors of which the `held` combinations were left out."""
    count, of = held.shape
    if count == of:
        return "left out: the motion does not show it"
    return f"{figures}; {count} of its {of} terms left out, as not shown" if count else figures


@dataclass(frozen=True, eq=False)
class PoseFit(Posterior):
    """The errors are those of PRIORS."""

    misfit: float
    """The median angle by which a turn then misses gravity, rad."""
    norm_residual: float
    """The median distance from 1 of the corrected poses' norms, in g."""


def fit_poses(poses: Floats, turns: Sequence[Turn]) -> PoseFit:
    """By Gauss–Newton, from the (n, 3) readings at rest, in g, and any turns between them."""
    errors = _unweighted_fit(poses)
    expected = np.array([math.hypot(POSE_ERROR, DRIFT * turn.duration) for turn in turns])
    for _ in range(ITERATIONS):
        information, gradient = np.diag(PRIORS**-2), errors / PRIORS**2
        kinds = [([_size_residual(pose, errors) for pose in poses], np.array(POSE_ERROR))]
        kinds += [([_turn_residual(turn, errors) for turn in turns], expected)]
        for linearised, sigmas in kinds[: 1 + bool(turns)]:
            residuals, jacobians = map(np.array, zip(*linearised, strict=True))
            misses = np.linalg.norm(residuals, axis=1)
            weights = _weights(misses, sigmas)
            information += np.einsum("t,tri,trj->ij", weights, jacobians, jacobians)
            gradient += np.einsum("t,tri,tr->i", weights, jacobians, residuals)
        covariance = np.linalg.inv(information)
        errors -= covariance @ gradient
    norm_residual = np.median([abs(_size_residual(pose, errors)[0]) for pose in poses])
    return PoseFit(errors, covariance, float(np.median(misses)), float(norm_residual))


def _unweighted_fit(poses: Floats) -> Floats:
    """The errors of PRIORS from one Gauss–Newton step on |pose| − 1, for (n, 3) poses in g.

    The robust fit starts there. From zero it would weight a large scale error as noise, and return
    the prior.
    """
    linearised = [_size_residual(pose, np.zeros(len(PRIORS))) for pose in poses]
    residuals, jacobian = map(np.concatenate, zip(*linearised, strict=True))
    information = jacobian.T @ jacobian + np.diag((POSE_ERROR / PRIORS) ** 2)
    return -np.linalg.solve(information, jacobian.T @ residuals)


def gyro_matrix(errors: Floats) -> Floats:
    """true rate = matrix · reading."""
    return np.eye(3) + errors[GYRO].reshape(3, 3)


def accel_correction(errors: Floats) -> Correction:
    """In m/s²."""
    (x, y, z), (yz, zx, xy) = 1 + errors[ACCEL_SCALE], errors[ACCEL_SKEW]
    matrix = np.array([[x, xy, zx], [xy, y, yz], [zx, yz, z]])
    return Correction(-GRAVITY * np.linalg.solve(matrix, errors[ACCEL_OFFSET]), matrix)


def _weights(misses: Floats, expected: Floats) -> Floats:
    """A residual that is far larger than the others loses its weight."""
    sigmas = expected * max(1.0, float(np.median(misses / expected)))
    return 1 / (sigmas**2 + (misses / OUTLIER_SIGMAS) ** 2)


def _size_residual(pose: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """|g| − 1, and its derivatives by the errors."""
    basis = _accel_basis(pose)
    gravity = pose + basis @ errors[ACCEL]
    size = math.hypot(*gravity)
    jacobian = np.zeros((1, len(errors)))
    jacobian[0, ACCEL] = gravity / size @ basis
    return np.array([size - 1]), jacobian


def _turn_residual(turn: Turn, errors: Floats) -> tuple[Floats, Floats]:
    """R g′ − g, and its derivatives by the errors."""
    steps = from_rotvec(turn.increments @ gyro_matrix(errors).T)
    attitudes = to_matrix(running_product(IDENTITY, steps))
    basis_before, basis_after = _accel_basis(turn.before), _accel_basis(turn.after)
    before = turn.before + basis_before @ errors[ACCEL]
    after = attitudes[-1] @ (turn.after + basis_after @ errors[ACCEL])
    # A change δM turns the end by Σ R[k] δM Δθ[k], in the frame of the start.
    turning = np.einsum("kia,kb->iab", attitudes, turn.increments).reshape(3, 9)
    jacobian = np.zeros((3, len(errors)))
    jacobian[:, GYRO] = np.cross(turning.T, after).T
    jacobian[:, ACCEL] = attitudes[-1] @ basis_after - basis_before
    return after - before, jacobian


def _accel_basis(reading: Floats) -> Floats:
    """How the accelerometer's nine errors change a reading."""
    x, y, z = reading
    return np.hstack([np.eye(3), np.diag(reading), [[0, z, y], [z, 0, x], [y, x, 0]]])


# The moves from rest to rest, from which a gyro's scale and misalignment are fitted.

MAX_TURN_SECONDS = 30.0
MAX_TURN_ROWS = 1 << 20
"""Of all the turns that are kept in memory."""


def turns_between(log: Iterable[Samples], rests: Sequence[Rest]) -> Iterator[Turn]:
    """The short moves between rests that know gravity, if the gyro saw all of them."""
    pairs = [
        (before, after)
        for before, after in itertools.pairwise(rests)
        if 0 < after.start - before.end < MAX_TURN_SECONDS
        and all(0 < math.hypot(*rest.gravity) < math.inf for rest in (before, after))
    ]
    bias = BiasCurve.through(rests)
    for (before, after), move in zip(pairs, _moves(log, pairs), strict=False):
        if not (move.marked(Mark.GAP) | move.marked(Mark.CLIPPED)).any():
            increments = (move.gyro - bias.at(move.t))[1:] * np.diff(move.t)[:, None]
            duration = after.start - before.end
            yield Turn(before.gravity / GRAVITY, after.gravity / GRAVITY, increments, duration)


def _moves(log: Iterable[Samples], pairs: Sequence[tuple[Rest, Rest]]) -> Iterator[Samples]:
    """The samples from the end of each pair's first rest to the start of its second."""
    index, rows, pieces = 0, 0, []
    for block in log:
        while index < len(pairs) and rows < MAX_TURN_ROWS:
            before, after = pairs[index]
            pieces.append(block.take((block.t >= before.end) & (block.t <= after.start)))
            if block.t[-1] < after.start:
                break
            yield (move := Samples.join(pieces))
            index, rows, pieces = index + 1, rows + len(move), []
