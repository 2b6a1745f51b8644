"""What the API's functions share: options as keywords, and warnings as Python warnings."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

from imuq.errors import ImuqWarning
from imuq.report import Report

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

S = TypeVar("S", bound="DataclassInstance")


def take(kind: type[S], options: dict[str, Any]) -> S:
    """Settings of this kind, from the keywords that belong to it, which are removed."""
    return kind(**{f.name: options.pop(f.name) for f in fields(kind) if f.name in options})


def refuse_others(options: dict[str, Any]) -> None:
    """Raise for keywords that no settings took."""
    if options:
        raise TypeError(f"Unknown option {next(iter(options))!r}. docs/api.md lists the options.")


@contextmanager
def reporting(strict: bool = False) -> Iterator[Report]:
    """A report whose warnings are issued at the end, in the caller's name. The rest is logged."""
    report = Report()
    yield report
    for text in (*map(": ".join, report.facts.items()), *report.hints.values()):
        logging.getLogger("imuq").info("%s", text)
    for finding in report.warnings.values():
        warnings.warn(str(finding), ImuqWarning, stacklevel=4)
    if strict:
        report.require_clean()
