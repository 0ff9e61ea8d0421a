"""Scores, intervals and limits come from samples that chose nothing."""

import jax
import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit, StratifiedKFold, TimeSeriesSplit

import nsktr_jax as nk
from nsktr_jax.evaluation import peers
from nsktr_jax.tensor.precision import precise
from nsktr_jax.tune.folds import inner_folds, make_folds
from nsktr_jax.tune.priors import choice
from problems import held_out_loss, planted, spectra, tuning_loss

X, Y, AMOUNTS = spectra(60)
NEW = spectra(1000, seed=1)[0]

pytestmark = pytest.mark.filterwarnings("ignore:.*only zero")


def noise(seed):
    """Smooth samples, classes that have nothing to do with them, and new samples."""
    rng = np.random.default_rng(seed)
    samples, new = (rng.standard_normal((count, 8, 30)).cumsum(2).cumsum(1).astype("f4") for count in (40, 500))
    return samples, rng.permutation(40) % 2, new


def weak_signal(count):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((count, 12)).cumsum(1).astype("f4")
    return samples, 0.1 * samples[:, 3] + rng.standard_normal(count)


@pytest.mark.slow
def test_noise_scores_as_chance_and_its_sets_cover():
    found = []
    for samples, y, new in map(noise, range(24)):
        model = nk.KruskalClassifier(penalty="learned").fit(samples, y)
        found.append([((model.cv_decision_ > 0) == y).mean(), model.predict_set(new).mean()])
    accuracy, coverage = np.mean(found, 0)
    assert accuracy == pytest.approx(0.5, abs=0.05) and coverage > 0.88


@precise
def test_rounding_drops_no_strength_where_a_fold_has_as_many_samples_as_a_ridge_has_steps():
    samples, y, _ = noise(1)
    flat = (samples - samples.mean(0)).reshape(40, -1)
    held = (np.arange(40) % 5 == np.arange(5)[:, None]).astype("f4")
    trial = choice.trial_of(y.astype("f4"), np.ones(40, "f4"), np.ones((40, 1), "f4"), 1 - held, held)
    assert np.count_nonzero(trial.train[0]) == choice._STEPS
    errors = jax.jit(lambda flat: choice.ridge_errors(flat, trial, 40 * choice._STRENGTHS.astype("f4")))
    jitters = 1 + 1e-6 * np.random.default_rng(0).standard_normal((60, *flat.shape), "f4")
    assert np.isfinite([errors(flat * jitter / flat.std() / 240**0.5) for jitter in jitters]).all()


@pytest.mark.slow
def test_a_fold_has_no_say_in_its_own_priors_and_strength():
    model = nk.KruskalRegressor(1, "learned", cv=[(np.arange(40), np.arange(40, 60))])
    noises = np.random.default_rng(0).normal(0, Y.std() / 2, (9, 60)) * (np.arange(60) >= 40)
    found = np.array([model.fit(X, Y + noise).cv_decision_[40:] for noise in noises])
    assert np.ptp(found, axis=0).max() < 0.01 * Y.std()


def say_of_a_fold(model, samples, y, fold, targets):
    """The most that any of a fold's own held-out predictions moves when the fold is given other targets."""
    other = y.copy()
    other[fold] = targets
    before = model.fit(samples, y).cv_decision_
    after = model.fit(samples, other).cv_decision_
    return abs(after - before)[fold].max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("samples", [X, planted()[0]], ids=["correlated", "uncorrelated"])
