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

_UNITS = {"gyro": " (rad/s)", "accel": "", "mag": ""}


def as_readings(name: str, values: Any, count: int | None = None) -> Floats:
    """`values` as an (n, 3) float array, where a single reading gives n = 1. Raises a UsageError
    about the argument `name` for any other shape, or if `count` is given and n differs."""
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
    """A Table of the times `t` and each sensor's (n, 3) array, with default units s and rad/s."""
    columns: dict[str, NDArray[Any]] = {}
    count = None
    for name, values in sensors.items():
        if values is not None:
            array = as_readings(name, values, count)
            columns |= {f"{name} {axis}{_UNITS[name]}": array[:, i] for i, axis in enumerate("xyz")}
            count = len(array)
    if t is not None:
        times = np.asarray(t)
        if times.shape != (count,):
            problem = f"t has shape {times.shape}"
            raise UsageError(problem, f"Give one time for each of {count} rates.")
        name, time_values = _typed_column("t", times)
        columns["t (s)" if name == "t" else name] = time_values
    return columns_table("the data", "arrays", list(columns.items()))


def frame_table(frame: "pandas.DataFrame") -> Table:
    """A Table of a DataFrame's columns, followed by its index if that is named or holds times."""
    series: list[tuple[Any, Any]] = list(frame.items())
    if frame.index.name is not None or frame.index.dtype.kind in "Mm":
        series.append((frame.index.name or "time", frame.index))
    columns = []
    for label, values in series:
        if not isinstance(values.dtype, np.dtype) and values.dtype.kind in "Mfiu":  # Not numpy's.
            numeric = "i8" if values.dtype.kind in "iu" and not values.hasnans else "f8"
            values = values.to_numpy("M8[ns]" if values.dtype.kind == "M" else numeric)
        name = " ".join(map(str, label)) if isinstance(label, tuple) else label
        columns.append((name if isinstance(name, str) else "", np.asarray(values)))
    return columns_table("the DataFrame", "DataFrame", columns)


def _typed_column(name: str, values: NDArray[Any]) -> tuple[str, NDArray[Any]]:
    """(name, values as int64, float64 or objects). Dates and durations become `time (ns)`."""
    kind = values.dtype.kind
    if kind in "Mm":  # datetime64 or timedelta64. NaT has the bits of NO_INTEGER, "missing".
        return "time (ns)", values.astype(f"{kind}8[ns]").view(np.int64)
    dtype = np.int64 if kind in "iu" else float if kind in "fb" else object
    return name, values.astype(dtype, copy=False)


def columns_table(source: str, kind: str, columns: list[tuple[str, NDArray[Any]]]) -> Table:
    """A Table of equally long (name, values) columns; `source` and `kind` go into its Header."""
    columns = [_typed_column(*column) for column in columns]
    rows = Rows({index: values for index, (_, values) in enumerate(columns)})
    if not len(rows):
        raise UsageError(f"There are no samples in {source}", "Give at least one.")
    names = tuple(name for name, _ in columns)
    return Table(Header(source, kind, names, has_header=True), rows.split(SPLIT_ROWS))
