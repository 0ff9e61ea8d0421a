"""Structured fits against those of an earlier commit, as ratios in one run: `python release.py`, in a clone.

That commit needs lineax, which the package no longer does.
"""

import os
import statistics
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from real_data import STRUCTURED_TASKS, measured

import nsktr_jax as nk
from harness import in_worker, label, observe, print_table, run_parts, seconds, warm_seconds
from packages import extracted_package
from speed import near_truth, sweep_cost
from tasks import STRUCTURED, is_present

RELEASE = os.environ.get("NSKTR_RELEASE", "3bc8c6a")
SMALL = 120, 10, 8, 6
LONG = 500, 5000, 4
PLANTED = 954, 24, 176, 102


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


def tuned_fits() -> None:
    """Times are those of the first fold, and errors are means over all four."""

    def ratios(task: str, options: dict[str, Any]) -> tuple[float, ...]:
        now, then = in_worker(measured, task, options), in_release(measured, task, options)
        return now.first / then.first, now.warm / then.warm, now.error / then.error

    def rows() -> Iterator[tuple]:
        for name, options in STRUCTURED.items():
            found = [ratios(task, options) for task in filter(is_present, STRUCTURED_TASKS)]
            yield f"`{name}`", *map(statistics.geometric_mean, zip(*found, strict=True))

    print_table([f"over {RELEASE}'s", "first fit", "warm fit", "error"], rows())


def _gradient() -> tuple[float, float]:
    X, y, _ = near_truth(SMALL, 2)

    @jax.jit
    @jax.grad
    def slopes(weights: jax.Array) -> jax.Array:
        model = nk.fit(X[::2], y[::2], 2, nk.Penalty(l1=weights[0], tv=weights[1])).model
        return jnp.mean((model(X[1::2]) - y[1::2]) ** 2)

    warm, compiling = warm_seconds(lambda: slopes(jnp.ones(2)))
    return warm + compiling, warm


def first_gradient() -> None:
    (first, warm), (first_then, warm_then) = in_worker(_gradient), in_release(_gradient)
    print(
        f"A first `jit(grad)` through a fused fit of {label(SMALL)} takes {first:.1f} s, "
        f"which is {first / first_then:.2f} of its time at {RELEASE}. A warm one takes {warm / warm_then:.2f} of it."
    )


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
    run_parts(__doc__, tuned_fits, first_gradient, long_sweep, planted_block)
