"""Delimited lines from a live stream, with or without a header, parsed as a table file's are."""

import itertools
import re
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError, printable
from imuq.readers.columns import named_triples
from imuq.readers.formats.delimited import parse_lines
from imuq.readers.formats.layout import MIN_NUMBERS, Layout, find_layout, split
from imuq.readers.headerless import rising_column
from imuq.readers.protocols import decoder
from imuq.readers.protocols.decoder import NUMBER, SAMPLES_TO_LEARN, Decoder, Line, is_noise, triple
from imuq.readers.table import Header, Rows
from imuq.report import Report

ROWS_TO_RECOGNISE, DAMAGED_ROWS = 4, 2  # Rows of one shape, and the most others among them.
STOCK_STEP_DPS, STOCK_LEVELS = 2000 / 32768, 6  # See `_is_stock_gyro`.
STOCK_TOLERANCE_DPS = 0.0051  # Rounding to two decimals.
MAX_MISSING = 0.25  # In a column with fewer missing values than this fraction, one is damage.
CUT_CLOCK_STEPS = 10  # A first clock value that is this many steps from the next has lost digits.

_LABEL = re.compile(r"[A-Za-z]\s*[:=]\s*[-+.\d]")


class Lines(Decoder):
    """Decodes delimited rows. Text between them is skipped, and a damaged row becomes NaN."""

    format = "delimited lines"
    advice = "Print a line for each sample, such as time,gx,gy,gz."

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._splitter = decoder.LineSplitter()
        self._early: deque[Line] = deque(maxlen=decoder.PREAMBLE_LINES + SAMPLES_TO_LEARN)
        self._waiting: list[Line] = []  # Lines to be parsed at the next `_release`.
        self._layout: Layout | None = None  # None until it is learnt from the lines in `_early`.
        self._header_line = ""  # Its text, to distinguish a repeated header from a new one.
        self._full_columns: list[int] = []  # Indices of columns in which a NaN means damage.
        self._add_times = False  # Whether the serial monitor's times are added as a last column.
        self._rejoining = False  # Whether the stream broke, so the next line may lack its start.

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        """Whether enough of the last lines are rows of numbers with equal counts of delimiters."""
        shapes = Counter(map(_shape, decoder.last_lines(data, ROWS_TO_RECOGNISE + DAMAGED_ROWS)))
        return any(shape and count >= ROWS_TO_RECOGNISE for shape, count in shapes.items())

    def warn_of_drops(self, report: Report, remedy: str = "") -> None:
        """Do nothing: damaged rows are passed on, and warned of when their values are read."""

    def _consume(self, data: bytes) -> None:
        self._accept(self._splitter.split(data))

    def _close(self) -> None:
        self._accept(self._splitter.close())

    def end(self) -> Rows | None:
        rows = super().end()
        self._rejoining = self._layout is not None  # The next line may then lack its start.
        return rows

    def _accept(self, lines: list[Line]) -> None:
        """Queue lines for parsing; or, until the layout is known, collect them to learn it."""
        for index, line in enumerate(lines):
            if self._layout:
                self._waiting += lines[index:]
                return
            self._early.append(line)
            self.samples += bool(_shape(line.text))
            if self.samples >= SAMPLES_TO_LEARN:
                self._learn_layout()

    def _learn_layout(self) -> None:
        """Set the layout and header from the first lines, and queue their rows, if they hold a
        table. Any serial monitor times are added, unless unnamed rows have a clock."""
        lines = _without_cut_start([line for line in map(_after_noise, self._early) if line.text])
        shapes = Counter(filter(None, (_shape(line.text) for line in lines)))
        usual = max(shapes, key=shapes.__getitem__, default=())
        first_usual = next((n for n, line in enumerate(lines) if _shape(line.text) == usual), 0)
        # However often rows are cut short or run together, they are no second kind of row.
        lines[first_usual:] = [x for x in lines[first_usual:] if _shape(x.text) in (usual, ())]
        if not (layout := find_layout([line.text for line in lines])):
            return
        first = lines[min(layout.first_row, len(lines) - 1)]
        self._waiting = [line for line in self._early if line.number >= first.number]
        self._layout, self.samples = layout, 0
        self._header_line = lines[layout.first_row - 1].text.strip() if any(layout.names) else ""
        rows, names = self._parse(layout, self._waiting), layout.names
        numeric = [column for column, values in rows.columns.items() if values.dtype == np.float64]
        missing = np.isnan(rows.readings(numeric))
        missing = missing[~missing.all(axis=1)]
        mostly_full = missing.sum(axis=0) < MAX_MISSING * len(missing)
        self._full_columns = list(itertools.compress(numeric, mostly_full))
        self._add_times = first.stamp is not None and (any(names) or rising_column(rows) is None)
        if names == ("",) * 3 and layout.delimiter == "\t" and _is_stock_gyro(rows):
            names = triple("gyro", "deg/s")
        if self._add_times:
            names = (*(triple("gyro") if names == ("",) * 3 else names), decoder.MONITOR_TIME)
        kind = layout.describe()
        self.header = Header(self.source, kind, names, layout.preamble, has_header=True)

    def _release(self, force: bool) -> Rows | None:
        """Parse and return the queued lines, counting damaged rows; None if no rows are ready.
        `force` ends the wait for more lines, at the start or after a break in the stream."""
        if force and self.samples and not self._layout:
            self._learn_layout()
        if not (self._layout and self._waiting):
            return None
        if self._rejoining:
            if len(self._waiting) <= ROWS_TO_RECOGNISE and not force:
                return None
            self._waiting, self._rejoining = _without_cut_start(self._waiting), False
        lines, self._waiting = self._waiting, []
        rows = self._parse(self._layout, lines)
        for line in lines if rows.skipped else ():
            if line.number in rows.skipped:
                self._refuse_new_header(self._layout, line.text)
        missing = np.isnan([rows.columns[column] for column in self._full_columns])
        if damaged := np.flatnonzero(missing.any(axis=0)).tolist():
            rows = _merged_rows_doubled(rows, damaged, lines, self._layout)
        self.dropped += len(damaged)
        self.samples += len(rows)
        return replace(rows, skipped=()) or None

    def _parse(self, layout: Layout, lines: list[Line]) -> Rows:
        """The lines as Rows, with a last column of the serial monitor's times if they are used."""
        texts, numbers = [line.text for line in lines], [line.number for line in lines]
        rows = _parse_plain_rows(layout, texts, numbers) or parse_lines(layout, texts, numbers)
        if not self._add_times or rows.lines is None:
            return rows
        stamps = {line.number: line.stamp for line in lines}
        column = np.array([stamps[number] for number in rows.lines.tolist()], np.float64)
        return replace(rows, columns={**rows.columns, len(layout.names): column})

    def _refuse_new_header(self, layout: Layout, text: str) -> None:
        """Raise if a line is a different header that names a gyro, as after a new sketch."""
        names = tuple(split(text, layout.delimiter))
        if text.strip().endswith(self._header_line) or is_noise(text):
            return
        header = Header(self.source, self.format, names)
        if len(names) >= MIN_NUMBERS and "gyro" in named_triples(header):
            problem = f"{self.source} changed its header to `{printable(text, 80)}`"
            raise ImuqError(problem, "Read what follows it in a run of its own.")


