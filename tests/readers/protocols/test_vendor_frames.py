"""The decoders against bytes that imuq did not make: vendors' examples and real captures."""

import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymavlink.dialects.v20 import common as mavlink

from imuq.errors import ImuqError
from imuq.readers.protocols import detect
from tests.serial_streams import Decoded, new_decoder

hexes = bytes.fromhex

WIT_ACCEL = hexes("55 51 00 00 00 FC 00 08 C4 09 77")
WIT_GYRO = hexes("55 52 00 40 9A F9 55 00 C4 09 9C")
WIT_MAG = hexes("55 54 64 00 38 FF 2C 01 C4 09 3E")
WIT_QUATERNION = hexes("55 59 82 5A 00 00 00 00 82 5A 66")
WIT_BLE = hexes("55 61 0A 00 25 00 16 08 DE FF 07 00 00 00 D5 80 20 FF D0 D9")
XIMU3 = hexes("C9 40 42 0F" + " 00" * 27 + " 80 3F 0A")
VNYMR = (
    b"$VNYMR,+100.949,-007.330,+000.715,-00.0049,-00.2449,+00.5397,-01.258,-00.100,-09.701,"
    b"-00.000018,+00.001122,-00.000551*69\r\n"
)
XSENS = hexes(
    "FA FF 36 62 10 20 02 A9 86 10 60 04 03 14 ED 53 10 10 0C 07 44 0B E0 07 E3 01"
    "14 0D 2F 18 37 E0 20 04 01 80 00 07 40 20 0C BC 8E 54 66 C0 E8 2F 10 BF 9A D2"
    "9E 40 10 0C B9 35 26 9F BD 94 99 30 BC 46 23 46 80 20 0C BB 42 5C 34 3B 10 68"
    "DF 3A E1 C7 E5 80 30 10 3F 80 00 01 B7 78 C7 F0 37 38 D8 27 37 10 7F EE F7"
)
MAVLINK_1 = "FE 16 00 01 01 1A E8 03 00 00 00 00 00 00 18 FC 64 00 38 FF 2C 01" + "00" * 6 + "1F DA"
MAVLINK_2 = "FD 10 00 00 00 01 01 1A 00 00 E8 03 00 00 00 00 00 00 18 FC 64 00 38 FF 2C 01 57 1A"


def xsens_frame(items):
    length = bytes([len(items)]) if len(items) < 255 else b"\xff" + len(items).to_bytes(2)
    body = b"\xff\x36" + length + items
    return b"\xfa" + body + bytes([-sum(body) % 256])


def xsens_time(counts):
    return hexes("10 60 04") + counts.to_bytes(4)


def test_witmotion_frames_give_the_documented_values():
    got = Decoded("witmotion", (WIT_ACCEL + WIT_GYRO + WIT_MAG + WIT_QUATERNION) * 2)
    assert_allclose(got["accel"], [[0, -0.5, 1]] * 2)
    assert_allclose(got["gyro"], [[1000, -99.9756, 5.1880]] * 2, atol=1e-4)
    assert_allclose(got["mag"], [[100, -200, 300]] * 2)


def test_witmotion_clock_keeps_rising_past_midnight():
    def time_frame(*fields):
        body = struct.pack("<8BH", 0x55, 0x50, 24, 1, *fields)
        return body + bytes([sum(body) % 256])

    data = time_frame(1, 23, 59, 59, 950) + WIT_GYRO + time_frame(2, 0, 0, 0, 50) + WIT_GYRO
    assert_allclose(Decoded("witmotion", data).si("time"), [[86399.95], [86400.05]])


def test_witmotion_without_its_gyro_frame_has_no_samples():
    assert len(Decoded("witmotion", (WIT_ACCEL + WIT_MAG) * 30)) == 0


def test_witmotion_ble_refuses_a_cut_frame():
    got = Decoded("witmotion-ble", WIT_BLE + hexes("55 61 06 00") + WIT_BLE * 2)
    assert_allclose(got["accel"], [[0.00488, 0.01807, 1.01074]] * 3, atol=1e-5)
    assert_allclose(got["gyro"], [[-2.0752, 0.4272, 0]] * 3, atol=1e-4)
    assert got.dropped == 1


def test_witmotion_ble_reply_gives_the_magnetometer():
    reply = hexes("55 71 3A 00 64 00 38 FF 2C 01") + bytes(10)
    quaternion = hexes("55 71 51 00 82 5A 00 00 00 00 82 5A") + bytes(8)
    got = Decoded("witmotion-ble", WIT_BLE + reply + WIT_BLE + quaternion + WIT_BLE)
    assert_allclose(got["mag"], [[np.nan] * 3, [100, -200, 300], [np.nan] * 3])


