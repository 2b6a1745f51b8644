"""Delimited text as a Table.

`parse_lines` defines the result. It goes cell by cell, and serves short logs, live streams and odd
lines. For speed, a long log's usual lines (whole rows of the commonest form) go through
`parse_plain` or else pandas, which must give the same numbers; a property test checks that.
"""

import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, compress, takewhile, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, printable
from imuq.readers.formats.decimals import parse_plain
from imuq.readers.formats.files import ByteStream, choose_encoding, is_binary, whole_lines
from imuq.readers.formats.layout import Layout, find_layout, is_comment, split
from imuq.readers.table import NO_INTEGER, Header, Rows, Table, is_number, parse_number, plain
from imuq.report import Report
from imuq.stream import Integers, Mask

MAX_COLUMNS = 2000
MAX_PREAMBLE_LINES = 2000
SAMPLE_LINES = 1000
SMALL_BYTES = 1 << 19  # A smaller file is parsed in less time than pandas takes to import.


def open_delimited(stream: ByteStream, report: Report) -> Table:
    """Find the layout from a text's first lines, and return a lazily parsed Table; or raise."""
    name = stream.name
    if not stream.head.strip():
        raise ImuqError(f"{name} is empty", "Check that the logger wrote to it.")
    if is_binary(stream.head):
        remedy = "Export it as CSV, or name the protocol of a serial capture with --protocol."
        raise ImuqError(f"{name} is binary, in no format that imuq knows", remedy)
    chunks = whole_lines(chain([stream.head], stream.rest), name)
    text = next(chunks, b"")
    while len(text) < SMALL_BYTES and (more := next(chunks, b"")):
        text += more
    raw_lines = text.split(b"\n", MAX_PREAMBLE_LINES + SAMPLE_LINES)
    sample = b"\n".join(raw_lines[: MAX_PREAMBLE_LINES + SAMPLE_LINES])
    lines = sample.decode(choose_encoding(sample), "replace").split("\n")
    layout = _checked_layout(find_layout(lines), lines, name, report)
    # Comments and markers such as @DATA between the header and the rows belong to the preamble.
    between = list(takewhile(partial(_is_no_row, layout), lines[layout.first_row : -1]))
    preamble = (*filter(None, map(str.strip, between)), *layout.preamble)
    layout = replace(layout, first_row=layout.first_row + len(between), preamble=preamble)
    body = text[sum(len(line) + 1 for line in raw_lines[: layout.first_row]) :]
    header = Header(name, layout.describe(), layout.names, layout.preamble, True, layout.delimiter)
    table = Table(header, iter(()))
    table.rows = _parse_all(table, layout, chain([body], chunks), report)
    return table


def _is_no_row(layout: Layout, line: str) -> bool:
    """Whether a line is a comment, or has no number in it."""
    return is_comment(line) or not any(map(is_number, split(line, layout.delimiter)))


def _checked_layout(layout: Layout | None, lines: list[str], name: str, report: Report) -> Layout:
    """Return the layout found in `lines` of the file `name`. Raise if it is None or too wide, or
    commas may also be decimal marks; otherwise warn if the header has too few names."""
    if layout is None or layout.first_row > MAX_PREAMBLE_LINES:
        start = printable(next((line for line in lines if line.strip()), ""), 60)
        where = f" in its first {MAX_PREAMBLE_LINES:,} lines" * (len(lines) > MAX_PREAMBLE_LINES)
        if all(re.fullmatch(r'"[^"]*[,;\t][^"]*"', line) for line in lines[:3]):
            raise ImuqError(f"Each line of {name} is one quoted cell", "Remove the quotes.")
        problem = f'{name} has no rows of three or more numbers{where} (it starts "{start}")'
        raise ImuqError(problem, "Give a table with one sample to a line.")
    width = len(layout.names)
    if width > MAX_COLUMNS:
        remedy = "Export it with one sample to a line and only the sensor's columns."
        raise ImuqError(f"{name} has {width:,} columns, and the limit is {MAX_COLUMNS:,}", remedy)
    if layout.unnamed:
        named = width - layout.unnamed
        problem = f"the header names {named} columns but the rows have {width}"
        if layout.delimiter == "," and layout.unnamed >= named / 2:
            cause = "If commas are both delimiter and decimal mark"
            remedy = f"{cause}, export it again with semicolons; else complete the header."
            raise ImuqError(f"{name}, line {layout.first_row}: {problem}", remedy)
        report.warn("header", problem, "The names were given to the first ones: check that.")
    return layout


