"""`imuq live`."""

import os
import signal
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

import click

from imuq.cli.console import print_facts, print_findings, print_tagged, say
from imuq.cli.options import HIDDEN, Command, output_option, settings
from imuq.errors import UsageError
from imuq.live.terminal import Panel, PlainLines, is_terminal, keyboard
from imuq.options import LiveSettings, OutputSettings, ReadSettings, TrackSettings
from imuq.report import Finding, Report

# A further signal that comes this long after the first one ends the process at once.
FORCED_EXIT_SECONDS = 2.0
BIAS_HELP = "Remove the gyro's bias: as learned at each rest, or as given in the gyro's unit."


@click.command(cls=Command, short_help="Follow an IMU or a phone as it turns.")
@click.option("--list", "list_ports", is_flag=True, help="List the serial ports.")
@click.argument("port", required=False)
@output_option("The track; - is standard output. Default: live-<date>-<time>.track.csv here.")
@settings("following", LiveSettings)
@settings(
    "tracking", TrackSettings, smooth=HIDDEN, bias={"help": BIAS_HELP, "metavar": "auto|X,Y,Z"}
)
@settings("reading", ReadSettings, accel_from=HIDDEN, mag_from=HIDDEN, topic=HIDDEN)
@settings("writing", OutputSettings)
def live(
    list_ports: bool,
    following: LiveSettings,
    tracking: TrackSettings,
    reading: ReadSettings,
    writing: OutputSettings,
) -> None:
    """Show the attitude of the IMU on PORT, and save its track as it comes.

    PORT is a serial port, such as /dev/ttyUSB0 or COM3; or socket://HOST:PORT or
    phyphox://HOST:PORT to connect to; or udp://ADDRESS:PORT or sensorlogger://ADDRESS:PORT to
    listen on. The key z zeroes the attitude.

    \b
    Examples:
      imuq live --demo --plot
      imuq live --list
      imuq live /dev/ttyUSB0 --fuse 6d --record walk.csv
      imuq live COM3 --baud 38400 --gyro-range 250
      imuq live udp://0.0.0.0:14550 --fuse 6d --world ned
      imuq live phyphox://192.168.1.23:8080
    """
    if list_ports:
        _list_ports()
    elif following.port or following.demo:
        _run_live(following, reading, tracking, writing)
    else:
        raise UsageError("Give a port (`imuq live --list` shows them), or try --demo.")


def _list_ports() -> None:
    """Print each serial port with its description."""
    from imuq.readers.ports import known_ports

    ports = known_ports()
    width = max(map(len, ports), default=0)
    for name, description in ports.items():
        say(f"{name:<{width}}  {description}".rstrip(), err=False)
    if not ports:
        say("No serial ports. Plug the device in with a cable that carries data, or try --demo.")


def _run_live(
    following: LiveSettings, reading: ReadSettings, tracking: TrackSettings, writing: OutputSettings
) -> None:
    """Run a LiveRun with key and signal handling and a suitable display, then print its summary."""
    from imuq.live.run import LiveRun

    report = Report()
    run = LiveRun(following, reading, tracking, writing, report)
    with keyboard() as keys, _signals_calling(run.stop):
        rows_on_screen = following.output == "-" and is_terminal(sys.stdout)
        in_place = is_terminal(sys.stderr) and os.getenv("TERM") != "dumb" and not rows_on_screen
        legend = "z zeroes the attitude, q quits" if keys else "Ctrl-C quits"
        display = Panel(legend) if in_place else PlainLines()

        def print_notice(notice: str | Finding) -> None:
            display.clear()
            with suppress(OSError):  # A closed terminal must not end the recording.
                print_tagged("warning", notice) if isinstance(notice, Finding) else say(notice)

        report.listener = print_notice
        try:
            run.run(display, keys, print_notice)
        finally:
            _print_summary(run.source, report, run.hints_shown)
    if reading.strict:
        report.require_clean()


def _print_summary(source: str, report: Report, hints_shown: Collection[str]) -> None:
    """Print the summary, the new hints, and the warnings that recurred after they were printed."""
    already_shown = [kind for kind, finding in report.warnings.items() if finding.count == 1]
    with suppress(OSError):
        if report.facts:
            say(source)
            print_facts(report.facts)
        print_findings(report.without([*already_shown, *hints_shown]))


@contextmanager
def _signals_calling(stop: Callable[[], None]) -> Iterator[None]:
    """Within the context, Ctrl-C, SIGTERM and a closed terminal call `stop`. A further signal more
    than FORCED_EXIT_SECONDS after the first exits at once, without cleaning up."""
    received: list[float] = []  # The monotonic time of each signal, in s.

    def handle(number: int, _frame: object) -> None:
        received.append(time.monotonic())
        stop()
        if received[-1] - received[0] > FORCED_EXIT_SECONDS:
            os._exit(128 + number)  # The run is stuck, as when nothing reads the pipe of `-o -`.

    numbers = [signal.SIGINT, signal.SIGTERM]
    for name in "SIGHUP", "SIGBREAK":  # Each system has one. `nohup` ignores the first.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            numbers.append(getattr(signal, name))
    old_handlers = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
