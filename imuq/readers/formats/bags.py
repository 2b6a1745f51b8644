"""ROS 1 bags, ROS 2 bags and MCAP files, through rosbags. Each sensor's topic is a stream.
A route is the field names that lead into a message, as ("imu", "angular_velocity")."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial, reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from imuq.errors import ImuqError, import_extra, printable
from imuq.readers.columns import role_of
from imuq.readers.table import AXIS_NAMES, Header, Streams, Table, pack
from imuq.report import Report

FIELDS = {
    "sensor_msgs/msg/Imu": {"gyro": "angular_velocity", "accel": "linear_acceleration"},
    "sensor_msgs/msg/MagneticField": {"mag": "magnetic_field"},
}
VECTOR = "geometry_msgs/msg/Vector3Stamped"  # It holds the sensor that its topic names.
MAX_NESTING = 4
SURVEYED_MESSAGES = 50
IN_G = 0.8, 1.25  # A median norm of the acceleration in this range is in g, as Livox gives it.


@contextmanager
def open_bag(path: Path, _unused_topic: str | None, report: Report) -> Iterator[Streams]:
    """Yield a stream for each topic with sensor data, which may be nested in a custom type."""
    ros = 2  # The version of ROS.
    if path.is_file():
        with path.open("rb") as file:
            ros -= file.read(7) == b"#ROSBAG"  # Only a ROS 1 bag starts so.
    with import_extra(f"rosbags.rosbag{ros}", "ros", f"Reading {path}").Reader(path) as bag:
        topics = {c.topic: _Topic(bag, ros, c) for c in bag.connections}
        streams: Streams = {
            n: partial(t.table, path, report) for n, t in topics.items() if t.fields
        }
        unknown = sorted({topic.msgtype for topic in topics.values() if not topic.has_typedef})
        if unknown and not any("gyro" in topic.fields for topic in topics.values()):
            raise ImuqError(
                f"{path} is a ROS {ros} bag that lacks the definitions of its types "
                f"({printable(', '.join(unknown), 200)}), and has no sensor_msgs/Imu topic",
                "Where those types are installed, play it and record it again as MCAP, "
                "or export the IMU's topic as CSV.",
            )
        yield streams


class _Topic:
    """A bag's topic. It has its own type definitions, so another topic's bad one does no harm."""

    def __init__(self, bag: Any, ros: int, connection: Any) -> None:
        self._bag, self._ros = bag, ros  # The rosbags reader, and the version of ROS: 1 or 2.
        self._name, self.msgtype = connection.topic, connection.msgtype
        self._store = _typestore(connection)
        self.has_typedef = bool(connection.msgdef.data) or self.msgtype in self._store.fielddefs
        routes = ((kind, self._route(self.msgtype, kind, MAX_NESTING)) for kind in FIELDS)
        found = [(route, FIELDS[kind]) for kind, route in routes if route is not None]
        if self.msgtype == VECTOR and (role := role_of(self._name)) in AXIS_NAMES:
            found = [((), {str(role): "vector"})]
        # For each sensor in the topic, the route to its x, y, z vector.
        self.fields = {s: (*route, field) for route, fields in found for s, field in fields.items()}

    def _route(self, msgtype: str, wanted: str, depth: int) -> tuple[str, ...] | None:
        """The route from `msgtype` to a field of the type `wanted`, at most `depth` levels down. It
        is empty if they are the same type, and None if there is none or a type is undefined."""
        if msgtype not in self._store.fielddefs or msgtype == wanted:
            return () if msgtype in self._store.fielddefs else None
        for name, (_, inner) in self._store.fielddefs[msgtype][1] if depth else ():
            rest = self._route(inner, wanted, depth - 1) if isinstance(inner, str) else None
            if rest is not None:
                return (name, *rest)
        return None

    def _messages(self) -> Any:
        """A generator of (time of recording in ns, deserialized message) for the topic."""
        read = self._store.deserialize_ros1 if self._ros == 1 else self._store.deserialize_cdr
        connections = [c for c in self._bag.connections if c.topic == self._name]
        return ((t, read(data, self.msgtype)) for _, t, data in self._bag.messages(connections))

    def table(self, path: Path, report: Report) -> Table:
        """The topic as a Table: the header's stamp, the bag time, and each sensor's x, y and z. A
        sensor that is marked absent (covariance −1) is left out, or warned of if it has values."""
        with closing(self._messages()) as messages:
            first = [message for _, message in islice(messages, SURVEYED_MESSAGES)]
        names, routes = ["header stamp (ns)", "bag time (ns)"], []
        for sensor, route in self.fields.items() if first else ():
            norms = np.linalg.norm([_xyz(message, route) for message in first], axis=1)
            covariance = getattr(_field_at(first[0], route[:-1]), f"{route[-1]}_covariance", [0])
            if covariance[0] == -1 and not np.any(norms > 0):  # Marked absent, and all zero.
                continue
            if covariance[0] == -1:
                absent = f"{self._name} marks its {route[-1]} as absent, by a covariance of −1"
                remedy = "They were used. Check that the driver means them as readings."
                report.warn("covariance", f"{absent}, yet has values there", remedy)
            in_g = sensor == "accel" and IN_G[0] < np.median(norms) < IN_G[1]  # Drops the unit.
            names += [name.removesuffix(" (m/s2)" * bool(in_g)) for name in AXIS_NAMES[sensor]]
            routes.append(route)

        def row_of(bag_ns: int, message: Any) -> list[float]:
            """[header stamp in ns, bag time in ns, then each sensor's x, y, z] for one message."""
            stamp = _stamp(_field_at(message, routes[0][:-1])) or _stamp(message)
            return [stamp, bag_ns, *(value for route in routes for value in _xyz(message, route))]

        kind = f"ROS {self._ros} bag, topic {self._name}"
        rows = pack((row_of(*found) for found in self._messages()) if routes else (), clocks=2)
        return Table(Header(str(path), kind, tuple(names), stream=self._name), rows)


def _typestore(connection: Any) -> Any:
    """A rosbags store of the type definitions that the bag has for this connection. It is empty if
    they name no sensor type or are invalid. If the bag has none, it has the standard types."""
    from rosbags import typesys

    if not (text := connection.msgdef.data):
        return typesys.get_typestore(typesys.Stores.LATEST)
    store = typesys.get_typestore(typesys.Stores.EMPTY)
    if re.search(r"\b(Imu|MagneticField|Vector3Stamped)\b", f"{connection.msgtype} {text}"):
        with suppress(typesys.TypesysError):
            if connection.msgdef.format.name == "MSG":
                store.register(typesys.get_types_from_msg(text, connection.msgtype))
            else:
                for part in filter(None, re.split(r"={80}\nIDL: .*\n", text)):
                    store.register(typesys.get_types_from_idl(part))
    return store


def _field_at(message: Any, route: tuple[str, ...]) -> Any:
    """The nested field of a message at a route of names."""
    return reduce(getattr, route, message)


def _xyz(message: Any, route: tuple[str, ...]) -> tuple[float, float, float]:
    vector = _field_at(message, route)
    return vector.x, vector.y, vector.z


def _stamp(message: Any) -> int:
    """A message's header stamp in ns; 0 if it has none."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return stamp.sec * 10**9 + stamp.nanosec if stamp else 0
