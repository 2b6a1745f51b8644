"""The Allan deviation of a gyro."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from imuq.blocks import Floats
from imuq.writers.plots.style import GREY, XYZ, plain

INCHES = (7.0, 4.5)
SECONDS_PER_HOUR = 3600


def draw_allan(
    figure: Figure, tau: Floats, deviations: Sequence[Floats], duration: float, source: str
) -> None:
    """Draw the deviations of x, y and z, in rad/s, from `duration` seconds of rest."""
    axes = figure.subplots()
    spread = np.exp(1 / np.sqrt(2 * (duration / tau - 1)))  # About 1 sigma, from so many clusters.
    for name, deviation, line in zip("xyz", deviations, XYZ, strict=True):
        shown = np.where(deviation > 0, np.degrees(deviation) * SECONDS_PER_HOUR, np.nan)
        axes.plot(tau, shown, label=name, **line)
        axes.fill_between(
            tau, shown / spread, shown * spread, color=line["color"], alpha=0.12, lw=0
        )
    if not np.any(deviations):
        axes.set(xlim=(tau[0], duration), ylim=(1, 10))
        axes.text(0.5, 0.5, "The readings never change", ha="center", transform=axes.transAxes)
    axes.set(
        xscale="log", yscale="log", xlabel="Averaging time (s)", ylabel="Allan deviation (°/h)"
    )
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
