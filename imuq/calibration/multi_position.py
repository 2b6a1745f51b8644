"""Multi-position calibration of gyro and accelerometer, from rests and the turns between them.

Gravity has one norm at every rest, and gravity at one rest, carried through the turn by the gyro,
must be gravity at the next (Tedaldi, Pretto and Menegatti, ICRA 2014). One sensor's errors would
be mistaken for the other's, so both are fitted at once. The result is in the accelerometer's frame.
A pose is the accelerometer's mean at a rest, in g. `errors` are the 18 parameters, as in PRIORS.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from imuq.calibration.bias import BiasCurve, mean_rate
from imuq.calibration.model import MAX_ACCEL_GAIN, MIN_ACCEL_GAIN, Correction
from imuq.consistency.stationary import Rest
from imuq.integrators.gyro import running_product
from imuq.report import Report
from imuq.rotation import IDENTITY, from_rotvec, to_matrix
from imuq.samples import Samples
from imuq.stream import Floats, Mark
from imuq.units import GRAVITY

GYRO, ACCEL = slice(0, 9), slice(9, 18)
ACCEL_OFFSET, ACCEL_SCALE, ACCEL_SKEW = slice(9, 12), slice(12, 15), slice(15, 18)
# 1-sigma of the gyro's matrix, then of the accelerometer's offset (in g), scale and skew.
PRIORS = np.array([0.05] * 9 + [0.1] * 3 + [0.03] * 3 + [0.01] * 3)
POSE_ERROR = math.radians(0.03)  # rad, or g: the least error that is assumed of gravity at a rest.
DRIFT = math.radians(0.01)  # rad/s: what each second of a turn adds to it.
OUTLIER_SIGMAS = 3.0  # The scale of the Cauchy weights.
ITERATIONS = 10
CLEAR_SIGMAS = 4.0  # An error of this many sigmas is corrected, even if its sigma is large.


@dataclass(frozen=True, eq=False)
class Turn:
    """The motion from one rest to the next."""

    before: Floats  # The accelerometer's (3,) mean reading in the first rest, in g,
    after: Floats  # and in the second.
    increments: Floats  # (n, 3) rad: each sample's rate, less the bias, times its time step.
    duration: float  # s.


@dataclass(frozen=True, eq=False)
class Posterior:
    """A fitted vector of sensor errors. A `group` is a slice of it, such as the three offsets."""

    errors: Floats
    covariance: Floats  # (k, k), of the k errors.

    def sigma(self, group: slice) -> float:
        """The largest standard deviation among a group of the errors."""
        return math.sqrt(self.covariance.diagonal()[group].max(initial=0))

    def undetermined_directions(self, group: slice, limit: float) -> Floats:
        """A group's undetermined directions: as rows, its covariance's eigenvectors whose sigma
        exceeds `limit`, except any along which the estimate is over CLEAR_SIGMAS sigmas from 0."""
        variances, directions = np.linalg.eigh(self.covariance[group, group])
        estimates = np.abs(self.errors[group] @ directions)
        return directions.T[variances > np.maximum(limit, estimates / CLEAR_SIGMAS) ** 2]

    def constrained(self, group: slice, held: Floats) -> Self:
        """The posterior given that `held` @ errors[group] = 0. `held` has a direction per row."""
        cross = held @ self.covariance[group]  # H P, as in a Kalman update with no noise.
        gain = np.linalg.solve(cross[:, group] @ held.T, cross).T
        errors = self.errors - gain @ held @ self.errors[group]
        if len(held) == len(errors[group]):
            errors[group] = 0.0  # Exactly, so that no rounding residue is saved to a file.
        return replace(self, errors=errors, covariance=self.covariance - gain @ cross)

    def without_undetermined(self, group: slice, limit: float) -> tuple[Self, Floats]:
        """The fit with a group's undetermined directions fixed at 0, and those, as rows."""
        held = self.undetermined_directions(group, limit)
        return self.constrained(group, held), held


