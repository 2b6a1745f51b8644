"""What commands say to people. Text from a user's file is escaped here, on its way out."""

import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import click

from imuq.errors import printable
from imuq.report import Report

COLOURS = {"error": "red", "warning": "yellow", "hint": "cyan"}
LONG_FILE_BYTES = 20_000_000


def say(text: str, *, err: bool = True) -> None:
    """Print a line, to standard error unless it is the command's result."""
    click.echo(printable(text), err=err)


def print_tagged(tag: str, text: object, *, err: bool = True) -> None:
    """Print an error, warning or hint: one line, or at a terminal several that break at words."""
    line = f"{tag}: {printable(str(text))}"
    if (sys.stderr if err else sys.stdout).isatty():
        width = max(shutil.get_terminal_size().columns - 1, 40)
        line = textwrap.fill(
            line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    click.echo(click.style(tag, fg=COLOURS[tag], bold=True) + line.removeprefix(tag), err=err)


def print_facts(facts: Mapping[str, str], *, err: bool = True) -> None:
    """Print aligned lines of label and text."""
    width = max(map(len, facts), default=0)
    for label, text in facts.items():
        say(f"  {label:<{width}}  {text}", err=err)


def print_findings(report: Report) -> None:
    """Print the warnings, then the hints."""
    for finding in report.warnings.values():
        print_tagged("warning", finding)
    for finding in report.hints.values():
        print_tagged("hint", finding)


@contextmanager
def progress_bar(path: str) -> Iterator[Callable[[int], None] | None]:
    """For a long file at a terminal, what to tell of each piece read. The bar is wiped after."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0  # noqa: PTH113, PTH202 (never raise)
    if size < LONG_FILE_BYTES or not sys.stderr.isatty():
        yield None
        return
    try:
        with click.progressbar(length=size, label=printable(path, 30), file=sys.stderr) as bar:
            yield bar.update
    finally:
        click.echo("\x1b[A\x1b[2K", nl=False, err=True)
