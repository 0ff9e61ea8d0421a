import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit

import nsktr_jax as nk
from nsktr_jax.solve.losses import Response, Squared
from nsktr_jax.tune import bic
from nsktr_jax.tune.folds import default_folds, make_folds


@given(st.integers(0, 1000), st.integers(2, 12), st.booleans())
def test_no_group_is_on_both_sides(seed, count, classify):
    rng = np.random.default_rng(seed)
    groups, y = np.arange(40) % count, rng.integers(0, 2, 40)
    folds = make_folds(5, y, classify, groups.astype(str), np.ones(40, bool), seed)
    assert (folds.test.sum(0) == 1).all()
    for train, test in zip(folds.train, folds.test, strict=True):
        assert not set(groups[train > 0]) & set(groups[test > 0])


def test_classes_are_balanced_and_unused_samples_left_out():
    y, used = np.array(["rare"] * 10 + ["common"] * 50), np.arange(60) < 50
    folds = make_folds(5, y, True, None, used, 0)
    assert (folds.test[:, :10].sum(1) == 2).all() and not folds.test[:, 50:].any()


def test_a_splitter_is_followed():
    folds = make_folds(TimeSeriesSplit(2), np.zeros(6), False, None, np.ones(6, bool), 0)
    assert folds.train.tolist() == [[1, 1, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0]]
    assert folds.test.tolist() == [[0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("groups", "size", "count"), [(None, 10**7, 2), (None, 10**4, 5), (np.arange(1000) // 20, 10**7, 5)]
)
def test_the_default_saves_folds_only_on_large_independent_data(groups, size, count):
    assert len(default_folds(np.zeros(1000), False, groups, np.ones(1000, bool), 0, size).train) == count


def test_bic_is_the_gaussian_likelihood_plus_the_count():
    residuals = np.random.default_rng(0).standard_normal(50)
    likelihood = stats.norm(0, np.sqrt(np.mean(residuals**2))).logpdf(residuals).sum()
    found = bic.bic(Response(residuals, np.ones(50), Squared()), (residuals**2).sum() / 2, 7)
    assert found == pytest.approx(-2 * likelihood + 7 * np.log(50))


def test_bic_counts_only_the_ratios_of_the_weights():
    y, weights = np.random.default_rng(0).standard_normal((2, 50)) ** 2
    found = [bic.bic(Response(y, scale * weights, Squared()), scale * weights @ y**2 / 2, 7) for scale in (1, 1e-3)]
    assert found[0] == pytest.approx(found[1])


def test_parameter_counts():
    model = nk.Kruskal([np.array([[0.0, 0], [2, 0], [2, 0], [3, 0]]), np.array([[1.0, 0], [1, 0], [0, 0]])])
    assert bic.parameter_count(model.shape, 2) == 2 * (4 + 3 - 2 + 1)
    assert bic.parameter_count((4, 3), (2, 3)) == 4 * 2 + 3 * 3 + 2 * 3 - 2**2 - 3**2
    assert bic.effective_parameter_count(model) == 2 + 1 - 1
