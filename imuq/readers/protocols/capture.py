"""A serial stream that was saved to a file."""

import itertools
import re
from collections.abc import Iterable, Iterator

from imuq.errors import ImuqError
from imuq.readers.protocols.decoder import Decoder
from imuq.readers.protocols.registry import DECODERS, detect
from imuq.readers.protocols.text import MONITOR_PREFIX
from imuq.readers.sheet import Rows, Sheet
from imuq.report import Report

HEAD_BYTES = 1 << 16
PIECE_BYTES = 1 << 18
"""Decoded at a time, which bounds the memory that is used."""

_PREFIXED_LINE = re.compile(b"\n" + MONITOR_PREFIX.pattern.encode())


def open_capture(
    head: bytes, rest: Iterator[bytes], source: str, protocol: str | None, report: Report
) -> Sheet | None:
    """The capture's sheet; or None, with `rest` untouched, for a plain table or unknown bytes."""
    protocol = protocol or detect(head[:HEAD_BYTES])
    if protocol is None or (protocol == "lines" and not _PREFIXED_LINE.search(head)):
        return None
    decoder = DECODERS[protocol](source)
    rows = _decode(decoder, itertools.chain([head], rest), report)
    first = next(rows, None)
    if first is None or decoder.heading is None:
        raise ImuqError(
            f"{source}, read as {decoder.format}, holds no gyro samples. {decoder.advice} "
            "If it is another format, name that with --protocol."
        )
    return Sheet(decoder.heading, itertools.chain([first], rows))


def _decode(decoder: Decoder, chunks: Iterable[bytes], report: Report) -> Iterator[Rows]:
    for chunk in chunks:
        for start in range(0, len(chunk), PIECE_BYTES):
            if rows := decoder.feed(chunk[start : start + PIECE_BYTES]):
                yield rows
    if rows := decoder.end():
        yield rows
    decoder.warn_of_drops(report)
