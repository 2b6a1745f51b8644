"""Any table of attitudes as a stream of Track blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from imuq.blocks import Floats, Integers, Mark, Mask
from imuq.errors import ImuqError, UsageError
from imuq.readers.sheet import Heading, Rows, Sheet
from imuq.readers.timebase import mean_step
from imuq.readers.tracks.clock import choose_clock
from imuq.readers.tracks.columns import (
    UNIT_TOLERANCE,
    Attitude,
    given_quaternion,
    named_attitudes,
    no_attitude,
    tum_quaternion,
)
from imuq.report import Report
from imuq.rotation import continuous, from_matrix, multiply
from imuq.rotation.algebra import length
from imuq.rotation.forms import SIGMA_NAMES
from imuq.settings.reading import Column, ReadSettings, parse_axes
from imuq.track import Track

HEAD_ROWS = 2000
"""The columns, the unit of time and the usual step are judged from so many rows."""
GAP_SECONDS, GAP_STEPS = 1.0, 10
"""Without --max-gap, a gap is a step longer than both."""
LOST_STEPS = 2.5
"""Where rows had no attitude, a gap is a step longer than this many usual ones."""

Quat = str | Sequence[Column] | None


def peek(sheet: Sheet) -> Rows:
    """The first rows of a sheet, which stay in it."""
    parts: list[Rows] = []
    while sum(map(len, parts)) < HEAD_ROWS and (rows := next(sheet.rows, None)) is not None:
        parts.append(rows)
    if not any(parts):
        raise ImuqError(f"{sheet.heading.source} has no rows. Check that it was written whole.")
    sheet.rows = chain(parts, sheet.rows)
    return Rows.join(parts).take(slice(HEAD_ROWS))


def find_attitude(sheet: Sheet, quat: Quat, report: Report) -> Attitude | None:
    """The columns that were given, or else named, or else those of a TUM trajectory."""
    heading = sheet.heading
    if quat is not None:
        return given_quaternion(heading, quat)
    if not (named := named_attitudes(heading)):
        return tum_quaternion(heading, peek(sheet))
    if len(named) > 1:
        other = heading.label(named[1].columns[0])
        problem = f"{heading.source} has another attitude too ({other}, …)"
        report.hint("two attitudes", problem, "Choose a quaternion with --quat.")
    return named[0]


def read_track(sheet: Sheet, settings: ReadSettings, quat: Quat, report: Report) -> Iterator[Track]:
    """Unit quaternions of continuous sign, at times that never fall, with the gaps marked."""
    heading, head = sheet.heading, peek(sheet)
    if (attitude := find_attitude(sheet, quat, report)) is None:
        raise no_attitude(heading)
    if tum_quaternion(heading, head):  # Its first column is seconds.
        settings = replace(settings, time=settings.time or 1, time_unit=settings.time_unit or "s")
    report.state("format", heading.format)
    reader = _Reader(heading, head, attitude, settings, report)
    labels = ", ".join(map(heading.label, attitude.columns))
    report.state("attitude", f"{labels}: {attitude.reading}")
    if attitude.assumption:
        remedy = "If that is wrong, give a quaternion's columns with --quat W,X,Y,Z."
        report.hint("convention", attitude.assumption, remedy)

    sheet.wanted = reader.columns
    for rows in sheet.rows:
        yield from reader.convert(rows).split()
    reader.conclude()


class _Reader:
    """Turns rows into a track, and keeps bad ones out."""

    def __init__(
        self,
        heading: Heading,
        head: Rows,
        attitude: Attitude,
        settings: ReadSettings,
        report: Report,
    ) -> None:
        self._source, self._attitude, self._report = heading.source, attitude, report
        self._clock = choose_clock(heading, head, attitude.columns[0], settings, report)
        self._mounting = _mounting(settings.axes) if settings.axes else None
        has_sigma = set(SIGMA_NAMES) <= set(heading.names)
        self._sigma = [heading.names.index(name) for name in SIGMA_NAMES] if has_sigma else []
        self.columns = {*attitude.columns, *self._sigma, *self._clock.columns}

        self._rows_seen = self._rows_kept = self._gaps = 0
        self._first, self._latest, self._latest_row = np.nan, -np.inf, -1
        self._q: Floats | None = None
        step = mean_step(self._clock.seconds(head, 0)[length(self._quaternions(head))[:, 0] > 0])
        self._max_gap = settings.max_gap or max(GAP_SECONDS, GAP_STEPS * step)
        self._max_lost = settings.max_gap or LOST_STEPS * step

    def convert(self, rows: Rows) -> Track:
        t, q = self._clock.seconds(rows, self._rows_seen), self._quaternions(rows)
        numbers = self._rows_seen + np.arange(len(rows))
        lines = numbers + 1 if rows.lines is None else rows.lines
        self._rows_seen += len(rows)

        size = length(q)[:, 0]
        kept = np.isfinite(t) & (size > 0)
        self._warn(
            np.union1d(lines[~kept], np.array(rows.skipped, np.int64)),
            "has no time or no attitude, and was left out",
            "Nothing is interpolated across more than one such row.",
        )
        self._warn(
            lines[kept & (np.abs(size - 1) > UNIT_TOLERANCE)],
            "has a quaternion whose length is not 1, which was normalized",
            "If these columns are not the attitude, give the right ones with --quat.",
        )
        kept[kept] = self._in_order(t[kept], lines[kept])
        sigma = np.radians(_table(rows, self._sigma)) if self._sigma else None
        track = Track(t, self._clock.origin, q=q / np.where(kept, size, 1)[:, None], sigma=sigma)
        if not kept.all():
            track, numbers = track[kept], numbers[kept]
        return self._joined_on(track, numbers) if track else track

    def conclude(self) -> None:
        """Sum up, once the rows have run out."""
        if not self._rows_kept:
            raise ImuqError(
                f"{self._source} has no row with a time and an attitude. "
                "Check its rows, or give other columns with --quat and --time."
            )
        gaps = f", with {self._gaps:,} gap{'s' * (self._gaps > 1)}" if self._gaps else ""
        self._report.state(
            "rows", f"{self._rows_kept:,} in {self._latest - self._first:.3f} s{gaps}"
        )

    def _quaternions(self, rows: Rows) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._attitude.form.decode(_table(rows, self._attitude.columns))

    def _in_order(self, t: Floats, lines: Integers) -> Mask:
        behind = np.maximum.accumulate(np.append(self._latest, t))[:-1] - t
        if len(far := np.flatnonzero(behind > self._max_gap)):
            raise ImuqError(
                f"{self._source}, line {lines[far[0]]}: time goes back by {behind[far[0]]:.6g} s. "
                "Sort the rows or split the file there, or time the rows with --rate."
            )
        self._warn(
            lines[behind > 0],
            "is earlier than a row above it, and was left out",
            "Sort the rows by time to keep them all.",
        )
        self._warn(
            lines[behind == 0],
            "repeats the time of the row above it",
            "Where times matter, the first such row counts. Or time the rows with --rate.",
        )
        return behind <= 0

    def _joined_on(self, track: Track, numbers: Integers) -> Track:
        """The rows as they follow those before them: with gaps marked and no flip of sign."""
        if not self._rows_kept:
            self._first = self._latest = track.t[0]
        after_lost_rows = np.diff(numbers, prepend=self._latest_row) > 1
        longest = np.where(after_lost_rows, self._max_lost, self._max_gap)
        gaps = np.diff(track.t, prepend=self._latest) > longest
        q = track.q if self._mounting is None else multiply(track.q, self._mounting)
        track = replace(track, q=continuous(q, self._q))
        self._latest, self._latest_row, self._q = track.t[-1], numbers[-1], track.q[-1]
        self._rows_kept += len(track)
        self._gaps += int(gaps.sum())
        return track.mark(Mark.GAP, gaps) if gaps.any() else track

    def _warn(self, lines: Integers, problem: str, remedy: str) -> None:
        if len(lines):
            message = f"line {lines[0]} of {self._source} {problem}"
            self._report.warn(f"{self._source} {problem}", message, remedy, len(lines))


def _table(rows: Rows, columns: Sequence[int]) -> Floats:
    return np.ascontiguousarray(rows.readings(columns))


def _mounting(axes: str) -> Floats:
    """The rotation from the body that the map names to the one that the file describes."""
    matrix = np.transpose([sign * np.eye(3)[axis] for axis, sign in parse_axes(axes)])
    if np.linalg.det(matrix) < 0:
        raise UsageError(
            f"--axes {axes} is a mirror, and an attitude has none. Flip one more sign."
        )
    return from_matrix(matrix)
