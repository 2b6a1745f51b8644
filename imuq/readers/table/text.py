"""Chunks of bytes to whole lines of text."""

import re
from collections.abc import Iterable, Iterator

from imuq.errors import ImuqError

MAX_LINE_BYTES = 1 << 16

_LEGACY_ENCODINGS = ("cp1252", "gb18030", "shift_jis", "mac_roman", "cp850", "cp1251")
_EXPECTED_IN_HEADERS = re.compile("[°µ²]|角速度|加速度|时间|時間|陀螺|[Вв]ремя")
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r\x0c\x1b"))


def is_binary(head: bytes) -> bool:
    """Whether the start of a file is no text. A few stray bytes, as from a serial port, pass."""
    sample = head[:4096].rstrip(b"\0\x1a") or head[:4096]
    controls = len(sample) - len(sample.translate(None, _CONTROL_BYTES))
    return controls > 0.05 * len(sample)


def choose_encoding(text: bytes) -> str:
    """UTF-8 if that fits; else the code page that gives the most of what headers contain."""
    try:
        text.decode()
    except UnicodeDecodeError:
        return max(
            ("utf-8", *_LEGACY_ENCODINGS),
            key=lambda name: len(
                "".join(_EXPECTED_IN_HEADERS.findall(text.decode(name, "replace")))
            ),
        )
    return "utf-8"


def whole_lines(chunks: Iterable[bytes], name: str) -> Iterator[bytes]:
    """Regroup chunks to end at line ends, all turned into LF. Only the last may lack one."""
    carried = b""
    for chunk in chunks:
        text = carried + chunk
        if b"\0" in text:  # A card that lost power has runs of zeros; pandas stops a cell at one.
            text = re.sub(b"\0+", b"?", text)
        split_crlf = b"\r" if text.endswith(b"\r") else b""
        if b"\r" in text:
            text = text.removesuffix(b"\r").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _refuse_long_lines(text, name)
        end = text.rfind(b"\n") + 1
        carried = text[end:] + split_crlf
        if end:
            yield text[:end]
    if carried := carried.rstrip(b"\x1a").replace(b"\r", b"\n"):
        yield carried


def _refuse_long_lines(text: bytes, name: str) -> None:
    start = 0
    while len(text) - start > MAX_LINE_BYTES:
        end = text.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            raise ImuqError(
                f"{name} has a line of over {MAX_LINE_BYTES:,} bytes, so it is not a table of "
                "samples. Export it with one sample to a line."
            )
        start = end + 1
