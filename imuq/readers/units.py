"""A sensor's unit: from the option, else the header, else the known logger, else the evidence."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from imuq.consistency.gravity import AS_READ, CONVINCING, best_rival, near
from imuq.consistency.statistics import CLEAR, RARE_LIMIT, Evidence, resolution, weigh
from imuq.consistency.windows import PROBES, SPAN_SECONDS, Sampler
from imuq.errors import ImuqError
from imuq.options import ReadSettings
from imuq.readers.columns import WITHOUT_GRAVITY, Triple, sensor_named_in
from imuq.readers.loggers import (
    FULL_SCALE_COUNTS,
    identify,
    stated_count_size,
    stated_range,
    stated_scale,
)
from imuq.readers.table import Header
from imuq.report import spoken
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.sampling import JUDGED_ROWS, Cadence
from imuq.stream import Floats, Mark, show
from imuq.units import (
    ACCEL_UNITS,
    COUNTS,
    DEG,
    DEG_S,
    DEGREE,
    GRAVITY,
    GYRO_UNITS,
    M_S2,
    MILLI_G,
    RAD,
    RAD_S,
    G,
    Unit,
    split_unit,
)

RANGES_DPS = (125, 250, 500, 1000, 2000, 4000)
PER_SECOND = {RAD: RAD_S, DEG: DEG_S}
VELOCITY_STEPS = "m/s a step"


class Basis(Enum):
    """What a unit rests on."""

    OPTION = auto()
    HEADER = auto()
    EVIDENCE = auto()
    ASSUMED = auto()


@dataclass(frozen=True)
class Scale:
    """How a sensor's values become SI, and how that is known."""

    unit: Unit
    evidence: str
    factor: float = 1.0
    """Values are multiplied by this, then read in the unit."""
    basis: Basis = Basis.HEADER

    @property
    def to_si(self) -> float:
        return self.factor * self.unit.size

    @property
    def increments(self) -> bool:
        """Whether each value is the angle of its step."""
        return self.unit in PER_SECOND

    def __str__(self) -> str:
        name = self.unit.name + " a step" * self.increments
        return name if self.factor == 1 else f"{self.factor:.6g} × {name}"


