"""Many small searches in step, so that the engine solves all their residents as one block.

A search is a generator. It yields a list of requests, is sent the answers, and returns its result.
So one search calls another with `yield from`, and reads as if it ran alone.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from functools import wraps
from typing import Any, NamedTuple, Protocol, TypeVar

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
    return run_all([search])[0]


def run_all(searches: Iterable[Search[Result]]) -> list[Result]:
    """Run independent searches to their ends.

    A block costs much the same whatever its size. So the largest is answered first, while the
    others fill up.
    """
    runners = [_Runner(search) for search in searches]
    blocks: dict[tuple[type[Request], Hashable], list[_Question]] = defaultdict(list)
    ready = runners
    # Searches meet infinite errors and failed rules, and handle them by value.
    with np.errstate(all="ignore"):
        while True:
            for question in (one for runner in ready for one in runner.resume()):
                blocks[type(question.request), question.request.block].append(question)
            if not blocks:
                return [runner.result for runner in runners]
            largest = max(blocks, key=lambda key: len(blocks[key]))
            questions = blocks.pop(largest)
            answers = largest[0].answer([one.request for one in questions])
            ready = []
            for (runner, place, _), answer in zip(questions, answers, strict=True):
                if runner.take(place, answer):
                    ready.append(runner)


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


class _Question(NamedTuple):
    runner: "_Runner"
    place: int
    request: Request


class _Runner:
    """A search, with the `answers` that it has been given since it last asked."""

    def __init__(self, search: Search[Any]) -> None:
        self.search = search
        self.answers: Any = None
        self.missing = 0
        self.result: Any = None

    def resume(self) -> list[_Question]:
        """Go on to its next requests, or to its end."""
        try:
            while not (requests := self.search.send(self.answers)):
                self.answers = []
        except StopIteration as finished:
            self.result = finished.value
            return []
        self.answers = [None] * len(requests)
        self.missing = len(requests)
        return [_Question(self, place, request) for place, request in enumerate(requests)]

    def take(self, place: int, answer: Any) -> bool:
        """Keep an answer, and return whether it was the last that was missing."""
        self.answers[place] = answer
        self.missing -= 1
        return not self.missing
