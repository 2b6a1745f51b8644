"""Checks of the accelerometer against gravity's norm, and of the magnetometer against the gyro."""

from dataclasses import replace

import numpy as np

from imuq.checks.results import ACCEL_CHECK, GYRO_CHECK, MAG_CHECK, CheckResults
from imuq.consistency.gravity import UNCHANGED
from imuq.consistency.hypotheses import same_scale
from imuq.consistency.magnetic import POOR_FIT, MagneticResidual
from imuq.consistency.stationary import MAX_BIAS
from imuq.consistency.statistics import WindowStatistics
from imuq.consistency.windows import Windows, bin_std
from imuq.readers.units import Scale, gravity_unit
from imuq.report import Finding, as_typed
from imuq.rotation.algebra import length
from imuq.stream import Floats
from imuq.units import ACCEL_UNITS, GRAVITY

# These kinds are warnings if the track uses the sensor. A `mag offset` never is: fusion learns it.
ACCEL_FAULTS = "accel unit", "accel offset", "accel clipping", "no gravity"
MAG_FAULTS = "mag axes", "mag disturbed", "frozen mag"
SENSOR_FAULTS = *ACCEL_FAULTS, *MAG_FAULTS, "mag offset"

MIN_GRAVITY = 0.5  # g. An accelerometer that reads less has had gravity removed.
REST_NORM_TOLERANCE = 0.07  # g. An offset of this size tilts the track by 4°.
MOVING_NORM_TOLERANCE = 3 * REST_NORM_TOLERANCE  # g, in a log with no rest.
SAME_NORM = REST_NORM_TOLERANCE / 3  # g. Rests with norms this close give the vertical.
REST_PERCENTILES = 20, 80  # An offset shows in some poses only, and a few "rests" may be false.

# Clipping is a flat top at a common range, in two windows in which the force otherwise varies.
ACCEL_RANGES, ACCEL_RANGE_TOLERANCE = GRAVITY * np.array([2, 4, 8, 16, 32]), 0.04  # m/s²; of that.
SAME_LEVEL, MIN_CLIPPED_STD = 0.995, 0.02  # Of the level.
MIN_CLIPPED_WINDOWS = 2

MAX_HARD_IRON = 0.3  # Of the field's strength.


def check_accelerometer(
    statistics: WindowStatistics, scale: Scale | None, results: CheckResults
) -> list[Finding]:
    """Findings on the accelerometer's range, unit and offset. The static norm test finds an offset:
    abs(|f| / g − 1) is too large, for the specific force f at rest, or else on average. Records in
    `results` which checks could be made, and the rests at which f gives the vertical."""
    if not statistics.has_accel.any():
        reason = "the log has no accelerometer"
        results.unchecked |= {GYRO_CHECK: reason, ACCEL_CHECK: reason}
        return []
    windows, findings = statistics.windows, _check_clipping(statistics.windows)
    rests = statistics.rests & statistics.has_accel
    if statistics.may_turn_steadily and not statistics.gravity_excludes_turn:
        rests = rests & (length(windows.rate)[:, 0] < MAX_BIAS)  # Leave out steady turns.
    if fault := _check_gravity_norm(statistics, scale, results):
        del results.unchecked[ACCEL_CHECK]
        return [*findings, fault]
    if rests.any():
        del results.unchecked[ACCEL_CHECK]
        norms = statistics.force_norms / GRAVITY
        norm = max(np.percentile(norms[rests], REST_PERCENTILES), key=lambda each: abs(each - 1))
        if abs(norm - 1) > REST_NORM_TOLERANCE:
            return [*findings, _offset_finding(f"{norm:.2f} g at rest")]
        results.rests = windows.take(rests & (np.abs(norms - norm) < SAME_NORM)) or None
    elif not findings:
        norm = statistics.moving_gravity_norm / GRAVITY
        if abs(norm - 1) > MOVING_NORM_TOLERANCE:
            return [_offset_finding(f"{norm:.2f} g on average")]
    return findings