@pytest.mark.parametrize(
    ("protocol", "message", "others"),
    [
        ("ximu3", b"I,1000000,0.0000,0.0000,0.0000,0.0000,0.0000,1.0000\r\n", b"T,5,25.0000\n"),
        ("ximu3-binary", XIMU3, b"\xd4" + bytes(12) + b"\n"),
    ],
)
def test_ximu3_inertial_messages_are_read_among_others(protocol, message, others):
    got = Decoded(protocol, message + others + b'{"ping":null}\n' + message)
    assert got.si("time").tolist() == [[1.0]] * 2
    assert got["accel"].tolist() == [[0, 0, 1]] * 2
    assert not got["gyro"].any() and not got.dropped


def test_ximu3_binary_gives_the_magnetometer_to_the_next_sample():
    field = struct.pack("<BQ3f", 0xCD, 999_000, 0.5, -0.25, 1) + b"\n"
    got = Decoded("ximu3-binary", XIMU3 + field + XIMU3 * 2)
    assert_allclose(got["mag"], [[np.nan] * 3, [0.5, -0.25, 1], [np.nan] * 3])


def test_ximu3_binary_escapes_are_undone():
    got = Decoded("ximu3-binary", XIMU3.replace(hexes("40 42 0F"), hexes("DB DC DB DD DC")))
    assert got["time"].tolist() == [[0xDCDB0A]]


@pytest.mark.parametrize(
    ("sentence", "gyro", "accel_z"),
    [
        (VNYMR, [-0.000018, 0.001122, -0.000551], -9.701),
        (VNYMR.replace(b"*69", b"*XX"), [-0.000018, 0.001122, -0.000551], -9.701),
        (
            b"$VNRRG,27,+006.380,+000.023,-001.953,+1.0640,-0.2531,+3.0614,+00.005,+00.344,"
            b"-09.758,-0.001222,-0.000450,-0.001218*4F\r\n",
            [-0.001222, -0.000450, -0.001218],
            -9.758,
        ),
        (
            b"$VNQMR,-0.017057,-0.000767,+0.056534,+0.998255,+1.0670,-0.2568,+3.0696,-00.019,"
            b"+00.320,-09.802,-0.002801,-0.001186,-0.001582*44\r\n",
            [-0.002801, -0.001186, -0.001582],
            -9.802,
        ),
        (
            b"$VNIMU,+01.0640,-00.2531,+03.0614,+00.005,+00.344,-09.758,+00.100000,-00.200000,"
            b"+00.300000,+21.6,+099.761*60\r\n",
            [0.1, -0.2, 0.3],
            -9.758,
        ),
    ],
)
def test_vectornav_sentences_give_their_rates_and_acceleration(sentence, gyro, accel_z):
    got = Decoded("vectornav", sentence)
    assert got["gyro"].tolist() == [gyro]
    assert got["accel z"].item() == accel_z


@pytest.mark.parametrize(
    ("body", "accel"),
    [
        ("YBA,+059.745,+003.857,-004.949,+00.001,-00.008,+00.150", False),
        ("YIA,+059.745,+003.857,-004.949,+00.001,-00.008,+00.150", False),
        ("MAR,+1.0640,-0.2531,+3.0614,+00.005,+00.344,-09.758", True),
        ("GYR", False),
        ("RRG,19", False),
    ],
)
def test_vectornav_other_sentences_with_rates_are_read(body, accel):
    got = Decoded("vectornav", f"$VN{body},+00.1,-00.2,+00.3*XX\r\n".encode())
    assert got["gyro"].tolist() == [[0.1, -0.2, 0.3]]
    assert ("accel z (m/s2)" in got.header.names) == accel


@pytest.mark.parametrize(
    ("line", "dropped"),
    [
        (b"$VNYPR,+010.071,+000.278,-002.026*29F8\r\n", 0),
        (b"$VNYPR,+010.071,+000.278,-002.026,T1162704*2F\r\n", 0),
        (b"$VNYPR,+010.071,+000.278,-002.026*29F9\r\n", 1),
        (VNYMR.replace(b"551", b"552"), 1),
        (VNYMR[:40], 1),
    ],
)
def test_vectornav_sentences_with_a_wrong_checksum_or_none_are_dropped(line, dropped):
    got = Decoded("vectornav", VNYMR + line + VNYMR)
    assert (len(got), got.dropped) == (2, dropped)


