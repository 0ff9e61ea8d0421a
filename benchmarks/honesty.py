"""Whether the held-out scores and intervals of a fit on few samples hold on new groups, and what they cost."""

import functools
import time
import warnings
from unittest import mock

import jax
import numpy as np

import nsktr_jax as nk
import tasks
from harness import QUICK, label, print_table, run_parts
from nsktr_jax.estimators import training

CLASSES = ("racket_sports", "connectome", "covid_severity", "pines_distinct", "pines_corn_soy")
NUMBERS = ("wheat_protein", "sugar_ash", "jasper", "gas", "sugar_colour")
SEEDS = 2 if QUICK else 50

folds = functools.cache(tasks.folds)


def default_fit(train: tasks.Arrays) -> nk.KruskalRegressor | nk.KruskalClassifier:
    model = nk.KruskalRegressor() if tasks.is_numeric(train) else nk.KruskalClassifier()
    with warnings.catch_warnings(action="ignore"):
        return model.fit(train["X"], train["y"], groups=train["groups"])


def one_run(names: tuple[str, ...], seed: int, count: int, shuffled: bool) -> tuple[float, float, float]:
    """The reported accuracy or RMSE, that on new groups, and the coverage there. An RMSE is over the spread of y."""
    rng, (train, test) = np.random.default_rng(seed), folds(names[seed % len(names)])[seed % 4]
    rows = rng.permutation(len(train["y"]))[:count]
    train = {name: values[rows] for name, values in train.items()}
    if shuffled:
        train, test = (part | {"y": rng.permutation(part["y"])} for part in (train, test))
    model, X, y = default_fit(train), test["X"], test["y"]
    if tasks.is_numeric(train):
        low, high = model.predict_interval(X, 0.9)
        errors = tasks.test_error(train, model.cv_decision_), tasks.test_error(test, model.predict(X))
        return *(np.array(errors) / y.std()), np.mean((low <= y) & (y <= high))
    reported = np.mean(model._from_decision(model.cv_decision_) == train["y"])
    return reported, model.score(X, y), (model.predict_set(X, 0.9) & (model.classes_ == y[:, None])).any(1).mean()


def few_samples() -> None:
    def row(count: int, shuffled: bool) -> list:
        cells = [count, "shuffled" if shuffled else "true"]
        for names in CLASSES, NUMBERS:
            jax.clear_caches()  # Hundreds of compiled programs would exhaust the process's memory maps.
            present = tuple(filter(tasks.is_present, names))
            runs = [one_run(present, seed, count, shuffled) for seed in range(SEEDS * bool(present))]
            cells += [f"{100 * value:.1f}" for value in np.mean(runs, 0)] if runs else [""] * 3
        return cells

    header = ["accuracy, reported", "on new groups", "sets cover", "RMSE, reported", "on new groups", "intervals cover"]
    print_table(
        ["samples", "labels", *header], (row(count, shuffled) for count in (20, 40, 100) for shuffled in (True, False))
    )


def outer_folds() -> None:
    def row(task: str, count: int | None) -> tuple:
        train = folds(task)[0][0]
        rows = np.sort(np.random.default_rng(0).permutation(len(train["y"]))[:count])
        train, times = {name: values[rows] for name, values in train.items()}, []
        for nested in [training.nested, lambda study, fits, classes: fits] * 3:
            with mock.patch.object(training, "nested", nested):
                start = time.perf_counter()
                default_fit(train)
                times.append(time.perf_counter() - start)
        honest, tuned = min(times[2::2]), min(times[1::2])
        return task, label(train["X"].shape), honest, honest / tuned

    small = [(task, count) for task in (*CLASSES[:4], *NUMBERS[:3]) for count in (40, 300)]
    cases = [(task, count) for task, count in [*small, ("gas", None)] if tasks.is_present(task)]
    print_table(["task", "X", "warm fit, s", "over a fit without outer folds"], (row(*case) for case in cases))


if __name__ == "__main__":
    run_parts(__doc__, few_samples, outer_folds)
