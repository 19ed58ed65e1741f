"""Many small searches in step, so that the engine solves all their residents as one block.

A search is a generator. It yields a list of requests, is sent the answers, and returns its result.
So one search calls another with `yield from`, and reads as if it ran alone.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from functools import wraps
from typing import Any, Protocol, TypeVar

import numpy as np

Result = TypeVar("Result")
Owner = TypeVar("Owner")


class Request(Protocol):
    @property
    def block(self) -> Hashable:
        """Requests of one class are answered together if this is the same."""
        ...

    @staticmethod
    def answer(requests: Sequence[Any]) -> Sequence[Any]: ...


Search = Generator[Sequence[Request], list[Any], Result]


def run(search: Search[Result]) -> Result:
    """Run a search to its end."""
    answers: Any = None
    # Searches meet infinite errors and failed rules, and handle them by value.
    with np.errstate(all="ignore"):
        while True:
            try:
                requests = search.send(answers)
            except StopIteration as finished:
                return finished.value
            answers = _answers(requests)


def together(searches: Iterable[Search[Result]]) -> Search[list[Result]]:
    """One search that takes a step of each at a time, and returns all their results."""
    searches = list(searches)
    results: list[Any] = [None] * len(searches)
    due: list[tuple[int, Any]] = [(index, None) for index in range(len(searches))]
    while True:
        requests: list[Request] = []
        waiting: list[tuple[int, slice]] = []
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


def remembered(method: Callable[[Owner], Search[Result]]) -> Callable[[Owner], Search[Result]]:
    """A method whose search is run once for each object, as with `cached_property`."""
    name = f"_result_of_{method.__name__}"

    @wraps(method)
    def search(owner: Owner) -> Search[Result]:
        known = vars(owner)
        if name not in known:
            known[name] = yield from method(owner)
        return known[name]

    return search


def _answers(requests: Sequence[Request]) -> list[Any]:
    blocks: dict[tuple[type[Request], Hashable], list[int]] = defaultdict(list)
    for place, request in enumerate(requests):
        blocks[type(request), request.block].append(place)
    answers: list[Any] = [None] * len(requests)
    for (kind, _), places in blocks.items():
        found = kind.answer([requests[place] for place in places])
        for place, answer in zip(places, found, strict=True):
            answers[place] = answer
    return answers