def _check_gravity_norm(
    statistics: WindowStatistics, scale: Scale | None, results: CheckResults
) -> Finding | None:
    """A finding if gravity reads 1 g only in another unit than that of `scale`, or if it is absent
    (norm < MIN_GRAVITY, or no mean), in which case `results` notes the gyro as unchecked."""
    norm = statistics.gravity_norm / GRAVITY  # In g; 0 if the readings have no gravity.
    if scale and scale.unit in ACCEL_UNITS.values() and not same_scale(norm or 1, 1):
        unit = gravity_unit(statistics.gravity_norm / scale.unit.size)
        if options := tuple(f"--accel-unit={k}" for k in ACCEL_UNITS if ACCEL_UNITS[k] == unit):
            problem = f"read as {scale}, the accelerometer gives gravity a norm of {norm:.3g} g"
            remedy = f"It agrees with {as_typed(options)}."
            return Finding("accel unit", problem, remedy, 1, options)
    if norm >= MIN_GRAVITY and statistics.force_has_mean:
        return None
    results.unchecked[GYRO_CHECK] = "the accelerometer shows no gravity"
    return Finding(
        "no gravity",
        "the accelerometer shows no gravity, as if that was taken out",
        "It cannot give the tilt. Name the total acceleration with --accel or "
        "--accel-from, or check --accel-unit and --accel-scale.",
    )


def _offset_finding(reading: str) -> Finding:
    """The finding for a wrong norm of gravity. `reading` is text such as `1.12 g at rest`."""
    problem = f"the accelerometer reads {reading}, so it has an offset or a wrong scale"
    remedy = "That tilts the track. Measure it with `imuq calibrate`, and give --calibration."
    return Finding("accel offset", problem, remedy)


def _check_clipping(windows: Windows) -> list[Finding]:
    """A saturation check: a finding if the accelerometer's highest flat top (many readings at one
    peak) recurs in moving windows, and |level / range − 1| is small for one of ACCEL_RANGES."""
    level = windows.accel_flat_top.max()
    at_top = np.flatnonzero(windows.accel_flat_top > SAME_LEVEL * level)
    moving_count = np.count_nonzero(bin_std(windows.accel[at_top]) > MIN_CLIPPED_STD * level)
    at_range = np.abs(level / ACCEL_RANGES - 1).min() < ACCEL_RANGE_TOLERANCE
    if moving_count < MIN_CLIPPED_WINDOWS or not at_range:
        return []
    problem = f"the accelerometer clips at {level / GRAVITY:.2g} g, near {windows.place(at_top[0])}"
    remedy = "The tilt is less certain there. Record with a wider range."
    return [Finding("accel clipping", problem, remedy)]


def check_magnetometer(
    statistics: WindowStatistics, results: CheckResults
) -> tuple[list[Finding], Floats | None]:
    """Findings on a frozen, disturbed, misaligned or offset magnetometer. It is a parity check that
    R (m − b) is constant, for the gyro's rotation R and hard iron b. Also returns the matrix from
    its axes to the gyro's, up to the sign, or None if unknown. Updates `results.unchecked`."""
    windows = statistics.windows
    if not np.isfinite(windows.mag).any():
        results.unchecked[MAG_CHECK] = "the log has no magnetometer"
        return [], None
    if statistics.gravity_excludes_turn and statistics.rest_rate is not None:
        windows = windows.mapped(UNCHANGED, statistics.rest_rate)  # Subtract the gyro's bias.
    if not (magnetic := MagneticResidual(windows)).has_rotation:
        return [], None
    del results.unchecked[MAG_CHECK]
    if (row := magnetic.frozen_at) is not None:
        problem = f"the magnetometer is frozen while the sensor turns, at {windows.place(row)}"
        return [Finding("frozen mag", problem, "Check its driver, or use --fuse 6d.")], None
    found = magnetic.best_hypothesis(of_gyro=False)
    if found and found.unique:  # One axis map fits clearly best.
        magnetic = MagneticResidual(replace(windows, mag=windows.mag @ found.axes.T))
    elif found or magnetic.is_inconsistent:
        problem = "the magnetic field does not move as the gyro turns"
        remedy = (
            "Its axes may be other ones, or a magnet near. Turn the sensor about each axis, "
            "away from iron, and run `imuq inspect`; or use --fuse 6d."
        )
        return [Finding("mag axes" if found else "mag disturbed", problem, remedy)], None
    axes = found.axes if found else UNCHANGED if magnetic.residual < POOR_FIT else None
    if (offset := magnetic.relative_offset) <= MAX_HARD_IRON:
        return [], axes
    problem = f"the magnetometer has an offset (hard iron) of {offset:.2g} times the field"
    remedy = (
        "--fuse 9d learns it as the sensor turns; `imuq calibrate` measures it once for all logs."
    )
    return [Finding("mag offset", problem, remedy)], axes
