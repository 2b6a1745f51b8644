"""ROS 1 bags, ROS 2 bags and MCAP files, through rosbags."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

from imuq.errors import import_extra
from imuq.readers.binary.topics import ACCEL, GYRO, MAG, NO_READING, choose_topic, pack
from imuq.readers.sheet import Heading, Sheet

IMU = "sensor_msgs/msg/Imu"
FIELD = "sensor_msgs/msg/MagneticField"
DEEPEST_NESTING = 4

Routes = dict[str, tuple[str, ...]]
"""For each topic, the fields that lead from its message to the part that is wanted."""


@contextmanager
def open_bag(path: Path, topic: str | None) -> Iterator[Sheet]:
    """The Imu messages of a topic, bare or inside a custom type, with the bag's magnetometer."""
    highlevel = import_extra("rosbags.highlevel", "ros", f"Reading {path}")
    typesys = import_extra("rosbags.typesys", "ros", f"Reading {path}")
    standard_types = typesys.get_typestore(typesys.Stores.LATEST)
    with highlevel.AnyReader([path], default_typestore=standard_types) as bag:
        imus, fields = _routes(bag, IMU), _routes(bag, FIELD)
        topic = choose_topic(path, sorted(imus), topic)
        if topic in fields:
            fields = {topic: fields[topic]}
        elif len(fields) > 1 or len(imus) > 1:  # Which belongs to this IMU is unknown.
            fields = {}
        names = ("header stamp (ns)", "bag time (ns)", *GYRO, *ACCEL, *(MAG if fields else ()))
        heading = Heading(str(path), f"ROS {2 if bag.is2 else 1} bag, topic {topic}", names)
        yield Sheet(heading, pack(_messages(bag, {topic: imus[topic]}, fields), clocks=2))


def _routes(bag: Any, wanted: str) -> Routes:
    def route(kind: str, depth: int) -> tuple[str, ...] | None:
        if kind == wanted:
            return ()
        for name, (_, inner) in bag.typestore.fielddefs.get(kind, ((), ()))[1] if depth else ():
            if isinstance(inner, str) and (rest := route(inner, depth - 1)) is not None:
                return (name, *rest)
        return None

    found = {c.topic: route(c.msgtype, DEEPEST_NESTING) for c in bag.connections}
    return {topic: fields for topic, fields in found.items() if fields is not None}


def _messages(bag: Any, imus: Routes, fields: Routes) -> Iterator[tuple[float, ...]]:
    connections = [c for c in bag.connections if c.topic in imus or c.topic in fields]
    field: tuple[float, ...] = NO_READING
    for connection, received, data in bag.messages(connections):
        message = bag.deserialize(data, connection.msgtype)
        if connection.topic in fields:
            field = _xyz(reduce(getattr, fields[connection.topic], message).magnetic_field)
        if connection.topic in imus:
            imu = reduce(getattr, imus[connection.topic], message)
            stamp = _stamp(imu) or _stamp(message)
            sensors = *_xyz(imu.angular_velocity), *_xyz(imu.linear_acceleration)
            yield stamp, received, *sensors, *(field if fields else ())
            field = NO_READING


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _stamp(message: Any) -> int:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return stamp.sec * 10**9 + stamp.nanosec if stamp else 0