def format_vector(values: Floats) -> str:
    """The values to two decimals, for the summary."""
    return ", ".join(f"{value:z.2f}" for value in values)


def with_omissions(figures: str, held: Floats) -> str:
    """A summary line: the `figures` of a group of errors, and how many of its terms were fixed at
    0. `held` has a row for each of those, and a column for each term of the group."""
    count, size = held.shape
    if count == size:
        return "left out: the motion does not show it"
    return f"{figures}; {count} of its {size} terms left out, as undetermined" if count else figures


@dataclass(frozen=True, eq=False)
class PoseFit(Posterior):
    """The fitted errors, in the order of PRIORS, and the fit's residuals."""

    residual: float  # rad: the median error of gravity after a turn; if none, of its norm.
    norm_residual: float  # The median distance from 1 of the corrected poses' norms, in g.


def fit_poses(poses: Floats, turns: Sequence[Turn]) -> PoseFit:
    """Fit the errors by robust Gauss–Newton to (n, 3) readings at rest, in g, and to any turns."""
    errors = _unweighted_fit(poses)
    turn_sigmas = np.array([math.hypot(POSE_ERROR, DRIFT * turn.duration) for turn in turns])
    for _ in range(ITERATIONS):
        information, gradient = np.diag(PRIORS**-2), errors / PRIORS**2
        terms = [([_norm_residual(pose, errors) for pose in poses], np.array(POSE_ERROR))]
        terms += [([_turn_residual(turn, errors) for turn in turns], turn_sigmas)]
        for linearised, sigmas in terms[: 1 + bool(turns)]:  # The poses, then the turns if any.
            residuals, jacobians = map(np.array, zip(*linearised, strict=True))
            norms = np.linalg.norm(residuals, axis=1)
            weights = _weights(norms, sigmas)
            information += np.einsum("t,tri,trj->ij", weights, jacobians, jacobians)
            gradient += np.einsum("t,tri,tr->i", weights, jacobians, residuals)
        covariance = np.linalg.inv(information)
        errors -= covariance @ gradient
    norm_residual = np.median([abs(_norm_residual(pose, errors)[0]) for pose in poses])
    return PoseFit(errors, covariance, float(np.median(norms)), float(norm_residual))


def _unweighted_fit(poses: Floats) -> Floats:
    """The initial errors: one Gauss–Newton step on |pose| − 1, for (n, 3) poses in g.
    From zero, the robust fit would weight a large scale error as noise, and return the prior."""
    linearised = [_norm_residual(pose, np.zeros(len(PRIORS))) for pose in poses]
    residuals, jacobian = map(np.concatenate, zip(*linearised, strict=True))
    information = jacobian.T @ jacobian + np.diag((POSE_ERROR / PRIORS) ** 2)
    return -np.linalg.solve(information, jacobian.T @ residuals)


def gyro_matrix(errors: Floats) -> Floats:
    """The gyro's 3 × 3 matrix M in true rate = M · reading, from the fitted errors."""
    return np.eye(3) + errors[GYRO].reshape(3, 3)


def accel_correction(errors: Floats) -> Correction:
    """The accelerometer's offset, in m/s², and its symmetric matrix, from the fitted errors."""
    (x, y, z), (yz, zx, xy) = 1 + errors[ACCEL_SCALE], errors[ACCEL_SKEW]
    matrix = np.array([[x, xy, zx], [xy, y, yz], [zx, yz, z]])
    return Correction(-GRAVITY * np.linalg.solve(matrix, errors[ACCEL_OFFSET]), matrix)


def _weights(norms: Floats, expected: Floats) -> Floats:
    """The Cauchy weight 1 / (σ² + (norm / OUTLIER_SIGMAS)²) of each residual's norm. σ is its
    `expected` norm, times the median of norm / expected where that median is above 1."""
    sigmas = expected * max(1.0, float(np.median(norms / expected)))
    return 1 / (sigmas**2 + (norms / OUTLIER_SIGMAS) ** 2)


