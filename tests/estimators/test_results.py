"""A result of the pure functions is a model: batches can be indexed, and one becomes an estimator."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit, softmax

import nsktr_jax as nk
from nsktr_jax import plots
from problems import error, planted, spectra

X, Y, COEF = planted()
Y = Y.astype("f4")
RIDGE = nk.Penalty(ridge=1.0)


@pytest.mark.parametrize("tucker", [False, True])
def test_a_batch_of_models_is_what_vmap_makes_of_its_members(tucker):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((3, 5, length, 2), "f4") for length in (10, 8)]
    rest = rng.standard_normal((3, 5), "f4"), rng.standard_normal((3, 5, 1), "f4")
    batch = nk.Tucker(factors, rng.standard_normal((3, 5, 2, 2), "f4"), *rest) if tucker else nk.Kruskal(factors, *rest)
    one, outputs = batch[2][4], nk.MultiOutput(batch)
    assert batch.coef.shape == outputs.coef.shape == (3, 5, 10, 8) and len(list(batch)) == 3
    np.testing.assert_allclose(batch.coef[2, 4], one.coef, atol=1e-5)
    np.testing.assert_allclose(batch(X, Y)[2, 4], one(X, Y), atol=1e-4)
    np.testing.assert_allclose(outputs(X, Y)[2, :, 4], one(X, Y), atol=1e-4)
    np.testing.assert_allclose(outputs[2](X, Y)[:, 4], one(X, Y), atol=1e-4)
    with pytest.raises(IndexError, match="3 members"):
        batch[3]
    with pytest.raises(TypeError, match="Only a batch"):
        one[0]


def test_a_member_of_a_batch_is_saved_drawn_and_resampled(tmp_path):
    batch = jax.vmap(lambda y: nk.fit(X, y, 2, RIDGE))(np.stack([Y, 2 * Y, -Y]))
    with pytest.raises(ValueError, match=r"batch of 3.*batch\[0\]"):
        nk.as_estimator(batch)
    nk.save(nk.as_estimator(pickle.loads(pickle.dumps(batch))[2]), tmp_path / "model.npz")
    model = nk.load(tmp_path / "model.npz")
    assert (model.rank_, model.penalty_) == (2, [RIDGE] * 2) and model.converged_
    np.testing.assert_allclose(model.predict(X), batch.model(X)[2], atol=1e-3)
    drawn = plots.plot_factors(model, ax=Figure().subplots()).lines[1].get_ydata()
    np.testing.assert_allclose(drawn, batch.model.factors[1][2, :, 0], atol=1e-6)
    wanted = nk.bootstrap(nk.KruskalRegressor(2, RIDGE).fit(X, -Y), X, -Y, resamples=16)
    assert error(nk.bootstrap(model, X, -Y, resamples=16).std, wanted.std) < 0.05
    with pytest.raises(ValueError, match="outer_folds=True"):
        model.predict_interval(X)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_classes_get_their_names(count, tmp_path):
    codes, names = np.digitize(Y, np.quantile(Y, np.arange(1, count) / count)), ["ash", "beech", "oak"][:count]
    result = nk.fit_cv(X, np.eye(count, dtype="f4")[codes], 1, "ridge", loss="multinomial", outer_folds=True)
    nk.save(nk.as_estimator(result, classes=names), tmp_path / "model.npz")
    model = nk.load(tmp_path / "model.npz")
    np.testing.assert_allclose(model.predict_proba(X), softmax(np.asarray(result.model(X)), 1), atol=1e-4)
    assert model.score(X, np.array(names)[codes]) > 0.8 and model.predict_set(X)[np.arange(120), codes].mean() > 0.9
    with pytest.raises(ValueError, match="sorted order"):
        nk.as_estimator(result, classes=names[::-1])


@pytest.mark.slow
def test_the_estimator_has_the_results_loss():
    logistic = nk.fit(X, np.sign(Y), 1, RIDGE, loss="logistic")
    np.testing.assert_allclose(nk.as_estimator(logistic).predict_proba(X)[:, 1], expit(logistic.model(X)), atol=1e-4)
    counts = nk.fit(X, np.round(np.exp(Y / Y.std())), 1, RIDGE, loss="poisson", intercept=False)
    np.testing.assert_allclose(nk.as_estimator(counts).predict(X), np.exp(counts.model(X)), rtol=1e-4)
    assert not nk.as_estimator(counts).fit_intercept
    assert nk.as_estimator(nk.fit(X, Y, 1, RIDGE, loss="huber", delta=2.5)).delta_ == 2.5


@pytest.mark.slow
@pytest.mark.parametrize("targets", [[5], [5, 3]])
def test_an_average_has_the_estimators_intervals_and_bootstrap(targets):
    samples, _, amounts = spectra()
    y = amounts[:, targets].squeeze().astype("f4")
    ours = nk.as_estimator(nk.fit_cv(samples, y, "auto", "auto", outer_folds=True))
    theirs = nk.KruskalRegressor().fit(samples, y)
    assert error(ours.predict_interval(samples), np.array(theirs.predict_interval(samples))) < 5e-3
    assert error(*(nk.bootstrap(model, samples, y, resamples=8).std for model in (ours, theirs))) < 0.02


def test_a_map_is_that_of_the_result():
    scene = np.random.default_rng(0).standard_normal((9, 7, 8), "f4")
    result = nk.fit(X[:, 0], Y, 1, RIDGE)
    found = nk.predict_map(nk.as_estimator(result), scene)
    np.testing.assert_allclose(found, result.model(scene.reshape(-1, 8)).reshape(9, 7), atol=1e-4)


def test_a_failed_fit_is_refused():
    with pytest.raises(ValueError, match="has failed"):
        nk.as_estimator(jax.jit(lambda y: nk.fit(X, y, 2, RIDGE))(Y * np.nan))
    with pytest.raises(ValueError, match="takes a result"):
        nk.as_estimator(nk.Kruskal([np.ones((3, 1))]))
