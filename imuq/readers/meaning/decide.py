"""Decide what a source's columns mean from its heading and first rows, and say so."""

from dataclasses import dataclass, replace

import numpy as np

from imuq.blocks import Floats
from imuq.errors import ImuqError, printable
from imuq.readers.meaning.columns import Triple, given_triple, named_triples
from imuq.readers.meaning.gravity import gravity_unit, steady_size
from imuq.readers.meaning.loggers import identify
from imuq.readers.meaning.preamble import stated_rate
from imuq.readers.meaning.scales import (
    ASSUMED,
    PER_SECOND_ASSUMED,
    Scale,
    accel_scale,
    gyro_scale,
    peak_rate,
)
from imuq.readers.meaning.units import Unit
from imuq.readers.meaning.unnamed import guessed_triples, rising_column
from imuq.readers.sheet import Heading, Rows
from imuq.readers.timebase import Timebase, choose_timebase, mean_step, named_clocks
from imuq.report import Report
from imuq.samples import GRAVITY
from imuq.settings.reading import ReadSettings

MARKS_COLUMN = "imuq marks"
RATE_TOLERANCE = 0.02
BRISK_RAD_S = 12.0
"""Few things turn faster than this, so larger values with no unit may well be deg/s."""
AS_WRITTEN = Scale(Unit("any unit", "mag"), "only its direction and changes matter")


@dataclass(frozen=True)
class Sensor:
    """Where a sensor's readings are, and their scale."""

    triple: Triple
    scale: Scale


@dataclass(frozen=True)
class Meaning:
    """All that is needed to turn a source's rows into samples."""

    heading: Heading
    sensors: dict[str, Sensor]
    """By `gyro`, `accel` and `mag`. The gyro is always there."""
    timebase: Timebase | None
    rate: float | None
    """Hz, when samples are timed by their count and not by their stamps."""
    marks_column: int | None
    """In a recording, whose clock needs no repair."""
    first_times: Floats
    """The first samples' times, from which the clock's habits are judged."""
    resolution: float
    """The smallest change in the gyro's first readings, rad/s."""

    @property
    def timed(self) -> bool:
        """False for a live stream that only the host's clock can time."""
        return self.timebase is not None or self.rate is not None

    @property
    def gyro_unit(self) -> float:
        """rad/s to a unit of the log's gyro."""
        return self.sensors["gyro"].scale.unit.size

    @property
    def columns(self) -> set[int]:
        """Every column that is read."""
        columns = {c for sensor in self.sensors.values() for c in sensor.triple.columns}
        columns.update(self.timebase.columns if self.timebase else ())
        return columns | ({self.marks_column} if self.marks_column is not None else set())


def decide(
    heading: Heading, head: Rows, settings: ReadSettings, report: Report, live: bool
) -> Meaning:
    """Work out the meaning, or ask for what cannot be known."""
    triples, settings = _choose_columns(heading, head, settings, report)
    logger = identify(heading).name
    report.state("format", heading.format + (f", from {logger}" if logger else ""))
    for name, triple in triples.items():
        report.state(name, ", ".join(map(heading.label, triple.columns)))
    values = head.readings(triples["gyro"].columns)
    sound = np.isfinite(values.sum(axis=1))
    if not sound.any():
        label = heading.label(triples["gyro"].columns[0])
        raise ImuqError(
            f"{heading.source} has no row with three numbers for the gyro ({label}, …). "
            "Check the file, or give other columns with --gyro."
        )
    if not sound.all():
        head, values = head.take(sound), values[sound]

    timebase = choose_timebase(heading, head, settings, report, triples["gyro"].words)
    stamps = timebase.seconds(head) if timebase else None
    rate = _choose_rate(heading, head, stamps, settings, report, live)
    t = np.arange(len(head)) / rate if rate else stamps
    accel = head.readings(triples["accel"].columns) if "accel" in triples else None
    if t is not None and not (timed := np.isfinite(t)).all():
        t, values, accel = t[timed], values[timed], None if accel is None else accel[timed]

    scales = {"gyro": gyro_scale(heading, triples["gyro"], settings, t, values, accel)}
    if accel is not None:
        scales["accel"] = accel_scale(heading, triples["accel"], settings, accel)
    _doubt_gyro(scales["gyro"], any(heading.names), values, accel, report)
    changes = np.abs(np.diff(values[:4000], axis=0))
    meaning = Meaning(
        heading,
        {name: Sensor(triple, scales.get(name, AS_WRITTEN)) for name, triple in triples.items()},
        timebase,
        rate,
        heading.names.index(MARKS_COLUMN) if MARKS_COLUMN in heading.names else None,
        first_times=np.arange(2.0) if t is None else t[:4000].copy(),
        resolution=changes[changes > 0].min(initial=1.0) * abs(scales["gyro"].to_si),
    )
    _state(meaning, settings, report)
    return meaning


