"""A track at other times. No attitude is made up outside the track or inside a gap."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from imuq.blocks import BLOCK_ROWS, Floats, Mark
from imuq.rotation import continuous, nlerp, slerp

if TYPE_CHECKING:
    from imuq.track import Track

SAME_TIME = 1e-9
"""Seconds. Times this close are one time, because files give them to the nanosecond."""


def rising(track: "Track", after: float = -math.inf) -> "Track":
    """The rows that are later than `after` and than every row before them."""
    later = track.t > np.maximum.accumulate(np.append(after, track.t[:-1]))
    return track if later.all() else track.take(later)


def usual_step(t: Floats) -> float:
    """The median of the forward steps, in seconds; 0 if there is none."""
    steps = np.diff(t)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0


def grid(track: "Track", rate: float, anchor: float) -> Iterator[Floats]:
    """The times anchor + k / rate that the track covers, a block at a time."""
    gaps = np.flatnonzero(track.marked(Mark.GAP)[1:])
    starts, ends = track.t[np.append(0, gaps + 1)], track.t[np.append(gaps, -1)]
    for start, end in zip(starts, ends, strict=True):
        first = math.ceil((start - SAME_TIME - anchor) * rate)
        stop = math.floor((end + SAME_TIME - anchor) * rate) + 1
        for k in range(first, stop, BLOCK_ROWS):
            yield anchor + np.arange(k, min(k + BLOCK_ROWS, stop)) / rate


def interpolate(track: "Track", t: Floats, method: str = "slerp") -> "Track":
    """The track at those of the times that it covers. Its own times must rise, and `t` not fall."""
    t = t[(t >= track.t[0] - SAME_TIME) & (t <= track.t[-1] + SAME_TIME)]
    after = np.minimum(np.searchsorted(track.t, t - SAME_TIME), len(track) - 1)
    on_a_row = (track.t[after] - t <= SAME_TIME) | (after == 0)
    covered = on_a_row | ~track.marked(Mark.GAP)[after]
    t, after, on_a_row = t[covered], after[covered], on_a_row[covered]
    before = np.where(on_a_row, after, after - 1)
    fraction = (t - track.t[before]) / np.where(on_a_row, np.inf, track.t[after] - track.t[before])

    q = (slerp if method == "slerp" else nlerp)(track.q[before], track.q[after], fraction)
    sigma, marks = track.sigma, track.marks
    if sigma is not None:
        sigma = sigma[before] + fraction[:, None] * (sigma[after] - sigma[before])
    if marks is not None:
        gaps_passed = np.searchsorted(np.flatnonzero(track.marked(Mark.GAP)), after, "right")
        follows_gap = np.diff(gaps_passed, prepend=gaps_passed[:1]) > 0
        states = marks[after] & np.uint8(Mark.REST | Mark.CLIPPED)
        marks = states | follows_gap * np.uint8(Mark.GAP)
    return replace(track, t=t, marks=marks, q=continuous(q), sigma=sigma)
