"""What the binary formats share: choosing a topic, and packing its messages into rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from imuq.blocks import BLOCK_ROWS
from imuq.errors import ImuqError, printable
from imuq.readers.sheet import Rows

GYRO = tuple(f"gyro {axis} (rad/s)" for axis in "xyz")
ACCEL = tuple(f"accel {axis} (m/s2)" for axis in "xyz")
MAG = tuple(f"mag {axis}" for axis in "xyz")
NO_READING = (np.nan,) * 3


def choose_topic(
    path: Path, topics: Sequence[str], wanted: str | None, default: str | None = None
) -> str:
    """The wanted topic, the format's usual one, or the only one with a gyro."""
    if not topics:
        raise ImuqError(f"{path} holds no gyro messages. Record the IMU's topic as well.")
    if wanted is None:
        chosen = [topic for topic in topics if topic == default] or list(topics)
        problem = "has several gyro topics"
    else:
        chosen = [topic for topic in topics if topic.lstrip("/") == wanted.lstrip("/")]
        problem = f"has no gyro topic {wanted}"
    if len(chosen) != 1:
        listing = printable(", ".join(topics), 400)
        raise ImuqError(f"{path} {problem} (found: {listing}). Choose one with --topic.")
    return chosen[0]


def pack(messages: Iterable[Sequence[float]], clocks: int) -> Iterator[Rows]:
    """Rows from messages whose first `clocks` values are whole-numbered times."""
    messages = iter(messages)
    while batch := list(islice(messages, BLOCK_ROWS)):
        yield Rows(
            {
                index: np.array(column, np.int64 if index < clocks else np.float64)
                for index, column in enumerate(zip(*batch, strict=True))
            }
        )
