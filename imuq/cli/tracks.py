"""`imuq plot`, `imuq compare` and `imuq convert`: the commands that read tracks."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from imuq import options
from imuq.cli import console
from imuq.cli.console import input_name, load_matplotlib, print_facts, print_findings, say, stem
from imuq.cli.options import FILE, Command, output_option, settings
from imuq.errors import ImuqError, UsageError
from imuq.report import Report
from imuq.writers.destinations import check_paths

if TYPE_CHECKING:
    from imuq.track import Track


BOTH = {"section": "Both tracks"}  # Moves an option of `compare` to this heading in --help.


@click.command(cls=Command, short_help="Draw tracks or logs, or animate them.")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@output_option(
    "PNG, SVG, PDF, or GIF for a moving body. Default: a window, or a PNG with no display."
)
@settings("plotting", options.PlotSettings)
@settings("tracking", options.TrackSettings)
@settings("reading", options.TrackReadSettings)
def plot(
    files: tuple[str, ...],
    output: str | None,
    plotting: options.PlotSettings,
    tracking: options.TrackSettings,
    reading: options.TrackReadSettings,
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
    load_matplotlib()
    from imuq.pipeline import PICTURE_FORMATS, draw, overview_of
    from imuq.writers.plots.overview import Overview
    from imuq.writers.plots.style import destination, picture_format

    files = files or (_newest_track(),)
    default_stem = stem(files[0]).removesuffix(".track") + (".overlay" if files[1:] else ".track")
    if (target := destination(output, default_stem + ".png")) is not None:
        picture_format(target, PICTURE_FORMATS)
    shared_inputs = [reading.accel_from, reading.mag_from, tracking.calibration]
    check_paths([*files, *shared_inputs * len(files)], [target])  # Each is read once per file.
    overviews = [Overview(name, plotting) for name in console.short_names(files)]
    for file, overview in zip(files, overviews, strict=True):
        with console.progress_bar(file) as progress:
            overview_of(file, overview, reading, tracking, report := Report(), progress)
        console.print_report(overview.name, report)
        if reading.strict:
            report.require_clean()
    draw(overviews, target, plotting, tracking.world)
    if target not in (None, "-"):
        say(f"Drew {target}")


def _newest_track() -> str:
    """The name of the most recently changed *.track.csv in the current folder."""
    if not (tracks := [path for path in Path().glob("*.track.csv") if path.is_file()]):
        problem = "There is no *.track.csv here"
        raise ImuqError(problem, "Name a track or a log, or run `imuq integrate` first.")
    return str(max(tracks, key=lambda path: path.stat().st_mtime_ns))


@click.command(cls=Command, short_help="Measure a track's error against a reference.")
@click.argument("track", type=FILE)
@click.argument("reference", type=FILE)
@settings("comparing", options.CompareSettings)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option("--plot", is_flag=True, help="Also draw <stem>.compare.png.")
@output_option("Draw the picture there instead: PNG, SVG or PDF.")
@settings(
    "reading",
    options.TrackReadSettings,
    options.FOR_TRACKS,
    "Reading REFERENCE (worked out when not given)",
    max_gap=BOTH,
    strict=BOTH,
)
def compare(
    track: str,
    reference: str,
    comparing: options.CompareSettings,
    as_json: bool,
    plot: bool,
    output: str | None,
    reading: options.TrackReadSettings,
) -> None:
    """Measure the total, heading and inclination error of TRACK against REFERENCE.

    Prints the RMS, largest and final error in degrees, and its drift. Each file is one that imuq
    wrote, a TUM trajectory, or any table with a named quaternion or named Euler angles.

    \b
    Examples:
      imuq compare walk.track.csv groundtruth.csv
      imuq compare fused.track.csv vicon.csv --align heading --offset auto --plot
    """
    from imuq.analysis.comparison import compare_tracks, plot_comparison, summarize

    picture = output or (stem(track).removesuffix(".track") + ".compare.png" if plot else None)
    check_paths([track, reference], [picture, "-"])
    if picture:
        load_matplotlib()
    report = Report()
    try:
        estimate = _load(track, options.TrackReadSettings(max_gap=reading.max_gap), report, "TRACK")
        truth = _load(reference, reading, report)
        comparison = compare_tracks(estimate, truth, comparing, report, reading.invert)
        if reading.strict:
            report.require_clean()
        if as_json:
            warnings = [asdict(finding) for finding in report.warnings.values()]
            click.echo(json.dumps({**comparison.to_dict(), "warnings": warnings}, indent=2))
        else:
            say("Error", err=False)
            print_facts(summarize(comparison), err=False)
        if picture:
            plot_comparison(comparison, picture, console.short_names([track, reference]))
            say(f"Drew {picture}")
    finally:
        print_findings(report)


def _load(path: str, reading: options.TrackReadSettings, report: Report, role: str = "") -> "Track":
    """Read a whole track and print its summary. A `role`, such as TRACK, is the argument's name in
    errors; give it only for a file to which the command's reading options do not apply."""
    from imuq.pipeline import open_track
    from imuq.track import Track

    with open_track(path, reading, report) as blocks:
        track = Track.join(list(_advising_convert(role, blocks) if role else blocks))
    say(input_name(path))
    print_facts(report.facts)
    return track


