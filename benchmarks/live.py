"""`imuq live` on a pseudo-terminal and on UDP: losses, memory, processor time and latency. Linux.

    python -m benchmarks.live [--seconds 60] [--protocol lines]

The emulated device never waits: what does not fit in the port's buffer is lost, as on a UART.
Over UDP, on loopback, each sample is a datagram.
The peer is the usual script, a pyserial `readline` loop with a scalar quaternion update.
"""

import argparse
import math
import os
import select
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from imuq.options import PROTOCOLS
from imuq.simulation import HANDHELD, Sensor, simulate
from tests.serial_streams import encode, free_port, wait_until
from tests.wire import Wire

WARM_UP_SECONDS = 1.0
"""Left out of the figures, since the first rows wait until columns and units are decided."""
POLL_SECONDS = 0.001

PEER = """
import math, serial, sys
port, (w, x, y, z), before = serial.Serial(sys.argv[1], 921600), (1, 0, 0, 0), 0
port.readline(), port.readline()
print("t,qw,qx,qy,qz")
while True:
    t, *rate = map(float, port.readline().split(b",")[:4])
    a, b, c = (math.radians(value) * (t - before) / 2e6 for value in rate)
    q = w - x*a - y*b - z*c, x + w*a + y*c - z*b, y + w*b + z*a - x*c, z + w*c + x*b - y*a
    (w, x, y, z), before = [value / math.hypot(*q) for value in q], t
    print(f"{t / 1e6:.6f},{w:.9f},{x:.9f},{y:.9f},{z:.9f}", flush=True)
"""


@dataclass
class Result:
    sent: int
    received: int
    core_fraction: float
    megabytes: tuple[float, float]
    """Resident, a quarter of the way through and at the end."""
    latencies: np.ndarray


class Datagrams:
    """A device on a network, with what is used here of a Wire."""

    def __init__(self, _):
        self._address = "127.0.0.1", free_port(socket.SOCK_DGRAM)
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.path = "udp://{}:{}".format(*self._address)

    def wait_for_host(self):
        wait_until(lambda: f"0100007F:{self._address[1]:04X}" in Path("/proc/net/udp").read_text())

    def offer(self, data):
        self._socket.sendto(data, self._address)

    def unplug(self):
        self._socket.close()


def processor_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def play(wire, process, frames, rate):
    """Send each frame when it is due, and note when each row comes back."""
    sent_at, lines_at = np.zeros(len(frames)), np.zeros(len(frames) + 1)
    sent = lines = 0
    warm = early_memory = load = None
    start, end = time.monotonic(), math.inf
    while lines <= len(frames) and (now := time.monotonic()) < end + 2:
        due = min(len(frames), int((now - start) * rate) + 1)
        # If this process was held up, it catches up no faster than a link at twice the rate.
        due = min(due, sent + max(1, round(2 * rate * POLL_SECONDS)))
        if due > sent:
            for frame in frames[sent:due]:
                wire.offer(frame)
            sent_at[sent:due], sent = now, due
        if select.select([process.stdout], [], [], POLL_SECONDS / 2)[0]:
            count = os.read(process.stdout.fileno(), 1 << 20).count(b"\n")
            lines_at[lines : lines + count], lines = time.monotonic(), lines + count
        if not warm and now - start > WARM_UP_SECONDS:
            warm = now, processor_seconds(process.pid)
        if not early_memory and sent > len(frames) / 4:
            early_memory = megabytes(process.pid)
        if not load and sent == len(frames):
            load, end = (processor_seconds(process.pid) - warm[1]) / (now - warm[0]), now
    latencies = (lines_at[1:] - sent_at)[round(WARM_UP_SECONDS * rate) : max(0, lines - 1)]
    return Result(sent, lines - 1, load, (early_memory, megabytes(process.pid)), latencies)


def measure(command, protocol, rate, seconds, link=Wire):
    frames = encode(protocol, simulate(HANDHELD, seconds - 1 / rate, Sensor(rate=rate))[0])
    with tempfile.TemporaryDirectory() as folder:
        wire = link(Path(folder, "port"))
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
        arguments = [sys.executable, *command, wire.path]
        with subprocess.Popen(arguments, cwd=folder, stderr=subprocess.DEVNULL, **streams) as run:
            try:
                wire.wait_for_host()
                result = play(wire, run, frames, rate)
                for track in Path(folder).glob("*.track.csv"):
                    result.received = track.read_bytes().count(b"\n") - 1
                return result
            finally:
                run.kill()
                wire.unplug()


def show(name, rate, result):
    lost, latency = result.sent - result.received, "-"
    if len(result.latencies) and not lost:
        latency = "{:.1f} / {:.1f}".format(*1000 * np.percentile(result.latencies, [50, 99]))
    print(
        f"| {name} | {rate:,} | {result.sent:,} | {lost:,} | {100 * result.core_fraction:.1f} % "
        f"| {result.megabytes[0]:.1f} → {result.megabytes[1]:.1f} | {latency} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60, help="of the fastest run; at least 8")
    parser.add_argument("--protocol", choices=PROTOCOLS, default="lines")
    options = parser.parse_args()
    imuq = ["-m", "imuq", "live"]
    short = max(options.seconds, 8) / 4
    print("| Reader | Samples/s | Sent | Lost | Of a core | MB | Latency, median / 99 %, ms |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    results = {}
    for rate, seconds in (100, short), (1000, short), (5000, 4 * short):
        results[rate] = measure([*imuq, "-o", "-"], options.protocol, rate, seconds)
        show("imuq live -o -", rate, results[rate])
    fused = measure([*imuq, "-o", "-", "--fuse", "9d"], options.protocol, 1000, short)
    show("imuq live -o - --fuse 9d", 1000, fused)
    show("imuq live, to a file", 1000, measure(imuq, options.protocol, 1000, short))
    for rate in 1000, 5000:
        over_udp = measure([*imuq, "-o", "-"], options.protocol, rate, 2 * short, Datagrams)
        show("imuq live udp://… -o -", rate, over_udp)
    peer = measure(["-c", PEER], "lines", 1000, short)
    show("readline script", 1000, peer)
    ratio = peer.core_fraction / results[1000].core_fraction
    print(f"\nAt 1,000 samples a second the script takes {ratio:.1f} times the processor time.")


if __name__ == "__main__":
    main()
