"""UDP and TCP links, on loopback."""

import ctypes
import errno
import os
import random
import select
import socket
import struct
import sys
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from imuq.errors import ImuqError, UsageError
from imuq.live import network
from imuq.live.network import TcpLink, UdpLink
from imuq.options import PROTOCOLS
from imuq.readers.protocols import BINARY
from tests.serial_streams import TIMEOUT_SECONDS, Decoded, coning, free_port, pieces, wait_until


@pytest.fixture
def opened(monkeypatch):
    """The sockets that have been opened, so that a test can ask the system about them."""
    opened = []

    class Listed(socket.socket):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            opened.append(self)

    monkeypatch.setattr(socket, "socket", Listed)
    return opened


@pytest.fixture
def udp(monkeypatch, opened):
    """A link on a simulated clock, and `sender()`, which returns a new device's send function."""
    address, got = ("127.0.0.1", free_port(socket.SOCK_DGRAM)), bytearray()
    with ExitStack() as stack:
        link = stack.enter_context(closing(UdpLink("udp://{}:{}".format(*address), None)))
        listener = opened[-1]
        udp = SimpleNamespace(link=link, got=got, now=0.0, address=address, sockets=[])
        udp.listener = listener
        monkeypatch.setattr(network, "time", SimpleNamespace(monotonic=lambda: udp.now))

        def sender(host="127.0.0.1"):
            udp.sockets.append(own := stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
            own.bind((host, 0))

            def send(*datagrams):
                for datagram in datagrams:
                    own.sendto(datagram, address)
                    assert select.select([listener], [], [], TIMEOUT_SECONDS)[0]
                    got.extend(link.read(1 << 16))

            return send

        udp.sender = sender
        yield udp


LINES = [b"%d,0.5,-0.25,%d" % (1000 + 10 * n, n) for n in range(40)]


def text(lines):
    return b"".join(line + b"\n" for line in lines)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("form", ["frames", "bare", "three at once", "bridged"])
def test_every_protocol_is_decoded_however_it_is_cut_into_datagrams(udp, protocol, form):
    frames = coning(protocol, 60)[0]
    ends = b"" if protocol in BINARY else b"\r\n"
    datagrams = {
        "frames": frames,
        "bare": [frame.rstrip(ends) for frame in frames],
        "three at once": [b"".join(frames[n : n + 3]).rstrip(ends) for n in range(0, 60, 3)],
        "bridged": pieces(b"".join(frames), random.Random(0), 200),
    }
    udp.sender()(*datagrams[form])
    got, sent = Decoded(protocol, bytes(udp.got)), Decoded(protocol, *frames)
    assert got["gyro"].tolist() == sent["gyro"].tolist() and not udp.link.ignored


def test_one_sender_is_followed_and_answered_and_the_rest_are_counted(udp):
    noise, first, second = udp.sender(), udp.sender(), udp.sender()
    noise(b"\x1b[2Jhello", b"", random.Random(0).randbytes(8000))
    assert "not understood" in str(udp.link.silence_warning())
    for line in LINES:
        first(line + b"\0")
        second(b"1,9,9,9")
    udp.now += 60
    second(*[b"1,9,9,9"] * 9)
    assert udp.got == text(LINES) and udp.link.ignored == 3 + 40 + 9
    assert list(udp.link.notices) == ["Following {}:{}".format(*udp.sockets[1].getsockname())]
    udp.link.write(b"answer")
    udp.sockets[1].settimeout(TIMEOUT_SECONDS)
    assert udp.sockets[1].recv(99) == b"answer"


def test_a_board_that_restarts_on_a_new_port_loses_nothing(udp):
    udp.now = 100.0
    udp.sender()(*LINES[:20])
    udp.now = 101.9
    (restarted := udp.sender())(*LINES[20:30])
    assert udp.got == text(LINES[:20])
    udp.now = 102.0
    restarted(*LINES[30:])
    assert udp.got == text(LINES) and not udp.link.ignored


def test_a_sender_with_a_new_socket_for_each_datagram_is_followed_by_its_host(udp):
    for line in LINES:
        udp.sender()(line)
    assert udp.got == text(LINES) and list(udp.link.notices) == ["Following 127.0.0.1"]


@pytest.mark.parametrize("when", ["before it is followed", "while it is followed"])
def test_a_second_device_that_ran_beside_the_first_does_not_take_over(udp, when):
    first, second = udp.sender(), udp.sender()
    others = [b"%d,9.0,9.0,9.0" % n for n in range(20)]
    if when == "before it is followed":
        second(*others[:2])
        first(*LINES[:2], text(LINES[2:]))
    else:
        first(*LINES[:20])
        second(*others[:10])
        first(*LINES[20:])
    udp.now += 60
    second(*others)
    udp.sender()(b"not a sample", b"nor this")
    assert udp.got == text(LINES)


@pytest.mark.skipif(sys.platform != "linux", reason="only one loopback address")
def test_another_host_does_not_take_over(udp):
    udp.sender()(*LINES[:20])
    udp.now += 60
    udp.sender("127.0.0.2")(*LINES[20:])
    assert udp.got == text(LINES[:20]) and udp.link.ignored == 20


def test_a_device_is_found_after_many_senders_of_other_things(udp):
    for _ in range(20):
        udp.sender()(b"hello", b"anyone?")
    udp.sender()(*LINES)
    assert udp.got == text(LINES) and udp.link.ignored == 40


def test_a_single_datagram_does_not_make_its_host_the_device(udp):
    udp.sender()(text(LINES))
    assert not udp.got


def test_the_error_for_no_samples_says_whether_datagrams_came_and_shows_the_latest(udp):
    assert f"No datagrams have come to {udp.link.name}" in str(udp.link.silence_warning())
    udp.sender()(b"booting " * 3000, b"no sensor found")
    assert "booting no sensor found'" in str(udp.link.silence_warning())


def test_the_receive_buffer_is_enlarged(udp):
    """The run may be busy, and a socket's default buffer holds a few hundred datagrams."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sizes = [s.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) for s in (probe, udp.listener)]
    assert sizes[1] >= sizes[0]


def test_the_bytes_held_before_a_sender_is_chosen_are_bounded(udp, monkeypatch):
    monkeypatch.setattr(network, "HELD_BYTES", 5000)
    udp.sender()(*[b"no sample " * 100] * 50, *LINES)
    assert udp.got.endswith(text(LINES)) and len(udp.got) < 6000


def test_only_the_latest_datagrams_of_a_new_sender_are_held(udp, monkeypatch):
    monkeypatch.setattr(network, "MAX_HELD", 10)
    udp.sender()(*LINES[:20])
    udp.sender()(*LINES[20:])
    udp.now += 60
    assert udp.link.read(1 << 16) == text(LINES[30:]) and udp.link.ignored == 10


def test_only_the_given_address_is_bound_and_only_once(udp):
    assert udp.listener.getsockname() == udp.address
    with pytest.raises(ImuqError, match="Cannot listen"):
        UdpLink(udp.link.name, None)
    udp.link.close()
    UdpLink(udp.link.name, None).close()


def test_an_ipv6_listener_does_not_accept_ipv4(opened, monkeypatch):
    try:
        socket.socket(socket.AF_INET6).close()
    except OSError:
        pytest.skip("no IPv6")
    for name in "bind", "listen":  # Nothing is opened to a network.
        monkeypatch.setattr(socket.socket, name, lambda *_: None)
    with closing(UdpLink("udp://[::]:5000", None)):
        assert opened[-1].getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)


@pytest.mark.parametrize(
    "url", ["udp://:5000", "udp://127.0.0.1", "udp://127.0.0.1:x", "udp://[:1"]
)
def test_a_url_without_a_valid_address_and_port_is_refused(url):
    with pytest.raises(UsageError, match="ADDRESS:PORT"):
        UdpLink(url, None)


@pytest.fixture
def tcp(opened):
    """A link, its socket, and the device's end of the connection."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = TcpLink(f"socket://127.0.0.1:{server.getsockname()[1]}")
        own = opened[-1]
        with closing(link), server.accept()[0] as device:
            device.settimeout(TIMEOUT_SECONDS)
            yield SimpleNamespace(link=link, socket=own, device=device)


def test_a_connection_carries_bytes_both_ways_never_waits_and_is_closed(tcp):
    assert tcp.link.read(99) == b""
    tcp.link.write(b"request")
    tcp.link.close()
    assert tcp.device.makefile("rb").read() == b"request"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other options")
def test_the_keepalive_and_write_timeouts_are_both_five_seconds(tcp):
    idle, interval, probes, unacknowledged_ms = (
        tcp.socket.getsockopt(socket.IPPROTO_TCP, getattr(socket, f"TCP_{name}"))
        for name in ("KEEPIDLE", "KEEPINTVL", "KEEPCNT", "USER_TIMEOUT")
    )
    assert tcp.socket.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    assert idle + interval * probes == unacknowledged_ms / 1000 == 5


def test_a_refused_connection_is_reported_with_its_cause(imuq):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        url = f"socket://127.0.0.1:{not_listening.getsockname()[1]}"
        said = imuq("live", url, status=1).stderr
    assert f"{url} cannot be reached: {os.strerror(errno.ECONNREFUSED)}." in said


@pytest.mark.skipif(sys.platform != "linux", reason="no socket filters")
def test_a_peer_that_stops_answering_raises_a_timeout(monkeypatch):
    """The device's end drops every packet, as if it had lost power."""
    monkeypatch.setattr(network, "IDLE_SECONDS", 1)
    monkeypatch.setattr(network, "KEEPALIVE_PROBES", 1)
    drop_all, so_attach_filter = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0)), 26
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = TcpLink(f"socket://127.0.0.1:{server.getsockname()[1]}")
        with closing(link), server.accept()[0] as device:
            device.sendall(b"alive")
            assert wait_until(lambda: link.read(99)) == b"alive"
            program = struct.pack("HP", 1, ctypes.addressof(drop_all))
            device.setsockopt(socket.SOL_SOCKET, so_attach_filter, program)
            with pytest.raises(TimeoutError):
                wait_until(lambda: link.read(99))
