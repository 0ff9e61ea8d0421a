"""Sparse, piecewise-constant and nonnegative fits, beside LARS and the last release."""

import math
import signal
import statistics
import time
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path

import nsktr_jax as nk
from harness import (
    QUICK,
    RELEASE,
    Compiling,
    error,
    in_new_process,
    label,
    observe,
    print_table,
    run_parts,
    seconds,
    warm_seconds,
)
from tasks import folds, is_numeric, is_present, test_error

OPTIONS = {
    'penalty="fused"': {"penalty": "fused"},
    'penalty="group"': {"penalty": "group"},
    "nonneg=True": {"nonneg": True},
}
TASKS = ["sugar_ash", "wheat_protein", "gas", "racket_sports", "tree_species", "pines_distinct"]
FRACTIONS = 1e-1, 1e-2, 1e-3, 1e-4
PLANTED = (200, 12, 44, 26) if QUICK else (954, 24, 176, 102)
_PATIENCE, _MOST_SWEEPS = 180, 150


def _stop(*_: object) -> None:
    raise TimeoutError


def _tuned_fit(task: str, option: str, again: bool) -> tuple[float, float, float, int]:
    """The first fit's seconds, a warm one's, the test error, and 1 if it did not converge.

    Unless it is fitted `again`, the warm time is the first one less its compilation.
    """
    (train, test), compiling = folds(task)[0], Compiling()
    model = (nk.KruskalRegressor if is_numeric(train) else nk.KruskalClassifier)(**OPTIONS[option])
    signal.signal(signal.SIGALRM, _stop)
    signal.alarm(0 if again else _PATIENCE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            first = seconds(lambda: model.fit(**train))
        except TimeoutError:
            return _PATIENCE, _PATIENCE, math.nan, 0
        signal.alarm(0)
        warm = seconds(lambda: model.fit(**train)) if again else first - compiling.seconds()
    unconverged = any(warning.category is ConvergenceWarning for warning in caught)
    return first, warm, test_error(test, model.predict(test["X"])), int(unconverged)


def structured_fits() -> None:
    ratios: dict[str, list[tuple[float, float]]] = {option: [] for option in OPTIONS}

    def rows() -> Iterator[tuple]:
        for task in filter(is_present, TASKS):
            for option in OPTIONS:
                first, warm, now, unconverged = in_new_process(f"structure._tuned_fit({task!r}, {option!r}, True)")
                _, old_warm, then, _ = (
                    in_new_process(f"structure._tuned_fit({task!r}, {option!r}, False)", True) or [math.nan] * 4
                )
                ratios[option].append((old_warm / warm, now / then))
                name = task.replace("_", " ") + " (not converged)" * int(unconverged)
                yield name, f"`{option}`", first, warm, old_warm / warm, now, "stopped" if math.isnan(then) else then

    print_table(["task", "option", "first fit, s", "warm, s", "speed-up", "error", f"error of {RELEASE}"], rows())
    print()
    for option, pairs in ratios.items():
        speed, errors = (
            statistics.geometric_mean([*filter(math.isfinite, values)] or [math.nan])
            for values in zip(*pairs, strict=True)
        )
        print(f"With `{option}`, warm fits are **{speed:.1f}** times as fast, at {errors:.2f} times the error.")


def _long_block(task: str) -> tuple:
    """Total variation is a lasso on the jumps, once the constant has been projected out."""
    train = folds(task)[0][0]
    A = train["X"].reshape(*train["X"].shape[:2], -1).mean(2, float)
    A, y = (A - A.mean(0)).astype("f4"), (train["y"] - train["y"].mean()).astype("f4")
    steps = np.cumsum(A[:, ::-1], 1, float)[:, ::-1]
    flat = steps[:, 0] / np.linalg.norm(steps[:, 0])
    jumps, rest = steps[:, 1:] - np.outer(flat, flat @ steps[:, 1:]), y - flat * (flat @ y)
    flattening, design = abs(jumps.T @ rest).max(), jnp.asarray(A)

    def blocks() -> list:
        return [nk.solve_block(design, y, nk.Penalty(tv=fraction * flattening)) for fraction in FRACTIONS]

    least = FRACTIONS[-1] / len(y)
    lars = warm_seconds(lambda: lars_path(jumps / flattening, rest, method="lasso", alpha_min=least, max_iter=5000))[0]
    (ours, compiling), found = warm_seconds(blocks), blocks()
    runs = ", ".join(str(1 + np.count_nonzero(np.diff(block.x, axis=0))) for block in found)
    converged = sum(bool(block.converged) for block in found)
    return task.replace("_", " "), label(A.shape), runs, converged, 1000 * ours, 1000 * lars, ours / lars, compiling


def long_blocks() -> None:
    header = ["spectra", "design", "runs", "converged, of 4", "four blocks, ms", "LARS, ms", "ratio", "compile, s"]
    print_table(header, map(_long_block, filter(is_present, TASKS[:2])))


def _planted_fit() -> tuple[float, float, int, int, float, float]:
    coef, compiling = np.zeros(PLANTED[1:], "f4"), Compiling()
    coef[tuple(slice(length // 4, 5 * length // 8) for length in coef.shape)] = 1
    X, y = observe(coef, PLANTED[0], np.random.default_rng(0))
    X, start = jnp.asarray(X), time.perf_counter()
    result = jax.block_until_ready(nk.fit(X, y, 3, nk.Penalty(l1=2e3, tv=1e5, nonneg=True), max_sweeps=_MOST_SWEEPS))
    taken = time.perf_counter() - start - compiling.seconds()
    return (
        taken,
        compiling.seconds(),
        int(result.sweeps),
        int(result.converged),
        float(result.objective),
        error(result.model.coef, coef),
    )


def planted_block() -> None:
    def row(name: str, release: bool) -> Iterator[tuple]:
        if found := in_new_process("structure._planted_fit()", release):
            taken, compiling, sweeps, converged, objective, distance = found
            yield name, taken, compiling, int(sweeps), "yes" if converged else "no", f"{objective:.7g}", distance

    rows = (one for name, release in (("now", False), (f"release {RELEASE}", True)) for one in row(name, release))
    print_table([label(PLANTED), "fit, s", "compile, s", "sweeps", "converged", "objective", "error"], rows)


if __name__ == "__main__":
    run_parts(__doc__, structured_fits, long_blocks, planted_block)
