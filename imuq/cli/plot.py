"""`imuq plot`."""

from pathlib import Path

import click

from imuq.cli.console import print_facts, print_findings, progress_bar, say
from imuq.cli.names import short_names, stem
from imuq.cli.options.groups import Command, bundle
from imuq.cli.options.output import end_option, start_option
from imuq.cli.options.reading import reading_options
from imuq.cli.options.track_reading import quat_option
from imuq.cli.options.tracking import tracking_options
from imuq.report import Report
from imuq.settings.plotting import PANELS, PlotSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings


@click.command(cls=Command, short_help="Draw tracks or logs, or animate them.")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(readable=False))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(readable=False),
    help="PNG, SVG, PDF, or GIF for a moving body. Default: a window, or a PNG with no display.",
)
@bundle(
    "plotting",
    PlotSettings,
    click.option("--panels", metavar="LIST", help=f"Some of {','.join(PANELS)}, in any order."),
    click.option("--sequence", metavar="AXES", help="Other Euler angles, such as ZXZ or zxz."),
    click.option("--unwrap", is_flag=True, help="Let Euler angles run on past ±180°."),
    click.option("--title", metavar="TEXT", help="Default: the file's name. '' gives none."),
    start_option,
    end_option,
)
@quat_option("An attitude that the file holds")
@tracking_options
@reading_options
def plot(
    files: tuple[str, ...],
    output: str | None,
    plotting: PlotSettings,
    quat: str | None,
    tracking: TrackSettings,
    reading: ReadSettings,
) -> None:
    """Draw each FILE: a track, or a log, which is integrated first. Several are overlaid.

    With no FILE, it draws the newest *.track.csv here.

    \b
    Examples:
      imuq plot
      imuq plot walk.csv --fuse 6d --start +10 --end +20 -o walk.pdf
      imuq plot walk.track.csv truth.csv --panels euler
      imuq plot walk.track.csv -o walk.gif
    """
    from imuq.pipeline.plot import PICTURE_FORMATS, draw, newest_track, sketch_file
    from imuq.writers.plots.figures import destination, picture_format

    files = files or (str(newest_track(Path())),)
    fallback = stem(files[0]).removesuffix(".track") + (".overlay" if files[1:] else ".track")
    if (target := destination(output, fallback + ".png")) is not None:
        picture_format(target, PICTURE_FORMATS)
    sketches = []
    for file, name in zip(files, short_names(files), strict=True):
        report = Report()
        with progress_bar(file) as progress:
            sketch = sketch_file(file, name, plotting, reading, tracking, report, quat, progress)
        say(name)
        print_facts(report.facts)
        print_findings(report)
        if reading.strict:
            report.require_clean()
        sketches.append(sketch)
    draw(sketches, target, plotting, tracking.world, files)
    if target not in (None, "-"):
        say(f"Drew {target}")
