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

_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
_BETWEEN = re.compile(r"[\s,\[\]]*")
_RESUME = re.compile(r"\n(?=\{)|\}\s*,\s*(?=\{)")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

# Cells as written, by keys such as `gyro.x` and `accel[0]`. Empty for what is no record. What is
# too long or too deep to be a sample's has an empty cell, under a key such as `samples[]`.
Record = dict[str, str]


def open_records(stream: ByteStream, metadata: dict[str, str]) -> Streams | None:
    """One stream, or one for each sensor if records name theirs. None if it is not JSON.
    Sensor Logger's record of the phone goes into `metadata`."""
    if not _START.match(stream.head):
        return None
    records = _records(stream)
    first = list(islice(records, BATCH_RECORDS))
    # Records above the first sample, such as one of settings, are the preamble.
    start = next((i for i, (_, record) in enumerate(first) if _is_sample(record)), len(first))
    settings = (item for _, record in first[:start] for item in record.items())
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
        return {"": partial(table_of_lines, header, (_numbered(batch, keys) for batch in batches))}

    names: dict[str, tuple[str, ...]] = {}

    def labelled(batch: list[tuple[int, Record]]) -> Iterator[tuple[str, int, bytes]]:
        for number, record in batch:
            if (label := record.get(label_key, "")) == "Metadata":
                metadata.update(record)
            elif role_of_label(label):
                yield label, number, _line(record, names.setdefault(label, tuple(record)))

    spools = sort_by_label(map(labelled, batches))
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


def _label_key(keys: tuple[str, ...], first: list[tuple[int, Record]]) -> str | None:
    """The key under which records name their sensor, or None if they do not."""
    for key in filter(LABEL_KEYS.fullmatch, keys):
        roles = {role_of_label(record.get(key, "")) for _, record in first} - {None, "imu"}
        if roles or (key == "sensor" and "seconds_elapsed" in keys):
            return key
    return None


def _numbered(batch: list[tuple[int, Record]], keys: tuple[str, ...]) -> NumberedLines:
    """A batch of records as CSV lines, with their line numbers."""
    return [_line(record, keys) for _, record in batch], np.array([n for n, _ in batch])


def _line(record: Record, keys: tuple[str, ...]) -> bytes:
    """A record's values for these keys as a CSV line, with `nan` for any that it lacks."""
    return ",".join(record.get(key) or "nan" for key in keys).encode(errors="replace")


def _records(stream: ByteStream) -> Iterator[tuple[int, Record]]:
    """Each object with its line. After damage, the search goes on at the next line or object."""
    chunks = codecs.iterdecode(chain([stream.head], stream.rest), "utf-8", "replace")
    text, at, line, more, first = "", 0, 1, True, True
    while True:
        while more and len(text) - at < MAX_LINE_BYTES:
            chunk = next(chunks, None)
            text, at, more = text[at:] + (chunk or ""), 0, chunk is not None
        between = _BETWEEN.match(text, at)
        start = between.end() if between else at
        line += text.count("\n", at, start)
        if len(text) - (at := start) < MAX_LINE_BYTES and more:
            continue
        if at == len(text):
            return
        try:
            found, at = _DECODER.raw_decode(text, start)
        except (ValueError, RecursionError):
            if first and line == 1 and "\n{" not in text[:MAX_LINE_BYTES]:
                raise nested_json(stream.name) from None
            resume = _RESUME.search(text, start + 1)
            found, at = None, resume.end() if resume else len(text)
        yield line, dict(_flattened(found, "", MAX_NESTING)) if isinstance(found, dict) else {}
        line, first = line + text.count("\n", start, at), False


def _flattened(value: Any, key: str, depth: int) -> Iterator[tuple[str, str]]:
    """The (key, text) cells of a JSON value, with nested keys such as `gyro.x` and `accel[0]`."""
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
