"""How well the estimators recover planted signals: rank, searches, robust losses, Tucker and the bootstrap."""

from collections.abc import Iterator

import numpy as np
from tensorly.regression import TuckerRegressor

import nsktr_jax as nk
from harness import error, in_parallel, observe, print_table, run_parts, seconds, stepped_model, warm_seconds

SEEDS, CRITERIA = range(3), ("cv", "bic", "bic_df")


def _ranks(shape: tuple[int, ...], true: int) -> list[int]:
    """How often each criterion finds the rank of Gaussian and of smooth factors, from five samples per parameter."""
    found = []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        noise = [rng.standard_normal((length, true)) for length in shape]
        cosines = [np.cos(np.pi * np.outer(np.linspace(0, 1, length), rng.permutation(true) + 1)) for length in shape]
        for factors in noise, cosines:
            data = observe(np.asarray(nk.Kruskal(factors).coef), 5 * true * (sum(shape) - len(shape) + 1), rng)
            found.append([nk.KruskalRegressor(rank_criterion=name).fit(*data).rank_ == true for name in CRITERIA])
    return np.sum(found, 0)


def rank() -> None:
    hits = np.sum(in_parallel(_ranks, [((12, 12, 12), 2), ((20, 16), 1), ((20, 16), 3)]), 0)
    disc = (np.hypot(*np.ogrid[-1:1:20j, -1:1:20j]) < 0.8)[:, 2:-2].astype(float)
    data = observe(disc, 525, np.random.default_rng(0))
    errors = (error(nk.KruskalRegressor(rank_criterion=name).fit(*data).coef_, disc) for name in CRITERIA)
    print_table(
        ["`rank_criterion`", "planted ranks found, of 12", "error on a disc"], zip(CRITERIA, hits, errors, strict=True)
    )


def searches() -> None:
    def rows() -> Iterator[tuple]:
        signals = [nk.make_signal(name, 32) for name in ("gradient", "floor", "wave")]
        data = [
            (signal, observe(signal, 250, np.random.default_rng(seed), 10)) for signal in signals for seed in range(2)
        ]
        for search in ("path", "gradient", "greedy"):
            fits = [nk.KruskalRegressor(2, search=search) for _ in data]
            times = [
                seconds(lambda fit=fit, observed=observed: fit.fit(*observed))
                for fit, (_, observed) in zip(fits, data, strict=True)
            ]
            yield (
                search,
                np.mean([error(fit.coef_, signal) for fit, (signal, _) in zip(fits, data, strict=True)]),
                np.median(times),
            )

    print_table(["`search`, 250 × 32 × 32 at 10 dB", "error, mean of six", "fit, s"], rows())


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
    squared, huber, median = np.mean(errors, 0)
    print(
        f"Under Cauchy noise, the error is {squared:.2f} with the squared loss, {huber:.2f} with Huber's and "
        f"{median:.2f} with the median. The 0.9 quantile covers {100 * np.mean(coverage):.1f} % of new samples."
    )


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

    times, errors = np.transpose([one_run((32, 32, 32), seed) for seed in range(5)])
    rows = zip(
        ("unpenalised", "tuned", "TensorLy"), np.median(times, 1), np.median(errors, 1), errors.max(1), strict=True
    )
    print_table(["Tucker, 800 × 32 × 32 × 32, five runs", "fit, s", "median error", "worst"], rows)


def uncertainty() -> None:
    signal, covered, flagged = np.asarray(stepped_model((16, 16), 2, np.random.default_rng(0)).coef), [], []
    for seed in range(6):
        samples, y = observe(signal, 2500, np.random.default_rng(seed), 15)
        (X, new), y = np.split(samples, [500]), y[:500]
        found = nk.bootstrap(model := nk.KruskalRegressor(2).fit(X, y), X, y, resamples=96)
        covered.append((found.lower <= signal) & (signal <= found.upper))
        flagged.append([model.is_unusual(lamp * new).mean() for lamp in (1, 2)])
    ordinary, doubled = 100 * np.mean(flagged, 0)
    print(
        f"On six planted problems of 500 × 16 × 16, 95 % bootstrap intervals hold {100 * np.mean(covered):.1f} % "
        f"of the coefficients. `is_unusual` flags {ordinary:.1f} % of ordinary samples "
        f"and {doubled:.0f} % of doubled ones."
    )


if __name__ == "__main__":
    run_parts(__doc__, rank, searches, robust, tucker, uncertainty)