def _parse_plain_rows(layout: Layout, texts: list[str], numbers: list[int]) -> Rows | None:
    """A quicker `parse_lines`, given line `numbers`; None unless every cell is a plain float."""
    if layout.text_columns or layout.integer_columns or layout.decimal != ".":
        return None
    try:
        delimiter = None if layout.delimiter == " " else layout.delimiter
        table = np.array([text.split(delimiter) for text in texts], np.float64)
    except ValueError:
        return None
    valid = table.shape[1:] == (len(layout.names),) and not np.isnan(table).any()
    return Rows.of(table, np.array(numbers)) if valid and "_" not in "".join(texts) else None


def _merged_rows_doubled(rows: Rows, damaged: list[int], lines: list[Line], layout: Layout) -> Rows:
    """The rows, with each one at a `damaged` index repeated if its line has too many cells. That is
    two lines run together, and --rate needs a row for each sample."""
    assert rows.lines is not None
    texts, copies = {line.number: line.text for line in lines}, np.ones(len(rows), int)
    for row in damaged:
        copies[row] += len(split(texts[rows.lines[row]], layout.delimiter)) > max(layout.widths)
    return rows.take(np.repeat(np.arange(len(rows)), copies))


def _is_stock_gyro(rows: Rows) -> bool:
    """Whether the values are multiples of 2000/32768 deg/s, as Arduino's SimpleGyroscope prints.
    That sketch names its unit only once. One value in six fits by chance, so several must."""
    levels = np.unique(np.abs(rows.readings(range(3))))
    levels = levels[levels > 0]
    errors = np.abs(levels - np.round(levels / STOCK_STEP_DPS) * STOCK_STEP_DPS)
    return len(levels) >= STOCK_LEVELS and bool(errors.max() < STOCK_TOLERANCE_DPS)


def _shape(text: str) -> tuple[int, ...]:
    """The counts of a line's `;`, tab and `|`; or, with none, the count of its commas, or else its
    words. A table's rows share this shape. Empty if the line is noisy, labelled or not numbers."""
    numbers, words = len(NUMBER.findall(text)), len(re.findall(r"[^\s,;|]+", text))
    if numbers < max(MIN_NUMBERS, words / 2) or _LABEL.search(text) or is_noise(text):
        return ()
    delimiters = tuple(map(text.count, ";\t|"))
    return delimiters if any(delimiters) else (text.count(",") or words,)


def _after_noise(line: Line) -> Line:
    """A line's text after its last noise byte, if any; empty if that is a row, as it may be cut."""
    if not is_noise(line.text):
        return line
    text = re.split(r"[\x00-\x08\x0b-\x1f\x7f\ufffd]", line.text)[-1]
    return line._replace(text="" if is_noise(text) or _shape(text) else text)


def _without_cut_start(lines: list[Line]) -> list[Line]:
    """The lines without the first, if reading began in the middle of it: compared with the next
    rows, it lacks cells, or its first number (the clock) is shorter and far off."""
    first, *others = [line.text for line in lines[: ROWS_TO_RECOGNISE + 1]] or [""]
    if len(others) < 2 or not all(map(_shape, others)):
        return lines
    if not _shape(first):
        return lines[1:] if NUMBER.fullmatch(first.strip(" ,;\t").rpartition(",")[2]) else lines
    if _shape(first) != _shape(others[0]) or (first[0] in ",;" and others[0][0] not in ",;"):
        return lines[1:]
    # Each line's first number. An Arduino prints `ovf` for a float that is too large.
    cut, *clock = (NUMBER.findall(text)[0].replace("ovf", "nan") for text in (first, *others))
    steps = [float(b) - float(a) for a, b in itertools.pairwise(clock)]
    jumps = min(steps) > 0 and abs(float(clock[0]) - float(cut)) > CUT_CLOCK_STEPS * max(steps)
    return lines[1:] if jumps and len(cut) < len(clock[0]) else lines
