"""What users wait for, beside the last release. Each figure comes from a new process."""

import math
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import nsktr_jax as nk
from harness import (
    QUICK,
    RELEASE,
    error,
    in_new_process,
    label,
    observe,
    print_table,
    run_parts,
    seconds,
    stepped_model,
    watched_memory,
)
from speed import Sweeps
from tasks import TASKS, folds, is_numeric, is_present

FIRST = 400, 14, 11, 9
STREAMED = (300, 48, 88, 113) if QUICK else (2200, 48, 88, 113)
_PATIENCE, _IMPORTING = 9, 10
SWEPT = [((500, 5000, 4), 2), ((954, 24, 176, 102), 5)]


def _first_fit(seed: int) -> tuple[float, float, float]:
    rng = np.random.default_rng(seed)
    coef = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((length, 2)) for length in FIRST[1:]))
    (X, y), model = observe(coef, FIRST[0], rng), nk.KruskalRegressor()
    return seconds(lambda: model.fit(X, y)), seconds(lambda: model.fit(X, y)), error(model.coef_, coef)


def _compared(header: list[str], now: list[float], then: list[float]) -> None:
    """The first column is the time."""
    rows = [("now", *now, then[0] / now[0]), (f"release {RELEASE}", *then, 1)] if then else [("now", *now)]
    print_table([*header, "speed-up"] if then else header, rows)


def first_fit() -> None:
    runs = [
        [in_new_process(f"waiting._first_fit({seed})", old) for old in (False, True)]
        for seed in range(1 if QUICK else 5)
    ]
    now, then = ([*map(statistics.median, zip(*own, strict=True))] for own in zip(*runs, strict=True))
    _compared([label(FIRST), "first fit, s", "second fit, s", "error"], now, then)


def _default_fit(task: str, count: int) -> list[float]:
    train = folds(task)[0][0]
    model = nk.KruskalRegressor() if is_numeric(train) else nk.KruskalClassifier()
    return [seconds(lambda: model.fit(**train)) for _ in range(count)]


def default_fits() -> None:
    """The first process of each task fills a cache on disk, and the last one finds it filled."""
    rows = []
    for task in filter(is_present, TASKS):
        with tempfile.TemporaryDirectory() as cache:
            first, warm = in_new_process(f"waiting._default_fit({task!r}, 2)", cache=cache)
            old_first, old_warm = in_new_process(f"waiting._default_fit({task!r}, 2)", True) or (math.nan,) * 2
            [cached] = in_new_process(f"waiting._default_fit({task!r}, 1)", cache=cache)
        rows.append((task.replace("_", " "), warm, old_warm / warm, first, cached, old_first))
    print_table(["task", "warm, s", f"speed-up on {RELEASE}", "first fit, s", "with a cache, s", f"{RELEASE}, s"], rows)
    _, _, ratios, first, cached, old_first = map(np.array, zip(*rows, strict=True))
    speed_up, longer = statistics.geometric_mean(ratios), np.median([first - old_first, cached - old_first], 1)
    print(f"\nWarm fits are **{speed_up:.2f}** times as fast (geometric mean).", end=" ")
    print(f"A first fit takes {longer[0]:.1f} s longer, or {longer[1]:.1f} s with the cache (medians).")


def _streamed_fit(folder: str) -> tuple[float, float, float]:
    peak, X, y = watched_memory(), np.load(Path(folder, "X.npy"), mmap_mode="r"), np.load(Path(folder, "y.npy"))
    model = nk.KruskalRegressor(1, "tv")
    return seconds(lambda: model.fit(X[:-40], y[:-40])), peak[0] / 1e9, 1 - model.score(X[-40:], y[-40:])


def streamed_fit() -> None:
    rng, (count, *shape) = np.random.default_rng(0), STREAMED
    coef = np.asarray(stepped_model(shape, 1, rng).coef, float).ravel()
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder, "X.npy"), "w+", np.uint16, (count + 40, *shape))
        for cube in X:
            cube[:] = rng.integers(0, 4096, shape, np.uint16)
        np.save(Path(folder, "y.npy"), [cube.ravel() @ coef for cube in X])
        X.flush()
        now, stopped = in_new_process(call := f"waiting._streamed_fit({folder!r})"), False
        try:
            then = in_new_process(call, True, _IMPORTING + _PATIENCE * now[0])
        except subprocess.TimeoutExpired:
            then, stopped = [], True
    name = f"{label(STREAMED)}, {2 * math.prod(STREAMED) / 1e9:.1f} GB"
    _compared([name, "fit, s", "own memory, GB", "1 − R² on 40 more"], now, then)
    if stopped:
        print(f"\nRelease {RELEASE} had not finished after {_PATIENCE} times as long.")


def _sweep(index: int) -> tuple[float, float]:
    problem = Sweeps(*SWEPT[index])
    return problem.time()[0], problem.one_pass()


def large_sweeps() -> None:
    def row(index: int) -> tuple:
        (now, one_pass), then = (in_new_process(f"waiting._sweep({index})", old) for old in (False, True))
        return (
            label(SWEPT[index][0]),
            SWEPT[index][1],
            now,
            now / one_pass,
            *((then[0], then[0] / now) if then else ("", "")),
        )

    print_table(
        ["X", "rank", "sweep, ms", "sweep / quickest pass", f"release {RELEASE}, ms", "speed-up"],
        map(row, range(len(SWEPT))),
    )


if __name__ == "__main__":
    run_parts(__doc__, default_fits, first_fit, streamed_fit, large_sweeps)
