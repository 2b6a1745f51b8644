"""A sensor's unit: from the option, else the header, else the known logger, else the evidence."""

import math
from dataclasses import dataclass

import numpy as np

from imuq.blocks import Floats
from imuq.errors import ImuqError
from imuq.readers.meaning.columns import Triple
from imuq.readers.meaning.gravity import compare_with_gravity, gravity_unit, steady_size
from imuq.readers.meaning.loggers import identify, stated_scale
from imuq.readers.meaning.names import WITHOUT_GRAVITY, sensor_named_in
from imuq.readers.meaning.preamble import FULL_SCALE_COUNTS, stated_count_size
from imuq.readers.meaning.units import (
    COUNTS,
    DEG_S,
    DEGREE,
    M_S2,
    MILLI_G,
    RAD_S,
    G,
    Unit,
    split_unit,
)
from imuq.readers.sheet import Heading
from imuq.rotation.algebra import length
from imuq.samples import GRAVITY
from imuq.settings.reading import GYRO_UNITS, ReadSettings

RANGES_DPS = (125, 250, 500, 1000, 2000, 4000)
COMMON_LIMIT = 2100 * DEGREE
"""Just above what all but a few gyros can measure, rad/s."""
RARE_LIMIT = 4700 * DEGREE
"""Just above what any consumer gyro can measure, rad/s."""
ASSUMED = "assumed"
PER_SECOND_ASSUMED = "header, taken to mean per second"


@dataclass(frozen=True)
class Scale:
    """How a sensor's values become SI, and how that is known."""

    unit: Unit
    evidence: str
    factor: float = 1.0
    """Values are multiplied by this, then read in the unit."""

    @property
    def to_si(self) -> float:
        return self.factor * self.unit.size

    def __str__(self) -> str:
        return self.unit.name if self.factor == 1 else f"{self.factor:.6g} × {self.unit.name}"


def gyro_scale(
    heading: Heading,
    triple: Triple,
    settings: ReadSettings,
    t: Floats | None,
    values: Floats,
    accel: Floats | None,
) -> Scale:
    """The gyro's scale, given its first values as written and, if known, their times."""
    if settings.gyro_range:
        return Scale(DEG_S, "--gyro-range", settings.gyro_range / FULL_SCALE_COUNTS)
    factor = settings.gyro_scale or stated_scale(heading, "gyro") or 1.0
    if settings.gyro_unit:
        unit = Unit(settings.gyro_unit, "gyro", GYRO_UNITS[settings.gyro_unit])
        return Scale(unit, "--gyro-unit", factor)
    stated, evidence = _stated_unit(heading, triple, "gyro")
    if stated and stated != COUNTS:
        return Scale(stated, evidence, factor)

    counts = factor == 1 and (stated == COUNTS or _are_counts(values))
    if counts and (size := stated_count_size(heading)):
        counts, (factor, unit_of_count) = False, size
        if unit_of_count:
            return Scale(unit_of_count, "the text above the data", factor)
    return _by_evidence(heading, t, values * factor, accel, factor, counts)


def _by_evidence(
    heading: Heading,
    t: Floats | None,
    values: Floats,
    accel: Floats | None,
    factor: float,
    counts: bool,
) -> Scale:
    agreement = None if t is None or accel is None else compare_with_gravity(t, values, accel)
    fitted = agreement.scale if agreement else math.nan
    if not counts:
        for unit in RAD_S, DEG_S:
            if 1 / 3 < fitted / unit.size < 3:
                return Scale(unit, "agreement with gravity", factor)
    elif 0.8 < fitted / DEGREE < 1.25:
        return Scale(DEG_S, "agreement with gravity")
    peak = peak_rate(values)
    if counts or peak * DEGREE > RARE_LIMIT:
        raise ImuqError(_unscaled(heading, peak, fitted, counts))
    if peak > COMMON_LIMIT:
        return Scale(DEG_S, f"rates of {peak:.0f} are too large for rad/s", factor)
    return Scale(RAD_S, ASSUMED, factor)


