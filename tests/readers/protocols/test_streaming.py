"""A decoder on a live link: when samples come out, reconnecting, and bounded memory."""

import tracemalloc

import numpy as np
import pytest

from imuq.options import PROTOCOLS
from tests.serial_streams import Decoded, coning, count_of, new_decoder


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_after_the_first_samples_each_comes_out_with_its_last_byte(protocol):
    frames, decoder = coning(protocol, 40)[0], new_decoder(protocol)
    held = protocol == "witmotion-ble"  # With no checksum, a frame waits for the next to start.
    assert count_of(decoder.feed(b"".join(frames[:10]))) == 0
    assert count_of(decoder.feed(b"".join(frames[10:30]))) == 30 - held
    assert [count_of(decoder.feed(frame)) for frame in frames[30:]] == [1] * 10
    assert count_of(decoder.end()) == held
    assert decoder.samples == 40


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_settle_releases_the_first_few_samples_of_a_slow_device(protocol):
    frames, decoder = coning(protocol, 8)[0], new_decoder(protocol)
    assert decoder.release_now() is decoder.feed(b"".join(frames[:5])) is None
    assert count_of(decoder.release_now()) == 5
    assert decoder.release_now() is None
    assert count_of(decoder.feed(b"".join(frames[5:]))) + count_of(decoder.release_now()) == 3


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_pause_in_mid_frame_loses_nothing(protocol):
    frames, decoder = coning(protocol, 8)[0], new_decoder(protocol)
    data, middle = b"".join(frames), len(b"".join(frames[:5])) + 9
    parts = decoder.feed(data[:middle]), decoder.release_now(), decoder.feed(data[middle:])
    assert (sum(map(count_of, [*parts, decoder.end()])), decoder.dropped) == (8, 0)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_halves_of_two_frames_are_not_joined_across_a_reconnection(protocol):
    frames, decoder = coning(protocol, 50)[0], new_decoder(protocol)
    before = decoder.feed(b"".join(frames[:30]) + frames[30][:9]), decoder.end()
    after = decoder.feed(frames[39][-9:] + b"".join(frames[40:])), decoder.end()
    assert [sum(map(count_of, parts)) for parts in (before, after)] == [30, 10]
    assert decoder.dropped == 0


@pytest.mark.parametrize("protocol", ["witmotion", "xsens", "ximu3-binary", "vectornav"])
def test_halves_that_would_pass_the_check_are_not_joined_either(protocol):
    frames, decoder = coning(protocol, 3)[0], new_decoder(protocol)
    decoder.feed(frames[0] + frames[1][:15])
    decoder.end()
    decoder.feed(frames[1][15:] + frames[2])
    decoder.end()
    assert decoder.samples == 2


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_endless_noise_takes_bounded_memory(protocol):
    decoder = new_decoder(protocol)
    tracemalloc.start()
    try:
        for _ in range(40):
            decoder.feed(b"~" * 10_000)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 50_000


@pytest.mark.parametrize("ending", [b"\n", b"\r", b"\r\n"])
def test_any_line_ending_cut_anywhere_counts_as_one(ending):
    data = (
        b"\xef\xbb\xbftime,gx,gy,gz" + ending + b"".join(b"%d,1,2,3" % n + ending for n in range(5))
    )
    decoder = new_decoder("lines")
    for byte in data:
        assert decoder.feed(bytes([byte])) is decoder.feed(b"") is None
    assert decoder.end().lines.tolist() == [2, 3, 4, 5, 6]
    assert decoder.header.names == ("time", "gx", "gy", "gz")


def test_a_slow_sensor_gets_columns_if_it_reports_among_the_first_twenty_samples():
    inertial, field = coning("ximu3", 40)[0], b"M,5,0.1000,0.2000,0.3000\n"
    got = Decoded("ximu3", *inertial[:20], field, *inertial[20:])
    assert got["mag"][20].tolist() == [0.1, 0.2, 0.3]
    assert np.isnan(np.delete(got["mag"], 20, axis=0)).all()