def _parse_all(
    table: Table, layout: Layout, chunks: Iterator[bytes], report: Report
) -> Iterator[Rows]:
    """Yield each chunk's Rows, in the columns that `table.wanted` then lists: cell by cell in a
    small file, else in bulk. A last line that is cut short is left out, with a warning."""
    line_no, previous, bulk = layout.first_row + 1, b"", False
    for chunk in chunks:
        end = chunk.rfind(b"\n") + 1
        wanted = table.wanted or range(len(layout.names))
        if text := chunk[:end]:
            layout = layout.with_decimal_from(text)
            count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
            if bulk := bulk or len(text) >= SMALL_BYTES:
                yield parse_chunk(layout, text, line_no, wanted)
            else:
                yield parse_lines(layout, _to_lines(text), range(line_no, line_no + count), wanted)
            line_no, previous = line_no + count, text
        if last := chunk[end:].decode(errors="replace"):
            earlier = _to_lines(previous)[-SAMPLE_LINES:]
            if is_whole_line(layout, last, earlier, line_no, report, table.header.stream):
                yield parse_lines(layout, [last], [line_no], wanted)


def is_whole_line(
    layout: Layout, last: str, earlier: Sequence[str], number: int, report: Report, stream: str = ""
) -> bool:
    """Whether `last`, a file's unterminated last line, is as complete as the `earlier` lines.
    If not, warn, naming its line `number` and its `stream` within the recording."""
    if cut := is_cut_short(layout, last, earlier):
        place = f"line {number}, the last{stream and ' of '}{stream},"
        remedy = "The logger probably lost power or was not closed."
        report.warn("cut line", f"{place} is cut short and was left out", remedy)
    return not cut


NumberedLines = tuple[list[bytes], Integers]  # Lines without their ends, and their line numbers.


def table_of_lines(header: Header, batches: Iterable[NumberedLines]) -> Table:
    """A Table of delimited lines that were picked out of a file or made from its records. The names
    are `header`'s, and the layout is found from the first lines. Raises if they have no rows."""
    batches = iter(batches)
    first: list[NumberedLines] = []
    while sum(len(lines) for lines, _ in first) < SAMPLE_LINES and (more := next(batches, None)):
        first.append(more)
    sample = [line.decode(errors="replace") for lines, _ in first for line in lines[:SAMPLE_LINES]]
    if not (found := find_layout(sample)):
        problem = f"{header.source} has no {header.stream or 'records'} with three or more numbers"
        raise ImuqError(problem, "Give one sample to a line or a record.")
    names = tuple(name for name, _ in zip_longest(header.names, found.names, fillvalue=""))
    layout = replace(found, names=names)
    table = Table(replace(header, names=names, has_header=True), iter(()))

    def parse_batches(layout: Layout) -> Iterator[Rows]:
        for lines, numbers in chain(first, batches):
            text, wanted = b"\n".join([*lines, b""]), table.wanted or range(len(names))
            layout = layout.with_decimal_from(text)
            if len(text) < SMALL_BYTES // 8:
                yield parse_lines(layout, _to_lines(text), numbers.tolist(), wanted)
            else:
                rows = parse_chunk(layout, text, 0, wanted)
                skipped = tuple(numbers[list(rows.skipped)].tolist())
                yield Rows(rows.columns, numbers[rows.lines], skipped)

    table.rows = parse_batches(layout)
    return table


def _to_lines(text: bytes) -> list[str]:
    """The whole lines of UTF-8 text, without their ends."""
    return text.decode(errors="replace").split("\n")[:-1]


