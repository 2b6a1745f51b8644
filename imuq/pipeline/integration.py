"""From logs to track files."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from imuq.errors import ImuqError
from imuq.pipeline.logs import open_log
from imuq.pipeline.plot import draw, sketched_track
from imuq.pipeline.track_files import save_track
from imuq.pipeline.tracking import track_log
from imuq.readers.streams import Progress
from imuq.report import Report
from imuq.settings.output import OutputSettings
from imuq.settings.plotting import PlotSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings
from imuq.track import Track
from imuq.writers.plots.sketch import Sketch
from imuq.writers.tracks import describe_attitude


@dataclass(frozen=True)
class Job:
    """One log to integrate."""

    log: str
    target: str
    picture: str | None
    inputs: tuple[str, ...]
    """Files that must not be replaced."""
    reading: ReadSettings
    tracking: TrackSettings
    writing: OutputSettings


@dataclass(frozen=True)
class Outcome:
    """What came of a job."""

    job: Job
    report: Report
    error: ImuqError | None = None


def run_job(job: Job, progress: Progress | None = None) -> Outcome:
    """Write the job's track whole, or leave everything as it was."""
    report = Report()
    try:
        _integrate(job, report, progress)
    except ImuqError as error:
        return Outcome(job, report, error)
    return Outcome(job, report)


def run_jobs(jobs: Sequence[Job]) -> Iterator[Outcome]:
    """Run the jobs on every core. Outcomes come in the jobs' order."""
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor(min(len(jobs), os.cpu_count() or 1, 32)) as pool:
        yield from pool.map(run_job, jobs)


def _integrate(job: Job, report: Report, progress: Progress | None) -> None:
    reading, tracking = job.reading, job.tracking
    view = PlotSettings(start=job.writing.start, end=job.writing.end)
    sketch = Sketch(Path(job.log).name, view)
    with open_log(job.log, reading, report, progress) as log:
        if job.picture:
            track = sketched_track(log, sketch, reading, tracking, report)
        else:
            track = track_log(log.blocks, tracking, report, log.meaning.gyro_unit, reading.axes)
        track = _noting_the_end(track, report)
        save_track(track, job.target, job.writing, report, job.inputs, reading.strict)
    if job.picture:
        draw([sketch], job.picture, view, tracking.world, job.inputs)
        report.state("picture", job.picture)


def _noting_the_end(blocks: Iterable[Track], report: Report) -> Iterator[Track]:
    last = None
    for last in blocks:
        yield last
    if last:
        report.state("final", describe_attitude(last.q[-1]))
