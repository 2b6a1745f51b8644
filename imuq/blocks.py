"""What Samples and Track share: blocks of timed rows, and the stages that they flow through."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

BLOCK_ROWS = 1 << 15
"""Enough rows to hide numpy's cost per call, few enough to stay in the processor's cache."""

# glibc hands freed memory back to the system, and faults it in again for the next block, until it
# has seen one large allocation freed. This untouched one saves a third of the time of a long log.
np.empty(1 << 24, np.uint8)


class Mark(IntEnum):
    """Bits that say something about a row. Recordings store them, so the values are fixed."""

    GAP = 1  # What happened since the row before is unknown, so the attitude is held.
    ZERO = 2  # The user zeroed the attitude here.
    CLIPPED = 4  # The gyro was at the end of its range.
    REST = 8  # The sensor was still.


@dataclass(frozen=True, eq=False)
class Block:
    """Rows in time order. Every array field has one entry per row; none is changed in place."""

    t: Floats
    """Seconds after `origin`."""
    origin: int = 0
    """Whole seconds. Non-zero for clocks, such as Unix time, too large to keep nanoseconds."""
    marks: NDArray[np.uint8] | None = None

    def __len__(self) -> int:
        return len(self.t)

    def _arrays(self) -> dict[str, NDArray[Any]]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, rows: slice | NDArray[Any]) -> Self:
        """The chosen rows."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        taken: dict[str, Any] = {name: array[rows] for name, array in self._arrays().items()}
        return type(self)(**vars(self) | taken)

    def split(self, rows: int = BLOCK_ROWS) -> Iterator[Self]:
        """The same rows, at most `rows` at a time."""
        return (self.take(slice(start, start + rows)) for start in range(0, len(self), rows))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """One block from one or more consecutive blocks, with the arrays that they all have."""
        blocks = [block for block in blocks if len(block)] or blocks[:1]
        if len(blocks) == 1:
            return blocks[0]
        if any(block.marks is not None for block in blocks):
            blocks = [replace(block, marks=block._all_marks()) for block in blocks]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(block, name) for block in blocks])
            if all(getattr(block, name) is not None for block in blocks)
            else None
            for name in blocks[0]._arrays()
        }
        return replace(blocks[0], **joined)

    @classmethod
    def gather(cls, blocks: Iterable[Self], most: int) -> Self:
        """`join` in half the memory and time, for a stream of at most so many rows."""
        arrays: dict[str, Any] = {}
        end = 0
        for block in blocks:
            start, end = end, end + len(block)
            for name, array in block._arrays().items():
                if name not in arrays:
                    allocate = np.zeros if name == "marks" else np.empty  # Only marks come and go.
                    arrays[name] = allocate((most, *array.shape[1:]), array.dtype)
                arrays[name][start:end] = array
        return replace(block, **arrays).take(slice(end))

    def _all_marks(self) -> NDArray[np.uint8]:
        return np.zeros(len(self), np.uint8) if self.marks is None else self.marks

    def marked(self, mark: Mark) -> Mask:
        """Which rows carry the mark."""
        return np.zeros(len(self), bool) if self.marks is None else self.marks & int(mark) != 0

    def mark(self, mark: Mark, rows: slice | NDArray[Any]) -> Self:
        """A copy in which the chosen rows also carry the mark."""
        marks = self._all_marks().copy()
        marks[rows] |= np.uint8(mark)
        return replace(self, marks=marks)


def steps_to(values: Floats, previous: float | None) -> Floats:
    """Each value less the one before it, which for the first is `previous`, or else itself."""
    steps = np.empty(len(values))
    steps[0] = 0.0 if previous is None else values[0] - previous
    np.subtract(values[1:], values[:-1], out=steps[1:])
    return steps


In = TypeVar("In", bound=Block)
Out = TypeVar("Out", bound=Block)


class Stage(Generic[In, Out]):
    """A step of the pipeline. Its state is small, and block sizes never change its result."""

    def push(self, block: In) -> Out | None:
        """Take at least one row and return the rows that are ready, if any."""
        raise NotImplementedError

    def flush(self) -> Out | None:
        """End the stream and return the rows that were held back, if any."""
        return None

    def run(self, blocks: Iterable[In]) -> Iterator[Out]:
        """Pass a whole stream through. No empty block comes out."""
        for block in blocks:
            if block and (ready := self.push(block)):
                yield ready
        if rest := self.flush():
            yield rest


class Chain(Stage[In, Out]):
    """Stages in a row, acting as one."""

    def __init__(self, *stages: Stage[Any, Any]) -> None:
        self._stages = stages

    def push(self, block: In) -> Out | None:
        ready: Any = block
        for stage in self._stages:
            if not ready:
                return None
            ready = stage.push(ready)
        return ready or None

    def flush(self) -> Out | None:
        blocks: list[Any] = []
        for stage in self._stages:
            blocks = list(stage.run(blocks))
        return blocks[0].join(blocks) if blocks else None
