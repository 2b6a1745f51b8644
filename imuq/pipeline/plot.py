"""From tracks and logs to a picture."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from imuq.conditioning.rest import RestFinder
from imuq.errors import ImuqError
from imuq.pipeline.logs import Log, read_sheet
from imuq.pipeline.tracking import track_log
from imuq.readers.meaning.columns import named_triples
from imuq.readers.sheet import Sheet
from imuq.readers.streams import Progress
from imuq.readers.tracks.reader import Quat, find_attitude, read_track
from imuq.readers.tracks.sources import open_track_sheet
from imuq.report import Report
from imuq.settings.plotting import PlotSettings
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings
from imuq.track import Track
from imuq.writers.plots.sketch import Sketch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMATS = ("png", "svg", "pdf", "gif")


def newest_track(folder: Path) -> Path:
    """The `*.track.csv` that was written last."""
    if not (tracks := [path for path in folder.glob("*.track.csv") if path.is_file()]):
        raise ImuqError(
            "There is no *.track.csv here. Name a track or a log, or run `imuq integrate` first."
        )
    return max(tracks, key=lambda path: path.stat().st_mtime_ns)


def sketch_file(
    path: str | Path,
    name: str,
    settings: PlotSettings,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    quat: Quat = None,
    progress: Progress | None = None,
) -> Sketch:
    """The sketch of a track, or of a log's track. A file with a gyro is a log, unless `quat`."""
    with open_track_sheet(path, reading, report, progress) as sheet:
        if quat is not None or _is_track(sheet, reading):
            if tracking != TrackSettings(world=tracking.world):
                problem = f"{name} is a track already, and was drawn as it is"
                report.hint("track", problem, "Options of integration act only on logs.")
            return Sketch.of(read_track(sheet, reading, quat, report), name, settings)
        sketch = Sketch(name, settings)
        log = read_sheet(sheet, reading, report)
        deque(sketched_track(log, sketch, reading, tracking, report), maxlen=0)
    return sketch


def sketched_track(
    log: Log, sketch: Sketch, reading: ReadSettings, tracking: TrackSettings, report: Report
) -> Iterator[Track]:
    """A log's track, which is sketched with the log's rates and rests as it passes."""
    finder = RestFinder()
    samples = sketch.watch_gyro(finder.run(log.blocks))
    yield from sketch.watch(
        track_log(samples, tracking, report, log.meaning.gyro_unit, reading.axes)
    )
    sketch.rests = [(rest.start, rest.end) for rest in finder.rests]


def _is_track(sheet: Sheet, reading: ReadSettings) -> bool:
    if reading.gyro is not None or "gyro" in named_triples(sheet.heading):
        return False
    return find_attitude(sheet, None, Report()) is not None


def draw(
    sketches: Sequence[Sketch],
    target: str | Path | None,
    settings: PlotSettings,
    world: str = "enu",
    inputs: Iterable[str | Path] = (),
) -> "Figure":
    """Save a picture, or an animation if the target is a GIF. A target of None is a window."""
    from imuq.writers.plots.figures import picture_format

    if not all(sketch.envelope.rows for sketch in sketches):
        raise ImuqError("A track has no rows to draw. Give one that has.")
    if target is not None and picture_format(target, PICTURE_FORMATS) == "gif":
        from imuq.writers.plots.animation import animate

        return animate(sketches, target, settings, world, inputs)
    from imuq.writers.plots.tracks import draw_tracks

    return draw_tracks(sketches, target, settings, world, inputs)


def plot_tracks(
    tracks: Mapping[str, Track],
    target: str | Path | None,
    settings: PlotSettings,
    world: str = "enu",
) -> "Figure":
    """Draw tracks that are in memory, by name."""
    sketches = [Sketch.of(track.split(), name, settings) for name, track in tracks.items()]
    return draw(sketches, target, settings, world)
