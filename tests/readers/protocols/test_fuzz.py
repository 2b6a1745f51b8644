"""Damaged streams. For a longer run, set IMUQ_FUZZ_ROUNDS."""

import os
import random

import numpy as np
import pytest

from imuq.options import PROTOCOLS
from imuq.readers.protocols import DECODERS, detect
from imuq.simulation.device import FORMATS
from tests.serial_streams import Decoded, coning, pieces

ROUNDS = int(os.environ.get("IMUQ_FUZZ_ROUNDS", "12"))
SAMPLES = 60
CHECKED = ("witmotion", "vectornav", "xsens", "mavlink")
TOKENS = b'nan inf ovf 1e999 - . , : ; | " # * $VN > -> 00:00:00.000 \xc2\xb2 \xd9\xa3'.split()


def damaged(data, random, times):
    data = bytearray(data)
    for _ in range(times):
        at, source = random.randrange(len(data) + 1), random.randrange(len(data) + 1)
        noise = random.randbytes(random.choice([1, 3, 40]))
        new = random.choice([b"", b"\n", noise, random.choice(TOKENS), data[source : source + 15]])
        data[at : at + random.choice([0, 1, 1, 7])] = new
    return bytes(data)


def same(a, b):
    as_text = [[column.astype(str).tolist() for column in each.columns] for each in (a, b)]
    return as_text[0] == as_text[1] and a.header == b.header and a.dropped == b.dropped


def test_every_protocol_has_a_decoder_and_an_emulator():
    assert set(DECODERS) == set(FORMATS) == set(PROTOCOLS)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_stream_is_recognised_and_read_wherever_it_is_joined(protocol):
    frames, samples, _ = coning(protocol, SAMPLES)
    data, chance = b"".join(frames), random.Random(0)
    got = Decoded(protocol, *pieces(data, chance, 1))
    assert np.abs(got.si("gyro") - samples.gyro).max() < 1e-3
    assert np.abs(got.si("accel") - samples.accel).max() < 1e-2
    for _ in range(ROUNDS):
        start = chance.randrange(len(data) // 2)
        assert detect(chance.randbytes(50) + data[start : -chance.randint(1, 99)]) == protocol


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_light_damage_loses_only_a_few_samples(protocol):
    frames = coning(protocol, SAMPLES)[0]
    clean = set(map(tuple, Decoded(protocol, *frames)["gyro"]))
    for seed in range(ROUNDS):
        data = b"".join(frames[:30]) + damaged(b"".join(frames[30:]), random.Random(seed), 2)
        got = Decoded(protocol, data)
        rows = list(map(tuple, got["gyro"]))
        assert len(clean.intersection(rows)) >= SAMPLES - 6, seed
        if protocol in CHECKED and seed < 100:  # An 8-bit check passes one fault in 256.
            assert clean.issuperset(rows), seed


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_heavy_damage_never_crashes_and_gives_the_same_rows_for_any_chunk_size(protocol):
    streams = [b"".join(coning(name, SAMPLES)[0]) for name in PROTOCOLS]
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        stream = streams[PROTOCOLS.index(protocol)] if seed % 4 else chance.choice(streams)
        data = damaged(stream, chance, chance.choice([5, 50, 500]))
        whole, cut = Decoded(protocol, data), Decoded(protocol, *pieces(data, chance, 70))
        assert same(whole, cut), seed


def test_noise_is_no_protocol():
    assert not any(detect(random.Random(seed).randbytes(1 << 14)) for seed in range(ROUNDS))
