"""Many small searches in step, so that the engine solves all their residents as one block.

A search is a generator. It yields a list of requests, is sent the answers, and returns its result.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

Result = TypeVar("Result")
Search = Generator[list[Any], list[Any], Result]


def together(searches: Iterable[Search[Result]]) -> Search[list[Result]]:
    """One search that takes a step of each at a time, and returns all their results."""
    searches = list(searches)
    results: list[Any] = [None] * len(searches)
    due: list[tuple[int, Any]] = [(index, None) for index in range(len(searches))]
    while True:
        requests, waiting = [], []
        for index, answers in due:
            try:
                asked = searches[index].send(answers)
            except StopIteration as finished:
                results[index] = finished.value
            else:
                waiting.append((index, slice(len(requests), len(requests) + len(asked))))
                requests += asked
        if not waiting:
            return results
        replies = yield requests
        due = [(index, replies[part]) for index, part in waiting]


def complete(search: Search[Result], answer: Callable[[list[Any]], list[Any]]) -> Result:
    """Run a search to its end."""
    answers: Any = None
    while True:
        try:
            requests = search.send(answers)
        except StopIteration as finished:
            return finished.value
        answers = answer(requests)
