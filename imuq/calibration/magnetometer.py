"""A magnetometer's calibration from a log in which it turns, and the directions that it lacks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imuq.calibration.bias import BiasCurve
from imuq.calibration.iron import (
    FIELD_WINDOW_SECONDS,
    OFFSET,
    SOFT,
    TURN,
    Iron,
    fit_iron,
    turning_rows,
)
from imuq.calibration.model import Correction
from imuq.calibration.multi_position import format_vector, with_omissions
from imuq.consistency.stationary import Rest, mark_rests
from imuq.integrators.gyro import GyroIntegrator
from imuq.report import Finding, Report
from imuq.rotation import from_matrix, to_matrix, to_rotvec
from imuq.samples import Samples
from imuq.stream import Floats, Mark, Mask

INTERVAL_SECONDS = 0.1  # Attitudes and readings are averaged over this long for the fit.
MAX_SOFT_SIGMA, MAX_TURN_SIGMA = 0.02, math.radians(1)  # A gain, and rad. Less certain terms are 0.
MAX_OFFSET_SIGMA, FINE_OFFSET_SIGMA, MAX_FIELD_RESIDUAL = 0.1, 0.02, 0.2  # Of the field's strength.
MAX_STRETCH = 3.0  # The most that soft iron may strengthen the field one way, against another.
MAX_TURN = math.radians(63)  # rad. Any larger rotation is nearer to another axis map.
# The length of a body axis's mean direction if it kept within some 25°, or swept a half turn.
STEADY_AXIS, SWEPT_AXIS = 0.9, 0.7
# Cells of equal area on the sphere: even steps of z, and of the angle about z.
BANDS, SECTORS = 6, 12
TUMBLE = "Turn the sensor every way for a minute, on one spot, away from steel and magnets."
MAG_REJECTED = Finding(
    "magnetometer",
    "the magnetometer is left out, because its readings do not follow the gyro's turns",
    "Check its axes (--mag-axes) and the gyro's unit with `imuq inspect`. "
    "If they are right, record again away from steel and magnets.",
)


@dataclass(frozen=True, eq=False)
class FieldFit:
    """The fitted readings and their times, with the correction and the field's strength."""

    t: Floats
    readings: Floats
    correction: Correction
    strength: float
    determined: bool  # Whether the motion determines enough of the correction for it to be saved.

    @property
    def covered(self) -> Mask:
        """(BANDS, SECTORS): whether an undisturbed field ever pointed that way in the body."""
        field = self.correction.apply(self.readings)
        undisturbed = np.abs(np.linalg.norm(field, axis=1) / self.strength - 1) < MAX_FIELD_RESIDUAL
        x, y, z = field[undisturbed].T
        directions = np.sin(np.arctan2(z, np.hypot(x, y))), np.arctan2(y, x)
        return np.histogram2d(*directions, (BANDS, SECTORS), [(-1, 1), (-np.pi, np.pi)])[0] > 0


def fit_magnetometer(
    log: Iterable[Samples], rests: Sequence[Rest], gyro_matrix: Floats, report: Report
) -> tuple[FieldFit | None, bool]:
    """Fit the iron and report it. Returns the fit or None, and whether it was rejected."""
    if next(iter(log)).mag is None:
        return None, False
    bias = BiasCurve.through(rests) if rests else BiasCurve(np.zeros(1), np.zeros((1, 3)))
    t, clock, attitudes, readings = _means(log, rests, bias, gyro_matrix)
    if not len(turning := turning_rows(clock, attitudes, readings)):
        report.state("magnetometer", "unknown: it takes readings while the sensor turns")
        return None, False
    iron = fit_iron(clock, attitudes, readings)
    if iron and not rests:  # The fit follows a bias only to first order, so take it out and repeat.
        bias = replace(bias, rates=iron.drift[None])
        t, clock, attitudes, readings = _means(log, rests, bias, gyro_matrix)
        iron = fit_iron(clock, attitudes, readings)
    if iron is None or not _is_plausible(iron):
        report.add(MAG_REJECTED)
        return None, True
    correction, determined = _determined(iron, _single_axis(attitudes[turning]), report)
    strength = float(np.median(np.linalg.norm(correction.apply(readings), axis=1)))
    field_fit = FieldFit(t, readings, correction, strength, determined)
    if determined:
        residual, covered = iron.residual / strength, field_fit.covered.mean()
        quality = f"fitted within {residual:.1%}, in {covered:.0%} of directions"
        report.state("field", f"{strength:.3g}, {quality}")
    return field_fit, False


