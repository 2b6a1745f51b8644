"""Chains the stages from samples to a track, and connects them to files.

A file, a port, arrays, Samples and an Integrator all get their stages from `build`. A stage
turns a stream of blocks of rows into another, and a Tap is one that only lets observers read them.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from imuq import options
from imuq.calibration.bias import (
    BiasLearner,
    bias_from_range,
    bias_from_rests,
    describe_rate,
    remove_bias,
)
from imuq.calibration.model import calibration_stages
from imuq.checks.run import Checks
from imuq.checks.track import TrackCheck
from imuq.edits import Alongside, ZeroAtMarks
from imuq.errors import ImuqError, UsageError
from imuq.integrators.frames import LevelStart, Mounting, WithAcceleration, from_degrees, up_in
from imuq.integrators.gyro import GyroIntegrator
from imuq.options import OutputSettings, ReadSettings, TimeRange, TrackReadSettings, TrackSettings
from imuq.readers.cleaning import cleaning_stages
from imuq.readers.columns import named_triples
from imuq.readers.decisions import Decisions
from imuq.readers.formats.files import Progress
from imuq.readers.log import Log, open_recording, read_samples
from imuq.readers.sources import open_source
from imuq.readers.table import Table
from imuq.readers.tracks import find_attitude, read_times, read_track
from imuq.report import Report
from imuq.rotation import IDENTITY, between_worlds, from_rotvec
from imuq.samples import Samples, Source
from imuq.stream import Block, Chain, Floats, Map, MultiPass, Stage, Tap, observe_all
from imuq.track import Track, describe_attitude, reframed, relative
from imuq.writers.destinations import output_name, whole_file
from imuq.writers.plots.overview import Overview
from imuq.writers.tracks import TrackWriter, describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_GIVEN_BIAS = 100.0  # rad/s.
PICTURE_FORMATS = ("png", "svg", "pdf", "gif")

Stages = Sequence[Stage[Any, Any]]


class Pipeline(Chain[Samples, Any]):
    """A chain of stages. Its `checks` hold their results once the stream has ended."""

    def __init__(self, checks: Checks, *stages: Stage[Any, Any]) -> None:
        super().__init__(*stages)
        self.checks = checks


def build(
    decisions: Decisions,
    reading: ReadSettings,
    tracking: TrackSettings | None,
    report: Report,
    *,
    live: bool = False,
    before_repair: Stages = (),
    after_cleaning: Stages = (),
) -> Pipeline:
    """The stages from samples in SI units to a track; with no `tracking`, to clean samples. In
    order: cleaning, calibration and bias, checks, mounting, the integrator, checks of the track.
    `decisions` holds what the reader inferred: columns, units and clock. A caller's own stages run
    before the timestamps are repaired (`before_repair`), or `after_cleaning`."""
    stages = [*cleaning_stages(decisions, reading, report, before_repair), *after_cleaning]
    checks = Checks(decisions, reading, tracking, report, live)
    source = decisions.source.remapped(reading)
    if not tracking:
        return Pipeline(checks, *stages, Tap(checks))
    if live:
        tracking.require_live()
    stages += [*_corrections(source, tracking, report, live), Tap(checks)]
    z_down = decisions.header.logger.z_down  # Whether the logger's z axis points down.
    track_check: Stage[Track, Track]
    track_check = TrackCheck(checks, bool(source.mount), z_down, tracking, report)
    if source.mount:
        if tracking.rate_frame == "world":
            raise UsageError(
                "--mount turns the rates that a gyro measures, and these are in the world frame",
                "Give --mount to `imuq convert`, with the track.",
            )
        stages.append(mounting := Mounting(source, tracking.world, report))
        track_check = mounting.in_sensor_frame(track_check)
    attitude = _attitude(source, tracking, report)
    return Pipeline(checks, *stages, attitude, track_check, ZeroAtMarks())


def _corrections(source: Source, settings: TrackSettings, report: Report, live: bool) -> Stages:
    """The stages that apply the calibration file and remove the gyro's bias. --bias X,Y,Z replaces
    the file's bias; `auto` or a time range estimates one from the calibrated samples."""
    choice, bias = settings.bias_choice, None
    stages: list[Stage[Samples, Samples]] = []
    if isinstance(choice, tuple):
        if max(map(abs, choice)) * source.gyro_unit.size > MAX_GIVEN_BIAS:
            raise UsageError("--bias is beyond any gyro's range", "Give it in the log's gyro unit.")
        bias = np.array(choice) * source.gyro_unit.size
        report.state("bias", f"{describe_rate(bias)}, as given")
    if settings.calibration is not None:
        check_field = settings.fuse == "9d"
        stages += calibration_stages(settings.calibration, source.axes, bias, check_field, report)
    elif bias is not None:
        stages.append(Map(partial(remove_bias, bias=bias)))

    def unbiased(log: Iterable[Samples]) -> Iterator[Samples]:
        """Estimate the bias from the chosen time range, or else the rests, and subtract it."""
        if isinstance(choice, TimeRange):
            return map(partial(remove_bias, bias=bias_from_range(log, choice, report)), log)
        return map(partial(remove_bias, bias=bias_from_rests(log, report)), log)

    if choice == "auto" or isinstance(choice, TimeRange):
        stages.append(BiasLearner(report) if live else MultiPass(unbiased))
    return stages


