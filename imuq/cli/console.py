"""What commands say to people. Text from a user's file is escaped here, on its way out."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import click

from imuq.errors import printable
from imuq.report import Finding, Report

LONG_FILE_BYTES = 20_000_000


def say(text: str, *, err: bool = True) -> None:
    """Print a line, to standard error unless it is the command's result."""
    click.echo(printable(text), err=err)


def _tagged(tag: str, colour: str, text: object) -> None:
    click.echo(f"{click.style(tag + ':', fg=colour, bold=True)} {printable(str(text))}", err=True)


def print_error(error: Exception) -> None:
    _tagged("error", "red", error)


def print_warning(finding: Finding) -> None:
    _tagged("warning", "yellow", finding)


def print_facts(facts: Mapping[str, str], *, err: bool = True) -> None:
    """Print aligned lines of label and text."""
    width = max(map(len, facts), default=0)
    for label, text in facts.items():
        say(f"  {label:<{width}}  {text}", err=err)


def print_findings(report: Report) -> None:
    """Print the warnings, then the hints."""
    for finding in report.warnings.values():
        print_warning(finding)
    for finding in report.hints.values():
        _tagged("hint", "cyan", finding)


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
