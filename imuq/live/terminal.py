"""A live run at the terminal: a panel redrawn in place or plain lines, and single key presses."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TextIO

import click

from imuq.errors import printable

# Each angle's name, and the degrees at the end of its gauge.
ANGLES = (("roll", 180), ("pitch", 90), ("yaw", 180))
WIDEST_GAUGE = 49
UP, ERASE_LINE, ERASE_BELOW = "\x1b[{}A", "\x1b[K", "\x1b[J"


@dataclass(frozen=True)
class Status:
    """The figures that a live display shows."""

    degrees: tuple[float, ...] | None  # Roll, pitch and yaw; None before the first sample.
    rate: float | None  # Samples per second; None until it can be measured.
    samples: int  # Integrated so far.
    dropped: int  # The number of damaged frames.
    waiting: str | None  # Why no samples are coming, such as "disconnected"; else None.

    def counts(self) -> str:
        """The rate or the reason for waiting, and the counts of samples and bad frames, as text."""
        rate = self.waiting or ("" if self.rate is None else f"{self.rate:.1f} Hz")
        return f"{rate}  {self.samples:,} samples  {self.dropped:,} bad frames".lstrip()


class PlainLines:
    """A display that appends a line each second, for a log file or a pipe."""

    interval = 1.0  # Seconds between calls of `show`.

    def show(self, status: Status) -> None:
        """Print the angles and counts on one line; nothing while waiting for samples."""
        if status.degrees and not status.waiting:
            pairs = zip(ANGLES, status.degrees, strict=True)
            angles = "  ".join(f"{name} {degrees:z6.1f}" for (name, _), degrees in pairs)
            _write(f"{angles}  {status.counts()}\n")

    def clear(self) -> None:
        """Do nothing, as plain lines stay. `Panel` erases itself here, before other text."""


class Panel(PlainLines):
    """A display with a gauge for each angle, redrawn in place on a terminal."""

    interval = 0.1

    def __init__(self, legend: str) -> None:
        self._legend = legend  # The last line, which says what the keys do.
        self._height = 0  # The number of lines now on the screen.

    def show(self, status: Status) -> None:
        """Draw a gauge for each angle, the counts and the legend, over the previous panel."""
        width = _columns() - 1  # A line that wrapped could not be redrawn.
        lines = [
            f"  {name:<5} {degrees:z7.1f}°  {_gauge(degrees / full_scale, width - 20)}"
            for (name, full_scale), degrees in zip(ANGLES, status.degrees or (), strict=False)
        ]
        lines += [f"  {printable(status.counts())}", f"  {self._legend}"]
        _write(self._cursor_to_top() + "".join(f"{line[:width]}{ERASE_LINE}\n" for line in lines))
        self._height = len(lines)

    def clear(self) -> None:
        if self._height:
            _write(self._cursor_to_top() + ERASE_BELOW)
            self._height = 0

    def _cursor_to_top(self) -> str:
        """The escape codes that move the cursor to the panel's first line."""
        return "\r" + UP.format(self._height) if self._height else ""


def _gauge(fraction: float, width: int) -> str:
    """A text bar such as `[   |== ]`, filled from the middle by `fraction`, from −1 to 1."""
    half = max(0, min(width, WIDEST_GAUGE) - 1) // 2
    bar = "=" * round(abs(fraction) * half)
    left, right = (bar, "") if fraction < 0 else ("", bar)
    return f"[{left:>{half}}|{right:<{half}}]"


def is_terminal(stream: TextIO | None) -> bool:
    """Whether a standard stream is open and a terminal."""
    return stream is not None and stream.isatty()


def _columns() -> int:
    """The width of the terminal on standard error, or 80."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except OSError:
        return 80


def _write(text: str) -> None:
    with suppress(OSError):  # A closed terminal must not end the recording.
        click.echo(text, nl=False, err=True)


Keys = Callable[[], str]  # Returns the keys pressed since the last call.

# An escape sequence, or a Windows console's prefix and code: F2 and PageDown both end in Q.
_SPECIAL_KEY = re.compile(r"(?s)\x1b+(?:\[\[?[ -?]*.?|O[\d;]*.?|.?)|[\x00\xe0].?")


def plain_keys(typed: str) -> str:
    """What was typed, without function keys, arrows and the like."""
    return _SPECIAL_KEY.sub("", typed)


@contextmanager
def keyboard() -> Iterator[Keys | None]:
    """Yields a function that reads key presses; or None if stdin is not a usable terminal."""
    if not is_terminal(sys.stdin):
        yield None
    else:
        with _terminal_keys() as keys:
            yield keys


if sys.platform == "win32":
    import msvcrt

    @contextmanager
    def _terminal_keys() -> Iterator[Keys | None]:
        yield _pressed

    def _pressed() -> str:
        """The next key pressed on a Windows console; empty if none, or if it is a special key."""
        key = msvcrt.getwch() if msvcrt.kbhit() else ""
        return plain_keys(key + msvcrt.getwch() if key in ("\x00", "\xe0") else key)

else:
    import select
    import termios
    import tty

    @contextmanager
    def _terminal_keys() -> Iterator[Keys | None]:
        """Turn off line buffering and echo meanwhile; yield a key reader, or None in background."""
        terminal = sys.stdin.fileno()
        if _in_background(terminal):
            yield None
            return
        before = termios.tcgetattr(terminal)
        tty.setcbreak(terminal)
        try:
            yield lambda: _pressed(terminal)
        finally:
            with suppress(termios.error):  # The terminal may have been closed.
                if not _in_background(terminal):
                    termios.tcsetattr(terminal, termios.TCSAFLUSH, before)

    def _in_background(terminal: int) -> bool:
        """Whether this is a background job, which would be stopped for touching the terminal."""
        try:
            return os.tcgetpgrp(terminal) != os.getpgrp()
        except OSError:  # Not the controlling terminal, so there is no job control.
            return False

    def _pressed(terminal: int) -> str:
        """The plain keys that wait on this file descriptor; empty if none. Never blocks."""
        with suppress(OSError):
            if select.select([terminal], [], [], 0)[0] and not _in_background(terminal):
                return plain_keys(os.read(terminal, 4096).decode(errors="ignore"))
        return ""
