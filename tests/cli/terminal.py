"""Running a command in this process on given standard streams, such as a terminal's."""

import errno
import io
import os
import re
import sys
from unittest import mock

import pytest

from imuq.cli.main import main


def exit_status(*arguments, **streams):
    """Run the command with these as `stdin`, `stdout` and `stderr`. The others are no terminals."""
    streams = {name: text_stream() for name in ("stdin", "stdout", "stderr")} | streams
    with mock.patch.multiple(sys, **streams), pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)), prog_name="imuq")
    return ended.value.code


def text_stream(buffer=None, encoding="utf-8"):
    return io.TextIOWrapper(buffer or io.BytesIO(), encoding, write_through=True)


def written(stream):
    return stream.buffer.getvalue().decode(stream.encoding)


def facts_in(text):
    """The lines of a summary, by their labels."""
    return dict(re.findall(r"^  (\S+(?: \S+)*)  +(.*)$", text, re.M))


class _Output(io.BytesIO):
    """Keeps what is written to a terminal. Unlike the terminal's own buffer, it never fills."""

    def __init__(self, descriptor):
        self.descriptor, self.hung_up = descriptor, False

    def isatty(self):
        return True

    def fileno(self):
        return self.descriptor

    def write(self, data):
        if self.hung_up and len(data):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return super().write(data)


class Terminal:
    """A pseudo-terminal, with `stdin` and `output` for the command. 0 columns is no known size."""

    def __init__(self, columns=80):
        self._termios = pytest.importorskip("termios", reason="no pseudo-terminals")
        self._keyboard, device = os.openpty()
        self._termios.tcsetwinsize(device, (24, columns))
        self.columns = columns or 80
        self.stdin, self.output = os.fdopen(device), text_stream(_Output(device))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdin.close()
        if not self.output.buffer.hung_up:
            os.close(self._keyboard)

    def press(self, keys):
        os.write(self._keyboard, keys.encode())

    def hang_up(self):
        self.output.buffer.hung_up = True
        os.close(self._keyboard)

    def modes(self):
        return self._termios.tcgetattr(self.stdin)

    def screen(self):
        """The lines that a VT100 of unlimited height would show by now."""
        rows, row, column = [""], 0, 0
        for number, code, text in re.findall(r"(?s)\x1b\[\??(\d*)(\w)|(.)", written(self.output)):
            if text == "\n" or (text >= " " and column == self.columns):
                row, column = row + 1, 0
                rows += [""] * (row == len(rows))
            if text >= " ":
                rows[row] = rows[row][:column].ljust(column) + text + rows[row][column + 1 :]
                column += 1
            elif text == "\r":
                column = 0
            elif code == "A":
                row = max(0, row - (int(number or 0) or 1))
            elif code in ("J", "K"):
                rows[row] = "" if number == "2" else rows[row][:column]
                rows = rows[: row + 1] if code == "J" else rows
        return "\n".join(row.rstrip() for row in rows).rstrip().splitlines()