def test_vectornav_status_and_count_fields_are_not_readings():
    got = Decoded("vectornav", b"$VNGYR,+00.1,-00.2,+00.3,S0000,T1162704*XX\r\n")
    assert got["gyro"].tolist() == [[0.1, -0.2, 0.3]]


def test_an_xsens_frame_gives_its_time_acceleration_and_rates():
    got = Decoded("xsens", XSENS)
    assert got["time"].item() == 5170312300
    assert_allclose(got["accel"], [[-0.0173742, -7.2557449, -1.2095525]], atol=1e-7)
    assert_allclose(got["gyro"], [[-0.00296570, 0.00220352, 0.00172257]], atol=1e-8)


@pytest.mark.parametrize(
    ("item", "gyro"),
    [
        ("80 21 0C FF FF FB 1B 00 00 03 AC FF FF FF A6", [-0.00119495, 0.00089645, -0.00008583]),
        (
            "80 22 12 00 47 9A D2 00 00 00 6D 5F BF 00 00 FF 0A 39 05 FF FF",
            [0.00109260, 0.00166891, -0.00375026],
        ),
        ("80 27 18" + struct.pack(">3d", 1, -2, 3).hex(), [1, -2, 3]),
        ("70 10 FA" + "00" * 250 + "80 40 0C" + struct.pack(">3f", 1, -2, 3).hex(), [1, -2, 3]),
    ],
)
def test_xsens_number_formats_and_long_frames_are_read(item, gyro):
    assert_allclose(Decoded("xsens", xsens_frame(hexes(item)))["gyro"], [gyro], atol=1e-8)


@pytest.mark.parametrize("limit", [1 << 32, 864_000_000])
def test_xsens_clock_wraps_and_rates_come_from_delta_q(limit):
    delta_q = hexes("80 30 10") + struct.pack(">4f", np.cos(0.01), 0, np.sin(0.01), 0)
    counts = [(limit + step) % limit for step in range(-250, 100, 100)]
    got = Decoded("xsens", *(xsens_frame(xsens_time(stamp) + delta_q) for stamp in counts))
    assert_allclose(np.diff(got.si("time").ravel()), [0.01, 0.01], atol=1e-9)
    assert_allclose(got["gyro"], [[0, 2, 0]] * 3, atol=1e-5)


def test_xsens_increments_cover_one_period_even_after_a_lost_frame():
    delta_q = hexes("80 30 10") + struct.pack(">4f", np.cos(0.01), 0, np.sin(0.01), 0)
    delta_v = hexes("40 10 0C") + struct.pack(">3f", 0, 0, 0.098)
    got = Decoded(
        "xsens", *(xsens_frame(xsens_time(t) + delta_q + delta_v) for t in (0, 100, 200, 400))
    )
    assert_allclose(np.c_[got["gyro"], got["accel"]], [[0, 2, 0, 0, 0, 9.8]] * 3, atol=1e-5)


def test_xsens_clock_that_restarts_is_not_a_wrap():
    rate = hexes("80 20 0C") + bytes(12)
    counts = [500_000_000, 500_000_100, 0, 100]
    got = Decoded("xsens", *(xsens_frame(xsens_time(stamp) + rate) for stamp in counts))
    assert_allclose(got.si("time").ravel(), np.array(counts) / 10_000)


@pytest.mark.parametrize(
    ("counts", "w", "count"),
    [([0, 100, 200], 1, 2), ([0, 100, 100], 1, 1), ([None] * 3, 1, 0), ([0, 100], 5, 0)],
)
def test_xsens_delta_q_needs_a_time_step_and_a_unit_quaternion(counts, w, count):
    delta_q = hexes("80 30 10") + struct.pack(">4f", w, 0, 0, 0)
    times = [b"" if stamp is None else xsens_time(stamp) for stamp in counts]
    assert len(Decoded("xsens", *(xsens_frame(time + delta_q) for time in times))) == count


def test_xsens_prefers_rate_of_turn_to_its_high_rate_form():
    usual, fast = (hexes(f"80 {n}0 0C") + struct.pack(">3f", n, 0, 0) for n in (2, 4))
    got = Decoded("xsens", (xsens_frame(fast) * 4 + xsens_frame(usual)) * 30)
    assert (got["gyro"].tolist(), got.places) == ([[2, 0, 0]] * 30, list(range(30)))


