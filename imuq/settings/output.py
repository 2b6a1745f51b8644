"""How to write a track."""

from dataclasses import dataclass

from imuq.errors import UsageError

MAX_PRECISION = 15


@dataclass(frozen=True)
class OutputSettings:
    """One field for each output option. The defaults give the standard track file."""

    precision: int = 9

    def __post_init__(self) -> None:
        if not 1 <= self.precision <= MAX_PRECISION:
            raise UsageError(f"--precision is {self.precision}. Give 1 to {MAX_PRECISION}.")
