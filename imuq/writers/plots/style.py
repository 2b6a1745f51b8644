"""One look for every picture.

The colours are Okabe and Ito's, which colour-blind readers can distinguish. Whatever has a colour
of its own also has a dash pattern, a hatch or a label, for black-and-white print.
"""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from imuq.errors import ImuqError, UsageError, printable
from imuq.writers.destinations import STANDARD_STREAM, whole_file

INK, GREY, FAINT = "#222222", "#777777", "#dddddd"
RED, GREEN, BLUE = "#d55e00", "#009e73", "#0072b2"
ORANGE, PURPLE = "#e69f00", "#cc79a7"

SOLID, DASHED, DOTTED = "-", (0, (5, 1.2)), (0, (1.2, 1))
DASH_DOT, DASH_DOT_DOT, SHORT_DASH = (0, (5, 1, 1, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (2.5, 1.5))

# Line properties for whatever belongs to the x, y and z axes.
XYZ: tuple[dict[str, Any], ...] = (
    {"color": RED, "linestyle": SOLID},
    {"color": GREEN, "linestyle": DASHED},
    {"color": BLUE, "linestyle": DASH_DOT},
)

# Line properties for anything else, such as overlaid tracks.
SERIES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linestyle": SOLID},
    {"color": ORANGE, "linestyle": DASHED},
    {"color": INK, "linestyle": DOTTED},
    {"color": PURPLE, "linestyle": DASH_DOT},
    {"color": GREEN, "linestyle": SHORT_DASH},
    {"color": RED, "linestyle": DASH_DOT_DOT},
)

LABEL_CHARACTERS = 60

_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "axes.prop_cycle": cycler(color=[line["color"] for line in SERIES]),
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.titlesize": "large",
    "font.size": 9,
    "grid.color": FAINT,
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "lines.linewidth": 1.2,
    "agg.path.chunksize": 1000,  # Drawn whole, a dense line takes 100 MB.
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3 fonts.
    "savefig.dpi": 150,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


@contextmanager
def styled() -> Iterator[None]:
    """A context with imuq's matplotlib settings and no warnings of missing glyphs, in which to
    make, draw and save figures. No text is parsed as mathematics, so a logarithmic axis needs a
    plain formatter, such as `axis.set_major_formatter("{x:g}")`."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def plain(text: object) -> str:
    """A user's text made printable for a label. A long one keeps its end, where paths differ."""
    shown = printable(str(text))
    if len(shown) > LABEL_CHARACTERS:
        shown = "…" + shown[1 - LABEL_CHARACTERS :]
    # A legend leaves out labels that start with an underscore.
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown


STILL_FORMATS = ("png", "svg", "pdf")
FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")


def has_display() -> bool:
    """Whether matplotlib can open a window, or draw in a notebook."""
    return matplotlib.get_backend().lower() not in FILE_BACKENDS


def destination(output: str | Path | None, fallback: str | Path) -> str | Path | None:
    """Where to draw: `output` if given, else None (a window), or `fallback` with no display."""
    if output is not None:
        return output
    return None if has_display() else fallback


def picture_format(target: str | Path, formats: Collection[str] = STILL_FORMATS) -> str:
    """The format from a file's suffix, or `png` for standard output. Raises if it is not one of
    `formats`, so call it before long work."""
    name = "png" if str(target) == STANDARD_STREAM else Path(target).suffix.lower()[1:]
    if name not in formats:
        endings = ", ".join(f".{ending}" for ending in formats)
        problem = f"Cannot draw into {target}"
        raise UsageError(problem, f"Give a name that ends in one of: {endings}.")
    return name


@contextmanager
def picture(target: str | Path | None, inches: tuple[float, float]) -> Iterator[Figure]:
    """Yield a figure in the shared style. On exit, save it to `target`, or show it if None."""
    with styled():
        if target is None:
            from matplotlib import pyplot

            try:
                figure = pyplot.figure(figsize=inches)
            except (ImportError, RuntimeError, AttributeError) as error:
                problem = f"Cannot open a window: {error}"
                raise ImuqError(problem, "Check MPLBACKEND, or name a file with -o.") from error
            yield figure
            pyplot.show()
        else:
            chosen = picture_format(target)
            figure = Figure(figsize=inches)
            yield figure
            with whole_file(target) as stream:
                figure.savefig(stream, format=chosen)