@pytest.mark.parametrize(
    ("between", "dropped"),
    [
        (hexes("FA FF 11 00 F0"), 0),
        (hexes("FA FF 01 04 80 20 0C 00 50"), 0),
        (xsens_frame(hexes("80 20 08") + bytes(8)), 1),
        (xsens_frame(hexes("80 20 0C") + bytes(8)), 1),
    ],
    ids=["acknowledgement", "device id", "two values", "item past the end"],
)
def test_xsens_frames_with_no_sample_are_skipped_and_malformed_ones_counted(between, dropped):
    got = Decoded("xsens", XSENS + between + XSENS)
    assert (len(got), got.dropped) == (2, dropped)


@pytest.mark.parametrize("start", ["FA FF 36 FF 7F FF", "FA FF 01 FF 07 00"])
def test_an_impossible_xsens_length_does_not_delay_later_frames(start):
    decoder = new_decoder("xsens")
    decoder.feed(hexes(start) + XSENS)
    assert decoder.samples == 1


@pytest.mark.parametrize("version_1", [False, True])
def test_one_mavlink_heartbeat_is_recognised_by_its_checksum(version_1):
    link = mavlink.MAVLink(None, 1, 1)
    frame = link.heartbeat_encode(2, 3, 81, 0, 3).pack(link, force_mavlink1=version_1)
    assert detect(b"\xf8\x00" + frame) == "mavlink" and not detect(frame[:-1] + b"?")


@pytest.mark.parametrize("frame", [MAVLINK_1, MAVLINK_2])
def test_mavlink_frames_of_both_versions_give_si_values(frame):
    got = Decoded("mavlink", hexes(frame))
    assert got.si("time").item() == 1.0
    assert_allclose(got["gyro"], [[0.1, -0.2, 0.3]])
    assert_allclose(got["accel"], [[0, 0, -9.80665]])


def test_a_mavlink_magnetometer_of_zeros_is_no_reading():
    link = mavlink.MAVLink(None, 1, 1)
    messages = [link.scaled_imu_encode(5, 0, 0, -1000, 1, 2, 3, 0, 0, z) for z in (400, 0)]
    got = Decoded("mavlink", *(message.pack(link) for message in messages))
    assert_allclose(got["mag"], [[0, 0, 400], [np.nan] * 3])


def test_mavlink_reads_one_imu_of_many_on_a_signed_link():
    link = mavlink.MAVLink(None, 1, 1)
    link.signing.secret_key, link.signing.sign_outgoing = bytes(32), True
    messages = [
        message
        for ms in range(0, 1000, 20)
        for message in (
            link.scaled_imu2_encode(ms, 0, 0, -1000, 7, 7, 7, 0, 0, 0),
            link.raw_imu_encode(ms * 1000, 0, 0, -1000, 8, 8, 8, 0, 0, 0, id=1),
            link.raw_imu_encode(ms * 1000, 0, 0, -1000, 100, 200, 300, 0, 0, 0, id=0),
            link.heartbeat_encode(2, 3, 0, 0, 4),
        )
    ]
    got = Decoded("mavlink", *(message.pack(link) for message in messages))
    assert_allclose(got["gyro"], [[0.1, 0.2, 0.3]] * 50)
    assert "RAW_IMU" in got.header.format and not got.dropped


def test_mavlink_without_its_extra_is_recognised_and_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymavlink.dialects.v20.ardupilotmega", None)
    assert detect(hexes(MAVLINK_2) * 5) == "mavlink"
    with pytest.raises(ImuqError, match="pip install pymavlink"):
        Decoded("mavlink")


@pytest.mark.parametrize(
    ("path", "protocol", "count"),
    [
        ("captures/witmotion-11-byte.bin", "witmotion", 2017),
        ("captures/arduino-three-lines.txt", "labelled", 490),
        ("logs/vectornav-vnymr.txt", "vectornav", 1500),
    ],
)
def test_real_captures_are_detected_and_decoded_with_no_damage(real_data, path, protocol, count):
    data = (real_data / path).read_bytes()
    got = Decoded(detect(data), data)
    assert (detect(data), len(got), got.dropped) == (protocol, count, 0)
    assert got["gyro"].shape == (count, 3)
    if protocol == "labelled":
        assert not any(name.startswith("accel") for name in got.header.names)  # It is linear.
    else:
        assert 9 < np.median(np.linalg.norm(got.si("accel"), axis=1)) < 11
