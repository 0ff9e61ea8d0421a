"""Kernels beside the tensor model."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.kernel_ridge import KernelRidge

import nsktr_jax as nk
from nsktr_jax import plots
from nsktr_jax.tune.kernels import ridges
from problems import planted, spectra

BANDS = [2, 7, 11]
RIDGE = {"rank": 1, "penalty": nk.Penalty(ridge=1.0)}


def of_three_bands(count, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, 3, 14)).astype("f4")
    first, second, third = X[:, :, BANDS].sum(1).T / 3**0.5
    return X, first * second + np.sin(2 * third) + 0.1 * rng.standard_normal(count)


X, Y = of_three_bands(400)
NEW, NEW_Y = of_three_bands(500, 1)


@pytest.fixture(scope="module")
def model():
    return nk.KruskalRegressor(**RIDGE, nonlinear=True).fit(X, Y)


def rmse(predicted, y):
    return np.sqrt(np.mean((predicted - y) ** 2))


def test_a_function_of_three_bands_is_learned_and_its_bands_are_drawn(model):
    flat = KernelRidge(0.1, kernel="rbf", gamma=1 / 84).fit(X.reshape(400, -1), Y).predict(NEW.reshape(500, -1))
    assert rmse(model.predict(NEW), NEW_Y) < 0.5 * rmse(flat, NEW_Y) and model.nonlinear_share_ > 0.9
    assert rmse(model.cv_decision_, Y) > 0.9 * rmse(model.predict(NEW), NEW_Y)
    low, high = model.predict_interval(NEW)
    assert 0.87 < np.mean((low <= NEW_Y) & (high >= NEW_Y)) < 0.98
    weights = plots.plot_metric(model, ax=Figure().subplots()).lines[-1].get_ydata()
    assert sorted(np.argsort(weights)[-3:]) == BANDS and np.delete(weights, BANDS).max() < weights[BANDS].min() / 2


def test_a_prediction_survives_saving_and_depends_on_its_sample_alone(model, tmp_path):
    with pytest.warns(UserWarning, match="needs its training samples"):
        nk.save(model, tmp_path / "model.npz")
    for other in nk.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(other.predict(NEW[::-7]), model.predict(NEW)[::-7], rtol=0, atol=1e-9)
        assert other.nonlinear and other.nonlinear_share_ == model.nonlinear_share_


def test_a_linear_signal_keeps_its_linear_model():
    samples, y, _ = planted((3, 14), 400, rank=1)
    ours, linear = (nk.KruskalRegressor(**RIDGE, cv=5, nonlinear=flag).fit(samples, y) for flag in (True, False))
    np.testing.assert_array_equal(ours.predict(NEW), linear.predict(NEW))
    assert ours.nonlinear_share_ == 0 and "kernel" in ours.cv_results_["step"]
    with pytest.raises(ValueError, match="no kernel improved"):
        plots.plot_metric(ours)


def test_the_tensor_part_keeps_a_strong_linear_signal():
    coef = np.outer([1, -1, 0], np.hanning(14))
    y, new_y = (np.tensordot(part, coef, 2) + part[:, 2, 0] ** 2 for part in (X, NEW))
    found = nk.KruskalRegressor(**RIDGE, nonlinear=True).fit(X, y)
    assert found.score(NEW, new_y) > 0.93 and 0.08 < found.nonlinear_share_ < 0.25
    assert np.corrcoef(found.coef_.ravel(), coef.ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_a_curved_function_of_one_pixel_among_like_neighbours_is_found():
    def draw(count, seed):
        rng = np.random.default_rng(seed)
        amounts = rng.uniform(0, 1, (count, 1, 1, 3)) + rng.uniform(0, 1, (count, 5, 5, 3))
        samples = amounts @ np.exp(-(np.subtract.outer([8, 15, 22], np.arange(30)) ** 2) / 30)
        first, second, third = amounts[:, 2, 2].T
        return (samples + rng.normal(0, 0.01, samples.shape)).astype("f4"), first / (first + second + third)

    (samples, y), (new, new_y) = draw(200, 0), draw(500, 1)
    found, linear = (nk.KruskalRegressor(nonlinear=flag).fit(samples, y) for flag in (True, False))
    assert rmse(found.predict(new), new_y) < 0.5 * rmse(linear.predict(new), new_y)
    assert rmse(found.cv_decision_, y) < 0.7 * rmse(linear.cv_decision_, y)


def test_noise_gets_no_better_score():
    for seed in range(3):
        y = np.random.default_rng(seed).permutation(Y)
        assert rmse(nk.KruskalRegressor(**RIDGE, nonlinear=True).fit(X, y).cv_decision_, y) > 0.99 * y.std()


@pytest.mark.slow
def test_samples_of_no_weight_or_in_no_fold_have_no_say():
    weights, spoilt = 1.0 * (np.arange(400) % 10 > 0), np.arange(400) % 10 == 0
    fits = [
        nk.KruskalRegressor(**RIDGE, nonlinear=True).fit(
            X + shift * spoilt[:, None, None].astype("f4"), Y + shift * spoilt, sample_weight=weights
        )
        for shift in (0, 9)
    ]
    np.testing.assert_allclose(*(one.predict(NEW) for one in fits), atol=1e-3)
    halves = nk.KruskalRegressor(**RIDGE, nonlinear=True, cv=[(np.arange(300), np.arange(300, 400))]).fit(X, Y)
    assert np.isnan(halves.cv_decision_[:300]).all() and halves.score(NEW, NEW_Y) > 0.7


@pytest.mark.slow
def test_targets_covariates_a_baseline_and_streaming():
    age = np.random.default_rng(2).normal(2000, 9, (900, 1))
    y = np.stack([1e6 * np.r_[Y, NEW_Y] + 1e5 * age[:, 0], np.r_[X, NEW][:, :, 0].sum(1)], 1)
    counts = np.round(1e4 + 100 * np.r_[X, NEW]).astype("u2")
    found = nk.KruskalRegressor(**RIDGE, nonlinear=True, memory=60_000).fit(counts[:400], y[:400], covariates=age[:400])
    assert found.score(counts[400:], y[400:], covariates=age[400:]) > 0.9
    assert found.covariate_coef_[0, 0] == pytest.approx(1e5, rel=0.1) and found.nonlinear_share_[0] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_classes_that_no_plane_parts(classes):
    samples, _, amounts = spectra(600, (4, 30))
    radius = np.hypot(amounts[:, 2], amounts[:, 8])
    y = np.digitize(radius, np.quantile(radius, np.arange(1, classes) / classes))
    found = nk.KruskalClassifier(nonlinear=True).fit(samples[:300], y[:300])
    assert found.score(samples[300:], y[300:]) > 0.3 + 1 / classes
    assert abs(found.predict_proba(samples[300:]).max(1).mean() - found.score(samples[300:], y[300:])) < 0.1
    assert found.predict_set(samples[300:])[np.arange(300), y[300:]].mean() > 0.86


def test_with_every_sample_a_landmark_it_is_kernel_ridge_regression(float64):
    points, y, landmarks = X[:60].astype(float), Y[:60], ridges.Landmarks(np.arange(60), np.ones(60))
    geometry, kernel = ridges.geometry_of(points, landmarks, None), np.array([0.5, 0])
    features, root = ridges.features_of(geometry, landmarks, kernel)
    path = ridges.path_of(features, root, landmarks, y[None], np.ones(60), np.ones((60, 1)))
    centring = np.eye(60) - 1 / 60
    gram = centring @ np.exp(-np.asarray(geometry.squares) / 0.5) @ centring
    wanted = KernelRidge(ridges.STRENGTHS[5] * np.trace(gram), kernel="precomputed").fit(gram, y).predict(gram)
    np.testing.assert_allclose(path.eta[5, 0], wanted + y.mean(), atol=1e-4)

    def fitted(place):
        return jax.numpy.exp(-((geometry.places - place[None]) ** 2).sum((1, 2)) / 0.5) @ path.coef[5, 0]

    gradients = np.asarray(jax.vmap(jax.grad(fitted))(geometry.places))
    values, vectors = ridges.gradient_spectra(geometry, landmarks, kernel, path.coef[5], None)[1]
    found, wanted = vectors @ np.diag(values) @ vectors.T, np.einsum("nij,nik->jk", gradients, gradients)
    np.testing.assert_allclose(found / np.trace(found), wanted / np.trace(wanted), atol=1e-9)


@pytest.mark.parametrize("given", [{"loss": "huber"}, {"fit_intercept": False}, {"nonlinear": "yes"}])
def test_what_it_cannot_take_is_named(given):
    with pytest.raises(ValueError, match=f"{[*given][0]}(=| must)"):
        nk.KruskalRegressor(**{"nonlinear": True} | given).fit(X, Y)


def test_the_bootstrap_refuses_it(model):
    with pytest.raises(ValueError, match="nonlinear=True"):
        nk.bootstrap(model, X, Y)
