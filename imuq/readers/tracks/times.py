"""The timestamps of another file, such as a video's frames, for `--at`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from imuq.blocks import Block
from imuq.errors import ImuqError
from imuq.readers.binary.formats import binary_format
from imuq.readers.meaning.units import split_unit
from imuq.readers.numerals import is_number
from imuq.readers.sheet import Sheet
from imuq.readers.streams import Stream, open_stream
from imuq.readers.table.layout import FEWEST_NUMBERS
from imuq.readers.table.reader import open_table
from imuq.readers.table.text import whole_lines
from imuq.readers.timebase import LATEST_S, choose_timebase
from imuq.readers.tracks.columns import tum_quaternion
from imuq.readers.tracks.reader import peek
from imuq.readers.tracks.sources import open_track_sheet
from imuq.report import Report
from imuq.settings.reading import ReadSettings

_FIRST_ROW = re.compile(rb'(?m)^(?![#%])(?:[^\n]*[,;\t])? *"?[-+]?\.?\d[^\r\n]*')


@dataclass(frozen=True)
class TimesFile:
    """A list of times, or any table or log with a clock. It is read anew for each use."""

    path: str | Path

    def __iter__(self) -> Iterator[Block]:
        if not binary_format(self.path):
            with open_stream(self.path) as stream:
                if widened := _widened(stream):
                    yield from _times(open_table(widened, Report()), is_list=True)
                    return
        with open_track_sheet(self.path, ReadSettings(), Report()) as sheet:
            yield from _times(sheet, is_list=False)


def _widened(stream: Stream) -> Stream | None:
    """A list with too few numbers to pass for a table, given two more columns. Else None."""
    if stream.head.startswith(b"{") or not (first := _FIRST_ROW.search(stream.head)):
        return None
    row = first[0].strip().decode(errors="replace")
    delimiter = next((d for d in "\t;," if d in row), " " if " " in row and ":" not in row else ",")
    if sum(map(is_number, row.split(delimiter))) >= FEWEST_NUMBERS:
        return None

    def padded(text: bytes, cell: str) -> bytes:
        ending = 2 * (delimiter + cell).encode() + b"\n"
        return b"".join(line + ending if line.strip() else b"\n" for line in text.splitlines())

    body = whole_lines(chain([stream.head[first.start() :]], stream.rest), stream.name)
    rows = (padded(text, "0") for text in body)
    return Stream(stream.name, padded(stream.head[: first.start()], "unused") + next(rows), rows)


def _times(sheet: Sheet, is_list: bool) -> Iterator[Block]:
    heading, head, doubts = sheet.heading, peek(sheet), Report()
    timebase = choose_timebase(heading, head, ReadSettings(), doubts)
    numeric = [c for c in head.columns if np.isfinite(head.numbers(c)).any()]
    if tum_quaternion(heading, head):
        column, is_list = 0, True
    elif timebase:
        column = timebase.column
    elif is_list and len(numeric) == FEWEST_NUMBERS:  # One column of numbers, and the padding.
        column = numeric[0]
    else:
        raise ImuqError(
            f"{heading.source} has no column of rising times. "
            "Give --at one time to a line, or a table whose header names the time, as t or time_ms."
        )
    in_seconds = is_list and not split_unit(heading.names[column])[1]
    if in_seconds and np.any(head.numbers(column) > LATEST_S):  # Unix time in a smaller unit.
        in_seconds = False
    settings = ReadSettings(time=column + 1, time_unit="s" if in_seconds else None)
    try:
        timebase = choose_timebase(heading, head, settings, doubts)
    except ImuqError:
        raise ImuqError(f"The times in {heading.source} do not rise. Sort them.") from None
    assert timebase

    sheet.wanted, latest = timebase.columns, -np.inf
    for rows in filter(None, sheet.rows):
        t = timebase.seconds(rows)
        if len(bad := np.flatnonzero(~(np.diff(t, prepend=latest) >= 0))):
            place = "" if rows.lines is None else f", line {rows.lines[bad[0]]}"
            raise ImuqError(
                f"{heading.source}{place}: the time is unreadable, or earlier than the one above. "
                "Mend it, or sort the times."
            )
        latest = t[-1]
        yield from Block(t, timebase.origin).split()
