"""Ordered, bounded parallel maps."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from psfprep.runtime.machine import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 8  # in one step, by default: beyond this, reading and writing set the pace


def default_threads() -> int:
    return min(available_cores(), MOST_THREADS)


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 2
) -> Iterator[Result]:
    """Like `map`, with `ahead` items a thread in flight, so that memory does not grow with their number."""
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
