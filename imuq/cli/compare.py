"""`imuq compare`."""

import json
from dataclasses import asdict

import click

from imuq.cli.console import print_facts, print_findings, say
from imuq.cli.options.groups import Command, bundle
from imuq.cli.options.output import end_option, start_option
from imuq.cli.options.track_reading import track_reading_options
from imuq.errors import UsageError
from imuq.report import Report
from imuq.settings.comparison import ALIGNMENTS, CompareSettings
from imuq.settings.reading import ReadSettings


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
    from imuq.pipeline.integration import stem
    from imuq.pipeline.track_files import load_track

    if output == "-" or track == reference == "-":
        raise UsageError("Only one of TRACK and REFERENCE can be -, and -o cannot. Name a file.")
    report = Report()
    try:
        ours = load_track(track, ReadSettings(max_gap=reading.max_gap), report)
        read = {"track": _described(track, report)}
        theirs = load_track(reference, reading, report, quat)
        read["reference"] = _described(reference, report)
        comparison = compare_tracks(ours, theirs, comparing, report)
        if reading.strict:
            report.require_clean()
        if plot or output:
            picture = output or stem(track).removesuffix(".track") + ".compare.png"
            plot_comparison(comparison, picture, (track, reference), [track, reference])
            read["picture"] = [picture]
        for label, (first, *more) in read.items():
            print_facts({f"{label:<11}": first})
            for text in more:
                say(f"{'':15}{text}")
        if as_json:
            warnings = [asdict(finding) for finding in report.warnings.values()]
            click.echo(json.dumps({**comparison.to_dict(), "warnings": warnings}, indent=2))
        else:
            print_facts(summarize(comparison), err=False)
    finally:
        print_findings(report)


def _described(path: str, report: Report) -> list[str]:
    """How the file that was read last was understood."""
    facts = report.facts
    return [f"{path}: {facts['rows']}", f"time {facts['time']}", f"attitude {facts['attitude']}"]
