"""The order, the memory and the errors of a map on threads."""

import threading
from itertools import count

import pytest

from psfprep.runtime.threads import Threads, thread_map


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("length", [0, 1, 2, 3, 20])
def test_results_come_in_the_order_of_their_items(threads, length):
    for items in (range(length), iter(range(length))):
        assert list(thread_map(str, items, threads)) == list(map(str, range(length)))


def test_only_a_few_items_are_taken_ahead_of_their_results():
    items = count()
    assert next(thread_map(str, items, threads=2, ahead=3)) == "0"
    assert next(items) == 2 * 3 + 1


def test_as_many_items_as_threads_run_at_once_and_the_caller_takes_the_first():
    meeting = threading.Barrier(2)

    def meet(_):
        meeting.wait(60)
        return threading.current_thread()

    with Threads(2) as pool:
        first, second = pool.imap(meet, "ab")
    assert first is threading.current_thread() and not second.is_alive()


@pytest.mark.parametrize("items", [[0, 1], [1, 0], [1, 1, 0, 1, 1, 1, 1]])
def test_an_error_reaches_the_caller_and_leaves_no_thread(items):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        list(thread_map(lambda item: 1 / item, items, 2))
    assert set(threading.enumerate()) <= before
