import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.estimators.conformal import limit
from problems import planted, spectra

X, Y, AMOUNTS = spectra(400)
NEW, NEW_Y, NEW_AMOUNTS = spectra(3000, seed=1)


def test_intervals_cover_their_share_of_each_target_and_are_saved(tmp_path):
    y, new_y = (np.stack([own[:, 5], 100 * own[:, 3]], 1) for own in (AMOUNTS, NEW_AMOUNTS))
    nk.save(nk.KruskalRegressor().fit(X, y), tmp_path / "model.npz")
    for level in (0.75, 0.9):
        low, high = nk.load(tmp_path / "model.npz").predict_interval(NEW, level)
        np.testing.assert_allclose(((low <= new_y) & (new_y <= high)).mean(0), level, atol=0.06)


@pytest.mark.parametrize("classes", [2, 4])
def test_sets_hold_the_true_class(classes):
    rng = np.random.default_rng(0)
    y, new_y = ((own[:, :classes] + rng.gumbel(size=(len(own), classes))).argmax(1) for own in (AMOUNTS, NEW_AMOUNTS))
    model = nk.KruskalClassifier().fit(X, y)
    sets, rows = model.predict_set(NEW), np.arange(len(NEW))
    assert sets[rows, new_y].mean() == pytest.approx(0.9, abs=0.04) and sets[rows, model.predict(NEW)].all()
    assert 1.1 < sets.sum(1).mean() < 0.9 * classes


def test_the_limit_is_the_conformal_order_statistic():
    assert [limit(np.arange(19.0)[::-1] + 1, level) for level in (0.01, 0.9, 0.91, 0.95)] == [1, 18, 19, 19]
    with pytest.raises(ValueError, match="19 held-out samples support a level of at most 0.95"):
        limit(np.arange(19.0), 0.96)
    with pytest.raises(ValueError, match="between 0 and 1"):
        limit(np.arange(19.0), 90)


def test_a_fit_without_folds_says_what_is_missing():
    samples, y, _ = planted()
    with pytest.raises(ValueError, match="no held-out errors"):
        nk.KruskalRegressor(2, nk.Penalty(tv=2, ridge=0.5)).fit(samples, y).predict_interval(samples)
