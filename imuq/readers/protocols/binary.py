"""Binary streams: finding whole frames among noise."""

import itertools
import re
from typing import ClassVar

from imuq.readers.protocols.decoder import NamedDecoder

NO_FRAME = 0
FRAMES_TO_RECOGNISE = 4
"""So many frames end to end do not come about by chance."""
STARTS_TO_TRY = 1000


class BinaryDecoder(NamedDecoder):
    """After a bad frame the search resumes at its second byte, so no good frame is skipped."""

    start: ClassVar[re.Pattern[bytes]]
    """Matches the first one or two bytes of a frame."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._buffer = b""
        self._skipped = 0

    @classmethod
    def _measure(cls, data: bytes, at: int, final: bool) -> int | None:
        """The size of the frame that starts here, NO_FRAME, or None if more bytes must tell."""
        raise NotImplementedError

    def _read(self, frame: bytes) -> bool:
        """Take the frame's values, or return False if it proves to be damaged."""
        raise NotImplementedError

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        starts = itertools.islice(cls.start.finditer(data), STARTS_TO_TRY)
        return any(cls._is_run(cls._run_from(data, found.start())) for found in starts)

    @classmethod
    def _run_from(cls, data: bytes, at: int) -> list[bytes]:
        frames: list[bytes] = []
        while len(frames) < FRAMES_TO_RECOGNISE and cls.start.match(data, at):
            if not (size := cls._measure(data, at, final=False)):
                break
            frames.append(data[at : at + size])
            at += size
        return frames

    @classmethod
    def _is_run(cls, frames: list[bytes]) -> bool:
        return len(frames) == FRAMES_TO_RECOGNISE

    def _consume(self, data: bytes, final: bool = False) -> None:
        data = self._buffer + data
        used = at = 0
        while found := self.start.search(data, at):
            at = found.start()
            size = self._measure(data, at, final)
            if size is None and not final:
                break
            if size and self._read_after(self._skipped + at - used, data[at : at + size]):
                used = at = at + size
            else:
                at += 1
        else:
            at = max(used, len(data) - 1)  # The last byte may be half of a start.
        self._skipped += at - used
        self._buffer = data[at:]

    def _read_after(self, skipped: int, frame: bytes) -> bool:
        joined = self._joined
        if not self._read(frame):
            return False
        if skipped and joined:
            self._drop(max(1, round(skipped / len(frame))))
        self._skipped = 0
        return True

    def _close(self) -> None:
        self._consume(b"", final=True)
        self._buffer, self._skipped = b"", 0
