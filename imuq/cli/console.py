"""What commands say to people. Text from a user's file is escaped here, on its way out."""

from collections.abc import Mapping

import click

from imuq.errors import printable
from imuq.report import Finding, Report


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
