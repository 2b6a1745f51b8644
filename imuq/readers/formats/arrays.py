"""Arrays and DataFrames as Tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from imuq.errors import UsageError
from imuq.readers.table import Header, Rows, Table
from imuq.stream import SPLIT_ROWS, Floats

if TYPE_CHECKING:
    import pandas

_SI = {"gyro": " (rad/s)", "accel": "", "mag": ""}


def as_readings(name: str, values: Any, count: int | None = None) -> Floats:
    """A sensor's readings as an (n, 3) array, which must have `count` rows if that is given."""
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} is not an array of numbers: {error}.") from None
    array = array[None] if array.ndim < 2 else array
    if array.shape != (count or len(array), 3):
        problem = f"{name} has shape {array.shape}"
        raise UsageError(problem, f"Give one of shape ({count or 'n'}, 3).")
    return array


def array_table(t: ArrayLike | None, sensors: Mapping[str, ArrayLike | None]) -> Table:
    """A Table of times in s and each sensor's (n, 3) array, named with their default units."""
    columns: dict[str, NDArray[Any]] = {}
    count = None
    for name, values in sensors.items():
        if values is not None:
            array = as_readings(name, values, count)
            columns |= {f"{name} {axis}{_SI[name]}": array[:, i] for i, axis in enumerate("xyz")}
            count = len(array)
    if t is not None:
        times = np.asarray(t)
        if times.shape != (count,):
            problem = f"t has shape {times.shape}"
            raise UsageError(problem, f"Give one time for each of {count} rates.")
        name, columns_of_time = _column("t", times)
        columns["t (s)" if name == "t" else name] = columns_of_time
    return columns_table("the data", "arrays", list(columns.items()))


def frame_table(frame: "pandas.DataFrame") -> Table:
    """The frame's columns, then its index if that has a name or holds times."""
    series: list[tuple[Any, Any]] = list(frame.items())
    if frame.index.name is not None or frame.index.dtype.kind in "Mm":
        series.append((frame.index.name or "time", frame.index))
    columns = []
    for label, values in series:
        if not isinstance(values.dtype, np.dtype) and values.dtype.kind in "Mfiu":  # pandas' own.
            numeric = "i8" if values.dtype.kind in "iu" and not values.hasnans else "f8"
            values = values.to_numpy("M8[ns]" if values.dtype.kind == "M" else numeric)
        name = " ".join(map(str, label)) if isinstance(label, tuple) else label
        columns.append((name if isinstance(name, str) else "", np.asarray(values)))
    return columns_table("the DataFrame", "DataFrame", columns)


def _column(name: str, values: NDArray[Any]) -> tuple[str, NDArray[Any]]:
    """The name and values as int64, float64 or objects. Dates become `time (ns)`."""
    kind = values.dtype.kind
    if kind in "Mm":  # NaT has the same bits as NO_INTEGER.
        return "time (ns)", values.astype(f"{kind}8[ns]").view(np.int64)
    dtype = np.int64 if kind in "iu" else float if kind in "fb" else object
    return name, values.astype(dtype, copy=False)


def columns_table(source: str, kind: str, columns: list[tuple[str, NDArray[Any]]]) -> Table:
    """Named columns of equal length, of any of numpy's types."""
    columns = [_column(*column) for column in columns]
    rows = Rows({index: values for index, (_, values) in enumerate(columns)})
    if not len(rows):
        raise UsageError(f"There are no samples in {source}", "Give at least one.")
    names = tuple(name for name, _ in columns)
    return Table(Header(source, kind, names, has_header=True), rows.split(SPLIT_ROWS))