def _advising_convert(role: str, blocks: Iterator["Track"]) -> Iterator["Track"]:
    """Yield the blocks. An error's remedy may name a reading option, which this command does not
    apply to the argument `role`, so add the advice to run `imuq convert` on that file first."""
    try:
        yield from blocks
    except ImuqError as error:
        advice = f"For {role}, give any such option to `imuq convert` first."
        raise type(error)(error.problem, f"{error.remedy} {advice}".strip()) from error


@click.command(cls=Command, short_help="Write a track in another form, frame or rate.")
@click.argument("tracks", metavar="TRACK...", nargs=-1, required=True, type=FILE)
@output_option("The new file; - is standard output. Default: <stem>.<kind>.csv here.")
@settings("writing", options.OutputSettings)
@settings("frames", options.FrameSettings)
@settings(
    "reading",
    options.TrackReadSettings,
    (*options.FOR_TRACKS, "mount"),
    "Reading TRACK (worked out when not given)",
)
def convert(
    tracks: tuple[str, ...],
    output: str | None,
    frames: options.FrameSettings,
    reading: options.TrackReadSettings,
    writing: options.OutputSettings,
) -> None:
    """Write TRACK in another form, frame or rate.

    TRACK is a file that imuq wrote, a TUM trajectory, or any table with a named quaternion or
    named Euler angles. - reads standard input. Only --to opensim takes several.

    \b
    Examples:
      imuq convert walk.track.csv --to tum
      imuq convert walk.track.csv --to euler --sequence ZXZ --unwrap
      imuq convert walk.track.csv --at frames.txt --zero +0 -o frames.csv
      imuq convert shank.track.csv --relative-to thigh.track.csv -o knee.csv
      imuq convert pelvis_imu.track.csv femur_r_imu.track.csv -o walk.sto
      imuq convert walk.track.csv --world ned --axes x,-y,-z
    """
    from imuq.pipeline import in_frames, open_track, save_track

    if writing.rate_frame != "body" and writing.to != "rates":
        raise UsageError("--rate-frame is the frame of --to rates", "Give that too, or drop it.")
    track = tracks[0]
    if tracks[1:] and (writing.to != "opensim" or frames.relative_to):
        problem = "Only --to opensim takes several tracks, as they are"
        raise UsageError(problem, "Give one at a time.")
    if output is None:
        # <stem>.track.csv is integrate's name, and may be the input itself.
        tag = ".converted" if writing.to == "track" else ""
        output = "-" if track == "-" else stem(track).removesuffix(".track") + tag + writing.suffix
    check_paths([*tracks, writing.at, frames.relative_to], [output])
    report = Report()
    try:
        with ExitStack() as files:
            progress = files.enter_context(console.progress_bar(track))
            streams = [
                files.enter_context(open_track(path, reading, report, None if number else progress))
                for number, path in enumerate(tracks)
            ]
            other: Iterator[Track] | None = None  # The blocks of --relative-to.
            if frames.relative_to:
                defaults = options.TrackReadSettings(max_gap=reading.max_gap)
                quiet = report.warnings_only()
                opened = files.enter_context(open_track(frames.relative_to, defaults, quiet))
                other = _advising_convert("--relative-to", opened)
            streams = [in_frames(blocks, frames, other, writing, report) for blocks in streams]
            names = [name.removesuffix(".track") for name in console.distinct_stems(tracks)]
            sensors = list(zip(names, streams, strict=True))
            save_track(streams[0], output, writing, report, reading.strict, sensors)
        say(input_name(track))
        print_facts(report.facts)
    finally:
        print_findings(report)
