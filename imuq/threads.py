"""Streams that use a second core. numpy releases the interpreter while it works."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import repeat
from typing import TypeVar

T = TypeVar("T")

AHEAD = 2


def call_ahead(calls: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Each call's result in turn. The next few are worked out on another thread meanwhile."""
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


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """The items, none of which may be None, with the next few drawn on another thread."""
    results = call_ahead(repeat(partial(next, items, None)))
    return iter(partial(next, results), None)
