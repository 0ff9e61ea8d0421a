import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.estimators import rank as rank_module


def problem(shape, rank, seed, noise=0.1):
    rng = np.random.default_rng(seed)
    coef = np.asarray(nk.Kruskal([rng.normal(size=(length, rank)).astype("f4") for length in shape]).coef)
    X = rng.normal(size=(max(120, 5 * rank * sum(shape)), *shape))
    y = np.tensordot(X, coef, len(shape))
    return X, y + noise * y.std() * rng.normal(size=len(y))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(18, 13), (9, 8, 10), (6, 5, 6, 5)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_planted_rank_is_suggested(shape, noise):
    ranks = [1, 2, 3, 4] * 2
    found = [nk.suggest_rank(*problem(shape, rank, seed, noise)) for seed, rank in enumerate(ranks)]
    assert all(type(rank) is int for rank in found) and np.equal(found, ranks).sum() >= 7


def test_units_storage_and_idle_modes_do_not_matter(tmp_path):
    X, y = problem((12, 10), 3, 0)
    np.save(tmp_path / "X.npy", (3000 + 200 * X).astype("u2"))
    assert nk.suggest_rank(np.load(tmp_path / "X.npy", mmap_mode="r"), 1e9 + y) == 3
    assert nk.suggest_rank((1e-25 * X[:, :, None]).astype("f4"), list(1e20 * y)) == 3


def test_large_samples_are_summed_over_neighbours(monkeypatch):
    X, y = problem((10, 9), 2, 0)
    monkeypatch.setattr(rank_module, "_MOST_NUMBERS", X.size)
    assert nk.suggest_rank(X.repeat(2, 1), y) == 2


def test_where_there_is_nothing_to_find_the_rank_is_one():
    X, y = problem((12, 10), 3, 0)
    cases = [(X, y[::-1]), (X, 0 * y), (0 * X, y), (X.reshape(len(X), -1), y), (X[:2], y[:2])]
    assert [nk.suggest_rank(*case) for case in cases] == [1] * 5


def test_two_classes_count_as_numbers_and_bad_input_is_named():
    X, y = problem((6, 5), 1, 0)
    assert nk.suggest_rank(X, np.where(y > 0, "ripe", "green")) == 1
    for message, arguments in {"one target": (X, X[:, 0]), "samples": (X, y[1:]), "NaN": (X * np.nan, y)}.items():
        with pytest.raises(ValueError, match=message):
            nk.suggest_rank(*arguments)


@pytest.mark.slow
def test_the_search_finds_the_planted_rank_with_or_without_groups():
    X, y = problem((9, 8), 3, 1)
    alone, grouped = (nk.KruskalRegressor().fit(X, y, groups=groups) for groups in (None, np.arange(len(y)) // 2))
    assert alone.rank_ == grouped.rank_ == 3
    assert np.linalg.norm(alone.coef_ - grouped.coef_) < 0.05 * np.linalg.norm(grouped.coef_)
