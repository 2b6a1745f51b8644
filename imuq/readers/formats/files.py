"""Files and standard input as chunks of bytes, and those as whole lines of UTF-8."""

import codecs
import gzip
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from io import BufferedReader, RawIOBase
from itertools import islice
from pathlib import Path
from typing import IO, Any

from imuq.errors import ImuqError

CHUNK_BYTES = 1 << 21
START_BYTES = 1 << 16  # So much of a file is seen before a reader is chosen.
MIN_UTF16_ZEROS, MIN_TEXT_FRACTION = 0.9, 0.95  # Of every other byte in UTF-16; of a text's bytes.
ENCODING_BYTES, BINARY_TEST_BYTES = 1024, 4096  # At the start of a file, for those two tests.
MAX_FOLDER_DEPTH = 3
MAX_FOLDERS = 1000
_NO_LOG = re.compile(
    r"/$|(^|/)(\.|meta/|__MACOSX/)|\.track\.|\.calibration\.json$|\.(jpe?g|png|gif|svg|pdf|mp4|mov|m4a|wav|md|py|html)$",
    re.I,
)
_DAMAGE = (EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError, RuntimeError, ValueError)
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Progress = Callable[[int], None]  # Called with how many more bytes of the file have been read.


@dataclass(frozen=True)
class ByteStream:
    """A source's name for messages, its first chunk of bytes, and an iterator over the others."""

    name: str
    head: bytes  # The first chunk.
    rest: Iterator[bytes]


@contextmanager
def open_file(path: str | Path, progress: Progress | None = None) -> Iterator[Any]:
    """Open a path, or standard input for `-`, as a buffered binary file that calls `progress`."""
    if str(path) == "-" and sys.stdin is None:
        raise ImuqError("Standard input is closed", "Pipe a log into imuq, or name a file.")
    with ExitStack() as stack:
        with reading(name_of(path)):
            piped = str(path) == "-"
            raw = sys.stdin.buffer if piped else stack.enter_context(Path(path).open("rb"))
            file = BufferedReader(_ProgressReader(raw, progress), START_BYTES)
            file.peek()  # Read now, so that a failure becomes an ImuqError.
        yield file


def name_of(path: str | Path) -> str:
    """The path for a message, or `standard input` for `-`."""
    return "standard input" if str(path) == "-" else str(path)


def byte_stream(file: Any, name: str, side_by_side: int = 1) -> ByteStream:
    """An open file's bytes, unpacked if they are gzipped, with UTF-16 or UTF-32 turned to UTF-8. If
    `side_by_side` files are read at once, the chunk size is divided by that number."""
    with reading(name):
        file = gzip.GzipFile(fileobj=file) if file.peek(4).startswith(b"\x1f\x8b\x08") else file
    chunks = _chunks(file, name, CHUNK_BYTES // side_by_side)
    head = next(chunks, b"")
    if encoding := _wide_encoding(head):
        chunks = _transcode(head, chunks, encoding)
        head = next(chunks)
    return ByteStream(name, head.removeprefix(codecs.BOM_UTF8), chunks)


def folder_members(folder: str | Path) -> list[str]:
    """The files in a folder and its near subfolders that may be logs, by their relative paths."""
    found: list[str] = []
    for parent, folders, files in islice(os.walk(folder), MAX_FOLDERS):
        inner = Path(parent).relative_to(folder)
        deeper = len(inner.parts) < MAX_FOLDER_DEPTH
        folders[:] = sorted(name for name in folders if deeper and not name.startswith("."))
        found += [(inner / name).as_posix() for name in files]
    return [name for name in likely_logs(sorted(found)) if os.path.isfile(Path(folder, name))]


def likely_logs(members: Iterable[str]) -> list[str]:
    """Of a folder's or a zip's files, those that are not hidden, media or imuq's own output."""
    return [name for name in members if not _NO_LOG.search(name)]


class _ProgressReader(RawIOBase):
    """Wraps a binary file, and calls `progress` with the number of bytes of each read."""

    def __init__(self, file: Any, progress: Progress | None) -> None:
        self._file, self._progress = file, progress

    def readinto(self, buffer: Any) -> int:
        count: int = self._file.readinto1(buffer)  # One read, so that a signal is not kept waiting.
        if self._progress:
            self._progress(count)
        return count

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a failure to read or unpack the file `name` in the with block into an ImuqError."""
    try:
        yield
    except (gzip.BadGzipFile, *_DAMAGE) as error:
        problem = f"Cannot unpack {name}: {error}"
        raise ImuqError(problem, "Unpack it with another tool, and give the log itself.") from error
    except OSError as error:
        problem = f"Cannot read {name}: {error.strerror or error}"
        raise ImuqError(problem, "Check its name and permissions.") from error


def _chunks(file: IO[bytes] | gzip.GzipFile, name: str, size: int) -> Iterator[bytes]:
    """Yield the file in chunks of `size` bytes. A failure to read raises an ImuqError."""
    while True:
        with reading(name):
            chunk = file.read(size)
        if not chunk:
            return
        yield chunk


def _wide_encoding(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec, by byte-order mark or by zeros in every other byte; or None."""
    for mark, encoding in _WIDE_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:ENCODING_BYTES:2], head[1:ENCODING_BYTES:2]
    for letters, zeros, encoding in (even, odd, "utf-16-le"), (odd, even, "utf-16-be"):
        if 0 not in letters and zeros.count(0) > MIN_UTF16_ZEROS * len(zeros):
            return encoding
    return None


