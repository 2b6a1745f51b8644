"""Workbooks, MAT and numpy files, held in memory, and Parquet. Each `open_` function takes (path,
topic, report), may ignore the last two, and yields named table openers."""

import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, import_extra
from imuq.readers.columns import CLOCK, named_triples, role_of
from imuq.readers.formats.arrays import columns_table, frame_table
from imuq.readers.formats.delimited import MAX_COLUMNS, open_delimited
from imuq.readers.formats.events import open_events
from imuq.readers.formats.files import ByteStream
from imuq.readers.table import Streams, Table
from imuq.report import Report
from imuq.stream import BLOCK_ROWS
from imuq.units import split_unit

MAX_HELD_BYTES = 500_000_000  # Unpacked, for a format that is held in memory.
MIN_ROWS = 10  # A shorter variable, such as a calibration matrix, is not a series of samples.
MAX_STRUCT_DEPTH = 4


def _refuse_if_large(path: Path, size: float = 0) -> None:
    """Raise if the file, its unzipped members or the estimate `size` exceed MAX_HELD_BYTES."""
    with path.open("rb") as file:
        if file.read(2) == b"PK" and zipfile.is_zipfile(file):  # is_zipfile reads only the end.
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
    if (size := max(size, path.stat().st_size)) > MAX_HELD_BYTES:
        limit = f"this format is held in memory, up to {MAX_HELD_BYTES / 1e6:,.0f} MB"
        remedy = "Save the IMU's data as CSV or Parquet, which may have any size."
        raise ImuqError(f"{path} unpacks to {size / 1e6:,.0f} MB, and {limit}", remedy)