def _means(
    log: Iterable[Samples], rests: Sequence[Rest], bias: BiasCurve, matrix: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Means over each INTERVAL_SECONDS: time, a clock that jumps at gaps, attitude and reading.
    The attitudes are integrated from the corrected gyro. The middle of a long rest is left out."""
    middles = [
        replace(r, start=r.start + FIELD_WINDOW_SECONDS, end=r.end - FIELD_WINDOW_SECONDS)
        for r in rests
    ]
    middles = [rest for rest in middles if rest.duration > 0]
    integrator, losses, pieces = GyroIntegrator(method="coning"), np.zeros(1), []
    for block in log:
        assert block.mag is not None
        (track,) = integrator.push(replace(block, gyro=(block.gyro - bias.at(block.t)) @ matrix.T))
        losses = losses[-1] + np.cumsum(block.marked(Mark.GAP) | block.marked(Mark.CLIPPED))
        clock = block.t + FIELD_WINDOW_SECONDS * losses
        rows = np.isfinite(block.mag).all(axis=1) & ~mark_rests(block, middles).marked(Mark.REST)
        attitudes = to_matrix(track.q).reshape(-1, 9)
        table = np.column_stack([np.ones(len(block)), block.t, clock, attitudes, block.mag])
        pieces.append(_interval_sums(table[rows]))
    sums = _interval_sums(np.concatenate(pieces))
    means = sums[:, 1:] / sums[:, :1]
    return means[:, 0], means[:, 1], means[:, 2:11].reshape(-1, 3, 3), means[:, 11:]


def _interval_sums(table: Floats) -> Floats:
    """Add up the rows of each interval. Column 0 counts samples, and column 2 sums their clock."""
    intervals = table[:, 2] / table[:, 0] // INTERVAL_SECONDS
    return np.add.reduceat(table, np.flatnonzero(np.diff(intervals, prepend=np.nan)))


def _turn_and_stretches(matrix: Floats) -> tuple[Floats, Floats]:
    """The polar decomposition of the errors that a matrix undoes: a rotation vector, and gains."""
    left, stretches, right = np.linalg.svd(np.linalg.inv(matrix))
    return to_rotvec(from_matrix(left @ right)), stretches


def _is_plausible(iron: Iron) -> bool:
    """Whether the fit is close and could be iron. A wrong axis map fits too, but is not iron."""
    turn, stretches = _turn_and_stretches(iron.matrix)
    close = iron.residual < MAX_FIELD_RESIDUAL * iron.strength
    small = math.hypot(*turn) < MAX_TURN and stretches[0] < MAX_STRETCH * stretches[-1]
    return bool(close and small and np.linalg.det(iron.matrix) > 0)


def _single_axis(attitudes: Floats) -> Floats | None:
    """The axis about which the body went round, if it turned about no other, as a vehicle does."""
    _, lengths, axes = np.linalg.svd(attitudes.mean(axis=0))
    return axes[0] if lengths[0] > STEADY_AXIS and lengths[1] < SWEPT_AXIS else None


def _determined(whole: Iron, axis: Floats | None, report: Report) -> tuple[Correction, bool]:
    """Report the part of the fit that the motion determines; return it and whether to save it.

    The offset must be known whatever the matrix is. But rotation about a single `axis` gives the
    centre of the readings' circle, which is enough for as long as the body keeps to that axis.
    """
    limit = MAX_OFFSET_SIGMA * whole.strength
    fit, soft_held = whole.determined(SOFT, MAX_SOFT_SIGMA)
    fit, turn_held = fit.determined(TURN, MAX_TURN_SIGMA)
    unknown, sigma, level = whole.unknown(OFFSET, limit), whole.sigma(OFFSET), False
    if axis is not None and len(unknown):
        if level := math.hypot(*unknown @ axis) > SWEPT_AXIS:
            fit = fit.holding(OFFSET, axis[None])
        unknown, sigma = fit.unknown(OFFSET, limit), fit.sigma(OFFSET)
    if len(unknown):
        report.state("magnetometer", "unknown: the sensor turned too little")
        return Correction(fit.offset, fit.matrix), False

    decimals = max(2 - math.floor(math.log10(fit.strength)), 0)
    offset = ", ".join(f"{value:z.{decimals}f}" for value in fit.offset)
    share = sigma / fit.strength
    report.state("hard iron", f"{offset} in the log's unit (±{100 * share:.2f} % of the field)")
    turn, stretches = _turn_and_stretches(fit.matrix)
    gains = f"gains from {stretches[-1]:.3f} to {stretches[0]:.3f} (±{fit.sigma(SOFT):.4f})"
    report.state("soft iron", with_omissions(gains, soft_held))
    angles = format_vector(np.degrees(turn))
    turned = f"turned by {angles}° (±{math.degrees(fit.sigma(TURN)):.2f})"
    report.state("mag alignment", with_omissions(turned, turn_held))

    if level and axis is not None:
        along = format_vector(axis * np.sign(max(axis, key=abs)))
        report.warn(
            "hard iron",
            f"the sensor turned about one axis only ({along}), so the hard iron along that axis "
            "is left out, and the calibration holds only while the sensor is not tilted",
            TUMBLE,
        )
    elif sigma > limit:
        report.warn("hard iron", f"the hard iron is uncertain by {share:.0%} of the field", TUMBLE)
    elif share > FINE_OFFSET_SIGMA or len(soft_held) or len(turn_held):
        report.hint("iron", "more motion would show the magnetometer's errors better", TUMBLE)
    return Correction(fit.offset, fit.matrix), True
