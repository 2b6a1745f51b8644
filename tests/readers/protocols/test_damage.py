"""Damaged frames: which samples are lost, how they are counted, and the numbers of later ones."""

import struct

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from tests.serial_streams import Decoded, coning

COUNT, AT = 34, 28
"""How many samples are sent, and the first that is damaged."""


def all_but(*lost, count=COUNT):
    return [n for n in range(count) if n not in lost]


def assert_lost(protocol, frames, damaged, lost, dropped):
    """Every other sample keeps its rates and its place."""
    clean, got = Decoded(protocol, *frames), Decoded(protocol, b"".join(damaged))
    kept = all_but(*lost, count=len(clean))
    assert got["gyro"].tolist() == clean["gyro"][kept].tolist()
    assert (got.places, got.dropped) == (kept, dropped)


@pytest.mark.parametrize(
    ("protocol", "lengths"),
    [
        ("witmotion", [2, 10, 12, 21]),
        ("witmotion-ble", [2, 3, 10, 19]),
        ("xsens", [1, 2, 3, 4, 30, 56]),
        ("mavlink", [8, 10, 40, 73]),
        ("ximu3", [1, 2, 30, 55]),
        ("ximu3-binary", [1, 9, 32, 33]),
        ("vectornav", [1, 7, 60, 106]),
        ("labelled", [1, 16, 48, 49, 60, 90]),
    ],
)
def test_a_frame_cut_short_loses_its_own_sample_only(protocol, lengths):
    frames = coning(protocol, COUNT)[0]
    for length in lengths:
        damaged = [*frames[:AT], frames[AT][:length], *frames[AT + 1 :]]
        assert_lost(protocol, frames, damaged, [AT], dropped=1)


@pytest.mark.parametrize("protocol", ["witmotion-ble", "xsens", "mavlink", "vectornav"])
def test_frames_cut_short_one_after_another_are_counted_by_their_starts(protocol):
    frames = coning(protocol, COUNT)[0]
    damaged = [*frames[:AT], *(frame[:12] for frame in frames[AT : AT + 3]), *frames[AT + 3 :]]
    assert_lost(protocol, frames, damaged, range(AT, AT + 3), dropped=3)


@pytest.mark.parametrize("run", [1, 2, 100])
def test_frames_garbled_past_recognition_are_counted_by_their_length(run):
    frames = coning("xsens", COUNT + run)[0]
    damaged = [*frames[:AT], bytes(run * len(frames[AT])), *frames[AT + run :]]
    assert_lost("xsens", frames, damaged, range(AT, AT + run), dropped=run)


def test_a_frame_cut_short_is_counted_after_a_long_run_of_noise():
    frames = coning("mavlink", COUNT)[0]
    damaged = [*frames[:AT], bytes(5000), frames[AT][:30], *frames[AT + 1 :]]
    assert Decoded("mavlink", b"".join(damaged)).places == all_but(AT)


@pytest.mark.parametrize("protocol", ["xsens", "mavlink"])
def test_a_good_frame_behind_a_cut_one_is_read_at_the_end_of_the_stream(protocol):
    """The cut frame's length field exceeds the bytes that are left in the stream."""
    frames = coning(protocol, COUNT)[0]
    cut_header = b"\xfa\xff\x36\xfe" if protocol == "xsens" else b"\xfd\xff" + frames[0][2:10]
    got = Decoded(protocol, *frames[:-1], cut_header, frames[-1])
    assert got["gyro"].tolist() == Decoded(protocol, *frames)["gyro"].tolist()


@pytest.mark.parametrize(
    "protocol", ["witmotion", "witmotion-ble", "xsens", "mavlink", "ximu3", "ximu3-binary"]
)
def test_joining_and_leaving_in_mid_frame_is_not_damage(protocol):
    frames = coning(protocol, COUNT)[0]
    got = Decoded(protocol, frames[0][-5:], *frames[1:-1], frames[-1][:7])
    assert (got.places, got.dropped) == (list(range(COUNT - 2)), 0)


# WitMotion's 11-byte frames: a sample is acceleration, rate, angles and field, in that order.


