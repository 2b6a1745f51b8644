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


class BiasLearner(Stage[Samples, Samples]):
    """Removes the bias that the rests so far have shown."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._finder = RestFinder()
        self._bias: Floats | None = None
        self._learned_until: float | None = None
        self._slot = math.nan
        self._waiting: list[Samples] | None = []  # None once the wait is over.
        report.hint("hold still", "the bias is learned at rest", "Hold the sensor still for 3 s.")

    def push(self, block: Samples) -> Samples | None:
        slots = np.floor(block.t / LEARNING_SECONDS)
        starts = [0, *np.flatnonzero(np.diff(slots)) + 1]
        ready = []
        for start, stop in zip(starts, [*starts[1:], len(block)], strict=True):
            if slots[start] != self._slot:
                self._slot = slots[start]
                self._learn()
                if self._has_waited_enough(block.t[start]):
                    ready += self._end_wait()
            piece = self._finder.push(block.take(slice(start, stop)))
            if self._waiting is None:
                ready.append(self._corrected(piece))
            else:
                self._waiting.append(piece)
        return Samples.join(ready) if ready else None

    def flush(self) -> Samples | None:
        self._finder.flush()
        self._learn()
        self._report.hints.pop("hold still", None)
        if self._bias is None:
            warn_of_no_rest(self._report)
        return Samples.join(self._end_wait()) if self._waiting else None

    def _learn(self) -> None:
        """A rest that turns out to be a slow turn is unlearned."""
        rests = self._finder.recent
        if not rests:
            self._bias = self._learned_until = None
        elif rests[-1].end != self._learned_until:
            parts = [part for rest in rests for part in rest.parts[-REMEMBERED_PARTS:]]
            self._bias = BiasCurve.through(parts[-REMEMBERED_PARTS:]).rates[-1]
            self._learned_until = rests[-1].end
            when = f"t = {rests[-1].origin + rests[-1].end:z.1f} s"
            self._report.state("bias", f"{describe_rate(self._bias)}, last learned at {when}")

    def _has_waited_enough(self, now: float) -> bool:
        if not self._waiting:
            return False
        return self._bias is not None or abs(now - self._waiting[0].t[0]) >= WAITING_SECONDS

    def _end_wait(self) -> list[Samples]:
        waiting, self._waiting = self._waiting or [], None
        return [self._corrected(block) for block in waiting]

    def _corrected(self, block: Samples) -> Samples:
        return block if self._bias is None else remove_bias(block, self._bias)
