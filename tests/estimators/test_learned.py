"""The default fit on correlated data."""

import contextlib

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import RidgeCV
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import nsktr_jax as nk
from nsktr_jax.evaluation.peers import Peers
from nsktr_jax.solve import running
from nsktr_jax.tensor.compiling import Program, is_tracing
from nsktr_jax.tune import search, sketch
from nsktr_jax.tune.folds import make_folds
from nsktr_jax.tune.priors import coordinates, plan
from problems import (
    LogCosh,
    error,
    held_out_loss,
    lowered_programs,
    outer_sum,
    planted,
    spectra,
    three_entries,
    tuning_loss,
)
from processes import start

X, Y, AMOUNTS = spectra()
NEW, NEW_Y, NEW_AMOUNTS = spectra(1000, seed=1)


def rmse(predicted, y=NEW_Y):
    return np.sqrt(np.mean((predicted - y) ** 2))


def test_it_beats_a_tuned_ridge_and_its_attributes_are_the_model(tmp_path):
    model, ridge = nk.KruskalRegressor().fit(X, Y), RidgeCV(np.logspace(-3, 5, 30)).fit(X.reshape(150, -1), Y)
    assert model.converged_ and rmse(model.predict(NEW)) < 0.95 * rmse(ridge.predict(NEW.reshape(1000, -1)))
    np.testing.assert_allclose(outer_sum(model.factors_), model.coef_, atol=1e-12)
    np.testing.assert_allclose(np.tensordot(NEW, model.coef_, 2) + model.intercept_, model.predict(NEW), atol=1e-9)
    table = model.cv_results_
    # The outer folds tune afresh, so their loss is near that of the tuning, but is not the same number.
    assert 1e-3 < abs(tuning_loss(model) / held_out_loss(model, Y) - 1) < 0.2
    assert model.penalty_[1].terms[0].description in table["terms"][table["chosen"]][0]
    nk.save(model, tmp_path / "model.npz")
    loaded = nk.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(loaded.predict(NEW), model.predict(NEW))
    np.testing.assert_array_equal(loaded.penalty_[1].terms[0].basis, model.penalty_[1].terms[0].basis)
    assert rmse(nk.KruskalRegressor(2, loaded.penalty_).fit(X, Y).predict(NEW)) < 1.5 * rmse(model.predict(NEW))


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 3, 6])
def test_a_given_rank_is_obeyed(rank):
    assert nk.KruskalRegressor(rank, "learned").fit(X, Y).factors_[1].shape == (60, rank)
    assert nk.KruskalClassifier(rank).fit(X, AMOUNTS[:, :3].argmax(1)).factors_[1].shape == (3, 60, rank)


@pytest.mark.slow
def test_units_offsets_covariates_and_samples_of_no_weight_change_nothing():
    options = {"penalty": "learned", "cv": [(np.r_[:100], np.r_[100:150]), (np.r_[50:150], np.r_[:50])]}
    extra = np.random.default_rng(0).normal(2000, 1, 150)
    plain = nk.KruskalRegressor(**options).fit(X, Y + extra, covariates=extra)
    assert plain.covariate_coef_ == pytest.approx([1], abs=0.05)
    assert rmse(plain.predict(NEW, np.full(1000, 2000)) - 2000) < 0.3
    weights, junk = np.arange(160) < 150, np.r_[:150, :10]
    y = np.where(weights, 1e6 * (Y + extra)[junk] + 1e9, 0)
    other = nk.KruskalRegressor(**options).fit(
        X[junk] * 1e-3 + np.float64(7), y, sample_weight=5 * weights, covariates=extra[junk]
    )
    assert error(other.coef_ / 1e9, plain.coef_) < 0.02
    assert nk.KruskalRegressor(fit_intercept=False, **options).fit(X, Y).intercept_ == 0


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.slow
def test_probabilities_are_calibrated(classes):
    rng = np.random.default_rng(0)
    samples, _, amounts = spectra(600, seed=2)
    truth = softmax(2 * NEW_AMOUNTS[:, :classes], 1)
    y, new_y = (
        (2 * levels[:, :classes] + rng.gumbel(size=(len(levels), classes))).argmax(1)
        for levels in (amounts, NEW_AMOUNTS)
    )
    model = nk.KruskalClassifier().fit(samples, y)
    assert model.link_ == "softmax" and log_loss(new_y, model.predict_proba(NEW)) < 1.1 * log_loss(new_y, truth)