def witmotion_frame(kind, value):
    body = struct.pack("<BB4h", 0x55, kind, value, 0, 0, 0)
    return body + bytes([sum(body) % 256])


WITMOTION = [witmotion_frame(kind, n) for n in range(8) for kind in (0x51, 0x52, 0x53, 0x54)]
DAMAGE = {
    "wrong sum": lambda frame: frame[:-1] + bytes([frame[-1] ^ 1]),
    "cut short": lambda frame: frame[:3],
    "garbled": lambda frame: bytes(len(frame)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("first", range(12, 16))
def test_witmotion_loses_a_sample_only_with_its_gyro_frame(damage, first):
    for run in range(1, 11):
        hit = range(first, first + run)
        frames = [DAMAGE[damage](f) if n in hit else f for n, f in enumerate(WITMOTION)]
        got, kept = Decoded("witmotion", *frames), [n for n in range(8) if 4 * n + 1 not in hit]
        assert (got["gyro x"].ravel() * 32768 / 2000).tolist() == kept, run
        assert (got.places, got.dropped) == (kept, run), run
        if run < 4:  # A whole round of damage can hide where one sample ends.
            field = [np.nan if 4 * n + 3 in hit else n for n in kept]
            np.testing.assert_equal(got["mag x"].ravel(), field)
        accel = [np.nan if 4 * n in hit else n for n in kept]
        np.testing.assert_equal(got["accel x"].ravel() * 32768 / 16, accel)


@pytest.mark.parametrize(("frames", "samples"), [(13, 3), (14, 4), (15, 4)])
def test_a_last_witmotion_sample_needs_its_gyro_frame_and_no_more(frames, samples):
    assert len(Decoded("witmotion", *WITMOTION[:frames])) == samples


def test_a_damaged_register_reply_of_witmotion_ble_is_no_lost_sample():
    frames = coning("witmotion-ble", COUNT)[0]
    damaged = [*frames[:AT], b"\x55\x71\x3a\x00\x64", *frames[AT:]]
    assert_lost("witmotion-ble", frames, damaged, [], dropped=1)


@pytest.mark.parametrize(("ending", "count"), [(b"", 3), (b"\x55", 3), (None, 2)])
def test_a_last_witmotion_ble_frame_counts_only_if_it_is_whole(ending, count):
    *frames, last = coning("witmotion-ble", 3)[0]
    last = last[:19] if ending is None else last + ending
    assert len(Decoded("witmotion-ble", *frames, last)) == count


def test_two_cut_witmotion_ble_frames_at_the_end_do_not_make_one():
    *frames, last = coning("witmotion-ble", 3)[0]
    assert len(Decoded("witmotion-ble", *frames, last[:8], last[:12])) == 2


# x-IMU3 has no checksum, so damage is detected only from the format of a message.


def ximu3_binary(letter, time, *values):
    return struct.pack(f"<BQ{len(values)}f", 0x80 + ord(letter), time, *values) + b"\n"


@pytest.mark.parametrize(
    ("protocol", "message", "dropped", "lost"),
    [
        ("ximu3", b"I,5,0.0000,0.0000,0.0000,0.0000,0.0000\n", 1, 1),
        ("ximu3", b"I,5,0.0000,0.0000,0.000,0.0000,0.0000,1.0000\n", 1, 1),
        ("ximu3", b"M,5,0.0000,0.0000\n", 1, 0),
        ("ximu3", b"T,5,25.\xf8000\n", 1, 0),
        ("ximu3", b"T,5,25", 1, 0),
        ("ximu3", b"T,5,25.0000\n", 0, 0),
        ("ximu3-binary", ximu3_binary("I", 5, 0, 0, 0, 0, 0), 1, 1),
        ("ximu3-binary", ximu3_binary("I", 5, 0, -3e7, 0, 0, 0, 1), 1, 1),
        ("ximu3-binary", ximu3_binary("I", 5, 0, np.nan, 0, 0, 0, 1), 1, 1),
        ("ximu3-binary", ximu3_binary("I", 1 << 60, 0, 0, 0, 0, 0, 1), 1, 1),
        ("ximu3-binary", ximu3_binary("M", 5, 1, 2), 1, 0),
        ("ximu3-binary", ximu3_binary("T", 5, 25)[:6], 1, 0),
        ("ximu3-binary", ximu3_binary("A", 5, 10, 20, 30), 0, 0),
        ("ximu3-binary", ximu3_binary("L", 5, 1, 0, 0, 0, 0, 1), 0, 0),
    ],
)
def test_ximu3_loses_a_sample_only_with_an_inertial_message(protocol, message, dropped, lost):
    first, second = coning(protocol, 2)[0]
    got = Decoded(protocol, first + message + second)
    assert (got.places, got.dropped) == ([0, 1 + lost], dropped)
    assert not any(name.startswith("mag") for name in got.header.names)


@pytest.mark.parametrize("protocol", ["ximu3", "ximu3-binary", "vectornav"])
def test_a_message_is_read_at_the_end_of_an_overlong_line_of_noise(protocol):
    first, second = coning(protocol, 2)[0]
    got = Decoded(protocol, first, b"~" * 20_000 + second[:9], second[9:])
    assert got["gyro"].tolist() == Decoded(protocol, first, second)["gyro"].tolist()


@pytest.mark.parametrize(
    ("line", "lost"),
    [
        (b"$VNGYR,+00.1,-00.2,+00.3*00\r\n", 1),
        (b"$VNGYR,+00.1,-00.2*XX\r\n", 1),
        (b"$VNGYR,+00.1,-00.2,+00.3,+00.4*XX\r\n", 1),
        (b"$VNGYR,+00.1,-00..2,+00.3*XX\r\n", 1),
        (b"0.1,-00.2,+00.3*4F\r\n", 1),
        (b"\xf8\x00\r\n", 0),
    ],
)
def test_vectornav_loses_a_sample_with_each_damaged_sentence(line, lost):
    first, second = coning("vectornav", 2)[0]
    got = Decoded("vectornav", first + line + second)
    assert (got.places, got.dropped) == ([0, 1 + lost], 1)


# MAVLink: most frames on a link are of other messages, some of which pymavlink does not know.


def scaled_imu(n, version_1=False):
    link = mavlink.MAVLink(None, 1, 1)
    message = link.scaled_imu_encode(10 * n, 0, 0, -1000, n, 2, 3, 4, 5, 6)
    return bytes(message.pack(link, force_mavlink1=version_1))


def unknown_message(system, payload=b"12345678"):
    header = struct.pack("<7B", 0xFD, len(payload), 0, 0, 0, system, 1) + b"\x99\x99\x09"
    return header + payload + b"ck"


def cut_attitude():
    link = mavlink.MAVLink(None, 1, 1)
    return bytes(link.attitude_encode(5, 1, 1, 1, 1, 1, 1).pack(link))[:20]


@pytest.mark.parametrize(
    ("between", "dropped", "lost"),
    [
        (scaled_imu(1)[:20], 1, 1),
        (scaled_imu(1, version_1=True)[:20], 1, 1),
        (cut_attitude(), 1, 0),
        (unknown_message(system=1), 0, 0),
        (unknown_message(system=9), 1, 0),
    ],
    ids=["imu", "imu in version 1", "attitude", "unknown", "unknown from another system"],
)
def test_mavlink_loses_a_sample_only_with_the_message_that_is_read(between, dropped, lost):
    got = Decoded("mavlink", scaled_imu(0) + between + scaled_imu(2) + scaled_imu(3))
    assert (got.places, got.dropped) == ([0, 1 + lost, 2 + lost], dropped)


def test_the_frame_after_an_unknown_mavlink_message_that_is_cut_short_is_read():
    cut = unknown_message(system=1, payload=bytes(20))[:12]
    got = Decoded("mavlink", scaled_imu(0) + cut + scaled_imu(1) + scaled_imu(2))
    assert (got.si("time").ravel().tolist(), got.dropped) == ([0, 0.01, 0.02], 1)
