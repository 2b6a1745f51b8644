"""The options of every command that integrates."""

import click

from imuq.cli.options.groups import bundle, under
from imuq.settings.tracking import FUSIONS, METHODS, RATE_FRAMES, WORLDS, TrackSettings

_drift = under("Drift")
_integration = under("Integration")

tracking_options = bundle(
    "tracking",
    TrackSettings,
    _drift("--bias", metavar="auto|X,Y,Z|START:END", help="Remove the gyro's bias."),
    _drift("--calibration", metavar="FILE", help="Apply a file from `imuq calibrate`."),
    _drift("--fuse", type=click.Choice(FUSIONS), help="Correct by gravity (6d) and north (9d)."),
    _drift("--smooth", is_flag=True, help="With --fuse, also use later samples (files only)."),
    _drift("--uncertainty", is_flag=True, help="With --fuse, add 1-sigma tilt and heading."),
    _drift("--world", type=click.Choice(WORLDS), default="enu", help="World frame. Default: enu."),
    _integration("--initial", metavar="W,X,Y,Z|level", help="Start pose; level is from gravity."),
    _integration("--initial-euler", metavar="ROLL,PITCH,YAW", help="Start pose in degrees."),
    _integration("--method", type=click.Choice(METHODS), default="euler", help="Default: euler."),
    _integration(
        "--rate-frame", type=click.Choice(RATE_FRAMES), default="body", help="Default: body."
    ),
)
