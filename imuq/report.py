"""The report of a run: summary lines, warnings and hints, gathered from every stage.

It is append-only. Stages write to it and never read it; commands read it only to print it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

from imuq.errors import ImuqError, printable


def as_typed(options: Sequence[str]) -> str:
    """Options such as `--axes=y,x,z` as one string for a message: `--axes y,x,z`."""
    return " ".join(option.replace("=", " ", 1) for option in options)


@dataclass(frozen=True)
class Finding:
    """A warning that the result may be wrong. The message has no full stop; the remedy has."""

    kind: str  # A released name, which `--json` prints.
    message: str  # Describes the first case.
    remedy: str
    count: int = 1
    options: tuple[str, ...] = ()  # The command-line options that would correct it, if known.

    def __str__(self) -> str:
        cases = f" ({self.count:,} in all)" if self.count > 1 else ""
        return printable(f"{self.message}{cases}. {self.remedy}")


class Hint(Finding):
    """A suggestion for improving a valid result. It does not fail `--strict`."""


class Report:
    """Collects summary lines and findings. A `listener` is called with each new kind of warning."""

    def __init__(self, listener: Callable[[Finding], None] | None = None) -> None:
        self.listener = listener
        self._facts: dict[str, str] = {}
        self._warnings: dict[str, Finding] = {}
        self._hints: dict[str, Finding] = {}

    @property
    def facts(self) -> Mapping[str, str]:
        """The summary's lines by label, read-only."""
        return MappingProxyType(self._facts)

    @property
    def warnings(self) -> Mapping[str, Finding]:
        """The warnings by kind, read-only."""
        return MappingProxyType(self._warnings)

    @property
    def hints(self) -> Mapping[str, Finding]:
        """The hints by kind, read-only."""
        return MappingProxyType(self._hints)

    def state(self, label: str, text: str) -> None:
        """Add a summary line. Of several with one label, as for a running total, the last shows."""
        self._facts[label] = text

    def add(self, *findings: Finding) -> None:
        """Add warnings and hints. A further warning of one kind only adds to the first's count."""
        for finding in findings:
            if isinstance(finding, Hint):
                self._hints.setdefault(finding.kind, finding)
            elif first := self._warnings.get(finding.kind):
                self._warnings[finding.kind] = replace(first, count=first.count + finding.count)
            else:
                self._warnings[finding.kind] = finding
                if self.listener:
                    self.listener(finding)

    def warn(
        self, kind: str, message: str, remedy: str, count: int = 1, options: Sequence[str] = ()
    ) -> None:
        """Add a warning."""
        self.add(Finding(kind, message, remedy, count, tuple(options)))

    def hint(self, kind: str, message: str, remedy: str, options: Sequence[str] = ()) -> None:
        """Add a hint."""
        self.add(Hint(kind, message, remedy, 1, tuple(options)))

    def extend(self, other: "Report") -> None:
        """Add all the lines and findings of another report."""
        self._facts |= other._facts
        self.add(*other._warnings.values(), *other._hints.values())

    def without(self, kinds: Collection[str]) -> "Report":
        """A copy for printing that leaves out the findings of these kinds."""
        copy, findings = Report(), (*self._warnings.values(), *self._hints.values())
        copy._facts |= self._facts
        copy.add(*(finding for finding in findings if finding.kind not in kinds))
        return copy

    def warnings_only(self) -> "Report":
        """A report that adds its warnings to this one, and keeps its lines and hints to itself."""
        child = Report(self.listener)
        child._warnings = self._warnings
        return child

    def require_clean(self) -> None:
        """Raise if there is a warning, as `--strict` asks."""
        if self._warnings:
            raise ImuqError("--strict makes a warning an error", "Fix its cause, or drop --strict.")
