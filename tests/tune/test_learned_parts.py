import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, cross_val_predict

import nsktr_jax as nk
from nsktr_jax.tensor.precision import precise
from nsktr_jax.tune.learned import alternating, coordinates, newton, priors
from nsktr_jax.tune.learned.sketch import sketched
from problems import outer_sum, planted, spectra


@pytest.mark.parametrize("outputs", [1, 4])
@pytest.mark.parametrize("shared", [False, True])
def test_the_multinomial_newton_step_equals_that_of_jax_hessian(outputs, shared, float64):
    rng = np.random.default_rng(0)
    Y = np.eye(max(outputs, 2))[rng.integers(max(outputs, 2), size=40)][:, -outputs:]
    weights, ridge = rng.uniform(0, 2, 40), rng.uniform(0.1, 1, 3)
    design = rng.standard_normal((40, outputs, 3) if shared else (40, 3))
    x = rng.standard_normal(3 if shared else (3, outputs))

    @precise
    def objective(flat):
        eta = design @ flat.reshape(x.shape)
        logits = jnp.concatenate([0 * eta, eta], 1) if outputs == 1 else eta
        likelihood = weights @ (jax.nn.logsumexp(logits, 1) - (Y * eta).sum(1))
        return likelihood + (ridge @ flat.reshape(x.shape) ** 2).sum() / 2

    wanted = -np.linalg.solve(jax.hessian(objective)(x.ravel()), jax.grad(objective)(x.ravel()))
    arguments = design, ridge, x, design @ x, newton.Targets(Y, weights, True)
    found = newton.shared_direction(*arguments) if shared else newton.own_direction(*arguments, tol=1e-12)
    np.testing.assert_allclose(found.ravel(), wanted, rtol=1e-7)
    assert arguments[-1].total(design @ x) + newton.ridge_cost(ridge, x) == pytest.approx(float(objective(x.ravel())))


def test_one_mode_is_multinomial_regression():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 5))
    y = (X[:, :3] + rng.standard_normal((80, 3))).argmax(1)
    start, targets = (
        alternating.started(np.zeros((5, 3)), 1, 80, 1, rng),
        newton.Targets(np.eye(3)[y], np.ones(80), True),
    )
    model, history, settled = alternating.improved(X[None], np.ones((80, 1)), start, targets, 2.0, 50, 1e-6)
    assert settled and (np.diff(history) <= 0).all()
    np.testing.assert_allclose(model.coef.T, LogisticRegression(C=0.5, tol=1e-10).fit(X, y).coef_, atol=1e-4)


def test_the_kernels_held_out_errors_are_those_of_refitting():
    X, y, _ = planted((30,), 24, rank=1, noise=0.5, dtype=float)
    centred, tests = X - X.mean(0), [test for _, test in KFold(4).split(X)]
    ones = np.full((24, 1), 24**-0.5)
    errors, strength = priors.kernel_ridge_errors(centred, (y - y.mean())[:, None], ones, tests)
    refitted = cross_val_predict(Ridge(strength * (centred**2).sum() / 24), X, y, cv=KFold(4))
    np.testing.assert_allclose(errors, (y - refitted) ** 2, rtol=1e-5)


@pytest.mark.slow
def test_every_prior_combines_with_l1_tv_and_a_constraint(float64):
    X, y, _ = spectra(80, (20,))
    A = (X - X.mean(0)).astype(float)
    for prior in priors.priors_of(A):
        inner = np.eye(20) + prior.basis * (prior.gains - 1) @ prior.basis.T
        precision, x = np.linalg.inv(inner * np.outer(prior.scale, prior.scale)), cp.Variable(20)
        total = cp.sum_squares(A @ x - y) / 2 + cp.sum_squares(np.linalg.cholesky(precision).T @ x) / 2
        optimum = cp.Problem(cp.Minimize(total + 0.1 * cp.norm1(x) + 0.2 * cp.tv(x)), [x >= 0]).solve(cp.CLARABEL)
        found = nk.solve_block(A, y, nk.Penalty(l1=0.1, tv=0.2, nonneg=True, terms=prior))
        assert found.converged and found.objective == pytest.approx(optimum, rel=1e-6), prior.description


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4))
def test_outer_products_rebuild_any_tensor(lengths):
    tensor = np.random.default_rng(0).standard_normal(sorted(lengths))
    factors = coordinates.outer_products(tensor)
    np.testing.assert_allclose(outer_sum(factors), tensor, atol=1e-9)
    assert factors[0].shape[1] <= tensor.size // max(lengths)


@pytest.mark.parametrize("shape", [(300,), (10, 8), (3, 40, 5)])
@pytest.mark.parametrize("count", [20, 600])
def test_independent_entries_are_told_from_correlated_ones(shape, count):
    X = np.random.default_rng(0).standard_normal((count, *shape))
    for samples, white in ((X, True), (X.cumsum(-1), False)):
        assert sketched(lambda own=samples: iter([(0, own)]), shape, np.ones(count, bool), 0).is_white == white
