"""The one way to use threads: a map that keeps the order of its items and holds only a few of them at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from psfprep.runtime.machine import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Job = Callable[[], Any]
MOST_THREADS = 8  # in one step, by default: beyond this, reading and writing set the pace


def default_threads() -> int:
    return min(available_cores(), MOST_THREADS)


class Threads(ThreadPoolExecutor):
    """Threads that stay for many maps. Only a loop of very short maps needs this; all else calls `thread_map`."""

    def __init__(self, count: int) -> None:
        super().__init__(max(count, 1))
        self._count = count

    def imap(self, function: Callable[[Item], Result], items: Iterable[Item], ahead: int = 2) -> Iterator[Result]:
        """Like `map`, with at most `ahead` items a thread under way, so that memory does not grow with their number."""
        if self._count <= 1:
            yield from map(function, items)
            return
        # With a thread for each item, the caller takes the first, which is quicker than waking another thread.
        rest = iter(items)
        own = list(islice(rest, 1)) if isinstance(items, Sized) and len(items) <= self._count else []
        pending: deque[Future[Result]] = deque()
        for item in rest:
            pending.append(self.submit(function, item))
            if len(pending) > ahead * self._count:
                yield pending.popleft().result()
        yield from map(function, own)
        while pending:
            yield pending.popleft().result()


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 2
) -> Iterator[Result]:
    """One `Threads.imap`, on threads that end with it. To run several `Job`s at once, map `operator.call` over them."""
    with Threads(threads) as pool:
        yield from pool.imap(function, items, ahead)
