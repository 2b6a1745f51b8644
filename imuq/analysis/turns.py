"""The moves from rest to rest, from which a gyro's scale and misalignment are fitted."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from imuq.analysis.gyro_fit import Turn
from imuq.blocks import Mark
from imuq.conditioning.bias_curve import BiasCurve
from imuq.conditioning.rest import Rest
from imuq.samples import GRAVITY, Samples

MAX_TURN_SECONDS = 30.0
MAX_TURN_ROWS = 1 << 20
"""Of all the turns that are kept in memory."""


def turns_between(log: Iterable[Samples], rests: Sequence[Rest]) -> Iterator[Turn]:
    """The short moves between rests that know gravity, if the gyro saw all of them."""
    pairs = [
        (before, after)
        for before, after in itertools.pairwise(rests)
        if 0 < after.start - before.end < MAX_TURN_SECONDS
        and all(0 < math.hypot(*rest.gravity) < math.inf for rest in (before, after))
    ]
    bias = BiasCurve.through(rests)
    for (before, after), move in zip(pairs, _moves(log, pairs), strict=False):
        if not (move.marked(Mark.GAP) | move.marked(Mark.CLIPPED)).any():
            increments = (move.gyro - bias.at(move.t))[1:] * np.diff(move.t)[:, None]
            duration = after.start - before.end
            yield Turn(before.gravity / GRAVITY, after.gravity / GRAVITY, increments, duration)


def _moves(log: Iterable[Samples], pairs: Sequence[tuple[Rest, Rest]]) -> Iterator[Samples]:
    """The samples from the end of each pair's first rest to the start of its second."""
    index, rows, pieces = 0, 0, []
    for block in log:
        while index < len(pairs) and rows < MAX_TURN_ROWS:
            before, after = pairs[index]
            pieces.append(block.take((block.t >= before.end) & (block.t <= after.start)))
            if block.t[-1] < after.start:
                break
            yield (move := Samples.join(pieces))
            index, rows, pieces = index + 1, rows + len(move), []
