"""What the real tasks are compared with, and the record of the best of each kind."""

import csv
import hashlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import euclidean_distances
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import StandardScaler
from tensorly.regression import CP_PLSR, CPRegressor
from threadpoolctl import threadpool_limits

from harness import in_parallel
from tasks import IMAGES, TASKS, Arrays, folds, is_numeric, is_present, test_error

Method = Callable[[Arrays, np.ndarray], np.ndarray | None]


def tuned(
    candidates: Callable[[np.ndarray, np.ndarray, np.ndarray], Iterator[np.ndarray]], only: bool | None = None
) -> Method:
    """Choose among a peer's settings on five grouped folds. `only` limits it to numbers, or to classes.

    Given X, a column per target or class, and new samples, `candidates` yields each setting's predictions.
    """

    def predict(train: Arrays, X: np.ndarray) -> np.ndarray | None:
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
    return [pca.transform(part / spread) / pca.explained_variance_.sum() ** 0.5 for part in (X, new)]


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
    model = PLSRegression(min(20, old.shape[1]), scale=False).fit(old, Y)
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


def tensorly(train: Arrays, X: np.ndarray) -> np.ndarray:
    """TensorLy has no intercept, so X is centred and scaled for it. It has rank 2, and its defaults."""
    mean, scale = train["X"].mean(0), train["X"].std()

    def one_column(y: np.ndarray) -> np.ndarray:
        model = CPRegressor(2, random_state=0, verbose=0).fit((train["X"] - mean) / scale, (y - y.mean()).astype("f4"))
        return model.predict((X - mean) / scale) + y.mean()

    return through_numbers(train, lambda y: np.stack([one_column(column) for column in y.T], 1))


def rbf(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    flat = np.concatenate([X, new]).reshape(len(X) + len(new), -1)
    flat = StandardScaler().fit(flat[: len(X)]).transform(flat)
    squares = euclidean_distances(flat, flat[: len(X)], squared=True)
    for width in (0.5, 4, 32):
        among, beside = np.split(np.exp(-squares / (width * squares[: len(X)].mean())), [len(X)])
        for strength in np.logspace(-6, 1, 8):
            yield Y.mean(0) + beside @ cho_solve(cho_factor(among + strength * np.eye(len(X))), Y - Y.mean(0))


def trees(train: Arrays, X: np.ndarray) -> np.ndarray:
    forest = (ExtraTreesRegressor if is_numeric(train) else ExtraTreesClassifier)(
        200, max_features="sqrt", random_state=0
    )
    return forest.fit(train["X"].reshape(len(train["X"]), -1), train["y"]).predict(X.reshape(len(X), -1))


LINEAR: dict[str, Method] = {
    "ridge": tuned(ridge),
    "logistic": tuned(logistic, only=False),
    "LDA": tuned(lda, only=False),
    "PLS": tuned(pls),
    "N-PLS": tuned(npls),
    "TensorLy": tensorly,
}
PEERS = {"linear": LINEAR, "nonlinear": {"RBF": tuned(rbf), "trees": trees}}
# The peers take hours, and do not change with our code. `python peers.py` measures them anew.
RECORD = Path(__file__).with_name("peers.csv")
# These would take longest.
SKIPPED = {(task, peer) for task in ("pines_corn_soy", "pines_crops") for peer in ("LDA", "N-PLS")}
# Of a spectrum, these would only repeat PLS and ridge.
MULTIWAY = "N-PLS", "TensorLy"


def _mean_spectrum(X: np.ndarray) -> np.ndarray:
    """Of the pixels that are not blank. The spectra of several dates go side by side."""
    return (X.sum((-3, -2)) / X.any(-1).sum((-2, -1))[..., None]).reshape(len(X), -1)


def _centre_pixel(X: np.ndarray) -> np.ndarray:
    return X[..., X.shape[-3] // 2, X.shape[-2] // 2, :].reshape(len(X), -1)


VIEWS = {"whole": np.asarray, "mean spectrum": _mean_spectrum, "centre pixel": _centre_pixel}


def _best(task: str, kind: str, view: str) -> dict[str, str]:
    pairs = [[part | {"X": VIEWS[view](part["X"])} for part in pair] for pair in folds(task)]

    def suits(peer: str) -> bool:
        return (task, peer) not in SKIPPED if view == "whole" else peer not in MULTIWAY

    def mean_error(peer: str) -> float:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            found = [(test, PEERS[kind][peer](train, test["X"])) for train, test in pairs]
        return np.inf if found[0][1] is None else np.mean([test_error(*pair) for pair in found])

    error, peer = min((mean_error(peer), peer) for peer in PEERS[kind] if suits(peer))
    return {"task": task, "kind": kind, "view": view, "data": _digest(task), "peer": peer, "error": f"{error:.4g}"}


def _digest(task: str) -> str:
    arrays = [np.ascontiguousarray(part[name]).data for part in folds(task)[0] for name in ("X", "y")]
    return hashlib.sha256(b"".join(arrays)).hexdigest()[:12]


def _views_of(task: str) -> list[str]:
    return list(VIEWS) if task in IMAGES else ["whole"]


def best_peers(tasks: list[str], anew: bool = False) -> dict[tuple[str, str], dict[str, str]]:
    """By task and kind, over all views. What the record lacks, or has of other data, is measured and added to it."""
    with RECORD.open(newline="") as file:
        rows = {(row["task"], row["kind"], row["view"]): row for row in csv.DictReader(file)}
    digests = {task: _digest(task) for task in tasks}
    cases = [(task, kind, view) for task in reversed(tasks) for kind in PEERS for view in _views_of(task)]
    if cases := [case for case in cases if anew or rows.get(case, {}).get("data") != digests[case[0]]]:
        rows |= zip(cases, in_parallel(_best, cases), strict=True)
        with RECORD.open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[cases[0]], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows[case] for case in sorted(rows))
    return {
        (task, kind): min((rows[task, kind, view] for view in _views_of(task)), key=lambda row: float(row["error"]))
        for task in tasks
        for kind in PEERS
    }


if __name__ == "__main__":
    best_peers([*filter(is_present, TASKS)], anew=True)
