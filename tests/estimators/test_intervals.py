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
        coverage.append([sets[new_y == label, label].mean() for label in range(classes)])
        assert sets[rows, model.predict(NEW)].all() and 1.1 < sets.sum(1).mean() < 0.9 * classes
    # A class has about a hundred errors, and the likeliest class is always in the set. Both add a little.
    np.testing.assert_allclose(np.mean(coverage, 0), 0.91, atol=0.03)


@pytest.mark.slow
def test_sets_hold_a_rare_class_at_their_level():
    def draw(count, rng):
        is_rare = np.arange(count) % 20 == 0
        return (rng.normal(size=(count, 4, 6)) + 0.25 * is_rare[:, None, None]).astype("f4"), is_rare

    held = []
    for rng in map(np.random.default_rng, range(10)):
        model, (new, is_rare) = nk.KruskalClassifier(1, "ridge").fit(*draw(400, rng)), draw(4000, rng)
        sets = model.predict_set(new, 0.9)
        held.append([sets[~is_rare, 0].mean(), sets[is_rare, 1].mean(), sets[~is_rare, 1].mean()])
    common, rare, needless = np.mean(held, 0)
    assert common > 0.88 and rare > 0.85 and needless < 0.9


def test_a_class_with_too_few_samples_is_in_every_set(tmp_path):
    samples, y, _ = planted()
    labels = np.where(y.argsort().argsort() < 8, 0, np.where(y < np.median(y), 1, 2))
    nk.save(nk.KruskalClassifier(1, nk.Penalty(ridge=1.0), cv=4).fit(samples, labels), tmp_path / "model.npz")
    model = nk.load(tmp_path / "model.npz")
    assert model.predict_set(samples, 0.9).all(0).tolist() == [True, False, False]
    assert not model.predict_set(samples, 0.8).all(0).any()


@pytest.mark.slow
def test_intervals_for_counts_hold_at_low_rates_and_at_high_ones():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(6000, 5)).astype("f4")
    rates = np.exp(3 + samples[:, 0])
    counts = rng.poisson(rates)
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=0.1), loss="poisson", cv=5).fit(samples[:1000], counts[:1000])
    low, high = model.predict_interval(samples[1000:])
    is_held, thirds = (low <= counts[1000:]) & (counts[1000:] <= high), np.array_split(rates[1000:].argsort(), 3)
    assert [is_held[rows].mean() for rows in thirds] == pytest.approx([0.9] * 3, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["ridge", "learned"])
def test_intervals_for_a_covariate_that_goes_with_the_samples_cover(penalty):
    covered, (many, amount, _) = [], spectra(5000, (40,), 99)
    coef = np.linalg.lstsq(many - many.mean(0), amount)[0]
    for seed in range(40):
        rng = np.random.default_rng(seed)
        samples, _, amounts = spectra(150, (40,), seed)
        age = (amounts[:, 5:6] / amounts[:, 5].std() + rng.normal(size=(150, 1))) / 2
        y = samples @ coef + 0.5 * age[:, 0] + rng.normal(0, 0.3, 150)
        model = nk.KruskalRegressor(1, penalty, outer_folds=False).fit(samples, y, covariates=age)
        low, high = nk.bootstrap(model, samples, y, covariates=age, resamples=96).covariate_coef
        covered.append(low[0] < 0.5 < high[0])
    assert np.mean(covered) >= 0.9


def test_the_intercepts_interval_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    samples, age = rng.normal(50, 1, (300, 3)), rng.normal(2000, 5, (300, 1))
    y = 1e4 + samples @ [1, 2, 3] + 0.5 * age[:, 0] + rng.normal(size=300)
    model = nk.KruskalRegressor(1, None).fit(samples, y, covariates=age)
    found = nk.bootstrap(model, samples, y, covariates=age, resamples=400)
    design = np.column_stack([np.ones(300), age, samples])
    inverse = np.linalg.pinv(design)
    estimates = inverse @ y
    # White's standard errors, which a bootstrap of samples estimates.
    errors = np.sqrt(inverse**2 @ (y - design @ estimates) ** 2)
    for ends, estimate, deviation in zip((found.intercept, found.covariate_coef), estimates, errors, strict=False):
        np.testing.assert_allclose((np.ravel(ends) - estimate) / deviation, [-1.96, 1.96], atol=0.4)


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
