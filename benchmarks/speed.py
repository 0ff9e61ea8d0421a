"""The time of a block, a sweep and a tuned fit, each beside a peer."""

import functools
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import lars_path
from tensorly.regression import CPRegressor

import nsktr_jax as nk
from harness import QUICK, error, label, observe, print_table, run_parts, seconds, stepped_model, warm_seconds
from tasks import folds, is_present

SHAPES = [((1000, 128, 128), 2), ((1000, 32, 32, 32), 3), ((954, 12, 88, 51), 5)][: 1 if QUICK else 3]
SWEEPS = 10
# Of the tv that flattens a factor.
FRACTIONS = 1e-1, 1e-2, 1e-3, 1e-4


def near_truth(shape: tuple[int, ...], rank: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, nk.Kruskal]:
    """Samples of a planted model, and a start whose every entry is up to 30 % off."""
    truth = stepped_model(shape[1:], rank, rng := np.random.default_rng(seed))
    X, y = observe(truth.coef, shape[0], rng)
    return X, y, nk.Kruskal([one * rng.uniform(0.7, 1.3, one.shape).astype("f4") + 0.01 for one in truth.factors])


def sweep_cost(X: np.ndarray, y: np.ndarray, start: nk.Kruskal) -> tuple[float, float]:
    """Milliseconds per sweep with l1, tv and nonnegativity, and seconds of compilation."""
    samples, penalty = jnp.asarray(X), nk.Penalty(l1=float(y.var()) / 200, tv=float(y.var()) / 20, nonneg=True)
    warm, compiling = warm_seconds(
        lambda: nk.fit(samples, y, penalty=penalty, init=start, max_sweeps=SWEEPS, tol=0).objective, 6
    )
    return 1000 * warm / SWEEPS, compiling


def sweeps() -> None:
    def rows() -> Iterator[tuple]:
        for shape, rank in SHAPES:
            X, y, start = near_truth(shape, rank)
            ours, compiling = sweep_cost(X, y, start)
            peer = CPRegressor(rank, tol=0, n_iter_max=3, random_state=0, verbose=0)
            theirs = 1000 / 3 * min(seconds(functools.partial(peer.fit, X, y)) for _ in range(2))
            yield f"{label(shape)}, rank {rank}", ours, theirs, compiling

    print_table(["X", "sweep, ms", "TensorLy, ms", "compile, s"], rows())


def _long_block(task: str) -> tuple[float, bool]:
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
    return warm_seconds(blocks)[0] / lars, all(block.converged for block in blocks())


def long_blocks() -> None:
    found = {task: _long_block(task) for task in filter(is_present, ("sugar_ash", "wheat_protein"))}
    ratios = (f"{ratio:.2f} on {task}" + " (not converged)" * (not done) for task, (ratio, done) in found.items())
    print(f"Four tv blocks, over the time of scikit-learn's LARS path to the weakest: {', '.join(ratios)}.")


def tuned() -> None:
    signal = nk.make_signal("gradient", 48 if QUICK else 128)
    X, y = observe(signal, 1000, np.random.default_rng(0))
    rows = []
    for name, ours in (
        ("KruskalRegressor(2, nonneg=True)", nk.KruskalRegressor(2, nonneg=True)),
        ("KruskalRegressor()", nk.KruskalRegressor()),
    ):
        rows.append((f"`{name}`", *warm_seconds(lambda ours=ours: ours.fit(X, y), 2), error(ours.coef_, signal)))
    peers = [CPRegressor(2, random_state=seed, verbose=0) for seed in range(3)]
    taken = statistics.median(seconds(lambda peer=peer: peer.fit(X, y)) for peer in peers)
    rows.append(
        (
            "TensorLy's `CPRegressor(2)`",
            taken,
            "",
            statistics.median(error(peer.weight_tensor_, signal) for peer in peers),
        )
    )
    print_table([f"Gradient, {label(X.shape)}", "fit, s", "compile, s", "error"], rows)


def monte_carlo() -> None:
    signal = nk.make_signal("wave", 22)

    def draw(key: jax.Array) -> tuple:
        return *nk.simulate(key, signal, 250), signal

    def looped() -> list[float]:
        data = [(*draw(key)[:2], jax.random.fold_in(key, 2**31 - 1)) for key in keys]
        return [error(nk.fit(X, y, 2, penalty, key).model.coef, signal) for X, y, key in data for penalty in penalties]

    keys, penalties = jax.random.split(jax.random.key(0), 4 if QUICK else 64), [nk.Penalty(tv=1), nk.Penalty(tv=10)]
    ours, compiling = warm_seconds(lambda: nk.monte_carlo(draw, keys, penalties, 2), 1)
    print(
        f"`nk.monte_carlo` runs {2 * len(keys)} fits of 250 × 22 × 22 in {ours:.1f} s, after {compiling:.1f} s of "
        f"compilation. A loop over `nk.fit` takes {warm_seconds(looped, 1)[0] / ours:.1f} times as long."
    )


def _batch_times(
    X: np.ndarray, labels: np.ndarray, covariates: np.ndarray, penalty: Any, nonneg: Any
) -> tuple[float, float, float]:
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def batch(X: jax.Array, y: jax.Array) -> jax.Array:
        return nk.fit_cv(X, y, 2, penalty, nonneg=nonneg, loss="logistic", covariates=covariates).model.coef

    model = nk.KruskalClassifier(2, penalty, nonneg, outer_folds=False)
    looped = warm_seconds(lambda: [model.fit(X, y, covariates=covariates).coef_ for y in labels])[0]
    return *warm_seconds(lambda: batch(X, labels)), looped


def batches() -> None:
    """The four commonest tree species, each against the rest, with one covariate."""
    if not is_present("tree_species"):
        print("The tree species are absent.")
        return
    train = folds("tree_species")[0][0]
    species, counts = np.unique(train["y"], return_counts=True)
    labels = np.where(train["y"] == species[np.argsort(-counts)[:4], None], 1, -1).astype("f4")
    covariates = np.random.default_rng(0).standard_normal((len(train["y"]), 1), "f4")
    cases = {
        '`"learned"`': ("learned", False),
        '`["tv", "tv", "smooth"]`, with nonnegative spatial modes': (["tv", "tv", "smooth"], [True, True, False]),
    }
    rows = ((name, *_batch_times(train["X"], labels, covariates, *case)) for name, case in cases.items())
    print_table(["four logistic fits of tree species, at rank 2", "batch, s", "compile, s", "loop, s"], rows)


if __name__ == "__main__":
    run_parts(__doc__, tuned, sweeps, long_blocks, monte_carlo, batches)
