"""Streams that use a second core. numpy releases the interpreter while it works."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
