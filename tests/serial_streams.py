"""Simulated serial streams, decoding them in pieces, and waiting for them."""

import itertools
import socket
import time

import numpy as np

from imuq.readers.protocols import DECODERS
from imuq.readers.table import Rows
from imuq.simulation import Coning, Sensor, simulate
from imuq.simulation.device import FORMATS, readings

TO_SI = {"(deg/s)": np.pi / 180, "(g)": 9.80665, "(us)": 1e-6, "(ms)": 1e-3}
TIMEOUT_SECONDS = 30


def wait_until(condition):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def encode(protocol, samples):
    """The bytes of each sample, the first with the device's start-up text."""
    first, *others = map(FORMATS[protocol].frame, readings(samples))
    return [FORMATS[protocol].greeting + first, *others]


def coning(protocol, count=200, rate=100.0):
    """The bytes of each sample, the samples, and the true track."""
    samples, truth = simulate(Coning(0.4, 0.7), (count - 1) / rate, Sensor(rate=rate))
    return encode(protocol, samples), samples, truth


def pieces(data, random, longest):
    """The bytes, cut at random."""
    cuts = itertools.accumulate(iter(lambda: random.randint(1, longest), 0), initial=0)
    for start, end in itertools.pairwise(cuts):
        if start >= len(data):
            return
        yield data[start:end]


def new_decoder(protocol):
    return DECODERS[protocol]("device")


def count_of(rows):
    """How many rows a decoder gave."""
    return len(rows or ())


class Decoded:
    """A decoder's header, columns and count of dropped frames for some pieces of bytes."""

    def __init__(self, protocol, *chunks):
        self.decoder = new_decoder(protocol)
        parts = [rows for rows in (*map(self.decoder.feed, chunks), self.decoder.end()) if rows]
        self.dropped, self.header = self.decoder.dropped, self.decoder.header
        self.columns = list(Rows.join(parts).columns.values()) if parts else []

    def __len__(self):
        return len(self.columns[0]) if self.columns else 0

    def __getitem__(self, start):
        """The columns whose names start so, as written."""
        named = zip(self.header.names, self.columns, strict=True)
        return np.column_stack([column for name, column in named if name.startswith(start)])

    @property
    def places(self):
        """Each sample's number in the stream, counting lost ones. It is its time under --rate."""
        return self["imuq count"].ravel().tolist()

    def si(self, start):
        """The same, in seconds, rad/s or m/s²."""
        name = next(name for name in self.header.names if name.startswith(start))
        return self[start] * TO_SI.get(name.split()[-1], 1.0)
