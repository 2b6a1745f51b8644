"""The one place where stages are joined, and the ways from a file into them and out again.

A file, a port, arrays, Samples and an Integrator all get their stages from `build`.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from imuq.calibration.bias import (
    BiasLearner,
    bias_from_rests,
    bias_from_span,
    describe_rate,
    remove_bias,
)
from imuq.calibration.model import calibrating
from imuq.checks.run import checks
from imuq.edits import Alongside, ZeroAtMarks
from imuq.errors import ImuqError, UsageError
from imuq.integrators.frames import Levelled, Mounting, WithAcceleration, from_degrees, up_in
from imuq.integrators.gyro import GyroIntegrator
from imuq.options import (
    FrameSettings,
    OutputSettings,
    PlotSettings,
    ReadSettings,
    Span,
    TrackReadSettings,
    TrackSettings,
    is_level,
    parse_initial,
)
from imuq.readers.axes import Axes
from imuq.readers.cleaning import AsRates, BadRows, Clipping, Feed, Timing
from imuq.readers.columns import named_triples
from imuq.readers.formats.files import Progress
from imuq.readers.log import Log, read_samples
from imuq.readers.sources import open_source
from imuq.readers.table import Table
from imuq.readers.timing.clock_repair import Spread, Unwrap
from imuq.readers.timing.shared_clock import open_recording
from imuq.readers.tracks import find_attitude, read_times, read_track
from imuq.report import Report
from imuq.rotation import IDENTITY, between_worlds, from_rotvec
from imuq.samples import Samples, Source
from imuq.sampling import Cadence, Gaps
from imuq.stream import Block, Chain, Floats, Map, Stage, Watch, WholeStream, show
from imuq.track import Track, describe_attitude, reframed, relative
from imuq.writers.destinations import output_name, whole_file
from imuq.writers.plots.overview import Overview
from imuq.writers.tracks import TrackWriter, describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_GIVEN_BIAS = 100.0
"""rad/s."""
PICTURE_FORMATS = ("png", "svg", "pdf", "gif")

Stages = Sequence[Stage[Any, Any]]


def build(
    feed: Feed,
    reading: ReadSettings,
    tracking: TrackSettings | None,
    report: Report,
    *,
    live: bool = False,
    as_written: Stages = (),
    conditioned: Stages = (),
) -> Stage[Samples, Any]:
    """The stages from samples in SI units to a track; with no `tracking`, to conditioned samples.

    A `live` stream's end cannot be waited for. A caller's own stages may go in at two places:
    where the clock is still `as_written`, and where the samples are `conditioned`.
    """
    stages = [BadRows(feed, report), *as_written, *_clock_repair(feed, reading, report)]
    if feed.increments:
        stages.append(AsRates(feed.cadence))
    source = feed.source.remapped(reading)
    if source != feed.source or any(reading.axis_maps):
        stages.append(Axes(feed.source, reading, report))
    stages += [Clipping(report), *conditioned]
    on_samples, on_track = checks(feed, reading, tracking, report, live)
    if not tracking:
        return Chain(*stages, *on_samples)
    if live:
        tracking.require_live()
    stages += [*_corrections(source, tracking, report, live), *on_samples]
    if source.mount:
        if tracking.rate_frame == "world":
            raise UsageError(
                "--mount turns the rates that a gyro measures, and these are in the world frame",
                "Give --mount to `imuq convert`, with the track.",
            )
        stages.append(mounting := Mounting(source, tracking.world, report))
        on_track = [mounting.as_sensor(*on_track)]
    return Chain(*stages, _attitude(source, tracking, report), *on_track, ZeroAtMarks())


def _clock_repair(feed: Feed, reading: ReadSettings, report: Report) -> Stages:
    cadence, max_gap = feed.cadence, reading.max_gap
    if reading.timing == "raw":
        return []
    if feed.timing is Timing.REPAIRED:
        return [Gaps(cadence, max_gap, report, remark=True)] if max_gap else []
    if feed.timing is Timing.RISING:
        return [Gaps(cadence, max_gap, report)]
    cadence = cadence if cadence.step else Cadence(step=1.0)
    unwrap = Unwrap(cadence, feed.tick, max_gap, report)
    return [unwrap, Gaps(cadence, max_gap, report), Spread(cadence, report)]


def _corrections(source: Source, settings: TrackSettings, report: Report, live: bool) -> Stages:
    """The calibration, then the bias. One that is given takes the place of the calibration's."""
    choice, bias = settings.bias_choice, None
    stages: list[Stage[Samples, Samples]] = []
    if isinstance(choice, tuple):
        if max(map(abs, choice)) * source.gyro_unit.size > MAX_GIVEN_BIAS:
            raise UsageError("--bias is beyond any gyro's range", "Give it in the log's gyro unit.")
        bias = np.array(choice) * source.gyro_unit.size
        report.state("bias", f"{describe_rate(bias)}, as given")
    if settings.calibration is not None:
        compass = settings.fuse == "9d"
        stages += calibrating(settings.calibration, source.axes, bias, compass, report)
    elif bias is not None:
        stages.append(Map(partial(remove_bias, bias=bias)))

    def unbiased(log: Iterable[Samples]) -> Iterator[Samples]:
        found = (
            bias_from_span(log, choice, report)
            if isinstance(choice, Span)
            else bias_from_rests(log, report)
        )
        return map(partial(remove_bias, bias=found), log)

    if choice == "auto" or isinstance(choice, Span):
        stages.append(BiasLearner(report) if live else WholeStream(unbiased))
    return stages