def test_on_noise_the_order_of_a_folds_targets_has_no_say_in_its_predictions(samples, seed):
    """Luck chooses the rank and the penalty here, so a choice that has seen the fold shows at once."""
    y = np.random.default_rng(seed).standard_normal(len(samples))
    fold = np.arange(len(samples) // 5)
    assert say_of_a_fold(nk.KruskalRegressor(cv=KFold(5)), samples, y, fold, y[fold[::-1]]) < 1e-3


@pytest.mark.slow
def test_on_noise_the_values_of_a_folds_targets_have_no_say_in_its_predictions():
    model = nk.KruskalRegressor(penalty="learned", cv=KFold(5))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = rng.standard_normal(60)
        for fold in np.split(np.arange(60), 5):
            assert say_of_a_fold(model, X, y, fold, 2 * rng.standard_normal(12)) < 1e-3


def test_rows_in_no_fold_change_no_held_out_prediction():
    cv = [(np.r_[:20], np.r_[40:60]), (np.r_[40:60], np.r_[:20])]
    other = np.r_[Y[:20], Y[39:19:-1], Y[40:]]
    first, second = (nk.KruskalRegressor(1, "learned", cv=cv).fit(X, y).cv_decision_ for y in (Y, other))
    np.testing.assert_allclose(first, second, atol=1e-3 * Y.std())


@pytest.mark.parametrize("cv", [2, 5, 12, LeaveOneOut(), TimeSeriesSplit(4, gap=3), ShuffleSplit(7, random_state=0)])
def test_inner_folds_lie_within_the_outer_training_rows_and_keep_groups_whole(cv):
    groups = np.arange(60) // 2 if isinstance(cv, int) else None
    folds = make_folds(cv, Y, False, groups, np.ones(60, bool), 0)
    for train in folds.train > 0:
        inner = inner_folds(folds, train).in_use()
        assert len(inner.test) > 0
        assert not (inner.train + inner.test)[:, ~train].any()
        for trained, tested in zip(inner.train > 0, inner.test > 0, strict=True):
            assert trained.any() and tested.any() and not {*folds.groups[trained]} & {*folds.groups[tested]}


@pytest.mark.slow
def test_the_peers_score_noise_as_chance():
    accuracies = []
    for seed in range(30):
        y = np.random.default_rng(seed).permutation(60) % 2
        folds, (_, peer) = (
            make_folds(StratifiedKFold(5, shuffle=True, random_state=0), y, True, None, np.ones(60, bool), 0),
            [*peers.Peers([X]).tuned(y, True, None)][1],
        )
        accuracies.append([(peer.held_out(folds, nests) == y).mean() for nests in (True, False)])
    nested, tuned = np.mean(accuracies, 0)
    assert nested == pytest.approx(0.5, abs=0.03) and tuned > nested + 0.04


def test_a_weight_counts_in_pls_as_copies_of_its_sample():
    flat, counts = X.reshape(60, -1).astype(float), np.arange(60) % 4
    wanted = PLSRegression(3, scale=False).fit(flat.repeat(counts, 0), Y.repeat(counts)).predict(flat)
    np.testing.assert_allclose([*peers._pls(flat, Y[:, None], 1.0 * counts)][2][:, 0], wanted, atol=1e-5)


def test_a_class_of_no_weight_leaves_the_others_balanced():
    y = np.digitize(Y, np.quantile(Y, [0.25, 0.8]))
    weights = nk.KruskalClassifier(class_weight="balanced")._encode(y, 1.0 * (y != 2))[1]
    np.testing.assert_allclose(np.bincount(y, weights), [24, 24, 0])


CLASSES = np.digitize(Y, np.quantile(Y, [0.4, 0.8]))
LAST_CLASS_IN_ONE_GROUP = np.where(CLASSES == 2, 60, np.arange(60))


def test_a_class_that_one_fold_never_sees_is_named():
    with pytest.warns(UserWarning, match=r"no sample of to train on: \[2\]") as caught:
        model = nk.KruskalClassifier(penalty="learned").fit(X, CLASSES, groups=LAST_CLASS_IN_ONE_GROUP)
    assert caught[0].filename == __file__
    chances = model.predict_proba(X)[:, 2]
    assert chances[CLASSES == 2].mean() > max(0.25, chances[CLASSES < 2].mean())


@pytest.mark.filterwarnings("ignore:.*no sample of to train on")
def test_a_class_that_one_fold_never_sees_is_still_predicted():
    model = nk.KruskalClassifier(penalty="learned").fit(X, CLASSES, groups=LAST_CLASS_IN_ONE_GROUP)
    assert (model.predict(X)[CLASSES == 2] == 2).mean() > 0.7
    np.testing.assert_array_equal(np.isnan(model.cv_decision_).any(1), CLASSES == 2)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["learned", "ridge"])
def test_beyond_1000_samples_the_held_out_predictions_are_those_of_the_tuning(penalty):
    samples, y = weak_signal(1001)
    model = nk.KruskalRegressor(1, penalty).fit(samples, y)
    assert held_out_loss(model, y) == pytest.approx(tuning_loss(model), rel=1e-5)


@pytest.mark.slow
def test_on_1000_samples_the_held_out_predictions_are_not_those_of_the_tuning():
    samples, y = weak_signal(1000)
    model = nk.KruskalRegressor(1, "learned").fit(samples, y)
    assert held_out_loss(model, y) != pytest.approx(tuning_loss(model), rel=1e-5)


def test_without_outer_folds_the_model_is_the_same_and_has_no_held_out_scores():
    nested, plain = (nk.KruskalRegressor(1, "learned", outer_folds=flag).fit(X, Y) for flag in (True, False))
    np.testing.assert_array_equal(nested.coef_, plain.coef_)
    assert np.isfinite(nested.cv_decision_).all() and plain.cv_decision_ is None
    with pytest.raises(ValueError, match="outer_folds"):
        plain.predict_interval(X)
    with pytest.raises(ValueError, match="outer_folds must be"):
        nk.KruskalRegressor(outer_folds="yes").fit(X, Y)


def test_the_bootstrap_gives_no_intervals_for_coefficients_under_learned_priors():
    found = nk.bootstrap(nk.KruskalRegressor(1, "learned").fit(X, Y), X, Y, resamples=2)
    with pytest.raises(ValueError, match="Under learned priors"):
        np.shape(found.lower)


@pytest.mark.parametrize("gains", [[0], [0, 0, 0, 0], [3], [2, 2, 2], [0, 10]], ids=str)
def test_outliers_in_training_do_not_blind_is_unusual(gains):
    spoiled = X * np.r_[gains, np.ones(60 - len(gains))].reshape(-1, 1, 1).astype("f4")
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=1.0)).fit(spoiled, Y)
    assert model.is_unusual(spoiled)[: len(gains)].all() and model.is_unusual(NEW).mean() < 0.1
    assert min(model.is_unusual(gain * NEW).mean() for gain in (0, 1.5, 2)) > 0.95


def test_is_unusual_keeps_replicates_together_as_the_given_folds_do():
    groups, shares = np.arange(60) // 3, []
    for seed in range(6):
        scans = spectra(20, seed=seed + 2)[0].repeat(3, 0)
        model = nk.KruskalRegressor(1, nk.Penalty(ridge=1.0), cv=list(GroupKFold(5).split(X, Y, groups)))
        shares.append(model.fit(scans, Y).is_unusual(NEW).mean())
    assert np.mean(shares) < 0.2


@pytest.mark.parametrize("mark", [np.finfo("f4").min, 9.97e36, 1e20])
@pytest.mark.parametrize("name", ["X", "y", "covariates"])
def test_a_no_data_value_without_its_tag_is_refused_by_sample(name, mark):
    given = {"X": X.copy(), "y": Y.copy(), "covariates": AMOUNTS[:, :2].copy()}
    given[name].reshape(60, -1)[37, 0] = mark
    with pytest.raises(ValueError, match=rf"{name} contains .*e\+\d\d in sample 37.*no data"):
        nk.KruskalRegressor().fit(**given)
