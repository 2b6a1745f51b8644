"""The pictures: of tracks, of a comparison, of an Allan deviation, and a body in motion.
An Overview is a track reduced to bins of time. A panel is one of its quantities, such as `euler`,
and a panel's signals are the components. A Timeline draws panels against a shared time axis."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image  # It comes with matplotlib, which writes its own GIFs with it.

from imuq.errors import ImuqError
from imuq.options import PlotSettings
from imuq.stream import Floats, Mark
from imuq.track import Track, interpolate
from imuq.writers.destinations import whole_file
from imuq.writers.plots.overview import SIGNALS, Envelope, Overview
from imuq.writers.plots.panels import Timeline, draw_line, legend_above
from imuq.writers.plots.scene import END_MARKERS, Body, draw_sphere
from imuq.writers.plots.style import (
    GREEN,
    GREY,
    INK,
    PURPLE,
    SERIES,
    SOLID,
    XYZ,
    picture,
    plain,
    styled,
)

# Widths: of a lone column of panels over time, of each of several, and of the spheres.
TIME_INCHES, OVERLAY_INCHES, SPHERE_INCHES = 7.6, 4.2, 2.2
ROW_INCHES, MARGIN_INCHES = 1.8, 1.1


def draw_tracks(
    overviews: Sequence[Overview],
    target: str | Path | None,
    settings: PlotSettings,
    world: str = "enu",
) -> Figure:
    """Draw the chosen panels, and save the picture, or show it if the target is None. One track has
    a row for each panel. Several have a column for each panel and a row for each signal, so that
    lines differ by track. A panel with no data is left out, or raises if it was asked for."""
    panels = settings.panels_for(len(overviews))
    for extra, option, available in (
        ("sigma", "--uncertainty", any(overview.has_sigma for overview in overviews)),
        ("acceleration", "--acceleration", any(each.acceleration_frame for each in overviews)),
    ):
        if not available:
            if settings.panels is not None and extra in panels:
                problem = f"There is no {extra} to draw"
                raise ImuqError(problem, f"Integrate with --fuse and {option}.")
            panels = tuple(panel for panel in panels if panel != extra)
    time_panels = [panel for panel in panels if panel != "sphere"]
    columns = [time_panels] if time_panels and len(overviews) == 1 else [[p] for p in time_panels]
    widths = [TIME_INCHES if len(columns) == 1 else OVERLAY_INCHES] * len(columns)
    rows = len(time_panels) if len(overviews) == 1 else 3
    if "sphere" in panels:
        widths.append(SPHERE_INCHES if time_panels else TIME_INCHES)
        rows = max(rows, 3) if time_panels else 1
    inches = sum(widths), MARGIN_INCHES + ROW_INCHES * max(rows, 1.3)
    with picture(target, inches) as figure:
        parts = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
        timeline = Timeline(overviews, settings)
        for part, column in zip(parts, columns, strict=False):
            _draw_column(part, column, timeline)
        legend = dict(timeline.key)
        if "sphere" in panels:
            _draw_spheres(parts[-1], overviews, world, (3, 1) if time_panels else (1, 3))
            legend |= {name: Line2D([], [], **marker) for name, marker in END_MARKERS.items()}
        title = overviews[0].name if len(overviews) == 1 else ""
        caption(figure, title if settings.title is None else settings.title, overviews, legend)
    return figure


def caption(
    figure: Figure, title: str, overviews: Sequence[Overview], key: dict[str, Artist]
) -> None:
    """Add the title, and below the panels a legend: the tracks' names if there are several, then
    the entries of `key`. The legend has as many columns as fit the figure's width."""
    if title:
        figure.suptitle(plain(title), x=0.01, horizontalalignment="left")
    entries = list(key.items())
    if len(overviews) > 1:
        entries[:0] = [
            (plain(overview.name), Line2D([], [], **SERIES[index % len(SERIES)]))
            for index, overview in enumerate(overviews)
        ]
    if entries:
        labels, handles = zip(*entries, strict=True)
        columns = len(entries)
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        while columns > 1 and legend.get_window_extent().width > figure.bbox.width:
            legend.remove()
            columns -= 1
            legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def _draw_column(part: SubFigure, panels: Sequence[str], timeline: Timeline) -> None:
    """Draw a column: one track's panels, or one panel's signals for several tracks."""
    if len(timeline.overviews) == 1:
        rows = part.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, panel in zip(rows, panels, strict=True):
            timeline.together(axes, panel, timeline.overviews[0])
    else:
        rows = part.subplots(len(SIGNALS[panels[0]]), sharex=True)
        timeline.overlaid(rows, panels[0])
    part.align_ylabels(rows)


