"""Stages that edit a track block by block: zeroing, resampling, trimming and derived columns.
`push` takes a block and yields the rows that are ready; `flush` ends the stream. Times are in s
after the block's `origin`. A gap is the interval of unknown motion before a row marked GAP."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from imuq.errors import ImuqError
from imuq.options import Moment, OutputSettings
from imuq.report import Report
from imuq.rotation import conjugate, continuous, mean_rates, unwrap
from imuq.rotation.forms import euler_form
from imuq.stream import Block, Floats, Mark, Mask, Spool, Stage
from imuq.track import SAME_TIME, Track, grid, grid_size, interpolate, limit_rows, reframed, rising

CLOCK_REMEDY = "Give a time on that clock, or seconds after the first row, such as +2.5."


def chosen_edits(
    settings: OutputSettings, report: Report, times: Iterable[Block] | None = None
) -> list[Stage[Track, Track]]:
    """The stages for --zero, --resample, --at and --start/--end, as given, in that order, after one
    that records the time range. `times` are the blocks of the file that --at names."""
    original = _OriginalTimes()
    trim = _Trim(settings, original)
    edits: list[Stage[Track, Track]] = [original]
    if zero := Moment.parse("--zero", settings.zero):
        edits.append(_ZeroAt(zero, original))
    if settings.resample:
        edits.append(_ResampleSteadily(settings.resample, settings.interpolation, trim, original))
    if times is not None:
        edits.append(_ResampleAt(times, settings.interpolation, original, report))
    if (settings.start, settings.end) != (None, None):
        edits.append(trim)
    return edits


class _OriginalTimes(Stage[Track, Track]):
    """Passes blocks on unchanged, and records the time range to which the options refer."""

    def __init__(self) -> None:
        self.origin, self.first, self.last = 0, math.nan, math.nan  # In s; NaN before any row.

    @property
    def started(self) -> bool:
        """Whether any row has passed."""
        return not math.isnan(self.first)

    def push(self, block: Track) -> Iterator[Track]:
        if not self.started:
            self.origin, self.first = block.origin, block.t[0]
        self.last = block.t[-1]
        yield block

    def __str__(self) -> str:
        first, last = self.origin + self.first, self.origin + self.last
        return f"The track runs from t = {first:.3f} s to {last:.3f} s"


class ZeroAtMarks(Stage[Track, Track]):
    """From each row marked ZERO on, replaces q by q_zero* q, where q_zero is that row's q."""

    def __init__(self) -> None:
        self._zero_inverse: Floats | None = None  # q_zero*; None before the first ZERO mark.

    def push(self, block: Track) -> Iterator[Track]:
        """Split the block at each ZERO mark, and yield each part relative to its own zero."""
        if block.marks is None:
            yield self._relative(block)
            return
        start = 0
        for row in np.flatnonzero(block.marked(Mark.ZERO)).tolist():
            yield self._relative(block[start:row])
            self._zero_inverse, start = conjugate(block.q[row]), row
            block = block.mark(Mark.GAP, slice(row, row + 1))  # The jump is not motion.
        yield self._relative(block[start:])

    def _relative(self, block: Track) -> Track:
        """The block relative to the latest zero, or unchanged before the first."""
        return block if self._zero_inverse is None else reframed(block, self._zero_inverse)


class _ZeroAt(Stage[Track, Track]):
    """Replaces every q by q_zero* q, where q_zero is the attitude at the time of --zero."""

    def __init__(self, moment: Moment, original: _OriginalTimes) -> None:
        self._moment, self._original = moment, original
        self._held: Spool[Track] = Spool()  # Blocks that wait, in a file, for q_zero.
        self._previous: list[Track] = []  # The last input row, if any, to interpolate from.
        self._zero_inverse: Floats | None = None  # q_zero*; None until its time is reached.

    def push(self, block: Track) -> Iterator[Track]:
        """Hold blocks until one covers --zero, then yield those and all later ones, zeroed."""
        ready: Iterable[Track] = [block]
        if self._zero_inverse is None:
            self._held.append(block)
            window = rising(Track.join([*self._previous, block]))
            self._previous = [window[-1]]
            moment = self._moment.locate(block.origin, self._original.first)
            if not (zero := interpolate(window, np.array([moment]))):
                return
            self._zero_inverse, ready = conjugate(zero.q[0]), self._release()
        for rows in ready:
            yield reframed(rows, self._zero_inverse)

    def flush(self) -> Iterator[Track]:
        """If no row covered --zero, yield the held blocks unchanged and then raise."""
        if self._zero_inverse is None and self._original.started:
            yield from self._release()  # A live run keeps its rows, though it ends in an error.
            problem = "--zero is outside the track or in a gap"
            raise ImuqError(problem, f"{self._original}. {CLOCK_REMEDY}")

    def _release(self) -> Iterator[Track]:
        """Yield the blocks that were held, and delete their file."""
        with self._held as held:
            yield from held


