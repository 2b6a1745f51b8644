"""From a port's arrivals to conditioned samples, by way of the stages that serve files."""

import math
from collections.abc import Iterator
from dataclasses import replace

from imuq.blocks import Chain, Mark, Stage
from imuq.conditioning.clock import Habits, Unwrap
from imuq.conditioning.health import GravityCheck
from imuq.conditioning.host_clock import HostClock
from imuq.errors import ImuqError
from imuq.pipeline.logs import conditioner
from imuq.readers.interpreter import Interpreter
from imuq.readers.meaning.decide import Meaning
from imuq.readers.ports.port import Arrival
from imuq.readers.ports.search import Search
from imuq.readers.protocols.decoder import Decoder
from imuq.readers.sheet import Rows
from imuq.readers.timebase import mean_step
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings

DECIDE_SECONDS = 0.3
"""Columns and units are decided on so much of a stream, so that no sample waits long unsaved."""
FEWEST_TO_DECIDE = 4
QUIET_SECONDS = 0.25
CLOCK_CHECK_SECONDS = 2.0
WRONG_UNIT_RATIO = 300
"""Units of time differ by 1000."""
GRAVITY_ROWS = 3000
"""Few enough for a disagreement with gravity to be told while someone is still watching."""


class Receiver:
    """Yields each block as soon as it is ready, so that an error loses none that came before."""

    def __init__(
        self, search: Search, settings: ReadSettings, report: Report, limit: int | None = None
    ) -> None:
        self.decoder: Decoder | None = None
        self.first_time: float | None = None
        """When the first sample arrived."""
        self.remaining = limit or math.inf
        self._search, self._settings, self._report = search, settings, report
        self._interpreter: Interpreter | None = None
        self._clock = HostClock()
        self._conditioner: Stage[Samples, Samples] | None = None
        self._rows: list[Rows] = []
        self._last_time = 0.0  # When the latest sample arrived.
        self._broken_at: float | None = None  # The same, from before the link was lost.
        self._paused = 0.0
        self._clock_checked = False

    @property
    def meaning(self) -> Meaning | None:
        return self._interpreter.meaning if self._interpreter else None

    def push(self, arrivals: list[Arrival], now: float) -> Iterator[Samples]:
        """Take what has arrived, which may be nothing."""
        for arrival in arrivals:
            if self.decoder:
                yield from self._decode(self.decoder, arrival)
            elif decoder := self._search.push(arrival):
                yield from self._begin(decoder)
        if not self.decoder or self.first_time is None:
            return
        if not arrivals:
            self._clock.observe(self.decoder.samples, now)
        due = now - self.first_time >= DECIDE_SECONDS and self.decoder.samples >= FEWEST_TO_DECIDE
        hurry = due and (not self.meaning or now - self._last_time >= QUIET_SECONDS)
        if hurry:
            self._keep(self.decoder, self.decoder.settle(), self._last_time)
        yield from self._advance(hurry)
        if not self._clock_checked and self._last_time - self.first_time >= CLOCK_CHECK_SECONDS:
            self._check_clock((self._last_time - self.first_time) / self.decoder.samples)

    def finish(self) -> Iterator[Samples]:
        """End the stream, and give what was held back."""
        if not self.decoder and (decoder := self._search.last_resort()):
            yield from self._begin(decoder)
        if self.decoder:
            yield from self._drain(self.decoder)
            self.decoder.warn_of_drops(self._report)
        yield from self.flush()

    def flush(self) -> Iterator[Samples]:
        """Give the samples that are past the interpreter, as is still possible after an error."""
        yield from self._condition(self._clock.flush())
        if self._conditioner and (rest := self._conditioner.flush()):
            yield rest

    def _begin(self, decoder: Decoder) -> Iterator[Samples]:
        self.decoder = decoder
        while self._search.kept:
            yield from self._decode(decoder, self._search.kept.popleft())

    def _decode(self, decoder: Decoder, arrival: Arrival) -> Iterator[Samples]:
        if arrival.data:
            before = decoder.samples
            rows = decoder.feed(arrival.data)
            self._keep(decoder, rows, arrival.time if decoder.samples > before else self._last_time)
        else:
            yield from self._drain(decoder)
            self._broken_at = self._broken_at or (self._last_time if self.meaning else None)

    def _keep(self, decoder: Decoder, rows: Rows | None, time: float) -> None:
        if decoder.samples:
            self.first_time, self._last_time = self.first_time or time, time
            self._clock.observe(decoder.samples, time)
        if rows:
            self._rows.append(rows)

    def _drain(self, decoder: Decoder) -> Iterator[Samples]:
        self._keep(decoder, decoder.end(), self._last_time)
        yield from self._advance(hurry=True)

    def _advance(self, hurry: bool) -> Iterator[Samples]:
        if not (self.decoder and self.decoder.heading):
            return
        interpreter = self._interpreter = self._interpreter or Interpreter(
            self.decoder.heading, self._settings, self._report, live=True
        )
        rows, self._rows = self._rows, []
        samples = interpreter.push(Rows.join(rows) if rows[1:] else rows[0]) if rows else None
        if hurry and not interpreter.meaning:
            samples = interpreter.flush()
        if interpreter.meaning:
            samples = samples and self._limit(self._bridge(samples, interpreter.meaning))
            if not interpreter.meaning.timed:
                samples = self._clock.push(samples) if samples else self._clock.ready()
            yield from self._condition(samples)

    def _check_clock(self, period: float) -> None:
        """A file cannot show that its milliseconds were taken for microseconds. A port can."""
        meaning = self.meaning
        self._clock_checked = meaning is not None
        if meaning and meaning.timebase and not meaning.rate:
            step = mean_step(meaning.first_times)
            if step and not 1 / WRONG_UNIT_RATIO < step / period < WRONG_UNIT_RATIO:
                self._report.warn(
                    "clock speed",
                    f"the device's clock, read as {meaning.timebase.unit}, gives {1 / step:.4g} "
                    f"Hz, but samples arrive at {1 / period:.3g} Hz",
                    "Unless this is a replay, start again with the right --time-unit.",
                )

    def _bridge(self, samples: Samples, meaning: Meaning) -> Samples:
        """Mark the first sample after a lost link. Counting at --rate skips the pause as well."""
        if self._broken_at is not None:
            samples = samples.mark(Mark.GAP, slice(1))
            if meaning.rate:
                pause = self._last_time - self._broken_at - len(samples) / meaning.rate
                self._paused += max(0.0, pause)
            self._broken_at = None
        return replace(samples, t=samples.t + self._paused) if self._paused else samples

    def _limit(self, samples: Samples) -> Samples:
        if len(samples) > self.remaining:
            samples = samples.take(slice(int(self.remaining)))
        self.remaining -= len(samples)
        return samples

    def _condition(self, samples: Samples | None) -> Iterator[Samples]:
        if samples and self.meaning:
            self._conditioner = self._conditioner or self._stages(self.meaning, samples)
            if ready := self._conditioner.push(samples):
                yield ready

    def _stages(self, meaning: Meaning, first: Samples) -> Stage[Samples, Samples]:
        settings, report = self._settings, self._report
        gravity = GravityCheck(settings, report, GRAVITY_ROWS)
        if meaning.timed:
            return conditioner(meaning, settings, report, gravity)
        report.state("time", "this computer's clock, since the device sends none")
        if self._clock.guessed:
            report.warn(
                "rate",
                "the samples came in too few batches for their rate to be measured",
                "Their times are not to be trusted. Give the sample rate with --rate.",
            )
        stages = conditioner(replace(meaning, first_times=first.t), settings, report, gravity)
        if settings.timing == "raw":
            return stages
        return Chain(Unwrap(Habits.of(first.t), 1.0, settings.max_gap, report), stages)

    def diagnosis(self) -> ImuqError:
        """Why there are no samples."""
        if not (self.decoder and self._search.understood):
            return ImuqError(self._search.diagnosis())
        return ImuqError(
            f"{self.decoder.source} sends {self.decoder.format}, but no usable gyro samples. "
            f"{self.decoder.advice}"
        )