def parse_chunk(layout: Layout, text: bytes, first_line: int, wanted: Collection[int]) -> Rows:
    """Parse LF-ended lines, numbered from `first_line`: usual ones in bulk, the rest singly."""
    if layout.delimiter == " ":
        text = _squeeze_spaces(text)
    columns, usual = parse_plain(layout, text, wanted) or parse_general(layout, text, wanted)
    rows = Rows(columns, first_line + np.flatnonzero(usual))
    if usual.all():
        return rows
    ends = np.append(-1, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    odd = np.flatnonzero(~usual)
    lines = [text[ends[i] + 1 : ends[i + 1]].decode(errors="replace") for i in odd.tolist()]
    odd_rows = parse_lines(layout, lines, (first_line + odd).tolist(), wanted)
    if not columns:
        return odd_rows
    rows = Rows.join([rows, odd_rows])
    assert rows.lines is not None
    return replace(rows.take(np.argsort(rows.lines, kind="stable")), skipped=odd_rows.skipped)


def _squeeze_spaces(text: bytes) -> bytes:
    """Leave one space between cells and none around them."""
    codes = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    before = np.concatenate([np.array([ord("\n")], np.uint8), codes[:-1]])
    extra = (codes == ord(" ")) & ((before == ord(" ")) | (before == ord("\n")))
    return codes[~extra].tobytes().replace(b" \n", b"\n")


def parse_lines(
    layout: Layout,
    lines: Sequence[str],
    numbers: Sequence[int] | None = None,
    wanted: Collection[int] | None = None,
) -> Rows:
    """Parse the `wanted` columns (default: all) of lines numbered by `numbers` (default: from 1). A
    row with cells missing or extra is all NaN. Blank lines and comments are ignored, and other
    lines with no number are listed in `Rows.skipped`."""
    width = len(layout.names)
    table, row_lines, skipped = [], [], []
    for number, line in zip(numbers or range(1, len(lines) + 1), lines, strict=True):
        cells = split(line, layout.delimiter)
        if not any(cells) or is_comment(line):
            continue
        if not any(map(is_number, cells)):
            skipped.append(number)
            continue
        whole = len(cells) in layout.widths or (len(cells) > width and not any(cells[width:]))
        table.append(cells + [""] * (width - len(cells)) if whole else [""] * width)
        row_lines.append(number)
    columns = {
        column: parse_column(layout, column, [cells[column] for cells in table])
        for column in (range(width) if wanted is None else wanted)
    }
    return Rows(columns, np.array(row_lines, np.int64), tuple(skipped))


def parse_column(layout: Layout, column: int, cells: Sequence[str]) -> NDArray[Any]:
    """The cells of the column at this index as an array: of str, int64 or float64, by layout."""
    if column in layout.text_columns:
        if layout.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        return np.array(cells, object)
    if column in layout.integer_columns:
        return np.array([_parse_integer(plain(c, layout.decimal)) for c in cells], np.int64)
    if layout.decimal == ",":  # `5,` is 5, as `5.` is.
        cells = [cell.removesuffix(",") if cell.count(",") == 1 else cell for cell in cells]
    return np.array([parse_number(cell, layout.decimal) for cell in cells], np.float64)


def _parse_integer(cell: str) -> int:
    """A cell's value, truncated to an integer; NO_INTEGER if it is no number or exceeds int64."""
    value = int(cell) if len(cell) < 20 and cell.isdecimal() else parse_number(cell)
    return int(value) if abs(value) < 2**63 else NO_INTEGER


def is_cut_short(layout: Layout, line: str, earlier: Sequence[str]) -> bool:
    """Whether an unterminated last line is incomplete: it has the wrong number of cells, or its
    last cell is unreadable or has fewer decimals than that of every `earlier` row of its width."""
    cells = split(line, layout.delimiter)
    if not any(cells) or is_comment(line):
        return False
    if len(cells) not in layout.widths:
        return True
    peers = [row[-1] for text in earlier if len(row := split(text, layout.delimiter)) == len(cells)]
    lengths = [_fraction_length(cell) for cell in peers if not cell or any(map(str.isdigit, cell))]
    if len(lengths) < len(peers) / 2:  # A column of words.
        return False
    unreadable = bool(cells[-1]) and not is_number(cells[-1]) and all(map(is_number, peers))
    return unreadable or _fraction_length(cells[-1]) < min(lengths, default=0)


def _fraction_length(cell: str) -> int:
    """How many characters follow a cell's leading integer: 4 for `1.234`; −1 if it has none."""
    leading = re.match(r"[+-]?\d+", cell)
    return len(cell) - leading.end() if leading else -1


# Lines of any cells, with quotes, exponents, blanks and text, through pandas' C parser.
#
# pandas reads a row with cells missing or extra without complaint, and slows tenfold on a column
# with one stray word. So each line's shape, what is left of it without its numbers, is compared
# with the usual one, and the few odd lines are left to `parse_lines`.

MAX_ODD_LINES = 0.1  # A larger share implies cells of varying text, which shapes must omit.
SHAPE_BYTES, QUOTE_BYTES = 20_000, 4096  # How much of a chunk is searched for each.


def parse_general(
    layout: Layout, text: bytes, wanted: Collection[int]
) -> tuple[dict[int, NDArray[Any]], Mask]:
    """The usual lines' `wanted` columns, and a mask of those lines; no lines if pandas fails."""
    usual = _usual_lines(layout, text)
    if not usual.all():
        text = b"\n".join([*compress(text.split(b"\n"), usual), b""])
    columns = _read_with_pandas(layout, text, int(usual.sum()), wanted)
    return (columns, usual) if columns else ({}, np.zeros_like(usual))


def _usual_lines(layout: Layout, text: bytes) -> Mask:
    """A mask of the lines with the commonest shape of a whole row. `1.5,2,3` has the shape `,,`."""
    structure = set(f'{layout.delimiter}"#%\n'.encode())
    numeric = set(f"0123456789+-eE {layout.decimal}".encode()) - structure
    for omitted in numeric, set(range(256)) - structure:  # Omit text too, if need be.
        shapes = text.translate(None, bytes(omitted))
        first = shapes[:SHAPE_BYTES].split(b"\n")[:-1]
        shape = next((s for s, _ in Counter(first).most_common() if _is_full_row(layout, s)), b"\n")
        count = shapes.count(b"\n")
        if len(shapes) == count * (len(shape) + 1) and shapes == (shape + b"\n") * count:
            return np.ones(count, bool)
        usual = np.array(shapes.split(b"\n")[:-1], object) == shape
        if usual.mean() > 1 - MAX_ODD_LINES:
            break
    return usual


def _is_full_row(layout: Layout, shape: bytes) -> bool:
    """Whether a line's shape has a whole row's cells, balanced quotes and no comment mark."""
    line = shape.decode(errors="replace")
    width = line.count(" ") + 1 if layout.delimiter == " " else len(split(line, layout.delimiter))
    return width in layout.widths and not is_comment(line) and line.count('"') % 2 == 0


def _read_with_pandas(
    layout: Layout, text: bytes, count: int, wanted: Collection[int]
) -> dict[int, NDArray[Any]] | None:
    """The wanted columns of `count` lines of one shape, or None if pandas cannot give them."""
    import pandas as pd

    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=layout.delimiter,
            decimal=layout.decimal,
            header=None,
            usecols=sorted(wanted),
            dtype={column: object for column in wanted if column in layout.text_columns},
            skipinitialspace=layout.delimiter not in " \t" and b' "' in text[:QUOTE_BYTES],
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            encoding_errors="replace",
        )
    except (ValueError, OverflowError):
        return None
    if len(frame) != count:
        return None
    columns = {column: frame[column].to_numpy() for column in wanted}
    for column, values in columns.items():
        if values.dtype.kind not in "if":
            columns[column] = parse_column(layout, column, _as_text(values, layout.decimal))
        elif column not in layout.integer_columns:
            columns[column] = values.astype(np.float64, copy=False)
        elif values.dtype.kind == "f":  # Long integers read as floats have lost digits.
            return None
    # A row with no values may be blank, text or bad; only `parse_lines` distinguishes these.
    return None if _has_empty_row(columns.values()) else columns


def _as_text(values: NDArray[Any], decimal: str) -> list[str]:
    """A pandas column of mixed types as stripped text, with the file's decimal mark."""
    return [v.strip() if isinstance(v, str) else str(v).replace(".", decimal) for v in values]


def _has_empty_row(columns: Collection[NDArray[Any]]) -> bool:
    """Whether some row is NaN in all the numeric columns."""
    numeric = [values for values in columns if values.dtype != object]
    if not numeric or not np.isnan(numeric[0]).any():
        return False
    return bool(np.isnan(numeric).all(axis=0).any())