def _draw_spheres(
    part: SubFigure, overviews: Sequence[Overview], world: str, grid: tuple[int, int]
) -> None:
    """Draw the paths of the body's x, y and z axes on three spheres, in a (rows, columns) grid."""
    for axis, axes in enumerate(part.subplots(*grid)):
        styles = SERIES if len(overviews) > 1 else [{**XYZ[axis], "linestyle": SOLID}]
        paths = [(s.paths[axis], styles[n % len(styles)]) for n, s in enumerate(overviews)]
        draw_sphere(axes, "xyz"[axis], paths, world)


COMPARISON_INCHES = 8.0, 7.0


def draw_comparison(
    tracks: Iterable[tuple[str, Track]],
    errors: Mapping[str, Floats],
    target: str | Path | None,
) -> Figure:
    """Draw the Euler angles of named tracks that have the same times, above three named errors,
    which are given in rad and drawn in degrees. Save the picture, or show it if target is None."""
    settings, tracks = PlotSettings(panels="euler"), list(tracks)
    overviews = [Overview.of(track.split(), name, settings) for name, track in tracks]
    timeline, envelope = Timeline(overviews, settings), Envelope()
    follows_gap = np.any([track.marked(Mark.GAP) for _, track in tracks], axis=0)
    envelope.add(tracks[0][1].t, np.degrees(np.abs(list(errors.values()))), follows_gap)
    with picture(target, COMPARISON_INCHES) as figure:
        *angle_axes, error_axes = figure.subplots(4, sharex=True, height_ratios=[1, 1, 1, 1.6])
        timeline.overlaid(angle_axes, "euler")
        for number, (name, colour) in enumerate(zip(errors, (INK, PURPLE, GREEN), strict=True)):
            t, values = envelope.bins.line(number)
            style = {**SERIES[number], "color": colour, "label": name}
            draw_line(error_axes, t + timeline.shifts[overviews[0]], values, style)
        legend_above(error_axes)
        timeline.finish(error_axes, "error", "Error (°)", overviews)
        figure.align_ylabels()
        caption(figure, "", overviews, timeline.key)
    return figure


ALLAN_INCHES = (7.0, 4.5)
SECONDS_PER_HOUR = 3600


def draw_allan(
    figure: Figure, tau: Floats, deviations: Sequence[Floats], duration: float, source: str
) -> None:
    """Plot the gyro's x, y and z Allan deviations (given in rad/s, drawn in °/h) against the
    averaging times `tau` in s, from `duration` seconds of rest in the log named `source`."""
    axes = figure.subplots()
    factor = np.exp(1 / np.sqrt(2 * (duration / tau - 1)))  # 1σ ratio for duration / τ clusters.
    for name, deviation, line in zip("xyz", deviations, XYZ, strict=True):
        shown = np.where(deviation > 0, np.degrees(deviation) * SECONDS_PER_HOUR, np.nan)
        axes.plot(tau, shown, label=name, **line)
        band = shown / factor, shown * factor
        axes.fill_between(tau, *band, color=line["color"], alpha=0.12, lw=0)
    if not np.any(deviations):
        axes.set(xlim=(tau[0], duration), ylim=(1, 10))
        axes.text(0.5, 0.5, "The readings never change", ha="center", transform=axes.transAxes)
    axes.set(xscale="log", xlabel="Averaging time (s)")
    axes.set(yscale="log", ylabel="Allan deviation (°/h)")
    for axis, (low, high) in (axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim()):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.legend()
    axes.set_title(f"{plain(source)}: gyro, {duration:,.0f} s at rest")
    figure.supxlabel(
        "Slope −½ is angle random walk, the floor bias instability, and slope +½ rate random walk. "
        "Bands are about 1σ.",
        color=GREY,
        size="small",
    )


