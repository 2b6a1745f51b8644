"""From a port's arrivals to a track, by way of the stages that serve files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from imuq.live.clock import HostClock, Reorder
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build
from imuq.readers.decisions import Decisions, Timing
from imuq.readers.log import LogReader
from imuq.readers.ports import Arrival, Link, Search
from imuq.readers.protocols.decoder import Decoder, Dialogue
from imuq.readers.table import Rows
from imuq.report import Finding, Report
from imuq.samples import Samples
from imuq.sampling import Sampling
from imuq.stream import Map, Mark, Stage
from imuq.track import Track
from imuq.writers.destinations import is_pipe

# Columns and units are decided on so much of a stream, so that no sample waits long unsaved.
DECIDE_SECONDS = 0.3
MIN_SAMPLES_TO_DECIDE = 4
QUIET_SECONDS = 0.25  # After this long with no new sample, rows that wait for more are released.
CLOCK_CHECK_SECONDS = 2.0
WRONG_UNIT_RATIO = 300  # Of the two intervals. Units of time differ by 1000.


class Receiver:
    """Decodes a port's bytes and integrates them, up to a `limit` of samples. Each block is yielded
    as soon as it is ready, so that an error loses none that came before it."""

    def __init__(
        self,
        search: Search,
        settings: ReadSettings,
        tracking: TrackSettings,
        report: Report,
        limit: int | None = None,
        after_cleaning: Sequence[Stage[Samples, Samples]] = (),
    ) -> None:
        # A trial refuses bad settings at once. But a pipe can be read only once.
        piped = tracking.calibration and is_pipe(tracking.calibration)
        trial = replace(tracking, calibration=None) if piped else tracking
        build(Decisions(), settings, trial, Report(), live=True)
        self._tracking, self._after_cleaning = tracking, after_cleaning
        self.decoder: Decoder | None = None
        self.first_time: float | None = None  # When the first sample arrived.
        self.remaining = limit or math.inf
        self._ordered = True
        self._search, self._settings, self._report = search, settings, report
        self._reader: LogReader | None = None
        self._clock = HostClock()
        self._stages: Stage[Samples, Track] | None = None
        self._rows: list[Rows] = []
        self._last_time = 0.0  # When the latest sample arrived.
        self._broken_at: float | None = None  # The same, from before the link was lost.
        self._paused = 0.0
        self._clock_checked = self._has_protocol = False

    @property
    def decisions(self) -> Decisions | None:
        """The stream's columns, clock and units; None until they are chosen."""
        return self._reader.decisions if self._reader and self._reader.decided else None

    @property
    def dialogue(self) -> Dialogue | None:
        """The messages to send to the device, once --protocol or a valid frame identifies it."""
        if self._search.expected:
            return self._search.expected.dialogue
        return self.decoder.dialogue if self.decoder and self.decoder.dialogue.confirmed else None

    def expect(self, link: Link) -> None:
        """Adopt the link's own decoder, if it has one, and note whether it keeps the order."""
        self._ordered, self.decoder = link.ordered, link.decoder

    def push(self, arrivals: list[Arrival], now: float) -> Iterator[Track]:
        """Take the arrivals up to the monotonic time `now`, if any, and yield the ready rows."""
        for arrival in arrivals:
            if self.decoder:
                self._has_protocol |= bool(arrival.data)
                yield from self._decode(self.decoder, arrival)
            elif decoder := self._search.push(arrival):
                self._has_protocol = True
                yield from self._begin(decoder)
        if not self.decoder or self.first_time is None:
            return
        if not arrivals:
            self._clock.observe(self.decoder.samples + self.decoder.lost, now)
        enough = self.decoder.samples >= MIN_SAMPLES_TO_DECIDE
        due = enough and now - self.first_time >= DECIDE_SECONDS
        force = due and (not self.decisions or now - self._last_time >= QUIET_SECONDS)
        if force:
            self._store_rows(self.decoder, self.decoder.settle(), self._last_time)
        yield from self._advance(force)
        if not self._clock_checked and self._last_time - self.first_time >= CLOCK_CHECK_SECONDS:
            self._check_clock((self._last_time - self.first_time) / self.decoder.samples)

    def finish(self) -> Iterator[Track]:
        """End the stream, and give what was held back."""
        if not self.decoder and (decoder := self._search.fallback_decoder()):
            yield from self._begin(decoder)
        if self.decoder:
            yield from self._drain(self.decoder)
            self.decoder.warn_of_drops(self._report)
        yield from self.flush()

    def flush(self) -> Iterator[Track]:
        """Yield the rows that later stages still hold. This also works after an error."""
        yield from self._process(self._clock.flush())
        if self._stages:
            yield from self._stages.flush()

    def _begin(self, decoder: Decoder) -> Iterator[Track]:
        """Start using a decoder, and give it the bytes that the search kept."""
        self.decoder = decoder
        while self._search.kept:
            yield from self._decode(decoder, self._search.kept.popleft())

    def _decode(self, decoder: Decoder, arrival: Arrival) -> Iterator[Track]:
        """Feed an arrival to the decoder. An empty one means that the link was lost."""
        if arrival.data:
            before = decoder.samples
            rows = decoder.feed(arrival.data)
            # After a reconnection, a decoder may hold its first lines without counting them.
            is_recent = decoder.samples > before or self._broken_at
            self._store_rows(decoder, rows, arrival.time if is_recent else self._last_time)
        else:
            yield from self._drain(decoder)
            self._broken_at = self._broken_at or (self._last_time if self.decisions else None)

    def _store_rows(self, decoder: Decoder, rows: Rows | None, time: float) -> None:
        """Store decoded rows, and note the monotonic `time` at which the latest sample arrived."""
        if decoder.samples:
            self.first_time, self._last_time = self.first_time or time, time
            self._clock.observe(decoder.samples + decoder.lost, time)
        if rows:
            self._rows.append(rows)

    def _drain(self, decoder: Decoder) -> Iterator[Track]:
        """End the decoder's stream, and yield the track of all its rows."""
        self._store_rows(decoder, decoder.end(), self._last_time)
        yield from self._advance(force=True)

    def _advance(self, force: bool) -> Iterator[Track]:
        """Convert the stored rows and yield their track. `force` decides on the rows so far."""
        if not ((decoder := self.decoder) and decoder.header):
            return
        if not self._reader:
            if decoder.platform:
                decoder.platform.add_to(self._report)
            sparse = decoder.sparse
            known = Decisions(decoder.header, platform=decoder.platform, sparse_accel=sparse)
            self._reader = LogReader(known, self._settings, self._report, live=True)
        rows, self._rows = self._rows, []
        samples = self._reader.push(Rows.join(rows)) if rows else None
        if force and not self._reader.decided:
            samples = self._reader.flush()
        if decisions := self.decisions:
            samples = samples and self._after_reconnection(samples, decisions)
            if not decisions.clock.is_known:
                samples = self._clock.push(samples) if samples else self._clock.ready()
            yield from self._process(samples)

    def _check_clock(self, period: float) -> None:
        """Warn if the device's sample interval is far from the `period`, in s, of the arrivals."""
        decisions = self.decisions
        self._clock_checked = decisions is not None
        if decisions and (timebase := decisions.clock.timestamps):
            step = decisions.sampling.interval
            if step and not 1 / WRONG_UNIT_RATIO < step / period < WRONG_UNIT_RATIO:
                clock = f"the device's clock, read as {timebase.unit}, gives {1 / step:.4g} Hz"
                message = f"{clock}, but samples arrive at {1 / period:.3g} Hz"
                remedy = "Unless this is a replay, start again with the right --time-unit."
                self._report.warn("clock speed", message, remedy)

    def _after_reconnection(self, samples: Samples, decisions: Decisions) -> Samples:
        """Mark a gap at the first sample after a lost link. Under --rate, add the pause to t."""
        if self._broken_at is not None:
            samples = samples.mark(Mark.GAP, slice(1))
            if decisions.clock.rate:
                pause = self._last_time - self._broken_at - len(samples) / decisions.clock.rate
                self._paused += max(0.0, pause)
            self._broken_at = None
        return replace(samples, t=samples.t + self._paused) if self._paused else samples

    def _limit(self, samples: Samples) -> Samples:
        """The samples, cut to the number that --count still allows."""
        if len(samples) > self.remaining:
            samples = samples.take(slice(int(self.remaining)))
        self.remaining -= len(samples)
        return samples

    def _process(self, samples: Samples | None) -> Iterator[Track]:
        """Push timed samples through the pipeline, which is built at the first call."""
        if samples and self.decisions and self.remaining:
            self._stages = self._stages or self._build(self.decisions, samples)
            yield from self._stages.push(samples)

    def _build(self, known: Decisions, first: Samples) -> Stage[Samples, Track]:
        """The pipeline, with the sample interval taken from the `first` samples where needed."""
        report, before_repair = self._report, list[Stage[Samples, Samples]]([Map(self._limit)])
        if not known.clock.is_known:
            known = replace(known, sampling=Sampling.of(first.t), timing=Timing.RISING)
            report.state("time", "this computer's clock, since the device sends none")
            if self._clock.rate_is_guessed:
                problem = "the samples came in too few batches for their rate to be measured"
                remedy = "Their times may be wrong. Give the sample rate with --rate."
                report.warn("rate", problem, remedy)
        if not self._ordered and known.timing is Timing.STAMPED:
            known = replace(known, sampling=Sampling.of(np.sort(first.t[np.isfinite(first.t)])))
            before_repair.insert(0, Reorder(report))
        return build(
            known, self._settings, self._tracking, report,
            live=True, before_repair=before_repair, after_cleaning=self._after_cleaning,
        )  # fmt: skip

    def why_no_samples(self, link: Link) -> Finding:
        """The likeliest reason that no samples have come, with its remedy."""
        if not (self.decoder and self._has_protocol):
            return self._search.why_no_samples() or link.silence()
        message = f"{self.decoder.source} sends {self.decoder.format}, but no usable gyro samples"
        return Finding("no gyro", message, self.decoder.advice)
