"""Blocks of timed rows, and the stages that process a stream of them.

A stage takes a block, keeps a small state of its own and yields blocks. So memory use does not grow
with the log, and the size of the blocks never changes the result.
"""

import pickle
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

BLOCK_ROWS = 1 << 15  # Large against numpy's cost per call, and small against the CPU's cache.
SPLIT_ROWS = 2 * BLOCK_ROWS  # For arrays already in memory, which share the cache with no text.


class Mark(IntEnum):
    """Bit flags on a row. Recordings store them, so the values are fixed."""

    GAP = 1  # What happened since the row before is unknown, so the attitude is held.
    ZERO = 2  # The user zeroed the attitude here.
    CLIPPED = 4  # The gyro was at the end of its range.
    REST = 8  # The sensor was still.
    TEXT = 16  # A line of text stood in place of a row. BadRowFilter drops such rows.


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
        """The fields that hold arrays, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, rows: slice | NDArray[Any]) -> Self:
        """The chosen rows."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        taken: dict[str, Any] = {name: _rows(array, rows) for name, array in self._arrays().items()}
        return replace(self, **taken)

    def split(self, rows: int = SPLIT_ROWS) -> Iterator[Self]:
        """The same rows, at most `rows` at a time."""
        return (self.take(slice(start, start + rows)) for start in range(0, len(self), rows))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Concatenate consecutive blocks. An array that any of them lacks becomes None."""
        blocks = [block for block in blocks if len(block)] or blocks[:1]
        if len(blocks) == 1:
            return blocks[0]
        if any(block.marks is not None for block in blocks):
            blocks = [replace(block, marks=block._all_marks()) for block in blocks]
        joined: dict[str, Any] = {
            name: None if any(part is None for part in parts) else np.concatenate(parts)
            for name in blocks[0]._arrays()
            for parts in [[getattr(block, name) for block in blocks]]
        }
        return replace(blocks[0], **joined)

    @classmethod
    def gather(cls, blocks: Iterable[Self], most: int) -> Self:
        """`join` into preallocated arrays, for a stream of at most `most` rows."""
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
        """`marks`, or zeros if the block has none."""
        return np.zeros(len(self), np.uint8) if self.marks is None else self.marks

    def marked(self, mark: Mark) -> Mask:
        """Which rows carry the mark."""
        return np.zeros(len(self), bool) if self.marks is None else self.marks & int(mark) != 0

    def mark(self, mark: Mark, rows: slice | NDArray[Any]) -> Self:
        """A copy in which the chosen rows also carry the mark."""
        marks = self._all_marks().copy()
        marks[rows] |= np.uint8(mark)
        return replace(self, marks=marks)


def _rows(array: NDArray[Any], rows: slice | NDArray[Any]) -> NDArray[Any]:
    """array[rows], with each column still contiguous if it was, for the speed of later stages."""
    if isinstance(rows, slice) or array.ndim != 2 or array.strides[0] != array.itemsize:
        return array[rows]
    return array.T.take(np.arange(len(array))[rows], axis=1).T


def differences(values: Floats, previous: float | None) -> Floats:
    """values[k] − values[k−1] for every k. The first is taken from `previous`, or is 0."""
    steps = np.empty(len(values))
    steps[0] = 0.0 if previous is None else values[0] - previous
    np.subtract(values[1:], values[:-1], out=steps[1:])
    return steps


In = TypeVar("In", bound=Block)
Out = TypeVar("Out", bound=Block)


class Stage(Generic[In, Out]):
    """A step of the pipeline. Its methods are lazy, so a caller must consume all they yield."""

    def push(self, block: In) -> Iterator[Out]:
        """Take at least one row, and yield the rows that are ready. Blocks may be empty."""
        raise NotImplementedError

    def flush(self) -> Iterator[Out]:
        """End the stream, and yield the rows that were held back."""
        yield from ()

    def feed(self, blocks: Iterable[In]) -> Iterator[Out]:
        """Push each block that is not empty."""
        for block in blocks:
            if len(block.t):
                yield from self.push(block)

    def run(self, blocks: Iterable[In]) -> Iterator[Out]:
        """Pass a whole stream through. No empty block comes out."""
        yield from filter(None, self.feed(blocks))
        yield from filter(None, self.flush())


class Chain(Stage[In, Out]):
    """Stages in a row, acting as one. No empty block comes out."""

    def __init__(self, *stages: Stage[Any, Any]) -> None:
        self._stages = stages

    def push(self, block: In) -> Iterator[Out]:
        blocks: Iterable[Any] = [block]
        for stage in self._stages:
            blocks = stage.feed(blocks)
        return filter(None, blocks)

    def flush(self) -> Iterator[Out]:
        blocks: Iterator[Any] = iter(())
        for stage in self._stages:
            blocks = stage.run(blocks)
        return blocks


class Map(Stage[In, Out]):
    """A function of a block, as a stage."""

    def __init__(self, function: Callable[[In], Out]) -> None:
        self._function = function

    def push(self, block: In) -> Iterator[Out]:
        yield self._function(block)


class MultiPass(Stage[In, Out]):
    """A function that reads a whole stream more than once, as a stage."""

    def __init__(self, function: Callable[[Iterable[In]], Iterable[Out]]) -> None:
        self._function = function
        self._spool: Spool[In] = Spool()

    def push(self, block: In) -> Iterator[Out]:
        self._spool.append(block)
        yield from ()

    def flush(self) -> Iterator[Out]:
        with self._spool as blocks:
            yield from self._function(blocks)


class Observer(Generic[In]):
    """Reads a stream and changes nothing in it. A Tap passes it the blocks."""

    def observe(self, block: In) -> None:
        """Take at least one row."""
        raise NotImplementedError

    def conclude(self) -> None:
        """End the stream."""


class Tap(Stage[In, In]):
    """Yields each block unchanged and at once, and also passes the rows to observers.

    Small blocks, as from a port, are joined before the observers get them, because numpy's cost is
    per call.
    """

    GATHERED_ROWS, GATHERED_SECONDS = 256, 1.0

    def __init__(self, *observers: Observer[In]) -> None:
        self._observers = observers
        self._gathered: list[In] = []
        self._rows, self._since = 0, -np.inf

    def push(self, block: In) -> Iterator[In]:
        self._gathered.append(block)
        self._rows += len(block.t)
        now = block.t.item(-1)
        if self._rows >= self.GATHERED_ROWS or not 0 <= now - self._since < self.GATHERED_SECONDS:
            self._since = now
            self._notify()
        yield block

    def flush(self) -> Iterator[In]:
        self._notify()
        for observer in self._observers:
            observer.conclude()
        yield from ()

    def _notify(self) -> None:
        """Pass the gathered blocks, joined into one, to each observer."""
        if blocks := self._gathered:
            block, self._gathered, self._rows = blocks[0].join(blocks), [], 0
            for observer in self._observers:
                observer.observe(block)


def observe_all(blocks: Iterable[In], *observers: Observer[In]) -> None:
    """Pass a whole stream to the observers, and discard it."""
    deque(Tap(*observers).run(blocks), maxlen=0)


T = TypeVar("T")
IN_MEMORY_BYTES = 1 << 23  # A Spool moves to disk beyond this size.
AHEAD = 2  # Calls that `call_ahead` queues beyond the one it waits for.


class Spool(Generic[T]):
    """A list of blocks in an unnamed temporary file, which can be iterated more than once."""

    def __init__(self, blocks: Iterable[T] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._count = 0
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self.append(block)

    def append(self, block: T) -> None:
        """Add a block. All must be added before the first replay."""
        try:
            pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            problem = f"Cannot keep the rows for a second pass in {tempfile.gettempdir()}"
            remedy = "Free some space there, or set TMPDIR to another folder."
            raise ImuqError(f"{problem}: {error.strerror}", remedy) from error
        self._count += 1

    def __iter__(self) -> Iterator[T]:
        position = 0
        for _ in range(self._count):
            self._file.seek(position)
            block = pickle.load(self._file)
            position = self._file.tell()
            yield block

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()


def call_ahead(calls: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Each call's result in turn. The next few are worked out on another thread meanwhile.
    That uses a second core, because numpy releases the interpreter while it works."""
    pending: deque[Future[T]] = deque()
    pool = ThreadPoolExecutor(max_workers=1)
    try:
        for call in calls:
            pending.append(pool.submit(call))
            if len(pending) > AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
