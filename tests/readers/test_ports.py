"""The thread that serves a link: its batches, its writes, and a link that is lost."""

import itertools
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from imuq.errors import ImuqError
from imuq.readers.ports import Link, Port
from tests.serial_streams import TIMEOUT_SECONDS, wait_until

DRIVER_BYTES = 4096
"""What the operating system holds for a serial port."""


class Uart(Link):
    """Receives bytes at a steady rate on a simulated clock, and is unplugged after a second."""

    def __init__(self, bytes_per_second):
        super().__init__("port")
        self.rate, self.now, self.given = bytes_per_second, 0.0, 0
        self.polls, self.closed = [], threading.Event()

    def read(self, size):
        self.now += 1e-5
        if self.now > 1:
            raise OSError("unplugged")
        waiting = int(self.now * self.rate) - self.given
        if self.polls and self.now - self.polls[-1][0] < 1e-4:
            return b""
        self.polls.append((self.now, waiting))
        self.given += waiting
        return bytes(waiting)

    def close(self):
        self.closed.set()


def serve(uart, monkeypatch):
    """Each arrival, with the simulated time at which it could be taken."""
    port, taken = Port(lambda baud: uart, 115_200, reconnect=False), []

    def sleep(seconds):
        taken.extend((uart.now, arrival) for arrival in port.take(0))
        uart.now += seconds

    clock = SimpleNamespace(monotonic=lambda: uart.now, sleep=sleep)
    monkeypatch.setattr(sys.modules[Port.__module__], "time", clock)
    with port:
        assert uart.closed.wait(TIMEOUT_SECONDS)
    sleep(0)
    return taken


@pytest.mark.parametrize("bytes_per_second", [20, 11_520, 200_000])
def test_bytes_are_handed_on_promptly_but_in_batches(monkeypatch, bytes_per_second):
    uart = Uart(bytes_per_second)
    *taken, (_, last) = serve(uart, monkeypatch)
    assert last.data == b"" and all(arrival.data for _, arrival in taken)
    totals = list(itertools.accumulate(len(arrival.data) for _, arrival in taken))
    assert totals[-1] == uart.given > 0.9 * bytes_per_second
    for (now, arrival), before, total in zip(taken, [0, *totals], totals, strict=False):
        assert now - (before + 1) / bytes_per_second < 0.02
        assert arrival.time == pytest.approx(total / bytes_per_second, abs=0.003)
    assert len(taken) < 80


def test_a_slow_port_is_read_once_for_each_batch(monkeypatch):
    serve(uart := Uart(11_520), monkeypatch)
    assert len(uart.polls) < 80


def test_a_fast_port_is_read_long_before_its_buffer_is_full(monkeypatch):
    serve(uart := Uart(200_000), monkeypatch)
    assert max(waiting for now, waiting in uart.polls if now > 0.05) < DRIVER_BYTES / 4
    assert len(uart.polls) < 1000


class Scripted(Link):
    """Gives each item of a script in turn, or raises it, and then gives no bytes."""

    def __init__(self, script=(), held_back=b""):
        super().__init__("port")
        self.script, self.held_back = iter(script), held_back
        self.written, self.baud, self.closed, self.reads = [], None, False, 0

    def read(self, size):
        self.reads += 1
        if isinstance(item := next(self.script, b""), Exception):
            raise item
        return item

    def read_remaining(self):
        return self.held_back

    def write(self, data):
        if data == b"refused":
            raise OSError("the write timed out")
        self.written.append((self.baud, data))

    def set_baud(self, baud):
        self.baud = baud

    def close(self):
        self.closed = True


def take_all(port):
    return [arrival.data for part in iter(lambda: port.take(0), []) for arrival in part]


def test_exit_writes_the_last_messages_keeps_the_last_bytes_and_closes_the_link():
    link = Scripted([b"first "], held_back=b"last")
    with Port(lambda baud: link, 9600, reconnect=True) as port:
        port.send([b"one", b"refused", b"two"])
    wait_until(lambda: link.closed)
    assert link.written == [(9600, b"one"), (9600, b"two")]
    assert port.backlog == len(b"first last")
    assert b"".join(take_all(port)) == b"first last" and port.backlog == 0


def test_stopping_waits_for_the_link_to_be_closed():
    class Slow(Scripted):
        def close(self):
            time.sleep(0.01)
            super().close()

    link = Slow()
    with Port(lambda baud: link, 9600, reconnect=False):
        started = time.monotonic()
    assert link.closed or time.monotonic() - started > 0.9  # The wait is bounded.


def test_the_rate_can_be_changed_while_the_port_is_open():
    link = Scripted()
    with Port(lambda baud: link, 9600, reconnect=False) as port:
        wait_until(lambda: link.baud == 9600)
        port.baud = 57_600
        wait_until(lambda: link.baud == 57_600)
    assert port.connected


def test_taking_waits_for_the_first_arrival():
    link = Scripted([b""] * 5 + [b"late"])
    with Port(lambda baud: link, 9600, reconnect=False) as port:
        assert [arrival.data for arrival in port.take(TIMEOUT_SECONDS)] == [b"late"]


def test_a_lost_link_is_closed_and_opened_again_without_its_unsent_messages():
    lost, found, attempts = Scripted([b"before", OSError()]), Scripted([b"after"]), []

    def connect(baud):
        attempts.append(lost.closed)
        if len(attempts) == 2:
            port.send([b"stale"])
            raise ImuqError("port does not exist")
        return found if lost.closed else lost

    port = Port(connect, 9600, reconnect=True)
    with port:
        wait_until(lambda: found.reads)
    wait_until(lambda: found.closed)
    assert take_all(port) == [b"before", b"", b"after"]
    assert (attempts, found.written, port.connected) == ([False, True, True], [], True)


def test_without_reconnect_a_lost_link_stays_lost():
    links = iter([Scripted([OSError()]), Scripted([b"after"])])
    with Port(lambda baud: next(links), 9600, reconnect=False) as port:
        assert [arrival.data for arrival in port.take(TIMEOUT_SECONDS)] == [b""]
        assert port.take(0.3) == [] and not port.connected


def test_reading_waits_while_16_megabytes_are_untaken():
    link = Scripted(itertools.repeat(bytes(1 << 20), 20))
    with Port(lambda baud: link, 9600, reconnect=False) as port:
        wait_until(lambda: port.backlog >= 16 << 20)
        port.send([b"one"])
        wait_until(lambda: link.written)
        port.send([b"two"])
        wait_until(lambda: link.written[1:])
        assert port.backlog == 16 << 20
        assert len(port.take(0)) == 1
        wait_until(lambda: link.reads == 17)
