"""Checks of single values, with messages that name the option."""

import math
from collections.abc import Collection, Sequence

from imuq.errors import UsageError


def one_of(option: str, value: str | None, choices: Collection[str]) -> None:
    """Require one of the choices, or None."""
    if value is not None and value not in choices:
        raise UsageError(f"{option} is {value!r}. Give one of: {', '.join(choices)}.")


def positive(option: str, value: float | None) -> None:
    """Require a finite number above zero, or None."""
    if value is not None and not 0 < value < math.inf:
        raise UsageError(f"{option} is {value:g}. Give a number above zero.")


def numbers(option: str, value: str | Sequence[float], names: str) -> tuple[float, ...]:
    """Parse a finite number for each of the comma-separated `names`."""
    try:
        parsed = tuple(map(float, value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        parsed = ()
    if len(parsed) != len(names.split(",")) or not all(map(math.isfinite, parsed)):
        raise UsageError(f"{option} is {value!r}. Give numbers in the form {names}.")
    return parsed
