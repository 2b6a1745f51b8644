"""How to follow a port."""

from dataclasses import dataclass

from imuq.errors import UsageError
from imuq.settings.checks import positive

HIGHEST_BAUD = 100_000_000


@dataclass(frozen=True)
class LiveSettings:
    """One field for each option of `imuq live` alone."""

    port: str | None = None
    demo: bool = False
    baud: int | None = None
    output: str | None = None
    record: str | None = None
    overwrite: bool = False
    count: int | None = None
    duration: float | None = None
    reconnect: bool = True
    plot: bool = False

    def __post_init__(self) -> None:
        positive("--duration", self.duration)
        if self.count is not None and self.count < 1:
            raise UsageError(f"--count is {self.count}. Give 1 or more.")
        if self.baud is not None and not 0 < self.baud <= HIGHEST_BAUD:
            raise UsageError(f"--baud is {self.baud}. Give the device's rate, such as 115200.")
        if self.demo and self.port:
            raise UsageError(f"--demo needs no port. Drop either it or {self.port}.")