def _attitude(source: Source, settings: TrackSettings, report: Report) -> Stage[Samples, Track]:
    """The stage from samples to a track: the integrator and, if asked for, a rotation to true north
    and the linear acceleration. Raises if the acceleration is asked for with no known vertical."""
    stage = _integrator(settings, report)
    if settings.declination is not None:
        rotation = from_rotvec(-math.radians(settings.declination) * up_in(settings.world))
        stage = Chain(stage, Map(partial(reframed, world=rotation)))
        report.state("north", f"true, with a declination of {settings.declination:+g}°")
    if not settings.acceleration:
        return stage
    if not settings.fuse:
        if not (settings.starts_level or settings.has_start_pose or options.is_level(source.mount)):
            problem = "--acceleration takes gravity out, so it needs to know the vertical"
            raise UsageError(problem, "Add --fuse 6d, or for a short log --initial level.")
        problem = "each degree that the tilt drifts leaves 0.17 m/s² of gravity in the acceleration"
        report.hint("acceleration", problem, "--fuse 6d holds the tilt.", ["--fuse=6d"])
    return WithAcceleration(stage, settings.acceleration, settings.world, report)


def _integrator(settings: TrackSettings, report: Report) -> Stage[Samples, Track]:
    """The Kalman filter, its smoother or the gyro integrator, with its start pose."""
    start = _given_start(settings)
    if settings.fuse:
        from imuq.integrators.kalman import Fusion, smooth

        if settings.smooth:
            return MultiPass(lambda log: smooth(log, settings, report, start))
        return Fusion(settings, report, start)
    integrator = partial(GyroIntegrator, rate_frame=settings.rate_frame, method=settings.method)

    def from_level(start: Floats) -> Stage[Samples, Track]:
        """Report the start attitude found from gravity, and return an integrator from it."""
        report.state("start", f"{describe_attitude(start)}, from gravity")
        return integrator(start)

    if settings.starts_level:
        return LevelStart("--initial", from_level, settings.world, report)
    return integrator(IDENTITY if start is None else start)


def _given_start(settings: TrackSettings) -> Floats | None:
    """The quaternion of --initial or --initial-euler; None if neither gives numbers."""
    if settings.initial_euler is not None:
        return from_degrees("--initial-euler", settings.initial_euler)
    if settings.initial is None or settings.starts_level:
        return None
    return np.array(options.parse_initial(settings.initial))


@contextmanager
def open_log(
    path: str | Path,
    reading: ReadSettings,
    report: Report,
    progress: Progress | None = None,
    fuse: str | None = None,
    any_topic: bool = False,
) -> Iterator[Log]:
    """Open a log, or standard input for `-`. A stream that cannot be joined is an error if `fuse`
    (`6d`, `9d`) needs its sensor. With `any_topic`, a --topic that matches nothing is no error."""
    with open_recording(path, reading, report, progress, fuse, any_topic) as (table, decisions):
        yield read_samples(table, reading, report, decisions)


def samples_of(log: Log, reading: ReadSettings, report: Report) -> Iterator[Samples]:
    """A log's clean samples, block by block."""
    return build(log.decisions, reading, None, report).run(log.blocks)


def track_of(
    log: Log,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    overview: Overview | None = None,
) -> Iterator[Track]:
    """A log's track, block by block. An `overview` collects samples and track for plotting."""
    taps = [Tap(overview.measured)] if overview else []
    track = build(log.decisions, reading, tracking, report, after_cleaning=taps).run(log.blocks)
    return Tap(overview).run(track) if overview else track


