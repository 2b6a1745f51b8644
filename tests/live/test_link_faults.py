"""Links on loopback that are refused, reset or sent two headers, and a window with no rows."""

import select
import socket
import struct
from contextlib import closing

import numpy as np
from matplotlib.figure import Figure

from imuq.live.drawing import Picture
from imuq.live.network import UdpLink
from imuq.live.phones import SensorLogger
from tests.serial_streams import TIMEOUT_SECONDS, free_port, wait_until


def test_a_serial_server_that_refuses_the_connection_is_reported(imuq):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        url = "rfc2217://{}:{}".format(*not_listening.getsockname())
        said = imuq("live", url, status=1).stderr
    assert f"{url} cannot be reached" in said and "Check the address" in said


def test_a_phone_that_resets_its_connection_is_counted_and_the_next_request_is_answered():
    address = "127.0.0.1", free_port()
    with closing(SensorLogger("sensorlogger://{}:{}".format(*address))) as link:
        with socket.create_connection(address) as phone:
            phone.sendall(b"POST / HTTP/1.1\r\n")
            link.read(1)
            phone.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        assert wait_until(lambda: (link.read(1), link.ignored)[1]) == 1
        with socket.create_connection(address, TIMEOUT_SECONDS) as phone:
            body = b'{"messageId": 0, "sessionId": "s", "deviceId": "d", "payload": []}'
            phone.sendall(b"POST / HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
            wait_until(lambda: (link.read(1), select.select([phone], [], [], 0)[0])[1])
            assert phone.recv(999).split()[1] == b"200"


def test_a_sender_of_two_different_headers_is_ignored_and_another_is_followed():
    address = "127.0.0.1", free_port(socket.SOCK_DGRAM)
    rows = b"".join(b"%d,0.5,-0.25,%d\n" % (1000 + 10 * n, n) for n in range(40))
    with (
        closing(UdpLink("udp://{}:{}".format(*address), "lines")) as link,
        socket.socket(type=socket.SOCK_DGRAM) as changing,
        socket.socket(type=socket.SOCK_DGRAM) as steady,
    ):
        changing.sendto(b"t,gx,gy,gz\n" + rows + b"ms,gyro_x,gyro_y,gyro_z\n", address)
        changing.sendto(rows, address)
        steady.sendto(b"t,gx,gy,gz\n", address)
        steady.sendto(rows, address)
        assert wait_until(lambda: link.read(1 << 16)) == b"t,gx,gy,gz\n" + rows
        assert link.ignored == 2


def test_the_window_shows_a_body_and_no_angles_before_the_first_row():
    picture = Picture(Figure(), "enu")
    assert picture.show(np.empty((0, 5)))
    assert not any(len(line.get_xdata()) for line in picture.lines)
