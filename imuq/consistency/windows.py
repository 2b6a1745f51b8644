"""The evidence on a log: spans of two seconds, of which a bounded number are kept.

Of each stretch of the log the liveliest span is kept, and the quietest. The stretches double in
length as the log grows, so a fault in any tenth of it is among the spans, as is one brief motion
in hours of rest. Only a few rows of the other spans are ever looked at.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.sampling import Cadence
from imuq.stream import Block, Floats, Integers, Mark, Mask, Observer
from imuq.units import DEGREE

SPAN_SECONDS = 2.0
TICKS = 48
"""A span's readings are averaged to about so many steps."""
PROBES = 8
"""So many of a span's rows tell how lively it is. Each span starts halfway through the last."""
MOST_SPAN_ROWS = 1 << 16
BREAKS = np.uint8(Mark.GAP | Mark.CLIPPED)
MOST_RAW_ROWS = 1 << 17
STRETCHES = 96
"""At most. A gyro alone shows less, and gets a quarter as many."""
SLOW_RATE = 3 * DEGREE
LIVELY_RATE, LIVELY_FORCE = 100 * DEGREE, 0.5
"""Changes across a span, in rad/s and as a part of the force, beyond which more is no better."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Spans(Block):
    """One row for each span. `t` is the time of its middle."""

    number: Integers
    """Its place among all the log's spans."""
    dt: Floats
    """(n, ticks) seconds."""
    gyro: Floats
    accel: Floats
    mag: Floats
    """(n, ticks, 3) means, as `gyro` and `accel` are. NaN where the sensor gave too little."""
    spread: Floats
    """(n, 3) RMS of the gyro's rows about their mean."""
    shake: Floats
    """The same of the accelerometer's, over all its axes."""
    rows: int
    """In each span."""
    unseen: Floats
    """The usual change of rate in a step, times the step: the turn that sampling leaves open."""
    force_peak: Floats
    """The accelerometer's largest reading on any axis, if it stayed there for some rows; else 0."""

    def scaled(self, matrix: Floats, bias: Floats | float = 0.0) -> Self:
        """The spans of a gyro that is read as matrix (rate − bias)."""
        size = float(np.abs(matrix).max())
        gyro, spread = (self.gyro - bias) @ matrix.T, self.spread @ np.abs(matrix).T
        return replace(self, gyro=gyro, spread=spread, unseen=self.unseen * size)

    @property
    def rate(self) -> Floats:
        """(n, 3) mean."""
        return self.gyro.mean(axis=1)

    @property
    def force(self) -> Floats:
        """(n, 3) mean."""
        return self.accel.mean(axis=1)

    def place(self, row: int) -> str:
        """Where a span is, for a message."""
        return f"t = {self.origin + self.t[row]:z.0f} s"


