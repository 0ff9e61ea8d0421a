"""The time of a sweep and of a tuned fit, beside TensorLy's CPRegressor."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tensorly.regression import CPRegressor

import nsktr_jax as nk
from harness import QUICK, error, label, observe, print_table, run_parts, seconds, stepped_model, warm_seconds

SHAPES = [((1000, 128, 128), 2), ((1000, 32, 32, 32), 3), ((954, 12, 88, 51), 5)][: 1 if QUICK else 3]
SWEEPS = 10


class Sweeps:
    """Ten sweeps with l1, tv and nonnegativity, from a model whose every entry is up to 30 % off."""

    def __init__(self, shape: tuple[int, ...], rank: int) -> None:
        rng = np.random.default_rng(0)
        truth = stepped_model(shape[1:], rank, rng)
        self.samples, self.y = observe(truth.coef, shape[0], rng)
        self.X = jnp.asarray(self.samples)
        self.start = nk.Kruskal([own * rng.uniform(0.7, 1.3, own.shape).astype("f4") + 0.01 for own in truth.factors])

    def function(self, loss: str = "squared") -> Callable[[Any], Any]:
        spread = float(self.y.std())
        y, start, weight = self.y, self.start, spread**2 / 20
        if loss == "logistic":
            y, weight = np.sign(y), 0.1
            start = nk.Kruskal([start.factors[0] * 3 / spread, *start.factors[1:]])
        penalty = nk.Penalty(l1=weight / 10, tv=weight, nonneg=True)
        return lambda X: nk.fit(X, y, penalty=penalty, loss=loss, init=start, max_sweeps=SWEEPS, tol=0).objective

    def time(self, loss: str = "squared") -> tuple[float, float]:
        """Milliseconds per sweep, and seconds of compilation."""
        function = self.function(loss)
        warm, compiling = warm_seconds(lambda: function(self.X), 2 if self.X.nbytes > 1e9 else 6)
        return 1000 * warm / SWEEPS, compiling

    def working_memory(self) -> int:
        return jax.jit(self.function()).lower(self.X).compile().memory_analysis().temp_size_in_bytes

    def one_pass(self) -> float:
        product, vector = jax.jit(lambda X, v: X.reshape(len(X), -1) @ v), jnp.ones(self.X[0].size)
        return 1000 * warm_seconds(lambda: product(self.X, vector), 9)[0]


def sweeps() -> None:
    def rows() -> Iterator[tuple]:
        for shape, rank in SHAPES:
            problem = Sweeps(shape, rank)
            (ours, compiling), logistic = problem.time(), problem.time("logistic")[0]
            peer = CPRegressor(rank, tol=0, n_iter_max=3, random_state=0, verbose=0)
            theirs = [
                1000 / 3 * min(seconds(lambda y=y, peer=peer, X=problem.samples: peer.fit(X, y)) for _ in range(2))
                for y in (problem.y, problem.y.astype(float))
            ]
            ratios = [own / ours for own in theirs]
            yield label(shape), rank, ours, theirs[0], *ratios, logistic / ours, compiling

    header = ["X", "rank", "sweep, ms", "TensorLy, ms", "speed-up", "speed-up, float64 y"]
    print_table([*header, "logistic / squared", "compile, s"], rows())


def scaling() -> None:
    def rows() -> Iterator[tuple]:
        for shape in [(500, 16, 32, 32), (5000, 16, 32, 32), (500, 40, 64, 64)]:
            problem = Sweeps(shape, 2)
            yield label(shape), problem.X.nbytes / 1e6, problem.time()[0], problem.working_memory() / 1e6

    print_table(["X, at rank 2", "X, MB", "sweep, ms", "working memory, MB"], rows())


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
            statistics.median(error(own.weight_tensor_, signal) for own in peers),
        )
    )
    print_table([f"Gradient, {label(X.shape)}", "fit, s", "compile, s", "error"], rows)


def targets() -> None:
    rng = np.random.default_rng(0)
    X = jnp.asarray(rng.standard_normal((400, 64, 64, 128), np.float32))
    y = np.stack([stepped_model(X.shape[1:], 1, rng)(X) for _ in range(8)], 1)
    model = nk.KruskalRegressor(1, nk.Penalty(tv=1e3, ridge=10))
    one, eight = (warm_seconds(lambda own=own: model.fit(X, own), 1)[0] for own in (y[:, 0], y))
    print_table(["X, at rank 1", "one target, s", "eight, s", "ratio"], [(label(X.shape), one, eight, eight / one)])


def monte_carlo() -> None:
    signal = nk.make_signal("wave", 22)

    def draw(key: jax.Array) -> tuple:
        return *nk.simulate(key, signal, 250), signal

    def row(weights: tuple[float, ...]) -> tuple:
        keys = jax.random.split(jax.random.key(0), count // len(weights))
        penalties = [nk.Penalty(tv=weight) for weight in weights]

        def looped() -> list[float]:
            data = [(*draw(key)[:2], jax.random.fold_in(key, 2**31 - 1)) for key in keys]
            return [error(nk.fit(X, y, 2, own, key).model.coef, signal) for X, y, key in data for own in penalties]

        found = {}
        ours, compiling = warm_seconds(lambda: found.update(nk.monte_carlo(draw, keys, penalties, 2)), 1)
        loop = warm_seconds(lambda: found.update(loop=looped()), 1)[0]
        name = "tv " + " or ".join(f"{own:g}" for own in weights)
        return name, ours, loop, loop / ours, compiling, abs(found["score"] - found["loop"]).max()

    count = 8 if QUICK else 128
    header = [f"{count} fits of 250 × 22 × 22", "`nk.monte_carlo`, s", "Python loop, s", "speed-up", "compile, s"]
    print_table([*header, "largest difference in error"], map(row, [(1,), (10,), (1, 10)]))


if __name__ == "__main__":
    run_parts(__doc__, tuned, sweeps, scaling, targets, monte_carlo)