@contextmanager
def open_track(
    path: str | Path, reading: TrackReadSettings, report: Report, progress: Progress | None = None
) -> Iterator[Iterator[Track]]:
    """Open an orientation file, or standard input for `-`, as a stream of blocks."""
    with open_source(path, reading, report, progress) as table:
        yield read_track(table, reading, report)


def load_track(path: str | Path, reading: TrackReadSettings, report: Report) -> Track:
    """Read a whole orientation file into one Track."""
    with open_track(path, reading, report) as blocks:
        return Track.join(list(blocks))


def in_frames(
    blocks: Iterator[Track],
    frames: options.FrameSettings,
    other: Iterable[Track] | None,
    writing: OutputSettings,
    report: Report,
) -> Iterator[Track]:
    """The blocks relative to the `other` track's body, if given, at the times that it covers.
    Otherwise, the blocks converted between the world frames that `frames` names, if any."""
    if other is not None:
        report.state("relative to", name := frames.relative_to or "the other track")
        return Alongside(name, other, relative, report, writing).run(blocks)
    if frames == options.FrameSettings():
        return blocks
    source, target = frames.from_world, frames.world or "enu"
    report.state("world", f"from {source} to {target}")
    return map(partial(reframed, world=between_worlds(source, target)), blocks)


@contextmanager
def open_times(writing: OutputSettings) -> Iterator[Iterator[Block] | None]:
    """Open the file that `--at` names as blocks of times to resample at; None without `--at`."""
    if writing.at is None:
        yield None
        return
    with open_source(writing.at, ReadSettings(), Report(), for_times=True) as table:
        yield read_times(table)


def overview_of(
    path: str | Path,
    overview: Overview,
    reading: TrackReadSettings,
    tracking: TrackSettings,
    report: Report,
    progress: Progress | None = None,
) -> Overview:
    """Fill an overview from a file of attitudes, or from a log, which is integrated first."""
    with open_recording(path, reading, report, progress, tracking.fuse) as (table, decisions):
        if not _is_track(table, reading):
            log = read_samples(table, reading, report, decisions)
            deque(track_of(log, reading, tracking, report, overview), maxlen=0)  # Consume it.
            return overview
        if tracking != TrackSettings(world=tracking.world):
            problem = f"{overview.name} is a track already, and was drawn as it is"
            report.hint("track", problem, "Options of integration act only on logs.")
        observe_all(read_track(table, reading, report), overview)
    return overview


def _is_track(table: Table, reading: TrackReadSettings) -> bool:
    """Whether to read a table as attitudes and not as a log. An option for attitudes decides first;
    otherwise it must have attitude columns and no gyro columns."""
    if reading.quat is not None or reading.angle_unit or reading.invert:
        return True
    if reading.gyro is not None or "gyro" in named_triples(table.header):
        return False
    return find_attitude(table, reading, Report()) is not None


def save_track(
    blocks: Iterable[Track],
    target: str | Path,
    writing: OutputSettings,
    report: Report,
    strict: bool = False,
    sensors: Sequence[tuple[str, Iterable[Track]]] = (),
) -> None:
    """Write a stream of blocks, such as `track.split()`, and report it. An error, or a warning if
    `strict`, writes no file. For OpenSim, `sensors` has each (name, track), `blocks` first."""
    with open_times(writing) as times, whole_file(target) as stream:
        name = "imu" if target == "-" else Path(target).stem
        writer = TrackWriter(stream, writing, report, times, sensors or [(name, ())])
        writer.write_all(blocks)
        if strict:
            report.require_clean()
    report.state("track", f"{output_name(target)} ({writer.rows:,} row{'s' * (writer.rows != 1)})")
    if writing != OutputSettings():
        report.state("columns", describe(writing))


def draw(
    overviews: Sequence[Overview],
    target: str | Path | None,
    settings: options.PlotSettings,
    world: str = "enu",
) -> "Figure":
    """Save a picture, or an animation if the target is a GIF. A target of None is a window."""
    from imuq.writers.plots.pictures import animate, draw_tracks
    from imuq.writers.plots.style import picture_format

    if not (overviews and all(overview.envelope.rows for overview in overviews)):
        raise ImuqError("A track has no rows to draw", "Give one that has.")
    if target is not None and picture_format(target, PICTURE_FORMATS) == "gif":
        return animate(overviews, target, settings, world)
    return draw_tracks(overviews, target, settings, world)
