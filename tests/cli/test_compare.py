import csv
import io

import numpy as np
import pytest

from nsktr_jax.estimators.base import TensorEstimator
from nsktr_jax.evaluation.comparison import split_rows


@pytest.mark.parametrize("seed", range(20))
def test_the_split_keeps_groups_whole(seed):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(3 + seed), rng.geometric(0.1, 3 + seed)))
    parts = split_rows(groups, seed)
    assert sorted(np.concatenate(parts)) == list(range(len(groups))) and all(map(len, parts))
    assert sum(len(set(groups[rows])) for rows in parts) == 3 + seed


def test_the_split_is_six_two_two():
    assert [len(rows) for rows in split_rows(np.arange(1590), 0)] == [954, 318, 318]
    with pytest.raises(ValueError, match="at least 3"):
        split_rows(np.array([1, 1, 2, 2]), 0)


@pytest.mark.parametrize("as_folder", [True, False])
def test_ranks_are_chosen_without_the_test_part(nsktr, leaves, planted, monkeypatch, tmp_path, as_folder):
    fits = []

    def fit(self, X, y, **_):
        """Validates best at rank 2, and predicts its rank for every sample."""
        rank = 4 if self.rank == "auto" else int(np.max(self.rank))
        vars(self).update({k: v for k, v in vars(planted(rank=rank)).items() if k.endswith("_")})
        self.cv_decision_ = y + 1 + abs(rank - 2)
        # As for samples beyond the subsample that was tuned on.
        self.cv_decision_[::5] = np.nan
        self.predict = lambda X, covariates: np.full(len(X), float(rank))
        fits.append((self, np.asarray(X), y))

    monkeypatch.setattr(TensorEstimator, "fit", fit)
    np.savez(tmp_path / "data.npz", X=leaves.X, y=leaves.y, groups=np.arange(60) // 4)
    folder = leaves.folder, "--labels", leaves.table, "--target", "Mass", "--groups", "Plot"
    data = folder if as_folder else [tmp_path / "data.npz"]
    nsktr("compare", *data, "--max-rank", 3, "--standardize", "--nonneg", "--out", tmp_path / "table.csv")

    train, validation, test = split_rows(np.arange(60) // 4, 0)
    standardized = (leaves.X - leaves.X[train].mean((0, 1, 2))) / leaves.X[train].std((0, 1, 2))
    for estimator, X, y in fits:
        assert len(X) == len(y) == 48
        for given, rows in zip(estimator.cv[0], (train, validation), strict=True):
            np.testing.assert_array_equal(y[given], leaves.y[rows])
            np.testing.assert_allclose(X[given], standardized[rows], atol=1e-5)
    assert [
        (type(model).__name__, model.penalty, model.search, model.loss, model.nonneg) for model, *_ in fits[::4]
    ] == [
        ("KruskalRegressor", None, "path", "squared", False),
        ("TuckerRegressor", None, "path", "squared", False),
        ("KruskalRegressor", "fused", "path", "quantile", False),
        ("KruskalRegressor", "auto", "greedy", "squared", True),
        ("KruskalRegressor", "auto", "path", "squared", False),
    ]
    *rows, mean = csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text()))
    methods, (ridge, pls, kernel), of_means = rows[:5], rows[5:8], rows[8:]
    assert [row["method"] for row in of_means] == [f"{row['method']} on the mean spectrum" for row in rows[5:8]]
    assert [row["method"] + row["rank"] for row in methods] == ["TLR2", "TuckerTR2x2x2", "TQtR2", "NS-KTR2", "default4"]
    assert (ridge["method"], pls["method"], kernel["method"]) == ("ridge", "PLS", "RBF kernel") and float(
        ridge["validation"]
    ) > 0
    for row, guess in [*zip(methods, [2, 2, 2, 2, 4], strict=True), (mean, np.delete(leaves.y, test).mean())]:
        assert float(row["test"]) == pytest.approx(np.mean((leaves.y[test] - guess) ** 2) ** 0.5)


def test_repeated_splits_give_paired_differences_at_each_rate(nsktr, leaves, planted, monkeypatch, tmp_path):
    shapes = set()

    def fit(self, X, y, **_):
        """The default predicts 2 for every sample, and TLR predicts 9."""
        vars(self).update({k: v for k, v in vars(planted(rank=1)).items() if k.endswith("_")})
        self.cv_decision_ = y + 1
        self.predict = lambda X, covariates: np.full(len(X), 2.0 if self.rank == "auto" else 9.0)
        shapes.add(X.shape[1:])

    monkeypatch.setattr(TensorEstimator, "fit", fit)
    np.savez(tmp_path / "data.npz", X=leaves.X, y=leaves.y)
    options = (
        "--method",
        "TLR",
        "--method",
        "default",
        "--max-rank",
        1,
        "--repeats",
        4,
        "--resample",
        "0.5,1",
        "--seed",
        3,
    )
    said = nsktr("compare", tmp_path / "data.npz", *options, "--out", tmp_path / "table.csv").stdout
    assert shapes == {(2, 2, 3), (4, 3, 6)} and "Means over 4 splits" in said and "learned priors" in said

    splits = [split_rows(np.arange(60), seed) for seed in range(3, 7)]
    guesses = {"TLR": [9] * 4, "default": [2] * 4, "mean": [np.delete(leaves.y, split.test).mean() for split in splits]}
    errors = {
        name: np.array(
            [np.mean((leaves.y[split.test] - guess) ** 2) ** 0.5 for split, guess in zip(splits, own, strict=True)]
        )
        for name, own in guesses.items()
    }
    best = min(errors.values(), key=np.mean)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text())))
    assert [(row["resample"], row["method"]) for row in rows] == [
        (rate, name) for rate in ("0.5", "1.0") for name in errors
    ]
    for row in rows:
        differences = errors[row["method"]] - best
        wanted = errors[row["method"]].mean(), differences.mean(), np.sqrt((1 / 4 + 12 / 48) * differences.var(ddof=1))
        assert [float(row[name]) for name in ("test", "difference", "standard_error")] == pytest.approx(wanted)
        assert float(row["test_4"]) == pytest.approx(errors[row["method"]][3])
