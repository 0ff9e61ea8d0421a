"""Input that cannot be fitted is refused, and fails where it is traced. Padding of no weight changes nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsktr_jax as nk
from problems import error, planted

X, Y, _ = planted((6,), 40, rank=1)
COVARIATES = np.random.default_rng(1).standard_normal((40, 1)).astype("f4")
TARGETS = {"squared": Y, "huber": Y, "quantile": Y, "logistic": np.sign(Y), "poisson": np.round(abs(Y))}


def spoilt(values, by, index=3):
    values = np.array(values, "f4")
    values[index] = by
    return values


def good(loss):
    arrays = {"X": X, "y": TARGETS[loss].astype("f4"), "sample_weight": np.ones(40, "f4"), "covariates": COVARIATES}
    return arrays | {"ridge": 1.0, "tol": 1e-3, "delta": 1.0, "quantile": 0.5}


def fit(loss, arguments):
    arguments = dict(arguments)
    return nk.fit(rank=1, penalty=nk.Penalty(ridge=arguments.pop("ridge")), loss=loss, **arguments)


@functools.cache
def traced(loss):
    """The fit and its gradient in every argument."""

    def summary(arguments):
        result = fit(loss, arguments)
        return result.model.coef.sum(), result

    if loss == "quantile":
        return jax.jit(lambda arguments: ({}, fit(loss, arguments)))
    return jax.jit(jax.grad(summary, has_aux=True))


BAD = [
    ("squared", {"X": spoilt(X, np.nan)}, "X contains NaN in sample 3"),
    ("squared", {"X": spoilt(X, -np.inf)}, "X contains infinity"),
    ("squared", {"X": spoilt(X, -3.4e38, (3, 2))}, "mark for no data"),
    ("squared", {"y": spoilt(Y, np.nan)}, "y contains NaN in sample 3"),
    ("squared", {"y": spoilt(Y, 1e19 * 2)}, "mark for no data"),
    ("squared", {"covariates": spoilt(COVARIATES, np.nan)}, "covariates contains NaN"),
    ("squared", {"sample_weight": spoilt(np.ones(40), -0.1)}, "negative"),
    ("squared", {"sample_weight": spoilt(np.ones(40), np.nan)}, "NaN"),
    ("squared", {"sample_weight": np.zeros(40, "f4")}, "is zero"),
    ("squared", {"ridge": -0.1}, "not negative"),
    ("squared", {"tol": -0.1}, "tol must not be negative"),
    ("logistic", {"y": (Y > 0).astype("f4")}, "±1"),
    ("logistic", {"y": np.ones(40, "f4")}, "one class"),
    ("logistic", {"sample_weight": (Y > 0).astype("f4")}, "one class"),
    pytest.param("poisson", {"y": spoilt(TARGETS["poisson"], -1)}, "counts", marks=pytest.mark.slow),
    pytest.param("huber", {"delta": 0.0}, "positive", marks=pytest.mark.slow),
    pytest.param("quantile", {"quantile": 1.0}, "between 0 and 1", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("loss", "change", "message"), BAD)
def test_bad_input_is_refused_and_fails_under_a_trace(loss, change, message):
    arguments = good(loss) | change
    for convert in (np.asarray, jnp.asarray):
        with pytest.raises(ValueError, match=message):
            fit(loss, {name: convert(value) if np.ndim(value) else value for name, value in arguments.items()})

    slopes, result = traced(loss)(good(loss))
    assert result.converged and all(np.isfinite(slope).all() for slope in slopes.values())
    slopes, result = traced(loss)(arguments)
    assert not result.converged and np.isnan(result.objective) and np.isnan(result.model.coef).all()
    # It would hold up a whole batch if it went on.
    assert result.sweeps <= 2
    for name in slopes.keys() & {"X", "y", "sample_weight", "ridge"}:
        assert np.isnan(slopes[name]).all(), name


def test_nan_in_a_large_array_on_a_device_is_refused():
    with pytest.raises(ValueError, match="NaN in sample 3"):
        nk.fit(jnp.asarray(spoilt(np.ones((40, 200, 200)), np.nan, (3, 5, 7))), Y, 1)


def test_numbers_beyond_float32_are_refused():
    with pytest.raises(ValueError, match="beyond the range of float32"):
        nk.fit(X.astype(float) * 1e40, Y, 1)


def test_a_failed_block_has_no_gradient_of_zero_where_the_lasso_holds_it():
    def summary(l1, A):
        return nk.solve_block(A, Y, nk.Penalty(l1=l1)).x.sum()

    slope = jax.jit(jax.grad(summary))
    assert slope(1e6, X) == 0 and np.isnan(slope(1e6, spoilt(X, np.nan))) and np.isnan(slope(-1.0, X))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("shares_x", [False, True])
def test_padding_of_no_weight_changes_nothing(loss, shares_x):
    samples, covariates, y = 0.3 + 2e-5 * X, 0.3 + 2e-3 * COVARIATES, TARGETS[loss] + 0.0
    weights = (np.arange(40) < 15).astype("f4")

    def coefficients(samples, y, covariates, weights):
        result = nk.fit(samples, y, 1, nk.Penalty(ridge=1e-9), loss=loss, covariates=covariates, sample_weight=weights)
        return result.model.coef, result.model.covariate_coef, result.converged

    wanted = coefficients(samples, y, covariates, weights)
    batch = jax.jit(jax.vmap(coefficients, (None if shares_x else 0, 0, 0, 0)))
    for in_samples, in_y in [(-9999, 0), (0, np.nan), (65535, -9999)]:
        padded = [
            spoilt(part, by, np.s_[15:])
            for part, by in zip((samples, y, covariates), (in_samples, in_y, -9999), strict=True)
        ]
        stacks = [np.stack([part, part]) for part in (*padded, weights)]
        coef, covariate_coef, converged = batch(padded[0] if shares_x else stacks[0], *stacks[1:])
        assert converged.all()
        assert error(coef[1], wanted[0]) < 2e-3 and error(covariate_coef[1], wanted[1]) < 2e-3


def test_padding_of_a_known_x_is_not_taken_for_its_baseline():
    padded, weights = spoilt(0.3 + 2e-3 * X, -9999, np.s_[15:]), (np.arange(40) < 15).astype("f4")

    def coef(weights):
        return nk.fit(padded, Y, 1, nk.Penalty(ridge=1e-5), sample_weight=weights).model.coef

    assert error(jax.vmap(coef)(weights[None])[0], coef(weights)) < 2e-3
