"""Tell the sensors apart in a table with no header, where its numbers leave no doubt."""

from collections.abc import Collection

import numpy as np

from imuq.readers.meaning.columns import Triple
from imuq.readers.meaning.gravity import gravity_unit, steady_size
from imuq.readers.sheet import ABSURD, Rows


def rising_column(head: Rows, taken: Collection[int] = ()) -> int | None:
    """The only column that rises as steadily as a clock. One that rises by 1 counts packets."""
    rising = []
    for column in head.columns.keys() - taken:
        values = head.numbers(column)[:1000]
        steps = np.diff(values[np.abs(values) < ABSURD])
        if len(steps) >= 3 and np.mean(steps >= 0) > 0.98 and np.mean(steps > 0) > 0.3:
            rising += [column] * bool(np.median(steps) != 1)
    return rising[0] if len(rising) == 1 else None


def guessed_triples(head: Rows, time: int | None) -> dict[str, Triple]:
    """Three columns are a gyro. Of six or nine, gravity marks out the accelerometer."""
    numeric = [c for c in head.columns if c != time and np.isfinite(head.numbers(c)).any()]
    groups = [tuple(numeric[i : i + 3]) for i in range(0, len(numeric), 3)]
    if len(numeric) == 3:
        return {"gyro": Triple(groups[0], "the only three columns")}
    if len(numeric) not in (6, 9):
        return {}
    readings = [head.readings(group) for group in groups[:2]]
    like_gravity = [gravity_unit(steady_size(reading)) is not None for reading in readings]
    if sum(like_gravity) != 1:
        return {}
    accel = like_gravity.index(True)
    found = {
        "gyro": Triple(groups[1 - accel], "guessed"),
        "accel": Triple(groups[accel], "the size of gravity"),
    }
    return found | ({"mag": Triple(groups[2], "guessed")} if groups[2:] else {})
