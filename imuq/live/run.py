"""A live run: read a port, keep the files and the displays up to date, and close them safely."""

import functools
import io
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress

import numpy as np

from imuq.calibration.bias import HOLD_STILL
from imuq.errors import ImuqError, UsageError
from imuq.live.network import TcpLink, UdpLink
from imuq.live.phones import Phyphox, SensorLogger
from imuq.live.receiver import Receiver
from imuq.live.terminal import Keys, PlainLines, Status
from imuq.live.window import Window
from imuq.options import LiveSettings, OutputSettings, ReadSettings, TrackSettings
from imuq.pipeline import open_times
from imuq.readers.decisions import Decisions
from imuq.readers.ports import Arrival, Link, Port, ProtocolSearch, SerialLink, has_baud
from imuq.report import Finding, Report
from imuq.rotation import to_euler
from imuq.samples import Samples
from imuq.stream import Block, Floats, Mark, Stage
from imuq.track import Track, describe_attitude
from imuq.writers import recording
from imuq.writers.destinations import GrowingFile, check_paths, dated_name
from imuq.writers.tracks import TrackWriter

DEMO = "the simulated device"
RESCUED_BYTES = 1 << 20  # The latest raw bytes, which are saved after an error.
IDLE_SECONDS = 0.05  # The longest wait for arrivals, before keys and display are updated.
# Arrivals gather this long when no program waits for the rows, which saves processor time.
GATHER_SECONDS = 0.04


