"""Scores against figures worked out by hand."""

import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.evaluation.scores import score, unseen_classes

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("labels", [[1, 2, 3], [0.5, 1.5, 2.5], ["oat", "rye", "spelt"]])
def test_scores_of_classes(labels):
    observed, predicted = np.array(labels)[[[0, 0, 0, 1], [0, 0, 2, 1]]]
    model = nk.KruskalClassifier(class_weight="balanced")
    plain, balanced = score(model, ["crop"], observed, predicted, np.array([1.0, 1, 2, 1]))
    chance = 0.8 * 0.4 + 0.2 * 0.2
    assert (plain.value, plain.baseline) == pytest.approx((0.6, 0.8))
    assert plain.details == pytest.approx({"kappa": (0.6 - chance) / (1 - chance)})
    assert (balanced.value, balanced.baseline) == pytest.approx((0.75, 0.5))
    assert score(model, ["crop"], observed[:1], predicted[:1])[0].details == {}


def test_many_small_classes_are_scored_without_a_warning():
    labels = np.arange(40) % 30
    assert score(nk.KruskalClassifier(class_weight="balanced"), ["plot"], labels, labels)[1].value == 1


def test_scores_of_numbers():
    observed, predicted = np.array([[0.0, 2, 4], [1, 2, 2]])
    rmse, absolute = score(nk.KruskalRegressor(loss="huber"), ["ash"], observed, predicted)
    assert (rmse.value**2, rmse.baseline**2) == pytest.approx((5 / 3, 8 / 3))
    assert rmse.details == pytest.approx({"R²": 3 / 8, "bias": -1 / 3})
    assert (absolute.value, absolute.baseline) == pytest.approx((1, 4 / 3))
    _, pinball = score(nk.KruskalRegressor(loss="quantile", quantile=0.9), ["ash"], observed, predicted)
    assert pinball.value == pytest.approx((0.1 * 1 + 0.9 * 2) / 3)


def test_a_fit_that_has_diverged_has_no_score():
    [rmse] = score(nk.KruskalRegressor(), ["ash"], np.array([0.0, 2]), np.array([1, np.inf]))
    assert np.isnan(rmse.value) and rmse.baseline == 1


@pytest.mark.parametrize(
    ("observed", "classes", "unseen"),
    [
        (["high", "Low", "high"], ["High", "Low"], ["high"]),
        ([1.0, 3.0, np.nan], [1, 2], ["3"]),
        ([1, 2], ["1", "other"], ["2"]),
        ([0, 1], [False, True], []),
    ],
)
def test_labels_that_a_model_has_never_seen(observed, classes, unseen):
    assert unseen_classes(np.array(observed), np.array(classes)) == unseen
