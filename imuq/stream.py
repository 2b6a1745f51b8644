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
    marks: NDArray[np.uint8] | None = None  # Each row's Mark bits; None if no row has any.

    def __len__(self) -> int:
        return len(self.t)

    def _arrays(self) -> dict[str, NDArray[Any]]:
        """The fields that hold arrays, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, rows: slice | NDArray[Any]) -> Self:
        """The rows that a slice, mask or index array selects; `self` for a full slice."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        taken: dict[str, Any] = {name: _rows(array, rows) for name, array in self._arrays().items()}
        return replace(self, **taken)

    def split(self, rows: int = SPLIT_ROWS) -> Iterator[Self]:
        """Yield consecutive blocks of at most `rows` rows each, which together are this one."""
        return (self.take(slice(start, start + rows)) for start in range(0, len(self), rows))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Concatenate consecutive blocks, ignoring empty ones. Missing marks count as zeros; any
        other array that one of them lacks becomes None. Other fields come from the first."""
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
    def gather(cls, blocks: Iterable[Self], max_rows: int) -> Self:
        """Like `join`, but copy each block as it arrives into arrays of `max_rows` rows, to save
        memory. The stream must have at least one block, and at most that many rows."""
        arrays: dict[str, Any] = {}
        end = 0
        for block in blocks:
            start, end = end, end + len(block)
            for name, array in block._arrays().items():
                if name not in arrays:
                    allocate = np.zeros if name == "marks" else np.empty  # Marks may be missing.
                    arrays[name] = allocate((max_rows, *array.shape[1:]), array.dtype)
                arrays[name][start:end] = array
        return replace(block, **arrays).take(slice(end))

    def _all_marks(self) -> NDArray[np.uint8]:
        """`marks`, or zeros if the block has none."""
        return np.zeros(len(self), np.uint8) if self.marks is None else self.marks

    def marked(self, mark: Mark) -> Mask:
        """A mask that is True for each row that has this mark."""
        return np.zeros(len(self), bool) if self.marks is None else self.marks & int(mark) != 0

    def mark(self, mark: Mark, rows: slice | NDArray[Any]) -> Self:
        """A copy with the mark added to the rows that a slice, mask or index array selects."""
        marks = self._all_marks().copy()
        marks[rows] |= np.uint8(mark)
        return replace(self, marks=marks)


def _rows(array: NDArray[Any], rows: slice | NDArray[Any]) -> NDArray[Any]:
    """array[rows], but a column-major array stays column-major, which is faster in later stages."""
    if isinstance(rows, slice) or array.ndim != 2 or array.strides[0] != array.itemsize:
        return array[rows]
    return array.T.take(np.arange(len(array))[rows], axis=1).T


def differences(values: Floats, previous: float | None) -> Floats:
    """values[k] − values[k−1] for every k. The first is values[0] − `previous`, or 0 if None."""
    steps = np.empty(len(values))
    steps[0] = 0.0 if previous is None else values[0] - previous
    np.subtract(values[1:], values[:-1], out=steps[1:])
    return steps


In = TypeVar("In", bound=Block)
Out = TypeVar("Out", bound=Block)


class Stage(Generic[In, Out]):
    """A step of the pipeline. Its methods are lazy, so a caller must consume all they yield."""

    def push(self, block: In) -> Iterator[Out]:
        """Process a non-empty block, and yield the output that is ready, which may be empty."""
        raise NotImplementedError

    def flush(self) -> Iterator[Out]:
        """Yield the rows that are still buffered. Called once, after the last block."""
        yield from ()

    def feed(self, blocks: Iterable[In]) -> Iterator[Out]:
        """Push each non-empty block and yield its output, without ending the stream."""
        for block in blocks:
            if len(block.t):
                yield from self.push(block)

    def run(self, blocks: Iterable[In]) -> Iterator[Out]:
        """Push all the blocks and then flush, and yield the non-empty output blocks."""
        yield from filter(None, self.feed(blocks))
        yield from filter(None, self.flush())


class Chain(Stage[In, Out]):
    """Stages in series, each fed with the previous one's output. It yields no empty block."""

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
            blocks = stage.run(blocks)  # Push what the earlier stages flushed, then flush this one.
        return blocks


