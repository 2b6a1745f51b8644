"""Tables in which several devices or sensors take turns, one to a row."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, printable
from imuq.readers.meaning.units import split_unit
from imuq.readers.sheet import Rows, Sheet

SURVEYED_ROWS = 1000
MOST_DEVICES = 32
TAKING_TURNS = 0.02
"""The share of rows whose device differs from the one before. A label changes less often."""
_DEVICE = re.compile(
    r"(device|sensor|imu|node) ?(name|id|type|index|number|no)?|(mac )?address|instance|type|id|i"
    r"|设备名称|设备"
)


def one_device(sheet: Sheet, wanted: str | None) -> Sheet:
    """The rows of the wanted device. Mixed up, they would give a smooth and meaningless track."""
    heading = sheet.heading
    columns = [c for c, name in enumerate(heading.names) if _DEVICE.fullmatch(split_unit(name)[0])]
    if not columns or (first := next(sheet.rows, None)) is None:
        return sheet
    sheet.rows = chain([first], sheet.rows)
    for column in columns:
        labels = _labels(first.columns[column][:SURVEYED_ROWS])
        names, counts = np.unique(labels[labels != ""], return_counts=True)
        devices = names[counts > 2].tolist()
        turns = labels[np.isin(labels, devices)]
        if 1 < len(devices) <= MOST_DEVICES and np.mean(turns[1:] != turns[:-1]) > TAKING_TURNS:
            if wanted not in devices:
                raise ImuqError(
                    f"{heading.source} mixes the rows of several sensors ({heading.label(column)}: "
                    f"{printable(', '.join(devices), 200)}). Choose one with --topic."
                )
            chosen = Sheet(heading, iter(()))
            chosen.rows = _rows_of(sheet, chosen, column, str(wanted))
            return chosen
    return sheet


def _rows_of(sheet: Sheet, chosen: Sheet, column: int, device: str) -> Iterator[Rows]:
    for rows in sheet.rows:
        yield rows.take(np.isin(_labels(rows.columns[column]), [device, ""]))
        sheet.wanted = chosen.wanted and {*chosen.wanted, column}


def _labels(values: NDArray[Any]) -> NDArray[np.str_]:
    """As text, with an empty label for a damaged row."""
    texts = (str(value).removesuffix(".0")[:100] for value in values.tolist())
    return np.array(["" if text == "nan" else text for text in texts], np.str_)
