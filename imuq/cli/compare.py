"""`imuq compare`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from imuq.cli.console import print_facts, print_findings, say
from imuq.cli.names import input_name, short_names, stem
from imuq.cli.options.groups import Command, bundle
from imuq.cli.options.output import end_option, start_option
from imuq.cli.options.track_reading import track_reading_options
from imuq.errors import ImuqError, UsageError
from imuq.report import Report
from imuq.settings.comparison import ALIGNMENTS, CompareSettings
from imuq.settings.reading import ReadSettings

if TYPE_CHECKING:
    from imuq.track import Track


@click.command(cls=Command, short_help="Measure a track's error against a reference.")
@click.argument("track", type=click.Path(readable=False))
@click.argument("reference", type=click.Path(readable=False))
@bundle(
    "comparing",
    CompareSettings,
    click.option(
        "--align",
        type=click.Choice(list(ALIGNMENTS)),
        default="start",
        metavar="HOW",
        help="Match the first attitude (start, the default), the first heading (heading), "
        "the mean heading (mean-heading), or nothing (none).",
    ),
    click.option(
        "--offset",
        default="0",
        metavar="auto|S",
        help="Seconds to add to TRACK's times; auto finds them from the motion.",
    ),
    start_option,
    end_option,
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option("--plot", is_flag=True, help="Also draw <stem>.compare.png.")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(readable=False),
    help="Draw the picture there instead: PNG, SVG or PDF.",
)
@track_reading_options("REFERENCE")
def compare(
    track: str,
    reference: str,
    comparing: CompareSettings,
    as_json: bool,
    plot: bool,
    output: str | None,
    quat: str | None,
    reading: ReadSettings,
) -> None:
    """Measure the total, heading and inclination error of TRACK against REFERENCE.

    Each is a file that imuq wrote, a TUM trajectory, or any table with a named quaternion.
    Times are on REFERENCE's clock.

    \b
    Examples:
      imuq compare walk.track.csv groundtruth.csv
      imuq compare fused.track.csv vicon.csv --align heading --offset auto --plot
    """
    from imuq.analysis.comparison import compare_tracks
    from imuq.pipeline.compare import plot_comparison, summarize

    if output == "-" or track == reference == "-":
        raise UsageError("Only one of TRACK and REFERENCE can be -, and -o cannot. Name a file.")
    report = Report()
    try:
        try:
            ours = _load(track, ReadSettings(max_gap=reading.max_gap), None, report)
        except ImuqError as error:
            if "--" not in str(error):
                raise
            raise ImuqError(f"{error} For TRACK, do that in `imuq convert` first.") from error
        theirs = _load(reference, reading, quat, report)
        comparison = compare_tracks(ours, theirs, comparing, report)
        if reading.strict:
            report.require_clean()
        if as_json:
            warnings = [asdict(finding) for finding in report.warnings.values()]
            click.echo(json.dumps({**comparison.to_dict(), "warnings": warnings}, indent=2))
        else:
            say("Error", err=False)
            print_facts(summarize(comparison), err=False)
        if plot or output:
            picture = output or stem(track).removesuffix(".track") + ".compare.png"
            files = track, reference
            plot_comparison(comparison, picture, short_names(files), files)
            say(f"Drew {picture}")
    finally:
        print_findings(report)


def _load(path: str, reading: ReadSettings, quat: str | None, report: Report) -> "Track":
    """Read a file, and say how it was understood."""
    from imuq.pipeline.track_files import load_track

    track = load_track(path, reading, report, quat)
    say(input_name(path))
    print_facts(report.facts)
    return track
