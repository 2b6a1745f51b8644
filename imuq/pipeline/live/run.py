"""A live run: read a port, keep the files and the displays up to date, and end in good order."""

import functools
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

from imuq.errors import ImuqError
from imuq.pipeline.live.monitor import SILENCE_SECONDS, Monitor
from imuq.pipeline.live.outputs import Outputs, Rescue
from imuq.pipeline.live.samples import Receiver
from imuq.readers.ports.names import open_port
from imuq.readers.ports.port import Arrival, Link, Port
from imuq.readers.ports.search import Search
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.live import LiveSettings
from imuq.settings.output import OutputSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings
from imuq.writers.live.keys import Keys
from imuq.writers.live.terminal import PlainLines
from imuq.writers.live.window import Window
from imuq.writers.tracks import describe_attitude

DEMO = "the simulated device"
IDLE_SECONDS = 0.05
FILE_SECONDS = 0.04
"""Arrivals gather this long when no program waits for the rows, which saves processor time."""


class LiveRun:
    """Call `run` once. `stop` may be called from a signal handler."""

    def __init__(
        self,
        live: LiveSettings,
        reading: ReadSettings,
        tracking: TrackSettings,
        writing: OutputSettings,
        report: Report,
    ) -> None:
        self.source = live.port or DEMO
        self.outputs = Outputs(live, tracking, writing, reading.axes, report)
        self._live, self._world, self._report = live, tracking.world, report
        self._search = Search(self.source, reading.protocol, live.baud)
        self._receiver = Receiver(self._search, reading, report, live.count)
        self._port = Port(_connector(live, reading), self._search.baud, live.reconnect)
        self._rescue = Rescue()
        self._stopped = self._lost = False
        self._has_baud = bool(live.port) and "://" not in self.source

    def stop(self) -> None:
        """End the run, with every sample that has arrived."""
        self._stopped = True

    def run(self, display: PlainLines, keys: Keys | None, notify: Callable[[str], None]) -> None:
        """Return at the end of the run. Whatever is raised, the files are whole by then."""
        with ExitStack() as stack:
            stack.callback(self._state_results)
            stack.callback(display.clear)
            stack.enter_context(self._port)
            if self._live.plot:
                self.outputs.window = stack.enter_context(Window(self.source, self._world))
            try:
                self._follow(display, keys, notify)
            except BaseException as error:
                self._salvage(error)
                raise
            self.outputs.finish()
        if not self.outputs.count:
            raise self._receiver.diagnosis()
        if self._lost:
            raise ImuqError(
                f"{self.source} was disconnected; what came before is saved. "
                "Check the cable, or drop --no-reconnect to wait for the device."
            )

    def _follow(
        self, display: PlainLines, keys: Keys | None, notify: Callable[[str], None]
    ) -> None:
        monitor = Monitor(self._port, self._receiver, self.outputs, display, notify)
        start = now = next_look = time.monotonic()
        while not self._is_over(start, now):
            if self.outputs.track.is_regular and not self._port.backlog:
                time.sleep(FILE_SECONDS)
            arrivals = self._port.take(IDLE_SECONDS)
            now, was_decided = time.monotonic(), self._receiver.meaning is not None
            self._receive(arrivals, now)
            self._port.baud = self._search.baud
            if self._receiver.meaning and not was_decided:
                self._announce(notify)
            if now >= next_look:
                next_look = now + IDLE_SECONDS
                self._obey(keys() if keys else "")
                monitor.update(now)
        self._port.stop()
        while self._receiver.remaining and (arrivals := self._port.take(0)):
            self._receive(arrivals, now)
        self._write(self._receiver.finish())

    def _is_over(self, start: float, now: float) -> bool:
        if duration := self._live.duration:
            first = self._receiver.first_time
            if now >= (first + duration if first else start + max(duration, SILENCE_SECONDS)):
                return True
        return self._stopped or self._lost or self._search.hopeless or not self._receiver.remaining

    def _receive(self, arrivals: list[Arrival], now: float) -> None:
        self._rescue.keep(arrivals)
        self._write(self._receiver.push(arrivals, now))
        if all(arrival.data for arrival in arrivals) or not self._receiver.remaining:
            return
        if not self._live.reconnect:
            self._lost = True
        elif not self._stopped:
            self._report.warn(
                "disconnected",
                f"{self.source} was disconnected after {self.outputs.count:,} samples",
                "imuq waits for it to come back, and holds the attitude across the gap.",
            )

    def _write(self, blocks: Iterable[Samples]) -> None:
        for samples in blocks:
            assert self._receiver.meaning
            self.outputs.write(samples, self._receiver.meaning)

    def _salvage(self, error: BaseException) -> None:
        """Save what can be saved. The first error is the one to tell."""
        self._port.stop()
        while arrivals := self._port.take(0):
            self._rescue.keep(arrivals)
        with suppress(ImuqError, BrokenPipeError):
            self._write(self._receiver.flush())
        with suppress(ImuqError, BrokenPipeError):
            self.outputs.finish()
        if self._receiver.first_time and not isinstance(error, BrokenPipeError):
            self._rescue.save(self._report)

    def _obey(self, keys: str) -> None:
        if window := self.outputs.window:
            keys += window.keys()
            if failure := window.failure:
                self.outputs.window = None
                self._report.warn(
                    "window",
                    f"--plot has no window: {failure}",
                    "The run goes on; `imuq plot` can draw its track afterwards.",
                )
        self.outputs.zero_next |= "z" in keys.lower()
        self._stopped |= "q" in keys.lower()

    def _announce(self, notify: Callable[[str], None]) -> None:
        """Say at once how the stream is read, so that a wrong guess need not spoil a long run."""
        facts = self._report.facts
        baud = f" at {self._port.baud} baud" if self._has_baud else ""
        facts["format"] += baud
        notify(f"Reading {facts['format']}, into {self.outputs.track.name}")
        for kind in list(self._report.hints):
            notify(f"hint: {self._report.hints.pop(kind)}")

    def _state_results(self) -> None:
        outputs, report = self.outputs, self._report
        if outputs.attitude is not None:
            report.state("final", describe_attitude(outputs.attitude))
        for label, file in ("track", outputs.track), ("recording", outputs.record):
            if file and file.size:
                report.state(label, file.name)


def _connector(live: LiveSettings, reading: ReadSettings) -> Callable[[int], Link]:
    if live.port:
        return functools.partial(open_port, live.port)
    from imuq.simulation.device import DEMO_SENSOR, Device

    return functools.partial(
        Device, reading.protocol or "lines", rate=reading.rate or DEMO_SENSOR.rate
    )
