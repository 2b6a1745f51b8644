"""Reading, writing, comparing and drawing tracks."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from imuq.analysis.comparison import compare_tracks
from imuq.api.calls import refuse_others, reporting, take
from imuq.errors import UsageError
from imuq.pipeline.plot import plot_tracks
from imuq.pipeline.saving import save_track
from imuq.pipeline.track_files import load_track
from imuq.settings.checks import one_of
from imuq.settings.comparison import CompareSettings
from imuq.settings.output import OutputSettings, kind_for
from imuq.settings.plotting import PlotSettings
from imuq.settings.reading import Column, ReadSettings
from imuq.settings.tracking import WORLDS
from imuq.track import Track

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read_track(
    path: str | os.PathLike[str],
    *,
    quat: str | Sequence[Column] | None = None,
    time: Column | None = None,
    time_unit: str | None = None,
    rate: float | None = None,
) -> Track:
    """Any orientation file that `imuq convert` reads. `quat` names its w, x, y, z columns."""
    reading = ReadSettings(time=time, time_unit=time_unit, rate=rate)
    with reporting() as report:
        return load_track(os.fspath(path), reading, report, quat)


def write_track(track: Track, path: str | os.PathLike[str], **options: Any) -> None:
    """Write a track file, whole or not at all, with the output options of `imuq convert`."""
    if "at" in options:
        raise UsageError("To write at chosen times, write track.resample(at=times).")
    options.setdefault("to", kind_for(os.fspath(path)))
    writing = take(OutputSettings, options)
    refuse_others(options)
    with reporting() as report:
        save_track(track.split(), os.fspath(path), writing, report)


def compare(track: Track, reference: Track, **options: Any) -> dict[str, Any]:
    """The figures of `imuq compare --json`. The options are align, offset, start and end."""
    settings = take(CompareSettings, options)
    refuse_others(options)
    with reporting() as report:
        return compare_tracks(track, reference, settings, report).to_dict()


def plot(
    tracks: Track | Mapping[str, Track],
    path: str | os.PathLike[str] | None = None,
    *,
    world: str = "enu",
    **options: Any,
) -> "Figure":
    """Draw a track, or several by name, as `imuq plot` does: into a file, or else a window."""
    one_of("--world", world, WORLDS)
    settings = take(PlotSettings, options)
    refuse_others(options)
    named = {"track": tracks} if isinstance(tracks, Track) else tracks
    return plot_tracks(named, None if path is None else os.fspath(path), settings, world)
