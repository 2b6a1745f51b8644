"""Panels over time: lines, bands of uncertainty and shaded ranges. A panel is one quantity, such
as `euler`, and its signals are the components. An Overview is a track reduced to bins of time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MultipleLocator

from imuq.options import PlotSettings
from imuq.stream import Floats
from imuq.writers.plots.overview import CLIPPED, NEAR_POLE, SIGNALS, Overview, wrapped
from imuq.writers.plots.style import BLUE, GREY, INK, ORANGE, PURPLE, SERIES, XYZ, plain

SHADINGS: dict[str, dict[str, Any]] = {
    "rest": {"facecolor": "#ececec", "linewidth": 0},
    "gap": {"facecolor": "none", "edgecolor": GREY, "hatch": "////", "linewidth": 0.6},
    "near gimbal lock": {
        "facecolor": (PURPLE, 0.15),
        "edgecolor": (PURPLE, 0.7),
        "hatch": "..",
        "linewidth": 0.3,
    },
    "gyro clipped": {
        "facecolor": (ORANGE, 0.4),
        "edgecolor": ORANGE,
        "hatch": "xxx",
        "linewidth": 1.2,
    },
}
SMALLEST_SIGMA = 0.01  # Degrees: the lowest limit of the logarithmic 1σ axis.
LARGE_CLOCK = 1e4  # Seconds. A clock that starts later than this makes tick labels hard to read.

Series = tuple[str, dict[str, Any]]  # A signal's name and its line properties.


def legend_of(panel: str, sequence: str | None) -> tuple[str, str, list[Series]]:
    """A panel's axis label, unit suffix, and the name and line style of each of its signals.
    `sequence` is an Euler sequence such as `ZXZ`, or None for roll, pitch and yaw."""
    xyz: list[Series] = list(zip("xyz", XYZ, strict=True))
    if panel == "rates":
        return "Body rate", " (°/s)", xyz
    if panel == "acceleration":
        return "Acceleration", " (m/s²)", xyz
    if panel == "quat":
        return "Quaternion", "", [("w", {"color": INK, "linestyle": SERIES[2]["linestyle"]}), *xyz]
    if panel == "sigma":
        return "1σ", " (°)", [("tilt", SERIES[0]), ("heading", SERIES[1])]
    if sequence is None:
        return "Euler angle", " (°)", list(zip(("roll", "pitch", "yaw"), XYZ, strict=True))
    names = [f"{axis}{n}" for axis, n in zip(sequence.lower(), "₁₂₃", strict=True)]
    kind = "Intrinsic" if sequence.isupper() else "Extrinsic"
    return f"{kind} {sequence.upper()}", " (°)", list(zip(names, XYZ, strict=True))


class Timeline:
    """Draws overviews against one time axis. Tracks that lie further apart in time than their
    durations add up to are each shifted to start at 0."""

    def __init__(self, overviews: Sequence[Overview], settings: PlotSettings) -> None:
        self.overviews, self._settings = overviews, settings
        origin = overviews[0].origin  # Whole seconds. `starts` and `ends` count from it.
        starts = [o.origin - origin + o.envelope.bins.start[0] for o in overviews]
        ends = [o.origin - origin + o.envelope.bins.end[-1] for o in overviews]
        self.label, zero = "Time (s)", 0  # `zero` is the clock time that is drawn at 0.
        if abs(origin + min(starts)) > LARGE_CLOCK:
            zero = origin + int(np.floor(min(starts)))
            self.label = f"Time after t = {zero} (s)"
        # The seconds to add to each overview's times to place them on the axis.
        self.shifts = {overview: float(overview.origin - zero) for overview in overviews}
        if max(starts) - min(ends) > sum(ends) - sum(starts):
            self.label = "Time after each track's start (s)"
            self.shifts = {overview: -overview.envelope.bins.start[0] for overview in overviews}
        self.key: dict[str, Artist] = {}  # The shadings that have been used, by name, for a legend.

    def together(self, axes: Axes, panel: str, overview: Overview) -> None:
        """Draw all of a panel's signals for one track on the same axes."""
        quantity, unit, lines = legend_of(panel, self._settings.sequence)
        for number, (name, style) in enumerate(lines):
            self._signal(axes, overview, panel, number, {"label": name, **style})
        legend_above(axes)
        if panel == "acceleration":
            quantity = f"Acceleration,\n{overview.acceleration_frame}"
        self.finish(axes, panel, quantity + unit, [overview])

    def overlaid(self, rows: Iterable[Axes], panel: str) -> None:
        """Draw each of a panel's signals on its own axes in `rows`, with a line per track."""
        quantity, unit, lines = legend_of(panel, self._settings.sequence)
        for number, (axes, (name, _)) in enumerate(zip(rows, lines, strict=True)):
            for index, overview in enumerate(self.overviews):
                if panel != "sigma" or overview.has_sigma:
                    style = {"label": plain(overview.name), **SERIES[index % len(SERIES)]}
                    self._signal(axes, overview, panel, number, style)
            label = name.capitalize() if name in ("roll", "pitch", "yaw") else f"{quantity} {name}"
            self.finish(axes, panel, label + unit, self.overviews)

    def finish(self, axes: Axes, panel: str, label: str, overviews: Sequence[Overview]) -> None:
        """Label and scale drawn axes, and shade rests, gaps, clipping and near gimbal lock."""
        axes.set(xlabel=self.label, ylabel=label, xmargin=0)
        if (place := axes.get_subplotspec()) and not place.is_last_row():
            axes.set_xlabel("")
        low, high = axes.get_ylim()
        if panel == "sigma":  # Logarithmic, as σ starts about 100 times its settled value.
            axes.set_yscale("log")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], SMALLEST_SIGMA))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        elif panel == "error":
            axes.set_ylim(0, high)
        elif panel == "euler" and high - low > 120:  # Put the ticks on round angles.
            if steps := [step for step in (30, 45, 90, 180, 360) if high - low < 7 * step]:
                axes.yaxis.set_major_locator(MultipleLocator(steps[0]))
            if not self._settings.unwrap:
                axes.set_ylim(max(low, -190), min(high, 190))
        for overview in overviews:
            bins = overview.envelope.bins
            rests = np.clip(np.reshape(overview.rests, (-1, 2)), bins.start[0], bins.end[-1])
            ranges = {"rest": rests[rests[:, 0] < rests[:, 1]], "gap": bins.gaps()}
            ranges["gyro clipped"] = bins.positive_ranges(CLIPPED)
            if panel == "euler":
                ranges["near gimbal lock"] = bins.positive_ranges(NEAR_POLE)
            for name, times in ranges.items():
                self._shade(axes, name, times + self.shifts[overview])

    def _signal(
        self, axes: Axes, overview: Overview, panel: str, number: int, style: dict[str, Any]
    ) -> None:
        """Draw a panel's `number`-th signal for one track; roll, pitch and yaw get a ±1σ band."""
        bins, shift = overview.envelope.bins, self.shifts[overview]
        t, values = overview.line(panel, number)
        if panel == "euler" and not self._settings.unwrap:
            t, values = wrapped(t, values)
        draw_line(axes, t + shift, values, style)
        if panel == "euler" and overview.has_sigma and self._settings.sequence is None:
            tilt, heading = bins.high[SIGNALS["sigma"]]  # The highest 1σ in each bin, degrees.
            sigma = np.interp(t, bins.start, (tilt, tilt, heading)[number])
            band: dict[str, Any] = {"alpha": 0.22, "linewidth": 0}
            low, high = values - sigma, values + sigma
            axes.fill_between(t + shift, low, high, color=style["color"], **band)
            self.key["±1σ"] = Patch(color=BLUE, **band)

    def _shade(self, axes: Axes, name: str, ranges: Floats) -> None:
        """Shade (n, 2) start and end times in the style SHADINGS[name], and add it to `key`."""
        if len(ranges):
            boxes = [[(start, 0), (start, 1), (end, 1), (end, 0)] for start, end in ranges]
            shading = PolyCollection(boxes, zorder=0.4, **SHADINGS[name])
            shading.set_transform(axes.get_xaxis_transform())
            axes.add_collection(shading, autolim=False)
            self.key[name] = Patch(**SHADINGS[name])


def draw_line(axes: Axes, t: Floats, values: Floats, style: dict[str, Any]) -> None:
    """Draw a line that breaks at NaN, and a dot for each point with a break on both sides."""
    finite = np.pad(np.isfinite(values), 1)
    alone = finite[1:-1] & ~finite[:-2] & ~finite[2:]
    axes.plot(t, values, **style)
    if alone.any():
        axes.plot(t[alone], values[alone], ".", color=style["color"], markersize=3)


def legend_above(axes: Axes) -> None:
    """Put the legend in one row above the axes, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, borderaxespad=0, borderpad=0.1)
