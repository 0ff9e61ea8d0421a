"""Our estimators and their peers on real tasks.

A task is a folder with a subfolder per fold. Each holds train.npz and test.npz, with X, y and groups.
A floating-point y is scored by RMSE, and any other by the percentage misclassified.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold
from tensorly.regression import CP_PLSR, CPRegressor

import nsktr_jax as nk
from harness import print_machine, print_table

Arrays = dict[str, np.ndarray]
Method = Callable[[Arrays, np.ndarray, int], np.ndarray | None]


def is_numeric(train: Arrays) -> bool:
    return train["y"].dtype.kind == "f"


def ours(tucker: bool = False, **settings: Any) -> Method:
    def predict(train: Arrays, X: np.ndarray, rank: int) -> np.ndarray | None:
        if "loss" in settings and not is_numeric(train):
            return None
        kind = getattr(nk, ("Tucker" if tucker else "Kruskal") + ("Regressor" if is_numeric(train) else "Classifier"))
        return kind(**{"rank": rank} | settings).fit(train["X"], train["y"], train["groups"]).predict(X)

    return predict


def tuned(
    candidates: Callable[[np.ndarray, np.ndarray, np.ndarray], Iterator[np.ndarray]], only: bool | None = None
) -> Method:
    """Choose among a peer's settings on five grouped folds. `only` limits it to numbers, or to classes.

    Given X, a column per target or class, and new samples, `candidates` yields each setting's predictions.
    """

    def predict(train: Arrays, X: np.ndarray, rank: int) -> np.ndarray | None:
        if only not in (None, is_numeric(train)):
            return None
        samples, y, groups = train["X"].astype(float), train["y"], train["groups"]

        def predictions(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
            labels = np.unique(y[rows])
            Y = y[rows, None].astype(float) if is_numeric(train) else 1.0 * (y[rows, None] == labels)
            values = np.array(list(candidates(samples[rows], Y, new)))
            return values[..., 0] if is_numeric(train) else labels[values.argmax(-1)]

        errors = 0
        for rows, held in GroupKFold(min(5, len(set(groups)))).split(y, y, groups):
            found = predictions(rows, samples[held])
            errors += ((found - y[held]) ** 2 if is_numeric(train) else found != y[held]).sum(1)
        return predictions(np.arange(len(y)), X.astype(float))[np.argmin(errors)]

    return predict


def components(X: np.ndarray, new: np.ndarray, standardise: bool, most: int | None = None) -> list[np.ndarray]:
    """Both sets as principal components of the first, with a mean square norm of 1."""
    X, new = X.reshape(len(X), -1), new.reshape(len(new), -1)
    spread = X.std(0) + 1e-3 * X.std(0).mean() if standardise else 1
    pca = PCA(most and min(most, *X.shape), random_state=0).fit(X / spread)
    return [pca.transform(own / spread) / pca.explained_variance_.sum() ** 0.5 for own in (X, new)]


def ridge(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    for standardise in (False, True):
        old, scores = components(X, new, standardise)
        for strength in len(X) * np.logspace(-9, 1, 21):
            yield Y.mean(0) + scores @ (old.T @ (Y - Y.mean(0)) / ((old**2).sum(0) + strength)[:, None])


def logistic(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    (old, scores), model = components(X, new, True, 400), LogisticRegression(max_iter=300, warm_start=True)
    for inverse in np.logspace(1, 6, 6) / len(X):
        yield model.set_params(C=inverse).fit(old, Y.argmax(1)).predict_proba(scores)


def lda(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    old, scores = components(X, new, True, 400)
    for shrinkage in (0.001, 0.01, 0.1, 0.5, 0.9):
        yield LinearDiscriminantAnalysis("lsqr", shrinkage).fit(old, Y.argmax(1)).predict_proba(scores)


def pls(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    old, scores = components(X, new, False)
    model = PLSRegression(20, scale=False).fit(old, Y)
    latent = model.transform(scores)
    return (Y.mean(0) + latent[:, :count] @ model.y_loadings_.T[:count] for count in range(1, 21))


def npls(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    X, new = np.atleast_3d(X, new)
    model = CP_PLSR(12, tol=1e-5, n_iter_max=20).fit(X, Y - Y.mean(0))
    old, latent = model.transform(X), model.transform(new)
    return (LinearRegression().fit(old[:, :count], Y).predict(latent[:, :count]) for count in range(1, 13))


def through_numbers(train: Arrays, regress: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Let a regressor classify: it fits a 0/1 column per class, and the largest prediction wins."""
    if is_numeric(train):
        return regress(train["y"][:, None])[:, 0]
    classes = np.unique(train["y"])
    scores = regress((train["y"][:, None] == classes[len(classes) == 2 :]).astype("f4"))
    return classes[(scores[:, 0] > 0.5).astype(int) if len(classes) == 2 else scores.argmax(1)]