def test_separable_classes_converge():
    y, new_y = np.arange(150) % 3, np.arange(1000) % 3
    bumps = 5 * np.eye(60)[[10, 30, 50]][:, None]
    model = nk.KruskalClassifier().fit(X + bumps[y], y)
    assert model.converged_ and 1e-5 < log_loss(new_y, model.predict_proba(NEW + bumps[new_y])) < 0.03


@pytest.mark.slow
def test_sparse_factors_still_win_on_correlated_samples():
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((120, 10, 8))
    samples = (samples + np.roll(samples, 1, 1) / 2).astype("f4")
    coef = np.outer(np.eye(10)[[2, 7]].sum(0), np.eye(8)[[1, 4]].sum(0))
    y = np.tensordot(samples, coef, 2) + 0.3 * rng.standard_normal(120)
    model = nk.KruskalRegressor().fit(samples, y)
    assert model.rank_ == 1 and {"low rank", "path"} <= set(model.cv_results_["step"])
    assert error(model.coef_, coef) < 0.8 * error(nk.KruskalRegressor(penalty="learned").fit(samples, y).coef_, coef)


@pytest.mark.slow
def test_a_prior_is_tuned_beside_other_families_and_a_constraint():
    samples, y, coef = planted()
    model = nk.KruskalRegressor(2, ["learned", "tv"], nonneg=True).fit(samples, y)
    assert isinstance(model.penalty_[0].terms[0], nk.Prior) and model.penalty_[1].tv > 0
    assert model.coef_.min() >= 0 and error(model.coef_, coef) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        nk.KruskalRegressor(loss="huber"),
        nk.KruskalRegressor(loss=LogCosh()),
        nk.KruskalRegressor(2, "learned", loss="quantile"),
        nk.TuckerRegressor(2),
    ],
)
def test_every_loss_and_model_is_fitted_in_the_priors_basis(model):
    model.fit(X, Y)
    assert model.cv_results_["step"][model.cv_results_["chosen"]] == "final"
    assert rmse(model.predict(NEW)) < 1.3 * rmse(nk.KruskalRegressor().fit(X, Y).predict(NEW))
    assert np.isfinite(nk.bootstrap(model, X, Y, resamples=2).std).all()


