"""Bags and flight logs, written here from simulated samples."""

import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from imuq.errors import ImuqError
from tests.tables import read, save, wobble

T, GYRO = wobble(60)
MICROSECONDS = np.rint(1e6 * (T + 1)).astype(int).tolist()


def write_bag(path, topics, ros=2, storage="sqlite3", nested=False, stamped=True):
    store = get_typestore(Stores.ROS1_NOETIC if ros == 1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("sensor_msgs/Imu imu", "demo/msg/Wrapped"))
    kind = "demo/msg/Wrapped" if nested else "sensor_msgs/msg/Imu"
    make = lambda name, *values: store.types[name](*values)  # noqa: E731
    plugin = rosbag2.StoragePlugin[storage.upper()]
    writer = (
        rosbag1.Writer(path) if ros == 1 else rosbag2.Writer(path, version=9, storage_plugin=plugin)
    )
    with writer:
        for topic, sign in topics.items():
            connection = writer.add_connection(topic, kind, typestore=store)
            for time, rates in zip(MICROSECONDS, sign * GYRO, strict=True):
                stamp = make("builtin_interfaces/msg/Time", *divmod(time * 1000 * stamped, 10**9))
                message = make(
                    "sensor_msgs/msg/Imu",
                    make("std_msgs/msg/Header", *[0] * (ros == 1), stamp, "imu"),
                    make("geometry_msgs/msg/Quaternion", 0.0, 0.0, 0.0, 1.0),
                    np.zeros(9),
                    make("geometry_msgs/msg/Vector3", *rates),
                    np.zeros(9),
                    make("geometry_msgs/msg/Vector3", 0.0, 0.0, 9.8),
                    np.zeros(9),
                )
                serialize = store.serialize_ros1 if ros == 1 else store.serialize_cdr
                data = serialize(make(kind, message) if nested else message, kind)
                writer.write(connection, time * 1000 + 5 * 10**9, data)
    return path


def ulog():
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    fields = b"sensor_combined:uint64_t timestamp;float[3] gyro_rad;"
    rows = (struct.pack("<HQ3f", 0, time, *g) for time, g in zip(MICROSECONDS, GYRO, strict=True))
    start = b"ULog\x01\x12\x35\x01" + bytes(8) + message("F", fields)
    return (
        start
        + message("A", bytes(3) + b"sensor_combined")
        + b"".join(message("D", r) for r in rows)
    )


def dataflash():
    def define(*fields):
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *fields)

    data = define(128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns")
    data += define(9, 36, b"IMU", b"QBffffff", b"TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ")
    for time, rates in zip(MICROSECONDS, GYRO, strict=True):
        for instance, sign in enumerate([1, -1]):
            data += b"\xa3\x95\x09" + struct.pack(
                "<QB6f", time, instance, *sign * rates, 0, 0, -9.8
            )
    return data


def assert_read(path, start=1, sign=1, **options):
    samples, _ = read(path, **options)
    assert_allclose(samples.t, start + T)
    assert_allclose(samples.gyro, sign * GYRO, atol=1e-7)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"), [("a.bag", {"ros": 1}), ("a", {}), ("a", {"storage": "mcap"})]
)
def test_bags(tmp_path, name, kind, nested):
    path = write_bag(tmp_path / name, {"/imu": 1}, nested=nested, **kind)
    assert_read(path)
    for inner in path.glob("a*") if path.is_dir() else ():
        assert_read(inner)


def test_a_bag_with_empty_stamps_goes_by_its_own_clock(tmp_path):
    assert_read(write_bag(tmp_path / "a", {"/imu": 1}, stamped=False), start=6)


def test_several_topics_need_a_choice(tmp_path):
    path = write_bag(tmp_path / "a.bag", {"/left": 1, "/right": -1}, ros=1)
    with pytest.raises(ImuqError, match=r"/left, /right.*--topic"):
        read(path)
    assert_read(path, sign=-1, topic="/right")


def test_px4(tmp_path):
    assert_read(save(tmp_path / "a.ulg", ulog()))


def test_ardupilot(tmp_path):
    assert_read(save(tmp_path / "a.bin", dataflash()))
    assert_read(tmp_path / "a.bin", sign=-1, topic="IMU2")


@pytest.mark.parametrize(
    "start", [b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", ulog()[:9], b"\xa3\x95\x80"]
)
def test_damage_gets_a_message(tmp_path, capfd, start):
    with pytest.raises(ImuqError, match=r"a\.bag"):
        read(save(tmp_path / "a.bag", start + bytes(range(200))))
    assert not capfd.readouterr().out


def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(ImuqError, match=r"imuq\[px4\].*pip install"):
        read(save(tmp_path / "a.ulg", ulog()))