class LiveRun:
    """One run of `imuq live`. Call `run` once; `stop` may be called from a signal handler."""

    def __init__(
        self,
        live: LiveSettings,
        reading: ReadSettings,
        tracking: TrackSettings,
        writing: OutputSettings,
        report: Report,
    ) -> None:
        self.source = live.port or DEMO
        target = live.output or dated_name(writing.suffix)
        inputs, outputs = [tracking.calibration, writing.at], [target, live.record]
        remedy = "Choose another name, or replace it with --overwrite."
        check_paths(inputs, outputs, [] if live.overwrite else outputs, remedy)
        self._files = ExitStack()  # Closes the --at file, the port and the window after the run.
        times = self._files.enter_context(open_times(writing))  # The output times of --at, or None.
        self.outputs = Outputs(target, live, writing, times, report)
        self._live, self._world, self._report = live, tracking.world, report
        self._search = ProtocolSearch(self.source, reading.protocol, live.baud)
        self._receiver = Receiver(
            self._search, reading, tracking, report, live.count, [self.outputs]
        )
        self._port = Port(_connector(live, reading), self._search.baud, not live.no_reconnect)
        self._recent_bytes = bytearray()  # Raw input, saved to a file if the run fails.
        self._stopped = self._lost = False  # `_lost`: the link broke, under --no-reconnect.
        self._learns_bias = tracking.bias_choice == "auto"
        self._request_outcome = ""  # The last reported result of asking the device for samples.
        self.hints_shown: set[str] = set()  # The kinds of hint printed during the run.
        self._has_baud = bool(live.port) and has_baud(self.source)  # Whether it is a serial line.

    def stop(self) -> None:
        """Ask the main loop to end. Samples that have already arrived are still written."""
        self._stopped = True

    def run(self, display: PlainLines, keys: Keys | None, notify: Callable[[str], None]) -> None:
        """Receive and write until the run ends, and close the files even on an error. `notify`
        prints a line. Raises ImuqError if no sample came, or if a lost link ended the run."""
        with self._files as stack:
            stack.callback(self._state_results)
            stack.callback(display.clear)
            self._receiver.expect(stack.enter_context(self._port).link)
            if self._live.plot:
                self.outputs.window = stack.enter_context(Window(self.source, self._world))
            try:
                self._main_loop(display, keys, notify)
            except BaseException as error:
                self._save_after_error(error)
                raise
            self.outputs.finish()
        if not self.outputs.count:
            why = self._receiver.why_no_samples(self._port.link)
            raise ImuqError(why.message, why.remedy)
        if self._lost:
            remedy = "Check the cable, or drop --no-reconnect to wait for the device."
            raise ImuqError(f"{self.source} was disconnected; what came before is saved", remedy)

    def _main_loop(
        self, display: PlainLines, keys: Keys | None, notify: Callable[[str], None]
    ) -> None:
        """Receive, send requests and refresh until the run is over; then write what is left."""
        monitor = Monitor(self._port, self._receiver, self.outputs, display, notify)
        start = now = next_update = time.monotonic()
        while not self._is_over(start, now):
            if self.outputs.count and self.outputs.track.is_regular and not self._port.backlog:
                time.sleep(GATHER_SECONDS)  # The track goes to a file, so no reader is waiting.
            arrivals = self._port.take(IDLE_SECONDS)
            now, was_decided = time.monotonic(), self._receiver.decisions is not None
            self._receive(arrivals, now)
            self._port.baud = self._search.baud  # Detection may have moved on to another rate.
            self._show_notices(notify)
            self._send_requests(now, notify)
            if self._receiver.decisions and not was_decided:
                self._announce(self._receiver.decisions, notify)
            if now >= next_update:
                next_update = now + IDLE_SECONDS
                self._handle_keys(keys() if keys else "")
                monitor.update(now)
        self._close_port()
        while self._receiver.remaining and (arrivals := self._port.take(0)):
            self._receive(arrivals, now)
        self._show_notices(notify)
        self._write(self._receiver.finish())

    def _show_notices(self, notify: Callable[[str], None]) -> None:
        """Pass on the link's notices: findings to the report, and text to `notify`."""
        while self._port.link.notices:
            if isinstance(notice := self._port.link.notices.popleft(), Finding):
                self._report.warn(notice.kind, notice.message, notice.remedy)
            else:
                notify(notice)

    def _send_requests(self, now: float, notify: Callable[[str], None]) -> None:
        """Unless --listen-only, send the due requests for samples, and report any new outcome."""
        if (dialogue := self._receiver.dialogue) and not self._live.listen_only:
            self._port.send(dialogue.due_messages(now, self._port.baud))
            if dialogue.outcome != self._request_outcome:
                self._request_outcome = dialogue.outcome
                self._report.state("request", dialogue.outcome)
                notify(f"imuq {dialogue.outcome}")

    def _close_port(self) -> None:
        """Undo any requests to the device, and close the port."""
        if dialogue := self._receiver.dialogue:
            self._port.send(dialogue.closing_messages())
        self._port.stop()

    def _is_over(self, start: float, now: float) -> bool:
        """Whether the user, --count, --duration, a lost link or failed detection ends the run.
        --duration counts from the first sample, or from `start` if none came (monotonic s)."""
        if duration := self._live.duration:
            first = self._receiver.first_time
            if now >= (first + duration if first else start + max(duration, SILENCE_SECONDS)):
                return True
        return self._stopped or self._lost or self._search.failed or not self._receiver.remaining

    def _receive(self, arrivals: list[Arrival], now: float) -> None:
        """Integrate and write the arrivals. At a lost link, warn; or end, under --no-reconnect."""
        self._remember_bytes(arrivals)
        self._write(self._receiver.push(arrivals, now))
        if all(arrival.data for arrival in arrivals) or not self._receiver.remaining:
            return
        if self._live.no_reconnect:
            self._lost = True
        elif not self._stopped:
            message = f"{self.source} was disconnected after {self.outputs.count:,} samples"
            remedy = "imuq waits for it to come back, and holds the attitude across the gap."
            self._report.warn("disconnected", message, remedy)

    def _remember_bytes(self, arrivals: list[Arrival]) -> None:
        """Keep the last RESCUED_BYTES that arrived, to save them after an error."""
        self._recent_bytes += b"".join(arrival.data for arrival in arrivals)
        del self._recent_bytes[:-RESCUED_BYTES]

    def _write(self, blocks: Iterable[Track]) -> None:
        for track in blocks:
            self.outputs.write(track)

    def _save_after_error(self, error: BaseException) -> None:
        """Close the port, write the held rows, and save the latest raw bytes as a .capture file
        (unless no sample came, or `error` is a broken pipe). Further write errors are ignored."""
        self._close_port()
        while arrivals := self._port.take(0):
            self._remember_bytes(arrivals)
        with suppress(ImuqError, BrokenPipeError):
            self._write(self._receiver.flush())
        with suppress(ImuqError, BrokenPipeError):
            self.outputs.finish()
        if self._receiver.first_time and not isinstance(error, BrokenPipeError):
            with suppress(ImuqError):
                file = GrowingFile(dated_name(".capture"), overwrite=False)
                file.append(bytes(self._recent_bytes))
                file.close()
                rescued = f"{file.name}: the latest bytes, which `imuq integrate` reads"
                self._report.state("rescued", rescued)

    def _handle_keys(self, keys: str) -> None:
        """Act on these keys and the window's (z zeroes, q stops). Warn of a failed window."""
        if window := self.outputs.window:
            keys += window.keys()
            if failure := window.failure:
                self.outputs.window = None
                remedy = "The run goes on; `imuq plot` can draw its track afterwards."
                self._report.warn("window", f"--plot has no window: {failure}", remedy)
        self.outputs.zero_next |= "z" in keys.lower()
        self._stopped |= "q" in keys.lower()

    def _announce(self, decisions: Decisions, notify: Callable[[str], None]) -> None:
        """Print the stream's format and the hints so far, so that a wrong guess is seen early."""
        format_text = decisions.format + (f" at {self._port.baud} baud" if self._has_baud else "")
        self._report.state("format", format_text)
        notify(f"Reading {format_text}, into {self.outputs.track.name}")
        for hint in (*self._report.hints.values(), *[HOLD_STILL] * self._learns_bias):
            self.hints_shown.add(hint.kind)
            notify(f"hint: {hint}")

    def _state_results(self) -> None:
        """Add the count of ignored messages, the final attitude and file names to the summary."""
        outputs, report = self.outputs, self._report
        if outputs.count and (ignored := self._port.link.ignored):
            report.state("ignored", f"{ignored:,} of the messages: other senders', or unreadable")
        if outputs.attitude is not None:
            report.state("final", describe_attitude(outputs.attitude))
        for label, file in ("track", outputs.track), ("recording", outputs.record):
            if file and file.size:
                report.state(label, file.name)


