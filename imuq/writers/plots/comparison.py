"""The picture of a comparison: both tracks' angles above the errors between them."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from imuq.blocks import Floats, Mark
from imuq.settings.plotting import PlotSettings
from imuq.track import Track
from imuq.writers.plots.envelope import Envelope
from imuq.writers.plots.figures import picture
from imuq.writers.plots.panels import Timeline, draw_line, legend_above
from imuq.writers.plots.sketch import Sketch
from imuq.writers.plots.style import GREEN, INK, PURPLE, SERIES
from imuq.writers.plots.tracks import caption

INCHES = 8.0, 7.0


def draw_comparison(
    tracks: Iterable[tuple[str, Track]],
    errors: Mapping[str, Floats],
    target: str | Path | None,
    inputs: Iterable[str | Path] = (),
) -> Figure:
    """Save the picture of named tracks that have the same times, and of three errors in rad."""
    settings, tracks = PlotSettings(panels="euler"), list(tracks)
    sketches = [Sketch.of(track.split(), name, settings) for name, track in tracks]
    timeline, envelope = Timeline(sketches, settings), Envelope()
    follows_gap = np.any([track.marked(Mark.GAP) for _, track in tracks], axis=0)
    envelope.add(tracks[0][1].t, np.degrees(np.abs(list(errors.values()))), follows_gap)

    with picture(target, INCHES, inputs) as figure:
        *angles, below = figure.subplots(4, sharex=True, height_ratios=[1, 1, 1, 1.6])
        timeline.overlaid(angles, "euler")
        for number, (name, colour) in enumerate(zip(errors, (INK, PURPLE, GREEN), strict=True)):
            t, values = envelope.bins.line(number)
            style = {**SERIES[number], "color": colour, "label": name}
            draw_line(below, t + timeline.shifts[sketches[0]], values, style)
        legend_above(below)
        timeline.finish(below, "error", "Error (°)", sketches)
        figure.align_ylabels()
        caption(figure, "", sketches, timeline.key)
    return figure