@pytest.mark.slow
def test_a_constrained_mode_keeps_its_entries_while_the_other_is_compressed(monkeypatch):
    shapes, real = set(), running._resident_slice
    monkeypatch.setattr(
        running, "_resident_slice", lambda samples, *rest: shapes.add(samples.shape[1:]) or real(samples, *rest)
    )
    samples, new = (np.repeat(array, 3, 2) for array in (X, NEW))
    model = nk.KruskalRegressor(1, "learned", nonneg=[True, False]).fit(samples, Y)
    assert shapes == {(4, 64)} and model.factors_[0].min() >= 0 and isinstance(model.penalty_[1].terms[0], nk.Prior)
    assert error(model.predict(new), nk.KruskalRegressor(1, model.penalty_).fit(samples, Y).predict(new)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_streamed_samples_give_the_same_fit(seed, tmp_path):
    samples, y, _ = spectra(seed=seed)
    np.save(tmp_path / "X.npy", samples)
    whole = nk.KruskalRegressor().fit(samples, y)
    streamed = nk.KruskalRegressor(memory=20_000).fit(np.load(tmp_path / "X.npy", "r"), y)
    assert error(streamed.predict(NEW), whole.predict(NEW)) < 2e-3


@pytest.mark.slow
def test_streamed_samples_give_the_same_sparse_fit():
    whole = nk.KruskalRegressor().fit(*three_entries())
    streamed = nk.KruskalRegressor(memory=30_000).fit(*three_entries())
    assert error(streamed.coef_, whole.coef_) < 0.02


@pytest.mark.slow
def test_large_samples_are_sketched_and_cut(monkeypatch):
    samples, y, _ = spectra(200, (4, 61))
    new, whole = spectra(1000, (4, 61), 1)[0], rmse(nk.KruskalRegressor().fit(X, Y).predict(NEW))
    monkeypatch.setattr(sketch, "_SKETCHED", 40)
    monkeypatch.setattr(sketch, "_MOST_SURVEYED", 128)
    monkeypatch.setattr(plan, "_KEPT", 20)
    monkeypatch.setattr(plan, "_RIDGE_NUMBERS", 128 * 70)
    monkeypatch.setattr(coordinates, "_STRONGEST", 60)
    monkeypatch.setattr(coordinates, "_COMPONENTS", 40)
    assert rmse(nk.KruskalRegressor(penalty="learned").fit(samples, y).predict(new)) < 1.3 * whole


@pytest.mark.slow
def test_an_interrupted_search_resumes(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    whole, model = nk.KruskalRegressor().fit(X, Y), nk.KruskalRegressor(checkpoint=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(search, "outer_folds", interrupt)
        model.fit(X, Y)
    with program_calls(monkeypatch) as calls:
        model.fit(X, Y)
    np.testing.assert_array_equal(model.coef_, whole.coef_)
    np.testing.assert_array_equal(model.cv_decision_, whole.cv_decision_)
    assert calls.count("choose") == 5 and "assemble" not in calls


@contextlib.contextmanager
def program_calls(monkeypatch):
    """The names of the programs that are run, and not only traced."""
    calls, real = [], Program.__call__

    def counted(program, *args, **static):
        calls.extend([] if is_tracing(args) else [program.__name__])
        return real(program, *args, **static)

    with monkeypatch.context() as patch:
        patch.setattr(Program, "__call__", counted)
        yield calls


@pytest.mark.slow
@pytest.mark.parametrize("classes", [False, True])
def test_a_search_compiles_few_programs_and_a_like_data_set_none(classes, monkeypatch):
    def compiled(count, seed, noise):
        samples, y, amounts = spectra(count, (3, 54), seed)
        samples += noise * np.random.default_rng(seed).standard_normal(samples.shape, "f4")
        model = (nk.KruskalClassifier if classes else nk.KruskalRegressor)(penalty="learned")
        with lowered_programs() as names, program_calls(monkeypatch) as calls:
            model.fit(samples, amounts[:, :3].argmax(1) if classes else y)
        # Paths end sooner on samples that are mostly noise.
        assert len(model.cv_results_["loss"]) > (10 if noise else 15) and 20 < len(calls) <= 50
        return names

    first = compiled(190, 0, 0)
    assert sum("fit_table" in name for name in first) == 2 and len(first) <= 10
    assert compiled(170, 1, 0) == compiled(180, 2, 20) == []


FIRST_DEFAULT_FIT = """
import nsktr_jax as nk, problems
with problems.lowered_programs() as names:
    nk.KruskalRegressor().fit(*problems.spectra()[:2])
np.save(sys.argv[1], names)
"""


@pytest.mark.slow
def test_the_default_search_compiles_few_programs(tmp_path):
    """In a new process, where no earlier test has compiled any of them."""
    start(FIRST_DEFAULT_FIT, tmp_path / "names.npy").wait(300)
    assert 0 < len(np.load(tmp_path / "names.npy")) <= 20


@pytest.mark.slow
def test_the_bootstrap_refits_the_average(withheld):
    model = nk.KruskalRegressor().fit(X, Y)
    found = nk.bootstrap(model, X, Y, resamples=30)
    [summary] = withheld
    assert ((summary.coef.lower <= model.coef_) & (model.coef_ <= summary.coef.upper)).mean() > 0.9
    for factor, (lower, upper) in zip(model.factors_, found.factors, strict=True):
        assert ((lower <= factor) & (factor <= upper)).mean() > 0.9
    assert 0 < np.linalg.norm(found.std) < np.linalg.norm(model.coef_)


def test_the_flat_peers_are_as_good_as_scikit_learns():
    folds, ridge = make_folds(5, Y, False, None, np.ones(150, bool), 0), RidgeCV(np.logspace(-3, 5, 30))
    wanted = rmse(ridge.fit(X.reshape(150, -1), Y).predict(NEW.reshape(1000, -1)))
    found = dict(Peers([X, NEW]).tuned(Y, False, None))
    assert list(found) == ["ridge", "PLS", "RBF kernel"]
    kernel = make_pipeline(StandardScaler(), KernelRidge(1e-3, kernel="rbf", gamma=1 / (16 * X[0].size)))
    theirs = rmse(kernel.fit(X.reshape(150, -1), Y).predict(NEW.reshape(1000, -1)))
    assert rmse(found.pop("RBF kernel").predicted(folds)) < 1.2 * theirs
    for peer in found.values():
        assert rmse(peer.predicted(folds)) < 1.1 * wanted
        assert 0.8 * wanted < rmse(peer.held_out(folds, nests=True), Y) < 1.4 * wanted
    for _, peer in Peers([X, NEW]).tuned(Y > 0, True, None):
        predicted = peer.predicted(folds)
        assert (predicted == (NEW_Y > 0)).mean() > 0.8


@pytest.mark.slow
def test_separable_classes_converge_under_a_group_penalty():
    y = np.arange(150) % 3
    model = nk.KruskalClassifier(1, "group").fit(X + 5 * np.eye(60, dtype="f4")[[10, 30, 50]][y, None], y)
    assert model.converged_ and (model.cv_decision_.argmax(1) == y).all()
