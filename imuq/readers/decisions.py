"""The one record of what the reader decided about a log."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from imuq.consistency.unit_scores import HARD_LIMIT
from imuq.options import Column
from imuq.readers.columns import Triple
from imuq.readers.platforms import Platform
from imuq.readers.table import Header
from imuq.readers.timing.clock import Clock
from imuq.readers.units import SI_RATES, Scale
from imuq.report import Finding
from imuq.samples import MARKS_COLUMN, Source
from imuq.sampling import Sampling


class Timing(Enum):
    """How much repair a log's timestamps still need."""

    STAMPED = auto()  # As a device wrote them: they may wrap, restart or come in batches.
    RISING = auto()  # They rise, but their gaps are not marked yet.
    REPAIRED = auto()  # They need none, as in a recording, or when rows are counted at a rate.


@dataclass(frozen=True)
class Decisions:
    """The streams, columns, clock and units chosen for a log. Each step of reading returns a copy
    with its own fields filled in. The defaults suit samples that are already in SI units."""

    header: Header = field(default_factory=lambda: Header("the data", "", ()))

    # Streams. `joined` has the column indices of each sensor that was added by a join on time.
    joined: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    platform: Platform | None = None  # A phone's convention for its accelerometer.
    sparse_accel: bool = False  # Whether rows with no accelerometer reading are normal.

    # Columns.
    triples: Mapping[str, Triple] = field(default_factory=dict)  # Each sensor's x, y, z columns.
    time_column: Column | None = None  # From --time, or found in a table with no header.

    # The clock.
    clock: Clock = Clock(None, None)
    sampling: Sampling = Sampling()
    timing: Timing = Timing.RISING
    time_unit_is_wrong: bool = False  # The sensors agree only with another unit of time.
    unconfirmed_time_unit: Finding | None = None  # Reported unless the gravity check confirms it.

    # Units.
    scales: Mapping[str, Scale] = field(default_factory=lambda: {"gyro": SI_RATES})
    source: Source = Source()  # The gyro unit, axis maps and mounting that the samples came with.
    resolution: float = 0.0  # rad/s: the quantisation step of the first rates, or 0.
    peak: float = 0.0  # rad/s: the largest absolute value of the first rates, spikes aside.
    rate_limit: float = HARD_LIMIT  # rad/s. A row with a faster rate is invalid.

    @property
    def marks_column(self) -> int | None:
        """The index of the column of per-row Mark flags in imuq's own recordings; else None."""
        return self.header.names.index(MARKS_COLUMN) if MARKS_COLUMN in self.header.names else None

    @property
    def columns(self) -> set[int]:
        """The indices of all the columns that are read."""
        sensors = (column for triple in self.triples.values() for column in triple.columns)
        marks = () if self.marks_column is None else (self.marks_column,)
        return {*sensors, *self.clock.columns, *marks}

    @property
    def format(self) -> str:
        """The format and the recognised logger, for the summary."""
        logger = self.header.logger.name
        return self.header.format + (f", from {logger}" if logger else "")

    def labels(self, sensor: str) -> list[str]:
        """The names of a sensor's columns for messages; `gyro x` and so on if it has none."""
        if triple := self.triples.get(sensor):
            return list(map(self.header.label, triple.columns))
        return [f"{sensor} {axis}" for axis in "xyz"]
