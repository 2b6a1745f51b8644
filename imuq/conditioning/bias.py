"""The gyro's bias: found in a whole log and removed, or only pointed out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from imuq.blocks import Floats, Stage
from imuq.conditioning.bias_curve import BiasCurve
from imuq.conditioning.health import CHECKED_ROWS
from imuq.conditioning.rest import Rest, RestFinder, find_rests
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.tracking import Span

LISTED_RESTS = 3
WATCHED_SECONDS = 30.0
"""After this much steady gyro, the hint has all that it needs."""
GATHERED = 64
"""Blocks of up to so many rows, as from a port, are looked at so many at a time."""
SUSPECT_BIAS = math.radians(3)
NOTABLE_DRIFT = math.radians(1)
NOTABLE_SIGMAS = 4.0
UNSTEADY_SPAN = math.radians(3)
"""rad/s. A span whose rates scatter more than this was no rest."""


def describe_rate(rate: Floats) -> str:
    """A bias, for a summary."""
    return ", ".join(f"{axis:z.3f}" for axis in np.degrees(rate)) + " °/s"


def describe_rests(rests: Sequence[Rest]) -> str:
    """How many rests there are, and the times of the first few."""
    origin = rests[0].origin
    spans = [f"{origin + r.start:z.1f} to {origin + r.end:z.1f}" for r in rests[:LISTED_RESTS]]
    more = ", …" if len(rests) > LISTED_RESTS else ""
    return f"{len(rests):,} rest{'s' * (len(rests) > 1)} (t = {', '.join(spans)} s{more})"


def mean_rate(rests: Sequence[Rest]) -> Floats:
    """The gyro's mean reading over all the rests."""
    weights = [rest.duration for rest in rests] if len(rests) > 1 else None
    return np.average([rest.rate for rest in rests], 0, weights)


def remove_bias(block: Samples, bias: Floats | BiasCurve) -> Samples:
    """The block without a constant bias, or one that changes."""
    rates = bias.at(block.t) if isinstance(bias, BiasCurve) else bias
    return replace(block, gyro=block.gyro - rates)


def bias_from_rests(blocks: Iterable[Samples], report: Report) -> Floats | BiasCurve:
    """The bias through a whole log, or zero and a warning if it never rests."""
    rests = find_rests(blocks)
    if not rests:
        warn_of_no_rest(report)
        return np.zeros(3)
    report.state("bias", f"{describe_rate(mean_rate(rests))} from {describe_rests(rests)}")
    if len(rests) == 1 and math.hypot(*rests[0].rate) > SUSPECT_BIAS:
        report.hint(
            "large bias",
            "the bias is large and comes from one rest, which a steady turn can look like",
            "If the sensor was turning there, drop --bias auto.",
        )
    return BiasCurve.through(rests)


def warn_of_no_rest(report: Report) -> None:
    """Say that --bias auto could do nothing."""
    report.state("bias", "not removed: no rest found")
    report.warn(
        "no rest",
        "--bias auto found no rest, so no bias was removed",
        "Keep the sensor still for 3 s or more, name a still span with --bias START:END, "
        "or use --fuse.",
    )


def bias_from_span(blocks: Iterable[Samples], span: Span, report: Report) -> Floats:
    """The gyro's mean reading in the span."""
    count, total, squares = 0, np.zeros(3), np.zeros(3)
    first, last, origin, start, end = math.nan, math.nan, 0, 0.0, 0.0
    for block in blocks:
        if math.isnan(first):
            first, origin = block.t[0], block.origin
            start, end = _locate(span, origin, first)
        rates = block.gyro[(block.t >= start) & (block.t <= end)]
        count, total, squares = (
            count + len(rates),
            total + rates.sum(0),
            squares + (rates**2).sum(0),
        )
        last = block.t[-1]
    if not count:
        raise ImuqError(
            f"The span of --bias holds no sample: the log runs from t = {origin + first:.3f} to "
            f"{origin + last:.3f} s. Give times within it, or +0:+5 for its first 5 s."
        )
    mean = total / count
    where = f"t = {origin + max(start, first):z.1f} to {origin + min(end, last):z.1f} s"
    report.state("bias", f"{describe_rate(mean)} from {where}")
    if (squares / count - mean**2).max() > UNSTEADY_SPAN**2:
        report.warn(
            "moving span",
            f"the sensor moved in the span of --bias, {where}",
            "Choose one of the rests that `imuq inspect` lists, or give --bias auto.",
        )
    return mean


def _locate(span: Span, origin: int, first: float) -> tuple[float, float]:
    """A span that ends before the log starts, as 0:5 does in Unix time, counts from its start."""
    start = span.start.locate(origin, first) if span.start else -math.inf
    end = span.end.locate(origin, first) if span.end else math.inf
    if span.end and end <= first:
        start = first + float(span.start.seconds if span.start else 0)
        end = first + float(span.end.seconds)
    return start, end


class BiasWatch(Stage[Samples, Samples]):
    """Passes samples on unchanged, and hints at --bias if the first rests show one that matters."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._finder = RestFinder()
        self._first: float | None = None
        self._duration = 0.0
        self._rows = 0
        self._waiting: list[Samples] = []

    def push(self, block: Samples) -> Samples:
        if self._first is None:
            self._first = block.t[0]
        self._duration = block.t[-1] - self._first
        if self._rows < CHECKED_ROWS and self._finder.judged_seconds < WATCHED_SECONDS:
            self._waiting.append(block.take(slice(CHECKED_ROWS - self._rows)))
            self._rows += len(block)
            if len(block) > GATHERED or len(self._waiting) > GATHERED:
                self._look()
        return block

    def _look(self) -> None:
        if self._waiting:
            self._finder.push(Samples.join(self._waiting))
        self._waiting = []

    def flush(self) -> None:
        self._look()
        self._finder.flush()
        if not (rests := self._finder.rests):
            return
        size = math.hypot(*mean_rate(rests))
        noise = math.sqrt(min(rest.variance for rest in rests))
        if size > NOTABLE_SIGMAS * noise and size * self._duration > NOTABLE_DRIFT:
            self._report.hint(
                "bias",
                f"the gyro reads {math.degrees(size):.2g} °/s where the sensor seems still, which "
                f"makes up to {math.degrees(size * self._duration):,.0f}° of drift here",
                "If it was still, add --bias auto.",
            )
