"""Reads a table of attitudes as a Track, and the list of times that `--at` names."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError, UsageError
from imuq.options import LATEST_SECONDS, ReadSettings, TrackReadSettings, is_level, numbers
from imuq.readers import attitudes
from imuq.readers.attitudes import Attitude
from imuq.readers.formats.layout import MIN_NUMBERS
from imuq.readers.sources import LIST
from imuq.readers.table import Header, Rows, Table
from imuq.readers.timing.clock import LARGE_CLOCK_S, choose_clock, choose_timebase
from imuq.report import Report
from imuq.rotation import conjugate, continuous, from_euler, from_matrix, multiply
from imuq.rotation.algebra import length
from imuq.rotation.forms import ACCELERATION_NAMES, SIGMA_NAMES
from imuq.samples import axes_matrix
from imuq.sampling import ESTIMATION_ROWS, Sampling
from imuq.stream import Block, Floats, Integers, Mark, Mask
from imuq.track import Track, inverted, reframed
from imuq.units import split_unit


def find_attitude(table: Table, settings: TrackReadSettings, report: Report) -> Attitude | None:
    """The attitude's columns, from --quat, else the header, else a TUM file's layout; or None."""
    header = table.header
    if settings.quat is not None:
        return attitudes.given_quaternion(header, settings.quat)
    if not (named := attitudes.named_attitudes(header, settings.angle_unit)):
        return attitudes.tum_quaternion(header, table.peek(ESTIMATION_ROWS))
    if len(named) > 1:
        other = header.label(named[1].columns[0])
        problem = f"{header.source} has another attitude too ({other}, …)"
        report.hint("two attitudes", problem, "Choose a quaternion with --quat.")
    return named[0]


def read_track(table: Table, settings: TrackReadSettings, report: Report) -> Iterator[Track]:
    """Yield a table of attitudes as Track blocks: unit quaternions of continuous sign, at times
    that never fall, with the gaps marked. Raises if it has no attitude columns or valid row."""
    header, head = table.header, table.peek(ESTIMATION_ROWS)
    if (attitude := find_attitude(table, settings, report)) is None:
        raise attitudes.no_attitude(header)
    if attitudes.tum_quaternion(header, head):  # Its first column is seconds.
        settings = replace(settings, time=settings.time or 1, time_unit=settings.time_unit or "s")
    report.state("format", header.format)
    converter = _TrackConverter(table, attitude, settings, report)
    labels = ", ".join(map(header.label, attitude.columns))
    report.state("attitude", f"{labels}: {attitude.description}")
    if attitude.assumption:
        remedy = "If that is wrong, give a quaternion's columns with --quat W,X,Y,Z."
        report.hint("convention", attitude.assumption, remedy)
    table.wanted = converter.columns
    for rows in table.rows:
        yield from converter.convert(rows).split()
    converter.conclude()


class _TrackConverter:
    """Converts a table's rows to a track, and drops those with no time or attitude."""

    def __init__(
        self, table: Table, attitude: Attitude, settings: TrackReadSettings, report: Report
    ) -> None:
        header, head = table.header, table.peek(ESTIMATION_ROWS)
        self._source, self._attitude, self._report = header.source, attitude, report
        name_words = split_unit(header.names[attitude.columns[0]])[0]
        header = _with_t_in_seconds(header, head, settings, report)
        self._clock = choose_clock(header, head, settings, report, name_words)
        if self._clock.timebase and (warning := self._clock.timebase.unit_warning):
            report.add(warning)
        self._mounting = _mounting(settings)  # A quaternion, or None.
        self._invert = settings.invert
        self._sigma_columns = _columns_named(header, SIGMA_NAMES)  # Uncertainty, in degrees.
        frames = {name: _columns_named(header, names) for name, names in ACCELERATION_NAMES.items()}
        self._accel_frame = "body" if frames["body"] else "world"
        self._accel_columns = frames[self._accel_frame]
        extras = *self._sigma_columns, *self._accel_columns
        self.columns = {*attitude.columns, *extras, *self._clock.columns}  # The indices to read.
        self._rows_seen = self._rows_kept = self._gaps = 0  # Counts so far.
        self._first_t, self._latest_t = np.nan, -np.inf  # s: of the first and latest row kept.
        self._latest_row = -1  # That latest row's index in the table.
        self._latest_q: Floats | None = None  # Its quaternion, to keep the sign continuous.
        sampling = Sampling.of(self._clock.seconds(head)[length(self._quaternions(head))[:, 0] > 0])
        # In s, the longest step that is not a gap: in general, and across rows that were dropped.
        self._max_gap = sampling.gap_threshold(settings.max_gap)
        self._max_gap_after_loss = self._max_gap if settings.max_gap else sampling.dropout_threshold

    def convert(self, rows: Rows) -> Track:
        """Convert the table's next rows to a track, which may be empty. Rows with no time or no
        attitude, or out of order, are dropped. Each kind of fault gets a warning."""
        t, q = self._clock.seconds(rows, self._rows_seen), self._quaternions(rows)
        index = self._rows_seen + np.arange(len(rows))
        lines = index + 1 if rows.lines is None else rows.lines
        self._rows_seen += len(rows)
        norm = length(q)[:, 0]
        kept = np.isfinite(t) & (norm > 0)
        message = "has no time or no attitude, and was left out"
        remedy = "Nothing is interpolated across more than one such row."
        self._warn(np.union1d(lines[~kept], np.array(rows.skipped, np.int64)), message, remedy)
        message = "has a quaternion whose length is not 1, which was normalized"
        remedy = "If these columns are not the attitude, give the right ones with --quat."
        self._warn(lines[kept & (np.abs(norm - 1) > attitudes.UNIT_TOLERANCE)], message, remedy)
        if self._attitude.form.names[1] == "pitch_rad":
            large = np.abs(rows.numbers(self._attitude.columns[1])) > 2 * np.pi
            message = "has a pitch of more than a whole turn, read in radians"
            remedy = "If the angles are in degrees, give --angle-unit deg."
            self._warn(lines[large], message, remedy)
        kept[kept] = self._in_order(t[kept], lines[kept])
        sigma = np.radians(_contiguous(rows, self._sigma_columns)) if self._sigma_columns else None
        track = Track(t, self._clock.origin, q=q / np.where(kept, norm, 1)[:, None], sigma=sigma)
        if self._accel_columns:
            acceleration = _contiguous(rows, self._accel_columns)
            track = replace(track, acceleration=acceleration, acceleration_frame=self._accel_frame)
        if not kept.all():
            track, index = track[kept], index[kept]
        return self._finish_block(track, index) if track else track

    def conclude(self) -> None:
        """Report the count, duration and gaps; or raise if no row was valid."""
        if not self._rows_kept:
            remedy = "Check its rows, or give other columns with --quat and --time."
            raise ImuqError(f"{self._source} has no row with a time and an attitude", remedy)
        gaps = f", with {self._gaps:,} gap{'s' * (self._gaps > 1)}" if self._gaps else ""
        seconds = self._latest_t - self._first_t
        self._report.state("rows", f"{self._rows_kept:,} in {seconds:.3f} s{gaps}")

    def _quaternions(self, rows: Rows) -> Floats:
        """The (n, 4) quaternions in the rows, not yet normalized; NaN or zero for none."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._attitude.form.decode(_contiguous(rows, self._attitude.columns))

    def _in_order(self, t: Floats, lines: Integers) -> Mask:
        """A mask of the times (s) that are no earlier than any before them. Warns of earlier and
        repeated times at their `lines`, and raises if time goes back by more than `_max_gap`."""
        behind = np.maximum.accumulate(np.append(self._latest_t, t))[:-1] - t
        if len(far := np.flatnonzero(behind > self._max_gap)):
            problem = f"line {lines[far[0]]}: time goes back by {behind[far[0]]:.6g} s"
            remedy = "Sort the rows or split the file there, or time the rows with --rate."
            raise ImuqError(f"{self._source}, {problem}", remedy)
        message = "is earlier than a row above it, and was left out"
        self._warn(lines[behind > 0], message, "Sort the rows by time to keep them all.")
        remedy = "Where times matter, the first such row counts. Or time the rows with --rate."
        self._warn(lines[behind == 0], "repeats the time of the row above it", remedy)
        return behind <= 0

    def _finish_block(self, track: Track, index: Integers) -> Track:
        """Apply --invert and the mounting, continue the previous block's sign, mark gaps, and
        update the counts. `index` is each row's index in the table, dropped rows counted."""
        if not self._rows_kept:
            self._first_t = self._latest_t = track.t[0]
        after_lost_rows = np.diff(index, prepend=self._latest_row) > 1
        longest = np.where(after_lost_rows, self._max_gap_after_loss, self._max_gap)
        gaps = np.diff(track.t, prepend=self._latest_t) > longest
        track = reframed(inverted(track) if self._invert else track, body=self._mounting)
        track = replace(track, q=continuous(track.q, self._latest_q))
        self._latest_t, self._latest_row, self._latest_q = track.t[-1], index[-1], track.q[-1]
        self._rows_kept += len(track)
        self._gaps += int(gaps.sum())
        return track.mark(Mark.GAP, gaps) if gaps.any() else track

    def _warn(self, lines: Integers, problem: str, remedy: str) -> None:
        """Warn of a problem that these lines of the file have, if there are any."""
        if len(lines):
            message = f"line {lines[0]} of {self._source} {problem}"
            self._report.warn(f"{self._source} {problem}", message, remedy, len(lines))


