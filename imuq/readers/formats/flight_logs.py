"""Flight logs: PX4's, through pyulog and in memory, and ArduPilot's, through pymavlink."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from imuq.errors import import_extra
from imuq.readers.formats.events import instance_name
from imuq.readers.formats.files import ByteStream
from imuq.readers.table import AXIS_NAMES, Header, Rows, Streams, Table, pack
from imuq.stream import BLOCK_ROWS

PX4_FIELDS = {
    "sensor_combined": {
        "gyro": "gyro_rad[{i}]",
        "accel": "accelerometer_m_s2[{i}]",
        "mag": "magnetometer_ga[{i}]",
    },
    "vehicle_angular_velocity": {"gyro": "xyz[{i}]"},
    "vehicle_acceleration": {"accel": "xyz[{i}]"},
    "vehicle_magnetometer": {"mag": "magnetometer_ga[{i}]"},
    "sensor_gyro": {"gyro": "{axis}"},
    "sensor_accel": {"accel": "{axis}"},
}
# PX4 logs its `sensor_` topics once a second by default. They are then read only by name.
LONGEST_STEP_US = 500_000


@contextmanager
def open_ulog(path: Path, wanted: str | None, _report: object) -> Iterator[Streams]:
    """Yield a stream for each sensor topic of a PX4 log; further instances are like
    `sensor_gyro:1`. A `sensor_gyro` or `sensor_accel` under 2 Hz is omitted unless `wanted`."""
    pyulog = import_extra("pyulog", "px4", f"Reading {path}")
    with path.open("rb") as file:
        log = pyulog.ULog(file, list(PX4_FIELDS))

    def table_of(name: str, topic: Any) -> Table:
        time = topic.data.get("timestamp_sample", topic.data["timestamp"]).astype(np.int64)
        columns = {"timestamp (us)": time}
        for sensor, pattern in PX4_FIELDS[topic.name].items():
            fields = [pattern.format(i=i, axis=axis) for i, axis in enumerate("xyz")]
            if fields[0] in topic.data:
                columns |= zip(AXIS_NAMES[sensor], map(topic.data.get, fields), strict=True)
        header = Header(str(path), f"PX4 ULog, topic {name}", tuple(columns), stream=name)
        return Table(header, Rows(dict(enumerate(columns.values()))).split(BLOCK_ROWS))

    streams: Streams = {}
    for topic in log.data_list:
        name, stamps = f"{topic.name}:{topic.multi_id}".removesuffix(":0"), topic.data["timestamp"]
        slow = np.ptp(stamps) > LONGEST_STEP_US * len(stamps)
        if not (slow and topic.name in ("sensor_gyro", "sensor_accel")) or name == wanted:
            streams[name] = partial(table_of, name, topic)
    yield streams


ARDUPILOT_FIELDS = {"gyro": "Gyr", "accel": "Acc", "mag": "Mag"}
ARDUPILOT_TYPES = re.compile(r"(IMU|GYR|ACC|MAG)\d?")
SURVEYED_MESSAGES = 100


@contextmanager
def open_dataflash(path: Path, *_topic_and_report: object) -> Iterator[Streams]:
    """Yield streams of ArduPilot's IMU, GYR, ACC and MAG messages, one per instance (`IMU2`)."""
    reader = import_extra("pymavlink.DFReader", "mavlink", f"Reading {path}")

    def messages(kind: str) -> Iterator[tuple[str, Any]]:
        """Rewind the log, and yield (instance name, message) for each message of this type."""
        log.rewind()
        for message in iter(lambda: log.recv_match(type=[kind]), None):
            yield instance_name(kind, getattr(message, "I", 0)), message

    def table_of(name: str, kind: str, first: Any) -> Table:
        """The Table of instance `name` of message type `kind`, with the fields that `first` has."""
        sensors = {s: field for s, field in ARDUPILOT_FIELDS.items() if hasattr(first, f"{field}X")}
        fields = [field + axis for field in sensors.values() for axis in "XYZ"]
        clock = next(field for field in ("SampleUS", "TimeUS", "TimeMS") if hasattr(first, field))
        to_us = 1000 if clock == "TimeMS" else 1
        rows = (
            [getattr(message, clock) * to_us, *(getattr(message, field) for field in fields)]
            for instance, message in messages(kind)
            if instance == name
        )
        names = ("time (us)", *chain.from_iterable(map(AXIS_NAMES.__getitem__, sensors)))
        header = Header(str(path), f"ArduPilot log, topic {name}", names, stream=name)
        return Table(header, pack(rows, clocks=1))

    with closing(reader.DFReader_binary(str(path))) as log:
        yield {
            name: partial(table_of, name, kind, message)
            for kind in sorted(filter(ARDUPILOT_TYPES.fullmatch, log.name_to_id))
            for name, message in islice(messages(kind), SURVEYED_MESSAGES)
        }


# A ground station's telemetry log: each MAVLink frame follows its time of arrival.

TLOG_STAMP = re.compile(rb"(?s)\0[\x03-\x0f].{6}(?=[\xfd\xfe])")  # Big-endian µs since 1970.
_LONGEST_ENTRY = 288  # Bytes in a timestamp and the longest frame.


def is_tlog(head: bytes) -> bool:
    """Whether a file starts with two MAVLink frames, each after an 8-byte timestamp."""
    return bool(TLOG_STAMP.match(head) and TLOG_STAMP.match(head, _frame_end(head, 8)))


def without_stamps(stream: ByteStream) -> Iterator[bytes]:
    """Yield a telemetry log's MAVLink frames, in chunks, without the timestamps between them."""
    data = b""
    for chunk in chain([stream.head], stream.rest):
        data, frames, at = data + chunk, [], 0
        while stamp := TLOG_STAMP.search(data, at):
            if (end := _frame_end(data, stamp.end())) > len(data):
                break
            frames.append(data[stamp.end() : (at := end)])
        data = data[max(at, len(data) - _LONGEST_ENTRY) :]  # Keep what may be an unfinished entry.
        yield b"".join(frames)


def _frame_end(data: bytes, at: int) -> int:
    """The index after the MAVLink 1 or 2 frame that starts at `at`, going by its header."""
    version, length, flags = data[at : at + 3].ljust(3, b"\0")
    return at + length + (8 if version == 0xFE else 12 + 13 * (flags & 1))  # 13: a signature.
