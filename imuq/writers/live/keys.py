"""Single key presses from the terminal, without waiting for Enter."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

Keys = Callable[[], str]
"""Returns the keys pressed since the last call."""


@contextmanager
def keyboard() -> Iterator[Keys | None]:
    """None when standard input is not a terminal that this process may read."""
    if not (sys.stdin and sys.stdin.isatty()):
        yield None
    else:
        with _terminal_keys() as keys:
            yield keys


if sys.platform == "win32":
    import msvcrt

    @contextmanager
    def _terminal_keys() -> Iterator[Keys | None]:
        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""

else:
    import select
    import termios
    import tty

    @contextmanager
    def _terminal_keys() -> Iterator[Keys | None]:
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
        """A background job that touches the terminal is stopped, and so would lose samples."""
        try:
            return os.tcgetpgrp(terminal) != os.getpgrp()
        except OSError:  # Not the controlling terminal, so there is no job control.
            return False

    def _pressed(terminal: int) -> str:
        with suppress(OSError):
            if select.select([terminal], [], [], 0)[0] and not _in_background(terminal):
                return os.read(terminal, 64).decode(errors="ignore")
        return ""
