"""PX4 ULog files, through pyulog, which holds the topics that it is asked for in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.blocks import BLOCK_ROWS
from imuq.errors import import_extra
from imuq.readers.binary.topics import ACCEL, GYRO, MAG, choose_topic
from imuq.readers.sheet import Heading, Rows, Sheet


def _indexed(field: str) -> tuple[str, ...]:
    return tuple(f"{field}[{axis}]" for axis in range(3))


GYRO_FIELDS = {
    "sensor_combined": _indexed("gyro_rad"),
    "vehicle_angular_velocity": _indexed("xyz"),
    "sensor_gyro": ("x", "y", "z"),
}
ACCEL_FIELDS = _indexed("accelerometer_m_s2")
MAG_FIELDS = _indexed("magnetometer_ga")
MAG_TOPIC = "vehicle_magnetometer"


@contextmanager
def open_ulog(path: Path, topic: str | None) -> Iterator[Sheet]:
    """A gyro topic; further instances of one are named like `sensor_gyro:1`."""
    pyulog = import_extra("pyulog", "px4", f"Reading {path}")
    with path.open("rb") as file:
        log = pyulog.ULog(file, [*GYRO_FIELDS, MAG_TOPIC])
    tables = {f"{d.name}:{d.multi_id}".removesuffix(":0"): d.data for d in log.data_list}
    gyros = sorted(name for name in tables if not name.startswith(MAG_TOPIC))
    topic = choose_topic(path, gyros, topic, default="sensor_combined")

    table = tables[topic]
    time = table.get("timestamp_sample", table["timestamp"]).astype(np.int64)
    columns = {"timestamp (us)": time}
    columns |= zip(GYRO, (table[f] for f in GYRO_FIELDS[topic.split(":")[0]]), strict=True)
    if ACCEL_FIELDS[0] in table:
        columns |= zip(ACCEL, (table[field] for field in ACCEL_FIELDS), strict=True)
    if compass := table if MAG_FIELDS[0] in table else tables.get(MAG_TOPIC):
        readings = (_onto(time, compass["timestamp"], compass[field]) for field in MAG_FIELDS)
        columns |= zip(MAG, readings, strict=True)

    blocks = Rows(dict(enumerate(columns.values()))).split(BLOCK_ROWS)
    yield Sheet(Heading(str(path), f"PX4 ULog, topic {topic}", tuple(columns)), blocks)


def _onto(time: NDArray[Any], own_time: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """Put each of a slower sensor's values in the first row that is not before it."""
    column = np.full(len(time) + 1, np.nan)
    column[np.searchsorted(time, own_time.astype(np.int64))] = values
    return column[:-1]
