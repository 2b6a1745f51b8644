"""`imuq integrate`."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from imuq.cli import console
from imuq.cli.main import prepare_process
from imuq.cli.options import FILE, Command, output_option, settings
from imuq.errors import ImuqError, UsageError
from imuq.options import OutputSettings, PlotSettings, ReadSettings, TrackSettings
from imuq.report import Report
from imuq.writers.destinations import check_paths, make_folder

if TYPE_CHECKING:
    from imuq.track import Track


@click.command(cls=Command, short_help="Turn logs into tracks of orientation.")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=FILE)
@output_option("The track; - is standard output. Default: <stem>.track.csv here.")
@click.option("--output-dir", metavar="FOLDER", type=FILE, help="Put the tracks there.")
@click.option("--plot", is_flag=True, help="Also draw <stem>.track.png.")
@settings("tracking", TrackSettings)
@settings("reading", ReadSettings)
@settings("writing", OutputSettings)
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
    if output is not None and (len(logs) > 1 or output_dir is not None):
        raise UsageError("-o names a single track", "Give one log and -o, or only --output-dir.")
    if "-" in logs and len(logs) > 1:
        raise UsageError("Standard input (-) must be the only log.")
    if logs == ("-",) and output is None and output_dir is None:
        output = "-"
    folder = Path(output_dir or "")
    jobs = []
    for log, stem in zip(logs, console.distinct_stems(logs), strict=True):
        target = str(folder / (stem + writing.suffix)) if output is None else output
        picture = str(folder / f"{stem}.track.png") if plot else None
        jobs.append(Job(log, target, picture, reading, tracking, writing))
    outputs = [name for job in jobs for name in (job.target, job.picture)]
    shared_inputs = [reading.accel_from, reading.mag_from, tracking.calibration, writing.at]
    check_paths([*logs, *shared_inputs * len(logs)], outputs)  # Each is read once per log.
    make_folder(folder)
    if plot:
        console.load_matplotlib()
    if len(jobs) == 1:
        with console.progress_bar(logs[0]) as progress:
            outcome = run_job(jobs[0], progress)
        status = _print_outcome(outcome)
    else:
        status = max(map(_print_outcome, run_jobs(jobs)))
    click.get_current_context().exit(status)


def _print_outcome(outcome: "Outcome") -> int:
    """Print a job's summary or its error, and return its exit status."""
    if outcome.error is None:
        console.say(console.input_name(outcome.job.log))
        console.print_facts({"samples": "", **outcome.report.facts})  # Puts "samples" first.
        console.print_findings(outcome.report)
        return 0
    if outcome.job.reading.strict:
        console.print_findings(outcome.report)
    console.print_tagged("error", outcome.error)
    return outcome.error.exit_status


@dataclass(frozen=True)
class Job:
    """One log to integrate, with its output paths and settings."""

    log: str
    target: str  # The track's path, or - for standard output.
    picture: str | None  # The plot's path; None without --plot.
    reading: ReadSettings
    tracking: TrackSettings
    writing: OutputSettings


@dataclass(frozen=True)
class Outcome:
    """A finished job's report, and its error if it failed."""

    job: Job
    report: Report
    error: ImuqError | None = None


def run_job(job: Job, progress: Callable[[int], None] | None = None) -> Outcome:
    """Run one job. An ImuqError is returned in the Outcome; no partial track file is left."""
    report = Report()
    try:
        _integrate(job, report, progress)
    except ImuqError as error:
        return Outcome(job, report, error)
    return Outcome(job, report)


def run_jobs(jobs: Sequence[Job]) -> Iterator[Outcome]:
    """Run the jobs in worker processes, one per core; yield their outcomes in the jobs' order."""
    import multiprocessing
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

    workers = min(len(jobs), os.cpu_count() or 1, 32)
    with ProcessPoolExecutor(workers, initializer=_prepare_worker) as pool:
        try:
            yield from (job.result() for job in [pool.submit(run_job, job) for job in jobs])
        except BrokenExecutor:
            raise ImuqError("A worker process was killed", "Give fewer logs at a time.") from None
        except BaseException:  # Such as Ctrl-C. Each worker removes its unfinished file.
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


def _prepare_worker() -> None:
    """Set up a worker process. It ignores Ctrl-C, which the parent handles."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    prepare_process()


def _integrate(job: Job, report: Report, progress: Callable[[int], None] | None) -> None:
    """Read the job's log, write its track, and draw its picture if one is wanted."""
    from imuq.pipeline import draw, open_log, save_track, track_of
    from imuq.writers.plots.overview import Overview

    view = PlotSettings(start=job.writing.start, end=job.writing.end)
    overview = Overview(Path(job.log).name, view) if job.picture else None
    with open_log(job.log, job.reading, report, progress, job.tracking.fuse) as log:
        track = track_of(log, job.reading, job.tracking, report, overview)
        track = _reporting_final_attitude(track, report)
        save_track(track, job.target, job.writing, report, job.reading.strict)
    if overview and job.picture:
        draw([overview], job.picture, view, job.tracking.world)
        report.state("picture", job.picture)


def _reporting_final_attitude(blocks: Iterable["Track"], report: Report) -> Iterator["Track"]:
    """Yield the blocks, then add the last attitude to the summary."""
    from imuq.track import describe_attitude

    last = None
    for last in blocks:
        yield last
    if last:
        report.state("final", describe_attitude(last.q[-1]))
