"""Changes to a stream of tracks: zeroing, resampling and trimming, and derived columns."""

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
    """The edits that the settings ask for, in the order in which they apply.
    `times` are those of the file that `--at` names."""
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
    """Records the first and last time of the unedited track, to which the options refer."""

    def __init__(self) -> None:
        self.origin, self.first, self.last = 0, math.nan, math.nan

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
    """From each row marked ZERO on, gives the attitude relative to that row's."""

    def __init__(self) -> None:
        self._undo: Floats | None = None

    def push(self, block: Track) -> Iterator[Track]:
        if block.marks is None:
            yield self._relative(block)
            return
        start = 0
        for row in np.flatnonzero(block.marked(Mark.ZERO)).tolist():
            yield self._relative(block[start:row])
            self._undo, start = conjugate(block.q[row]), row
            block = block.mark(Mark.GAP, slice(row, row + 1))  # The jump is not motion.
        yield self._relative(block[start:])

    def _relative(self, block: Track) -> Track:
        """The block relative to the latest zero, or unchanged before the first."""
        return block if self._undo is None else reframed(block, self._undo)


class _ZeroAt(Stage[Track, Track]):
    """Gives every attitude relative to the one at a moment. Earlier rows wait in a file."""

    def __init__(self, moment: Moment, original: _OriginalTimes) -> None:
        self._moment, self._original = moment, original
        self._held: Spool[Track] = Spool()
        self._previous: list[Track] = []
        self._undo: Floats | None = None

    def push(self, block: Track) -> Iterator[Track]:
        ready: Iterable[Track] = [block]
        if self._undo is None:
            self._held.append(block)
            window = rising(Track.join([*self._previous, block]))
            self._previous = [window[-1]]
            moment = self._moment.locate(block.origin, self._original.first)
            if not (zero := interpolate(window, np.array([moment]))):
                return
            self._undo, ready = conjugate(zero.q[0]), self._release()
        for rows in ready:
            yield reframed(rows, self._undo)

    def flush(self) -> Iterator[Track]:
        if self._undo is None and self._original.started:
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
        self._interpolation = interpolation
        self._previous: list[Track] = []
        self._written: Track | None = None
        self._latest_gap = -math.inf

    def _times(self, window: Track) -> Iterator[Floats]:
        """The wanted times up to the window's end that have not been given yet."""
        raise NotImplementedError

    def push(self, block: Track) -> Iterator[Track]:
        window = rising(Track.join([*self._previous, block]))
        gaps = np.append(self._latest_gap, window.t[window.marked(Mark.GAP)] - SAME_TIME)
        self._previous, self._latest_gap = [window[-1]], gaps[-1]
        for t in self._times(window):
            if rows := interpolate(window, t, self._interpolation):
                if last := self._written:
                    rows = replace(rows, q=continuous(rows.q, last.q[0]))
                    if np.any((last.t[0] < gaps) & (gaps <= rows.t[0])):
                        rows = rows.mark(Mark.GAP, slice(1))
                self._written = rows[-1]
                yield rows


class _ResampleSteadily(_Resample):
    """Resamples at a fixed rate in Hz, counted from --start or else from the first row."""

    def __init__(
        self, rate: float, interpolation: str, trim: "_Trim", original: _OriginalTimes
    ) -> None:
        super().__init__(interpolation)
        self._rate, self._trim, self._original = rate, trim, original
        self._added = 0.0

    def _times(self, window: Track) -> Iterator[Floats]:
        start, end = self._trim.limits(window.origin)
        start = start if start > -math.inf else self._original.first
        self._added += grid_size(window, self._rate, start, end) - len(window)
        limit_rows(self._added, self._rate)
        for t in grid(window, self._rate, start, start, end):
            yield t[t > self._written.t[0]] if self._written else t


