"""A comparison in words and as a picture."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from imuq.analysis.comparison import ERRORS, Comparison
from imuq.settings.comparison import ALIGNMENTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def summarize(comparison: Comparison) -> dict[str, str]:
    """Lines of label and text, which end in a table of the errors."""
    found = comparison.to_dict()
    lines = {
        "compared": f"{found['samples']:,} rows in {found['duration_s']:.3f} s",
        "aligned": ALIGNMENTS[comparison.align],
    }
    if comparison.offset:
        lines["offset"] = f"{comparison.offset:+z.4f} s, added to the track's times"
    lines[""] = "".join(f"{title:>10} " for title in ("RMS", "max", "final")) + f"{'drift':>10}"
    for name in ERRORS:
        *angles, drift = found[name].values()
        lines[name] = "".join(f"{angle:10.3f}°" for angle in angles) + f"{drift:+z10.3f}°/min"
    return lines


def plot_comparison(
    comparison: Comparison,
    target: str | Path | None,
    names: Iterable[str] = ("track", "reference"),
    inputs: Iterable[str | Path] = (),
) -> "Figure":
    """Save the picture of a comparison, or show it if the target is None."""
    from imuq.writers.plots.comparison import draw_comparison

    tracks = zip(names, (comparison.track, comparison.reference), strict=True)
    errors = {name: getattr(comparison, name) for name in ERRORS}
    return draw_comparison(tracks, errors, target, inputs)
