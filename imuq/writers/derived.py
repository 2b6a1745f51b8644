"""Columns that depend on neighbouring rows: unwrapped angles, and rates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from imuq.blocks import Floats, Mark
from imuq.resampling import rising
from imuq.rotation import mean_rates, unwrap
from imuq.rotation.forms import euler_form
from imuq.track import Track
from imuq.writers.edits import Edit


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Track):
    """A track that carries such columns, so that formatting it needs no other block."""

    values: Floats

    @classmethod
    def of(cls, track: Track, values: Floats) -> "Derived":
        return cls(track.t, track.origin, track.marks, q=track.q, sigma=track.sigma, values=values)


class UnwrappedAngles(Edit):
    """Adds Euler angles, in radians, that run on past ±180°."""

    def __init__(self, sequence: str | None) -> None:
        self._encode = euler_form(sequence, "rad").encode
        self._previous: Floats | None = None

    def push(self, block: Track) -> Iterator[Derived]:
        angles = unwrap(self._encode(block.q), self._previous)
        self._previous = angles[-1]
        yield Derived.of(block, angles)


class Rates(Edit):
    """Adds angular velocity, rad/s, and angular acceleration, rad/s².

    A row's velocity is the mean over the step that ends at it, as the integrator reads a sample.
    Its acceleration is the change from that step to the next. At an end of the track or of a gap,
    a row takes its neighbour's value; where there is none, it is NaN.
    """

    REACH = 2
    """How many rows before and after a row its values may depend on."""

    def __init__(self, frame: str) -> None:
        self._frame = frame
        self._kept: list[Track] = []
        self._written = 0
        """How many of the kept rows have been given already."""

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
