"""The options of the commands that read orientation files."""

import click

from imuq.cli.options.groups import Decorator, bundle, under
from imuq.settings.reading import TIME_UNITS, ReadSettings


def quat_option(heading: str) -> Decorator:
    """`--quat`, which the command gets as `quat`."""
    return under(heading)(
        "--quat", metavar="W,X,Y,Z", help="A quaternion's columns, by name or by number from 1."
    )


def track_reading_options(file: str) -> Decorator:
    """How to read the argument called `file`: the ReadSettings `reading`, and `quat`."""
    heading = f"Reading {file} (worked out when not given)"
    option = under(heading)
    return bundle(
        "reading",
        ReadSettings,
        quat_option(heading),
        option("--time", metavar="COL", help="The column of timestamps."),
        option("--time-unit", type=click.Choice(list(TIME_UNITS)), help="Unit of the timestamps."),
        option("--rate", type=float, metavar="HZ", help="Rows a second; overrides any timestamps."),
        option("--axes", metavar="MAP", help="Body x, y, z as the file's axes, such as x,-y,-z."),
        option("--topic", metavar="NAME", help="The file to read in a zip."),
        option(
            "--max-gap",
            type=float,
            metavar="S",
            help="Interpolate across no longer gap. Default: 1 s, or 10 steps if longer.",
        ),
        option("--strict", is_flag=True, help="Make a warning exit with status 1."),
    )
