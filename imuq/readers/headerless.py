"""Which columns of a table with no header hold the clock and the sensors, from their numbers.
Throughout, `head` is the table's first rows, and a column is given by its index from 0."""

from collections.abc import Collection

import numpy as np

from imuq.readers.columns import Triple
from imuq.readers.table import ABSURD, Rows
from imuq.readers.units import gravity_unit, steady_norm
from imuq.sampling import ESTIMATION_ROWS, Sampling

RISING_ROWS, MIN_RISING_STEPS = 1000, 3  # A clock is sought in this many first rows.
MIN_NOT_FALLING, MIN_RISING = 0.98, 0.3  # Fractions of a clock's steps.
MIN_SECOND_CLOCK = 100  # A further rising column must reach this, as readings may rise too.


def rising_column(head: Rows, taken: Collection[int] = ()) -> int | None:
    """The index of the one column, not among `taken`, that rises like a clock; None if there is
    none or several. A column whose median step is 1 is a counter, and is ignored."""
    rising = [c for c in head.columns.keys() - taken if _median_rise(head, c) not in (None, 1)]
    return rising[0] if len(rising) == 1 else None


def _median_rise(head: Rows, column: int) -> float | None:
    """The median step of a column that almost never falls and often rises; otherwise None."""
    values = head.numbers(column)[:RISING_ROWS]
    if len(steps := np.diff(values[np.abs(values) < ABSURD])) < MIN_RISING_STEPS:
        return None
    rises = np.mean(steps >= 0) > MIN_NOT_FALLING and np.mean(steps > 0) > MIN_RISING
    return float(np.median(steps)) if rises else None


def guess_triples(head: Rows, time: int | None) -> dict[str, Triple]:
    """The x, y, z columns by sensor name, leaving out the column `time`; empty if ambiguous. Three
    numeric columns are a gyro. Of six or nine, one of the first two triples must have gravity's
    norm: it is the accelerometer, the other is the gyro, and a third is the magnetometer."""
    numeric = [c for c in head.columns if c != time and np.isfinite(head.numbers(c)).any()]
    groups = [tuple(numeric[i : i + 3]) for i in range(0, len(numeric), 3)]
    if len(numeric) == 3:
        return {"gyro": Triple(groups[0], "the only three columns")}
    if len(numeric) not in (6, 9):
        return {}
    interval = 0.0 if time is None else Sampling.of(head.numbers(time)[:ESTIMATION_ROWS]).interval
    norms = (steady_norm(head.readings(group)) for group in groups[:2])
    like_gravity = [gravity_unit(norm, interval) is not None for norm in norms]
    if sum(like_gravity) != 1:
        return {}
    accel = like_gravity.index(True)
    found = {
        "gyro": Triple(groups[1 - accel], "guessed", guessed=True),
        "accel": Triple(groups[accel], "the size of gravity"),
    }
    return found | ({"mag": Triple(groups[2], "guessed")} if groups[2:] else {})


def names_by_place(head: Rows, role: str, exactly: bool) -> tuple[str, ...] | None:
    """Column names (`time`, `gyro x`, …) for a table that holds only the sensor `role`. Rising
    columns at either end are clocks. Of the other numeric columns, x, y and z are the first three
    with fractions, else that vary, else of any kind. None if there are fewer than three other
    columns, or if `exactly` is set and there are more."""
    numeric = [c for c in sorted(head.columns) if np.isfinite(head.numbers(c)).any()]
    while len(numeric) > 4 and np.ptp(head.numbers(numeric[0])) == 0:  # Such as a subject's number.
        del numeric[0]
    clocks: list[int] = []

    def is_clock(column: int) -> bool:
        """Whether the column rises and, unless it is the first clock, exceeds MIN_SECOND_CLOCK."""
        large_enough = not clocks or np.nanmax(head.numbers(column)) > MIN_SECOND_CLOCK
        return _median_rise(head, column) is not None and bool(large_enough)

    while len(numeric) > 3 and (is_clock(numeric[0]) or (not clocks and is_clock(numeric[-1]))):
        clocks.append(numeric.pop(0 if is_clock(numeric[0]) else -1))
    if len(numeric) < 3 or (exactly and len(numeric) > 3):
        return None
    varying = [c for c in numeric if np.nanstd(head.readings([c]))]
    fractional = [c for c in numeric if np.nansum(head.readings([c]) % 1)]
    axes = next(found for found in (fractional, varying, numeric) if len(found) >= 3)
    names = {c: f"{role} {axis}" for c, axis in zip(axes, "xyz", strict=False)}
    time_columns = [c for c in clocks if _median_rise(head, c) != 1 or len(clocks) == 1]
    names |= {c: f"time {n}" if n > 1 else "time" for n, c in enumerate(time_columns, 1)}
    return tuple(names.get(column, "") for column in range(len(head.columns)))