def _contiguous(rows: Rows, columns: Sequence[int]) -> Floats:
    """The columns at these k indices as a C-contiguous (n, k) float array."""
    return np.ascontiguousarray(rows.readings(columns))


def _with_t_in_seconds(
    header: Header, head: Rows, settings: ReadSettings, report: Report
) -> Header:
    """The header, with a first column `t` renamed to `t (s)` and a hint, if it rises by 1 a row and
    no option sets the clock. Otherwise such steps would be taken for milliseconds."""
    if settings.time or settings.time_unit or settings.rate or header.names[0] != "t":
        return header
    t = head.numbers(0)
    if not (t[0] < LARGE_CLOCK_S and Sampling.of(t).interval == 1):
        return header
    problem = "t rises by 1 a row, and was taken to be seconds, as in a track file"
    report.hint("time unit", problem, "If that is wrong, give --time-unit or --rate.")
    return replace(header, names=("t (s)", *header.names[1:]))


def _columns_named(header: Header, names: Sequence[str]) -> list[int]:
    """The indices of the columns with these names; empty unless all are there."""
    return list(map(header.names.index, names)) if set(names) <= set(header.names) else []


def _mounting(settings: ReadSettings) -> Floats | None:
    """The quaternion that rotates vectors from the body frame that --axes and --mount define to the
    file's body frame; None if neither is given. Raises for a mirror or `--mount level`."""
    axes, mount = settings.axes, settings.mount
    if axes is None and mount is None:
        return None
    if is_level(mount):
        raise UsageError("--mount level needs a log's accelerometer", "Give the angles instead.")
    matrix = axes_matrix(axes).T
    if np.linalg.det(matrix) < 0:
        problem = f"--axes {axes} is a mirror, and an attitude has none"
        raise UsageError(problem, "Flip one more sign.")
    degrees = (0, 0, 0) if mount is None else numbers("--mount", mount, "ROLL,PITCH,YAW")
    return multiply(from_matrix(matrix), conjugate(from_euler(np.radians(degrees))))


