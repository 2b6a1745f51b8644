"""The gyro's bias, learned from a stream whose future is unknown."""

import math

import numpy as np

from imuq.blocks import Floats, Stage
from imuq.conditioning.bias import describe_rate, remove_bias, warn_of_no_rest
from imuq.conditioning.bias_curve import BiasCurve
from imuq.conditioning.rest import RestFinder
from imuq.report import Report
from imuq.samples import Samples

LEARNING_SECONDS = 0.5
"""The bias is estimated anew this often."""
WAITING_SECONDS = 2.0
"""The first samples wait up to this long for a bias, so that it is removed from them too."""
REMEMBERED_PARTS = 8
HOLD_STILL = "hold the sensor still for 3 s, so that it can be learned"


class BiasLearner(Stage[Samples, Samples]):
    """Removes the bias that the rests so far have shown."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._finder = RestFinder()
        self._bias: Floats | None = None
        self._learned_until = -math.inf
        self._slot: float | None = None
        self._deadline: float | None = None
        self._waiting: list[Samples] = []
        report.state("bias", HOLD_STILL)

    def push(self, block: Samples) -> Samples | None:
        if self._deadline is None:
            self._deadline = block.t[0] + WAITING_SECONDS
        slots = np.floor(block.t / LEARNING_SECONDS)
        starts = [0, *np.flatnonzero(np.diff(slots)) + 1]
        ready = []
        for start, stop in zip(starts, [*starts[1:], len(block)], strict=True):
            if slots[start] != self._slot:
                self._slot = slots[start]
                self._learn()
                if self._bias is not None or block.t[start] >= self._deadline:
                    ready += self._release()
            self._waiting.append(self._finder.push(block.take(slice(start, stop))))
            if self._deadline == -math.inf:
                ready += self._release()
        return Samples.join(ready) if ready else None

    def flush(self) -> Samples | None:
        self._finder.flush()
        self._learn()
        if self._bias is None:
            warn_of_no_rest(self._report)
        return Samples.join(self._release()) if self._waiting else None

    def _learn(self) -> None:
        rests = self._finder.recent
        if (rests[-1].end if rests else -math.inf) == self._learned_until:
            return
        if rests:
            parts = [part for rest in rests for part in rest.parts[-REMEMBERED_PARTS:]]
            self._bias = BiasCurve.through(parts[-REMEMBERED_PARTS:]).rates[-1]
            self._learned_until = rests[-1].end
            when = f"t = {rests[-1].origin + self._learned_until:z.1f} s"
            self._report.state("bias", f"{describe_rate(self._bias)}, last learned at {when}")
        else:  # What began like a rest has turned out to be a slow turn.
            self._bias, self._learned_until = None, -math.inf
            self._report.state("bias", HOLD_STILL)

    def _release(self) -> list[Samples]:
        waiting, self._waiting, self._deadline = self._waiting, [], -math.inf
        return waiting if self._bias is None else [remove_bias(b, self._bias) for b in waiting]