def accel_scale(heading: Heading, triple: Triple, settings: ReadSettings, values: Floats) -> Scale:
    """The accelerometer's scale, given its first values as written."""
    logger = identify(heading)
    factor = settings.accel_scale or (stated_scale(heading, "accel") or 1.0) * logger.accel_sign
    if settings.accel_unit:
        units = {"m/s2": M_S2, "g": G, "mg": MILLI_G, "counts": COUNTS}
        unit, evidence = units[settings.accel_unit], "--accel-unit"
    else:
        stated, evidence = _stated_unit(heading, triple, "accel")
        # ROS calls its accelerometer linear_acceleration, gravity and all.
        if not stated and not (WITHOUT_GRAVITY.search(triple.words) and logger.name != "ROS"):
            stated, evidence = _unit_by_size(values * factor), "the size of gravity"
        unit, evidence = (stated, evidence) if stated else (M_S2, ASSUMED)
    if unit == COUNTS:
        size = _usual_size(values * factor) or GRAVITY
        per_g = 2.0 ** round(math.log2(size))
        per_g = per_g if abs(size / per_g - 1) < 0.1 else size
        unit = Unit(f"counts, {per_g:.0f} to a g", "accel", GRAVITY / per_g)
    return Scale(unit, evidence, factor)


def peak_rate(values: Floats) -> float:
    """The largest reading on any axis, a few spikes aside."""
    largest = np.abs(values).max(axis=1)
    spikes = min(len(largest) // 50, 3 + len(largest) // 500)
    return float(np.partition(largest, -1 - spikes)[-1 - spikes])


def _stated_unit(heading: Heading, triple: Triple, sensor: str) -> tuple[Unit | None, str]:
    units = {split_unit(heading.names[column])[1] for column in triple.columns}
    stated = {unit for unit in units if unit and unit.quantity in (sensor, "counts")}
    if len(stated) > 1:
        names = " and ".join(sorted(unit.name for unit in stated))
        raise ImuqError(
            f"{heading.source} gives the {sensor}'s axes different units, {names}. "
            f"Correct the header, or give the one unit with --{sensor}-unit."
        )
    if stated:
        return stated.pop(), heading.evidence
    logger = identify(heading)
    if known := logger.gyro_unit if sensor == "gyro" else logger.accel_unit:
        return known, f"as {logger.name} writes it"
    if sensor == "gyro" and (angle := units.pop()) and angle.quantity == "angle":
        return (RAD_S if angle.size == 1 else DEG_S), PER_SECOND_ASSUMED
    for line in reversed(heading.preamble):
        words, unit = split_unit(line)
        about_readings = not any(map(str.isdigit, words))  # Not `Gyro range: 500 deg/s`.
        about_sensor = sensor_named_in(line) == sensor or "unit" in words
        if unit and unit.quantity == sensor and about_readings and about_sensor:
            return unit, "the text above the data"
    return None, ""


def _usual_size(values: Floats) -> float:
    sizes = length(values[:: max(1, len(values) // 4000)])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if len(sizes) else 0.0


def _unit_by_size(values: Floats) -> Unit | None:
    """Vigorous motion raises the usual size above gravity's, but not threefold."""
    size = _usual_size(values)
    if unit := gravity_unit(steady_size(values)):
        return unit
    return COUNTS if size > 3 * GRAVITY else M_S2 if size > 3 else None


def _are_counts(values: Floats) -> bool:
    """Whole numbers, and more varied than a table typed by hand."""
    return bool(np.all(values == np.rint(values))) and len(np.unique(values[:4000])) > 8


def _unscaled(heading: Heading, peak: float, fitted: float, counts: bool) -> str:
    what = "whole numbers that look like raw counts" if counts else "too large for rad/s or deg/s"
    advice = ""
    if math.isfinite(fitted):
        span = fitted / DEGREE * FULL_SCALE_COUNTS
        near = [dps for dps in RANGES_DPS if 0.75 < span / dps < 1.33]
        option = f"--gyro-range {near[0]}" if near else f"--gyro-scale {fitted:.3g}"
        advice = f" Gravity suggests {option}."
    return (
        f"The gyro values of {heading.source} reach {peak:.6g}: {what}. Give the sensor's range "
        f"with --gyro-range DPS, or --gyro-scale and --gyro-unit.{advice}"
    )
