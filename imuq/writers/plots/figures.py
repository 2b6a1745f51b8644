"""Where a picture goes: into a file that appears whole or not at all, or into a window.

target = destination(output, fallback="walk.png")
with picture(target, (8, 5), inputs=["walk.csv"]) as figure:
    figure.subplots().plot(t, values)
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from imuq.errors import UsageError
from imuq.writers.files import STANDARD_STREAM, whole_file
from imuq.writers.plots.style import styled

STILL_FORMATS = ("png", "svg", "pdf")
FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")


def has_display() -> bool:
    """Whether matplotlib can open a window, or draw in a notebook."""
    return matplotlib.get_backend().lower() not in FILE_BACKENDS


def destination(output: str | Path | None, fallback: str | Path) -> str | Path | None:
    """The file that was asked for; else None, for a window; else, with no display, `fallback`."""
    if output is not None:
        return output
    return None if has_display() else fallback


def picture_format(target: str | Path, formats: Collection[str] = STILL_FORMATS) -> str:
    """The format that a file's name asks for. Call it before long work, to fail early."""
    name = "png" if str(target) == STANDARD_STREAM else Path(target).suffix.lower()[1:]
    if name not in formats:
        endings = ", ".join(f".{ending}" for ending in formats)
        raise UsageError(f"Cannot draw into {target}. Give a name that ends in one of: {endings}.")
    return name


@contextmanager
def picture(
    target: str | Path | None, inches: tuple[float, float], inputs: Iterable[str | Path] = ()
) -> Iterator[Figure]:
    """A figure in the shared style. Once drawn it is saved, or shown if the target is None."""
    with styled():
        if target is None:
            from matplotlib import pyplot

            yield pyplot.figure(figsize=inches)
            pyplot.show()
        else:
            chosen = picture_format(target)
            figure = Figure(figsize=inches)
            yield figure
            with whole_file(target, inputs) as stream:
                figure.savefig(stream, format=chosen)