def _norm_residual(pose: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The residual |g| − 1 of a pose corrected by the `errors`, in g, and its Jacobian by them."""
    basis = _accel_basis(pose)
    gravity = pose + basis @ errors[ACCEL]
    norm = math.hypot(*gravity)
    jacobian = np.zeros((1, len(errors)))
    jacobian[0, ACCEL] = gravity / norm @ basis
    return np.array([norm - 1]), jacobian


def _turn_residual(turn: Turn, errors: Floats) -> tuple[Floats, Floats]:
    """The residual R g′ − g of a turn, in g, and its Jacobian by the `errors`.
    R is the gyro's rotation; g and g′ are the corrected gravity before and after it."""
    steps = from_rotvec(turn.increments @ gyro_matrix(errors).T)
    attitudes = to_matrix(running_product(IDENTITY, steps))
    basis_before, basis_after = _accel_basis(turn.before), _accel_basis(turn.after)
    before = turn.before + basis_before @ errors[ACCEL]
    after = attitudes[-1] @ (turn.after + basis_after @ errors[ACCEL])
    # A change δM turns the end by Σ R[k] δM Δθ[k], in the frame of the start.
    rotation_jacobian = np.einsum("kia,kb->iab", attitudes, turn.increments).reshape(3, 9)
    jacobian = np.zeros((3, len(errors)))
    jacobian[:, GYRO] = np.cross(rotation_jacobian.T, after).T
    jacobian[:, ACCEL] = attitudes[-1] @ basis_after - basis_before
    return after - before, jacobian


def _accel_basis(reading: Floats) -> Floats:
    """The 3 × 9 Jacobian of a corrected reading by the offset, scale and skew errors."""
    x, y, z = reading
    return np.hstack([np.eye(3), np.diag(reading), [[0, z, y], [z, 0, x], [y, x, 0]]])


MAX_TURN_SECONDS = 30.0  # Over a longer one, the gyro's drift would dominate.
MAX_TURN_ROWS = 1 << 20  # Of all the turns that are kept in memory.


def turns_between(log: Iterable[Samples], rests: Sequence[Rest]) -> Iterator[Turn]:
    """Yield a Turn for each two consecutive rests that have accelerometer readings and are under
    MAX_TURN_SECONDS apart, unless the samples between them have a gap or clipping."""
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
    """Yield the samples from the end of each pair's first rest to the start of its second.
    Stops early once MAX_TURN_ROWS rows have been yielded."""
    pair, yielded, pieces = 0, 0, []
    for block in log:
        while pair < len(pairs) and yielded < MAX_TURN_ROWS:
            before, after = pairs[pair]
            pieces.append(block.take((block.t >= before.end) & (block.t <= after.start)))
            if block.t[-1] < after.start:
                break
            yield (move := Samples.join(pieces))
            pair, yielded, pieces = pair + 1, yielded + len(move), []


SAME_POSE = 0.05  # g. Gravity changes by less between two rests in one pose.
MIN_POSES = 6
MAX_SIGMA = 0.01  # Of an entry of the gyro's matrix, and of the accelerometer's offset in g.
MAX_SCALE_SIGMA, MAX_SKEW_SIGMA = 0.005, 0.0025  # Of entries of the accelerometer's matrix.
MAX_RESIDUAL = math.radians(1)  # rad, or g. A fit with a larger median residual is rejected.


def corrections_from_poses(
    log: Iterable[Samples], rests: Sequence[Rest], report: Report
) -> dict[str, Correction]:
    """Fit, report and return the corrections by sensor: "gyro" always, "accel" if determined.
    The gyro's has the mean bias, and the identity matrix unless the turns determine one."""
    gyro = Correction(mean_rate(rests), np.eye(3))
    poses = np.array([rest.gravity / GRAVITY for rest in rests])
    poses = poses[np.isfinite(poses).all(axis=1) & poses.any(axis=1)]
    pose_changes = (np.linalg.norm(np.diff(poses, axis=0), axis=1) > SAME_POSE).sum()
    if pose_changes + 1 < MIN_POSES:
        unknown = f"unknown: it takes an accelerometer and {MIN_POSES} poses or more"
        report.state("scale error", unknown)
        report.state("accelerometer", f"unknown: it takes {MIN_POSES} poses or more")
        return {"gyro": gyro}

    turns = list(turns_between(log, rests))
    fit = fit_poses(poses, turns)
    if _gyro_is_determined(fit, report):
        gyro = Correction(gyro.offset, gyro_matrix(fit.errors))
    if turns and fit.residual > MAX_RESIDUAL:  # Refit the accelerometer from the norms alone.
        fit = fit_poses(poses, [])
    accel = _determined_accel(fit, report)
    return {"gyro": gyro} | ({"accel": accel} if accel else {})


def _gyro_is_determined(fit: PoseFit, report: Report) -> bool:
    """Report the gyro's scale and misalignment and return True; or warn why they are unusable."""
    if fit.residual > MAX_RESIDUAL:
        problem = f"the gyro misses gravity by {math.degrees(fit.residual):.1f}° at best"
        remedy = "Check the units and axes with `imuq inspect`, and turn the sensor more slowly."
    elif fit.sigma(GYRO) > MAX_SIGMA:
        problem = "the turns are too few or too alike"
        remedy = "Record 12 poses or more, turning about each of the three axes."
    else:
        error = np.linalg.inv(gyro_matrix(fit.errors)) - np.eye(3)
        turn = np.degrees(error - error.T)[[2, 0, 1], [1, 2, 0]] / 2  # Antisymmetric part.
        sigma = f"±{100 * fit.sigma(GYRO):.2f} % or better"
        report.state("scale error", f"{format_vector(100 * error.diagonal())} % ({sigma})")
        report.state("misalignment", f"turned by {format_vector(turn)}°, {_out_of_square(error)}")
        return True
    problem = f"the gyro's scale and misalignment are left out, because {problem}"
    report.warn("scale", problem, remedy)
    return False


def _determined_accel(full: PoseFit, report: Report) -> Correction | None:
    """Report and return the accelerometer's correction, with the `full` fit's undetermined terms at
    0. None if the residual is large, the gain implausible, or 2 or 3 offsets undetermined."""
    fit, offset_held = full.without_undetermined(ACCEL_OFFSET, MAX_SIGMA)
    fit, scale_held = fit.without_undetermined(ACCEL_SCALE, MAX_SCALE_SIGMA)
    fit, skew_held = fit.without_undetermined(ACCEL_SKEW, MAX_SKEW_SIGMA)
    correction = accel_correction(fit.errors)
    residual = max(full.residual, full.norm_residual)  # Both are fractions of gravity.
    plausible = MIN_ACCEL_GAIN < correction.gain < MAX_ACCEL_GAIN
    if residual > MAX_RESIDUAL or len(offset_held) > 1 or not plausible:
        report.state("accelerometer", "left out: the poses are too alike, or do not agree")
        return None
    error = np.linalg.inv(correction.matrix) - np.eye(3)
    sigma = GRAVITY * (fit if len(offset_held) else full).sigma(ACCEL_OFFSET)
    offset = f"{format_vector(correction.offset)} m/s² (±{sigma:.3f})"
    scale = f"{format_vector(100 * error.diagonal())} % (±{100 * fit.sigma(ACCEL_SCALE):.2f})"
    report.state("accel offset", with_omissions(offset, offset_held))
    report.state("accel scale error", with_omissions(scale, scale_held))
    report.state("accel skew", with_omissions(_out_of_square(error), skew_held))
    return correction


def _out_of_square(error: Floats) -> str:
    """As text, the degrees by which I + `error` skews the axis pairs yz, zx and xy from 90°."""
    return f"out of square by {format_vector(np.degrees(error + error.T)[[1, 2, 0], [2, 0, 1]])}°"
