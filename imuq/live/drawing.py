"""The live window's own process: a turning body beside scrolling angles. The parent process
(see `window`) sends rows of t, w, x, y, z to its standard input, and reads keys from its output."""

import os
import sys
import threading
from collections import deque
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from imuq.live.terminal import ANGLES
from imuq.live.window import NO_DISPLAY, POINTS_PER_SECOND
from imuq.rotation import IDENTITY, to_euler
from imuq.stream import Floats
from imuq.writers.plots.scene import Body
from imuq.writers.plots.style import XYZ, has_display, plain, styled

SHOWN_SECONDS = 10
FRAME_MS = 33
INCHES = (10, 4.4)
ROW_BYTES = 5 * 8  # Five float64.


class Picture:
    """The body and a chart of its angles. The axes are fixed, so only moving parts are redrawn."""

    def __init__(self, figure: Figure, world: str) -> None:
        scene, chart = figure.subplots(1, 2, width_ratios=[2, 3])
        self._body = Body(scene, world)
        self.lines = [  # Roll, pitch and yaw against time.
            chart.plot([], [], label=name, **style)[0]
            for (name, _), style in zip(ANGLES, XYZ, strict=True)
        ]
        # A line that touched the edge would leave marks there, which blitting never wipes.
        chart.set(xlim=(-SHOWN_SECONDS, 0.1), ylim=(-185, 185), yticks=range(-180, 181, 45))
        chart.set(xlabel="time before now (s)", ylabel="angle (°)")
        chart.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0.2)
        scene.set_title("z zeroes, q quits")
        self._readout = scene.text(0.5, 0, "", transform=scene.transAxes, ha="center")
        self._readout.set(family="monospace", va="bottom")

    def show(self, rows: Floats) -> list[Artist]:
        """Update the picture from (n, 5) rows of t, w, x, y, z; return the artists to redraw."""
        if not len(rows):
            return self._body.pose(IDENTITY)
        ago, angles = rows[:, 0] - rows[-1, 0], np.degrees(to_euler(rows[:, 1:]))
        for line, angle in zip(self.lines, angles.T, strict=True):
            wraps = np.flatnonzero(np.abs(np.diff(angle)) > 180) + 1
            line.set_data(np.insert(ago, wraps, np.nan), np.insert(angle, wraps, np.nan))
        now = zip(ANGLES, angles[-1], strict=True)
        self._readout.set_text("  ".join(f"{name} {angle:z6.1f}°" for (name, _), angle in now))
        return [*self._body.pose(rows[-1, 1:]), *self.lines, self._readout]


def _receive(rows: deque[bytes]) -> None:
    """A thread that appends rows from standard input, and ends the process when it closes."""
    while len(row := sys.stdin.buffer.read(ROW_BYTES)) == ROW_BYTES:
        rows.append(row)
    os._exit(0)  # The parent has ended, even if it was killed.


def _send_key(event: Any) -> None:
    """Write a press of z (zero) or q (quit) to standard output, for the parent process."""
    if event.key in ("z", "q"):
        print(event.key, end="", flush=True)


def main(title: str, world: str) -> None:
    """Animate a window from standard input; once it is closed, send `q` and end the process."""
    if not has_display():
        sys.exit(NO_DISPLAY)
    from matplotlib import pyplot
    from matplotlib.animation import FuncAnimation

    rows: deque[bytes] = deque(maxlen=SHOWN_SECONDS * POINTS_PER_SECOND + 1)
    with styled(), pyplot.rc_context({"toolbar": "none"}):
        figure = pyplot.figure(f"imuq live: {plain(title)}", figsize=INCHES)
        picture = Picture(figure, world)
        threading.Thread(target=_receive, args=[rows], daemon=True).start()
        figure.canvas.mpl_connect("key_press_event", _send_key)
        _running = FuncAnimation(  # It stops unless a reference is kept.
            figure,
            lambda _: picture.show(np.frombuffer(b"".join(rows.copy())).reshape(-1, 5)),
            interval=FRAME_MS,
            blit=True,
            cache_frame_data=False,
        )
        pyplot.show()
    print("q", end="", flush=True)
    os._exit(0)  # Python's own exit would wait for the lock on standard input.


if __name__ == "__main__":
    main(*sys.argv[1:])
