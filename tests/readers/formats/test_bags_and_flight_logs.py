"""Bags and flight logs, written here from simulated samples."""

import sqlite3
import struct
import sys
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymavlink.dialects.v20 import ardupilotmega
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from imuq.errors import ImuqError
from imuq.readers.formats import files
from tests.tables import lines, read, save, wobble

T, GYRO = wobble(60)
MICROSECONDS = np.rint(1e6 * (T + 1)).astype(int).tolist()


def write_bag(
    path,
    topics,
    ros=2,
    storage="sqlite3",
    nested=False,
    stamped=True,
    up=9.8,
    more=None,
    absent=None,
):
    """Each topic's sign multiplies the rates. 0 stands for no gyro, as `up` does for no gravity.

    `absent` overrides whether the covariance marks the gyro as absent.
    """
    store = get_typestore(Stores.ROS1_NOETIC if ros == 1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("sensor_msgs/Imu imu", "demo/msg/Wrapped"))
    kind = "demo/msg/Wrapped" if nested else "sensor_msgs/msg/Imu"
    make = lambda name, *values: store.types[name](*values)  # noqa: E731
    plugin = rosbag2.StoragePlugin[storage.upper()]
    writer = (
        rosbag1.Writer(path) if ros == 1 else rosbag2.Writer(path, version=9, storage_plugin=plugin)
    )
    with writer:
        if more:
            more(writer, store)
        for topic, sign in topics.items():
            accel_z = up.get(topic, 9.8) if isinstance(up, dict) else up
            connection = writer.add_connection(topic, kind, typestore=store)
            for time, rates in zip(MICROSECONDS, sign * GYRO, strict=True):
                stamp = make("builtin_interfaces/msg/Time", *divmod(time * 1000 * stamped, 10**9))
                message = make(
                    "sensor_msgs/msg/Imu",
                    make("std_msgs/msg/Header", *[0] * (ros == 1), stamp, "imu"),
                    make("geometry_msgs/msg/Quaternion", 0.0, 0.0, 0.0, 1.0),
                    np.zeros(9),
                    make("geometry_msgs/msg/Vector3", *rates),
                    np.full(9, -float(sign == 0 if absent is None else absent)),
                    make("geometry_msgs/msg/Vector3", 0.0, 0.0, accel_z),
                    np.full(9, -float(accel_z == 0)),
                )
                serialize = store.serialize_ros1 if ros == 1 else store.serialize_cdr
                data = serialize(make(kind, message) if nested else message, kind)
                writer.write(connection, time * 1000 + 5 * 10**9, data)
    return path


def magnetometer_topic(writer, store):
    """Add a magnetometer topic whose stamps are on another clock than the IMU's."""
    kind, types = "sensor_msgs/msg/MagneticField", store.types
    connection = writer.add_connection("/imu/mag", kind, typestore=store)
    for time in MICROSECONDS[::10]:
        stamp = types["builtin_interfaces/msg/Time"](10**9, time * 100)
        field = types["geometry_msgs/msg/Vector3"](time, 2.0, 3.0)
        message = types[kind](types["std_msgs/msg/Header"](stamp, ""), field, np.zeros(9))
        writer.write(connection, time * 1000 + 5 * 10**9, store.serialize_cdr(message, kind))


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


def ulog_with_slow_topics(step=10**6):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    topics = {
        b"vehicle_angular_velocity": (b"float[3] xyz;", MICROSECONDS),
        b"vehicle_magnetometer": (b"float[3] magnetometer_ga;", MICROSECONDS[::10]),
        b"sensor_gyro": (b"float x;float y;float z;", range(step, 10 * step, step)),
    }
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    for name, (fields, _) in topics.items():
        data += message("F", name + b":uint64_t timestamp;" + fields)
    for number, (name, (_, times)) in enumerate(topics.items()):
        data += message("A", struct.pack("<BH", 0, number) + name)
        for time, values in zip(times, GYRO, strict=False):
            data += message("D", struct.pack("<HQ3f", number, time, *values))
    return data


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


