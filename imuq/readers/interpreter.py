"""Rows to samples: decide what the columns mean, then convert them and keep bad rows out."""

import numpy as np

from imuq.blocks import Floats, Mask
from imuq.errors import ImuqError
from imuq.readers.meaning.decide import Meaning, decide
from imuq.readers.meaning.scales import ASSUMED, RARE_LIMIT
from imuq.readers.meaning.units import DEGREE
from imuq.readers.sheet import Heading, Rows
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings

HEAD_CELLS = 1 << 20
"""How much of a file the decision rests on: 150,000 rows of seven columns."""
LIVE_HEAD_ROWS = 64
HARD_LIMIT = 25_000 * DEGREE
"""Beyond any gyro, even when the user vouches for the unit, rad/s."""
IMPOSSIBLE_RUN = 3
"""So many impossible rates in a row are a wrong unit, and not damage."""
SPARSE_SHARE = 0.2
"""A sensor that is absent from this share of the first rows just has rows of its own."""


class Interpreter:
    """Holds the first rows until their meaning is decided, then converts rows as they come."""

    def __init__(
        self, heading: Heading, settings: ReadSettings, report: Report, live: bool = False
    ) -> None:
        self.meaning: Meaning | None = None
        self._heading, self._settings, self._report, self._live = heading, settings, report, live
        self._head_rows = max(1000, HEAD_CELLS // len(heading.names))
        self._next_try = LIVE_HEAD_ROWS if live else self._head_rows
        self._held: list[Rows] = []
        self._converter: _Converter | None = None

    def push(self, rows: Rows) -> Samples | None:
        """Take rows and return the samples that are ready."""
        if self._converter:
            return self._converter.convert(rows)
        self._held.append(rows)
        count = sum(map(len, self._held))
        if count < self._next_try:
            return None
        if count < self._head_rows and not self._is_sure():
            self._next_try = 2 * count
            return None
        return self.flush()

    def flush(self) -> Samples | None:
        """Decide now, and return the samples that were held. More rows may follow."""
        if not any(self._held):
            return None
        rows = Rows.join(self._held)
        head = rows.take(slice(self._head_rows))
        self.meaning = decide(self._heading, head, self._settings, self._report, self._live)
        self._held = []
        self._converter = _Converter(self.meaning, head, self._report)
        return self._converter.convert(rows)

    def _is_sure(self) -> bool:
        try:
            meaning = decide(self._heading, Rows.join(self._held), self._settings, Report(), True)
        except ImuqError:
            return False
        return meaning.sensors["gyro"].scale.evidence != ASSUMED


class _Converter:
    """Applies a meaning to rows."""

    def __init__(self, meaning: Meaning, head: Rows, report: Report) -> None:
        self._meaning, self._report = meaning, report
        scale = meaning.sensors["gyro"].scale
        vouched = scale.evidence.startswith("--") or meaning.marks_column is not None
        self._limit = HARD_LIMIT if vouched else RARE_LIMIT
        self._sparse = {
            name
            for name, sensor in meaning.sensors.items()
            if np.isnan(head.readings(sensor.triple.columns)).all(axis=1).mean() > SPARSE_SHARE
        }
        stamps = meaning.timebase.seconds(head.take(slice(100))) if meaning.timebase else [0.0]
        self._start = next((t for t in stamps if np.isfinite(t)), 0.0)
        self._count = 0
        self._recent_impossible = np.zeros(IMPOSSIBLE_RUN - 1, bool)
        self._accel_started = False
        self._waiting = {name: np.full(3, np.nan) for name in meaning.sensors if name != "gyro"}

    def convert(self, rows: Rows) -> Samples | None:
        meaning = self._meaning
        sensors = {
            name: rows.readings(sensor.triple.columns) for name, sensor in meaning.sensors.items()
        }
        for name, values in sensors.items():
            values *= meaning.sensors[name].scale.to_si
        own = self._gyro_rows(sensors)
        marks = meaning.marks_column
        samples = Samples(
            self._times(rows, own),
            meaning.timebase.origin if meaning.timebase else 0,
            None if marks is None else np.nan_to_num(rows.numbers(marks)).clip(0, 255).astype("u1"),
            gyro=sensors["gyro"],
            accel=sensors.get("accel"),
            mag=sensors.get("mag"),
            lines=rows.lines,
        )
        samples = samples if own is None else samples.take(own)
        samples = self._without_bad_rows(samples, rows.skipped)
        self._blank_bad_readings(samples)
        return samples or None

    def _gyro_rows(self, sensors: dict[str, Floats]) -> Mask | None:
        """Where sensors take turns, move the others' readings to the gyro's next row."""
        if "gyro" not in self._sparse or not self._waiting:
            return None
        own: Mask = np.isnan(sensors["gyro"]).sum(axis=1) < 3
        target = np.append(np.flatnonzero(own), len(own))
        for name, waiting in self._waiting.items():
            source = np.flatnonzero(~np.isnan(sensors[name]).any(axis=1))
            moved = np.full((len(own) + 1, 3), np.nan)
            moved[target[0]] = waiting
            moved[target[np.searchsorted(target, source)]] = sensors[name][source]
            sensors[name], self._waiting[name] = moved[:-1], moved[-1]
        return own

    def _times(self, rows: Rows, own: Mask | None) -> Floats:
        timebase, rate = self._meaning.timebase, self._meaning.rate
        if timebase and not rate:
            return timebase.seconds(rows)
        # A bad row still took its turn, so it is counted.
        index = self._count + (np.arange(len(rows)) if own is None else np.cumsum(own) - 1)
        self._count += len(rows) if own is None else int(own.sum())
        return self._start + index / (rate or 1.0)

    def _without_bad_rows(self, samples: Samples, skipped: tuple[int, ...]) -> Samples:
        x, y, z = np.abs(samples.gyro.T)
        largest = np.maximum(np.maximum(x, y), z)
        self._refuse_impossible_run(samples, largest)
        bad = np.flatnonzero(~((largest <= self._limit) & np.isfinite(samples.t)))
        if not len(bad) and not skipped:
            return samples
        lines = [*skipped[:1], *([] if samples.lines is None else samples.lines[bad[:1]])]
        if skipped and min(lines) == skipped[0]:
            problem = f"line {skipped[0]} is text and not a row"
        else:
            place = f"line {min(lines)}" if lines else f"the row at {samples.place(bad[0])}"
            problem = f"{place} has {self._fault(samples, bad[0])}"
        self._report.warn(
            "bad rows",
            f"{problem}; bad rows were left out",
            "The track steps across them; if they are many, check the logger or the cable.",
            len(bad) + len(skipped),
        )
        return samples.take(np.delete(np.arange(len(samples)), bad))

    def _fault(self, samples: Samples, row: int) -> str:
        meaning = self._meaning
        missing = np.isnan(samples.gyro[row])
        if missing.all():
            return "cells missing, extra or unreadable"
        if missing.any():
            column = meaning.sensors["gyro"].triple.columns[missing.argmax()]
            return f"no number for {meaning.heading.label(column)}"
        return "no readable time" if np.isnan(samples.t[row]) else "an impossible rate"

    def _refuse_impossible_run(self, samples: Samples, largest: Floats) -> None:
        impossible = np.concatenate([self._recent_impossible, largest > self._limit])
        self._recent_impossible = impossible[1 - IMPOSSIBLE_RUN :]
        if not impossible.any():
            return
        runs = np.convolve(impossible, np.ones(IMPOSSIBLE_RUN), "valid")
        if runs.max() >= IMPOSSIBLE_RUN:
            row, scale = int(runs.argmax()), self._meaning.sensors["gyro"].scale
            raise ImuqError(
                f"{self._meaning.heading.source}, {samples.place(row)}: read as {scale} "
                f"({scale.evidence}), the gyro turns at an impossible {largest[row] / DEGREE:.3g} "
                "deg/s. Give the right --gyro-unit (deg/s?), --gyro-scale or --gyro-range."
            )

    def _blank_bad_readings(self, samples: Samples) -> None:
        """Turn partial and all-zero readings into NaN. Before any good one, they are usual."""
        for name, values in ("mag", samples.mag), ("accel", samples.accel):
            if values is None:
                continue
            x, y, z = np.abs(values.T)
            size = x + y + z
            bad = ~(size > 0)
            if bad.any():
                values[bad] = np.nan
            if name == "accel":
                self._count_bad_accel(samples, bad, size == 0)

    def _count_bad_accel(self, samples: Samples, bad: Mask, zero: Mask) -> None:
        if not self._accel_started and bad.all():
            return
        first = 0 if self._accel_started else int(bad.argmin())
        self._accel_started = True
        rows = first + np.flatnonzero((zero if self._sparse & {"accel", "gyro"} else bad)[first:])
        if len(rows):
            self._report.warn(
                "bad accelerometer rows",
                f"the accelerometer is missing or all zero at {samples.place(rows[0])}",
                "Such readings are ignored; the gyro of those rows is used.",
                len(rows),
            )
