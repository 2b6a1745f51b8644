"""From logs to track files."""

import os
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from imuq.errors import ImuqError
from imuq.pipeline.logs import Log, open_log
from imuq.pipeline.saving import save_track
from imuq.pipeline.tracking import track_log
from imuq.readers.streams import Progress
from imuq.report import Report
from imuq.settings.output import OutputSettings
from imuq.settings.plotting import PlotSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings
from imuq.track import Track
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

    pool = ProcessPoolExecutor(min(len(jobs), os.cpu_count() or 1, 32), initializer=_note_ctrl_c)
    try:
        yield from pool.map(_run_unless_interrupted, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


_interrupted = threading.Event()
"""Whether this worker has had Ctrl-C. The pool cannot cancel the jobs that it has queued."""


def _note_ctrl_c() -> None:
    """Between jobs Ctrl-C must not raise, or the worker would die with a traceback."""
    signal.signal(signal.SIGINT, lambda *_: _interrupted.set())


def _run_unless_interrupted(job: Job) -> Outcome:
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _interrupted.is_set():
            raise KeyboardInterrupt
        return run_job(job)
    except KeyboardInterrupt:
        _interrupted.set()
        raise
    finally:
        _note_ctrl_c()


def _integrate(job: Job, report: Report, progress: Progress | None) -> None:
    with open_log(job.log, job.reading, report, progress) as log:
        if job.picture:
            _save_and_draw(job, job.picture, log, report)
        else:
            unit, axes = log.meaning.gyro_unit, job.reading.axes
            blocks = log.blocks if job.tracking.fuse or job.tracking.bias else log.gyro_blocks()
            _save(job, track_log(blocks, job.tracking, report, unit, axes), report)


def _save(job: Job, track: Iterable[Track], report: Report) -> None:
    track = _noting_the_end(track, report)
    save_track(track, job.target, job.writing, report, job.inputs, job.reading.strict)


def _save_and_draw(job: Job, picture: str, log: Log, report: Report) -> None:
    from imuq.pipeline.plot import draw, sketched_track
    from imuq.writers.plots.sketch import Sketch

    view = PlotSettings(start=job.writing.start, end=job.writing.end)
    sketch = Sketch(Path(job.log).name, view)
    _save(job, sketched_track(log, sketch, job.reading, job.tracking, report), report)
    draw([sketch], picture, view, job.tracking.world, job.inputs)
    report.state("picture", picture)


def _noting_the_end(blocks: Iterable[Track], report: Report) -> Iterator[Track]:
    last = None
    for last in blocks:
        yield last
    if last:
        report.state("final", describe_attitude(last.q[-1]))
