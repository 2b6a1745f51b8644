"""Which baud rates are tried, and when the search fails."""

import itertools
import random
import re

import pytest

from imuq.readers.ports import Arrival, ProtocolSearch
from tests.serial_streams import coning


def rates_tried(search, next_bytes, seconds=30):
    """The rates in force as bytes arrive ten times a second, until the search fails."""
    bauds = []
    for tenth in range(1, 10 * seconds):
        bauds.append(search.baud)
        assert search.push(Arrival(tenth / 10, next_bytes())) is None
        if search.failed:
            break
    return set(bauds)


def test_noise_goes_through_the_usual_rates_but_never_1200():
    search, chance = ProtocolSearch("port", None, None), random.Random(0)
    tried = rates_tried(search, lambda: chance.randbytes(40))
    assert {9600, 38400, 57600, 115200, 921600} < tried and 1200 not in tried
    assert search.failed and "--baud" in str(search.why_no_samples())


def test_readable_text_keeps_the_rate_with_no_time_limit():
    search = ProtocolSearch("port", None, None)
    assert rates_tried(search, lambda: b"Calibrating...\r\n") == {115200}
    assert not search.failed and r"Calibrating...\r\n" in str(search.why_no_samples())


def test_a_wrong_protocol_fails_and_the_message_names_the_right_one():
    search, frames = ProtocolSearch("port", "xsens", 9600), iter(coning("witmotion")[0])
    assert rates_tried(search, lambda: next(frames)) == {9600}
    assert search.failed and "--protocol witmotion" in str(search.why_no_samples())


def noise(size):
    """Bytes as a wrong baud rate makes them, which are neither text nor any protocol."""
    return (b"\xf8\x00\x80\x78" * size)[:size]


def changes_of_rate(search, size, step, seconds=60):
    """The time of each change of rate, in s from the first noise, until the search fails."""
    changes = []
    for n in range(round(seconds / step)):
        before = search.baud
        assert search.push(Arrival(1000 + n * step, noise(size))) is None
        changes += [n * step] * (search.baud != before or search.failed)
        if search.failed:
            break
    return changes


@pytest.mark.parametrize("baud", [115_200, 9600, 921_600, 4800])
def test_a_device_is_found_at_its_rate_and_none_of_its_frames_is_lost(baud):
    search, frames, received = ProtocolSearch("port", None, None), iter(coning("xsens", 9)[0]), b""
    for n in range(200):
        received += (data := next(frames) if search.baud == baud else noise(57))
        if (decoder := search.push(Arrival(1000 + n / 8, data))) or search.failed:
            break
    assert "Xsens" in decoder.format and search.baud == baud
    assert b"".join(arrival.data for arrival in search.kept) == received


@pytest.mark.parametrize(
    ("size", "step", "least", "most"),
    [(40, 0.125, 1, 1.5), (2500, 0.125, 0.25, 0.5), (20, 1, 1, 2)],
    ids=["slow stream", "fast stream", "one heartbeat a second"],
)
def test_each_rate_is_tried_for_about_a_second_or_less_if_many_bytes_come(size, step, least, most):
    changes = changes_of_rate(ProtocolSearch("port", None, None), size, step, seconds=6 * most)
    assert len(changes) >= 5
    assert all(least <= b - a <= most for a, b in itertools.pairwise([0, *changes]))


def test_noise_after_a_long_silence_does_not_change_the_rate_at_once():
    search = ProtocolSearch("port", None, None)
    search.push(Arrival(1000, noise(20)))
    search.push(Arrival(1002, noise(20)))
    second = search.baud
    search.push(Arrival(1060, noise(20)))
    search.push(Arrival(1060.25, noise(20)))
    assert search.baud == second != 115_200
    search.push(Arrival(1061, noise(20)))
    assert search.baud != second


def test_the_search_ends_only_when_every_rate_has_been_tried_and_names_them():
    search = ProtocolSearch("port", None, None)
    changes_of_rate(search, 40, 0.5)
    tried = re.search(r"\(at (.*) baud\)", search.why_no_samples().message)[1].split(", ")
    assert search.failed and len(tried) == len(set(tried))
    assert {"4800", "9600", "115200", "250000", "921600", "2000000"} < set(tried)


def test_the_rates_named_so_far_include_the_present_one():
    search = ProtocolSearch("port", None, None)
    assert search.why_no_samples() is None
    changes_of_rate(search, 40, 0.5, seconds=2)
    assert f"(at 115200, {search.baud} baud)" in search.why_no_samples().message


def test_a_given_rate_fails_only_after_several_seconds_of_noise():
    search = ProtocolSearch("port", None, 9600)
    (end,) = changes_of_rate(search, 40, 0.5)
    assert 5 < end < 15 and search.baud == 9600


def test_a_burst_of_boot_noise_before_text_does_not_change_the_rate():
    search = ProtocolSearch("port", None, None)
    for n, data in enumerate(
        [noise(3000)] * 2 + [b"Calibrating the gyro, keep it still\n" * 2] * 30
    ):
        search.push(Arrival(1000 + n / 8, data))
    assert search.baud == 115_200


def test_short_text_keeps_a_new_rate_despite_noise_at_the_last():
    search = ProtocolSearch("port", None, None)
    changes_of_rate(search, 40, 0.5, seconds=2)
    found = search.baud
    for second in range(1002, 1009):
        search.push(Arrival(second, b"Calibrating...\r\n"))
    assert search.baud == found != 115_200


def test_a_lost_link_does_not_change_the_rate():
    search = ProtocolSearch("port", None, None)
    for second in range(1000, 1020):
        search.push(Arrival(second, b""))
    assert search.baud == 115_200 and not search.failed


@pytest.mark.parametrize(
    ("name", "has_rate"),
    [("COM3", True), ("spy://port", True), ("socket://127.0.0.1:1", False), ("udp://:1", False)],
)
def test_only_a_serial_line_is_searched_for_its_rate(name, has_rate):
    search = ProtocolSearch(name, None, None)
    assert bool(changes_of_rate(search, 40, 0.5, seconds=3)) == has_rate
    assert ("--baud" in search.why_no_samples().remedy) == has_rate


def test_the_message_for_unknown_text_quotes_its_end_and_names_no_baud_rate():
    search = ProtocolSearch("port", None, None)
    search.push(Arrival(1000, b"Booting\n" + b"Scanning the bus\n" * 30 + b"No sensor found\n"))
    said = str(search.why_no_samples())
    assert r"No sensor found\n" in said and "Booting" not in said
    assert len(said) < 250 and "baud" not in said


def test_the_latest_megabyte_is_kept_for_the_decoder():
    search, text = ProtocolSearch("udp://:1", "ximu3", None), b"Scanning".ljust(8000, b".") + b"\n"
    for n in range(150):
        search.push(Arrival(n, text))
    assert 1_000_000 < sum(len(arrival.data) for arrival in search.kept) <= 1 << 20
    assert search.kept[-1].time == 149


@pytest.mark.parametrize(
    ("protocol", "data", "expected"),
    [
        (None, b"1.5,2.5,3.5\n1.5,2.5,3.5\n", "delimited lines"),
        (None, b"ok\n", None),
        (None, noise(40), None),
        ("witmotion", noise(40), "WitMotion 11-byte frames"),
    ],
)
def test_a_stream_too_short_to_recognise_is_read_as_given_or_as_lines(protocol, data, expected):
    search = ProtocolSearch("port", protocol, None)
    assert search.push(Arrival(1000, data)) is None
    assert getattr(search.fallback_decoder(), "format", None) == expected
