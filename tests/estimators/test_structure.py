"""Sparse and piecewise-constant fits of long smooth modes, and averages in few components."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import RidgeCV

import nsktr_jax as nk
from nsktr_jax import plots
from nsktr_jax.tensor.compiling import quick_jit
from nsktr_jax.tensor.design import Resident
from nsktr_jax.tune import sketch
from nsktr_jax.tune.priors import compression
from problems import error, outer_sum, spectra


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def patches(count, length, seed=0):
    """Four noisy looks at each spectrum, so that one component is enough."""
    X, y, _ = spectra(count, (length,), seed)
    return X[:, None] + np.random.default_rng(seed).standard_normal((count, 4, length), "f4") / 2, y


def test_only_a_mode_in_order_is_smooth():
    def is_smooth(samples, length):
        survey = sketch.surveyed(Resident(samples), np.ones(150, "f4"), shape=(4, 200))
        return sketch.is_smooth(survey, grid=(4, length))

    samples = spectra(shape=(4, 200))[0]
    assert is_smooth(samples, 25) and not is_smooth(np.random.default_rng(0).permutation(samples, 2), 100)


@pytest.mark.slow
def test_a_fused_fit_is_tuned_on_a_coarse_copy_and_ends_in_few_runs():
    (X, y), (new, new_y) = patches(150, 200), patches(1000, 200, 1)
    model, ridge = nk.KruskalRegressor(1, "fused").fit(X, y), RidgeCV(np.logspace(-3, 5, 30)).fit(X.reshape(150, -1), y)
    assert model.converged_ and {"coarse path", "strength"} <= set(model.cv_results_["step"])
    assert len(np.unique(model.factors_[1])) < 60
    assert rmse(model, new, new_y) < 1.1 * rmse(ridge, new.reshape(1000, -1), new_y)


@pytest.mark.parametrize("shape", [(9, 14), (5, 6, 20), (3, 4, 5, 6)])
def test_approximations_recover_a_low_rank(shape):
    rng = np.random.default_rng(0)
    tensor = outer_sum([rng.standard_normal((length, 2)) for length in shape]).astype("f4")
    grown = quick_jit(compression._grown)
    one = grown(tensor, tuple(np.zeros((length, 2), "f4") for length in shape), np.array([True, False]))
    two = grown(tensor, one, np.array([False, True]))
    assert error(nk.Kruskal(two).coef, tensor) < 1e-2 < 0.1 < error(nk.Kruskal(one).coef, tensor) < 0.7


def test_an_average_is_cut_to_the_components_that_held_out_samples_need():
    X, y = patches(150, 60)
    model = nk.KruskalRegressor().fit(X, y)
    parts, table = model._parts[0], model.cv_results_
    assert len(parts) == 2 and parts[0]["is_cut"] and model.rank_ < 4
    # An average of squared errors is no worse than its members are on average.
    losses = [table["loss"][table["step"] == step].min() for step in ("full rank", "low rank")]
    assert table["loss"][table["chosen"]] <= 1.011 * np.dot(losses, [part["share"] for part in parts])
    new, new_y = patches(1000, 60, 1)
    ridge = RidgeCV(np.logspace(-3, 5, 30)).fit(X.mean(1), y)
    assert rmse(model, new, new_y) < 1.03 * rmse(ridge, new.mean(1), new_y)


def test_effects_are_the_factor_times_the_spread(tmp_path):
    X, y, _ = spectra()
    weights = np.arange(len(X)) < 60
    nk.save(nk.KruskalRegressor().fit(X, y, sample_weight=weights), tmp_path / "model.npz")
    model = nk.load(tmp_path / "model.npz")
    line = plots.plot_factors(model, effects=True, ax=Figure().subplots()).lines[1]
    spread = np.sqrt(X[weights].var(0, float).mean(0))
    np.testing.assert_allclose(line.get_ydata(), model.factors_[1][:, 0] * spread, rtol=1e-6)
    model._spreads = None
    with pytest.raises(ValueError, match="Fit it again"):
        plots.plot_factors(model, effects=True)


def test_nonnegative_classes_predict_as_free_ones_do():
    X, y, _ = spectra(150, (40,))
    labels = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
    free, raised = (nk.KruskalClassifier(penalty="learned", nonneg=flag).fit(X, labels) for flag in (False, True))
    assert raised.converged_ and (raised.factors_[0].min(0) == 0).all() and free.factors_[0].min() < 0
    np.testing.assert_allclose(raised.predict_proba(X), free.predict_proba(X), atol=1e-4)
