"""The picture of one track, or of several overlaid."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from imuq.errors import ImuqError
from imuq.settings.plotting import PlotSettings
from imuq.writers.plots.figures import picture
from imuq.writers.plots.panels import Timeline
from imuq.writers.plots.sketch import SIGNALS, Sketch
from imuq.writers.plots.sphere import END_MARKERS, draw_sphere
from imuq.writers.plots.style import SERIES, SOLID, XYZ, plain

TIME_INCHES, OVERLAY_INCHES, SPHERE_INCHES = 7.6, 4.2, 2.2
"""Widths: of a lone column of panels over time, of each of several, and of the spheres."""
ROW_INCHES, MARGIN_INCHES = 1.8, 1.1


def draw_tracks(
    sketches: Sequence[Sketch],
    target: str | Path | None,
    settings: PlotSettings,
    world: str = "enu",
    inputs: Iterable[str | Path] = (),
) -> Figure:
    """Save the picture, or show it if the target is None.

    One track has a row for each panel. Several have a column for each panel and a row for each
    signal, so that lines differ by track.
    """
    panels = settings.panels_for(len(sketches))
    if not any(sketch.has_sigma for sketch in sketches):
        if settings.panels is not None and "sigma" in panels:
            raise ImuqError("There is no sigma to draw. Integrate with --fuse and --uncertainty.")
        panels = tuple(panel for panel in panels if panel != "sigma")
    timed = [panel for panel in panels if panel != "sphere"]
    columns = [timed] if timed and len(sketches) == 1 else [[panel] for panel in timed]
    widths = [TIME_INCHES if len(columns) == 1 else OVERLAY_INCHES] * len(columns)
    rows = len(timed) if len(sketches) == 1 else 3
    if "sphere" in panels:
        widths.append(SPHERE_INCHES if timed else TIME_INCHES)
        rows = max(rows, 3) if timed else 1

    inches = sum(widths), MARGIN_INCHES + ROW_INCHES * max(rows, 1.3)
    with picture(target, inches, inputs) as figure:
        parts = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
        timeline = Timeline(sketches, settings)
        for part, column in zip(parts, columns, strict=False):
            _draw_column(part, column, timeline)
        key = dict(timeline.key)
        if "sphere" in panels:
            _draw_spheres(parts[-1], sketches, world, (3, 1) if timed else (1, 3))
            key |= {name: Line2D([], [], **marker) for name, marker in END_MARKERS.items()}
        title = sketches[0].name if len(sketches) == 1 else ""
        caption(figure, title if settings.title is None else settings.title, sketches, key)
    return figure


def caption(figure: Figure, title: str, sketches: Sequence[Sketch], key: dict[str, Artist]) -> None:
    """Put the title above the panels, and below them the names of tracks and of shadings."""
    if title:
        figure.suptitle(plain(title), x=0.01, horizontalalignment="left")
    entries = list(key.items())
    if len(sketches) > 1:
        entries[:0] = [
            (plain(sketch.name), Line2D([], [], **SERIES[index % len(SERIES)]))
            for index, sketch in enumerate(sketches)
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
    if len(timeline.sketches) == 1:
        rows = part.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, panel in zip(rows, panels, strict=True):
            timeline.together(axes, panel, timeline.sketches[0])
    else:
        rows = part.subplots(len(SIGNALS[panels[0]]), sharex=True)
        timeline.overlaid(rows, panels[0])
    part.align_ylabels(rows)


def _draw_spheres(
    part: SubFigure, sketches: Sequence[Sketch], world: str, grid: tuple[int, int]
) -> None:
    for axis, axes in enumerate(part.subplots(*grid)):
        styles = SERIES if len(sketches) > 1 else [{**XYZ[axis], "linestyle": SOLID}]
        paths = [(s.paths[axis], styles[n % len(styles)]) for n, s in enumerate(sketches)]
        draw_sphere(axes, "xyz"[axis], paths, world)
