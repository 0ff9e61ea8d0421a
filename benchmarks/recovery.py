"""How well the estimators recover planted signals: rank, searches, robust losses, Tucker and the bootstrap."""

from collections.abc import Iterator

import numpy as np
from tensorly.regression import TuckerRegressor

import nsktr_jax as nk
from harness import error, label, observe, print_table, run_parts, seconds, stepped_model, warm_seconds

SEEDS = range(3)


def rank() -> None:
    """Five samples per parameter, at 20 dB."""

    def signals(shape: tuple[int, ...], rank: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        noise = [rng.standard_normal((length, rank)) for length in shape]
        cosines = [np.cos(np.pi * np.outer(np.linspace(0, 1, length), rng.permutation(rank) + 1)) for length in shape]
        return {
            "Gaussian": np.asarray(nk.Kruskal(noise).coef),
            "smooth, mixed sign": np.asarray(nk.Kruskal(cosines).coef),
        }

    def rows() -> Iterator[tuple]:
        for shape, true in (((20, 16), 1), ((20, 16), 3), ((12, 12, 12), 2)):
            count = 5 * true * (sum(shape) - len(shape) + 1)
            problems = [own for seed in range(2) for own in signals(shape, true, np.random.default_rng(seed)).values()]
            data = [observe(own, count, np.random.default_rng(10 + index)) for index, own in enumerate(problems)]
            cells = []
            for criterion in ("cv", "bic", "bic_df"):
                fits = [nk.KruskalRegressor(rank_criterion=criterion).fit(*own) for own in data]
                worst = max(error(fit.coef_, own) for fit, own in zip(fits, problems, strict=True))
                cells.append(f"{sum(fit.rank_ == true for fit in fits)} of {len(fits)}, {worst:.3f}")
            yield label(shape), true, count, *cells
        disc = (np.hypot(*np.ogrid[-1:1:20j, -1:1:20j]) < 0.8)[:, 2:-2].astype(float)
        data = observe(disc, 525, np.random.default_rng(0))
        fits = [nk.KruskalRegressor(rank_criterion=own).fit(*data) for own in ("cv", "bic", "bic_df")]
        yield (
            "a disc, 20 × 16",
            np.linalg.matrix_rank(disc),
            525,
            *(f"rank {fit.rank_}, {error(fit.coef_, disc):.3f}" for fit in fits),
        )

    print_table(["signal", "rank", "N", "cv: found, worst error", "bic", "bic_df"], rows())


def searches() -> None:
    def rows() -> Iterator[tuple]:
        signals = [nk.make_signal(name, 32) for name in ("gradient", "floor", "wave")]
        data = [(own, observe(own, 250, np.random.default_rng(seed), 10)) for own in signals for seed in range(2)]
        for search in ("path", "gradient", "greedy"):
            fits = [nk.KruskalRegressor(2, search=search) for _ in data]
            times = [seconds(lambda fit=fit, own=own: fit.fit(*own)) for fit, (_, own) in zip(fits, data, strict=True)]
            yield (
                search,
                np.mean([error(fit.coef_, own) for fit, (own, _) in zip(fits, data, strict=True)]),
                np.median(times),
            )

    print_table(["search, 250 × 32 × 32 at 10 dB", "mean error of 6 fits", "median fit, s"], rows())


def robust() -> None:
    signal, errors, coverage = nk.make_signal("wave", 16), [], []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X, clean = observe(signal, 5500, rng, np.inf)
        y = clean + 0.1 * clean.std() * rng.standard_cauchy(5500)
        fits = (nk.KruskalRegressor(2, loss=loss).fit(X[:500], y[:500]) for loss in ("squared", "huber", "quantile"))
        errors.append([error(fit.coef_, signal) for fit in fits])
        upper = nk.KruskalRegressor(2, loss="quantile", quantile=0.9).fit(X[:500], y[:500])
        coverage.append(np.mean(y[500:] <= upper.predict(X[500:])))
    header = [
        "Cauchy noise, 500 × 16 × 16",
        "squared: error",
        "huber",
        "median",
        "0.9-quantile: held-out coverage",
    ]
    print_table(header, [("mean of 3 runs", *np.mean(errors, 0), np.mean(coverage))])


def tucker() -> None:
    """TensorLy fits no intercept, so neither do we."""
    ranks = (3, 2, 2)

    def one_run(shape: tuple[int, ...], seed: int) -> list[tuple[float, float]]:
        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal(size) for size in zip(shape, ranks, strict=True)]
        signal = np.asarray(nk.Tucker(factors, rng.standard_normal(ranks)).coef)
        X, y = observe(signal, 800, rng)
        fits = [nk.TuckerRegressor(ranks, penalty, fit_intercept=False) for penalty in (None, "auto")]
        row = [(warm_seconds(lambda fit=fit: fit.fit(X, y), 1)[0], error(fit.coef_, signal)) for fit in fits]
        peer = TuckerRegressor(list(ranks), random_state=seed, verbose=0)
        return [*row, (seconds(lambda: peer.fit(X, y)), error(peer.weight_tensor_, signal))]

    def rows() -> Iterator[tuple]:
        for shape in ((16, 16, 16), (32, 32, 32)):
            times, errors = np.transpose([one_run(shape, seed) for seed in range(5)])
            for name, own, wrong in zip(("ours, no penalty", "ours, tuned", "TensorLy"), times, errors, strict=True):
                yield label((800, *shape)), name, np.median(own), np.median(wrong), wrong.max()

    print_table(["X", "method", "median of 5 fits, s", "median error", "worst error"], rows())


def bootstrap() -> None:
    signal = np.asarray(stepped_model((16, 16), 2, np.random.default_rng(0)).coef)

    def rows() -> Iterator[tuple]:
        for penalty in (None, "auto"):
            covered = []
            for seed in range(6):
                X, y = observe(signal, 500, np.random.default_rng(seed), 15)
                found = nk.bootstrap(nk.KruskalRegressor(2, penalty).fit(X, y), X, y, resamples=96)
                covered.append((found.lower <= signal) & (signal <= found.upper))
            yield penalty, np.mean(covered), np.mean(covered, 0)[signal != 0].mean()

    print_table(["penalty", "95 % intervals: coverage", "of the nonzero entries"], rows())


def intervals() -> None:
    signal = np.asarray(stepped_model((16, 16), 2, np.random.default_rng(0)).coef)

    def rows() -> Iterator[tuple]:
        for count in (100, 400):
            shares = []
            for seed in range(6):
                X, y = observe(signal, count + 2000, np.random.default_rng(seed), 10)
                model, X, y = nk.KruskalRegressor().fit(X[:count], y[:count]), X[count:], y[count:]
                low, high = model.predict_interval(X)
                shares.append(
                    [np.mean((low <= y) & (y <= high)), *(model.is_unusual(own).mean() for own in (X, 2 * X))]
                )
            yield label((count, *signal.shape)), *np.mean(shares, 0)

    print_table(["X", "90 % intervals: coverage", "ordinary samples flagged", "doubled ones flagged"], rows())


if __name__ == "__main__":
    run_parts(__doc__, rank, searches, robust, tucker, bootstrap, intervals)
