"""Printing for the commands, and the names of their outputs. A file's text is escaped here."""

import os
import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from imuq.errors import ImuqError, printable
from imuq.report import Report
from imuq.writers.destinations import STANDARD_STREAM

COLOURS = {"error": "red", "warning": "yellow", "hint": "cyan"}
LONG_FILE_BYTES = 20_000_000


def say(text: str, *, err: bool = True) -> None:
    """Print a line with control characters escaped: to stderr, or to stdout if not `err`."""
    click.echo(printable(text), err=err)


def print_tagged(tag: str, text: object, *, err: bool = True) -> None:
    """Print `tag: text`, where `tag` is error, warning or hint; word-wrapped at a terminal."""
    line = f"{tag}: {printable(str(text))}"
    if (sys.stderr if err else sys.stdout).isatty():
        width = max(shutil.get_terminal_size().columns - 1, 40)
        line = textwrap.fill(
            line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    click.echo(click.style(tag, fg=COLOURS[tag], bold=True) + line.removeprefix(tag), err=err)


def print_facts(facts: Mapping[str, str], *, err: bool = True) -> None:
    """Print summary lines from a mapping of label to text, with the texts aligned."""
    width = max(map(len, facts), default=0)
    for label, text in facts.items():
        say(f"  {label:<{width}}  {text}", err=err)


def print_findings(report: Report) -> None:
    """Print the warnings, then the hints."""
    for finding in report.warnings.values():
        print_tagged("warning", finding)
    for finding in report.hints.values():
        print_tagged("hint", finding)


def print_report(title: str, report: Report) -> None:
    """Print a title, the summary and the findings."""
    say(title)
    print_facts(report.facts)
    print_findings(report)


def load_matplotlib() -> None:
    """Import matplotlib now, so that an unknown MPLBACKEND raises ImuqError before any work."""
    try:
        import matplotlib  # noqa: F401
    except ValueError as error:
        problem = f"MPLBACKEND is {os.environ.get('MPLBACKEND')!r}, which matplotlib does not know"
        raise ImuqError(problem, "Unset it, or name a backend such as agg.") from error


@contextmanager
def progress_bar(path: str) -> Iterator[Callable[[int], None] | None]:
    """Show a progress bar meanwhile, and yield a callback that adds a number of bytes read. Yields
    None, with no bar, if the log is under LONG_FILE_BYTES or stderr is not a terminal."""
    size = 0
    with suppress(OSError):  # Of a folder, some files may not be read, so the bar may end early.
        files = Path(path).iterdir() if os.path.isdir(path) else [Path(path)]
        size = sum(file.stat().st_size for file in files if os.path.isfile(file))
    if size < LONG_FILE_BYTES or not sys.stderr.isatty():
        yield None
        return
    try:
        with click.progressbar(length=size, label=printable(path, 30), file=sys.stderr) as bar:
            yield bar.update
    finally:
        click.echo("\x1b[A\x1b[2K", nl=False, err=True)  # Move up a line and erase the bar.


def input_name(path: str) -> str:
    """The path, or `standard input` for `-`."""
    return "standard input" if path == STANDARD_STREAM else path


def stem(log: str) -> str:
    """The base for output names: `walk` for `logs/walk.csv.gz`; a folder's whole name."""
    if log == STANDARD_STREAM:
        return "stdin"
    path = Path(os.path.abspath(log))  # noqa: PTH100 (a link keeps its own name)
    if os.path.isdir(path):
        return path.name or "recording"
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def distinct_stems(logs: Sequence[str]) -> list[str]:
    """A unique stem per log: `a/x.csv` and `b/x.csv` give `a-x`, `b-x`; a further tie adds `-2`."""
    counts = Counter(stem(log).casefold() for log in logs)
    taken: dict[str, str] = {}  # Each stem by its case-folded form, as file systems may fold.
    for log in logs:
        base = name = stem(log)
        if counts[base.casefold()] > 1:
            base = name = f"{Path(os.path.realpath(log)).parent.name}-{base}"
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{base}-{number}"
        taken[name.casefold()] = name
    return list(taken.values())


def short_names(paths: Sequence[str]) -> list[str]:
    """A label for each file: its name; or, if any two names are equal, the paths as given."""
    names = [Path(input_name(path)).name for path in paths]
    return names if len(set(names)) == len(paths) else list(paths)
