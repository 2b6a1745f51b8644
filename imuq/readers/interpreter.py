"""Rows to samples: decide what the columns mean, then convert them."""

from dataclasses import replace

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
"""The most that the decision rests on: 150,000 rows of seven columns."""
SHORT_HEAD_ROWS = 8192
"""Enough, if they leave no unit to be assumed."""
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
        self._next_try = min(LIVE_HEAD_ROWS if live else SHORT_HEAD_ROWS, self._head_rows)
        self._held: list[Rows] = []
        self._converter: _Converter | None = None

    def push(self, rows: Rows) -> Samples | None:
        """Take rows and return the samples that are ready."""
        if self._converter:
            return self._converter.convert(rows)
        self._held.append(rows)
        count = sum(map(len, self._held))
        if count < self._next_try:
            mostly_text = sum(len(held.skipped) for held in self._held) > self._head_rows
            return self.flush() if mostly_text else None
        # A file is judged on a fixed number of rows, so that block sizes cannot matter.
        head_rows = count if self._live else self._next_try
        if head_rows < self._head_rows and (sure := self._decide_if_sure(head_rows)):
            return self._begin(sure)
        self._next_try = min(2 * count, self._head_rows) if self._live else self._head_rows
        return self.flush() if count >= self._head_rows else None

    def flush(self) -> Samples | None:
        """Decide now, and return the samples that were held. More rows may follow."""
        if not any(self._held):
            return None
        return self._begin(self._decide(self._head_rows, self._report))

    def narrow(self) -> set[int]:
        """Leave all sensors but the gyro out of later samples. Give the columns still needed."""
        assert self._converter
        meaning = self._converter.meaning
        self._converter.meaning = replace(meaning, sensors={"gyro": meaning.sensors["gyro"]})
        return self._converter.meaning.columns

    def _decide(self, head_rows: int, report: Report) -> Meaning:
        head = Rows.join(self._held).take(slice(head_rows))
        return decide(self._heading, head, self._settings, report, self._live)

    def _decide_if_sure(self, head_rows: int) -> Meaning | None:
        try:
            meaning = self._decide(head_rows, draft := Report())
        except ImuqError:
            return None
        needed = ["gyro"] if self._live else meaning.sensors
        if any(meaning.sensors[name].scale.evidence == ASSUMED for name in needed):
            return None
        self._report.adopt(draft)
        return meaning

    def _begin(self, meaning: Meaning) -> Samples | None:
        rows, self._held, self.meaning = Rows.join(self._held), [], meaning
        self._converter = _Converter(meaning, rows, self._report)
        return self._converter.convert(rows)


class _Converter:
    """Applies a meaning to rows."""

    def __init__(self, meaning: Meaning, head: Rows, report: Report) -> None:
        self.meaning = meaning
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
        meaning = self.meaning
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
        for name in sensors.keys() - {"gyro"}:
            source = np.flatnonzero(~np.isnan(sensors[name]).any(axis=1))
            moved = np.full((len(own) + 1, 3), np.nan)
            moved[target[0]] = self._waiting[name]
            moved[target[np.searchsorted(target, source)]] = sensors[name][source]
            sensors[name], self._waiting[name] = moved[:-1], moved[-1]
        return own

    def _times(self, rows: Rows, own: Mask | None) -> Floats:
        timebase, rate = self.meaning.timebase, self.meaning.rate
        if timebase and not rate:
            return timebase.seconds(rows)
        # A bad row still took its turn, so it is counted.
        index = self._count + (np.arange(len(rows)) if own is None else np.cumsum(own) - 1)
        self._count += len(rows) if own is None else int(own.sum())
        return self._start + index / (rate or 1.0)
