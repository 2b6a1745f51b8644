"""`imuq integrate`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from imuq.cli.console import print_facts, print_findings, print_tagged, progress_bar, say
from imuq.cli.names import distinct_stems, input_name
from imuq.cli.options.groups import Command
from imuq.cli.options.output import output_options
from imuq.cli.options.reading import reading_options
from imuq.cli.options.tracking import tracking_options
from imuq.errors import UsageError
from imuq.settings.output import OutputSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings

if TYPE_CHECKING:
    from imuq.pipeline.integration import Outcome


@click.command(cls=Command, short_help="Turn logs into tracks of orientation.")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(readable=False),
    help="The track; - is standard output. Default: <stem>.track.csv here.",
)
@click.option(
    "--output-dir", metavar="FOLDER", type=click.Path(readable=False), help="Put the tracks there."
)
@click.option("--plot", is_flag=True, help="Also draw <stem>.track.png.")
@tracking_options
@reading_options
@output_options
def integrate(
    logs: tuple[str, ...],
    output: str | None,
    output_dir: str | None,
    plot: bool,
    tracking: TrackSettings,
    reading: ReadSettings,
    writing: OutputSettings,
) -> None:
    """Turn each LOG into a track of quaternions and Euler angles. - reads standard input.

    \b
    Examples:
      imuq integrate walk.csv
      imuq integrate walk.csv --fuse 6d --plot
      imuq integrate counts.txt --gyro 4,5,6 --rate 100 --gyro-range 250
      imuq integrate logs/*.csv --output-dir tracks
    """
    from imuq.pipeline.integration import Job, run_job, run_jobs
    from imuq.writers.files import make_folder

    if output is not None and (len(logs) > 1 or output_dir is not None):
        raise UsageError("-o names a single track. Give one log and -o, or only --output-dir.")
    if "-" in logs and len(logs) > 1:
        raise UsageError("Standard input (-) must be the only log.")
    if logs == ("-",) and output is None and output_dir is None:
        output = "-"
    folder = Path() if output_dir is None else make_folder(output_dir)
    inputs = (*logs, *([str(tracking.calibration)] if tracking.calibration else []))
    jobs = []
    for log, stem in zip(logs, distinct_stems(logs), strict=True):
        target = str(folder / (stem + writing.suffix)) if output is None else output
        picture = str(folder / f"{stem}.track.png") if plot else None
        jobs.append(Job(log, target, picture, inputs, reading, tracking, writing))

    if len(jobs) == 1:
        with progress_bar(logs[0]) as progress:
            outcome = run_job(jobs[0], progress)
        status = _tell(outcome)
    else:
        status = max(map(_tell, run_jobs(jobs)))
    click.get_current_context().exit(status)


def _tell(outcome: "Outcome") -> int:
    """Print what came of a log, and return the exit status that it calls for."""
    if outcome.error is None:
        say(input_name(outcome.job.log))
        print_facts({"samples": ""} | outcome.report.facts)
        print_findings(outcome.report)
        return 0
    if outcome.job.reading.strict:
        print_findings(outcome.report)
    print_tagged("error", outcome.error)
    return outcome.error.exit_status