class _ResampleAt(_Resample):
    """Resamples at the times of another stream, and warns of those outside the track."""

    def __init__(
        self, times: Iterable[Block], interpolation: str, original: _OriginalTimes, report: Report
    ) -> None:
        super().__init__(interpolation)
        self._original, self._report = original, report
        self._source = (block.t + (block.origin - original.origin) for block in times)
        self._waiting: Floats | None = np.empty(0)
        self._wanted = self._given = 0

    def _times(self, window: Track) -> Iterator[Floats]:
        while self._waiting is not None:
            due = np.searchsorted(self._waiting, window.t[-1] + SAME_TIME, "right")
            t, self._waiting = np.split(self._waiting, [due])
            self._wanted += len(t)
            yield t
            if len(self._waiting):
                return
            self._waiting = next(self._source, None)

    def push(self, block: Track) -> Iterator[Track]:
        for rows in super().push(block):
            self._given += len(rows)
            yield rows

    def flush(self) -> Iterator[Track]:
        if self._waiting is not None:
            self._wanted += len(self._waiting) + sum(map(len, self._source))
        if self._original.started and not self._given:
            remedy = "Give times on that clock, and name their unit in the header, as in t_ms."
            problem = "None of the times of --at falls in the track"
            raise ImuqError(problem, f"{self._original}. {remedy}")
        if missed := self._wanted - self._given:
            message = f"the track does not cover {missed:,} of the {self._wanted:,} times of --at"
            remedy = "They have no row, so match rows by t and not by position."
            self._report.warn("times left out", message, remedy)
        yield from ()


class Alongside(Stage[Track, Track]):
    """Calls `combine` on each block and the `other` track's attitudes at the same times. Rows that
    the other does not cover are dropped, with a warning unless `later` edits trim them."""

    def __init__(
        self,
        name: str,
        other: Iterable[Track],
        combine: Callable[[Track, Floats], Track],
        report: Report,
        later: OutputSettings | None = None,
    ) -> None:
        self._name, self._other, self._combine, self._report = name, iter(other), combine, report
        self._original = _OriginalTimes()
        self._trim = _Trim(later or OutputSettings(), self._original)
        self._window: Track | None = None  # The other's latest block, and the row before it.
        self._q: Floats | None = None
        self._rows = self._kept = 0
        self._seen = self._after_loss = False

    def push(self, block: Track) -> Iterator[Track]:
        rest, self._seen = block, True
        while rest and (window := self._window_for(rest)):
            due = int(np.searchsorted(rest.t, window.t[-1] + SAME_TIME, "right"))
            for rows in self._combined(rest[:due], window):
                yield from self._original.push(rows)
                self._kept += int(self._trim.keeps(rows).sum())
            rest = rest[due:]
        self._rows += int(self._trim.keeps(block).sum())

    def flush(self) -> Iterator[Track]:
        if self._seen and not self._original.started:
            remedy = "Give tracks on one clock; `imuq compare --offset auto` finds their offset."
            raise ImuqError(f"{self._name} shares no time with the track", remedy)
        if missed := self._rows - self._kept:
            message = f"{self._name} does not cover {missed:,} of the track's {self._rows:,} rows"
            remedy = "They were left out. --start and --end choose the times that both have."
            self._report.warn(f"outside {self._name}", message, remedy)
        yield from ()

    def _window_for(self, block: Track) -> Track | None:
        """The other track's first block that reaches this block's start; None after its end."""
        while not self._window or self._window.t[-1] + SAME_TIME < block.t[0]:
            if (more := next(self._other, None)) is None:
                return None
            more = replace(more, t=more.t + (more.origin - block.origin), origin=block.origin)
            self._window = rising(Track.join([self._window[-1], more]) if self._window else more)
        return self._window

    def _combined(self, rows: Track, window: Track) -> Iterator[Track]:
        """Yield the rows that the other's `window` covers, combined, with a gap after any lost."""
        other = interpolate(window, rows.t)
        covered = np.isin(rows.t, other.t)
        broken = np.append(self._after_loss, ~covered[:-1])[covered] | other.marked(Mark.GAP)
        self._after_loss = not covered[-1]
        if other:
            broken[0] &= self._original.started
            q = continuous(other.q, self._q)
            self._q = q[-1]
            yield self._combine(rows[covered].mark(Mark.GAP, broken), q)