@dataclass(frozen=True, eq=False)
class FirstRows:
    """A log's first readings as written, which decide its units. `t` is None without a clock."""

    t: Floats | None
    gyro: Floats
    accel: Floats | None = None
    mag: Floats | None = None

    @cached_property
    def cadence(self) -> Cadence:
        return Cadence() if self.t is None else Cadence.of(self.t[:JUDGED_ROWS])

    @cached_property
    def resolution(self) -> float:
        return resolution(self.gyro[:JUDGED_ROWS])

    @cached_property
    def peak(self) -> float:
        """The gyro's largest reading on any axis, a few spikes aside."""
        largest = np.maximum.reduce(np.abs(self.gyro.T))
        spikes = min(len(largest) // 50, 3 + len(largest) // 500)
        return float(np.partition(largest, -1 - spikes)[-1 - spikes])

    def evidence(self, accel: Scale | None, slower: float = 1.0) -> Evidence | None:
        """The clock is not repaired yet, so the rows are taken to be even between its leaps."""
        step = (self.cadence.step or 0.01) * slower
        rows = Samples(
            np.arange(len(self.gyro), dtype=np.float64) * step, gyro=self.gyro, mag=self.mag
        )
        if accel and self.accel is not None:
            rows = replace(rows, accel=self.accel * accel.to_si)
        if self.t is not None:
            leaps = np.abs(np.diff(self.t, prepend=self.t[0])) > self.cadence.leap
            rows = rows.mark(Mark.GAP, leaps)
        show([rows], sampler := Sampler(step))
        return Evidence(spans) if (spans := sampler.spans()) else None

    @cached_property
    def gravity(self) -> float:
        """The accelerometer's size where the gyro is calmest, as on a launch pad; or 0."""
        if self.accel is None:
            return 0.0
        sizes = length(self.accel)[:, 0]
        rows = np.flatnonzero(sizes > 0)
        if not len(rows):
            return 0.0
        run = max(1, min(len(rows) // 10, 100))
        runs = rows[: len(rows) // run * run].reshape(-1, run)
        unrest = length(self.gyro)[runs].mean(axis=(1, 2))
        calmest = runs[np.argsort(unrest, kind="stable")[: max(1, len(runs) // 10)]]
        means = length(self.accel[calmest].mean(axis=1))[:, 0]
        size = float(np.median(sizes[calmest]))
        return size if np.median(means) > size / 2 else 0.0


def accel_scale(header: Header, triple: Triple, settings: ReadSettings, rows: FirstRows) -> Scale:
    """The accelerometer's scale."""
    logger = identify(header)
    factor = settings.accel_scale or (stated_scale(header, "accel") or 1.0) * logger.accel_sign
    size = rows.gravity * abs(factor)
    if settings.accel_unit:
        scale = Scale(ACCEL_UNITS[settings.accel_unit], "--accel-unit", factor, Basis.OPTION)
    elif (stated := _stated_unit(header, triple, "accel"))[0]:
        scale = Scale(stated[0], stated[1], factor)
    # ROS calls its accelerometer linear_acceleration, gravity and all.
    elif (WITHOUT_GRAVITY.search(triple.words) and logger.name != "ROS") or not (
        unit := gravity_unit(size, rows.cadence.step) or _unit_by_order(size)
    ):
        return Scale(M_S2, "assumed", factor, Basis.ASSUMED)
    else:
        scale = Scale(unit, "the size of gravity", factor, Basis.EVIDENCE)
    if scale.unit != COUNTS:
        return scale
    size = size or GRAVITY
    per_g = 2.0 ** round(math.log2(size))
    if span := stated_range(header, "accel"):
        per_g = FULL_SCALE_COUNTS / span if near(FULL_SCALE_COUNTS / span, size) else per_g
    per_g = per_g if near(per_g, size) and (span or abs(size / per_g - 1) < 0.1) else size
    return replace(scale, unit=Unit(f"counts, {per_g:.0f} to a g", "accel", GRAVITY / per_g))


def gravity_unit(size: float, step: float = 0.0) -> Unit | None:
    """The unit in which gravity has about this size. With a step, it may be that step's m/s."""
    per_step = [Unit(VELOCITY_STEPS, "accel", 1 / step)] if 0 < step < 0.05 else []
    for unit in M_S2, G, MILLI_G, *per_step:
        if 0.8 < size * unit.size / GRAVITY < 1.25:
            return unit
    return COUNTS if any(0.9 < size / 2**bits < 1.1 for bits in range(11, 15)) else None


def _unit_by_order(size: float) -> Unit | None:
    """Vigorous motion or an offset moves the size from gravity's, but not threefold."""
    return COUNTS if size > 3 * GRAVITY else M_S2 if size > 3 else G if size > 0.6 else None


def gyro_scale(
    header: Header, triple: Triple, settings: ReadSettings, rows: FirstRows, accel: Scale | None
) -> Scale:
    """The gyro's scale."""
    if settings.gyro_range:
        return Scale(DEG_S, "--gyro-range", settings.gyro_range / FULL_SCALE_COUNTS, Basis.OPTION)
    factor = settings.gyro_scale or stated_scale(header, "gyro") or 1.0
    if settings.gyro_unit:
        return Scale(GYRO_UNITS[settings.gyro_unit], "--gyro-unit", factor, Basis.OPTION)
    stated, evidence = _stated_unit(header, triple, "gyro")
    if stated and stated.quantity == "angle" and stated not in PER_SECOND:
        stated, factor = DEG, factor * stated.size / DEGREE
    if stated and stated != COUNTS and stated not in PER_SECOND:
        return Scale(stated, evidence, factor)

    counts = factor == 1 and (stated == COUNTS or _are_counts(rows.gyro))
    if counts and (size := stated_count_size(header)):
        counts, (factor, unit_of_count) = False, size
        if unit_of_count:
            return Scale(unit_of_count, "the text above the data", factor)
    if counts:
        return _scale_of_whole_numbers(header, rows, accel)

    # The likelier of two units comes first. Increments need a sign of their own to be proposed.
    units = [PER_SECOND[stated], stated] if stated else [RAD_S, DEG_S]
    if accel and accel.unit.name == VELOCITY_STEPS:
        units = [stated, PER_SECOND[stated]] if stated else [RAD, DEG, RAD_S, DEG_S]
    units = [unit for unit in units if rows.cadence.step or unit not in PER_SECOND]
    sizes = [factor * unit_size(unit, rows.cadence.step) for unit in units]
    peak = rows.peak
    if peak * min(map(abs, sizes)) > RARE_LIMIT:
        raise _unscaled(header, rows, accel, factor, "too large for rad/s or deg/s")
    scores = weigh(rows.evidence(accel), peak, rows.resolution, sizes)
    totals = [score.total + rank for rank, score in enumerate(scores)]
    best, *others = np.argsort(totals, kind="stable").tolist()
    if others and totals[others[0]] - totals[best] >= CLEAR:
        return Scale(
            units[best], scores[best].reason_over(scores[others[0]]), factor, Basis.EVIDENCE
        )
    if units[0] in PER_SECOND:
        return Scale(units[0], "as the accelerometer is", factor, Basis.ASSUMED)
    return Scale(
        units[0], "header, taken to mean per second" if stated else "assumed", factor, Basis.ASSUMED
    )


def clock_factor(rows: FirstRows, gyro: Scale, accel: Scale | None) -> float | None:
    """The power of ten on the unit of time with which the sensors agree best, if any."""
    if gyro.increments or (rows.accel is None and rows.mag is None):
        return 1.0
    sizes = [gyro.factor * unit.size for unit in (RAD_S, DEG_S)]
    scales = np.array([gyro.to_si] if gyro.basis in (Basis.OPTION, Basis.HEADER) else sizes)
    gains = {}
    for factor in 1.0, 10.0, 0.1, 100.0, 1000.0, 0.001:
        if factor * rows.cadence.step < SPAN_SECONDS / PROBES:
            evidence = rows.evidence(accel, factor)
            witnesses = filter(None, [evidence.witness, evidence.field] if evidence else [])
            gains[factor] = max((each.support(scales)[0].max() for each in witnesses), default=0)
            if gains.get(1.0, 0) >= CONVINCING:
                break
    best = max(gains, key=gains.__getitem__, default=1.0)
    return best if gains.get(best, 0) >= CONVINCING else None


def unit_size(unit: Unit, step: float) -> float:
    """The rad/s that one of a gyro's unit stands for."""
    return unit.size / (step or 1.0) if unit in PER_SECOND else unit.size


def _scale_of_whole_numbers(header: Header, rows: FirstRows, accel: Scale | None) -> Scale:
    if 0.8 < _fitted_size(rows, accel) / DEGREE < 1.25:
        return Scale(DEG_S, "agreement with gravity", 1.0, Basis.EVIDENCE)
    raise _unscaled(header, rows, accel, 1.0, "whole numbers that look like raw counts")


def _fitted_size(rows: FirstRows, accel: Scale | None) -> float:
    """The rad/s to a unit of the values with which gravity agrees, or NaN."""
    if rows.t is None or not (evidence := rows.evidence(accel)):
        return math.nan
    start = 0.1 / (rows.peak or 1.0)  # Far too slow, so that the right size is a rival.
    witness = Evidence(evidence.spans.scaled(start * AS_READ)).witness
    rival = witness and best_rival(witness)
    return start * rival.scale if rival else math.nan


def _unscaled(
    header: Header, rows: FirstRows, accel: Scale | None, factor: float, what: str
) -> ImuqError:
    options: list[str] = []
    if math.isfinite(size := _fitted_size(rows, accel)):
        ranges = [dps for dps in RANGES_DPS if near(size * FULL_SCALE_COUNTS, dps * DEGREE)]
        options = [f"--gyro-scale={size:.3g}", "--gyro-unit=rad/s"]
        if near(size, DEGREE / 1000) and factor == 1:
            options = ["--gyro-unit=mdps"]
        elif ranges and factor == 1:
            options = [f"--gyro-range={ranges[0]}"]
    advice = f" Gravity suggests {spoken(options)}." if options else ""
    peak = rows.peak * abs(factor)
    return ImuqError(
        f"The gyro values of {header.source} reach {peak:.6g}: {what}",
        f"Give the sensor's range with --gyro-range DPS, or --gyro-scale and --gyro-unit.{advice}",
        options=options,
    )


def _stated_unit(header: Header, triple: Triple, sensor: str) -> tuple[Unit | None, str]:
    units = {split_unit(header.names[column])[1] for column in triple.columns}
    stated = {unit for unit in units if unit and unit.quantity in (sensor, "counts")}
    if len(stated) > 1:
        names = " and ".join(sorted(unit.name for unit in stated))
        raise ImuqError(
            f"{header.source} gives the {sensor}'s axes different units, {names}",
            f"Correct the header, or give the one unit with --{sensor}-unit.",
        )
    if stated:
        return stated.pop(), header.evidence
    logger = identify(header)
    if known := logger.gyro_unit if sensor == "gyro" else logger.accel_unit:
        return known, f"as {logger.name} writes it"
    if sensor == "gyro" and (angle := units.pop()) and angle.quantity == "angle":
        return angle, header.evidence
    for line in reversed(header.preamble):
        words, unit = split_unit(line)
        about_readings = not any(map(str.isdigit, words))  # Not `Gyro range: 500 deg/s`.
        about_sensor = sensor_named_in(line) == sensor or "unit" in words
        if unit and unit.quantity == sensor and about_readings and about_sensor:
            return unit, "the text above the data"
    return None, ""


def _are_counts(values: Floats) -> bool:
    """Whole numbers, and more varied than a table typed by hand."""
    return bool(np.all(values == np.rint(values))) and len(np.unique(values)) > 8


def steady_size(readings: Floats) -> float:
    """The median length of (n, 3) readings if it is about constant, as gravity's is; else 0."""
    sizes = length(readings[:: max(1, len(readings) // 4000)])[:, 0]
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes):
        return 0.0
    lower, median, upper = np.percentile(sizes, [25, 50, 75])
    return float(median) if upper - lower < 0.5 * median else 0.0
