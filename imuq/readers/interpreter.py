"""Rows to samples: decide what the columns mean, then convert them."""

import numpy as np

from imuq.blocks import Floats, Mask
from imuq.errors import ImuqError
from imuq.readers.bad_rows import BadRows
from imuq.readers.meaning.decide import Meaning, decide
from imuq.readers.meaning.scales import ASSUMED
from imuq.readers.sheet import Heading, Rows
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings

HEAD_CELLS = 1 << 20
"""How much of a file the decision rests on: 150,000 rows of seven columns."""
LIVE_HEAD_ROWS = 64
SPARSE_ROWS = 4000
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
        self._meaning = meaning
        head = head.take(slice(SPARSE_ROWS))
        self._sparse = {
            name
            for name, sensor in meaning.sensors.items()
            if np.isnan(head.readings(sensor.triple.columns)).all(axis=1).mean() > SPARSE_SHARE
        }
        stamps = meaning.timebase.seconds(head.take(slice(100))) if meaning.timebase else [0.0]
        self._start = next((t for t in stamps if np.isfinite(t)), 0.0)
        self._count = 0
        self._bad_rows = BadRows(meaning, bool(self._sparse & {"gyro", "accel"}), report)
        self._waiting = {name: np.full(3, np.nan) for name in meaning.sensors if name != "gyro"}

    def convert(self, rows: Rows) -> Samples | None:
        meaning = self._meaning
        sensors = {
            name: rows.readings(sensor.triple.columns) for name, sensor in meaning.sensors.items()
        }
        for name, values in sensors.items():
            if (factor := meaning.sensors[name].scale.to_si) != 1:
                values *= factor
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
        return (
            self._bad_rows.remove(samples if own is None else samples.take(own), rows.skipped)
            or None
        )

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