def _connector(live: LiveSettings, reading: ReadSettings) -> Callable[[int], Link]:
    """A function from a baud rate to an open link: by URL scheme, else serial; or the demo."""
    if not (name := live.port):
        from imuq.simulation.device import DEMO_SENSOR, Device

        return lambda _: Device(DEMO, reading.protocol or "lines", reading.rate or DEMO_SENSOR.rate)
    scheme = name.lower().partition("://")[0] if "://" in name else ""
    if scheme in ("phyphox", "sensorlogger") and reading.protocol:
        raise UsageError(f"{scheme}:// has a format of its own", "Drop --protocol.")
    match scheme:  # Network links ignore the baud rate.
        case "socket":
            return lambda _: TcpLink(name)
        case "udp":
            return lambda _: UdpLink(name, reading.protocol)
        case "sensorlogger":
            return lambda _: SensorLogger(name)
        case "phyphox":
            phone = Phyphox(name, live.listen_only)
            return lambda _: phone.connect()
    return functools.partial(SerialLink, name)


class Outputs(Stage[Samples, Samples]):
    """Writes a run's track file, its --record file and its plot window. `push`, as a pipeline
    stage, takes clean samples; `write` takes the track. Each block is flushed before the next."""

    def __init__(
        self,
        target: str,
        live: LiveSettings,
        writing: OutputSettings,
        times: Iterable[Block] | None,
        report: Report,
    ) -> None:
        self.track = GrowingFile(target, live.overwrite)
        self.record = GrowingFile(live.record, live.overwrite) if live.record else None
        self.window: Window | None = None  # Set by the run, under --plot.
        self.count = 0  # The number of samples that have reached the track.
        self.attitude: Floats | None = None  # The latest quaternion (w, x, y, z).
        self.zero_next = False  # Whether to zero the attitude at the next sample (the key z).
        self._buffer = io.BytesIO()  # Formatted rows that are not yet in the track file.
        self._writer = TrackWriter(self._buffer, writing, report, times)  # `times`: from --at.

    def push(self, block: Samples) -> Iterator[Samples]:
        """Mark a requested zeroing on the first sample, record the block if asked, and yield it."""
        if self.zero_next:
            block, self.zero_next = block.mark(Mark.ZERO, slice(1)), False
        try:
            if self.record:
                header = b"" if self.record.size else recording.header(block)
                self.record.append(header + recording.rows(block))
        finally:  # One file's failure must not cost the other its rows.
            yield block

    def write(self, track: Track) -> None:
        """Append rows to the track file, update `count` and `attitude`, and plot them if asked."""
        self._writer.write(track)
        self._save()
        self.count += len(track)
        self.attitude = track.q[-1]
        if self.window:
            self.window.add(track)

    def finish(self) -> None:
        """Write the rows that the track writer still holds; close both files even if that fails."""
        try:
            self._writer.finish()
        finally:
            try:
                self._save()
            finally:
                for file in filter(None, (self.track, self.record)):
                    file.close()

    def _save(self) -> None:
        """Move the text that the writer has made into the track file."""
        text = self._buffer.getvalue()
        self._buffer.seek(0)
        self._buffer.truncate()
        self.track.append(text)


