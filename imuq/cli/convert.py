"""`imuq convert`."""

import click

from imuq.cli.console import print_facts, print_findings, progress_bar, say
from imuq.cli.names import input_name, stem
from imuq.cli.options.groups import Command, under
from imuq.cli.options.output import output_options
from imuq.cli.options.track_reading import track_reading_options
from imuq.errors import UsageError
from imuq.report import Report
from imuq.settings.output import OutputSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import RATE_FRAMES, WORLDS

_frames = under("Frames")


@click.command(cls=Command, short_help="Write a track in another form, frame or rate.")
@click.argument("track", type=click.Path(readable=False))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(readable=False),
    help="The new file; - is standard output. Default: <stem>.<kind>.csv here.",
)
@output_options
@_frames("--world", type=click.Choice(WORLDS), help="Re-express the track in this world frame.")
@_frames("--from-world", type=click.Choice(WORLDS), help="The one that it is in. Default: enu.")
@_frames(
    "--rate-frame", type=click.Choice(RATE_FRAMES), default="body", help="Of rates. Default: body."
)
@track_reading_options("TRACK")
def convert(
    track: str,
    output: str | None,
    world: str | None,
    from_world: str | None,
    rate_frame: str,
    quat: str | None,
    reading: ReadSettings,
    writing: OutputSettings,
) -> None:
    """Write TRACK in another form, frame or rate.

    TRACK is a file that imuq wrote, a TUM trajectory, or any table with a named quaternion.
    - reads standard input.

    \b
    Examples:
      imuq convert walk.track.csv --to tum
      imuq convert walk.track.csv --to euler --sequence ZXZ --unwrap
      imuq convert walk.track.csv --at frames.txt --zero +0 -o frames.csv
      imuq convert walk.track.csv --world ned --axes x,-y,-z
    """
    from imuq.pipeline.saving import save_track
    from imuq.pipeline.track_files import in_world, open_track

    if rate_frame != "body" and writing.to != "rates":
        raise UsageError("--rate-frame is the frame of --to rates. Give that too, or drop it.")
    if output is None:
        # <stem>.track.csv is integrate's name, and may be the input itself.
        own = ".converted" if writing.to == "track" else ""
        output = "-" if track == "-" else stem(track).removesuffix(".track") + own + writing.suffix
    report = Report()
    try:
        with (
            progress_bar(track) as progress,
            open_track(track, reading, report, quat, progress) as blocks,
        ):
            if world or from_world:
                blocks = in_world(blocks, from_world or "enu", world or "enu", report)
            save_track(blocks, output, writing, report, [track], reading.strict)
        say(input_name(track))
        print_facts(report.facts)
    finally:
        print_findings(report)
