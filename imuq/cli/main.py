"""The `imuq` command: finds the subcommand and turns failures into messages."""

import importlib
import io
import os
import sys
from typing import Any

import click

from imuq import __version__
from imuq.cli.console import print_tagged
from imuq.errors import ImuqError

COMMANDS = ("integrate", "live", "plot", "inspect", "calibrate", "compare", "convert", "simulate")


class Commands(click.Group):
    """Each name in COMMANDS is a module of this package that defines a command of that name."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # A Windows pipe has no √ and no Chinese.
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"imuq.cli.{cmd_name}"), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ImuqError as error:
            print_tagged("error", error)
            ctx.exit(error.exit_status)
        except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="imuq", message="%(prog)s %(version)s")
def main() -> None:
    """Turn gyroscope data into orientation.

    \b
    Examples:
      imuq integrate log.csv     write log.track.csv
      imuq plot                  draw the newest track here
      imuq live /dev/ttyUSB0     follow a serial IMU (no device? try --demo)
    """