FRAMES_PER_SECOND = 20
LONGEST_SECONDS = 20  # A longer track is sped up to fit.
DOTS_PER_INCH, GIF_ROW_INCHES = 90, (7.6, 3.0)
COLOURS = 128


def animate(
    overviews: Sequence[Overview],
    target: str | Path,
    settings: PlotSettings,
    world: str = "enu",
) -> Figure:
    """Save a looping GIF with a row for each track: the turning body beside its Euler angles."""
    with styled():
        inches = GIF_ROW_INCHES[0], GIF_ROW_INCHES[1] * len(overviews)
        figure = Figure(figsize=inches, dpi=DOTS_PER_INCH)
        frames = _frames(figure, Timeline(overviews, settings), settings.title, world)
        # One palette for all frames keeps the colours steady and the file small.
        first = next(frames).quantize(COLOURS, Image.Quantize.FASTOCTREE)
        rest = (frame.quantize(palette=first, dither=Image.Dither.NONE) for frame in frames)
        with whole_file(target) as stream:
            frame_ms = 1000 // FRAMES_PER_SECOND
            first.save(stream, "GIF", save_all=True, append_images=rest, duration=frame_ms, loop=0)
    return figure


def _frames(
    figure: Figure, timeline: Timeline, title: str | None, world: str
) -> Iterator[Image.Image]:
    """Yield the animation's frames. The background is drawn once, and the moving parts over it."""
    tracks = [_poses(overview, shift) for overview, shift in timeline.shifts.items()]
    start, end = min(track.t[0] for track in tracks), max(track.t[-1] for track in tracks)
    speed = max(1, math.ceil((end - start) / LONGEST_SECONDS))
    frame_count = int((end - start) / speed * FRAMES_PER_SECOND) + 1

    bodies, cursors = [], []
    left, right = figure.subfigures(1, 2, width_ratios=[2, 3], squeeze=False)[0]
    scenes, charts = (part.subplots(len(tracks), squeeze=False)[:, 0] for part in (left, right))
    for scene, chart, overview in zip(scenes, charts, timeline.overviews, strict=True):
        timeline.together(chart, "euler", overview)
        chart.set_xlim(start, max(end, start + 1 / FRAMES_PER_SECOND))
        scene.set_title(plain(overview.name if title is None else title))
        bodies.append(Body(scene, world))
        cursors.append(chart.axvline(start, color=INK, linewidth=1))
    charts[0].set_title("real time" if speed == 1 else f"{speed:,}× speed")
    if timeline.key:
        right.legend(timeline.key.values(), list(timeline.key), loc="outside lower right", ncols=5)

    def move_to(t: float) -> list[Artist]:
        """Move the cursors and bodies to time t, and return the artists to redraw."""
        for cursor in cursors:
            cursor.set_xdata([t, t])
        poses = (body.pose(_pose_at(track, t)) for body, track in zip(bodies, tracks, strict=True))
        return [*cursors, *(artist for artists in poses for artist in artists)]

    for artist in move_to(start):
        artist.set_animated(True)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    background = canvas.copy_from_bbox(figure.bbox)  # type: ignore[no-untyped-call]
    for t in start + np.arange(frame_count) * speed / FRAMES_PER_SECOND:
        canvas.restore_region(background)  # type: ignore[no-untyped-call]
        for artist in move_to(t):
            figure.draw_artist(artist)
        pixels = np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
        yield Image.fromarray(pixels).convert("RGB")


def _poses(overview: Overview, shift: float) -> Track:
    """A track of the first attitude in each of the overview's bins, with its times shifted."""
    bins = overview.envelope.bins
    track = Track(bins.start + shift, q=bins.first[SIGNALS["quat"]].T)
    return track.mark(Mark.GAP, bins.follows_gap)


def _pose_at(track: Track, t: float) -> Floats:
    """The attitude at time t; in a gap or outside the track, the nearest earlier or first one."""
    if between := interpolate(track, np.array([t])):  # Empty in a gap or outside the track.
        return between.q[0]
    return track.q[max(int(np.searchsorted(track.t, t)) - 1, 0)]
