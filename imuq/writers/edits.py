"""Changes to a stream of tracks on its way out: zeroing, resampling and trimming."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from imuq.blocks import Block, Floats, Mark
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.resampling import SAME_TIME, grid, interpolate, rising
from imuq.rotation import conjugate, continuous, multiply
from imuq.settings.moments import Moment
from imuq.settings.output import OutputSettings
from imuq.spool import Spool
from imuq.track import Track

CLOCK_REMEDY = "Give a time on that clock, or seconds after the first row, such as +2.5."


class Edit:
    """Like a Stage, but one block may give many: upsampling must not take memory in proportion."""

    def push(self, block: Track) -> Iterator[Track]:
        """Take at least one row and yield the rows that are ready. Blocks may be empty."""
        raise NotImplementedError

    def flush(self) -> Iterator[Track]:
        """End the stream and yield the rows that were held back."""
        yield from ()


class Edits(Edit):
    """Edits in a row, acting as one. No empty block comes out."""

    def __init__(self, *edits: Edit) -> None:
        self._edits = edits

    def push(self, block: Track) -> Iterator[Track]:
        return self._through(self._edits, [block])

    def flush(self) -> Iterator[Track]:
        for done, edit in enumerate(self._edits, 1):
            yield from self._through(self._edits[done:], edit.flush())

    def _through(self, edits: tuple[Edit, ...], blocks: Iterable[Track]) -> Iterator[Track]:
        for block in filter(None, blocks):
            yield from self._through(edits[1:], edits[0].push(block)) if edits else [block]


def chosen_edits(settings: OutputSettings, report: Report) -> list[Edit]:
    """The edits that the settings ask for, in the order in which they apply."""
    start, end = Moment.parse("--start", settings.start), Moment.parse("--end", settings.end)
    clock = _Clock()
    edits: list[Edit] = [clock, _ZeroAtMarks()]
    if zero := Moment.parse("--zero", settings.zero):
        edits.append(_ZeroAt(zero, clock))
    if settings.resample:
        edits.append(_ResampleSteadily(settings.resample, start, settings.interpolation, clock))
    if settings.at is not None:
        edits.append(_ResampleAt(settings.at, settings.interpolation, clock, report))
    if start or end:
        edits.append(_Trim(start, end, clock))
    return edits


class _Clock(Edit):
    """Notes the span of the unedited track, which the user's times refer to."""

    def __init__(self) -> None:
        self.origin, self.first, self.last = 0, math.nan, math.nan

    @property
    def started(self) -> bool:
        return not math.isnan(self.first)

    def push(self, block: Track) -> Iterator[Track]:
        if not self.started:
            self.origin, self.first = block.origin, block.t[0]
        self.last = block.t[-1]
        yield block

    def locate(self, moment: Moment | None, default: float = math.nan) -> float:
        return moment.locate(self.origin, self.first) if moment else default

    def __str__(self) -> str:
        first, last = self.origin + self.first, self.origin + self.last
        return f"The track runs from t = {first:.3f} s to {last:.3f} s"


class _ZeroAtMarks(Edit):
    """From each row marked ZERO on, gives the attitude relative to that row's."""

    def __init__(self) -> None:
        self._undo: Floats | None = None

    def push(self, block: Track) -> Iterator[Track]:
        start = 0
        for row in np.flatnonzero(block.marked(Mark.ZERO)).tolist():
            yield self._relative(block[start:row])
            self._undo, start = conjugate(block.q[row]), row
            block = block.mark(Mark.GAP, slice(row, row + 1))  # The jump is not motion.
        yield self._relative(block[start:])

    def _relative(self, block: Track) -> Track:
        return block if self._undo is None else replace(block, q=multiply(self._undo, block.q))


class _ZeroAt(Edit):
    """Gives every attitude relative to the one at a moment. Earlier rows wait in a file."""

    def __init__(self, moment: Moment, clock: _Clock) -> None:
        self._moment, self._clock = moment, clock
        self._held: Spool[Track] = Spool()
        self._previous: list[Track] = []
        self._undo: Floats | None = None

    def push(self, block: Track) -> Iterator[Track]:
        ready: Iterable[Track] = [block]
        if self._undo is None:
            self._held.append(block)
            window = rising(Track.join([*self._previous, block]))
            self._previous = [window[-1]]
            if not (zero := interpolate(window, np.array([self._clock.locate(self._moment)]))):
                return
            self._undo, ready = conjugate(zero.q[0]), self._release()
        for rows in ready:
            yield replace(rows, q=multiply(self._undo, rows.q))

    def flush(self) -> Iterator[Track]:
        if self._undo is None and self._clock.started:
            yield from self._release()  # A live run keeps its rows, though it ends in an error.
            raise ImuqError(
                f"--zero is outside the track or in a gap. {self._clock}. {CLOCK_REMEDY}"
            )

    def _release(self) -> Iterator[Track]:
        with self._held as held:
            yield from held


class _Resample(Edit):
    """Interpolates in a window of each block and the row before it."""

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
    """At a rate, counted from --start or else from the first row."""

    def __init__(
        self, rate: float, start: Moment | None, interpolation: str, clock: _Clock
    ) -> None:
        super().__init__(interpolation)
        self._rate, self._start, self._clock = rate, start, clock

    def _times(self, window: Track) -> Iterator[Floats]:
        anchor = self._clock.locate(self._start, self._clock.first)
        for t in grid(window, self._rate, anchor):
            yield t[t > self._written.t[0]] if self._written else t


class _ResampleAt(_Resample):
    """At the times of another stream."""

    def __init__(
        self, times: Iterable[Block], interpolation: str, clock: _Clock, report: Report
    ) -> None:
        super().__init__(interpolation)
        self._clock, self._report = clock, report
        self._source = (block.t + (block.origin - clock.origin) for block in times)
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
        if self._clock.started and not self._given:
            raise ImuqError(
                f"None of the times of --at falls in the track. {self._clock}. "
                "Give times on that clock, and name their unit in the header, as in t_ms."
            )
        if missed := self._wanted - self._given:
            self._report.warn(
                "times left out",
                f"the track does not cover {missed:,} of the {self._wanted:,} times of --at",
                "They have no row, so match rows by t and not by position.",
            )
        yield from ()


class _Trim(Edit):
    """Keeps the rows from one moment to another, both included."""

    def __init__(self, start: Moment | None, end: Moment | None, clock: _Clock) -> None:
        self._start, self._end, self._clock, self._kept = start, end, clock, 0

    def push(self, block: Track) -> Iterator[Track]:
        start = self._clock.locate(self._start, -math.inf) - SAME_TIME
        end = self._clock.locate(self._end, math.inf) + SAME_TIME
        rows = block[(start <= block.t) & (block.t <= end)]
        self._kept += len(rows)
        yield rows

    def flush(self) -> Iterator[Track]:
        if self._clock.started and not self._kept:
            raise ImuqError(f"--start and --end leave no rows. {self._clock}. {CLOCK_REMEDY}")
        yield from ()
