"""Times as a user gives them: `12.5` on the track's own clock, or `+12.5` after its first row."""

import math
from dataclasses import dataclass
from decimal import Decimal

from imuq.errors import UsageError


@dataclass(frozen=True)
class Moment:
    """A time in seconds. It is a Decimal so that Unix time keeps its nanoseconds."""

    seconds: Decimal
    after_first_row: bool

    @classmethod
    def parse(cls, option: str, value: str | float | None) -> "Moment | None":
        """The moment that an option names, or None if it was not given."""
        if value is None:
            return None
        text = str(value).strip()
        try:
            if math.isfinite(float(text)):
                return cls(Decimal(text), text.startswith("+"))
        except (ValueError, ArithmeticError):
            pass
        raise UsageError(
            f"{option} is {text!r}. Give seconds on the track's clock, such as 12.5, "
            "or seconds after its first row, such as +12.5."
        )

    def locate(self, origin: int, first: float) -> float:
        """Seconds after `origin`, in a track whose first row is `first` seconds after it."""
        return first + float(self.seconds) if self.after_first_row else float(self.seconds - origin)


def check_span(start: str | float | None, end: str | float | None) -> None:
    """Require that --start and --end are times, and in order."""
    low, high = Moment.parse("--start", start), Moment.parse("--end", end)
    if low and high and low.after_first_row == high.after_first_row and low.seconds > high.seconds:
        raise UsageError(f"--start {start} is after --end {end}. Swap them.")
