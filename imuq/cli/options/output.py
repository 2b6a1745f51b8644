"""The options of every command that writes a track."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from imuq.cli.options.groups import under
from imuq.settings.output import INTERPOLATIONS, KINDS, OutputSettings, kind_for

_form = under("Form of the output")
_times = under("Times (T is on the track's clock, +T is seconds after its first row)")

start_option = _times("--start", metavar="T", help="Leave out what is earlier.")
end_option = _times("--end", metavar="T", help="Leave out what is later.")

_OPTIONS = (
    _form(
        "--to",
        type=click.Choice(KINDS),
        metavar="KIND",
        help=f"{', '.join(KINDS)}. Default: track.",
    ),
    _form(
        "--sequence",
        metavar="AXES",
        help="Euler angles other than roll, pitch, yaw: ZXZ is intrinsic, zxz extrinsic.",
    ),
    _form("--radians", is_flag=True, help="Angles in radians, not degrees."),
    _form("--unwrap", is_flag=True, help="Let Euler angles run on past ±180°."),
    _form("--precision", type=int, default=9, metavar="N", help="Decimals, up to 15. Default: 9."),
    _times("--resample", type=float, metavar="HZ", help="Write rows at a steady rate."),
    _times("--at", metavar="FILE", help="Write rows at this file's timestamps."),
    _times(
        "--interpolation",
        type=click.Choice(INTERPOLATIONS),
        default="slerp",
        help="For --resample and --at. Default: slerp.",
    ),
    start_option,
    end_option,
    _times("--zero", metavar="T", help="Give attitudes relative to the one at this time."),
)


def output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options to a command, which gets them as the OutputSettings `writing`.

    The command's own `--rate-frame` and `--output` also bear on them.
    """

    @functools.wraps(command)
    def bundled(**given: Any) -> Any:
        others = click.get_current_context().params
        names = {field.name for field in fields(OutputSettings)} - {"rate_frame"}
        chosen = {name: given.pop(name) for name in names}
        chosen["to"] = chosen["to"] or kind_for(others.get("output"))
        if chosen["at"] is not None:
            from imuq.readers.tracks.times import TimesFile
            from imuq.writers.files import refuse_to_replace

            refuse_to_replace(others.get("output") or "-", [chosen["at"]])
            chosen["at"] = TimesFile(chosen["at"])
        return command(**given, writing=OutputSettings(rate_frame=others["rate_frame"], **chosen))

    decorated: Callable[..., Any] = bundled
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
