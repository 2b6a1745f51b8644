"""Where the sensor was still.

A rest passes three tests: the gyro is steady (`rest_windows`), no sensor shows a turn
(`rest_checks`), and its rate fits the other rests', because a bias changes slowly.
"""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from imuq.blocks import Block, Chain, Floats, Mark, Stage
from imuq.conditioning.rest_checks import BIAS_SLEW, is_still, mean_rate, readings, variance_of_mean
from imuq.conditioning.rest_windows import SteadyMarker, Windower, Windows
from imuq.samples import Samples

PART_WINDOWS = 40
"""A long rest is judged and kept in parts of about this many windows."""
BIAS_JUMP = math.radians(0.25)
"""rad/s by which two rests may differ however close they are, besides their noise."""
JUMP_SIGMAS = 4.0
USUAL_BIAS = math.radians(1)
RIVALS = 16
"""How many rests in a row can be passed over as steady turns."""

B = TypeVar("B", bound=Block)


@dataclass(frozen=True, eq=False)
class Rest:
    """A span in which the sensor was still. Its times are seconds after `origin`."""

    origin: int
    start: float
    end: float
    rate: Floats
    """(3,) mean reading of the gyro, rad/s."""
    variance: float
    """Of each axis of that mean."""
    gravity: Floats
    """(3,) mean reading of the accelerometer, or NaN."""
    divisions: tuple["Rest", ...] = ()

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def parts(self) -> tuple["Rest", ...]:
        """The same span as rests of some seconds each, to follow the bias through a long one."""
        return self.divisions or (self,)

    def extended(self, part: "Rest") -> "Rest":
        """This rest and the part that comes straight after it."""
        share = part.duration / (self.duration + part.duration)
        return Rest(
            self.origin,
            self.start,
            part.end,
            self.rate + share * (part.rate - self.rate),
            (1 - share) ** 2 * self.variance + share**2 * part.variance,
            self.gravity + share * (part.gravity - self.gravity),
            (*self.parts, part),
        )


class RestFinder(Stage[Samples, Samples]):
    """Passes samples on at once and unchanged, and notes the rests among them."""

    def __init__(self) -> None:
        self._windows: Stage[Samples, Windows] = Chain(Windower(), SteadyMarker())
        self._run: Windows | None = None  # Steady windows that are not yet judged.
        self._current: Rest | None = None  # The rest that they would extend.
        self._ended: list[Rest] = []
        self.judged_seconds = 0.0
        """How long the gyro has been steady, in all."""

    def push(self, block: Samples) -> Samples:
        self._take(self._windows.push(block))
        return block

    def flush(self) -> None:
        self._take(self._windows.flush())
        self._end_run()

    @property
    def rests(self) -> list[Rest]:
        """The rests so far, in order. One that is still going on is among them."""
        return _consistent(self._ended + self._unfinished())

    @property
    def recent(self) -> list[Rest]:
        """The last few of `rests`, at a cost that does not grow with the stream."""
        return _consistent(self._ended[-RIVALS:] + self._unfinished())

    def _unfinished(self) -> list[Rest]:
        rest = self._current
        if self._run and is_still(self._run):
            rest = _extend(rest, self._run)
        return [rest] if rest else []

    def _take(self, windows: Windows | None) -> None:
        if not windows:
            return
        steady = windows.marked(Mark.REST)
        edges = np.flatnonzero(np.diff(steady, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            if start:
                self._end_run()
            self._lengthen_run(windows.take(slice(start, stop)))
        if not steady[-1]:
            self._end_run()

    def _lengthen_run(self, windows: Windows) -> None:
        run = Windows.join([self._run, windows]) if self._run else windows
        while len(run) >= 1.5 * PART_WINDOWS:  # What is left is then never a scrap.
            self._judge(run.take(slice(PART_WINDOWS)))
            run = run.take(slice(PART_WINDOWS, None))
        self._run = run

    def _end_run(self) -> None:
        if self._run:
            self._judge(self._run)
        self._run = None
        self._end_rest()

    def _judge(self, windows: Windows) -> None:
        self.judged_seconds += windows.end[-1] - windows.t[0]
        if is_still(windows):
            self._current = _extend(self._current, windows)
        else:
            self._end_rest()

    def _end_rest(self) -> None:
        if self._current:
            self._ended.append(self._current)
        self._current = None


def _extend(rest: Rest | None, windows: Windows) -> Rest:
    accel = readings(windows.accel)
    part = Rest(
        windows.origin,
        float(windows.t[0]),
        float(windows.end[-1]),
        mean_rate(windows),
        variance_of_mean(windows),
        accel.mean(axis=0) if len(accel) else np.full(3, np.nan),
    )
    return rest.extended(part) if rest else part


def _consistent(candidates: Sequence[Rest]) -> list[Rest]:
    """The best chain in which each rest agrees with the one before; the others were turns.

    Each member adds to a chain's score, and a smaller rate, being likelier a bias, adds more.
    """
    scores: list[float] = []
    links: list[int | None] = []
    for index, rest in enumerate(candidates):
        earlier = sorted(range(max(index - RIVALS, 0), index), key=lambda k: -scores[k])
        link = next((k for k in earlier if _agree(candidates[k], rest)), None)
        links.append(link)
        before = 0.0 if link is None else scores[link]
        scores.append(before + 1 / (USUAL_BIAS + math.hypot(*rest.rate)))
    chain = []
    link = max(range(len(scores)), key=scores.__getitem__, default=None)
    while link is not None:
        chain.append(candidates[link])
        link = links[link]
    return chain[::-1]


def _agree(earlier: Rest, later: Rest) -> bool:
    last, first = earlier.parts[-1], later.parts[0]
    noise = JUMP_SIGMAS * math.sqrt(last.variance + first.variance)
    drift = BIAS_SLEW * abs(first.start - last.end)
    return math.dist(last.rate, first.rate) < BIAS_JUMP + noise + drift


def find_rests(blocks: Iterable[Samples]) -> list[Rest]:
    """The rests of a whole stream."""
    finder = RestFinder()
    for _ in finder.run(blocks):
        pass
    return finder.rests


def mark_rests(block: B, rests: Sequence[Rest]) -> B:
    """A block of samples, or of their track, with Mark.REST on the rows within the rests."""
    first = bisect.bisect_left(rests, block.t.min(), key=lambda rest: rest.end)
    stop = bisect.bisect_right(rests, block.t.max(), key=lambda rest: rest.start)
    within = np.zeros(len(block), bool)
    for rest in rests[first:stop]:
        within |= (block.t >= rest.start) & (block.t <= rest.end)
    return block.mark(Mark.REST, within)
