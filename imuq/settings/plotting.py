"""What to draw."""

from collections.abc import Sequence
from dataclasses import dataclass

from imuq.errors import UsageError
from imuq.settings.checks import one_of
from imuq.settings.moments import check_span
from imuq.settings.output import check_sequence

PANELS = ("rates", "euler", "quat", "sigma", "sphere")
OVERLAY_PANELS = ("euler", "sphere")


@dataclass(frozen=True)
class PlotSettings:
    """One field for each option of `imuq plot` that shapes the picture."""

    panels: str | Sequence[str] | None = None
    sequence: str | None = None
    unwrap: bool = False
    start: str | float | None = None
    end: str | float | None = None
    title: str | None = None

    def __post_init__(self) -> None:
        if not (panels := self.panels_for(1)):
            raise UsageError(f"--panels is empty. Give some of: {', '.join(PANELS)}.")
        for panel in panels:
            one_of("--panels", panel, PANELS)
        check_sequence(self.sequence)
        check_span(self.start, self.end)

    def panels_for(self, tracks: int) -> tuple[str, ...]:
        """The chosen panels, or those that suit a picture of so many tracks."""
        if self.panels is None:
            return PANELS if tracks == 1 else OVERLAY_PANELS
        names = self.panels.split(",") if isinstance(self.panels, str) else self.panels
        return tuple(dict.fromkeys(name.strip() for name in names))