def sway(ticks: Floats) -> Floats:
    """For (n, ticks, 3) means, the RMS on one axis of their means over eighths of a span."""
    eighths = ticks.reshape(len(ticks), PROBES, ticks.shape[1] // PROBES, 3).mean(axis=2)
    return np.sqrt(eighths.var(axis=1).mean(axis=1))


class Sampler(Observer[Samples]):
    """Cuts a stream into spans. The `latest` so many are all kept.

    `on_hold` is shown the rows around each place where the gyro stops changing by more than its
    `flicker`.
    """

    def __init__(
        self,
        step: float = 0.0,
        latest: int = 0,
        on_hold: Callable[[Samples], None] | None = None,
        flicker: float = 0.0,
    ) -> None:
        self.count = 0
        """Of all spans so far, kept or not."""
        self.times: dict[int, float] = {}
        """The middle of each kept span, by its number."""
        self._latest, self._on_hold, self._flicker = latest, on_hold, flicker
        self._ticks, self._rows = _shape(step) if step else (0, 0)
        self._recent: deque[tuple[int, Samples]] = deque()  # Blocks, by their first row's number.
        self._seen = self._origin = 0
        self._probes = np.empty((0, 6))  # Of gyro and accelerometer, from the next span's start.
        self._numbers, self._liveliness = np.empty(0, np.int64), np.empty(0)
        self._raw: dict[int, Floats] = {}  # Most are dropped before they need to be reduced.
        self._reduced: Spans | None = None

    def observe(self, block: Samples) -> None:
        self._recent.append((self._seen, block))
        self._seen, self._origin = self._seen + len(block), block.origin
        if self._rows:
            self._probe(*self._recent[-1])
        elif self._seen > PROBES:
            self._ticks, self._rows = _shape(Cadence.of(self._cut(0, PROBES).t).step or 1.0)
            self._probe(0, self._cut(0, self._seen))
        while self._recent[0][0] + len(self._recent[0][1]) <= self.count * self._rows // 2:
            self._recent.popleft()

    def conclude(self) -> None:
        """A stream that is shorter than a span makes a short one."""
        if not self.count and (rows := (self._seen - 1) // PROBES * PROBES) >= 2 * PROBES:
            self._ticks, self._rows, self._probes = PROBES, rows, self._probes[:0]
            self._probe(0, self._cut(0, rows))

    def spans(self, since: int = 0) -> Spans | None:
        """The kept ones from this number on, but for those with a gap or a clipped gyro."""
        self._reduce()
        if spans := self._reduced:
            spans = spans.take((spans.number >= since) & ~spans.marked(Mark.GAP))
        return spans or None

    def _cut(self, first: int, last: int) -> Samples:
        return Samples.join(
            [
                block.take(slice(max(first - start, 0), last + 1 - start))
                for start, block in self._recent
                if start <= last and first < start + len(block)
            ]
        )

    def _probe(self, start: int, block: Samples) -> None:
        rows, half = slice(-start % (self._rows // PROBES), None, self._rows // PROBES), PROBES // 2
        probes = np.zeros((len(block.t[rows]), 6))
        probes[:, :3], probes[:, 3:] = (
            block.gyro[rows],
            0 if block.accel is None else block.accel[rows],
        )
        probes = np.concatenate([self._probes, probes])
        count = max((len(probes) - 1) // half - 1, 0)
        self._probes = probes[count * half :]
        if not count:
            return
        probes = probes[: (count + 1) * half + 1].T
        changes = np.abs(probes[:, 1:] - probes[:, :-1])
        turns = changes[0] + changes[1] + changes[2]
        if self._on_hold and turns.min() <= 3 * self._flicker:
            # From the second probe on, so that a span also has the rows that lead up to a stop.
            held = changes[:3, 1 : count * half + 3].max(axis=0) <= self._flicker
            stops = ~held[:-2] & held[1:-1] & held[2:]
            if self._flicker:  # A quiet gyro does that all the time at rest.
                stops &= np.abs(probes[:3, 1 : len(stops) + 1]).max(axis=0) > SLOW_RATE
            for probe in np.flatnonzero(stops).tolist():
                first = (self.count + probe // half) * self._rows // 2
                self._on_hold(self._cut(first, first + self._rows))
        liveliness = np.minimum(_by_span(turns) / LIVELY_RATE, 1)
        if block.accel is not None:
            moves = changes[3:].sum(axis=0) / (np.abs(probes[3:, 1:]).sum(axis=0) + 1e-30)
            liveliness += np.minimum(_by_span(np.where(moves > 0, moves, 0)) / LIVELY_FORCE, 1)
        self._keep(liveliness, STRETCHES if block.accel is not None else STRETCHES // 4)

    def _packed(self, number: int) -> Floats:
        """A span's rows, after the one before them: a line for t, and three for each sensor."""
        first, last = number * self._rows // 2, self._recent[-1][1]
        lines = 10 if last.mag is not None else 7 if last.accel is not None else 4
        packed = np.full((lines, self._rows + 1), np.nan)
        for start, block in self._recent:
            low, high = max(first - start, 0), min(first + self._rows + 1 - start, len(block.t))
            if low < high:
                part = packed[:, start + low - first : start + high - first]
                if block.marks is None or not (block.marks[low:high] & BREAKS).any():
                    part[0] = block.t[low:high]
                for line, values in (1, block.gyro), (4, block.accel), (7, block.mag):
                    if values is not None and line < lines:
                        part[line : line + 3] = values[low:high].T
        return packed

    def _keep(self, new: Floats, stretches: int) -> None:
        numbers = np.concatenate([self._numbers, np.arange(self.count, self.count + len(new))])
        liveliness = np.concatenate([self._liveliness, new])
        self.count += len(new)
        stretch = numbers >> ((self.count - 1) // stretches).bit_length()
        order, edges = (
            np.lexsort((liveliness, stretch)),
            np.flatnonzero(stretch[1:] != stretch[:-1]),
        )
        chosen = numbers >= self.count - self._latest
        chosen[order[np.concatenate([edges, edges + 1, [0, -1]])]] = True
        for number in self._numbers[~chosen[: len(self._numbers)]].tolist():
            del self.times[number]
            self._raw.pop(number, None)
        self._numbers, self._liveliness = numbers[chosen], liveliness[chosen]
        for number in self._numbers[self._numbers >= self.count - len(new)].tolist():
            packed = self._raw[number] = self._packed(number)
            self.times[number] = packed.item(0, self._rows // 2)
            if len(self._raw) * self._rows > MOST_RAW_ROWS:
                self._reduce()

    def _reduce(self) -> None:
        parts = [old.take(np.isin(old.number, self._numbers))] if (old := self._reduced) else []
        if self._raw:
            parts.append(_reduced(self._raw, self._ticks, self._origin))
        self._reduced, self._raw = Spans.join(parts) if parts else None, {}


def _reduced(raw: dict[int, Floats], ticks: int, origin: int) -> Spans:
    spans = list(raw.values())
    rows = spans[0].shape[1] - 1
    packed = np.full((max(map(len, spans)), len(spans), rows), np.nan)
    for k, span in enumerate(spans):
        packed[: len(span), k] = span[:, 1:]
    gyro = packed[1:4]
    accel, mag = (packed[line : line + 3] if line < len(packed) else None for line in (4, 7))

    def by_tick(values: Floats) -> Floats:
        ones = np.ones(rows // ticks)
        return (values.reshape(-1, len(ones)) @ ones).reshape(*values.shape[:-1], -1)

    def means(values: Floats | None) -> Floats:
        if values is None:
            return np.full((len(spans), ticks, 3), np.nan)
        return by_tick(_filled(values)).transpose(1, 2, 0) * (ticks / rows)

    t = np.array([span[0] for span in spans])
    steps, duration = np.diff(t), t[:, -1] - t[:, 0]
    dt = by_tick(steps)
    sound = (dt.min(axis=1) >= 0) & (steps.max(axis=1) < duration / 4)
    rates, forces, fields = map(means, (gyro, accel, mag))
    changes = np.diff(gyro[..., : 2 * TICKS])
    return Spans(
        t[:, rows // 2],
        origin,
        ~sound * np.uint8(Mark.GAP),
        number=np.array(list(raw)),
        dt=dt,
        gyro=rates,
        accel=forces,
        mag=fields,
        spread=(gyro - gyro[..., :1]).std(axis=2).T,  # So that a constant gives exactly 0.
        shake=np.zeros(len(t)) if accel is None else np.sqrt(accel.var(axis=2).sum(axis=0)),
        rows=rows,
        unseen=length(changes.T)[..., 0].mean(axis=0) * duration / rows,
        force_peak=np.zeros(len(t)) if accel is None else _held_peak(accel),
    )


def _shape(step: float) -> tuple[int, int]:
    """The ticks and the rows of a span."""
    rows = min(SPAN_SECONDS / step, MOST_SPAN_ROWS)
    per_tick = math.ceil(round(rows / TICKS / 1.2, 6)) or 1
    ticks = PROBES * max(1, round(rows / per_tick / PROBES))
    return ticks, ticks * per_tick


def _by_span(changes: Floats) -> Floats:
    halves = changes.reshape(-1, PROBES // 2).sum(axis=1)
    return halves[1:] + halves[:-1]


def _filled(values: Floats) -> Floats:
    """(3, spans, rows) readings, with lines across those that a slower sensor leaves out."""
    if math.isfinite(values.sum()):
        return values
    rows = np.arange(values.shape[-1])
    for span in values.transpose(1, 0, 2):
        known = np.flatnonzero(np.isfinite(span).all(axis=0))
        if np.diff(known, prepend=0, append=len(rows)).max() <= len(rows) / 4:
            span[:] = [np.interp(rows, known, axis[known]) for axis in span]
        else:
            span[:] = np.nan
    return values


def _held_peak(values: Floats) -> Floats:
    sizes = np.abs(values)
    peaks = sizes.max(axis=2)
    at_peak: Mask = sizes >= (1 - 1e-3) * peaks[..., None]
    held = np.count_nonzero(at_peak, axis=2) >= max(3, values.shape[-1] // 50)
    return np.where(held & (peaks == peaks.max(axis=0)), peaks, 0.0).max(axis=0)
