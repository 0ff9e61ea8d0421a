"""`nk.leave_one_out` beside N real refits, and its cost beside one fit."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import nsktr_jax as nk
from harness import label, observe, pines, print_table, run_parts, warm_seconds

Problem = tuple[np.ndarray, np.ndarray, int, str]


def corn_or_soy(count: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardised 3 × 3 patches of Indian Pines that do not overlap, on every `step`-th band."""
    cube, labels = pines()
    patches = cube[:144, :144, ::step].astype("f4").reshape(48, 3, 48, 3, -1).swapaxes(1, 2).reshape(48 * 48, 3, 3, -1)
    labels = labels[1:144:3, 1:144:3].ravel()
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(labels, (2, 3, 10, 11))))[:count]
    X = patches[rows]
    return (X - X.mean(0)) / X.std(0), np.where(labels[rows] < 10, 1, -1).astype("f4")


def problems() -> Iterator[tuple[str, Problem]]:
    X, y = observe(nk.make_signal("fading_cross", 12), 240, np.random.default_rng(0), 10)
    yield "planted", (X, y, 2, "squared")
    X, y = corn_or_soy(200, 4)
    yield "Pines", (X, y, 1, "squared")
    yield "Pines", (X, y, 1, "logistic")


PENALTIES = {
    "ridge": nk.Penalty(ridge=3.0),
    "tv": nk.Penalty(tv=3.0, ridge=1.0),
    "l1, nonneg": nk.Penalty(l1=1.0, nonneg=True),
}


def mean_loss(eta: jax.Array, y: np.ndarray, loss: str) -> float:
    return float(jnp.mean((eta - y) ** 2 if loss == "squared" else jnp.logaddexp(0, -y * eta)))


def cost(problem: Problem, penalty: nk.Penalty) -> float:
    X, y, rank, loss = jnp.asarray(problem[0]), *problem[1:]
    functions = nk.leave_one_out, nk.fit
    both, alone = (warm_seconds(lambda one=one: one(X, y, rank, penalty, loss=loss), 5)[0] for one in functions)
    return both / alone


def row(name: str, problem: Problem, terms: str) -> tuple:
    (X, y, rank, loss), penalty = problem, PENALTIES[terms]
    result = nk.leave_one_out(X, y, rank, penalty, loss=loss)
    fits = (
        nk.fit(X, y, rank, penalty, loss=loss, init=result.model, sample_weight=kept) for kept in 1 - np.eye(len(X))
    )
    real = mean_loss(jnp.stack([fit.model(X[[sample]])[0] for sample, fit in enumerate(fits)]), y, loss)
    ratios = (mean_loss(eta, y, loss) / real for eta in (result.held_out, result.model(X)))
    return f"{name} {label(X.shape)}", loss, terms, float(result.degrees_of_freedom), *ratios, cost(problem, penalty)


def refits() -> None:
    header = ["samples", "loss", "penalty", "degrees of freedom", "approximate", "training", "time, in fits"]
    print_table(header, (row(name, problem, terms) for name, problem in problems() for terms in PENALTIES))


def long_modes() -> None:
    cases = {
        "Gradient": (*observe(nk.make_signal("gradient"), 1000, np.random.default_rng(0)), 2, "squared"),
        "Pines": (*corn_or_soy(500, 1), 2, "squared"),
    }
    rows = [
        (f"{name} {label(problem[0].shape)}, rank 2", *(cost(problem, penalty) for penalty in PENALTIES.values()))
        for name, problem in cases.items()
    ]
    print_table(["time, in fits", *PENALTIES], rows)


if __name__ == "__main__":
    run_parts(__doc__, refits, long_modes)
