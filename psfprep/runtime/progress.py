"""How a long step says how far it is. It runs in a worker, and whoever started it there decides who is told."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str, int, int], None]  # what is counted, how many are done, and their number
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def told_to(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def counted(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    listener = _listener.get()
    for done, item in enumerate(items):
        if listener:
            listener(what, done, total)
        yield item
