"""The cost of a gradient, tuning by gradient against the greedy search, and the unrolled solver."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nsktr_jax as nk
from harness import error, observe, pines, print_table, run_parts, warm_seconds


def cost() -> None:
    X, y = map(jnp.asarray, observe(nk.make_signal("gradient"), 1200, np.random.default_rng(0)))
    data = X[:1000], y[:1000], X[1000:], y[1000:]

    def validation_loss(penalty: nk.Penalty, X: Any, y: Any, X_val: Any, y_val: Any) -> jax.Array:
        return jnp.mean((nk.fit(X, y, 2, penalty).model(X_val) - y_val) ** 2)

    penalty = nk.Penalty(l1=30, tv=3000, ridge=30, smooth=3000, nonneg=True)
    functions = jax.jit(validation_loss), jax.jit(jax.value_and_grad(validation_loss))
    (plain, _), (both, compiling) = (
        warm_seconds(lambda function=function: function(penalty, *data)) for function in functions
    )
    print(
        f"A fit of 1000 × 128 × 128 with its gradient in four weights takes {both / plain:.2f} times as long as the "
        f"fit alone, after {compiling:.0f} s of compilation."
    )


def synthetic_task() -> tuple[list[tuple], str]:
    X, y = observe(nk.make_signal("fading_cross", 16), 2600, np.random.default_rng(0), 10)
    return [(X[part], y[part]) for part in (slice(300), slice(300, 600), slice(600, None))], "squared"


def real_task() -> tuple[list[tuple], str]:
    """Corn against soybeans in 3 × 3 patches of Indian Pines that do not overlap, on every fourth band."""
    cube, labels = pines()
    cube, labels = cube[:144, :144, ::4].astype("f4"), labels[1:144:3, 1:144:3].ravel()
    patches = cube.reshape(48, 3, 48, 3, -1).swapaxes(1, 2).reshape(48 * 48, 3, 3, -1)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(labels, (2, 3, 10, 11))))
    parts = np.array_split(rows, 3)
    X, y = (
        (patches - patches[parts[0]].mean(0)) / patches[parts[0]].std(0).mean(),
        np.where(labels < 10, 1.0, -1.0),
    )
    return [(X[part], y[part]) for part in parts], "logistic"


def mean_loss(model: nk.Kruskal, X: np.ndarray, y: np.ndarray, loss: str) -> float:
    eta = np.asarray(model(X))
    return float(np.mean((eta - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, -y * eta)))


def greedy(train: tuple, validation: tuple, loss: str) -> tuple[nk.Kruskal, int]:
    """The paper's search over nine weights, with a full fit for each candidate."""

    def fitted(penalties: list[nk.Penalty]) -> tuple[float, list[nk.Penalty], nk.Kruskal]:
        model = nk.fit(*train, 2, penalties, loss=loss).model
        return mean_loss(model, *validation, loss), penalties, model

    best, fits = fitted([nk.Penalty()] * 3), 1
    for mode, term in itertools.product(range(3), ("l1", "tv", "ridge")):
        current = best[1]
        for weight in len(train[1]) * np.geomspace(1, 1e-3, 6):
            changed = dataclasses.replace(current[mode], **{term: weight})
            best, fits = (
                min(best, fitted([*current[:mode], changed, *current[mode + 1 :]]), key=lambda trial: trial[0]),
                fits + 1,
            )
    return best[2], fits


def tuning() -> None:
    def row(name: str, parts: list[tuple], loss: str) -> tuple:
        train, validation, test = parts
        model, fits = greedy(train, validation, loss)
        # The bottom of the greedy grid, where no component is crushed.
        start = nk.Penalty(*[len(train[1]) / 1000] * 3)
        tuned = nk.tune_by_gradient(*train, *validation, 2, start, loss=loss, steps=fits // 3 - 1)
        ends = (model, fits), (tuned.model, len(tuned.history["loss"]) + 1)
        return name, *(f"{mean_loss(found, *test, loss):.3g} in {count} fits" for found, count in ends)

    rows = row("Fading Cross", *synthetic_task()), row("Indian Pines", *real_task())
    print_table(["test loss", "the paper's search", "`nk.tune_by_gradient`"], rows)


def unrolled() -> None:
    def draw(key: jax.Array) -> tuple:
        of_signal, of_data = jax.random.split(key)
        factors = jnp.repeat(jnp.maximum(jax.random.normal(of_signal, (2, 4, 2)) + 0.7, 0), 4, axis=1)
        signal = factors[0] @ factors[1].T + 0.01
        signal /= jnp.linalg.norm(signal)
        return *nk.simulate(of_data, signal, 100, 15), signal

    def mean_error(solver: Any, problems: list[tuple]) -> float:
        return float(np.mean([error(solver(X, y).coef, signal) for X, y, signal in problems]))

    known, unseen = ([draw(key) for key in jax.random.split(jax.random.key(seed), 50)] for seed in (1, 2))
    # The untrained solver gets the best weight of a grid, so that it is no straw man.
    penalties = [
        nk.Penalty(l1=weight / 10, tv=weight, ridge=weight / 10, nonneg=True) for weight in np.geomspace(0.1, 10, 7)
    ]
    penalty = min(penalties, key=lambda rival: mean_error(nk.UnrolledSolver((16, 16), 2, rival), known))
    plain = nk.UnrolledSolver((16, 16), 2, penalty)
    solvers = plain, plain.train(draw, jax.random.key(0))[0], lambda X, y: nk.fit(X, y, 2, penalty).model
    untrained, trained, converged = (mean_error(solver, unseen) for solver in solvers)
    print(
        f"On 50 unseen problems, training takes `nk.UnrolledSolver`'s error from {untrained:.3f} to {trained:.3f} "
        f"in four sweeps. A converged fit has {converged:.3f}."
    )


if __name__ == "__main__":
    run_parts(__doc__, cost, tuning, unrolled)
