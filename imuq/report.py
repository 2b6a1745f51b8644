"""What a run decided and what it found wrong, gathered from every stage."""

from collections.abc import Callable
from dataclasses import dataclass, field

from imuq.errors import ImuqError


@dataclass
class Finding:
    """One kind of thing found, described by its first case."""

    kind: str
    message: str
    remedy: str
    count: int = 1

    def __str__(self) -> str:
        cases = f" ({self.count:,} in all)" if self.count > 1 else ""
        return f"{self.message}{cases}. {self.remedy}"


@dataclass
class Report:
    """Summary lines, warnings and hints. Messages have no full stop; remedies are sentences."""

    facts: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, Finding] = field(default_factory=dict)
    hints: dict[str, Finding] = field(default_factory=dict)
    listener: Callable[[Finding], None] | None = None
    """Hears of each kind of warning when it first occurs, for runs that someone is watching."""

    def state(self, label: str, text: str) -> None:
        """Set a line of the summary."""
        self.facts[label] = text

    def warn(self, kind: str, message: str, remedy: str, count: int = 1) -> None:
        """Say that the result may be wrong. Further cases of a kind are only counted."""
        if kind in self.warnings:
            self.warnings[kind].count += count
            return
        self.warnings[kind] = Finding(kind, message, remedy, count)
        if self.listener:
            self.listener(self.warnings[kind])

    def hint(self, kind: str, message: str, remedy: str) -> None:
        """Suggest how a sound result could be better. `--strict` lets hints pass."""
        self.hints.setdefault(kind, Finding(kind, message, remedy))

    def adopt(self, draft: "Report") -> None:
        """Take over all that was said to another report."""
        self.facts |= draft.facts
        self.hints = draft.hints | self.hints
        for found in draft.warnings.values():
            self.warn(found.kind, found.message, found.remedy, found.count)

    def require_clean(self) -> None:
        """Enforce `--strict`."""
        if self.warnings:
            raise ImuqError("--strict makes a warning an error. Fix its cause, or drop --strict.")
