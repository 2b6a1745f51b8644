"""The `imuq` command: finds the subcommand and turns failures into messages."""

import atexit
import gc
import importlib
import io
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

import click

from imuq import __version__
from imuq.cli.console import print_tagged
from imuq.errors import ImuqError
from imuq.writers.destinations import remove_drafts, write_error

# Each command, and the module of this package that defines it.
COMMANDS = {
    "integrate": "integrate",
    "live": "live",
    "plot": "tracks",
    "inspect": "inspect",
    "calibrate": "calibrate",
    "compare": "tracks",
    "convert": "tracks",
    "simulate": "simulate",
}


class Commands(click.Group):
    """The command group. Imports a subcommand only when needed, and prints errors as messages."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """Run the program. If writing stdout fails, exit with 1, or with 0 for a broken pipe."""
        if isinstance(sys.stdout, io.TextIOWrapper):  # A Windows pipe has no √ and no Chinese.
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().main(*args, **kwargs)
        except OSError as error:  # A file's error would be an ImuqError; this is a stream's.
            if failed := isinstance(fault := write_error("-", error), ImuqError):
                with suppress(OSError):
                    print_tagged("error", fault)
            _silence_output()
            sys.exit(int(failed))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"imuq.cli.{COMMANDS[cmd_name]}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the subcommand. Print an ImuqError and exit with its status; ignore a broken pipe."""
        try:
            return super().invoke(ctx)
        except ImuqError as error:
            print_tagged("error", error)
            _flush_after_error()
            ctx.exit(error.exit_status)
        except click.exceptions.Exit as ended:
            if ended.exit_code:  # The command printed its own errors.
                _flush_after_error()
            raise
        except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
            _silence_output()


def _flush_after_error() -> None:
    """Flush standard output. If that fails, discard it, or Python reports it again as it exits."""
    try:
        click.echo(nl=False)
    except OSError:
        _silence_output()


def _silence_output() -> None:
    """Point stdout and stderr at the null device, so that Python's final flush cannot fail."""
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError, AttributeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def prepare_process() -> None:
    """Clean up on SIGTERM and SIGHUP, and tune memory use. For the command only: it is global."""
    for name in "SIGTERM", "SIGHUP":
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _end_cleanly)
    # Allocate and free 16 MiB. After one large free, glibc keeps freed memory instead of returning
    # it and page-faulting it in again for each block. That saves a third of a long log's time.
    bytes(1 << 24)
    atexit.register(gc.freeze)  # Spares Python a last search of every module for garbage.


def _end_cleanly(number: int, _frame: object) -> None:
    """A signal handler: stop the workers, delete unfinished files, and re-raise the signal."""
    import multiprocessing

    for worker in multiprocessing.active_children():
        worker.terminate()
    remove_drafts()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="imuq", message="%(prog)s %(version)s")
def main() -> None:
    """Turn gyroscope data into orientation.

    \b
    Examples:
      imuq integrate log.csv     write log.track.csv
      imuq plot                  draw the newest track here
      imuq live /dev/ttyUSB0     follow a live IMU (no device? try --demo)
    """
    if threading.current_thread() is threading.main_thread():
        prepare_process()
