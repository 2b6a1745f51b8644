"""Chunks of a long table to rows: the usual lines all at once, and the odd ones cell by cell."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from imuq.readers.sheet import Rows
from imuq.readers.table.cells import parse_lines
from imuq.readers.table.general import parse_general
from imuq.readers.table.layout import Layout
from imuq.readers.table.plain import parse_plain


def parse_chunk(layout: Layout, text: bytes, first_line: int, wanted: Collection[int]) -> Rows:
    """Parse whole lines, the first of which has the given line number."""
    if layout.delimiter == " ":
        text = _squeeze_spaces(text)
    columns, usual = parse_plain(layout, text, wanted) or parse_general(layout, text, wanted)
    rows = Rows(columns, first_line + np.flatnonzero(usual))
    if usual.all():
        return rows

    ends = np.append(-1, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    odd = np.flatnonzero(~usual)
    lines = [text[ends[i] + 1 : ends[i + 1]].decode(errors="replace") for i in odd.tolist()]
    careful = parse_lines(layout, lines, (first_line + odd).tolist(), wanted)
    if not columns:
        return careful
    rows = Rows.join([rows, careful])
    assert rows.lines is not None
    return replace(rows.take(np.argsort(rows.lines, kind="stable")), skipped=careful.skipped)


def _squeeze_spaces(text: bytes) -> bytes:
    """Leave one space between cells and none around them."""
    codes = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    before = np.concatenate([np.array([ord("\n")], np.uint8), codes[:-1]])
    extra = (codes == ord(" ")) & ((before == ord(" ")) | (before == ord("\n")))
    return codes[~extra].tobytes().replace(b" \n", b"\n")