def _choose_columns(
    heading: Heading, head: Rows, settings: ReadSettings, report: Report
) -> tuple[dict[str, Triple], ReadSettings]:
    """The sensors' columns, and the settings with the time column of a headerless table."""
    options = {"gyro": settings.gyro, "accel": settings.accel, "mag": settings.mag}
    given = {s: given_triple(heading, g, f"--{s}") for s, g in options.items() if g is not None}
    taken = {column for triple in given.values() for column in triple.columns}
    if any(heading.names):
        found = named_triples(heading)
    else:
        time = rising_column(head, taken) if len(heading.names) % 3 or given else None
        if settings.time is None and time is not None:
            settings = replace(settings, time=time + 1)
        time = int(str(settings.time)) - 1 if str(settings.time).isdecimal() else None
        found = guessed_triples(head, time)
        if "gyro" in given and given["gyro"].columns != getattr(found.get("gyro"), "columns", ()):
            found = {}
    triples = {s: triple for s, triple in found.items() if taken.isdisjoint(triple.columns)} | given

    if "gyro" not in triples:
        problem = "has no gyro columns"
        if "accel" in triples:
            problem = "has an accelerometer but no gyro, and turning is measured by a gyro"
        raise ImuqError(
            f"{heading.source} {problem} ({heading.listing()}). "
            "Use a log with angular rates, or give their columns with --gyro X,Y,Z."
        )
    if triples["gyro"].evidence == "guessed":
        numbers = ",".join(str(column + 1) for column in triples["gyro"].columns)
        report.warn(
            "columns",
            f"there is no header, so the gyro was guessed to be columns {numbers}",
            f"Confirm with --gyro {numbers}, or give the right ones.",
        )
    return {sensor: triples[sensor] for sensor in options if sensor in triples}, settings


def _choose_rate(
    heading: Heading,
    head: Rows,
    stamps: Floats | None,
    settings: ReadSettings,
    report: Report,
    live: bool,
) -> float | None:
    if stamps is None:
        # A sketch's stated rate is often more than its serial link carries.
        rate = settings.rate or (None if live else stated_rate(heading))
        if rate is None and not live:
            problem = f"has no time column ({heading.listing()})"
            if (column := next(named_clocks(heading, head), None)) is not None:
                values = printable(", ".join(map(str, head.columns[column][:3])), 80)
                problem = f"has no rising times in {heading.label(column)} (it starts {values})"
            raise ImuqError(
                f"{heading.source} {problem}. "
                "Give the sample rate with --rate, or the column with --time."
            )
        return rate
    step = mean_step(stamps) if settings.rate else 0.0
    if settings.rate and step and abs(settings.rate * step - 1) > RATE_TOLERANCE:
        report.warn(
            "rate",
            f"--rate is {settings.rate:g} Hz but the timestamps give {1 / step:.4g} Hz",
            "Drop --rate unless the timestamps are wrong.",
        )
    return settings.rate


def _doubt_gyro(
    scale: Scale, named: bool, values: Floats, accel: Floats | None, report: Report
) -> None:
    size = steady_size(values)
    if accel is None:
        # A named gyro may well spin at 1 rad/s, and a perfectly constant one is simulated.
        near = any(abs(size / g - 1) < 0.03 for g in ([GRAVITY] if named else [GRAVITY, 1.0]))
        swapped = near and bool(np.ptp(values, 0).all())
    else:
        swapped = gravity_unit(size) is not None and gravity_unit(steady_size(accel)) is None
    if swapped:
        report.warn(
            "swapped",
            f"the gyro has a constant size of {size:.3g}, as an accelerometer has from gravity",
            "If the columns are swapped or mislabelled, give the right ones with --gyro.",
        )
    if scale.evidence == PER_SECOND_ASSUMED:
        report.warn(
            "gyro unit",
            f"the header gives the gyro the unit of an angle, which was read as {scale.unit.name}",
            f"If the columns do hold rates, confirm with --gyro-unit {scale.unit.name}.",
        )
    if scale.evidence == ASSUMED:
        peak = peak_rate(values) * abs(scale.factor)
        tell = report.warn if peak > BRISK_RAD_S or scale.factor != 1 else report.hint
        tell(
            "gyro unit",
            f"nothing gives the gyro's unit, so rad/s was assumed (its values reach {peak:.3g})",
            "Give --gyro-unit deg/s if that is wrong, or --gyro-unit rad/s to confirm.",
        )


def _state(meaning: Meaning, settings: ReadSettings, report: Report) -> None:
    heading, timebase = meaning.heading, meaning.timebase
    if meaning.rate:
        evidence = "--rate" if settings.rate else "the text above the data"
        report.state("time", f"{meaning.rate:g} Hz ({evidence})")
    elif timebase:
        unit = "" if timebase.text else f": {timebase.unit} ({timebase.evidence})"
        report.state("time", heading.label(timebase.column) + unit)
    for name in meaning.sensors.keys() - {"mag"}:
        scale = meaning.sensors[name].scale
        report.state(name, f"{report.facts[name]}: {scale} ({scale.evidence})")
    if rivals := meaning.sensors["gyro"].triple.rivals:
        others = ", ".join(map(heading.label, rivals[:3]))
        report.hint(
            "two gyros",
            f"the log has other gyro columns too ({others}, …)",
            "Choose them with --gyro.",
        )
