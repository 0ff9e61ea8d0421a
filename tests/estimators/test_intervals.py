import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.estimators.uncertainty.conformal import limit
from nsktr_jax.estimators.uncertainty.novelty import Subsample, are_unusual, learn_limits
from nsktr_jax.tune.folds import Folds
from problems import planted, spectra

X, Y, AMOUNTS = spectra(400)
NEW, NEW_Y, NEW_AMOUNTS = spectra(3000, seed=1)


@pytest.mark.slow
def test_intervals_cover_their_share_of_each_target_and_are_saved(tmp_path):
    new_y, shares = NEW_AMOUNTS[:, [5, 3]] * [1, 100], []
    # The promise is of the mean over training sets. With few samples, the smaller folds make it cautious.
    for seed in range(2, 8):
        samples, _, amounts = spectra(800, seed=seed)
        nk.save(nk.KruskalRegressor(1, "learned").fit(samples, amounts[:, [5, 3]] * [1, 100]), tmp_path / "model.npz")
        ends = (nk.load(tmp_path / "model.npz").predict_interval(NEW, level) for level in (0.5, 0.9))
        shares.append([((low <= new_y) & (new_y <= high)).mean(0) for low, high in ends])
    np.testing.assert_allclose(np.mean(shares, 0), [[0.5, 0.5], [0.9, 0.9]], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 4])
def test_sets_hold_the_true_class(classes):
    # Sets hold on average over training sets. Those of one training set miss their level by about 0.02.
    coverage = []
    for rng in map(np.random.default_rng, range(8)):
        y, new_y = (
            (levels[:, :classes] + rng.gumbel(size=(len(levels), classes))).argmax(1)
            for levels in (AMOUNTS, NEW_AMOUNTS)
        )
        model = nk.KruskalClassifier().fit(X, y)
        sets, rows = model.predict_set(NEW), np.arange(len(NEW))
        coverage.append(sets[rows, new_y].mean())
        assert sets[rows, model.predict(NEW)].all() and 1.1 < sets.sum(1).mean() < 0.9 * classes
    assert np.mean(coverage) == pytest.approx(0.9, abs=0.02)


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


def test_the_bootstrap_covers_what_a_strong_penalty_shrinks_away():
    covered, shrunk = [], []
    for seed in range(4):
        samples, y, coef = planted((10,), 120, rank=1, noise=0.5, seed=seed)
        model = nk.KruskalRegressor(1, nk.Penalty(ridge=30)).fit(samples, y)
        found = nk.bootstrap(model, samples, y, resamples=96)
        covered += list(((found.lower < coef) & (coef < found.upper))[coef != 0])
        shrunk += list((abs(model.coef_ - coef) > 2 * found.std)[coef != 0])
    assert np.mean(shrunk) > 0.3 and np.mean(covered) > 0.8


@pytest.mark.slow
def test_other_lamps_and_blanks_are_unusual_and_ordinary_samples_seldom():
    model = nk.KruskalRegressor().fit(X, Y)
    assert 0 < model.is_unusual(NEW).mean() < 0.05
    for other in (1.2 * NEW, NEW * np.linspace(0.9, 1.1, 60) + np.sin(np.arange(60)), 0 * NEW):
        assert model.is_unusual(other).mean() > 0.95
    samples, y, _ = planted()
    white = nk.KruskalRegressor(2, nk.Penalty(tv=2, ridge=0.5)).fit(samples, y)
    assert white.is_unusual(planted(count=1000, seed=1)[0]).mean() < 0.06 and white.is_unusual(2 * samples).all()


@pytest.mark.parametrize(
    ("count", "width", "rank"), [(20, 200, 0), (80, 48, 0), (80, 48, 2), (80, 1000, 3), (200, 2000, 0), (600, 48, 3)]
)
def test_training_samples_are_no_more_unusual_than_new_ones(count, width, rank):
    rng = np.random.default_rng(0)
    directions = np.eye(max(rank, 1), width)
    samples = rng.normal(size=(count + 1000, width)) + 20 * rng.normal(size=(count + 1000, rank)) @ directions[:rank]
    own, new = samples[:count], samples[count:]
    subsample = Subsample((width,), np.ones(count, bool))
    subsample(0, own)
    limits = learn_limits(subsample, None, None)
    assert are_unusual(limits, own).mean() <= are_unusual(limits, new).mean() + 0.01 < 0.11
    assert are_unusual(limits, 2 * new).mean() > 0.99
    if rank:
        assert are_unusual(limits, new + 7 * 20 * directions[0]).mean() > 0.95


def test_limits_of_pure_noise_are_saved(tmp_path):
    samples, y, _ = planted()
    nk.save(model := nk.KruskalRegressor(2, nk.Penalty(tv=2, ridge=0.5)).fit(samples, y), tmp_path / "model.npz")
    for one in (model, nk.load(tmp_path / "model.npz")):
        assert one.is_unusual(samples).mean() < 0.03 and one.is_unusual(2 * samples).all()


def test_limits_are_learned_from_many_folds_of_many_samples():
    samples = np.random.default_rng(0).normal(size=(600, 30))
    test = np.arange(600) % 7 == np.arange(7)[:, None]
    subsample = Subsample((30,), np.ones(600, bool))
    subsample(0, samples)
    limits = learn_limits(subsample, None, Folds(1.0 * ~test, 1.0 * test, np.arange(600)))
    assert are_unusual(limits, samples).mean() < 0.06 and are_unusual(limits, 3 * samples).all()
