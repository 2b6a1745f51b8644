"""Reading and integrating whole logs."""

import math
import os
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from imuq.api.calls import refuse_others, reporting, take
from imuq.blocks import Floats
from imuq.errors import UsageError
from imuq.pipeline.logs import open_log, read_sheet
from imuq.pipeline.tracking import track_log
from imuq.readers.arrays import array_sheet, as_readings, frame_sheet
from imuq.readers.sources import open_sheet
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings
from imuq.track import Track

if TYPE_CHECKING:
    import pandas


def read_log(path: str | os.PathLike[str], **options: Any) -> Samples:
    """All the samples of a log, in SI units, with the clock repaired.

    The options are the commands' reading options, such as `rate=100` or `gyro_unit="deg/s"`.
    """
    reading = take(ReadSettings, options)
    refuse_others(options)
    with reporting(reading.strict) as report, open_log(os.fspath(path), reading, report) as log:
        return Samples.join(list(log.blocks))


def integrate(
    data: "ArrayLike | pandas.DataFrame | Samples | str | os.PathLike[str]",
    t: ArrayLike | None = None,
    **options: Any,
) -> Track:
    """The track of (n, 3) rates, a DataFrame, Samples, or the log at a path.

    Rates are in rad/s, at times `t` in seconds or at `rate=` Hz; `accel=` and `mag=` take arrays of
    the same shape. The other options are those of `imuq integrate`, such as `gyro_unit="deg/s"`,
    `bias="auto"` or `fuse="6d"`.
    """
    tracking = take(TrackSettings, options)
    is_table = isinstance(data, str | os.PathLike | Samples) or hasattr(data, "iloc")
    if is_table and t is not None:
        raise UsageError("t goes with an array of rates. Name a table's time column with time=.")
    others = {} if is_table else {name: options.pop(name, None) for name in ("accel", "mag")}
    reading = ReadSettings() if isinstance(data, Samples) else take(ReadSettings, options)
    refuse_others(options)
    with reporting(reading.strict) as report:
        if isinstance(data, Samples):
            return _from_samples(data, tracking, report)
        if is_table:
            return _from_table(data, reading, tracking, report)
        return _from_arrays(as_readings("gyro", data), t, others, reading, tracking, report)


def _from_samples(samples: Samples, tracking: TrackSettings, report: Report) -> Track:
    if not samples:
        raise UsageError("There are no samples. Give at least one.")
    if not math.isfinite(samples.t.sum() + samples.gyro.sum()):
        raise UsageError("The samples have times or rates that are not finite. Pass the arrays.")
    blocks = track_log(samples.split(), tracking, report, gyro_unit=1.0)
    return Track.gather(blocks, len(samples))


def _from_table(
    table: Any, reading: ReadSettings, tracking: TrackSettings, report: Report
) -> Track:
    with (
        open_sheet(os.fspath(table), reading, report)
        if isinstance(table, str | os.PathLike)
        else nullcontext(frame_sheet(table))
    ) as sheet:
        log = read_sheet(sheet, reading, report)
        blocks = track_log(log.blocks, tracking, report, log.meaning.gyro_unit, reading.axes)
        return Track.join(list(blocks))


def _from_arrays(
    gyro: Floats,
    t: ArrayLike | None,
    others: dict[str, Any],
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
) -> Track:
    log = read_sheet(array_sheet(t, {"gyro": gyro, **others}), reading, report)
    blocks = track_log(log.blocks, tracking, report, log.meaning.gyro_unit, reading.axes)
    return Track.gather(blocks, len(gyro))