class _Resample(Stage[Track, Track]):
    """Base class that interpolates each block, with the row before it, at a subclass's times."""

    def __init__(self, interpolation: str) -> None:
        self._interpolation = interpolation  # `slerp` or `nlerp`.
        self._previous: list[Track] = []  # The last input row, if any, to interpolate from.
        self._last_output: Track | None = None  # The last row that was yielded.
        self._last_gap_end = -math.inf  # When the latest gap in the input ended, s.

    def _times(self, window: Track) -> Iterator[Floats]:
        """Yield arrays of the output times not yet used, up to the end of `window`, which is the
        current block with the input row before it."""
        raise NotImplementedError

    def push(self, block: Track) -> Iterator[Track]:
        """Yield the block interpolated at `_times`. Across yields, keep the quaternion's sign
        continuous, and mark the first row GAP if a gap ended since the last output row."""
        window = rising(Track.join([*self._previous, block]))
        gap_ends = np.append(self._last_gap_end, window.t[window.marked(Mark.GAP)] - SAME_TIME)
        self._previous, self._last_gap_end = [window[-1]], gap_ends[-1]
        for t in self._times(window):
            if rows := interpolate(window, t, self._interpolation):
                if last := self._last_output:
                    rows = replace(rows, q=continuous(rows.q, last.q[0]))
                    if np.any((last.t[0] < gap_ends) & (gap_ends <= rows.t[0])):
                        rows = rows.mark(Mark.GAP, slice(1))
                self._last_output = rows[-1]
                yield rows


class _ResampleSteadily(_Resample):
    """Resamples at a fixed rate in Hz, counted from --start or else from the first row."""

    def __init__(
        self, rate: float, interpolation: str, trim: "_Trim", original: _OriginalTimes
    ) -> None:
        super().__init__(interpolation)
        self._rate, self._trim, self._original = rate, trim, original  # The rate is in Hz.
        self._added_rows = 0.0  # Output rows minus input rows so far, estimated, for `limit_rows`.

    def _times(self, window: Track) -> Iterator[Floats]:
        """Yield the new steady times from --start to --end; raise if they add too many rows."""
        start, end = self._trim.limits(window.origin)
        start = start if start > -math.inf else self._original.first
        self._added_rows += grid_size(window, self._rate, start, end) - len(window)
        limit_rows(self._added_rows, self._rate)
        for t in grid(window, self._rate, start, start, end):
            yield t[t > self._last_output.t[0]] if self._last_output else t


class _ResampleAt(_Resample):
    """Resamples at the times of another stream, and warns of those outside the track."""

    def __init__(
        self, times: Iterable[Block], interpolation: str, original: _OriginalTimes, report: Report
    ) -> None:
        super().__init__(interpolation)
        self._original, self._report = original, report
        self._time_blocks = (block.t + (block.origin - original.origin) for block in times)
        self._pending_t: Floats | None = np.empty(0)  # Times read but not used; None at the end.
        self._n_times = self._n_rows = 0  # The times of --at passed so far, and the rows yielded.

    def _times(self, window: Track) -> Iterator[Floats]:
        """Yield the times of --at up to the window's end, and keep later ones for the next."""
        while self._pending_t is not None:
            due = np.searchsorted(self._pending_t, window.t[-1] + SAME_TIME, "right")
            t, self._pending_t = np.split(self._pending_t, [due])
            self._n_times += len(t)
            yield t
            if len(self._pending_t):
                return
            self._pending_t = next(self._time_blocks, None)

    def push(self, block: Track) -> Iterator[Track]:
        for rows in super().push(block):
            self._n_rows += len(rows)
            yield rows

    def flush(self) -> Iterator[Track]:
        """Raise if the track covered none of the times of --at; warn if it missed some."""
        if self._pending_t is not None:
            self._n_times += len(self._pending_t) + sum(map(len, self._time_blocks))
        if self._original.started and not self._n_rows:
            remedy = "Give times on that clock, and name their unit in the header, as in t_ms."
            problem = "None of the times of --at falls in the track"
            raise ImuqError(problem, f"{self._original}. {remedy}")
        if missed := self._n_times - self._n_rows:
            message = f"the track does not cover {missed:,} of the {self._n_times:,} times of --at"
            remedy = "They have no row, so match rows by t and not by position."
            self._report.warn("times left out", message, remedy)
        yield from ()