@contextmanager
def open_workbook(path: Path, _: str | None, report: Report) -> Iterator[Streams]:
    """Yield a stream for each sheet, which is turned into tab-separated text and parsed as such. If
    the only sheet has rows that each name their sensor, yield a stream for each sensor."""
    calamine = import_extra("python_calamine", "excel", f"Reading {path}")
    _refuse_if_large(path)
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)

    def sheet_as_tsv(name: str) -> ByteStream:
        sheet = book.get_sheet_by_name(name)
        rows = sheet.iter_rows() if sheet.height else ()
        lines = ("\t".join(map(_cell, row)).encode(errors="replace") + b"\n" for row in rows)
        chunks = iter(lambda: b"".join(islice(lines, BLOCK_ROWS // 4)), b"")
        return ByteStream(f"{path}/{name}", next(chunks, b""), chunks)

    def table_of(name: str, tsv: ByteStream | None = None) -> Table:
        table = open_delimited(tsv or sheet_as_tsv(name), report)
        table.header = replace(table.header, format="workbook", stream=name)
        return table

    if len(book.sheet_names) > 1:
        yield {name: partial(table_of, name) for name in book.sheet_names}
    else:
        tsv = sheet_as_tsv(name := book.sheet_names[0])
        yield open_events(tsv, report) or {name: partial(table_of, name, tsv)}


def _cell(value: object) -> str:
    """A workbook cell as text, with no digit lost and no tab or line end."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return " ".join(str(value).split())


@contextmanager
def open_parquet(path: Path, _: str | None, report: Report) -> Iterator[Streams]:
    """Yield the file as one table, read a batch at a time. If it has no gyro columns and its rows
    each name their sensor, yield a stream for each sensor instead."""
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {path}")

    def batch_as_csv(batch_index: int, frame: Any) -> bytes:
        return frame.to_csv(index=frame.index.name is not None, header=not batch_index).encode()

    with parquet.ParquetFile(path) as file:

        def frames() -> Iterator[Any]:
            return (batch.to_pandas() for batch in file.iter_batches(BLOCK_ROWS))

        if not file.metadata.num_rows:
            raise ImuqError(f"{path} has no rows", "Check that it was written whole.")
        first = next(tables := map(frame_table, frames()))
        header = replace(first.header, source=str(path), format="Parquet")
        rows = chain.from_iterable(table.rows for table in chain([first], tables))
        events = None
        if "gyro" not in named_triples(header):
            chunks = (batch_as_csv(*numbered) for numbered in enumerate(frames()))
            events = open_events(ByteStream(str(path), next(chunks), chunks), report)
        yield events or {"": partial(Table, header, rows)}


@contextmanager
def open_mat(path: Path, *_: object) -> Iterator[Streams]:
    """Yield a MAT file's arrays, structs and tables (as MATLAB Mobile's timetables) as streams."""
    matio = import_extra("matio", "mat", f"Reading {path}")
    _refuse_if_large(path)
    _refuse_if_large(path, sum(8 * math.prod(shape) for shape, _ in matio.whosmat(path).values()))
    yield _variable_streams(str(path), "MAT file", matio.load_from_mat(path))


@contextmanager
def open_numpy(path: Path, *_: object) -> Iterator[Streams]:
    """Yield an .npz or .npy file's arrays as streams. Object arrays, being pickles, are skipped."""
    _refuse_if_large(path)
    variables = {}
    with path.open("rb") as file, suppress(ValueError):
        loaded = np.load(file, allow_pickle=False)
        for name in () if isinstance(loaded, np.ndarray) else loaded:
            with suppress(ValueError):
                variables[name] = loaded[name]
        variables |= {"": loaded} if isinstance(loaded, np.ndarray) else {}
    yield _variable_streams(str(path), "numpy arrays", variables)


def _variable_streams(source: str, kind: str, variables: Mapping[str, Any]) -> Streams:
    """Streams from a file's variables: one for each DataFrame, and one for each group of arrays.
    Scalars become lines of the header's preamble, where they may give the sample rate. `source` and
    `kind` name the file and its format. Raises if no variable holds samples."""
    preamble: list[str] = []
    series: dict[str, NDArray[Any]] = {}
    tables: dict[str, Any] = {}
    for name, value in _leaves(variables.items(), MAX_STRUCT_DEPTH):
        if hasattr(value, "iloc"):  # A DataFrame.
            tables[name] = value
        elif value.size == 1:
            preamble.append(f"{name}: {value.item()}")
        elif value.dtype.kind in "fiuMm" and value.ndim <= 2 and max(value.shape) >= MIN_ROWS:
            series[name] = value if len(value) == max(value.shape) else value.T  # A row per sample.

    def table_of(name: str, content: Any) -> Table:
        """The stream `name` as a Table, from a DataFrame or a dict of equally long arrays."""
        table = frame_table(content) if hasattr(content, "iloc") else _table_of_arrays(content)
        header = replace(table.header, source=source, format=kind, preamble=tuple(preamble))
        return Table(replace(header, stream=name), table.rows)

    tables |= {", ".join(group): group for group in _groups(series)}
    if not tables:
        remedy = "Save the rates as an (n, 3) array of numbers named gyro, and their times as t."
        raise ImuqError(f"{source} ({kind}) holds no arrays of samples", remedy)
    return {name: partial(table_of, name, content) for name, content in tables.items()}


def _groups(series: Mapping[str, NDArray[Any]]) -> list[dict[str, NDArray[Any]]]:
    """Group named arrays into tables, each a dict of arrays of equal length. A sensor with its own
    time vector (`gyro_t`) gets its own table. So does a 2-D array with other than three columns; a
    numeric time vector of its length that is alone in its group becomes its last column."""
    wide = {name: v for name, v in series.items() if v.ndim == 2 and v.shape[1] != 3}
    sensors_with_clock = {role_of(name) for name in series if _is_clock(name, series[name])}
    groups: dict[tuple[int, str | None], dict[str, NDArray[Any]]] = {}  # By (length, sensor).
    for name, values in series.items():
        if name not in wide:
            role = role_of(name) if role_of(name) in sensors_with_clock else None
            groups.setdefault((len(values), role), {})[name] = values
    tables = []
    for group in groups.values():
        (name, t), *others = group.items()
        if others or not _is_clock(name, t) or t.dtype.kind in "Mm":
            tables.append(group)
        else:
            wide |= {key: np.column_stack([v, t]) for key, v in wide.items() if len(v) == len(t)}
    return tables + [{name: values} for name, values in wide.items()]


def _is_clock(name: str, values: NDArray[Any]) -> bool:
    """Whether a variable is a vector that is named like a time."""
    words = split_unit(name)[0]
    return values.ndim == 1 and bool(CLOCK.search(words) or {"t", "ts"} & set(words.split()))


def _leaves(variables: Iterable[tuple[str, Any]], depth: int) -> Iterator[tuple[str, Any]]:
    """Yield (dotted name, DataFrame or squeezed array), such as `imu.gyro`, from variables whose
    structs and one-element cells are unpacked `depth` levels down. Other objects are skipped."""
    for name, value in variables:
        if not isinstance(value, np.ndarray):
            yield from [(name, value)] * hasattr(value, "iloc")
        elif value.dtype.names and depth:
            fields = ((f"{name}.{field}".lstrip("."), value[field]) for field in value.dtype.names)
            yield from _leaves(fields, depth - 1)
        elif value.dtype == object and value.size == 1 and depth:
            yield from _leaves([(name, value.item())], depth - 1)
        elif value.size:
            yield name, np.asarray(value).squeeze()


def _table_of_arrays(arrays: Mapping[str, NDArray[Any]]) -> Table:
    """One Table of named arrays of equal length. A vector gives one column; a named (n, 3) array
    gives `name x`, `name y` and `name z`; any other gives unnamed columns."""
    columns: list[tuple[str, NDArray[Any]]] = []
    for name, values in arrays.items():
        if values.ndim == 1:
            needs_time_prefix = _is_clock(name, values) and not CLOCK.search(split_unit(name)[0])
            columns.append((f"time {name}" if needs_time_prefix else name, values))
        elif values.shape[1] == 3 and name:
            words, unit = split_unit(name)
            suffix = f" ({unit.name})" if unit and unit.quantity != "mag" else ""
            columns += zip((f"{words} {axis}{suffix}" for axis in "xyz"), values.T, strict=True)
        else:
            columns += [("", column) for column in values.T[:MAX_COLUMNS]]
    return columns_table("", "", columns)
