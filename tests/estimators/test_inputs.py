import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import nsktr_jax as nk
from problems import error, planted

X, Y, COEF = planted()
FIXED = {"rank": 2, "penalty": nk.Penalty(tv=2, ridge=0.5)}


def spoilt(values, index, by):
    values = values.copy()
    values[index] = by
    return values


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({}, {"X": spoilt(X, (17, 2, 3), np.nan)}, r"NaN in sample 17, at index \(2, 3\)"),
        ({}, {"X": spoilt(X, 4, np.inf)}, "infinity in sample 4"),
        ({}, {"X": np.ma.masked_invalid(spoilt(X, 4, np.inf))}, "masked values in sample 4"),
        ({}, {"X": X.astype(float) * 1e40}, "beyond the range"),
        ({}, {"y": spoilt(Y, 9, np.nan)}, "y contains NaN in sample 9"),
        ({}, {"y": Y[:50]}, r"120 samples.*\(50,\)"),
        ({}, {"y": np.array(["a"] * 120)}, "y must hold numbers"),
        ({}, {"X": [*X[:-1], X[0, :4]]}, r"Sample 119.*\(4, 8\).*\(10, 8\)"),
        ({}, {"X": X[:0], "y": Y[:0]}, "no samples"),
        ({}, {"sample_weight": spoilt(np.ones(120), 3, -1)}, "negative.*sample 3"),
        ({}, {"groups": np.zeros(120)}, "only 1 group"),
        ({}, {"groups": np.arange(7)}, r"\(7,\).*120"),
        ({}, {"covariates": spoilt(np.ones((120, 2)), 6, np.nan)}, "covariates contains NaN in sample 6"),
        ({"rank": 0}, {}, "at least 1"),
        ({"rank": 1.5}, {}, "whole number"),
        ({"rank": (2, 2)}, {}, "Tucker"),
        ({"penalty": ["tv"] * 3}, {}, "3 entries.*2 modes"),
        ({"nonneg": [True]}, {}, "1 entries.*2 modes"),
        ({"penalty": "total"}, {}, "'fused'"),
        ({"loss": "poisson"}, {}, "counts"),
        ({"loss": "quantile", "quantile": 1}, {}, "between 0 and 1"),
        ({"cv": 1}, {}, "at least 2"),
        ({"devices": 99}, {}, "devices must be"),
        ({"memory": "plenty"}, {}, "plenty"),
    ],
)
def test_bad_input_names_its_cause(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        nk.KruskalRegressor(**settings).fit(**{"X": X, "y": Y} | arguments)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones(120), "one class"),
        (Y, "continuous"),
        (np.array(["a", "b", None] * 40), "no label for sample 2"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        nk.KruskalClassifier().fit(X, y)


def test_bad_input_to_predict():
    with pytest.raises(NotFittedError):
        nk.KruskalRegressor().predict(X)
    model = nk.KruskalRegressor(**FIXED).fit(X, Y)
    with pytest.raises(ValueError, match=r"\(10, 8\).*\(8, 10\)"):
        model.predict(X.swapaxes(1, 2))
    with pytest.raises(ValueError, match="NaN in sample 2"):
        model.predict(spoilt(X, 2, np.nan))


@pytest.mark.slow
def test_integer_cubes_constant_bands_and_a_column_of_y():
    cubes = np.round(30000 + 1000 * X).astype(np.uint16)
    cubes[:, :, 0] = 65535
    y = (cubes.reshape(120, -1) - 30000.0) @ COEF.ravel()
    model = nk.KruskalRegressor(2).fit(cubes, y[:, None])
    assert model.predict(cubes).shape == (120,) and model.score(cubes, y) > 0.999


@pytest.mark.slow
def test_constant_y_and_constant_X():
    np.testing.assert_array_equal(nk.KruskalRegressor().fit(X, np.full(120, 0.1)).predict(X), 0.1)
    with pytest.warns(UserWarning, match="only zero"):
        model = nk.KruskalRegressor(2).fit(np.full_like(X, 0.7), Y)
    np.testing.assert_allclose(model.predict(X), Y.mean(), atol=1e-3)


def test_lists_and_jax_arrays():
    wanted = nk.KruskalRegressor(**FIXED).fit(X, Y).coef_
    assert error(nk.KruskalRegressor(**FIXED).fit(X.tolist(), Y.tolist()).coef_, wanted) < 1e-3
    assert error(nk.KruskalRegressor(**FIXED).fit(jnp.asarray(X), jnp.asarray(Y)).coef_, wanted) < 1e-2


@pytest.mark.slow
def test_no_intercept_gives_the_functional_fit():
    model = nk.KruskalRegressor(**FIXED, fit_intercept=False).fit(X + 1, Y + 5)
    assert model.intercept_ == 0
    assert model.history_[-1] == pytest.approx(
        float(nk.fit(X + 1, Y + 5, **FIXED, intercept=False).objective), rel=1e-3
    )


def test_warnings_say_what_to_change():
    with pytest.warns(ConvergenceWarning, match="max_sweeps"):
        assert not nk.KruskalRegressor(**FIXED, max_sweeps=1, tol=1e-9).fit(X, Y).converged_
    with pytest.warns(UserWarning, match="Weaken the penalty"):
        nk.KruskalRegressor(2, nk.Penalty(l1=1e6)).fit(X, Y)


@pytest.mark.slow
def test_pipelines_searches_and_pickles_take_tensors():
    pipeline = make_pipeline(FunctionTransformer(np.negative), nk.KruskalRegressor(**FIXED))
    assert cross_val_score(pipeline, X, Y, cv=4).min() > 0.95
    grid = {"kruskalregressor__penalty": [nk.Penalty(ridge=300), FIXED["penalty"]]}
    search = GridSearchCV(pipeline, grid, cv=4).fit(X, Y)
    assert search.best_index_ == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))
