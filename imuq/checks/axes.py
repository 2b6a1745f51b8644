"""Which sensor's axes are wrong when they disagree, and the axis maps that correct them.
A map is a signed permutation matrix. A gyro Hypothesis is: true rates = scale · axes · readings."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from imuq.checks.accel_mag import check_magnetometer
from imuq.checks.gyro import is_confirmed
from imuq.checks.results import GYRO_CHECK, CheckResults
from imuq.consistency.gravity import UNCHANGED, ReferenceVector, clearest, fit_scale, untested_axes
from imuq.consistency.hypotheses import Hypothesis, axes_name
from imuq.consistency.magnetic import MagneticResidual
from imuq.consistency.statistics import WindowStatistics
from imuq.options import ReadSettings, compose_axes
from imuq.report import Finding, as_typed
from imuq.stream import Floats

# The z part of the first specific force, in g, shows which way up a sensor starts.
SIDEWAYS, UPRIGHT = 0.5, 0.9  # Its size is under the first on its side, over the second if level.
Z_UP = 5 / 6  # Above this it counts as z up, and below its negative as z down.


def check_axes(
    statistics: WindowStatistics, gyro: Hypothesis, reading: ReadSettings, results: CheckResults
) -> tuple[list[Finding], Floats]:
    """Findings on the axes and the magnetometer, and the map from the accelerometer's axes to the
    advised ones. `statistics` have the `gyro` hypothesis applied, so their gyro is in the
    accelerometer's axes. Records in `results` how the gyro agrees with gravity."""
    untested = _record_agreement(statistics.gravity, gyro, results)
    if not gyro.unique:  # Several axis maps fit equally well.
        problem = "the gyro's axes or signs disagree with the other sensors'"
        remedy = "Record a few slow tilts about each axis; `imuq inspect` then gives the --axes."
        return [Finding("axes", problem, remedy)], UNCHANGED
    findings, mag = check_magnetometer(statistics, results)  # `mag`: its map, or None.
    disagrees, frame, accel = not np.array_equal(gyro.axes, UNCHANGED), UNCHANGED, UNCHANGED
    problem = "the gyro's axes or signs disagree with how gravity moves"
    if disagrees and _accelerometer_is_wrong(statistics, gyro.axes, mag):
        problem = "the accelerometer's axes or signs disagree with how the gyro turns"
        frame = gyro.axes.T  # Keep the gyro's axes, and map the accelerometer to them.
        accel = max(frame, -frame, key=lambda each: _preference(statistics, each))
    mag = UNCHANGED if mag is None else frame @ mag
    mag = UNCHANGED if _is_plus_or_minus_identity(mag) else mag * _dip_sign(statistics, mag, accel)
    options = _axes_options(statistics, reading, (frame @ gyro.axes, accel, mag))
    if disagrees:
        remedy = f"All agree with {as_typed(options)}"
        if untested:
            remedy += f"; the sign of {' and '.join(untested)} could not be tested"
        if np.array_equal(gyro.axes, -UNCHANGED):
            mirrored = compose_axes(reading.axes, "-x,y,z")
            remedy += f". If the whole board is left-handed, give only --axes {mirrored}"
        findings.append(Finding("axes", problem, f"{remedy}.", options=options))
    elif options:
        problem = "the magnetometer's axes or signs disagree with how the gyro turns"
        remedy = f"It agrees with {as_typed(options)}; south of the equator, negate all three."
        findings.append(Finding("mag axes", problem, remedy, options=options))
    return findings, frame


def _record_agreement(
    gravity: ReferenceVector | None, gyro: Hypothesis, results: CheckResults
) -> str:
    """Write the gyro's scale, axes and RMS residual against gravity to `results.gravity`, if the
    motion confirmed or corrected the gyro. Returns any axes whose sign is untested, as `xz`."""
    if gravity is None or (not is_confirmed(gravity) and np.array_equal(gyro.matrix, UNCHANGED)):
        return ""
    del results.unchecked[GYRO_CHECK]
    clear, factor = clearest(gravity), fit_scale(gravity, UNCHANGED)  # Windows with the most tilt.
    above_floor = float(np.mean(clear.residuals(factor * UNCHANGED[None]) ** 2 - clear.floor**2))
    results.gravity = {
        "scale": gyro.scale * factor,
        "axes": axes_name(gyro.axes),
        "wander_deg": math.degrees(math.sqrt(max(above_floor, 0.0))),  # The RMS residual.
        "untested": (untested := untested_axes(clear, UNCHANGED)),
        "axes_agree": np.array_equal(gyro.axes, UNCHANGED),
        "unit_agrees": gyro.scale == 1,
    }
    return untested


def _is_plus_or_minus_identity(axes: Floats) -> bool:
    """Whether a signed permutation matrix is I or −I."""
    return bool(abs(np.trace(axes)) == 3)


def _first_force(statistics: WindowStatistics) -> Floats:
    """The (3,) mean specific force in the first window that has one, in g."""
    return statistics.windows.force[statistics.has_accel][0] / statistics.gravity_norm


def _accelerometer_is_wrong(statistics: WindowStatistics, gyro: Floats, mag: Floats | None) -> bool:
    """Whether to remap the accelerometer and not the gyro, given the maps of gyro and magnetometer
    to the accelerometer's axes. A two-of-three vote: yes if the magnetometer has the gyro's axes.
    With no `mag`, yes if the log starts on its side as read, but level in the gyro's axes."""
    if np.linalg.det(gyro) < 0:  # Rates in a mirror image are wrong in any case.
        return False
    if mag is not None:
        return _is_plus_or_minus_identity(gyro.T @ mag)
    up = _first_force(statistics)
    return bool(abs(up[2]) < SIDEWAYS and abs((gyro.T @ up)[2]) > UPRIGHT)


def _preference(statistics: WindowStatistics, accel_map: Floats) -> tuple[bool, float]:
    """The rank of an accelerometer's map, higher if better: starts z up, then fewer minuses."""
    return bool((accel_map @ _first_force(statistics))[2] > Z_UP), float(accel_map.sum())


def _dip_sign(statistics: WindowStatistics, mag_map: Floats, accel_map: Floats) -> int:
    """The factor ±1 on `mag_map` that makes the field dip down, as north of the equator. It is −1
    if Σ (m − b) · f > 0, for the field m, the hard iron b and the upward specific force f."""
    windows = statistics.windows
    mapped = replace(windows, mag=windows.mag @ (accel_map.T @ mag_map).T)
    upward = np.nansum((mapped.mag - MagneticResidual(mapped).offset) * windows.accel)
    return -1 if upward > 0 or (upward == 0 and mag_map.sum() < 0) else 1


def _axes_options(
    statistics: WindowStatistics, reading: ReadSettings, changes: Sequence[Floats]
) -> tuple[str, ...]:
    """The options, such as `--axes=x,-z,y`, that add the maps `changes` (gyro, accelerometer,
    magnetometer) to those in use. Each defaults to the one before; needless ones are left out."""
    options, default = [], "x,y,z"
    flags = "--axes", "--accel-axes", "--mag-axes"
    givens = reading.axes, reading.accel_axes, reading.mag_axes
    present = True, statistics.has_accel.any(), np.isfinite(statistics.windows.mag).any()
    sensors = zip(flags, givens, reading.axis_maps, changes, present, strict=True)
    for flag, given, current, change, has_sensor in sensors:
        if has_sensor:
            wanted = compose_axes(current, axes_name(change))
            if wanted != (compose_axes(given, None) if given else default):
                options.append(f"{flag}={wanted}")
            default = wanted
    return tuple(options)
