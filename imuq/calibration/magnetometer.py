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
    """A magnetometer's fitted correction, with the readings that it was fitted to."""

    t: Floats  # (n,) s.
    readings: Floats  # (n, 3) uncorrected means over INTERVAL_SECONDS, in the log's unit.
    correction: Correction
    strength: float  # The median norm of the corrected readings, in that unit.
    determined: bool  # Whether the motion determines enough of the correction for it to be saved.

    @property
    def covered(self) -> Mask:
        """A (BANDS, SECTORS) mask of the body directions that an undisturbed field ever had."""
        field = self.correction.apply(self.readings)
        undisturbed = np.abs(np.linalg.norm(field, axis=1) / self.strength - 1) < MAX_FIELD_RESIDUAL
        x, y, z = field[undisturbed].T
        directions = np.sin(np.arctan2(z, np.hypot(x, y))), np.arctan2(y, x)
        return np.histogram2d(*directions, (BANDS, SECTORS), [(-1, 1), (-np.pi, np.pi)])[0] > 0


def fit_magnetometer(
    log: Iterable[Samples], rests: Sequence[Rest], gyro_matrix: Floats, report: Report
) -> tuple[FieldFit | None, bool]:
    """Fit and report the hard and soft iron. Returns (fit, False); or (None, True) if the fit is
    rejected; or (None, False) with no magnetometer or no turn. `gyro_matrix` corrects the gyro."""
    if next(iter(log)).mag is None:
        return None, False
    bias = BiasCurve.through(rests) if rests else BiasCurve(np.zeros(1), np.zeros((1, 3)))
    t, clock, attitudes, readings = _interval_means(log, rests, bias, gyro_matrix)
    if not len(turning := turning_rows(clock, attitudes, readings)):
        report.state("magnetometer", "unknown: it takes readings while the sensor turns")
        return None, False
    iron = fit_iron(clock, attitudes, readings)
    if iron and not rests:  # The fit follows a bias only to first order, so take it out and repeat.
        bias = replace(bias, rates=iron.gyro_bias[None])
        t, clock, attitudes, readings = _interval_means(log, rests, bias, gyro_matrix)
        iron = fit_iron(clock, attitudes, readings)
    if iron is None or not _is_plausible(iron):
        report.add(MAG_REJECTED)
        return None, True
    correction, determined = _determined_part(iron, _single_axis(attitudes[turning]), report)
    strength = float(np.median(np.linalg.norm(correction.apply(readings), axis=1)))
    field_fit = FieldFit(t, readings, correction, strength, determined)
    if determined:
        residual, covered = iron.residual / strength, field_fit.covered.mean()
        quality = f"fitted within {residual:.1%}, in {covered:.0%} of directions"
        report.state("field", f"{strength:.3g}, {quality}")
    return field_fit, False


