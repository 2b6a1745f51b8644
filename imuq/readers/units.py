"""Step 6: a sensor's unit, from the option, else the header or logger, else the readings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from imuq import units
from imuq.consistency import unit_scores
from imuq.consistency.gravity import MIN_SCORE, UNCHANGED
from imuq.consistency.hypotheses import best_hypothesis, same_scale
from imuq.consistency.statistics import WindowStatistics
from imuq.consistency.unit_scores import rank_units
from imuq.consistency.windows import COARSE_BINS, WINDOW_SECONDS, WindowSampler
from imuq.errors import ImuqError
from imuq.options import ReadSettings
from imuq.readers.columns import Triple, named_without_gravity, sensor_named_in, units_in_names
from imuq.readers.platforms import Platform
from imuq.readers.preamble import FULL_SCALE_COUNTS, stated_count_size, stated_range, stated_scale
from imuq.readers.table import Header, Rows
from imuq.readers.timing.clock import LIKELY_RATES_HZ, SLOW_RATE_HZ, Clock
from imuq.report import as_typed
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.sampling import ESTIMATION_ROWS, Sampling
from imuq.stream import Floats, Mark, observe_all
from imuq.units import COUNTS, DEG, DEG_S, DEGREE, GRAVITY, M_S2, MDPS, RAD, RAD_S, G, Unit

RANGES_DPS = (125, 250, 500, 1000, 2000, 4000)  # The full scales of common gyros.
PER_SECOND = {RAD: RAD_S, DEG: DEG_S}  # The unit of rate for each unit of angle increment.
VELOCITY_STEPS = "m/s a step"  # The name of an accelerometer's unit of increment.
DEFAULT_INTERVAL = 0.01  # s. Assumed for the statistics of a log with no clock.
MAX_INCREMENT_INTERVAL = 0.05  # s. No slower logger writes velocity increments.

# Gravity's norm.
CALM_RUNS, MAX_RUN_ROWS = 10, 100  # It is measured in the calmest tenth of runs of up to 100 rows.
UNIT_RANGE = 0.8, 1.25  # A fitted size within these factors of a unit's is that unit.
COUNTS_PER_G, COUNTS_TOLERANCE = (2048, 4096, 8192, 16384), 0.1  # Of 16-bit accelerometers.
MAX_MOTION_FACTOR = 3  # Motion or an offset changes the norm by less than this factor,
MIN_NORM_IN_G = 0.6  # and does not lower it below this.
MAX_STEADY_IQR = 0.5  # Of the median. A norm with a wider interquartile range is not gravity's.

SPIKE_ROWS, SPIKES_ONE_IN, MAX_SPIKES_ONE_IN = 3, 500, 50  # The peak ignores 3 + n/500 rows, ≤ 2 %.
MAX_TYPED_VALUES = 8  # Whole numbers with more distinct values are counts, not a typed table.
START_PEAK = 0.1  # rad/s. The fit of an unknown scale starts from this peak, which is far too slow.
TIME_FACTORS = 1.0, 10.0, 0.1, 100.0, 1000.0, 0.001  # Tried on an uncertain unit of time.


class Basis(Enum):
    """The source from which a sensor's unit was determined."""

    OPTION = auto()
    HEADER = auto()  # Or the text above it, or a recognised logger.
    READINGS = auto()
    ASSUMED = auto()


@dataclass(frozen=True)
class Scale:
    """How a sensor's values become SI: they are multiplied by `factor`, then read in `unit`."""

    unit: Unit
    reason: str  # Why this was chosen, for the summary.
    factor: float = 1.0
    basis: Basis = Basis.HEADER

    @property
    def to_si(self) -> float:
        """The factor from the values as written to rad/s, rad or m/s²."""
        return self.factor * self.unit.size

    @property
    def increments(self) -> bool:
        """Whether each value is the angle turned in its step, and not a rate."""
        return self.unit in PER_SECOND

    def __str__(self) -> str:
        name = self.unit.name + " a step" * self.increments
        return name if self.factor == 1 else f"{self.factor:.6g} × {name}"


SI_RATES = Scale(RAD_S, "as given", basis=Basis.OPTION)


