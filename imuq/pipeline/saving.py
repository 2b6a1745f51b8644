"""Tracks to files."""

from collections.abc import Iterable
from pathlib import Path

from imuq.report import Report
from imuq.settings.output import OutputSettings
from imuq.track import Track
from imuq.writers.files import STANDARD_STREAM, whole_file
from imuq.writers.tracks import TrackWriter, describe


def save_track(
    blocks: Iterable[Track],
    target: str | Path,
    writing: OutputSettings,
    report: Report,
    inputs: Iterable[str | Path] = (),
    strict: bool = False,
) -> None:
    """Write a stream of blocks, such as `track.split()`, whole or not at all."""
    if times_file := getattr(writing.at, "path", None):
        inputs = *inputs, times_file
    with whole_file(target, inputs) as stream:
        writer = TrackWriter(stream, writing, report)
        writer.write_all(blocks)
        if strict:
            report.require_clean()
    place = "standard output" if str(target) == STANDARD_STREAM else target
    report.state("track", f"{place} ({writer.rows:,} row{'s' * (writer.rows != 1)})")
    if writing != OutputSettings():
        report.state("columns", describe(writing))
