"""Ordered, bounded parallel maps."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, TypeVar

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


class Abreast:
    """Maps over a few items, again and again. Its threads stay, and the caller's is one of them."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def __call__(self, function: Callable[..., Result], items: Sequence[Item], *arguments: object) -> list[Result]:
        """`function(item, *arguments)` for each item."""
        if not self._pool:
            return [function(item, *arguments) for item in items]
        later = [self._pool.submit(function, item, *arguments) for item in items[1:]]
        return [function(items[0], *arguments), *(each.result() for each in later)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()
