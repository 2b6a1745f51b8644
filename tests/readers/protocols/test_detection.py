"""How much of a stream it takes to recognise its protocol, and what is not mistaken for one."""

import struct

import pytest

from imuq.readers.protocols import detect
from tests.serial_streams import coning


@pytest.mark.parametrize(
    ("protocol", "samples"),
    [
        ("lines", 4),
        ("labelled", 3),
        ("witmotion", 2),
        ("witmotion-ble", 5),
        ("ximu3", 3),
        ("ximu3-binary", 3),
        ("vectornav", 2),
        ("xsens", 4),
        ("mavlink", 4),
    ],
)
def test_the_protocol_is_detected_from_a_few_samples_and_not_from_one(protocol, samples):
    frames = coning(protocol, samples)[0]
    assert detect(b"".join(frames)) == detect(b"".join(frames), protocol) == protocol
    assert detect(frames[0]) is detect(frames[0], protocol) is None


@pytest.mark.parametrize("protocol", ["xsens", "mavlink", "witmotion"])
def test_frames_with_padding_between_them_are_read_only_if_the_protocol_is_given(protocol):
    padded = b"".join(frame + bytes(3) for frame in coning(protocol, 6)[0])
    assert detect(padded, protocol) == protocol
    assert protocol == "witmotion" or detect(padded) is None  # Its samples are three frames.


def test_a_protocol_that_is_given_is_the_only_one_tried():
    assert detect(b"".join(coning("witmotion", 9)[0]), "xsens") is None


@pytest.mark.parametrize(("garbled", "found"), [(1, "xsens"), (2, "xsens"), (3, None)])
def test_binary_frames_are_recognised_across_short_damage(garbled, found):
    frames = coning("xsens", 2)[0]
    pair = b"".join(frames)
    assert detect(bytes(garbled * len(frames[0])).join([pair] * 3)) == found


def mavlink_frames(numbers, systems=(1, 1, 1, 1), version=2):
    """ATTITUDE messages with no valid checksum, which only pymavlink could check."""
    start, flags, high_id = (b"\xfd", b"\0\0", b"\0\0") if version == 2 else (b"\xfe", b"", b"")
    return b"".join(
        start + b"\x1c" + flags + bytes([number, system, 1, 30]) + high_id + bytes(30)
        for number, system in zip(numbers, systems, strict=True)
    )


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("numbers", "systems", "found"),
    [
        ((100, 101, 102, 103), (1, 1, 1, 1), "mavlink"),
        ((250, 255, 3, 12), (1, 1, 1, 1), "mavlink"),
        ((0, 1, 90, 91), (1, 1, 1, 1), None),
        ((3, 2, 1, 0), (1, 1, 1, 1), None),
        ((0, 1, 2, 3), (1, 1, 2, 1), None),
    ],
)
def test_mavlink_headers_need_one_sender_and_rising_sequence_numbers(
    version, numbers, systems, found
):
    assert detect(mavlink_frames(numbers, systems, version)) == found


@pytest.mark.parametrize(
    ("times", "found"),
    [
        ([60_000_000, 60_020_000, 60_040_000], "ximu3-binary"),
        ([40_000, 20_000, 0], None),
        ([0, 60_000_000, 120_000_000], None),
    ],
)
def test_ximu3_binary_needs_a_clock_that_rises_in_small_steps(times, found):
    messages = (struct.pack("<BQ6f", 0xC9, time, 0, 0, 0, 0, 0, 1) + b"\n" for time in times)
    assert detect(b"".join(messages)) == found


def test_printable_text_is_never_taken_for_binary_frames():
    frame = b"Ua" + b"." * 18  # 55 61 starts a frame of WitMotion's that has no checksum.
    assert detect(frame * 9 + b"\xb0") is None
    assert detect(frame.replace(b"...", b"..\0") * 9) == "witmotion-ble"


ROW, STATUS = b"0.5,-0.25,0.125\n", b"Waiting for data\n"


@pytest.mark.parametrize(
    ("data", "found"),
    [
        (STATUS * 50 + ROW * 4, "lines"),
        (STATUS * 50 + ROW * 3, None),
        (ROW * 2 + STATUS * 2 + ROW * 2, "lines"),
        (ROW * 2 + STATUS * 3 + ROW * 2, None),
        (ROW * 50 + STATUS * 3, None),
        (ROW * 4 + b"\n" * 9 + ROW[:5], "lines"),
        (b"1,2\n" * 9, None),
        (b"imu ok 1 2 3\n" * 4, "lines"),
        (b"the 3 sensors on 2 buses failed 5 of their tests\n" * 4, None),
        (b"1 2 3\n1 2 3 4\n1 2 3 4 5\n1 2 3 4 5 6\n", None),
        (b"1,2,3\n1, 2, 3\n1,2,3 ok\n1,2,3\n", "lines"),
        (b"1,2,3\x07\n" * 9, None),
    ],
)
def test_delimited_lines_need_four_rows_alike_among_the_latest_six(data, found):
    assert detect(data) == found


def test_detection_uses_the_latest_lines_even_after_many_kilobytes():
    assert detect(STATUS * 4000 + ROW * 4) == "lines"


LABELLED = b"gx:1 gy:2 gz:3\n"


@pytest.mark.parametrize(
    ("data", "found"),
    [
        (LABELLED * 2, None),
        (LABELLED * 3, "labelled"),
        (b"p:1,q:2,r:3\n" * 10, None),
        (b"Temperature: 24.5 Humidity: 40\n" * 25, None),
        (ROW * 9 + LABELLED * 3, "labelled"),
        (LABELLED * 9 + ROW * 4, "lines"),
        (LABELLED * 3 + b"Battery: 3.9 V\n", "labelled"),
        (b"Accel: 0, 0, 1\nGyro: 1, 2, 3\n" * 3 + b"Battery: 3.9 V\nRetry 1\n", "labelled"),
    ],
)
def test_labelled_text_must_repeat_and_be_most_of_the_latest_numbers(data, found):
    assert detect(data) == found