def tensorly(train: Arrays, X: np.ndarray, rank: int) -> np.ndarray:
    """TensorLy has no intercept, so X is centred and scaled for it. Its settings are the defaults."""
    mean, scale = train["X"].mean(0), train["X"].std()

    def one_column(y: np.ndarray) -> np.ndarray:
        model = CPRegressor(rank, random_state=0, verbose=0).fit(
            (train["X"] - mean) / scale, (y - y.mean()).astype("f4")
        )
        return model.predict((X - mean) / scale) + y.mean()

    return through_numbers(train, lambda y: np.stack([one_column(column) for column in y.T], 1))


METHODS: dict[str, Method] = {
    "TLR": ours(penalty=None, max_sweeps=50),
    "TuckerTR": ours(tucker=True, penalty="ridge"),
    "TQtR": ours(loss="quantile", penalty="smooth"),
    "NS-KTR": ours(),
    "defaults": ours(rank="auto"),
    "ridge": tuned(ridge),
    "logistic": tuned(logistic, only=False),
    "LDA": tuned(lda, only=False),
    "PLS": tuned(pls),
    "N-PLS": tuned(npls),
    "TensorLy": tensorly,
}


def coverage(folds: list[Path]) -> str:
    """The percentage of test samples within the default fit's 90 % intervals or sets."""
    inside = []
    for fold in folds:
        train, test = (dict(np.load(fold / f"{part}.npz")) for part in ("train", "test"))
        if is_numeric(train):
            low, high = nk.KruskalRegressor().fit(**train).predict_interval(test["X"])
            inside += list((low <= test["y"]) & (test["y"] <= high))
        else:
            model = nk.KruskalClassifier().fit(**train)
            inside += list((model.predict_set(test["X"]) & (test["y"][:, None] == model.classes_)).any(1))
    return f"{100 * np.mean(inside):.1f} %"


def cell(method: str, folds: list[Path], rank: int) -> str:
    """The mean score, then the mean seconds per fit without compilation, and a star if a fit did not converge."""
    if method == "coverage":
        return coverage(folds)
    scores, times, compiling = [], [], []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for fold in folds:
            train, test = (dict(np.load(fold / f"{part}.npz")) for part in ("train", "test"))
            start = time.perf_counter()
            if (predicted := METHODS[method](train, test["X"], rank)) is None:
                break
            times.append(time.perf_counter() - start)
            wrong = predicted - test["y"] if is_numeric(train) else None
            scores.append(100 * np.mean(predicted != test["y"]) if wrong is None else np.sqrt(np.mean(wrong**2)))
    jax.monitoring.unregister_event_duration_listener(listen)
    if not scores:
        return ""
    star = "*" if any(issubclass(own.category, ConvergenceWarning) for own in caught) else ""
    return f"{np.mean(scores):#.4g}{star} ({(sum(times) - sum(compiling)) / len(folds):.1f} s)"


def rows(options: argparse.Namespace) -> Iterator[list]:
    folds = [sorted(path.parent for path in task.glob("*/train.npz"))[: options.folds] for task in options.tasks]
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        cells = [[pool.submit(cell, name, own, options.rank) for name in options.methods] for own in folds]
        for task, own, row in zip(options.tasks, folds, cells, strict=True):
            yield [task.name, len(own), *(pending.result() for pending in row)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", type=Path, nargs="+")
    parser.add_argument("--rank", type=int, default=2, help="of every tensor method but `defaults`")
    parser.add_argument("--folds", type=int, help="use only the first so many")
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "coverage"], default=list(METHODS))
    parser.add_argument("--jobs", type=int, default=1, help="processes to fit in")
    arguments = parser.parse_args()
    print_machine()
    print_table(["task", "folds", *arguments.methods], rows(arguments))
