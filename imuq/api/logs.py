"""Reading and integrating whole logs."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from imuq.api.calls import refuse_others, reporting, take
from imuq.blocks import LARGE_BLOCK_ROWS
from imuq.errors import UsageError
from imuq.pipeline.logs import open_log, read_sheet
from imuq.pipeline.tracking import track_log
from imuq.readers.arrays import array_sheet, frame_sheet
from imuq.readers.sheet import Sheet
from imuq.readers.sources import open_sheet
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings
from imuq.settings.tracking import TrackSettings
from imuq.threads import read_ahead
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
    is_path, is_frame = isinstance(data, str | os.PathLike), hasattr(data, "iloc")
    if t is not None and (is_path or is_frame or isinstance(data, Samples)):
        raise UsageError("t goes with an array of rates. Name a table's time column with time=.")
    if isinstance(data, Samples):
        refuse_others(options)
        with reporting() as report:
            return _track(data, tracking, report)

    sensors = {} if is_path or is_frame else {s: options.pop(s, None) for s in ("accel", "mag")}
    reading = take(ReadSettings, options)
    refuse_others(options)
    with reporting(reading.strict) as report, _open(data, t, sensors, reading, report) as sheet:
        log = read_sheet(sheet, reading, report, LARGE_BLOCK_ROWS)
        unit = log.meaning.gyro_unit
        if not sensors:
            return Track.join(list(track_log(log.blocks, tracking, report, unit, reading.axes)))
        blocks = track_log(read_ahead(log.blocks), tracking, report, unit, reading.axes)
        return Track.gather(read_ahead(blocks), most=np.size(data) // 3)


def _track(samples: Samples, tracking: TrackSettings, report: Report) -> Track:
    if not samples:
        raise UsageError("There are no samples. Give at least one.")
    return Track.gather(
        track_log(samples.split(LARGE_BLOCK_ROWS), tracking, report, 1.0), len(samples)
    )


def _open(
    data: Any, t: ArrayLike | None, sensors: dict[str, Any], reading: ReadSettings, report: Report
) -> AbstractContextManager[Sheet]:
    if sensors:
        return nullcontext(array_sheet(t, {"gyro": data, **sensors}))
    if isinstance(data, str | os.PathLike):
        return open_sheet(os.fspath(data), reading, report)
    return nullcontext(frame_sheet(data))
