"""How to compare a track with a reference."""

from dataclasses import dataclass

from imuq.errors import UsageError
from imuq.settings.checks import one_of
from imuq.settings.moments import Moment, check_span

ALIGNMENTS = {
    "start": "the attitudes agree at the start",
    "heading": "the headings agree at the start",
    "mean-heading": "the headings agree on average",
    "none": "none",
}


@dataclass(frozen=True)
class CompareSettings:
    """One field for each option of `imuq compare` that changes the result."""

    align: str = "start"
    offset: str | float = 0.0
    """Seconds to add to the track's times to put them on the reference's clock, or `auto`."""
    start: str | float | None = None
    end: str | float | None = None

    def __post_init__(self) -> None:
        one_of("--align", self.align, ALIGNMENTS)
        check_span(self.start, self.end)
        try:
            Moment.parse("--offset", None if self.offset == "auto" else self.offset)
        except UsageError:
            raise UsageError(f"--offset is {self.offset!r}. Give seconds, or auto.") from None