class Alongside(Stage[Track, Track]):
    """Yields combine(block, the `other` track's quaternions interpolated at the block's times).
    Rows that the other does not cover are dropped, with a warning unless the --start and --end of
    `output` will drop them anyway. `name` is the other track's name in messages."""

    def __init__(
        self,
        name: str,
        other: Iterable[Track],
        combine: Callable[[Track, Floats], Track],
        report: Report,
        output: OutputSettings | None = None,
    ) -> None:
        self._name, self._other, self._combine, self._report = name, iter(other), combine, report
        self._original = _OriginalTimes()  # The time range of the combined rows.
        self._trim = _Trim(output or OutputSettings(), self._original)  # Only to count rows.
        self._window: Track | None = None  # The other's latest block, and the row before it.
        self._last_other_q: Floats | None = None  # To keep the other's sign continuous.
        self._n_in = self._n_out = 0  # Rows received and yielded, from --start to --end.
        self._has_input = self._dropped_last = False  # Any row so far; the latest row was dropped.

    def push(self, block: Track) -> Iterator[Track]:
        """Yield the block's rows combined, in one part for each of the other track's blocks."""
        rest, self._has_input = block, True
        while rest and (window := self._window_for(rest)):
            count = int(np.searchsorted(rest.t, window.t[-1] + SAME_TIME, "right"))
            for rows in self._combined(rest[:count], window):
                yield from self._original.push(rows)
                self._n_out += int(self._trim.keeps(rows).sum())
            rest = rest[count:]
        self._n_in += int(self._trim.keeps(block).sum())

    def flush(self) -> Iterator[Track]:
        """Raise if the other track covered no row; warn if it missed some."""
        if self._has_input and not self._original.started:
            remedy = "Give tracks on one clock; `imuq compare --offset auto` finds their offset."
            raise ImuqError(f"{self._name} shares no time with the track", remedy)
        if missed := self._n_in - self._n_out:
            message = f"{self._name} does not cover {missed:,} of the track's {self._n_in:,} rows"
            remedy = "They were left out. --start and --end choose the times that both have."
            self._report.warn(f"outside {self._name}", message, remedy)
        yield from ()

    def _window_for(self, block: Track) -> Track | None:
        """Advance through the other track until its current block ends at or after this block's
        start. Return that block, with the row before it; None if the other track has ended."""
        while not self._window or self._window.t[-1] + SAME_TIME < block.t[0]:
            if (more := next(self._other, None)) is None:
                return None
            more = replace(more, t=more.t + (more.origin - block.origin), origin=block.origin)
            self._window = rising(Track.join([self._window[-1], more]) if self._window else more)
        return self._window

    def _combined(self, rows: Track, window: Track) -> Iterator[Track]:
        """Yield the rows that `window`, a part of the other track, covers, combined with it. A row
        is marked GAP if it follows a dropped row or a gap in the other track."""
        other = interpolate(window, rows.t)
        covered = np.isin(rows.t, other.t)
        follows_gap = np.append(self._dropped_last, ~covered[:-1])[covered] | other.marked(Mark.GAP)
        self._dropped_last = not covered[-1]
        if other:
            follows_gap[0] &= self._original.started  # No gap before the very first output row.
            q = continuous(other.q, self._last_other_q)
            self._last_other_q = q[-1]
            yield self._combine(rows[covered].mark(Mark.GAP, follows_gap), q)


def beside(track: Track, other: Floats) -> "Derived":
    """The track with another's (n, 4) quaternions appended to its extra columns, `values`."""
    earlier = [track.values] if isinstance(track, Derived) else []
    return Derived.of(track, np.hstack([*earlier, other]))


