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
    """A warning that the result may be wrong. It prints as `message`, a full stop, `remedy`."""

    kind: str  # Identifies the type of problem. `--json` prints it, so it must not change.
    message: str  # Describes the first case.
    remedy: str  # What the user can do, in whole sentences.
    count: int = 1  # How many cases there were.
    options: tuple[str, ...] = ()  # The command-line options that would correct it, if known.

    def __str__(self) -> str:
        cases = f" ({self.count:,} in all)" if self.count > 1 else ""
        return printable(f"{self.message}{cases}. {self.remedy}")


class Hint(Finding):
    """A suggestion for improving a valid result. It does not fail `--strict`."""


class Report:
    """Collects summary lines and findings. A `listener` is called with each new kind of warning."""

    def __init__(self, listener: Callable[[Finding], None] | None = None) -> None:
        self.listener = listener  # Called with the first warning of each kind.
        self._facts: dict[str, str] = {}  # The summary's lines: text by label.
        self._warnings: dict[str, Finding] = {}  # By kind.
        self._hints: dict[str, Finding] = {}  # By kind.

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
        """Set the summary line with this label, replacing any earlier text, such as a total."""
        self._facts[label] = text

    def add(self, *findings: Finding) -> None:
        """Add warnings and hints, keeping the first of each kind. A repeated warning adds to the
        count of the first; the first is passed to the listener."""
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
        """Add a warning. The arguments are the fields of Finding."""
        self.add(Finding(kind, message, remedy, count, tuple(options)))

    def hint(self, kind: str, message: str, remedy: str, options: Sequence[str] = ()) -> None:
        """Add a hint, unless there is one of this kind. The arguments are fields of Finding."""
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
        """A new report that shares this one's warnings, but has its own lines and hints."""
        child = Report(self.listener)
        child._warnings = self._warnings
        return child

    def require_clean(self) -> None:
        """Raise if there is a warning, as `--strict` asks."""
        if self._warnings:
            raise ImuqError("--strict makes a warning an error", "Fix its cause, or drop --strict.")