class Map(Stage[In, Out]):
    """A stateless stage, which yields function(block) for each block."""

    def __init__(self, function: Callable[[In], Out]) -> None:
        self._function = function

    def push(self, block: In) -> Iterator[Out]:
        yield self._function(block)


class MultiPass(Stage[In, Out]):
    """A stage for a function that iterates over the whole stream more than once. `push` only stores
    the blocks; `flush` calls the function on them and yields its output."""

    def __init__(self, function: Callable[[Iterable[In]], Iterable[Out]]) -> None:
        self._function = function
        self._spool: Spool[In] = Spool()  # The blocks so far, in a temporary file.

    def push(self, block: In) -> Iterator[Out]:
        self._spool.append(block)
        yield from ()

    def flush(self) -> Iterator[Out]:
        with self._spool as blocks:
            yield from self._function(blocks)


class Observer(Generic[In]):
    """Reads a stream and changes nothing in it. A Tap passes it the blocks."""

    def observe(self, block: In) -> None:
        """Update the observer's state with the next block, which is not empty."""
        raise NotImplementedError

    def conclude(self) -> None:
        """Finish any pending work. Called once, after the last block."""


class Tap(Stage[In, In]):
    """Yields each block unchanged and at once, and also passes the rows to observers. Small blocks,
    as from a port, are first joined, because numpy's cost is per call: the observers get them after
    MAX_ROWS rows, after MAX_WAIT_S of the stream's time, or when that time steps back."""

    MAX_ROWS, MAX_WAIT_S = 256, 1.0

    def __init__(self, *observers: Observer[In]) -> None:
        self._observers = observers
        self._pending: list[In] = []  # Blocks that the observers have not had yet.
        self._pending_rows = 0
        self._notified_t = -np.inf  # The time of the last row that they had, s.

    def push(self, block: In) -> Iterator[In]:
        self._pending.append(block)
        self._pending_rows += len(block.t)
        now = block.t.item(-1)
        if self._pending_rows >= self.MAX_ROWS or not 0 <= now - self._notified_t < self.MAX_WAIT_S:
            self._notified_t = now
            self._notify()
        yield block

    def flush(self) -> Iterator[In]:
        self._notify()
        for observer in self._observers:
            observer.conclude()
        yield from ()

    def _notify(self) -> None:
        """Join any pending blocks into one, pass it to each observer, and empty the list."""
        if blocks := self._pending:
            block, self._pending, self._pending_rows = blocks[0].join(blocks), [], 0
            for observer in self._observers:
                observer.observe(block)


def observe_all(blocks: Iterable[In], *observers: Observer[In]) -> None:
    """Pass a whole stream to the observers, call their `conclude`, and discard the blocks."""
    deque(Tap(*observers).run(blocks), maxlen=0)


T = TypeVar("T")
IN_MEMORY_BYTES = 1 << 23  # A Spool moves to disk beyond this size.
AHEAD = 2  # Calls that `call_ahead` queues beyond the one it waits for.


class Spool(Generic[T]):
    """A list of blocks in an unnamed temporary file, which can be iterated more than once."""

    def __init__(self, blocks: Iterable[T] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._block_count = 0
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self.append(block)

    def append(self, block: T) -> None:
        """Pickle a block to the file; raise if that fails. Add all blocks before iterating."""
        try:
            pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            problem = f"Cannot keep the rows for a second pass in {tempfile.gettempdir()}"
            remedy = "Free some space there, or set TMPDIR to another folder."
            raise ImuqError(f"{problem}: {error.strerror}", remedy) from error
        self._block_count += 1

    def __iter__(self) -> Iterator[T]:
        position = 0
        for _ in range(self._block_count):
            self._file.seek(position)  # Another iteration may have moved the file position.
            block = pickle.load(self._file)
            position = self._file.tell()
            yield block

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()


def call_ahead(calls: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Yield each call's result in order, while a worker thread runs up to AHEAD further calls. That
    uses a second core, because numpy releases the GIL while it computes."""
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
