"""What a search asks the engine for.

A search is a generator that yields a list of jobs and is sent their results. `together` interleaves
several searches, which is how starts, folds, penalties, classes and targets come to share passes.
"""

from collections.abc import Generator, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..solve import starts
from ..solve.sweep import State, Task

Found = TypeVar("Found")


class Stage(NamedTuple):
    """What to tell someone who is waiting."""

    label: str
    fraction: float


class Job(NamedTuple):
    """One fit to advance.

    It runs the given steps of the warm-up, and then up to `sweeps` sweeps of its own task. If it has a
    warm-up, its dead components first get new directions of the given kind.
    """

    state: State
    task: Task
    sweeps: int
    stage: Stage
    warm_up: range = range(0)
    kind: int = starts.FROM_DATA
    seed: int = 0
    null_loss: float = 0.0
    softening: float = 0.0


class Finished(NamedTuple):
    state: State
    history: np.ndarray


Search = Generator[list[Job], list[Finished], Found]


def together(searches: Iterable[Search[Found]]) -> Search[list[Found]]:
    """Run searches side by side, merging their jobs."""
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
            results = iter((yield [job for jobs in asked.values() for job in jobs]))
            answers = {index: [next(results) for _ in jobs] for index, jobs in asked.items()}
    return [found[index] for index in sorted(found)]
