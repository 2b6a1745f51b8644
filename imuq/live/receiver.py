"""Turns arrivals (a port's bytes, with their monotonic time in s) into a track, by way of decoded
rows, samples in SI units and the same pipeline as for files. "Decisions" are the columns, clock
and units that the reader chooses from the first rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from imuq.live.clock import HostClock, Reorder
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build
from imuq.readers.decisions import Decisions, Timing
from imuq.readers.log import LogReader
from imuq.readers.ports import Arrival, Link, ProtocolSearch
from imuq.readers.protocols.decoder import Decoder, Dialogue
from imuq.readers.table import Rows
from imuq.report import Finding, Report
from imuq.samples import Samples
from imuq.sampling import Sampling
from imuq.stream import Map, Mark, Stage
from imuq.track import Track
from imuq.writers.destinations import is_pipe

# Columns and units are decided on this much of a stream, so that no sample waits long unsaved.
DECIDE_SECONDS = 0.3
MIN_SAMPLES_TO_DECIDE = 4
QUIET_SECONDS = 0.25  # After this long with no new sample, rows that wait for more are released.
CLOCK_CHECK_SECONDS = 2.0
WRONG_UNIT_RATIO = 300  # Between the device's and the arrivals' interval. Units differ by 1000.


class Receiver:
    """Decodes a port's bytes and integrates them, up to a `limit` of samples. Each block is yielded
    as soon as it is ready, so that an error loses none that came before it."""

    def __init__(
        self,
        search: ProtocolSearch,
        settings: ReadSettings,
        tracking: TrackSettings,
        report: Report,
        limit: int | None = None,
        after_cleaning: Sequence[Stage[Samples, Samples]] = (),
    ) -> None:
        # A trial build rejects bad settings now. It omits a piped calibration, readable only once.
        piped = tracking.calibration and is_pipe(tracking.calibration)
        trial = replace(tracking, calibration=None) if piped else tracking
        build(Decisions(), settings, trial, Report(), live=True)
        self._tracking, self._after_cleaning = tracking, after_cleaning
        self.decoder: Decoder | None = None  # None until the protocol is known.
        self.first_time: float | None = None  # Monotonic s of the first sample's arrival.
        self.remaining = limit or math.inf  # How many more samples --count allows.
        self._ordered = True  # Whether the link delivers in the order of sending.
        self._search, self._settings, self._report = search, settings, report
        self._reader: LogReader | None = None  # Converts decoded rows to samples.
        self._host_clock = HostClock()  # Times the samples if the device sends no timestamps.
        self._pipeline: Stage[Samples, Track] | None = None  # Built at the first samples.
        self._rows: list[Rows] = []  # Decoded, and not yet given to the reader.
        self._last_time = 0.0  # Monotonic s of the latest sample's arrival.
        self._lost_at: float | None = None  # `_last_time` at a lost link, until samples resume.
        self._paused_s = 0.0  # The total duration of disconnections, added to t under --rate.
        self._clock_checked = False  # Whether the one check of the device's time unit is done.
        self._has_protocol = False  # Whether bytes of a known protocol have come.

    @property
    def decisions(self) -> Decisions | None:
        """The stream's columns, clock and units; None until they are chosen."""
        return self._reader.decisions if self._reader and self._reader.decided else None

    @property
    def dialogue(self) -> Dialogue | None:
        """The source of requests to the device; None until --protocol or a frame identifies it."""
        if self._search.expected:
            return self._search.expected.dialogue
        return self.decoder.dialogue if self.decoder and self.decoder.dialogue.confirmed else None

    def expect(self, link: Link) -> None:
        """Prepare for a link: copy its `ordered` flag and its fixed decoder, which may be None."""
        self._ordered, self.decoder = link.ordered, link.decoder

    def push(self, arrivals: list[Arrival], now: float) -> Iterator[Track]:
        """Decode the arrivals (possibly none) up to monotonic `now`, and yield the ready track.
        After DECIDE_SECONDS, force the decisions; after QUIET_SECONDS idle, release held rows."""
        for arrival in arrivals:
            if self.decoder:
                self._has_protocol |= bool(arrival.data)
                yield from self._decode(self.decoder, arrival)
            elif decoder := self._search.push(arrival):
                self._has_protocol = True
                yield from self._adopt_decoder(decoder)
        if not self.decoder or self.first_time is None:
            return
        if not arrivals:
            self._host_clock.observe(self.decoder.samples + self.decoder.lost, now)
        enough = self.decoder.samples >= MIN_SAMPLES_TO_DECIDE
        may_decide = enough and now - self.first_time >= DECIDE_SECONDS
        force = may_decide and (not self.decisions or now - self._last_time >= QUIET_SECONDS)
        if force:
            self._store_rows(self.decoder, self.decoder.release_now(), self._last_time)
        yield from self._integrate_rows(force)
        if not self._clock_checked and self._last_time - self.first_time >= CLOCK_CHECK_SECONDS:
            self._check_clock((self._last_time - self.first_time) / self.decoder.samples)

    def finish(self) -> Iterator[Track]:
        """End the stream: decode what is left, warn of damaged frames, and yield the last track."""
        if not self.decoder and (decoder := self._search.fallback_decoder()):
            yield from self._adopt_decoder(decoder)
        if self.decoder:
            yield from self._drain(self.decoder)
            self.decoder.warn_of_drops(self._report)
        yield from self.flush()

    def flush(self) -> Iterator[Track]:
        """Yield the track of samples held by the host clock and pipeline, even after an error."""
        yield from self._process(self._host_clock.flush())
        if self._pipeline:
            yield from self._pipeline.flush()

    def _adopt_decoder(self, decoder: Decoder) -> Iterator[Track]:
        """Set the decoder, and feed it the arrivals that were kept during protocol detection."""
        self.decoder = decoder
        while self._search.kept:
            yield from self._decode(decoder, self._search.kept.popleft())

    def _decode(self, decoder: Decoder, arrival: Arrival) -> Iterator[Track]:
        """Decode an arrival and store its rows. An empty arrival means that the link was lost: then
        yield the track of all pending rows, and set `_lost_at` so that a gap is marked."""
        if arrival.data:
            before = decoder.samples
            rows = decoder.feed(arrival.data)
            # After a reconnection, a decoder may hold its first lines without counting them.
            is_recent = decoder.samples > before or self._lost_at
            self._store_rows(decoder, rows, arrival.time if is_recent else self._last_time)
        else:
            yield from self._drain(decoder)
            self._lost_at = self._lost_at or (self._last_time if self.decisions else None)

    def _store_rows(self, decoder: Decoder, rows: Rows | None, time: float) -> None:
        """Store decoded rows, and note the monotonic `time` at which the latest sample arrived."""
        if decoder.samples:
            self.first_time, self._last_time = self.first_time or time, time
            self._host_clock.observe(decoder.samples + decoder.lost, time)
        if rows:
            self._rows.append(rows)

    def _drain(self, decoder: Decoder) -> Iterator[Track]:
        """End the decoder's stream, and yield the track of all its rows."""
        self._store_rows(decoder, decoder.end(), self._last_time)
        yield from self._integrate_rows(force=True)

    def _integrate_rows(self, force: bool) -> Iterator[Track]:
        """Convert the stored rows to samples and yield their track; nothing before a header.
        `force` makes the reader take its decisions now, instead of waiting for more rows."""
        if not ((decoder := self.decoder) and decoder.header):
            return
        if not self._reader:
            if decoder.platform:
                decoder.platform.add_to(self._report)
            sparse = decoder.sparse
            preset = Decisions(decoder.header, platform=decoder.platform, sparse_accel=sparse)
            self._reader = LogReader(preset, self._settings, self._report, live=True)
        rows, self._rows = self._rows, []
        samples = self._reader.push(Rows.join(rows)) if rows else None
        if force and not self._reader.decided:
            samples = self._reader.flush()
        if decisions := self.decisions:
            samples = samples and self._after_reconnection(samples, decisions)
            if not decisions.clock.is_known:  # No timestamps or --rate: use the arrival times.
                clock = self._host_clock
                samples = clock.push(samples) if samples else clock.release_if_ready()
            yield from self._process(samples)

    def _check_clock(self, period: float) -> None:
        """Warn of a wrong time unit if the timestamps' interval is off by WRONG_UNIT_RATIO from
        `period`, the mean s between samples as they arrive. Does nothing before the decisions."""
        decisions = self.decisions
        self._clock_checked = decisions is not None
        if decisions and (timebase := decisions.clock.timestamps):
            interval = decisions.sampling.interval
            if interval and not 1 / WRONG_UNIT_RATIO < interval / period < WRONG_UNIT_RATIO:
                clock = f"the device's clock, read as {timebase.unit}, gives {1 / interval:.4g} Hz"
                message = f"{clock}, but samples arrive at {1 / period:.3g} Hz"
                remedy = "Unless this is a replay, start again with the right --time-unit."
                self._report.warn("clock speed", message, remedy)

    def _after_reconnection(self, samples: Samples, decisions: Decisions) -> Samples:
        """The samples, with a gap marked at the first after a lost link. Under --rate, t comes from
        counting samples, so the duration of all disconnections so far is added to it."""
        if self._lost_at is not None:
            samples = samples.mark(Mark.GAP, slice(1))
            if decisions.clock.rate:
                pause = self._last_time - self._lost_at - len(samples) / decisions.clock.rate
                self._paused_s += max(0.0, pause)
            self._lost_at = None
        return replace(samples, t=samples.t + self._paused_s) if self._paused_s else samples

    def _cut_to_count(self, samples: Samples) -> Samples:
        """Cut the samples to the number that --count still allows, and reduce `remaining`."""
        if len(samples) > self.remaining:
            samples = samples.take(slice(int(self.remaining)))
        self.remaining -= len(samples)
        return samples

    def _process(self, samples: Samples | None) -> Iterator[Track]:
        """Yield the track of timed samples, unless --count is reached. Builds the pipeline once."""
        if samples and self.decisions and self.remaining:
            self._pipeline = self._pipeline or self._build(self.decisions, samples)
            yield from self._pipeline.push(samples)

    def _build(self, decided: Decisions, first: Samples) -> Stage[Samples, Track]:
        """Build the pipeline, with the --count limit, and with reordering if the link needs it.
        With the host clock or reordering, the sample interval is measured on the `first` block."""
        report = self._report
        before_repair = list[Stage[Samples, Samples]]([Map(self._cut_to_count)])
        if not decided.clock.is_known:
            decided = replace(decided, sampling=Sampling.of(first.t), timing=Timing.RISING)
            report.state("time", "this computer's clock, since the device sends none")
            if self._host_clock.rate_is_guessed:
                problem = "the samples came in too few batches for their rate to be measured"
                remedy = "Their times may be wrong. Give the sample rate with --rate."
                report.warn("rate", problem, remedy)
        if not self._ordered and decided.timing is Timing.STAMPED:
            decided = replace(decided, sampling=Sampling.of(np.sort(first.t[np.isfinite(first.t)])))
            before_repair.insert(0, Reorder(report))
        return build(
            decided, self._settings, self._tracking, report,
            live=True, before_repair=before_repair, after_cleaning=self._after_cleaning,
        )  # fmt: skip

    def why_no_samples(self, link: Link) -> Finding:
        """The likeliest reason that no samples have come, with its remedy."""
        if not (self.decoder and self._has_protocol):
            return self._search.why_no_samples() or link.silence_warning()
        message = f"{self.decoder.source} sends {self.decoder.format}, but no usable gyro samples"
        return Finding("no gyro", message, self.decoder.advice)
