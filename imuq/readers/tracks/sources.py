"""Open a file that may hold a track: any source of logs, and also JSON lines."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

from imuq.readers.binary.formats import binary_format
from imuq.readers.protocols.capture import open_capture
from imuq.readers.sheet import Heading, Sheet
from imuq.readers.sources import open_sheet
from imuq.readers.streams import Progress, Stream, open_stream
from imuq.readers.table.reader import open_table
from imuq.readers.table.text import whole_lines
from imuq.readers.tracks.columns import named_attitudes
from imuq.report import Report
from imuq.rotation.forms import QUATERNION, euler_form
from imuq.settings.reading import ReadSettings

STANDARD_NAMES = ("t", *QUATERNION.names, *euler_form().names)
_OWN_TIMES = re.compile(rb'(t,[^\n]*\n|\{"t":)-?\d+\.\d{9},')
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


@contextmanager
def open_track_sheet(
    path: str | Path, settings: ReadSettings, report: Report, progress: Progress | None = None
) -> Iterator[Sheet]:
    """Like `open_sheet`. In a file that imuq wrote, `t` is seconds however slow the rows are."""
    if binary_format(path):
        with open_sheet(path, settings, report) as sheet:
            yield sheet
        return
    with open_stream(path, settings.topic, progress) as stream:
        sheet = (
            _open_json_lines(stream, report)
            or open_capture(stream.head, stream.rest, stream.name, settings.protocol, report)
            or open_table(stream, report)
        )
        names = sheet.heading.names
        if _OWN_TIMES.match(stream.head) or names[: len(STANDARD_NAMES)] == STANDARD_NAMES:
            sheet.heading = replace(sheet.heading, names=("t (s)", *names[1:]))
        yield sheet


def _open_json_lines(stream: Stream, report: Report) -> Sheet | None:
    """Objects with an attitude, one to a line, go through the table reader as CSV."""
    keys = tuple(_members(stream.head.partition(b"\n")[0]))
    heading = Heading(stream.name, "JSON lines", keys)
    if not keys or not named_attitudes(heading):
        return None

    def as_csv(line: bytes) -> bytes:
        members = _members(line)
        cells = (members.get(key) or "nan" for key in keys) if line.strip() else ()
        return ",".join(cells).encode(errors="replace") + b"\n"

    texts = whole_lines(chain([stream.head], stream.rest), stream.name)
    chunks = (b"".join(map(as_csv, text.splitlines())) for text in texts)
    sheet = open_table(Stream(stream.name, next(chunks), chunks), report)
    sheet.heading = heading
    return sheet


def _members(line: bytes) -> dict[str, str]:
    """The numbers and plain strings of a JSON object, as written. Nothing if it is not one."""
    try:
        found = json.loads(line, parse_float=str, parse_int=str)
    except (ValueError, RecursionError):
        return {}
    members = found.items() if isinstance(found, dict) else ()
    return {
        key: value if isinstance(value, str) and not _NEEDS_QUOTES.search(value) else ""
        for key, value in members
    }