def raw_dataflash():
    def define(*fields):
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *fields)

    data = define(128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns")
    data += define(9, 32, b"GYR", b"QBQfff", b"TimeUS,I,SampleUS,GyrX,GyrY,GyrZ")
    data += define(10, 32, b"ACC", b"QBQfff", b"TimeUS,I,SampleUS,AccX,AccY,AccZ")
    for time, rates in zip(MICROSECONDS, GYRO, strict=True):
        for kind, instance, values in (9, 0, rates), (10, 1, (0, 9.8, 0)), (10, 0, (0, 0, -9.8)):
            data += b"\xa3\x95" + struct.pack("<BQBQ3f", kind, time + 77, instance, time, *values)
    return data


def assert_read(path, start=1, sign=1, **options):
    samples, _ = read(path, **options)
    assert_allclose(samples.t, start + T)
    assert_allclose(samples.gyro, sign * GYRO, atol=1e-7)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"), [("a.bag", {"ros": 1}), ("a", {}), ("a", {"storage": "mcap"})]
)
def test_ros_1_ros_2_and_mcap_bags_are_read(tmp_path, name, kind, nested):
    path = write_bag(tmp_path / name, {"/imu": 1}, nested=nested, **kind)
    assert_read(path)
    for inner in path.glob("a*") if path.is_dir() else ():
        assert_read(inner)


def test_a_bag_with_empty_stamps_uses_its_recording_times(tmp_path):
    assert_read(write_bag(tmp_path / "a", {"/imu": 1}, stamped=False), start=6)


def test_several_topics_need_a_choice(tmp_path):
    path = write_bag(tmp_path / "a.bag", {"/left": 1, "/right": -1}, ros=1)
    with pytest.raises(ImuqError, match=r"/left, /right.*--topic"):
        read(path)
    assert_read(path, sign=-1, topic="/right")


def test_the_raw_topic_is_read_with_the_magnetometer(tmp_path):
    path = write_bag(tmp_path / "a", {"/imu/data": -1, "/imu/data_raw": 1}, more=magnetometer_topic)
    assert_read(path)
    assert read(path)[0].mag[::10, 0].tolist() == MICROSECONDS[::10]


def test_gyro_and_accelerometer_topics_are_joined(tmp_path):
    topics = {"/camera/gyro/sample": 1, "/camera/accel/sample": 0}
    path = write_bag(tmp_path / "a", topics, up={"/camera/gyro/sample": 0})
    assert_read(path)
    assert_allclose(read(path)[0].accel[:, 2], 9.8)


def test_a_gyro_marked_absent_by_its_covariance_is_an_error(tmp_path):
    with pytest.raises(ImuqError, match="holds no gyro data"):
        read(write_bag(tmp_path / "a", {"/imu": 0}))


def test_an_acceleration_near_1_is_read_as_g(tmp_path):
    samples, _ = read(write_bag(tmp_path / "a", {"/livox/imu": 1}, up=1.0))
    assert_allclose(samples.accel[:, 2], 9.80665)


def test_another_topics_bad_definition_is_ignored(tmp_path):
    def broken(writer, _):
        for name, text in ("A", "what is this?!"), ("B", "sensor_msgs/Imu ? imu"):
            writer.add_connection(f"/{name}", f"demo/msg/{name}", msgdef=text, md5sum="0" * 32)

    assert_read(write_bag(tmp_path / "a.bag", {"/imu": 1}, ros=1, more=broken))


def test_a_bag_without_definitions_is_read_only_with_standard_types(tmp_path):
    for nested in False, True:
        path = write_bag(tmp_path / str(nested), {"/imu": 1}, nested=nested)
        with closing(sqlite3.connect(next(path.glob("*.db3")))) as database:
            database.executescript(
                "DROP TABLE message_definitions; UPDATE schema SET schema_version = 3"
            )
    assert_read(tmp_path / "False")
    with pytest.raises(ImuqError, match=r"lacks the definitions.*demo/msg/Wrapped"):
        read(tmp_path / "True")


