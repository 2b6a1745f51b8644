"""A magnetometer's readings before and after its calibration, and the directions that they lack."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from imuq.stream import Floats, Mask
from imuq.writers.plots.style import BLUE, DASHED, FAINT, GREY, INK, ORANGE, plain

if TYPE_CHECKING:
    from imuq.calibration.magnetometer import FieldFit

FIELD_INCHES = (9.0, 9.0)
MAX_POINTS = 4000
REACH = 1.5  # Each view's half width, in strengths of the field.
BEFORE: dict[str, Any] = {"color": ORANGE, "marker": "x", "ms": 2, "mew": 0.5, "linestyle": ""}
AFTER: dict[str, Any] = {"color": BLUE, "marker": ".", "ms": 2, "linestyle": ""}


def draw_field(figure: Figure, fit: "FieldFit", source: str) -> None:
    """Draw three rows: the raw readings; the corrected ones; their norm over time and a map of
    their directions. `source` is the log's name, for the title."""
    thinned = slice(None, None, len(fit.t) // MAX_POINTS + 1)
    t, before = fit.t[thinned], fit.readings[thinned]
    after = fit.correction.apply(before)
    outcome = "Corrected" if fit.determined else "Best attempt, not saved"
    top, middle, bottom = np.ravel(figure.subfigures(3, squeeze=False))
    _views(top.subplots(1, 3), before, fit.correction.offset, fit.strength, BEFORE)
    top.suptitle("As read", x=0.01, ha="left", size="medium", weight="bold")
    _views(middle.subplots(1, 3), after, np.zeros(3), fit.strength, AFTER)
    middle.suptitle(outcome, x=0.01, ha="left", size="medium", weight="bold")

    strength, directions = bottom.subplots(1, 2, width_ratios=(2, 3))
    for values, label, style in (before, "as read", BEFORE), (after, "corrected", AFTER):
        strength.plot(t, np.linalg.norm(values, axis=1), label=label, **style)
    strength.set(title="Strength, which should not change", xlabel="Time (s)")
    strength.set_ylim(0, 1.1 * strength.get_ylim()[1])
    strength.legend(markerscale=3, ncols=2, loc="best")
    _directions(directions, after, fit.covered)
    figure.suptitle(f"{plain(source)}: magnetometer, in the body's axes and the log's unit")
    figure.supxlabel(
        "A well-calibrated field fills the dashed circles and stays within them. "
        "To fill a hatched cell, point that side of the sensor along the Earth's field.",
        color=GREY,
        size="small",
    )


def _views(row: Any, field: Floats, centre: Floats, strength: float, style: dict[str, Any]) -> None:
    """Plot (n, 3) `field` on a `row` of Axes as xy, xz and yz, with circles of `strength`."""
    reach = max(REACH * strength, 1.1 * np.percentile(np.abs(field - centre), 99))
    for axes, pair in zip(row, ([0, 1], [0, 2], [1, 2]), strict=True):
        x, y = centre[pair]
        axes.plot(*field[:, pair].T, **style)
        axes.plot(x, y, "+", color=INK)
        axes.add_patch(Circle((x, y), strength, fill=False, color=INK, linestyle=DASHED, zorder=3))
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
        axes.set(xlabel="xyz"[pair[0]], ylabel="xyz"[pair[1]])


def _directions(axes: Axes, field: Floats, covered: Mask) -> None:
    """Plot (n, 3) `field` as azimuth and sin(elevation), and hatch the grid cells not `covered`."""
    x, y, z = field.T
    axes.plot(np.degrees(np.arctan2(y, x)), np.sin(np.arctan2(z, np.hypot(x, y))), **AFTER)
    height, width = 2 / covered.shape[0], 360 / covered.shape[1]
    for band, sector in np.argwhere(~covered):
        corner = sector * width - 180, band * height - 1
        axes.add_patch(Rectangle(corner, width, height, fc=FAINT, ec=GREY, lw=0, hatch="///"))
    axes.set_xticks(range(-180, 181, 90), ["−x", "−y", "+x", "+y", "−x"])
    axes.set_yticks([-1, 0, 1], ["−z", "", "+z"])
    axes.set(xlim=(-180, 180), ylim=(-1, 1), xlabel="The field's direction in the body")
    axes.set_title(f"Directions: {1 - covered.mean():.0%} missing (hatched)")
