"""The body in motion beside its Euler angles, as a GIF."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image  # It comes with matplotlib, which writes its own GIFs with it.

from imuq.blocks import Floats, Mark
from imuq.resampling import interpolate
from imuq.settings.plotting import PlotSettings
from imuq.track import Track
from imuq.writers.files import whole_file
from imuq.writers.plots.body import Body
from imuq.writers.plots.panels import Timeline
from imuq.writers.plots.sketch import SIGNALS, Sketch
from imuq.writers.plots.style import INK, plain, styled

FRAMES_PER_SECOND = 20
LONGEST_SECONDS = 20
"""A longer track is sped up to fit."""
DOTS_PER_INCH, ROW_INCHES = 90, (7.6, 3.0)
COLOURS = 128


def animate(
    sketches: Sequence[Sketch],
    target: str | Path,
    settings: PlotSettings,
    world: str = "enu",
    inputs: Iterable[str | Path] = (),
) -> Figure:
    """Save a looping GIF with a row for each track."""
    with styled():
        inches = ROW_INCHES[0], ROW_INCHES[1] * len(sketches)
        figure = Figure(figsize=inches, dpi=DOTS_PER_INCH)
        frames = _frames(figure, Timeline(sketches, settings), settings.title, world)
        # One palette for all frames keeps the colours steady and the file small.
        first = next(frames).quantize(COLOURS, Image.Quantize.FASTOCTREE)
        rest = (frame.quantize(palette=first, dither=Image.Dither.NONE) for frame in frames)
        with whole_file(target, inputs) as stream:
            pause = 1000 // FRAMES_PER_SECOND
            first.save(stream, "GIF", save_all=True, append_images=rest, duration=pause, loop=0)
    return figure


def _frames(
    figure: Figure, timeline: Timeline, title: str | None, world: str
) -> Iterator[Image.Image]:
    tracks = [_poses(sketch, shift) for sketch, shift in timeline.shifts.items()]
    start, end = min(track.t[0] for track in tracks), max(track.t[-1] for track in tracks)
    speed = max(1, math.ceil((end - start) / LONGEST_SECONDS))
    count = int((end - start) / speed * FRAMES_PER_SECOND) + 1

    bodies, cursors = [], []
    left, right = figure.subfigures(1, 2, width_ratios=[2, 3], squeeze=False)[0]
    scenes, charts = (part.subplots(len(tracks), squeeze=False)[:, 0] for part in (left, right))
    for scene, chart, sketch in zip(scenes, charts, timeline.sketches, strict=True):
        timeline.together(chart, "euler", sketch)
        chart.set_xlim(start, max(end, start + 1 / FRAMES_PER_SECOND))
        scene.set_title(plain(sketch.name if title is None else title))
        bodies.append(Body(scene, world))
        cursors.append(chart.axvline(start, color=INK, linewidth=1))
    charts[0].set_title("real time" if speed == 1 else f"{speed:,}× speed")
    if timeline.key:
        right.legend(timeline.key.values(), list(timeline.key), loc="outside lower right", ncols=5)

    def moved(t: float) -> list[Artist]:
        for cursor in cursors:
            cursor.set_xdata([t, t])
        poses = (body.pose(_pose_at(track, t)) for body, track in zip(bodies, tracks, strict=True))
        return [*cursors, *(artist for artists in poses for artist in artists)]

    for artist in moved(start):
        artist.set_animated(True)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    background = canvas.copy_from_bbox(figure.bbox)  # type: ignore[no-untyped-call]
    for t in start + np.arange(count) * speed / FRAMES_PER_SECOND:
        canvas.restore_region(background)  # type: ignore[no-untyped-call]
        for artist in moved(t):
            figure.draw_artist(artist)
        pixels = np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
        yield Image.fromarray(pixels).convert("RGB")


def _poses(sketch: Sketch, shift: float) -> Track:
    """The rows that the envelope kept: many more than there are frames."""
    bins = sketch.envelope.bins
    track = Track(bins.start + shift, q=bins.first[SIGNALS["quat"]].T)
    return track.mark(Mark.GAP, bins.follows_gap)


def _pose_at(track: Track, t: float) -> Floats:
    """Where the track has no attitude, the body keeps the last one that it had."""
    if between := interpolate(track, np.array([t])):
        return between.q[0]
    return track.q[max(int(np.searchsorted(track.t, t)) - 1, 0)]