def read_times(table: Table) -> Iterator[Block]:
    """Yield blocks of times in s, from a bare list (such as a video's frame times) or any table's
    time column. A list with no unit is in s, unless it is too large. Raises if a time falls."""
    is_list = table.header.format == LIST
    header, head = table.header, table.peek(ESTIMATION_ROWS)
    timebase = choose_timebase(header, head, ReadSettings())
    numeric = [c for c in head.columns if np.isfinite(head.numbers(c)).any()]
    if attitudes.tum_quaternion(header, head):
        column, is_list = 0, True  # A TUM trajectory starts with seconds.
    elif timebase:
        column = timebase.column
    elif is_list and len(numeric) == MIN_NUMBERS:  # One column, plus the zeros added on opening.
        column = numeric[0]
    else:
        remedy = "Give --at one time to a line, or a table whose header names it, as t or time_ms."
        raise ImuqError(f"{header.source} has no column of rising times", remedy)
    in_seconds = is_list and not split_unit(header.names[column])[1]
    if in_seconds and np.any(head.numbers(column) > LATEST_SECONDS):  # Unix time in a smaller unit.
        in_seconds = False
    settings = ReadSettings(time=column + 1, time_unit="s" if in_seconds else None)
    try:
        timebase = choose_timebase(header, head, settings)
    except ImuqError:
        raise ImuqError(f"The times in {header.source} do not rise", "Sort them.") from None
    assert timebase
    table.wanted, latest = timebase.columns, -np.inf
    for rows in filter(None, table.rows):
        t = timebase.seconds(rows)
        if len(bad := np.flatnonzero(~(np.diff(t, prepend=latest) >= 0))):
            place = "" if rows.lines is None else f", line {rows.lines[bad[0]]}"
            problem = "the time is unreadable, or earlier than the one above"
            raise ImuqError(f"{header.source}{place}: {problem}", "Correct it, or sort the times.")
        latest = t[-1]
        yield from Block(t, timebase.origin).split()
