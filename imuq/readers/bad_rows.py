"""Keep damaged readings out of the samples, and say where they were."""

import math

import numpy as np

from imuq.blocks import Floats, Mask
from imuq.errors import ImuqError
from imuq.readers.meaning.decide import Meaning
from imuq.readers.meaning.scales import RARE_LIMIT
from imuq.readers.meaning.units import DEGREE
from imuq.report import Report
from imuq.samples import Samples

HARD_LIMIT = 25_000 * DEGREE
"""Beyond any gyro, even when the user vouches for the unit, rad/s."""
IMPOSSIBLE_RUN = 3
"""So many impossible rates in a row are a wrong unit, and not damage."""


class BadRows:
    """Drops rows with no time or gyro. A bad reading of another sensor only becomes NaN."""

    def __init__(self, meaning: Meaning, accel_is_sparse: bool, report: Report) -> None:
        self._meaning, self._accel_is_sparse, self._report = meaning, accel_is_sparse, report
        evidence = meaning.sensors["gyro"].scale.evidence
        vouched = evidence.startswith("--") or meaning.marks_column is not None
        self._limit = HARD_LIMIT if vouched else RARE_LIMIT
        self._recent_impossible = np.zeros(IMPOSSIBLE_RUN - 1, bool)
        self._accel_started = False

    def remove(self, samples: Samples, skipped: tuple[int, ...]) -> Samples:
        """The sound rows. `skipped` are the lines among them that were text."""
        largest = np.maximum(samples.gyro.max(initial=0), -samples.gyro.min(initial=0))
        sound = largest <= self._limit and math.isfinite(samples.t.sum())
        if skipped or not sound or self._recent_impossible.any():
            samples = self._without_bad_rows(samples, skipped)
        if samples.mag is not None:
            _blank(samples.mag)
        if samples.accel is not None and (found := _blank(samples.accel)):
            self._count_bad_accel(samples, *found)
        elif samples:
            self._accel_started = True
        return samples

    def _without_bad_rows(self, samples: Samples, skipped: tuple[int, ...]) -> Samples:
        largest = np.abs(samples.gyro).max(axis=1)
        self._refuse_impossible_run(samples, largest)
        sound = (largest <= self._limit) & np.isfinite(samples.t)
        bad = np.flatnonzero(~sound)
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
        return samples.take(sound) if len(bad) else samples

    def _fault(self, samples: Samples, row: int) -> str:
        missing = np.isnan(samples.gyro[row])
        if missing.all():
            return "cells missing, extra or unreadable"
        if missing.any():
            column = self._meaning.sensors["gyro"].triple.columns[missing.argmax()]
            return f"no number for {self._meaning.heading.label(column)}"
        return "no readable time" if np.isnan(samples.t[row]) else "an impossible rate"

    def _refuse_impossible_run(self, samples: Samples, largest: Floats) -> None:
        impossible = np.concatenate([self._recent_impossible, largest > self._limit])
        self._recent_impossible = impossible[1 - IMPOSSIBLE_RUN :]
        if np.count_nonzero(impossible) < IMPOSSIBLE_RUN:
            return
        runs = np.convolve(impossible, np.ones(IMPOSSIBLE_RUN), "valid")
        if runs.max() >= IMPOSSIBLE_RUN:
            row, scale = int(runs.argmax()), self._meaning.sensors["gyro"].scale
            if largest[row] * DEGREE < self._limit:
                remedy = "If the values are deg/s, give --gyro-unit deg/s."
            else:
                remedy = "Give --gyro-range for raw counts, or --gyro-scale and --gyro-unit."
            raise ImuqError(
                f"{self._meaning.heading.source}, {samples.place(row)}: read as {scale} "
                f"({scale.evidence}), the gyro turns at an impossible "
                f"{largest[row] / DEGREE:,.0f} deg/s. {remedy}"
            )

    def _count_bad_accel(self, samples: Samples, bad: Mask, zero: Mask) -> None:
        """Those before the first good reading are only the sensor starting."""
        if not self._accel_started and bad.all():
            return
        first = 0 if self._accel_started else int(bad.argmin())
        self._accel_started = True
        rows = first + np.flatnonzero((zero if self._accel_is_sparse else bad)[first:])
        if len(rows):
            self._report.warn(
                "bad accelerometer rows",
                f"the accelerometer is missing or all zero at {samples.place(rows[0])}",
                "Such readings are ignored; the gyro of those rows is used.",
                len(rows),
            )


def _blank(readings: Floats) -> tuple[Mask, Mask] | None:
    """Turn partial and all-zero readings into NaN. Give all such rows, and the all-zero ones."""
    x, y, z = np.abs(readings.T)
    size = x + y + z
    if size.min(initial=1.0) > 0:
        return None
    bad = ~(size > 0)
    readings[bad] = np.nan
    return bad, size == 0