def vector_bag(path, topics, definition=None):
    """A ROS 2 bag of stamped vectors. Its own clock is 5 s ahead of the stamps."""
    store, kind = get_typestore(Stores.ROS2_HUMBLE), "geometry_msgs/msg/Vector3Stamped"
    with rosbag2.Writer(path, version=9) as writer:
        for topic, vectors in topics.items():
            given = {"msgdef": definition, "rihs01": "RIHS01_" + "0" * 64} if definition else {}
            connection = writer.add_connection(topic, kind, **given or {"typestore": store})
            for time, vector in zip(MICROSECONDS, vectors, strict=False):
                data = b"\0\1\0\0" + struct.pack(
                    "<iII4x3d", *divmod(time * 1000, 10**9), 1, *vector
                )
                writer.write(connection, time * 1000 + 5 * 10**9, data)
    return path


def test_a_stamped_vector_is_the_sensor_that_its_topic_names(tmp_path):
    topics = {"/velocity": -GYRO, "/gyro": GYRO, "/gravity": -GYRO, "/mag": 2 * GYRO, "/acc": []}
    assert_read(path := vector_bag(tmp_path / "a", topics))
    samples, report = read(path)
    assert samples.accel is None
    assert "has no rows" in report.hints["stream"].message
    assert_allclose(samples.mag, 2 * GYRO)


def test_a_bag_with_no_gyro_lists_the_sensors_that_it_has(tmp_path):
    def chatter(writer, store):
        writer.add_connection("/chatter", "std_msgs/msg/String", typestore=store)

    with pytest.raises(ImuqError, match=r"holds no gyro data \(found: /mag\)"):
        read(vector_bag(tmp_path / "a", {"/mag": GYRO}))
    with pytest.raises(ImuqError, match=r"holds no gyro data \(found: no sensors\)"):
        read(write_bag(tmp_path / "b", {}, more=chatter))


def test_definitions_may_be_in_idl(tmp_path):
    structs = {
        "geometry_msgs/msg/Vector3Stamped": "std_msgs::msg::Header header; "
        "geometry_msgs::msg::Vector3 vector;",
        "std_msgs/msg/Header": "builtin_interfaces::msg::Time stamp; string frame_id;",
        "builtin_interfaces/msg/Time": "int32 sec; uint32 nanosec;",
        "geometry_msgs/msg/Vector3": "double x; double y; double z;",
    }
    definition = "".join(
        "{}\nIDL: {}\nmodule {} {{ module {} {{ struct {} {{ {} }}; }}; }};\n".format(
            "=" * 80, name, *name.split("/"), fields
        )
        for name, fields in structs.items()
    )
    assert_read(vector_bag(tmp_path / "a", {"/gyro": GYRO}, definition=definition))


def test_a_topic_named_for_a_sensor_is_read_by_its_type(tmp_path):
    assert_read(write_bag(tmp_path / "a", {"/accel": 1}))


def test_nonzero_rates_marked_absent_by_their_covariance_are_used_with_a_warning(tmp_path):
    assert_read(path := write_bag(tmp_path / "a", {"/imu": 1}, absent=True))
    assert "/imu marks its angular_velocity" in read(path)[1].warnings["covariance"].message


def test_a_gyro_that_reads_zero_is_still_a_gyro(tmp_path):
    assert_read(path := write_bag(tmp_path / "a", {"/imu": 0}, absent=False), sign=0)
    assert "covariance" not in read(path)[1].warnings


@pytest.mark.parametrize("accel_z", [0.7, 1.4])
def test_an_accelerometer_that_is_not_near_1_is_in_si_units(tmp_path, accel_z):
    samples, _ = read(write_bag(tmp_path / "a", {"/imu": 1}, up=accel_z))
    assert_allclose(samples.accel[:, 2], accel_z)