# Longer than a board takes to start after the reset that opening its port causes.
SILENCE_SECONDS = 3.0
RATE_SECONDS = 2.0  # The displayed sample rate is the mean over this time.


class Monitor:
    """Refreshes the display, and explains once why no samples come."""

    def __init__(
        self,
        port: Port,
        receiver: Receiver,
        outputs: Outputs,
        display: PlainLines,
        notify: Callable[[str], None],
    ) -> None:
        self._port, self._receiver, self._outputs = port, receiver, outputs
        self._display, self._notify = display, notify
        self._history: deque[tuple[float, int]] = deque()  # (monotonic s, samples so far).
        self._last_progress: float | None = None  # Monotonic s of the last new sample, or start.
        self._next_refresh = 0.0  # Monotonic s.
        self._explained_kind = ""  # The kind of the last printed reason for having no samples.

    def update(self, now: float) -> None:
        """Add the sample count at monotonic `now` to the history of the last RATE_SECONDS, explain
        a silence if no sample has come yet, and refresh the display if that is due."""
        decoder = self._receiver.decoder
        received = decoder.samples if decoder else 0
        if self._last_progress is None or received > self._history[-1][1]:
            if self._is_silent(now) or not self._history or not self._history[-1][1]:
                self._history.clear()  # Samples start or resume: keep the wait out of the rate.
            self._last_progress = now
        self._history.append((now, received))
        while now - self._history[0][0] > RATE_SECONDS:
            self._history.popleft()
        if not received and self._is_silent(now):
            self._explain_silence()
        if now >= self._next_refresh:
            self._next_refresh = now + self._display.interval
            self._display.show(self._status(now, received, decoder.dropped if decoder else 0))

    def _is_silent(self, now: float) -> bool:
        """Whether no new sample has come for SILENCE_SECONDS."""
        return self._last_progress is not None and now - self._last_progress > SILENCE_SECONDS

    def _explain_silence(self) -> None:
        """Print why there are no samples, unless that reason was just printed."""
        diagnosis = self._receiver.why_no_samples(self._port.link)
        if diagnosis.kind != self._explained_kind:
            self._explained_kind = diagnosis.kind
            self._notify(f"{diagnosis} Still listening.")

    def _status(self, now: float, received: int, dropped: int) -> Status:
        """The figures to display, with the sample rate over the last RATE_SECONDS."""
        attitude, (start, count_at_start) = self._outputs.attitude, self._history[0]
        waiting = None
        if not self._port.connected:
            waiting = "disconnected"
        elif not received:
            waiting = "listening" + f" at {self._port.baud} baud" * has_baud(self._port.link.name)
        elif self._is_silent(now):
            waiting = "silent"
        degrees = None if attitude is None else tuple(np.degrees(to_euler(attitude)))
        rate = (received - count_at_start) / (now - start) if now > start else None
        return Status(degrees, rate, self._outputs.count, dropped, waiting)
