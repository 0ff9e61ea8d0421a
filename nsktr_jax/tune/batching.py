"""A search is a generator that yields a list of fits and is sent their results.

`together` interleaves several, which is how starts, folds, penalties, classes and targets come to share passes.
"""

from collections.abc import Generator, Iterable
from typing import Any, TypeVar

from ..solve import Finished, Fit
from ..solve.driver import run

Found = TypeVar("Found")
Search = Generator[list[Fit], list[Finished], Found]


def together(searches: Iterable[Search[Found]]) -> Search[list[Found]]:
    """Run searches side by side, merging their fits."""
    running = dict(enumerate(searches))
    answers: dict[int, Any] = dict.fromkeys(running)
    found = {}
    while running:
        asked = {}
        for index, search in list(running.items()):
            try:
                asked[index] = search.send(answers[index])
            except StopIteration as stop:
                found[index] = stop.value
                del running[index]
        if asked:
            results = iter((yield [fit for fits in asked.values() for fit in fits]))
            answers = {index: [next(results) for _ in fits] for index, fits in asked.items()}
    return [found[index] for index in sorted(found)]


def complete(search: Search[Found]) -> Found:
    """Run a search to its end."""
    results: Any = None
    while True:
        try:
            fits = search.send(results)
        except StopIteration as stop:
            return stop.value
        results = run(fits)