def _attitude(source: Source, settings: TrackSettings, report: Report) -> Stage[Samples, Track]:
    """The integrator, turned to true north and with the acceleration, as the settings ask."""
    stage = _integrator(settings, report)
    if settings.declination is not None:
        turn = from_rotvec(-math.radians(settings.declination) * up_in(settings.world))
        stage = Chain(stage, Map(partial(reframed, world=turn)))
        report.state("north", f"true, with a declination of {settings.declination:+g}°")
    if not settings.acceleration:
        return stage
    if not settings.fuse:
        if not (settings.starts_level or settings.has_start_pose or is_level(source.mount)):
            raise UsageError(
                "--acceleration takes gravity out, so it needs to know the vertical",
                "Add --fuse 6d, or for a short log --initial level.",
            )
        problem = "each degree that the tilt drifts leaves 0.17 m/s² of gravity in the acceleration"
        report.hint("acceleration", problem, "--fuse 6d holds the tilt.", ["--fuse=6d"])
    return WithAcceleration(stage, settings.acceleration, settings.world, report)


def _integrator(settings: TrackSettings, report: Report) -> Stage[Samples, Track]:
    start = _given_start(settings)
    if settings.fuse:
        from imuq.integrators.kalman import Fusion, smooth

        if settings.smooth:
            return WholeStream(lambda log: smooth(log, settings, report, start))
        return Fusion(settings, report, start)
    integrator = partial(GyroIntegrator, rate_frame=settings.rate_frame, method=settings.method)

    def from_level(start: Floats) -> Stage[Samples, Track]:
        report.state("start", f"{describe_attitude(start)}, from gravity")
        return integrator(start)

    if settings.starts_level:
        return Levelled("--initial", from_level, settings.world, report)
    return integrator(IDENTITY if start is None else start)


def _given_start(settings: TrackSettings) -> Floats | None:
    if settings.initial_euler is not None:
        return from_degrees("--initial-euler", settings.initial_euler)
    if settings.initial is None or settings.starts_level:
        return None
    return np.array(parse_initial(settings.initial))


# From files


@contextmanager
def open_log(
    path: str | Path,
    reading: ReadSettings,
    report: Report,
    progress: Progress | None = None,
    fuse: str | None = None,
    any_topic: bool = False,
) -> Iterator[Log]:
    """Open a log, or standard input for `-`. The last two are as `open_recording` takes them."""
    with open_recording(path, reading, report, progress, fuse, any_topic) as table:
        yield read_samples(table, reading, report)


def samples_of(log: Log, reading: ReadSettings, report: Report) -> Iterator[Samples]:
    """A log's conditioned samples."""
    return build(log.feed, reading, None, report).run(log.blocks)


def track_of(
    log: Log,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    overview: Overview | None = None,
) -> Iterator[Track]:
    """A log's track. An overview is shown both as they pass."""
    taps = [Watch(overview.measured)] if overview else []
    track = build(log.feed, reading, tracking, report, conditioned=taps).run(log.blocks)
    return Watch(overview).run(track) if overview else track


@contextmanager
def open_track(
    path: str | Path, reading: TrackReadSettings, report: Report, progress: Progress | None = None
) -> Iterator[Iterator[Track]]:
    """Open an orientation file, or standard input for `-`, as a stream of blocks."""
    with open_source(path, reading, report, progress) as table:
        yield read_track(table, reading, report)


def load_track(path: str | Path, reading: TrackReadSettings, report: Report) -> Track:
    """A whole orientation file."""
    with open_track(path, reading, report) as blocks:
        return Track.join(list(blocks))


def in_frames(
    blocks: Iterator[Track],
    frames: FrameSettings,
    other: Iterable[Track] | None,
    writing: OutputSettings,
    report: Report,
) -> Iterator[Track]:
    """A track in another world, or in the frame of the `other` track's body."""
    if other is not None:
        report.state("relative to", name := frames.relative_to or "the other track")
        return Alongside(name, other, relative, report, writing).run(blocks)
    if frames == FrameSettings():
        return blocks
    source, target = frames.from_world, frames.world or "enu"
    report.state("world", f"from {source} to {target}")
    return map(partial(reframed, world=between_worlds(source, target)), blocks)


@contextmanager
def open_times(writing: OutputSettings) -> Iterator[Iterator[Block] | None]:
    """The times of the file that `--at` names, if it was given."""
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
    """Fill an overview with a track, or with a log's. A file with a gyro is a log."""
    with open_recording(path, reading, report, progress, tracking.fuse) as table:
        if not _is_track(table, reading):
            log = read_samples(table, reading, report)
            deque(track_of(log, reading, tracking, report, overview), maxlen=0)
            return overview
        if tracking != TrackSettings(world=tracking.world):
            problem = f"{overview.name} is a track already, and was drawn as it is"
            report.hint("track", problem, "Options of integration act only on logs.")
        show(read_track(table, reading, report), overview)
    return overview


def _is_track(table: Table, reading: TrackReadSettings) -> bool:
    if reading.quat is not None or reading.angle_unit or reading.invert:
        return True
    if reading.gyro is not None or "gyro" in named_triples(table.header):
        return False
    return find_attitude(table, reading, Report()) is not None


# To files


def save_track(
    blocks: Iterable[Track],
    target: str | Path,
    writing: OutputSettings,
    report: Report,
    strict: bool = False,
    sensors: Sequence[tuple[str, Iterable[Track]]] = (),
) -> None:
    """Write a stream of blocks, such as `track.split()`, whole or not at all.

    For OpenSim, `sensors` has every track with its name, and the first of them is `blocks`.
    """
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
    settings: PlotSettings,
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
