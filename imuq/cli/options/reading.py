"""The options of every command that reads samples."""

import click

from imuq.cli.options.groups import bundle, under
from imuq.settings.reading import (
    ACCEL_UNITS,
    GYRO_UNITS,
    PROTOCOLS,
    TIME_UNITS,
    TIMINGS,
    ReadSettings,
)

_units = under("Units and axes (worked out when not given)")
_columns = under("Columns, by name or by number from 1 (found when not given)")
_checks = under("Clock and checks")

reading_options = bundle(
    "reading",
    ReadSettings,
    _units("--rate", type=float, metavar="HZ", help="Sample rate; overrides any timestamps."),
    _units("--time-unit", type=click.Choice(list(TIME_UNITS)), help="Unit of the timestamps."),
    _units("--gyro-unit", type=click.Choice(list(GYRO_UNITS)), help="Unit of the gyro."),
    _units("--gyro-scale", type=float, metavar="F", help="Multiply gyro values by F first."),
    _units("--gyro-range", type=float, metavar="DPS", help="The gyro is 16-bit counts of ±DPS."),
    _units("--accel-unit", type=click.Choice(ACCEL_UNITS), help="Unit of the accelerometer."),
    _units(
        "--accel-scale",
        type=float,
        metavar="F",
        help="Multiply accelerometer values by F first: -1 if they point down at rest.",
    ),
    _units("--axes", metavar="MAP", help="Body x, y, z as sensor axes, such as x,-z,y."),
    _units("--accel-axes", metavar="MAP", help="The accelerometer's map, if it is not --axes."),
    _units("--mag-axes", metavar="MAP", help="The magnetometer's, if not the accelerometer's."),
    _columns("--time", metavar="COL", help="Timestamps."),
    _columns("--gyro", metavar="X,Y,Z", help="Gyro."),
    _columns("--accel", metavar="X,Y,Z", help="Accelerometer."),
    _columns("--mag", metavar="X,Y,Z", help="Magnetometer."),
    _columns(
        "--topic",
        metavar="NAME",
        help="Which of several: a bag's topic, a zip's file, a table's device.",
    ),
    _columns(
        "--protocol",
        type=click.Choice(PROTOCOLS),
        metavar="NAME",
        help=f"Wire format of a port or capture: {', '.join(PROTOCOLS)}.",
    ),
    _checks(
        "--timing",
        type=click.Choice(TIMINGS),
        default="auto",
        help="auto (default) repairs the clock; raw takes every timestamp as written.",
    ),
    _checks(
        "--max-gap",
        type=float,
        metavar="S",
        help="Hold the attitude across longer gaps. Default: 1 s, or 10 steps if longer.",
    ),
    _checks("--strict", is_flag=True, help="Make a warning exit with status 1."),
)
