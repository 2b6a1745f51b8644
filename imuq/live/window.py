"""The run's side of the live window, which is another process so that drawing delays nothing."""

import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import IO, Self, cast

import numpy as np

from imuq.track import Track

POINTS_PER_SECOND = 100
QUEUED_BLOCKS = 500
NO_DISPLAY = 3  # The exit status of the drawing process when it cannot open a window.


class Window:
    """Starts the drawing process on entry, and kills it on exit. In between, threads send it rows
    of t, w, x, y, z as float64, and receive the keys pressed in its window."""

    def __init__(self, title: str, world: str) -> None:
        self._command = [sys.executable, "-m", f"{__package__}.drawing", title, world]
        self._blocks: deque[bytes] = deque(maxlen=QUEUED_BLOCKS)  # Unsent; the oldest are lost.
        self._has_data = threading.Event()  # Wakes the sending thread.
        self._keys: deque[str] = deque()  # Pressed in the window, and not yet returned by `keys`.
        self._last_slot = np.nan  # floor(t × POINTS_PER_SECOND) of the last row given to `add`.

    def __enter__(self) -> Self:
        self._process = subprocess.Popen(
            self._command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=Path(__file__).parents[2],  # So that it imports this copy of imuq.
            start_new_session=True,  # Ctrl-C is for the run.
        )
        for work, pipe in (self._send, self._process.stdin), (self._listen, self._process.stdout):
            threading.Thread(target=work, args=[cast(IO[bytes], pipe)], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._blocks.append(b"\0")  # The failed write ends the sending thread.
        self._has_data.set()

    def add(self, track: Track) -> None:
        """Queue the first row in each 1/POINTS_PER_SECOND s for drawing. Never blocks."""
        slots = np.floor(track.t * POINTS_PER_SECOND)
        shown = slots != np.append(self._last_slot, slots[:-1])
        self._last_slot = slots[-1]
        self._blocks.append(np.column_stack([track.t[shown], track.q[shown]]).tobytes())
        self._has_data.set()

    def keys(self) -> str:
        """Remove and return the keys pressed in the window. Closing it counts as `q`."""
        return "".join(self._keys.popleft() for _ in range(len(self._keys)))

    @property
    def failure(self) -> str | None:
        """Why the drawing process failed; None if it is running, or the user closed the window."""
        status = self._process.poll()
        if status == NO_DISPLAY:
            return "there is no display, or matplotlib has no window toolkit such as Tk"
        return f"its process ended with status {status}" if status else None

    def _send(self, pipe: IO[bytes]) -> None:
        """A thread that writes the queued blocks to the drawing process, until the pipe breaks."""
        with suppress(OSError), pipe:
            while self._has_data.wait():
                self._has_data.clear()
                while self._blocks:
                    pipe.write(self._blocks.popleft())

    def _listen(self, pipe: IO[bytes]) -> None:
        """A thread that queues the keys that the drawing process sends."""
        with pipe:
            while key := pipe.read(1):
                self._keys.append(key.decode(errors="ignore"))