class ScaleAdvice(NamedTuple):
    """Values for --gyro-unit, --gyro-scale and --gyro-range that a message recommends."""

    unit: Unit | None = None
    factor: float | None = None
    range_dps: float | None = None

    @property
    def options(self) -> tuple[str, ...]:
        """The command-line option for each value that is set."""
        options = (
            self.factor and f"--gyro-scale={self.factor:.4g}",
            self.unit and f"--gyro-unit={self.unit.name}",
            self.range_dps and f"--gyro-range={self.range_dps:g}",
        )
        return tuple(option for option in options if isinstance(option, str))


@dataclass(frozen=True, eq=False)
class FirstRows:
    """A log's first (n, 3) readings, unscaled, from which its units are decided."""

    t: Floats | None  # s; None without a clock.
    gyro: Floats
    accel: Floats | None = None
    mag: Floats | None = None

    @classmethod
    def of(cls, head: Rows, clock: Clock, triples: Mapping[str, Triple]) -> Self:
        """Extract each sensor's columns from the rows `head`, dropping rows with a bad time."""
        t = clock.seconds(head) if clock.is_known else None
        if t is not None and not (timed := np.isfinite(t)).all():
            head, t = head.take(timed), t[timed]
        return cls(t, **{name: head.readings(triple.columns) for name, triple in triples.items()})

    @cached_property
    def sampling(self) -> Sampling:
        """The sample interval and batch interval, in s; both 0 without a clock."""
        return Sampling() if self.t is None else Sampling.of(self.t[:ESTIMATION_ROWS])

    @cached_property
    def resolution(self) -> float:
        """The quantisation step of the gyro's unscaled values; 0 if none is found."""
        return unit_scores.resolution(self.gyro[:ESTIMATION_ROWS])

    @cached_property
    def peak(self) -> float:
        """The gyro's largest absolute value on any axis, ignoring a few spikes."""
        largest = np.maximum.reduce(np.abs(self.gyro.T))
        spikes = min(len(largest) // MAX_SPIKES_ONE_IN, SPIKE_ROWS + len(largest) // SPIKES_ONE_IN)
        return float(np.partition(largest, -1 - spikes)[-1 - spikes])

    def statistics(self, accel: Scale | None, time_factor: float = 1.0) -> WindowStatistics | None:
        """Statistics over short windows for comparing the gyro (unscaled) with the accelerometer
        (scaled by `accel` to m/s²) and magnetometer; None if there is no window. The clock is not
        repaired yet, so rows are spaced evenly, by the sample interval × `time_factor`."""
        interval = (self.sampling.interval or DEFAULT_INTERVAL) * time_factor
        t = np.arange(len(self.gyro), dtype=np.float64) * interval
        force = self.accel * accel.to_si if accel and self.accel is not None else None
        rows = Samples(t, gyro=self.gyro, accel=force, mag=self.mag)
        if self.t is not None:
            jumps = np.abs(np.diff(self.t, prepend=self.t[0])) > self.sampling.jump_threshold
            rows = rows.mark(Mark.GAP, jumps)
        observe_all([rows], sampler := WindowSampler(interval))
        return WindowStatistics(windows) if (windows := sampler.windows()) else None

    @cached_property
    def gravity_norm(self) -> float:
        """Gravity in the accelerometer's unscaled values: their median norm in the tenth of the
        runs of rows where the gyro reads least. 0 if there are no readings, or if those runs' mean
        vectors are under half that norm, as when gravity was removed."""
        assert self.accel is not None
        norms = length(self.accel)[:, 0]
        if not len(rows := np.flatnonzero(norms > 0)):
            return 0.0
        run_rows = max(1, min(len(rows) // CALM_RUNS, MAX_RUN_ROWS))
        runs = rows[: len(rows) // run_rows * run_rows].reshape(-1, run_rows)  # Row indices.
        rates = length(self.gyro)[runs].mean(axis=(1, 2))
        calmest = runs[np.argsort(rates, kind="stable")[: max(1, len(runs) // CALM_RUNS)]]
        norm = float(np.median(norms[calmest]))
        return norm if np.median(length(self.accel[calmest].mean(axis=1))) > norm / 2 else 0.0


def accel_scale(
    header: Header, triple: Triple, settings: ReadSettings, rows: FirstRows, phone: Platform | None
) -> Scale:
    """The accelerometer's signed scale, from the options, else the header, else gravity's norm."""
    sign = (phone or header.logger).accel_sign
    factor = settings.accel_scale or (stated_scale(header, "accel") or 1.0) * sign
    norm = rows.gravity_norm * abs(factor)
    if settings.accel_unit:
        scale = Scale(units.ACCEL_UNITS[settings.accel_unit], "--accel-unit", factor, Basis.OPTION)
    elif stated := _stated_unit(header, triple, "accel", default_accel_unit(header, phone)):
        scale = Scale(*stated, factor)
    else:
        unit = gravity_unit(norm, rows.sampling.interval) or _unit_by_magnitude(norm)
        if not unit or named_without_gravity(header, triple):
            return Scale(M_S2, "assumed", factor, Basis.ASSUMED)
        scale = Scale(unit, "the size of gravity", factor, Basis.READINGS)
    if scale.unit == COUNTS:
        return replace(scale, unit=_count_unit(header, norm or GRAVITY))
    return scale


def default_accel_unit(header: Header, platform: Platform | None) -> Unit | None:
    """The accelerometer's unit where its names give none: the phone's, or else the logger's."""
    return (platform and platform.accel_unit) or header.logger.accel_unit


def _count_unit(header: Header, norm: float) -> Unit:
    """The unit of an accelerometer that reads gravity as `norm` counts. Counts per g are the stated
    range's if near `norm`, else the nearest power of 2. With no stated range and no power of 2 near
    it, they are `norm` itself."""
    per_g = 2.0 ** round(math.log2(norm))
    if full_scale := stated_range(header, "accel"):
        stated = FULL_SCALE_COUNTS / full_scale
        per_g = stated if same_scale(stated, norm) else per_g
    elif abs(norm / per_g - 1) >= COUNTS_TOLERANCE:
        per_g = norm
    return Unit(f"counts, {per_g:.0f} to a g", "accel", GRAVITY / per_g)


def gravity_unit(norm: float, interval: float = 0.0) -> Unit | None:
    """The unit (m/s², g, mg or counts) in which gravity has about this norm, or None. Given a short
    sample `interval` in s, velocity increments in m/s are a candidate too."""
    candidates = [M_S2, G, units.MILLI_G]
    if 0 < interval < MAX_INCREMENT_INTERVAL:
        candidates.append(Unit(VELOCITY_STEPS, "accel", 1 / interval))
    for unit in candidates:
        if UNIT_RANGE[0] < norm * unit.size / GRAVITY < UNIT_RANGE[1]:
            return unit
    in_counts = any(abs(norm / per_g - 1) < COUNTS_TOLERANCE for per_g in COUNTS_PER_G)
    return COUNTS if in_counts else None


def _unit_by_magnitude(norm: float) -> Unit | None:
    """Counts, m/s² or g, by the rough size of an accelerometer's norm; None if it is too small."""
    if norm > MAX_MOTION_FACTOR * GRAVITY:
        return COUNTS
    return M_S2 if norm > MAX_MOTION_FACTOR else G if norm > MIN_NORM_IN_G else None


def gyro_scale(
    header: Header, triple: Triple, settings: ReadSettings, rows: FirstRows, accel: Scale | None
) -> Scale:
    """The gyro's scale, from the options, else the header, else the readings, which are compared
    with the accelerometer's (scaled by `accel`). Raises for raw counts of unknown size."""
    if settings.gyro_range:
        return Scale(DEG_S, "--gyro-range", settings.gyro_range / FULL_SCALE_COUNTS, Basis.OPTION)
    factor = settings.gyro_scale or stated_scale(header, "gyro") or 1.0
    if settings.gyro_unit:
        return Scale(units.GYRO_UNITS[settings.gyro_unit], "--gyro-unit", factor, Basis.OPTION)
    stated, reason = _stated_unit(header, triple, "gyro", header.logger.gyro_unit) or (None, "")
    if stated and stated.quantity == "angle" and stated not in PER_SECOND:
        stated, factor = DEG, factor * stated.size / DEGREE  # Other angle units become deg.
    if stated and stated != COUNTS and stated not in PER_SECOND:  # A unit of rate.
        return Scale(stated, reason, factor)
    if factor == 1 and (stated == COUNTS or _are_counts(rows.gyro)):
        if not (count_size := stated_count_size(header)):
            if UNIT_RANGE[0] < _fitted_size(rows, accel) / DEGREE < UNIT_RANGE[1]:
                return Scale(DEG_S, "agreement with gravity", 1.0, Basis.READINGS)
            diagnosis = "whole numbers that look like raw counts"
            raise _unknown_scale(header, rows, accel, 1.0, diagnosis)
        factor, unit = count_size
        if unit:
            return Scale(unit, "the text above the data", factor)
    return _scale_from_readings(header, rows, accel, None if stated == COUNTS else stated, factor)


def _scale_from_readings(
    header: Header, rows: FirstRows, accel: Scale | None, angle: Unit | None, factor: float
) -> Scale:
    """The gyro's scale whose unit clearly fits the readings × `factor` best; else the most common
    unit, marked as assumed. Raises if the values are too large for every candidate. `angle` is rad
    or deg if the header says so, which may mean per second or per step."""
    choices = [PER_SECOND[angle], angle] if angle else [RAD_S, DEG_S]  # The likeliest first.
    if accel and accel.unit.name == VELOCITY_STEPS:
        choices = [angle, PER_SECOND[angle]] if angle else [RAD, DEG, RAD_S, DEG_S]
    choices = [unit for unit in choices if rows.sampling.interval or unit not in PER_SECOND]
    sizes = [factor * unit_size(unit, rows.sampling.interval) for unit in choices]
    if rows.peak * min(map(abs, sizes)) > unit_scores.CONSUMER_LIMIT:
        raise _unknown_scale(header, rows, accel, factor, "too large for rad/s or deg/s")
    if len(choices) > 1:
        scores = unit_scores.score_units(rows.statistics(accel), rows.peak, rows.resolution, sizes)
        (lowest, best), (second_lowest, second), *_ = rank_units(scores, priors=range(len(choices)))
        if second_lowest - lowest >= unit_scores.MIN_UNIT_LEAD:
            reason = scores[best].reason_over(scores[second])
            return Scale(choices[best], reason, factor, Basis.READINGS)
    if choices[0] in PER_SECOND:  # An increment, since the accelerometer has increments.
        return Scale(choices[0], "as the accelerometer is", factor, Basis.ASSUMED)
    reason = "header, taken to mean per second" if angle else "assumed"
    return Scale(choices[0], reason, factor, Basis.ASSUMED)


def time_unit_factor(clock: Clock, rows: FirstRows, scales: Mapping[str, Scale]) -> float | None:
    """The power of ten by which the clock's unit must be multiplied for the gyro to agree best with
    the other sensors. 1 if the unit is certain or untestable; None if no factor fits."""
    stamps, gyro, interval = clock.timestamps, scales["gyro"], rows.sampling.interval
    if not (stamps and interval) or stamps.text or gyro.increments or len(scales) == 1:
        return 1.0
    if SLOW_RATE_HZ < 1 / interval < LIKELY_RATES_HZ[1] and not stamps.guessed:
        return 1.0
    stated = gyro.basis in (Basis.OPTION, Basis.HEADER)
    sizes = gyro.factor * np.array([gyro.unit.size] if stated else [RAD_S.size, DEG_S.size])
    best, best_score = 1.0, 0.0
    for factor in (each for each in TIME_FACTORS if each * interval < WINDOW_SECONDS / COARSE_BINS):
        statistics = rows.statistics(scales.get("accel"), factor)
        for reference in filter(None, [statistics.gravity, statistics.field] if statistics else []):
            if (score := reference.score_scales(sizes)[0].max()) > best_score:
                best, best_score = factor, score
        if factor == 1 and best_score >= MIN_SCORE:
            break
    return best if best_score >= MIN_SCORE else None


def unit_size(unit: Unit, interval: float) -> float:
    """The rad/s that a value of 1 stands for, in a unit of rate or of angle per sample interval."""
    return unit.size / (interval or 1.0) if unit in PER_SECOND else unit.size


def _fitted_size(rows: FirstRows, accel: Scale | None) -> float:
    """The rad/s per unscaled gyro value with which the gyro best predicts how the accelerometer's
    gravity vector turns; NaN without a clock, or if no scale clearly fits."""
    if rows.t is None or not (statistics := rows.statistics(accel)):
        return math.nan
    start_size = START_PEAK / (rows.peak or 1.0)  # rad/s per value; the fit finds a factor on it.
    gravity = WindowStatistics(statistics.windows.mapped(start_size * UNCHANGED)).gravity
    found = gravity and best_hypothesis(gravity)
    return start_size * found.scale if found else math.nan


def _unknown_scale(
    header: Header, rows: FirstRows, accel: Scale | None, factor: float, diagnosis: str
) -> ImuqError:
    """The error for gyro values in no known unit. It quotes their peak × `factor` and the
    `diagnosis`, and suggests options if a scale can be fitted against gravity."""
    size, advice = _fitted_size(rows, accel), ScaleAdvice()
    ranges = [dps for dps in RANGES_DPS if same_scale(size * FULL_SCALE_COUNTS, dps * DEGREE)]
    if factor == 1 and same_scale(size, MDPS.size):
        advice = ScaleAdvice(MDPS)
    elif factor == 1 and ranges:
        advice = ScaleAdvice(range_dps=ranges[0])
    elif math.isfinite(size):
        advice = ScaleAdvice(RAD_S, float(f"{size:.3g}"))
    suggestion = f" Gravity suggests {as_typed(advice.options)}." if advice.options else ""
    problem = f"The gyro values of {header.source} reach {rows.peak * abs(factor):.6g}: {diagnosis}"
    remedy = "Give the sensor's range with --gyro-range DPS, or --gyro-scale and --gyro-unit."
    return ImuqError(problem, remedy + suggestion, options=advice.options)


def _stated_unit(
    header: Header, triple: Triple, sensor: str, logger_unit: Unit | None
) -> tuple[Unit, str] | None:
    """(unit, where it is stated) for a sensor: from its column names, else `logger_unit`, else the
    text above the table; else None. Raises if the three names have different units."""
    if len(stated := units_in_names(header, triple, sensor, "counts")) > 1:
        names = " and ".join(sorted(unit.name for unit in stated))
        problem = f"{header.source} gives the {sensor}'s axes different units, {names}"
        raise ImuqError(problem, f"Correct the header, or give the one unit with --{sensor}-unit.")
    if stated:
        return stated[0], header.name_source
    if logger_unit:
        return logger_unit, f"as {header.logger.name} writes it"
    if sensor == "gyro" and (angles := units_in_names(header, triple, "angle")):
        return angles[0], header.name_source
    for line in reversed(header.preamble):
        words, unit = units.split_unit(line)
        about_readings = not any(map(str.isdigit, words))  # Not `Gyro range: 500 deg/s`.
        about_sensor = sensor_named_in(line) == sensor or "unit" in words
        if unit and unit.quantity == sensor and about_readings and about_sensor:
            return unit, "the text above the data"
    return None


def _are_counts(values: Floats) -> bool:
    """Whether the values are all whole numbers, with more than MAX_TYPED_VALUES distinct ones."""
    return bool(np.all(values == np.rint(values))) and len(np.unique(values)) > MAX_TYPED_VALUES


def steady_norm(readings: Floats) -> float:
    """The median norm of (n, 3) readings if it is about constant, as gravity's is; otherwise 0."""
    norms = length(readings[:: max(1, len(readings) // ESTIMATION_ROWS)])[:, 0]
    if not len(norms := norms[np.isfinite(norms) & (norms > 0)]):
        return 0.0
    lower, median, upper = np.percentile(norms, [25, 50, 75])
    return float(median) if upper - lower < MAX_STEADY_IQR * median else 0.0
