"""The options of every command that integrates."""

import click

from imuq.cli.options.groups import bundle, under
from imuq.settings.tracking import FUSIONS, METHODS, RATE_FRAMES, WORLDS, TrackSettings

_drift = under("Against drift")
_integration = under("Start pose and integration")

tracking_options = bundle(
    "tracking",
    TrackSettings,
    _drift(
        "--bias",
        metavar="auto|X,Y,Z|START:END",
        help="Remove the gyro's bias: as the rests show it, as given in the log's gyro unit, "
        "or as the mean over a span of seconds (+0:+5 is the first five).",
    ),
    _drift("--calibration", metavar="FILE", help="Apply a file from `imuq calibrate`."),
    _drift(
        "--fuse",
        type=click.Choice(FUSIONS),
        help="Correct tilt by gravity (6d), and also heading by the magnetometer (9d).",
    ),
    _drift("--smooth", is_flag=True, help="With --fuse, also use later samples (files only)."),
    _drift("--uncertainty", is_flag=True, help="With --fuse, add 1-sigma tilt and heading."),
    _integration(
        "--initial",
        metavar="W,X,Y,Z|level",
        help="Start pose as a quaternion, or level to take the tilt from gravity.",
    ),
    _integration("--initial-euler", metavar="ROLL,PITCH,YAW", help="Start pose in degrees."),
    _integration(
        "--world",
        type=click.Choice(WORLDS),
        default="enu",
        help="World frame of --fuse and --initial level. Default: enu.",
    ),
    _integration(
        "--method",
        type=click.Choice(METHODS),
        default="euler",
        metavar="RULE",
        help="Step rule. euler (default), exp and coning read a sample as the mean rate since "
        "the one before; rk4 and magnus as the rate at its instant.",
    ),
    _integration(
        "--rate-frame",
        type=click.Choice(RATE_FRAMES),
        default="body",
        help="Frame of the rates. Default: body, as a gyro gives them.",
    ),
)