class _Trim(Stage[Track, Track]):
    """Keeps the rows from --start to --end, both included. `flush` raises if there were none."""

    def __init__(self, settings: OutputSettings, original: _OriginalTimes) -> None:
        self._moments = Moment.parse("--start", settings.start), Moment.parse("--end", settings.end)
        self._original, self._kept_rows = original, 0

    def limits(self, origin: int) -> tuple[float, float]:
        """--start and --end in s after `origin`. One that is not given is infinite. One given as
        `+T`, seconds after the first row, is NaN until that row has arrived."""
        (start, end), first = self._moments, self._original.first
        low = start.locate(origin, first) if start else -math.inf
        return low, end.locate(origin, first) if end else math.inf

    def keeps(self, block: Track) -> Mask:
        """A mask of the rows from --start to --end. A NaN start keeps none; a NaN end cuts none."""
        start, end = self.limits(block.origin)
        return (start - SAME_TIME <= block.t) & ~(block.t > end + SAME_TIME)

    def push(self, block: Track) -> Iterator[Track]:
        rows = block[self.keeps(block)]
        self._kept_rows += len(rows)
        yield rows

    def flush(self) -> Iterator[Track]:
        if self._original.started and not self._kept_rows:
            raise ImuqError("--start and --end leave no rows", f"{self._original}. {CLOCK_REMEDY}")
        yield from ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Track):
    """A track with extra columns for output, such as rates or unwrapped Euler angles."""

    values: Floats  # (n, k). The stage that attaches them sets their meaning and unit.

    @classmethod
    def of(cls, track: Track, values: Floats) -> "Derived":
        """The track with these (n, k) values attached."""
        columns: dict[str, Any] = {**vars(track), "values": values}
        return cls(**columns)


class UnwrappedAngles(Stage[Track, Track]):
    """Attaches Euler angles, in rad, as `Derived.values`, unwrapped to continue past ±180°."""

    def __init__(self, sequence: str | None) -> None:
        self._encode = euler_form(sequence, "rad").encode  # Quaternions to (n, 3) angles.
        self._previous: Floats | None = None  # The last row's unwrapped angles.

    def push(self, block: Track) -> Iterator[Derived]:
        angles = unwrap(self._encode(block.q), self._previous)
        self._previous = angles[-1]
        yield Derived.of(block, angles)


class Rates(Stage[Track, Track]):
    """Attaches angular velocity, rad/s, and angular acceleration, rad/s², as `Derived.values`.

    A row's velocity is the mean over the step that ends at it, as the integrator reads a sample.
    Its acceleration is the change from that step to the next. At an end of the track or of a gap,
    a row takes its neighbour's value; where there is none, it is NaN.
    """

    REACH = 2  # How many rows before and after a row its values may depend on.

    def __init__(self, frame: str) -> None:
        self._frame = frame  # `body` or `world`.
        self._tail: list[Track] = []  # The latest rows, as one block, once there are any.
        self._yielded = 0  # How many of those rows were yielded already, and only serve as context.

    def push(self, block: Track) -> Iterator[Derived]:
        """Yield the new rows with their rates, but hold back the last REACH for later rows."""
        window = rising(Track.join([*self._tail, block]))
        ready = max(len(window) - self.REACH, self._yielded)
        yield self._derive(window)[self._yielded : ready]
        dropped = max(ready - self.REACH, 0)
        self._tail, self._yielded = [window[dropped:]], ready - dropped

    def flush(self) -> Iterator[Derived]:
        for window in self._tail:
            yield self._derive(window)[self._yielded :]

    def _derive(self, track: Track) -> Derived:
        """The track with six columns, angular velocity and acceleration, by finite differences."""
        velocity, acceleration = np.full((2, len(track), 3), np.nan)
        velocity[1:] = mean_rates(track.t, track.q, self._frame)
        follows_gap = track.marked(Mark.GAP)
        velocity[follows_gap] = np.nan
        between_middles = (track.t[2:] - track.t[:-2]) / 2
        acceleration[1:-1] = np.diff(velocity[1:], axis=0) / between_middles[:, None]
        values = np.hstack([velocity, acceleration])
        # Between gaps, the last row copies the previous acceleration, and the first the next row.
        last = np.flatnonzero(~follows_gap[1:] & np.append(follows_gap[2:], True)) + 1
        values[last, 3:] = values[last - 1, 3:]
        first = np.flatnonzero(~follows_gap[1:] & np.append(True, follows_gap[1:-1]))
        values[first] = values[first + 1]
        return Derived.of(track, values)