def _interval_means(
    log: Iterable[Samples], rests: Sequence[Rest], bias: BiasCurve, matrix: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Means over each INTERVAL_SECONDS: time, clock, (3, 3) attitude and magnetometer reading.
    The clock is the time plus FIELD_WINDOW_SECONDS per gap or clipped row, so that no window of the
    fit spans one. The attitudes are integrated from the rates `matrix` (gyro − `bias`). The middle
    of a long rest is left out."""
    middles = [
        replace(r, start=r.start + FIELD_WINDOW_SECONDS, end=r.end - FIELD_WINDOW_SECONDS)
        for r in rests
    ]
    middles = [rest for rest in middles if rest.duration > 0]
    integrator, breaks, pieces = GyroIntegrator(method="coning"), np.zeros(1), []
    for block in log:
        assert block.mag is not None
        (track,) = integrator.push(replace(block, gyro=(block.gyro - bias.at(block.t)) @ matrix.T))
        breaks = breaks[-1] + np.cumsum(block.marked(Mark.GAP) | block.marked(Mark.CLIPPED))
        clock = block.t + FIELD_WINDOW_SECONDS * breaks
        usable = np.isfinite(block.mag).all(axis=1) & ~mark_rests(block, middles).marked(Mark.REST)
        attitudes = to_matrix(track.q).reshape(-1, 9)
        table = np.column_stack([np.ones(len(block)), block.t, clock, attitudes, block.mag])
        pieces.append(_interval_sums(table[usable]))
    sums = _interval_sums(np.concatenate(pieces))
    means = sums[:, 1:] / sums[:, :1]
    return means[:, 0], means[:, 1], means[:, 2:11].reshape(-1, 3, 3), means[:, 11:]


def _interval_sums(table: Floats) -> Floats:
    """Add up the consecutive rows whose clock is in one INTERVAL_SECONDS. A row may be a sum
    already: column 0 is its number of samples, and column 2 the sum of their clocks."""
    intervals = table[:, 2] / table[:, 0] // INTERVAL_SECONDS
    return np.add.reduceat(table, np.flatnonzero(np.diff(intervals, prepend=np.nan)))


def _turn_and_stretches(matrix: Floats) -> tuple[Floats, Floats]:
    """Split the inverse of a correction matrix, which is the sensor's distortion, into a rotation
    vector in rad and three principal gains, largest first (a polar decomposition)."""
    left, stretches, right = np.linalg.svd(np.linalg.inv(matrix))
    return to_rotvec(from_matrix(left @ right)), stretches


def _is_plausible(iron: Iron) -> bool:
    """Whether the residual, rotation and ratio of gains are within limits, with no reflection.
    A wrong axis map fits closely too, but needs a larger rotation than iron causes, or a mirror."""
    turn, stretches = _turn_and_stretches(iron.matrix)
    close = iron.residual < MAX_FIELD_RESIDUAL * iron.strength
    small = math.hypot(*turn) < MAX_TURN and stretches[0] < MAX_STRETCH * stretches[-1]
    return bool(close and small and np.linalg.det(iron.matrix) > 0)


def _single_axis(attitudes: Floats) -> Floats | None:
    """The body's unit axis if (n, 3, 3) attitudes sweep round it alone, as in a car; else None."""
    _, lengths, axes = np.linalg.svd(attitudes.mean(axis=0))  # A fixed axis keeps length 1.
    return axes[0] if lengths[0] > STEADY_AXIS and lengths[1] < SWEPT_AXIS else None


def _determined_part(full: Iron, axis: Floats | None, report: Report) -> tuple[Correction, bool]:
    """Zero a fit's undetermined terms and report it; return the correction and whether to save it.
    It is saved if the `full` fit determines the offset in all directions. If the body turned about
    a single `axis`, the offset across that axis suffices, for as long as the body keeps to it."""
    limit = MAX_OFFSET_SIGMA * full.strength
    fit, soft_held = full.without_undetermined(SOFT, MAX_SOFT_SIGMA)
    fit, turn_held = fit.without_undetermined(TURN, MAX_TURN_SIGMA)
    unknown, sigma, planar = full.undetermined_directions(OFFSET, limit), full.sigma(OFFSET), False
    if axis is not None and len(unknown):
        if planar := math.hypot(*unknown @ axis) > SWEPT_AXIS:  # The unknown offset is along it.
            fit = fit.constrained(OFFSET, axis[None])
        unknown, sigma = fit.undetermined_directions(OFFSET, limit), fit.sigma(OFFSET)
    if len(unknown):
        report.state("magnetometer", "unknown: the sensor turned too little")
        return Correction(fit.offset, fit.matrix), False

    decimals = max(2 - math.floor(math.log10(fit.strength)), 0)  # Three digits of the strength.
    offset = ", ".join(f"{value:z.{decimals}f}" for value in fit.offset)
    share = sigma / fit.strength
    report.state("hard iron", f"{offset} in the log's unit (±{100 * share:.2f} % of the field)")
    turn, stretches = _turn_and_stretches(fit.matrix)
    gains = f"gains from {stretches[-1]:.3f} to {stretches[0]:.3f} (±{fit.sigma(SOFT):.4f})"
    report.state("soft iron", with_omissions(gains, soft_held))
    angles = format_vector(np.degrees(turn))
    turned = f"turned by {angles}° (±{math.degrees(fit.sigma(TURN)):.2f})"
    report.state("mag alignment", with_omissions(turned, turn_held))

    if planar and axis is not None:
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
