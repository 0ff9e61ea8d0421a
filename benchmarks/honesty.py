"""Whether the held-out scores and intervals of a fit on few samples hold on new groups, and what they cost."""

import functools
import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import tasks
from harness import QUICK, in_parallel, print_table, run_parts, seconds

CLASSES = ("racket_sports", "connectome", "covid_severity", "pines_distinct", "pines_corn_soy")
NUMBERS = ("wheat_protein", "sugar_ash", "jasper", "gas", "sugar_colour")
SEEDS = 2 if QUICK else 50
CASES = [(count, shuffled) for count in (20, 40, 100) for shuffled in (True, False)]

folds = functools.cache(tasks.folds)


def default_fit(train: tasks.Arrays, **options: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return tasks.estimator_for(train, **options).fit(**train)


def _one_run(task: str, seed: int, count: int, shuffled: bool) -> list[tuple[float, float, float]]:
    """Without kernels and with: the reported accuracy or RMSE, that on new groups, and the coverage there."""
    rng, (train, test) = np.random.default_rng(seed), folds(task)[seed % 4]
    rows = rng.permutation(len(train["y"]))[:count]
    train = {name: values[rows] for name, values in train.items()}
    if shuffled:
        train, test = (part | {"y": rng.permutation(part["y"])} for part in (train, test))

    def scores(model: Any) -> tuple[float, float, float]:
        pairs = (train, model._from_decision(model.cv_decision_)), (test, model.predict(test["X"]))
        errors = np.array([tasks.test_error(*pair) for pair in pairs])
        return *(100 * errors / test["y"].std() if tasks.is_numeric(train) else 100 - errors), 100 * tasks.coverage(
            model, test
        )

    return [scores(default_fit(train, nonlinear=flag)) for flag in (False, True)]


def _runs_of(task: str, seeds: range) -> list:
    return [[_one_run(task, seed, *case) for case in CASES] for seed in seeds]


def few_samples() -> None:
    kinds = [[*filter(tasks.is_present, names)] for names in (CLASSES, NUMBERS)]
    cases = [(task, range(first, SEEDS, len(names))) for names in kinds for first, task in enumerate(names)]
    runs = dict(zip((task for task, _ in cases), in_parallel(_runs_of, cases), strict=True))
    means = [np.mean([run for task in names for run in runs[task]], 0) for names in kinds if names]

    def cells(case: int) -> Iterator[str]:
        return (f"{reported:.1f}, {new:.1f}" for reported, new, _ in (kind[case, 0] for kind in means))

    rows = (
        (f"{count}, {'shuffled' if shuffled else 'true'}", *cells(case)) for case, (count, shuffled) in enumerate(CASES)
    )
    print_table(["samples, labels", "accuracy: reported, new", "RMSE: reported, new"][: 1 + len(means)], rows)
    covered, (reported, new, _) = np.array(means)[..., 2], means[0][:, 1].T
    print(
        f"\nWith `nonlinear=True`, the reported accuracy is at most {max(reported - new):.1f} points too high. "
        f"With or without, 90 % intervals and sets cover {covered.min():.1f} to {covered.max():.1f} %."
    )


def outer_folds() -> None:
    def ratio(task: str, count: int) -> float:
        train = folds(task)[0][0]
        rows = np.sort(np.random.default_rng(0).permutation(len(train["y"]))[:count])
        train, times = {name: values[rows] for name, values in train.items()}, []
        for nested in [True, False] * 3:
            times.append(seconds(lambda nested=nested: default_fit(train, outer_folds=nested)))
        return min(times[2::2]) / min(times[1::2])

    found = [
        ratio(task, count) for task in filter(tasks.is_present, (*CLASSES[:4], *NUMBERS[:3])) for count in (40, 300)
    ]
    print(
        f"On 40 or up to 300 samples, outer folds make a warm fit {statistics.geometric_mean(found):.1f} times as long "
        f"({min(found):.1f} to {max(found):.1f})."
    )


if __name__ == "__main__":
    run_parts(__doc__, few_samples, outer_folds)
