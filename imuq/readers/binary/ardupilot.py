"""ArduPilot DataFlash logs, through pymavlink."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from imuq.errors import import_extra
from imuq.readers.binary.topics import ACCEL, GYRO, MAG, NO_READING, choose_topic, pack
from imuq.readers.sheet import Heading, Sheet

IMU_MESSAGES = ["IMU", "IMU2", "IMU3"]
SURVEYED_MESSAGES = 100


@contextmanager
def open_dataflash(path: Path, topic: str | None) -> Iterator[Sheet]:
    """One IMU (`IMU`, `IMU2`, …) and the first compass."""
    reader = import_extra("pymavlink.DFReader", "mavlink", f"Reading {path}")
    with closing(reader.DFReader_binary(str(path))) as log:
        first = (log.recv_match(type=IMU_MESSAGES) for _ in range(SURVEYED_MESSAGES))
        topic = choose_topic(path, sorted({_sensor(m) for m in first if m}), topic, default="IMU")
        log.rewind()
        heading = Heading(
            str(path), f"ArduPilot log, topic {topic}", ("time (us)", *GYRO, *ACCEL, *MAG)
        )
        yield Sheet(heading, pack(_messages(log, topic), clocks=1))


def _sensor(message: Any) -> str:
    """Newer firmware numbers its sensors in a field, where older has IMU2 and MAG2 messages."""
    instance = getattr(message, "I", 0)
    return f"{message.get_type()}{instance + 1 if instance else ''}"


def _messages(log: Any, topic: str) -> Iterator[tuple[float, ...]]:
    field: tuple[float, ...] = NO_READING
    while m := log.recv_match(type=[*IMU_MESSAGES, "MAG"]):
        if _sensor(m) == "MAG":
            field = m.MagX, m.MagY, m.MagZ
        elif _sensor(m) == topic:
            time = m.TimeUS if hasattr(m, "TimeUS") else m.TimeMS * 1000
            yield time, m.GyrX, m.GyrY, m.GyrZ, m.AccX, m.AccY, m.AccZ, *field
            field = NO_READING
