"""What holds of every float32 fit of hard spectra, checked in float64 by NumPy and SciPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

import nsktr_jax as nk
from problems import Curvature, error, loss_of, outer_sum, penalty_of, planted

# Shrinking a failure would take hundreds of fits.
seeded = settings(phases=[Phase.generate])
seeds = st.integers(0, 1000)
scales = st.sampled_from([1e-3, 1.0, 3e4])
baselines = st.sampled_from([0.0, 30.0])
# The less noise there is, the more collinear the bands are.
noises = st.sampled_from([1e-2, 1e-3, 1e-4])
strengths = st.sampled_from([1e-3, 1e-6, 1e-9])


def absorption(seed, count, shape, scale, baseline, noise):
    """Spectra under a varying lamp, with one weak band whose depth is y."""
    rng, bands = np.random.default_rng(seed), np.linspace(-1, 1, shape[-1])
    y = rng.uniform(5, 15, count)
    lamp = rng.uniform(0.5, 1.5, (count, 1))
    spectra = lamp * (1 - 0.02 * y[:, None] * np.exp(-9 * bands**2))
    pixels = np.linspace(0.5, 1.5, np.prod(shape[:-1], dtype=int))[:, None]
    X = (spectra[:, None] * pixels).reshape(count, *shape)
    X = scale * (baseline + X + noise * rng.standard_normal(X.shape))
    return X.astype("f4"), y.astype("f4")


def centred(values):
    values = np.asarray(values, float)
    return values - values.mean(0)


def ridge_solution(design, y, ridge):
    stacked = np.vstack([centred(design), np.sqrt(ridge) * np.eye(design.shape[1])])
    return np.linalg.lstsq(stacked, np.r_[centred(y), np.zeros(design.shape[1])])[0]


def squares_objective(factors, X, y, penalty):
    factors = [np.asarray(factor, float) for factor in factors]
    eta = centred(X).reshape(len(X), -1) @ outer_sum(factors).ravel()
    return loss_of("squared", centred(y), eta) + sum(penalty_of(factor, penalty) for factor in factors)


@pytest.mark.parametrize("bands", [20, 60])
@seeded
@given(seeds, scales, baselines, noises, strengths)
# With too little damping, these have stopped at up to twice the least objective.
@example(seed=778, scale=3e4, baseline=0.0, noise=1e-4, strength=1e-9)
@example(seed=463, scale=1e-3, baseline=0.0, noise=1e-2, strength=1e-9)
def test_a_ridge_reaches_its_closed_form(bands, seed, scale, baseline, noise, strength):
    X, y = absorption(seed, 30, (bands,), scale, baseline, noise)
    penalty = nk.Penalty(ridge=strength * scale**2)
    fit = nk.fit(X, y, 1, penalty)
    exact = ridge_solution(X, y, penalty.ridge)
    least = squares_objective([exact[:, None]], X, y, penalty)
    # With more bands than samples, the residuals can be as small as the rounding of each η in float32.
    rounding = ((np.finfo("f4").eps * abs(X - X.min(0)) @ abs(exact)) ** 2).sum()
    assert fit.converged
    assert squares_objective(fit.model.factors, X, y, penalty) <= 1.001 * least + rounding


@seeded
@given(seeds, scales, baselines, noises, strengths)
def test_no_block_of_a_converged_fit_can_gain(seed, scale, baseline, noise, strength):
    X, y = absorption(seed, 60, (3, 20), scale, baseline, noise)
    penalty = nk.Penalty(ridge=strength**0.5 * scale)
    fit = nk.fit(X, y, 1, penalty, max_sweeps=3000)
    assert fit.converged and (np.diff(fit.history) <= 0).all()
    pixels, bands = (np.asarray(factor, float) for factor in fit.model.factors)
    best_pixels = ridge_solution((X @ bands)[..., 0], y, penalty.ridge)[:, None]
    best_bands = ridge_solution((pixels.T @ X)[:, 0], y, penalty.ridge)[:, None]
    least = min(squares_objective(pair, X, y, penalty) for pair in [(best_pixels, bands), (pixels, best_bands)])
    assert squares_objective([pixels, bands], X, y, penalty) <= 1.001 * least


@pytest.mark.parametrize("kinks", [0.0, 1.0])
@seeded
@given(seeds, scales, baselines, noises, strengths)
def test_no_sweep_raises_the_objective(kinks, seed, scale, baseline, noise, strength):
    X, y = absorption(seed, 60, (3, 20), scale, baseline, noise)
    weight = kinks * (strength * scale) ** 0.5
    penalty = nk.Penalty(l1=weight, tv=weight, ridge=strength**0.5 * scale)
    rng = np.random.default_rng(seed)
    model = nk.Kruskal([rng.standard_normal((length, 1)) / scale**0.5 for length in X.shape[1:]])
    objectives = [squares_objective(model.factors, X, y, penalty)]
    for _ in range(8):
        model = nk.fit(X, y, 1, penalty, init=model, max_sweeps=1).model
        objectives.append(squares_objective(model.factors, X, y, penalty))
    assert (np.diff(objectives) <= 1e-4 * np.array(objectives[:-1])).all()
    assert objectives[-1] < objectives[0]


@seeded
@given(seeds, scales, baselines, noises, strengths)
def test_separable_classes_reach_the_minimum(seed, scale, baseline, noise, strength):
    X, depth = absorption(seed, 30, (20,), scale, baseline, noise)
    y, ridge = np.sign(depth - np.median(depth)), strength * scale**2
    fit = nk.fit(X, y, 1, nk.Penalty(ridge=ridge), loss="logistic")
    # In these coordinates the ridge is a unit one.
    design = np.c_[centred(X) / np.sqrt(ridge), np.ones(30)]
    penalised = np.r_[np.ones(20), 0]

    def objective(x):
        eta = design @ x
        slope = design.T @ (-y * expit(-y * eta)) + penalised * x
        return loss_of("logistic", y, eta) + penalised @ x**2 / 2, slope

    def hessian(x):
        eta = design @ x
        return design.T * expit(eta) * expit(-eta) @ design + np.diag(penalised)

    coef = np.asarray(fit.model.coef, float)
    found = np.r_[coef * np.sqrt(ridge), float(fit.model.intercept) + X.mean(0, dtype=float) @ coef]
    least = minimize(objective, found, jac=True, hess=hessian, method="trust-exact", tol=1e-14).fun
    assert fit.converged and (np.diff(fit.history) <= 0).all()
    assert objective(found)[0] <= 1.001 * least


def predictions(X, y, weight, kinks, init=None):
    penalty = nk.Penalty(ridge=weight, l1=weight * kinks) if kinks else nk.Penalty(ridge=weight)
    tol = 1e-4 if X.dtype == np.float32 else 1e-9
    fit = nk.fit(X[:60], y[:60], 1, penalty, init=init, tol=tol, max_sweeps=3000)
    return fit.model(X[60:]), fit


@jax.jit
def validation_slope(X, y, ridge):
    def loss(ridge):
        predicted, fit = predictions(X, y, ridge, 0.0)
        return jnp.mean((predicted - y[60:]) ** 2), fit

    return jax.grad(loss, has_aux=True)(ridge)


prediction_slopes = jax.jit(jax.jacfwd(predictions, 2, has_aux=True), static_argnums=3)


@seeded
@given(seeds, scales, noises, st.sampled_from([0.1, 1.0, 10.0]))
def test_the_gradient_of_a_ridge_equals_its_closed_form(seed, scale, noise, multiple):
    X, y = absorption(seed, 120, (20,), scale, 0.0, noise)
    # This ridge weighs about as much as the noise, so the weak directions carry the whole gradient.
    ridge = multiple * 60 * (noise * scale) ** 2

    def exact(ridge):
        eta = (X[60:] - X[:60].mean(0, dtype=float)) @ ridge_solution(X[:60], y[:60], ridge)
        return np.mean((eta + y[:60].mean(dtype=float) - y[60:]) ** 2)

    slope, fit = validation_slope(X, y, ridge)
    assert fit.converged
    assert slope == pytest.approx((exact(1.001 * ridge) - exact(0.999 * ridge)) / (0.002 * ridge), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kinks", [0.0, 10.0])
@seeded
@given(seeds, noises)
# With kinks, these have stopped with an entry just short of zero, or have swung about it for good.
@example(seed=25, noise=1e-4)
@example(seed=341, noise=1e-4)
@example(seed=9, noise=1e-3)
@example(seed=59, noise=1e-3)
# Without, this one has stopped while it was still gliding along a plateau.
@example(seed=52, noise=1e-4)
def test_the_gradient_through_two_modes_equals_float64_differences(kinks, seed, noise):
    X, y = absorption(seed, 120, (3, 20), 1.0, 0.0, noise)
    weight = 30 * noise
    slopes, fit = prediction_slopes(X, y, weight, kinks)
    with jax.enable_x64(True):
        wide = X.astype(float), y.astype(float)
        ahead, behind = (np.asarray(predictions(*wide, weight * by, kinks, fit.model)[0]) for by in (1.0001, 0.9999))
    assert fit.converged
    assert error(slopes, (ahead - behind) / (0.0002 * weight)) < 0.02


def test_a_batch_of_gradients_gives_lapack_one_matrix_at_a_time():
    """On stacks of matrices, jaxlib's threads can wait for each other for good."""
    X, y, _ = planted((12,), 40, rank=1)

    def summary(weight):
        penalty = nk.Penalty(ridge=weight, terms=Curvature(weight))
        return nk.fit(X, y, 1, penalty, covariates=X[:, :2] ** 2).model.coef.sum()

    program = jax.jit(jax.vmap(jax.grad(summary))).lower(jnp.arange(1.0, 8.0)).as_text()
    calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
    assert any("syevd" in line for line in calls)
    matrices = [re.search(r": \(tensor<(\S+?)>", line)[1] for line in calls]
    assert not [shape for shape in matrices if shape.startswith("7x")]


X, Y, COEF = planted()


@pytest.mark.parametrize(
    ("rank", "crushing", "penalty"),
    [
        (2, nk.Penalty(ridge=1e4), nk.Penalty(ridge=1.0)),
        (2, nk.Penalty(ridge=600.0), nk.Penalty(ridge=1.0)),
        (2, nk.Penalty(l1=1e5), nk.Penalty(l1=2.0)),
        pytest.param((2, 2), nk.Penalty(ridge=3e4), nk.Penalty(ridge=1.0), marks=pytest.mark.slow),
    ],
)
def test_a_warm_start_revives_what_a_strong_penalty_killed(rank, crushing, penalty):
    dead = nk.fit(X, Y, rank, crushing).model
    assert np.linalg.matrix_rank(dead.coef, tol=1e-2) < 2
    warm = nk.fit(X, Y, rank, penalty, init=dead)
    assert warm.converged and warm.objective <= 1.01 * nk.fit(X, Y, rank, penalty).objective
    assert error(warm.model.coef, COEF) < 0.1
