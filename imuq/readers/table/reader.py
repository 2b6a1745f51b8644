"""A stream of delimited text as a Sheet."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from imuq.errors import ImuqError, printable
from imuq.readers.sheet import Heading, Rows, Sheet
from imuq.readers.streams import Stream
from imuq.readers.table.bulk import parse_chunk
from imuq.readers.table.cells import is_cut_short, parse_lines
from imuq.readers.table.layout import Layout, find_layout
from imuq.readers.table.text import choose_encoding, is_binary, whole_lines
from imuq.report import Report

MAX_COLUMNS = 2000
MAX_PREAMBLE_LINES = 2000
SAMPLE_LINES = 1000
SMALL_BYTES = 1 << 19
"""A smaller file is parsed in less time than pandas takes to import."""


def open_table(stream: Stream, report: Report) -> Sheet:
    """Find the table in a stream, or say why there is none."""
    name = stream.name
    if not stream.head.strip():
        raise ImuqError(f"{name} is empty. Check that the logger wrote to it.")
    if is_binary(stream.head):
        raise ImuqError(
            f"{name} is binary, in no format that imuq knows. Export it as CSV, "
            "or name the protocol of a serial capture with --protocol."
        )
    chunks = whole_lines(chain([stream.head], stream.rest), name)
    text = next(chunks, b"")
    if len(stream.head) < SMALL_BYTES:
        text += b"".join(chunks)
    first = text.split(b"\n", MAX_PREAMBLE_LINES + SAMPLE_LINES)
    sample = b"\n".join(first[: MAX_PREAMBLE_LINES + SAMPLE_LINES])
    lines = sample.decode(choose_encoding(sample), "replace").split("\n")
    layout = _checked(find_layout(lines), lines, name, report)

    body = text[sum(len(line) + 1 for line in first[: layout.first_row]) :]
    sheet = Sheet(
        Heading(name, layout.describe(), layout.names, layout.preamble, has_header=True), iter(())
    )
    sheet.rows = _rows(sheet, layout, chain([body], chunks), report)
    return sheet


def _checked(layout: Layout | None, lines: list[str], name: str, report: Report) -> Layout:
    if layout is None or layout.first_row > MAX_PREAMBLE_LINES:
        start = printable(next((line for line in lines if line.strip()), ""), 60)
        where = f" in its first {MAX_PREAMBLE_LINES:,} lines" * (len(lines) > MAX_PREAMBLE_LINES)
        if all(re.fullmatch(r'"[^"]*[,;\t][^"]*"', line) for line in lines[:3]):
            raise ImuqError(f"Each line of {name} is one quoted cell. Remove the quotes.")
        raise ImuqError(
            f'{name} has no rows of three or more numbers{where} (it starts "{start}"). '
            "Give a table with one sample to a line."
        )
    width = len(layout.names)
    if width > MAX_COLUMNS:
        raise ImuqError(
            f"{name} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Export it with one sample to a line and only the sensor's columns."
        )
    if layout.unnamed:
        named = width - layout.unnamed
        problem = f"the header names {named} columns but the rows have {width}"
        if layout.delimiter == "," and layout.unnamed >= named / 2:
            raise ImuqError(
                f"{name}, line {layout.first_row}: {problem}. If commas are both delimiter and "
                "decimal mark, export it again with semicolons; else complete the header."
            )
        report.warn("header", problem, "The names were given to the first ones: check that.")
    return layout


def _rows(sheet: Sheet, layout: Layout, chunks: Iterator[bytes], report: Report) -> Iterator[Rows]:
    number, previous, bulk = layout.first_row + 1, b"", False
    for chunk in chunks:
        end = chunk.rfind(b"\n") + 1
        wanted = sheet.wanted or range(len(layout.names))
        if text := chunk[:end]:
            count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
            if bulk := bulk or len(text) >= SMALL_BYTES:
                yield parse_chunk(layout, text, number, wanted)
            else:
                yield parse_lines(layout, _lines(text), range(number, number + count), wanted)
            number, previous = number + count, text
        if last := chunk[end:].decode(errors="replace"):
            if is_cut_short(layout, last, _lines(previous)[-SAMPLE_LINES:]):
                report.warn(
                    "cut line",
                    f"line {number}, the last, is cut short and was left out",
                    "The logger probably lost power or was not closed.",
                )
            else:
                yield parse_lines(layout, [last], [number], wanted)


def _lines(text: bytes) -> list[str]:
    return text.decode(errors="replace").split("\n")[:-1]
