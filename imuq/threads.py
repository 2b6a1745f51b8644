"""Streams that use a second core. numpy and pandas release the interpreter while they work."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

WORKERS = 2


def call_ahead(calls: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Each call's result in turn. The next few are worked out on other threads meanwhile."""
    pending: deque[Future[T]] = deque()
    pool = ThreadPoolExecutor(WORKERS)
    try:
        for call in calls:
            pending.append(pool.submit(call))
            if len(pending) > WORKERS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
