"""A stream that can be read more than once, for jobs that need two passes in flat memory."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import Generic, Self, TypeVar

from imuq.errors import ImuqError

T = TypeVar("T")

IN_MEMORY_BYTES = 1 << 23


class Spool(Generic[T]):
    """Keeps blocks in an unnamed temporary file, and replays them at will."""

    def __init__(self, blocks: Iterable[T] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._count = 0
        for block in blocks:
            self.append(block)

    def append(self, block: T) -> None:
        """Add a block. All must be added before the first replay."""
        try:
            pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise ImuqError(
                f"Cannot keep the rows for a second pass in {tempfile.gettempdir()}: "
                f"{error.strerror}. Free some space there, or set TMPDIR to another folder."
            ) from error
        self._count += 1

    def __iter__(self) -> Iterator[T]:
        position = 0
        for _ in range(self._count):
            self._file.seek(position)
            block = pickle.load(self._file)
            position = self._file.tell()
            yield block

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
