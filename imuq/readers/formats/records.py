"""JSON records: an array of objects, or an object to a line. Both are read in flat memory."""

import codecs
import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from imuq.errors import ImuqError
from imuq.readers.columns import named_triples
from imuq.readers.formats.delimited import MAX_COLUMNS, NumberedLines, table_of_lines
from imuq.readers.formats.events import role_of_label, sort_by_label
from imuq.readers.formats.files import MAX_LINE_BYTES, ByteStream
from imuq.readers.formats.layout import MIN_NUMBERS
from imuq.readers.table import Header, Streams, is_number

BATCH_RECORDS = 4096
LONGEST_VECTOR = 9
MAX_NESTING = 4
LABEL_KEYS = re.compile(r"sensor[ _.]?(name|type)?|name|type|event|topic", re.I)

_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
_SEPARATORS = re.compile(r"[\s,\[\]]*")
_NEXT_OBJECT = re.compile(r"\n(?=\{)|\}\s*,\s*(?=\{)")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

# A flattened JSON object: its values as text, by keys such as `gyro.x` and `accel[0]`. A value too
# long or too deep for a sample is empty, under a key such as `samples[]`. A non-object gives {}.
Record = dict[str, str]


def open_records(stream: ByteStream, metadata: dict[str, str]) -> Streams | None:
    """One stream, or one for each sensor if records name theirs. None if it is not JSON; other
    shapes of JSON raise. The Sensor Logger app's `Metadata` record is copied into `metadata`."""
    if not _JSON_START.match(stream.head):
        return None
    records = _records(stream)
    first = list(islice(records, BATCH_RECORDS))
    start = next((i for i, (_, record) in enumerate(first) if _is_sample(record)), len(first))
    settings = (item for _, record in first[:start] for item in record.items())  # Above the data.
    preamble = tuple(f"{key}: {value}" for key, value in islice(settings, MAX_COLUMNS))
    batches = chain([first], iter(lambda: list(islice(records, BATCH_RECORDS)), []))
    kind = "JSON records" if stream.head.lstrip().startswith(b"[") else "JSON lines"
    if not (label_key := _label_key(_keys(first), first)):
        del first[:start]
        keys = _keys(first)
        header = Header(stream.name, kind, keys, preamble)
        nested = any(key.endswith("[]") or (len(first) == 1 and "." in key) for key in keys)
        if not first or (nested and (len(first) == 1 or "gyro" not in named_triples(header))):
            raise nested_json(stream.name)
        return {"": partial(table_of_lines, header, (_csv_lines(batch, keys) for batch in batches))}
    names: dict[str, tuple[str, ...]] = {}  # By label, the keys of its first record.

    def sensor_lines(batch: list[tuple[int, Record]]) -> Iterator[tuple[str, int, bytes]]:
        """Yield (label, line number, CSV line) per sensor record; fill `names` and `metadata`."""
        for number, record in batch:
            if (label := record.get(label_key, "")) == "Metadata":
                metadata.update(record)
            elif role_of_label(label):
                yield label, number, _csv_line(record, names.setdefault(label, tuple(record)))

    spools = sort_by_label(map(sensor_lines, batches))
    return {
        label: partial(table_of_lines, Header(stream.name, kind, names[label], stream=label), spool)
        for label, spool in spools.items()
    }


def nested_json(name: str) -> ImuqError:
    """The error for JSON that holds its samples in some other shape."""
    return ImuqError(
        f"{name} is nested JSON, and not a list of records with a sample in each",
        "Pick out the list, as `jq .samples` would, or make it a table with "
        "pandas.json_normalize and save that as CSV.",
    )


def _is_sample(record: Record) -> bool:
    """Whether a record has enough numbers for one sensor."""
    return sum(map(is_number, record.values())) >= MIN_NUMBERS


def _keys(batch: list[tuple[int, Record]]) -> tuple[str, ...]:
    """The distinct keys of a batch of records, in order of appearance."""
    return tuple(dict.fromkeys(key for _, record in batch for key in record))[:MAX_COLUMNS]


def _label_key(keys: tuple[str, ...], batch: list[tuple[int, Record]]) -> str | None:
    """The key under which records name their sensor, or None if they do not."""
    for key in filter(LABEL_KEYS.fullmatch, keys):
        roles = {role_of_label(record.get(key, "")) for _, record in batch} - {None, "imu"}
        if roles or (key == "sensor" and "seconds_elapsed" in keys):  # The latter: Sensor Logger.
            return key
    return None


def _csv_lines(batch: list[tuple[int, Record]], keys: tuple[str, ...]) -> NumberedLines:
    """A batch of records as CSV lines, with their line numbers."""
    return [_csv_line(record, keys) for _, record in batch], np.array([n for n, _ in batch])


def _csv_line(record: Record, keys: tuple[str, ...]) -> bytes:
    """A record's values for these keys as a CSV line, with `nan` for any that it lacks."""
    return ",".join(record.get(key) or "nan" for key in keys).encode(errors="replace")


def _records(stream: ByteStream) -> Iterator[tuple[int, Record]]:
    """Yield (line number, flattened record) for each top-level object. Damaged JSON yields {}, and
    parsing resumes at the next object; but if the file seems to be one large object, it raises."""
    chunks = codecs.iterdecode(chain([stream.head], stream.rest), "utf-8", "replace")
    text, at, line, has_more, is_first = "", 0, 1, True, True
    while True:
        while has_more and len(text) - at < MAX_LINE_BYTES:  # Buffer a whole record ahead.
            chunk = next(chunks, None)
            text, at, has_more = text[at:] + (chunk or ""), 0, chunk is not None
        between = _SEPARATORS.match(text, at)
        start = between.end() if between else at
        line += text.count("\n", at, start)
        if len(text) - (at := start) < MAX_LINE_BYTES and has_more:
            continue
        if at == len(text):
            return
        try:
            found, at = _DECODER.raw_decode(text, start)
        except (ValueError, RecursionError):
            if is_first and line == 1 and "\n{" not in text[:MAX_LINE_BYTES]:
                raise nested_json(stream.name) from None
            resume = _NEXT_OBJECT.search(text, start + 1)
            found, at = None, resume.end() if resume else len(text)
        yield line, dict(_flattened(found, "", MAX_NESTING)) if isinstance(found, dict) else {}
        line, is_first = line + text.count("\n", start, at), False


def _flattened(value: Any, key: str, depth: int) -> Iterator[tuple[str, str]]:
    """Yield the (key, text) cells of a JSON value, down to `depth` levels, with keys such as
    `gyro.x` and `accel[0]`. Numbers are already text. Booleans are left out, and null is empty."""
    if isinstance(value, str):
        yield key, "" if _NEEDS_QUOTES.search(value) else value
    elif isinstance(value, dict) and depth:
        for name, inner in value.items():
            yield from _flattened(inner, f"{key}.{name}" if key else name, depth - 1)
    elif isinstance(value, list) and len(value) <= LONGEST_VECTOR and depth:
        for index, inner in enumerate(value):
            yield from _flattened(inner, f"{key}[{index}]", 0)
    elif not isinstance(value, bool):
        yield key if value is None else f"{key}[]", ""
