"""Our fits on the real tasks. Numbers are scored by RMSE, and classes by the percentage missed."""

import statistics
import tempfile
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning

import nsktr_jax as nk
from harness import QUICK, in_worker, label, print_table, run_parts, seconds, watched_memory
from peers import best_peers
from tasks import STRUCTURED, TASKS, coverage, estimator_for, folds, is_present, test_error

STRUCTURED_TASKS = "wheat_protein", "sugar_ash", "gas", "pines_distinct"


class Result(NamedTuple):
    """The seconds are those of the first fold, and the rest is over all four."""

    error: float
    first: float
    warm: float
    coverage: float
    rank: float
    converged: bool


def measured(task: str, options: dict[str, Any]) -> Result:
    rows, times = [], []
    for train, test in folds(task):
        model = estimator_for(train, **options)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            times += [seconds(lambda model=model, train=train: model.fit(**train)) for _ in range(1 if times else 2)]
        rows.append((test_error(test, model.predict(test["X"])), coverage(model, test), model.rank_, model.converged_))
    errors, covered, ranks, converged = zip(*rows, strict=True)
    return Result(np.mean(errors), *times[:2], 100 * np.mean(covered), np.median(ranks), all(converged))


def _keep_programs(folder: str) -> None:
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _without_and_with_kernels(task: str, cache: str) -> list[Result]:
    _keep_programs(cache)
    return [measured(task, {}), measured(task, {"nonlinear": True})]


def _first_fit(task: str, cache: str) -> float:
    _keep_programs(cache)
    train = folds(task)[0][0]
    return seconds(lambda: estimator_for(train).fit(**train))


def _described(peer: dict[str, str]) -> str:
    view = "" if peer["view"] == "whole" else f" ({peer['view']})"
    return f"{peer['peer']} {peer['error']}{view}"


def real_tasks() -> None:
    wanted = [task for task in TASKS if task in ("wheat_protein", "pines_distinct") or not QUICK]
    tasks, rows, ratios, results, cached = [*filter(is_present, wanted)], [], [], [], []
    peers = best_peers(tasks)
    for task in tasks:
        with tempfile.TemporaryDirectory() as cache:
            linear, curved = in_worker(_without_and_with_kernels, task, cache)
            cached.append(in_worker(_first_fit, task, cache))
        best = flat, other = peers[task, "linear"], peers[task, "nonlinear"]
        least = min(float(peer["error"]) for peer in best)
        ratios.append(
            (linear.error / float(flat["error"]), linear.error / least, curved.error / least, curved.warm / linear.warm)
        )
        results.append((linear, curved))
        errors = (f"{result.error:#.4g}" for result in (linear, curved))
        shape = "×".join(map(str, folds(task)[0][0]["X"].shape))
        rows.append(
            (
                f"{task} {shape}",
                *errors,
                *map(_described, (flat, other)),
                f"{linear.warm:.1f}",
            )
        )
    print_table(["task", "ours", "nonlinear", "linear peer", "nonlinear peer", "warm, s"], rows)
    flat, any_kind, curved, slower = map(statistics.geometric_mean, zip(*ratios, strict=True))
    _, first, warm, _, ranks, _ = zip(*(linear for linear, _ in results), strict=True)
    covered = [result.coverage for pair in results for result in pair]
    print(
        f"\nOur error is **{flat:.2f}** times the best linear peer's, and **{any_kind:.2f}** times the best peer's. "
        f"With `nonlinear=True` it is **{curved:.2f}** times the latter, in {slower:.1f} times the time "
        f"(geometric means). The median fit takes {np.median(warm):.1f} s warm, {np.median(first):.1f} s at first, "
        f"or {np.median(cached):.1f} s with programs kept on disk, and has rank {np.median(ranks):g}. "
        f"Intervals and sets at 90 % cover {min(covered):.0f} to {max(covered):.0f} %."
    )
    if unconverged := [task for task, pair in zip(tasks, results, strict=True) if not pair[0].converged]:
        print(f"Not converged: {', '.join(unconverged)}.")
    if absent := [task for task in wanted if task not in tasks]:
        print(f"Skipped, as `convert.py` has not made their files: {', '.join(absent)}.")


def structured_fits() -> None:
    tasks = [*filter(is_present, STRUCTURED_TASKS)]
    found = {task: [in_worker(measured, task, options) for options in STRUCTURED.values()] for task in tasks}
    cells = {
        task: [f"{one.error:#.3g}, {one.warm:.1f} s" + " (not converged)" * (not one.converged) for one in results]
        for task, results in found.items()
    }
    print_table(["task", *(f"`{name}`" for name in STRUCTURED)], ((task, *row) for task, row in cells.items()))
    first = [result.first for results in found.values() for result in results]
    print(f"\nFirst fits take {min(first):.0f} to {max(first):.0f} s.")


def _kernel_cost(count: int) -> tuple[float, float]:
    rng, peak = np.random.default_rng(0), watched_memory()
    before, X = peak[0], rng.standard_normal((count, 6, 40), np.float32).cumsum(2)
    y, model = np.sin(X[:, 0, 9] / 3) + rng.normal(0, 0.1, count), nk.KruskalRegressor(nonlinear=True)
    return [seconds(lambda: model.fit(X, y)) for _ in range(2)][1], peak[0] - before


def kernel_scaling() -> None:
    small, large = (np.array(in_worker(_kernel_cost, count)) for count in (2000, 20000))
    print(
        f"With `nonlinear=True`, ten times the samples ({label((20000, 6, 40))}) take {large[0] / small[0]:.1f} times "
        f"the time and {large[1] / small[1]:.1f} times the memory."
    )


if __name__ == "__main__":
    run_parts(__doc__, real_tasks, structured_fits, kernel_scaling)
