"""From a port's arrivals to a track, by way of the stages that serve files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from imuq.live.clock import HostClock, Reorder
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build
from imuq.readers.cleaning import Feed, Timing
from imuq.readers.log import Interpretation, Interpreter
from imuq.readers.ports import Arrival, Link, Search
from imuq.readers.protocols.decoder import Decoder, Dialogue
from imuq.readers.table import Rows
from imuq.report import Finding, Report
from imuq.samples import Samples
from imuq.sampling import Cadence
from imuq.stream import Map, Mark, Stage
from imuq.track import Track
from imuq.writers.destinations import is_pipe

DECIDE_SECONDS = 0.3
"""Columns and units are decided on so much of a stream, so that no sample waits long unsaved."""
FEWEST_TO_DECIDE = 4
QUIET_SECONDS = 0.25
CLOCK_CHECK_SECONDS = 2.0
WRONG_UNIT_RATIO = 300
"""Units of time differ by 1000."""


class Receiver:
    """Yields each block as soon as it is ready, so that an error loses none that came before."""

    def __init__(
        self,
        search: Search,
        settings: ReadSettings,
        tracking: TrackSettings,
        report: Report,
        limit: int | None = None,
        conditioned: Sequence[Stage[Samples, Samples]] = (),
    ) -> None:
        # A trial refuses bad settings at once. But a pipe can be read only once.
        piped = tracking.calibration and is_pipe(tracking.calibration)
        trial = replace(tracking, calibration=None) if piped else tracking
        build(Feed(), settings, trial, Report(), live=True)
        self._tracking, self._conditioned = tracking, conditioned
        self.decoder: Decoder | None = None
        self.first_time: float | None = None
        """When the first sample arrived."""
        self.remaining = limit or math.inf
        self._ordered = True
        self._search, self._settings, self._report = search, settings, report
        self._interpreter: Interpreter | None = None
        self._clock = HostClock()
        self._stages: Stage[Samples, Track] | None = None
        self._rows: list[Rows] = []
        self._last_time = 0.0  # When the latest sample arrived.
        self._broken_at: float | None = None  # The same, from before the link was lost.
        self._paused = 0.0
        self._clock_checked = self._understood = False

    @property
    def interpretation(self) -> Interpretation | None:
        return self._interpreter.interpretation if self._interpreter else None

    @property
    def dialogue(self) -> Dialogue | None:
        """What to say to the device, once --protocol or a sound frame has told what it is."""
        if self._search.expected:
            return self._search.expected.dialogue
        return self.decoder.dialogue if self.decoder and self.decoder.dialogue.confirmed else None

    def expect(self, link: Link) -> None:
        """Take note of the link, before its first arrival."""
        self._ordered, self.decoder = link.ordered, link.decoder

    def push(self, arrivals: list[Arrival], now: float) -> Iterator[Track]:
        """Take what has arrived, which may be nothing."""
        for arrival in arrivals:
            if self.decoder:
                self._understood |= bool(arrival.data)
                yield from self._decode(self.decoder, arrival)
            elif decoder := self._search.push(arrival):
                self._understood = True
                yield from self._begin(decoder)
        if not self.decoder or self.first_time is None:
            return
        if not arrivals:
            self._clock.observe(self.decoder.samples + self.decoder.lost, now)
        due = now - self.first_time >= DECIDE_SECONDS and self.decoder.samples >= FEWEST_TO_DECIDE
        hurry = due and (not self.interpretation or now - self._last_time >= QUIET_SECONDS)
        if hurry:
            self._keep(self.decoder, self.decoder.settle(), self._last_time)
        yield from self._advance(hurry)
        if not self._clock_checked and self._last_time - self.first_time >= CLOCK_CHECK_SECONDS:
            self._check_clock((self._last_time - self.first_time) / self.decoder.samples)

    def finish(self) -> Iterator[Track]:
        """End the stream, and give what was held back."""
        if not self.decoder and (decoder := self._search.last_resort()):
            yield from self._begin(decoder)
        if self.decoder:
            yield from self._drain(self.decoder)
            self.decoder.warn_of_drops(self._report)
        yield from self.flush()

    def flush(self) -> Iterator[Track]:
        """Give the samples that are past the interpreter, as is still possible after an error."""
        yield from self._condition(self._clock.flush())
        if self._stages:
            yield from self._stages.flush()

    def _begin(self, decoder: Decoder) -> Iterator[Track]:
        self.decoder = decoder
        while self._search.kept:
            yield from self._decode(decoder, self._search.kept.popleft())

    def _decode(self, decoder: Decoder, arrival: Arrival) -> Iterator[Track]:
        if arrival.data:
            before = decoder.samples
            rows = decoder.feed(arrival.data)
            # After a reconnection, a decoder may hold its first lines without counting them.
            is_recent = decoder.samples > before or self._broken_at
            self._keep(decoder, rows, arrival.time if is_recent else self._last_time)
        else:
            yield from self._drain(decoder)
            self._broken_at = self._broken_at or (self._last_time if self.interpretation else None)

    def _keep(self, decoder: Decoder, rows: Rows | None, time: float) -> None:
        if decoder.samples:
            self.first_time, self._last_time = self.first_time or time, time
            self._clock.observe(decoder.samples + decoder.lost, time)
        if rows:
            self._rows.append(rows)

    def _drain(self, decoder: Decoder) -> Iterator[Track]:
        self._keep(decoder, decoder.end(), self._last_time)
        yield from self._advance(hurry=True)

    def _advance(self, hurry: bool) -> Iterator[Track]:
        if not (self.decoder and self.decoder.header):
            return
        if not (interpreter := self._interpreter):
            self.decoder.tell(self._report)
            interpreter = Interpreter(self.decoder.header, self._settings, self._report, live=True)
            self._interpreter = interpreter
        rows, self._rows = self._rows, []
        samples = interpreter.push(Rows.join(rows) if rows[1:] else rows[0]) if rows else None
        if hurry and not interpreter.interpretation:
            samples = interpreter.flush()
        if interpreter.interpretation:
            samples = samples and self._bridge(samples, interpreter.interpretation)
            if not interpreter.interpretation.timed:
                samples = self._clock.push(samples) if samples else self._clock.ready()
            yield from self._condition(samples)

    def _check_clock(self, period: float) -> None:
        """A file cannot show that its milliseconds were taken for microseconds. A port can."""
        interpretation = self.interpretation
        self._clock_checked = interpretation is not None
        if interpretation and (timebase := interpretation.clock.stamps):
            step = interpretation.cadence.step
            if step and not 1 / WRONG_UNIT_RATIO < step / period < WRONG_UNIT_RATIO:
                self._report.warn(
                    "clock speed",
                    f"the device's clock, read as {timebase.unit}, gives {1 / step:.4g} "
                    f"Hz, but samples arrive at {1 / period:.3g} Hz",
                    "Unless this is a replay, start again with the right --time-unit.",
                )

    def _bridge(self, samples: Samples, interpretation: Interpretation) -> Samples:
        """Mark the first sample after a lost link. Counting at --rate skips the pause as well."""
        if self._broken_at is not None:
            samples = samples.mark(Mark.GAP, slice(1))
            if interpretation.clock.rate:
                pause = self._last_time - self._broken_at - len(samples) / interpretation.clock.rate
                self._paused += max(0.0, pause)
            self._broken_at = None
        return replace(samples, t=samples.t + self._paused) if self._paused else samples

    def _limit(self, samples: Samples) -> Samples:
        if len(samples) > self.remaining:
            samples = samples.take(slice(int(self.remaining)))
        self.remaining -= len(samples)
        return samples

    def _condition(self, samples: Samples | None) -> Iterator[Track]:
        if samples and self._interpreter and self.remaining:
            self._stages = self._stages or self._build(self._interpreter, samples)
            yield from self._stages.push(samples)

    def _build(self, interpreter: Interpreter, first: Samples) -> Stage[Samples, Track]:
        feed, report = interpreter.feed, self._report
        if self.interpretation and not self.interpretation.timed:
            feed = replace(feed, cadence=Cadence.of(first.t), timing=Timing.RISING)
            report.state("time", "this computer's clock, since the device sends none")
            if self._clock.guessed:
                report.warn(
                    "rate",
                    "the samples came in too few batches for their rate to be measured",
                    "Their times are not to be trusted. Give the sample rate with --rate.",
                )
        if reorder := not self._ordered and feed.timing is Timing.STAMPED:
            feed = replace(feed, cadence=Cadence.of(np.sort(first.t[np.isfinite(first.t)])))
        return build(
            feed,
            self._settings,
            self._tracking,
            report,
            live=True,
            as_written=[*([Reorder(report)] if reorder else []), Map(self._limit)],
            conditioned=self._conditioned,
        )

    def diagnosis(self, link: Link) -> Finding:
        """Why there are no samples."""
        if not (self.decoder and self._understood):
            return self._search.diagnosis() or link.silence()
        return Finding(
            "no gyro",
            f"{self.decoder.source} sends {self.decoder.format}, but no usable gyro samples",
            self.decoder.advice,
        )
