"""From a log to conditioned samples."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from imuq.blocks import Chain, Stage
from imuq.conditioning.axes import Axes
from imuq.conditioning.bursts import Spread
from imuq.conditioning.clipping import Clipping
from imuq.conditioning.clock import Habits, Unwrap
from imuq.conditioning.health import CHECKED_ROWS, GravityCheck, Steps
from imuq.errors import ImuqError
from imuq.readers.interpreter import Interpreter
from imuq.readers.meaning.decide import Meaning
from imuq.readers.sheet import Sheet
from imuq.readers.sources import open_sheet
from imuq.readers.streams import Progress
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings


@dataclass(frozen=True)
class Log:
    """An open log."""

    meaning: Meaning
    blocks: Iterator[Samples]
    narrow: Callable[[], None]
    """Stop reading the accelerometer and the magnetometer."""

    def gyro_blocks(self) -> Iterator[Samples]:
        """The blocks, with the other sensors only for as long as the checks look at them."""
        rows = 0
        for block in self.blocks:
            yield block
            if rows < CHECKED_ROWS <= (rows := rows + len(block)):
                self.narrow()


@contextmanager
def open_log(
    path: str | Path, settings: ReadSettings, report: Report, progress: Progress | None = None
) -> Iterator[Log]:
    """Open a file, or standard input for `-`, as conditioned samples."""
    with open_sheet(path, settings, report, progress) as sheet:
        yield read_sheet(sheet, settings, report)


def read_sheet(sheet: Sheet, settings: ReadSettings, report: Report) -> Log:
    """An open source as conditioned samples."""
    log = interpret(sheet, settings, report)
    return replace(log, blocks=conditioner(log.meaning, settings, report).run(log.blocks))


def interpret(sheet: Sheet, settings: ReadSettings, report: Report) -> Log:
    """An open source as samples in SI units, with the clock and axes as written."""
    interpreter = Interpreter(sheet.heading, settings, report)

    def converted() -> Iterator[Samples | None]:
        yield from map(interpreter.push, sheet.rows)
        yield interpreter.flush()

    def narrow() -> None:
        sheet.wanted = interpreter.narrow()

    blocks = (part for block in converted() if block for part in block.split())
    first = next(blocks, None)
    if first is None or interpreter.meaning is None:
        raise ImuqError(
            f"{sheet.heading.source} has no usable samples. Check its rows, and that "
            "--time, --gyro and --gyro-unit fit them."
        )
    sheet.wanted = interpreter.meaning.columns
    return Log(interpreter.meaning, chain([first], blocks), narrow)


def conditioner(
    meaning: Meaning, settings: ReadSettings, report: Report, gravity: GravityCheck | None = None
) -> Stage[Samples, Samples]:
    """Clock repair, axes and the health checks, for a file or a port."""
    habits = Habits.of(meaning.first_times)
    stages: list[Stage[Samples, Samples]] = []
    stamped = meaning.timebase and not meaning.rate and meaning.marks_column is None
    if meaning.timebase and stamped and settings.timing == "auto":
        stages.append(Unwrap(habits, meaning.timebase.tick, settings.max_gap, report))
        stages.append(Spread(habits, report))
    if settings.axes or settings.accel_axes or settings.mag_axes:
        stages.append(Axes(settings, report))
    stages.append(Clipping(meaning.resolution, report))
    stages.append(Steps(habits.step, report))
    return Chain(*stages, gravity or GravityCheck(settings, report))
