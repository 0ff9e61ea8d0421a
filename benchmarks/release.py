"""Structured fits against those of an earlier commit, as ratios in one run: `python release.py`, in a clone."""

import math
import os
import signal
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nsktr_jax as nk
from harness import in_worker, label, observe, print_table, run_parts, seconds
from packages import extracted_package
from speed import near_truth, sweep_cost
from tasks import STRUCTURED, estimator_for, folds, is_present, test_error

RELEASE = os.environ.get("NSKTR_RELEASE", "4a7d9d2")
TASKS = "wheat_protein", "sugar_ash", "gas", "racket_sports", "tree_species", "pines_distinct"
LONG, PLANTED = (500, 5000, 4), (954, 24, 176, 102)
# The release is stopped after so many seconds of a tuned fit.
_PATIENCE = 180


def in_release(function: Callable, *arguments: Any) -> Any:
    # A new process takes its path from this one.
    with extracted_package(RELEASE) as folder:
        sys.path.insert(0, folder)
        try:
            return in_worker(function, *arguments)
        finally:
            sys.path.remove(folder)


def less_compilation(function: Callable[[], Any]) -> float:
    """The seconds of a call in which no thread traced, lowered or compiled."""
    spans, compiling, reached = [], 0.0, 0.0
    jax.monitoring.register_event_time_span_listener(lambda _, start, end, **__: spans.append((start, end)))
    taken = seconds(function)
    for start, end in sorted(spans):
        compiling, reached = compiling + max(0, end - max(start, reached)), max(reached, end)
    return taken - compiling


class Tuned(NamedTuple):
    first: float
    warm: float
    error: float
    converged: bool


def _stop(*_: object) -> None:
    raise TimeoutError


def _tuned(task: str, options: dict[str, Any], is_release: bool) -> Tuned:
    """To halve the wait, the release's warm time is that of its first fit less compilation."""
    train, test = folds(task)[0]
    model, start = estimator_for(train, **options), time.perf_counter()
    warnings.simplefilter("ignore", UserWarning)
    signal.signal(signal.SIGALRM, _stop)
    signal.alarm(_PATIENCE * is_release)
    try:
        warm = less_compilation(lambda: model.fit(**train))
    except TimeoutError:
        return Tuned(_PATIENCE, _PATIENCE, math.nan, False)
    signal.alarm(0)
    first = time.perf_counter() - start
    warm = warm if is_release else seconds(lambda: model.fit(**train))
    return Tuned(first, warm, test_error(test, model.predict(test["X"])), model.converged_)


def tuned_fits() -> None:
    """On the first fold. Errors are compared where the release finished."""
    ratios: dict[str, list[tuple[float, float]]] = {name: [] for name in STRUCTURED}

    def rows() -> Iterator[tuple]:
        for task in filter(is_present, TASKS):
            for name, options in STRUCTURED.items():
                now, then = in_worker(_tuned, task, options, False), in_release(_tuned, task, options, True)
                ratios[name].append((then.warm / now.warm, now.error / then.error))
                yield task, f"`{name}`", *now, *then[1:]

    print_table(["task", "option", "first, s", *["warm, s", "error", "converged"] * 2], rows())
    print(f"\nThe last three columns are those of {RELEASE}.")
    for name, pairs in ratios.items():
        speed, errors = (statistics.geometric_mean(filter(math.isfinite, found)) for found in zip(*pairs, strict=True))
        print(f"With `{name}`, warm fits are {speed:.1f} times as fast, at {errors:.2f} times the error.")


def _long_sweep() -> float:
    """Rounding alone changes the number of rounds by half, so this is a mean over problems."""
    return statistics.mean(sweep_cost(*near_truth(LONG, 2, seed))[0] for seed in range(4))


def long_sweep() -> None:
    now, then = in_worker(_long_sweep), in_release(_long_sweep)
    print(f"A sweep of {label(LONG)} takes {now:.0f} ms, and is {then / now:.1f} times as fast as in {RELEASE}.")


def _planted_fit() -> tuple[float, int, bool, str]:
    coef, results = np.zeros(PLANTED[1:], "f4"), []
    coef[tuple(slice(length // 4, 5 * length // 8) for length in coef.shape)] = 1
    X, y = map(jnp.asarray, observe(coef, PLANTED[0], np.random.default_rng(0)))
    penalty = nk.Penalty(l1=2e3, tv=1e5, nonneg=True)
    taken = less_compilation(lambda: results.append(nk.fit(X, y, 3, penalty)) or results)
    return taken, int(results[0].sweeps), bool(results[0].converged), f"{float(results[0].objective):.7g}"


def planted_block() -> None:
    rows = ("now", *in_worker(_planted_fit)), (RELEASE, *in_release(_planted_fit))
    print_table([label(PLANTED), "less compilation, s", "sweeps", "converged", "objective"], rows)


if __name__ == "__main__":
    run_parts(__doc__, tuned_fits, long_sweep, planted_block)
