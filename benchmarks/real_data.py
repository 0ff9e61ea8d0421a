"""Our defaults and their peers on the real tasks. Numbers are scored by RMSE, and classes by the percentage missed."""

import csv
import functools
import hashlib
import multiprocessing
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold
from tensorly.regression import CP_PLSR, CPRegressor

import nsktr_jax as nk
from harness import QUICK, Compiling, label, print_table, run_parts, seconds
from nsktr_jax.tensor.compiling import while_fitting
from tasks import PINES, TASKS, Arrays, folds, is_numeric, is_present, test_error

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


def tensorly(train: Arrays, X: np.ndarray) -> np.ndarray:
    """TensorLy has no intercept, so X is centred and scaled for it. It has rank 2, and its defaults."""
    mean, scale = train["X"].mean(0), train["X"].std()

    def one_column(y: np.ndarray) -> np.ndarray:
        model = CPRegressor(2, random_state=0, verbose=0).fit((train["X"] - mean) / scale, (y - y.mean()).astype("f4"))
        return model.predict((X - mean) / scale) + y.mean()

    return through_numbers(train, lambda y: np.stack([one_column(column) for column in y.T], 1))


PEERS: dict[str, Method] = {
    "ridge": tuned(ridge),
    "logistic": tuned(logistic, only=False),
    "LDA": tuned(lda, only=False),
    "PLS": tuned(pls),
    "N-PLS": tuned(npls),
    "TensorLy": tensorly,
}
# The peers take hours, and do not change with our code. `python real_data.py peers` measures them anew.
RECORD = Path(__file__).with_name("peers.csv")
# These would take longest.
SKIPPED = {(task, peer) for task in ("pines_corn_soy", "pines_crops") for peer in ("LDA", "N-PLS")}


def ours(task: str) -> tuple[tuple[int, ...], float, float, float, float]:
    """The training shape; over the folds, the mean error, seconds without compilation and coverage; the median rank."""
    errors, times, inside, ranks = [], [], [], []
    for train, test in (parts := folds(task)):
        model, compiling = nk.KruskalRegressor() if is_numeric(train) else nk.KruskalClassifier(), Compiling()
        times.append(seconds(functools.partial(model.fit, **train)) - compiling.seconds())
        errors.append(test_error(test, model.predict(test["X"])))
        ranks.append(model.rank_)
        if is_numeric(train):
            low, high = model.predict_interval(test["X"])
            inside += list((low <= test["y"]) & (test["y"] <= high))
        else:
            inside += list((model.predict_set(test["X"]) & (test["y"][:, None] == model.classes_)).any(1))
    return parts[0][0]["X"].shape, np.mean(errors), np.mean(times), 100 * np.mean(inside), np.median(ranks)


def peer_error(task: str, peer: str) -> float:
    with warnings.catch_warnings(action="ignore"), while_fitting():
        found = [(test, PEERS[peer](train, test["X"])) for train, test in folds(task)]
    return np.inf if found[0][1] is None else np.mean([test_error(*own) for own in found])


def digest(task: str) -> str:
    arrays = [np.ascontiguousarray(part[name]).data for part in folds(task)[0] for name in ("X", "y")]
    return hashlib.sha256(b"".join(arrays)).hexdigest()[:12]


def best_peers(tasks: list[str]) -> dict[str, dict]:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        pending = {
            task: {peer: pool.submit(peer_error, task, peer) for peer in PEERS if (task, peer) not in SKIPPED}
            for task in tasks
        }
        best = {task: min((own.result(), peer) for peer, own in found.items()) for task, found in pending.items()}
    return {
        task: {"task": task, "data": digest(task), "peer": peer, "error": f"{wrong:.4g}"}
        for task, (wrong, peer) in best.items()
    }


def recorded() -> dict[str, dict]:
    with RECORD.open(newline="") as file:
        return {row["task"]: row for row in csv.DictReader(file)}


def record_peers() -> None:
    rows = [*(recorded() | best_peers([*filter(is_present, TASKS)])).values()]
    with RECORD.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def real_tasks() -> None:
    wanted = [task for task in TASKS if task in ("covid_severity", "pines_distinct") or not QUICK]
    tasks, peers, ratios, rows = [*filter(is_present, wanted)], recorded(), {}, []
    peers |= best_peers([task for task in tasks if peers.get(task, {}).get("data") != digest(task)])
    for task in tasks:
        (shape, wrong, taken, coverage, rank), peer = ours(task), peers[task]
        ratios[task] = wrong / float(peer["error"])
        cells = (
            f"{wrong:#.4g}",
            f"{peer['peer']}, {peer['error']}",
            f"{ratios[task]:.2f}",
            f"{taken:.1f}",
            f"{coverage:.1f}",
            f"{rank:g}",
        )
        rows.append((task.replace("_", " "), label(shape), *cells))
    print_table(["task", "training X", "our error", "best peer", "ratio", "our fit, s", "coverage, %", "rank"], rows)
    mean, others = statistics.geometric_mean(ratios.values()), [ratios[task] for task in tasks if task not in PINES]
    print(f"\nThe ratio's geometric mean is **{mean:.2f}**", end="")
    print(f", or {statistics.geometric_mean(others):.2f} without Pines." if others else ".")
    if absent := [task for task in wanted if task not in tasks]:
        print(f"Skipped, as `convert.py` has not made their files: {', '.join(absent)}.")


if __name__ == "__main__":
    record_peers() if sys.argv[1:] == ["peers"] else run_parts(__doc__, real_tasks)
