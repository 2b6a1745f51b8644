"""The device's end of a pseudo-terminal, for tests and benchmarks of real pyserial ports."""

import fcntl
import os
import select
import struct
import termios
import tty

from tests.serial_streams import TIMEOUT_SECONDS, wait_until


class Wire:
    """A port at `path` that can be unplugged and plugged in again."""

    def __init__(self, path):
        self.path, self._device = path, None
        self.plug()

    def plug(self):
        self._device, self._host = os.openpty()
        tty.setraw(self._host)
        fcntl.ioctl(self._device, termios.TIOCPKT, struct.pack("i", 1))
        os.set_blocking(self._device, False)
        self.path.symlink_to(os.ttyname(self._host))

    def unplug(self):
        if self._device is not None:
            self.path.unlink()  # First, since the system soon gives the name to another terminal.
            os.close(self._device)
            os.close(self._host)
            self._device = None

    def wait_for_host(self):
        """pyserial empties the port as it opens it, and packet mode signals that to this end."""

        def flushed():
            ready = select.select([self._device], [], [], 0)[0]
            return ready and os.read(self._device, 1024)[0] & termios.TIOCPKT_FLUSHREAD

        wait_until(flushed)

    def offer(self, data):
        """Write what fits at once, as a UART with no flow control would, and return its length."""
        try:
            return os.write(self._device, data)
        except BlockingIOError:
            return 0

    def send(self, *chunks):
        for chunk in chunks:
            while chunk:
                assert select.select([], [self._device], [], TIMEOUT_SECONDS)[1], "nothing reads"
                chunk = chunk[self.offer(chunk) :]

    def heard(self):
        """What the host has written. In packet mode, a zero byte comes before data."""
        ready = select.select([self._device], [], [], 0)[0]
        packet = os.read(self._device, 4096) if ready else b""
        return packet[1:] if packet.startswith(b"\0") else b""

    def drain(self):
        """Wait until the host has read everything."""
        wait_until(lambda: not select.select([self._host], [], [], 0)[0])

    def is_at(self, baud):
        return termios.tcgetattr(self._host)[4] == getattr(termios, f"B{baud}")