def _transcode(head: bytes, rest: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """The chunks of a stream in another encoding, as UTF-8."""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    yield decoder.decode(head).encode()
    for chunk in rest:
        yield decoder.decode(chunk).encode()


MAX_LINE_BYTES = 1 << 16

_LEGACY_ENCODINGS = ("cp1252", "gb18030", "shift_jis", "mac_roman", "cp850", "cp1251")
_EXPECTED_IN_HEADERS = re.compile("[°µ²]|角速度|加速度|时间|時間|陀螺|[Вв]ремя")
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r\x0c\x1b"))


def is_binary(head: bytes) -> bool:
    """Whether a file's start has too many control bytes for text. A serial port's few pass."""
    start = head[:BINARY_TEST_BYTES].rstrip(b"\0\x1a") or head[:BINARY_TEST_BYTES]
    longer = head[: 4 * START_BYTES].replace(b"\0", b"")  # Binary data may follow a header of text.
    return any(
        len(sample.translate(None, _CONTROL_BYTES)) < MIN_TEXT_FRACTION * len(sample)
        for sample in (start, longer)
    )


def choose_encoding(text: bytes) -> str:
    """UTF-8 if valid; else the encoding that yields most of `°`, `µ` and known header words."""
    with suppress(UnicodeDecodeError):
        text.decode()
        return "utf-8"
    texts = {name: text.decode(name, "replace") for name in ("utf-8", *_LEGACY_ENCODINGS)}
    return max(texts, key=lambda name: len("".join(_EXPECTED_IN_HEADERS.findall(texts[name]))))


def whole_lines(chunks: Iterable[bytes], name: str) -> Iterator[bytes]:
    """Regroup chunks so that each ends at a line end, except perhaps the last. CR and CRLF become
    LF, and a run of NULs becomes `?`. An overlong line raises an error about the file `name`."""
    unfinished = b""
    for chunk in chunks:
        text = unfinished + chunk
        if b"\0" in text:  # A card that lost power has runs of zeros; pandas stops a cell at one.
            text = re.sub(b"\0+", b"?", text)
        held_cr = b"\r" if text.endswith(b"\r") else b""  # Its LF may be in the next chunk.
        if b"\r" in text:
            text = text.removesuffix(b"\r").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _refuse_long_lines(text, name)
        end = text.rfind(b"\n") + 1
        unfinished = text[end:] + held_cr
        if end:
            yield text[:end]
    if unfinished := unfinished.rstrip(b"\x1a").replace(b"\r", b"\n"):  # 0x1A ends a DOS file.
        yield unfinished


def _refuse_long_lines(text: bytes, name: str) -> None:
    """Raise if any line is longer than MAX_LINE_BYTES."""
    start = 0
    while len(text) - start > MAX_LINE_BYTES:
        end = text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            problem = (
                f"has a line of over {MAX_LINE_BYTES:,} bytes, so it is not a table of samples"
            )
            raise ImuqError(f"{name} {problem}", "Export it with one sample to a line.")
        start = end + 1