def beside(track: Track, other: Floats) -> "Derived":
    """The track, with the other's quaternions as its last four columns."""
    earlier = [track.values] if isinstance(track, Derived) else []
    return Derived.of(track, np.hstack([*earlier, other]))


class _Trim(Stage[Track, Track]):
    """Keeps the rows from one moment to another, both included."""

    def __init__(self, settings: OutputSettings, original: _OriginalTimes) -> None:
        self._moments = Moment.parse("--start", settings.start), Moment.parse("--end", settings.end)
        self._original, self._kept = original, 0

    def limits(self, origin: int) -> tuple[float, float]:
        """--start and --end in s after `origin`: ±inf if absent, NaN for +T before any row."""
        (start, end), first = self._moments, self._original.first
        low = start.locate(origin, first) if start else -math.inf
        return low, end.locate(origin, first) if end else math.inf

    def keeps(self, block: Track) -> Mask:
        """Which rows of the block lie within the limits."""
        start, end = self.limits(block.origin)
        return (start - SAME_TIME <= block.t) & ~(block.t > end + SAME_TIME)

    def push(self, block: Track) -> Iterator[Track]:
        rows = block[self.keeps(block)]
        self._kept += len(rows)
        yield rows

    def flush(self) -> Iterator[Track]:
        if self._original.started and not self._kept:
            raise ImuqError("--start and --end leave no rows", f"{self._original}. {CLOCK_REMEDY}")
        yield from ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Track):
    """A track with further columns, `values`, that were computed from neighbouring rows."""

    values: Floats

    @classmethod
    def of(cls, track: Track, values: Floats) -> "Derived":
        """The track with these (n, k) values attached."""
        columns: dict[str, Any] = {**vars(track), "values": values}
        return cls(**columns)


class UnwrappedAngles(Stage[Track, Track]):
    """Adds Euler angles, in radians, that run on past ±180°."""

    def __init__(self, sequence: str | None) -> None:
        self._encode = euler_form(sequence, "rad").encode
        self._previous: Floats | None = None

    def push(self, block: Track) -> Iterator[Derived]:
        angles = unwrap(self._encode(block.q), self._previous)
        self._previous = angles[-1]
        yield Derived.of(block, angles)


class Rates(Stage[Track, Track]):
    """Adds angular velocity, rad/s, and angular acceleration, rad/s².

    A row's velocity is the mean over the step that ends at it, as the integrator reads a sample.
    Its acceleration is the change from that step to the next. At an end of the track or of a gap,
    a row takes its neighbour's value; where there is none, it is NaN.
    """

    REACH = 2  # How many rows before and after a row its values may depend on.

    def __init__(self, frame: str) -> None:
        self._frame = frame
        self._kept: list[Track] = []
        self._written = 0  # How many of the kept rows have been given already.

    def push(self, block: Track) -> Iterator[Derived]:
        window = rising(Track.join([*self._kept, block]))
        ready = max(len(window) - self.REACH, self._written)
        yield self._derive(window)[self._written : ready]
        dropped = max(ready - self.REACH, 0)
        self._kept, self._written = [window[dropped:]], ready - dropped

    def flush(self) -> Iterator[Derived]:
        for window in self._kept:
            yield self._derive(window)[self._written :]

    def _derive(self, track: Track) -> Derived:
        """The track with six columns, angular velocity and acceleration, by finite differences."""
        velocity, acceleration = np.full((2, len(track), 3), np.nan)
        velocity[1:] = mean_rates(track.t, track.q, self._frame)
        follows_gap = track.marked(Mark.GAP)
        velocity[follows_gap] = np.nan
        between_middles = (track.t[2:] - track.t[:-2]) / 2
        acceleration[1:-1] = np.diff(velocity[1:], axis=0) / between_middles[:, None]
        values = np.hstack([velocity, acceleration])
        # The last row of a stretch looks back, and the first row looks ahead.
        last = np.flatnonzero(~follows_gap[1:] & np.append(follows_gap[2:], True)) + 1
        values[last, 3:] = values[last - 1, 3:]
        first = np.flatnonzero(~follows_gap[1:] & np.append(True, follows_gap[1:-1]))
        values[first] = values[first + 1]
        return Derived.of(track, values)
