"""Tracks from files."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from imuq.readers.streams import Progress
from imuq.readers.tracks.reader import Quat, read_track
from imuq.readers.tracks.sources import open_track_sheet
from imuq.report import Report
from imuq.rotation import between_worlds, multiply
from imuq.settings.reading import ReadSettings
from imuq.track import Track


@contextmanager
def open_track(
    path: str | Path,
    reading: ReadSettings,
    report: Report,
    quat: Quat = None,
    progress: Progress | None = None,
) -> Iterator[Iterator[Track]]:
    """Open an orientation file, or standard input for `-`, as a stream of blocks."""
    with open_track_sheet(path, reading, report, progress) as sheet:
        yield read_track(sheet, reading, quat, report)


def load_track(path: str | Path, reading: ReadSettings, report: Report, quat: Quat = None) -> Track:
    """A whole orientation file. `quat` names its w, x, y and z columns if its header does not."""
    with open_track(path, reading, report, quat) as blocks:
        return Track.join(list(blocks))


def in_world(blocks: Iterable[Track], source: str, target: str, report: Report) -> Iterator[Track]:
    """The same attitudes as seen in another world frame. The body's axes stay as they are."""
    change = between_worlds(source, target)
    for block in blocks:
        yield replace(block, q=multiply(change, block.q))
    report.state("world", f"from {source} to {target}")
