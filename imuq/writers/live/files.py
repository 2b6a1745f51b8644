"""Files that grow during a run, and hold whole rows however the run ends."""

import itertools
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from imuq.errors import ImuqError
from imuq.writers.files import STANDARD_STREAM, write_error


def dated_name(suffix: str) -> str:
    """A name in the current folder that carries the date and time and is not taken."""
    stem = time.strftime("live-%Y-%m-%d-%H%M%S")
    names = (f"{stem}{f'-{n}' if n > 1 else ''}{suffix}" for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


class GrowingFile:
    """Checked at once, but made at the first write: a run that gets nothing changes nothing."""

    def __init__(self, target: str, overwrite: bool) -> None:
        self.target, self.size = target, 0
        self.name = "standard output" if target == STANDARD_STREAM else target
        self.is_regular = target != STANDARD_STREAM
        """False for a pipe or a device."""
        self._stream: BinaryIO | None = None
        self._failed = False
        self._mode = "wb" if overwrite else "xb"
        if target != STANDARD_STREAM:
            try:
                self._check(Path(target), overwrite)
            except OSError as error:
                raise write_error(target, error) from error

    def _check(self, path: Path, overwrite: bool) -> None:
        if not path.exists():
            path = Path(os.path.realpath(path))
            path.touch(exist_ok=False)
            path.unlink()
        elif path.is_file() and not overwrite:
            raise ImuqError(f"{path} exists. Choose another name, or replace it with --overwrite.")
        elif path.is_file() or path.is_dir():
            path.open("ab").close()
        else:  # A device or a named pipe.
            self._mode, self.is_regular = "wb", False

    def append(self, data: bytes) -> None:
        """Hand the bytes to the system. After one failure, later ones are ignored."""
        if not data or self._failed:
            return
        try:
            self._stream = self._stream or self._open()
            written = 0
            while written < len(data):
                written += self._stream.write(data[written:])
            self._stream.flush()
            self.size += written
        except OSError as error:
            self._failed = True
            if isinstance(error, BrokenPipeError):
                raise
            self._cut_back()
            raise write_error(self.target, error) from error

    def close(self) -> None:
        if self._stream and self.target != STANDARD_STREAM:
            self._stream.close()

    def _open(self) -> BinaryIO:
        if self.target == STANDARD_STREAM:
            return sys.stdout.buffer
        path = os.path.realpath(self.target) if self._mode == "xb" else self.target
        return open(path, self._mode, buffering=0)  # type: ignore[return-value]  # noqa: PTH123

    def _cut_back(self) -> None:
        """Remove the part of a row that a full disk let through."""
        if self._stream and self.is_regular:
            with suppress(OSError):
                self._stream.truncate(self.size)