def test_an_old_ardupilot_log_counts_milliseconds(tmp_path):
    data = b"".join(
        b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *fields)
        for fields in [
            (128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns"),
            (9, 19, b"IMU", b"Ifff", b"TimeMS,GyrX,GyrY,GyrZ"),
        ]
    )
    for time, rates in zip(MICROSECONDS, GYRO, strict=True):
        data += b"\xa3\x95\x09" + struct.pack("<I3f", time // 1000, *rates)
    assert_read(save(tmp_path / "a.bin", data))


@pytest.mark.parametrize("form", ["version 1", "version 2", "signed"])
def test_a_telemetry_log_is_read_past_damage_in_every_form_of_frame(tmp_path, in_chunks, form):
    in_chunks(333)
    link, entries = ardupilotmega.MAVLink(None, 1, 1), []
    link.signing.secret_key, link.signing.sign_outgoing = bytes(32), form == "signed"
    for time, rates in zip(MICROSECONDS, GYRO, strict=True):
        imu = link.highres_imu_encode(time, 0, 0, -9.8, *rates, *[0] * 8)
        frame = imu.pack(link, force_mavlink1=form == "version 1")
        entries.append(struct.pack(">Q", 1_700_000_000 * 10**6 + time) + frame)
    entries.insert(30, b"\xff" * 1000)
    assert_read(path := save(tmp_path / "a.tlog", b"".join(entries)))
    assert not read(path)[1].warnings


def test_ardupilots_raw_gyro_is_joined_with_the_accelerometer_of_its_instance(tmp_path):
    assert_read(save(tmp_path / "a.bin", raw_dataflash()))
    assert_allclose(read(tmp_path / "a.bin")[0].accel[:, 2], -9.8)


def test_a_telemetry_log_is_read_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 500)
    link, data = ardupilotmega.MAVLink(None, 1, 1), b""
    for time, rates in zip(MICROSECONDS, GYRO, strict=True):
        imu = link.highres_imu_encode(time, 0, 0, -9.8, *rates, *[0] * 8)
        for message in imu, link.heartbeat_encode(2, 3, 81, 0, 3):
            data += struct.pack(">Q", 1_700_000_000 * 10**6 + time) + message.pack(link)
    assert_read(save(tmp_path / "a.tlog", data))
    assert "bad-frames" not in read(tmp_path / "a.tlog")[1].warnings


def test_a_px4_log_is_read(tmp_path):
    assert_read(save(tmp_path / "a.ulg", ulog()))


def test_px4s_slow_gyro_is_read_only_by_name(tmp_path):
    assert_read(path := save(tmp_path / "a.ulg", ulog_with_slow_topics()))
    assert_allclose(read(path)[0].mag[::10], GYRO[:6], atol=1e-7)
    assert len(read(path, topic="sensor_gyro")[0]) == 9
    with pytest.raises(ImuqError) as refusal:
        read(path, topic="other")
    assert "sensor_gyro" not in str(refusal.value)


def test_px4s_raw_gyro_is_offered_if_it_is_faster_than_2_hz(tmp_path):
    with pytest.raises(ImuqError, match=r"found: .*sensor_gyro"):
        read(save(tmp_path / "a.ulg", ulog_with_slow_topics(step=400_000)), topic="other")


def test_an_autopilots_z_axis_is_known_to_point_down(imuq, tmp_path):
    header = "TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"
    table = lines(MICROSECONDS, GYRO, 0 * GYRO + [0, 0, -9.8], header=header)
    for log in save(tmp_path / "a.bin", dataflash()), save(tmp_path / "b.csv", table):
        assert (
            "z axis points down: give --world ned" in imuq("integrate", log, "--fuse", "6d").stderr
        )


def test_one_stamped_frame_is_no_telemetry_log(tmp_path):
    with pytest.raises(ImuqError, match="is binary"):
        read(save(tmp_path / "a.tlog", struct.pack(">QB", 17 * 10**14, 0xFD) + bytes(range(99))))


def test_an_ardupilot_log_gives_its_first_imu_unless_a_topic_names_another(tmp_path):
    assert_read(save(tmp_path / "a.bin", dataflash()))
    assert_read(tmp_path / "a.bin", sign=-1, topic="IMU2")


@pytest.mark.parametrize(
    "start", [b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", ulog()[:9], b"\xa3\x95\x80"]
)
def test_a_damaged_file_is_named_in_an_error_and_prints_nothing(tmp_path, capfd, start):
    with pytest.raises(ImuqError, match=r"a\.bag"):
        read(save(tmp_path / "a.bag", start + bytes(range(200))))
    assert not capfd.readouterr().out


def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(ImuqError, match=r"imuq\[px4\].*pip install"):
        read(save(tmp_path / "a.ulg", ulog()))
