import itertools

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsktr_jax as nk
from nsktr_jax.solve import block, factorisation
from nsktr_jax.solve.losses import LOSS_NAMES, Response, make_loss
from nsktr_jax.solve.penalty import terms_of
from nsktr_jax.tensor.precision import precise
from problems import loss_of, penalty_of

LENGTH, RANK = 24, 2
MIXES = [mix for mix in itertools.product((0, 1), repeat=5) if any(mix[:4])]


def block_problem(loss, count, correlated, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((count, RANK, LENGTH))
    if correlated:
        blur = np.exp(-0.5 * (np.subtract.outer(np.arange(LENGTH), np.arange(LENGTH)) / 4) ** 2)
        A = 5 + A @ blur / 3 + 0.02 * rng.standard_normal(A.shape)
    A = A.reshape(count, -1).astype(np.float32)
    x = np.zeros((RANK, LENGTH))
    x[0, 4:12], x[1, 10:20], x[1, :3] = 1, np.linspace(0, 1, 10), -0.5
    eta = A @ x.ravel()
    standard = (eta - np.median(eta)) / eta.std()
    y = {
        "logistic": np.sign(standard + 0.5 * rng.standard_normal(count)),
        "poisson": rng.poisson(np.exp(1 + 0.7 * standard)),
    }.get(loss, eta + 0.2 * eta.std() * rng.standard_normal(count))
    return A, y.astype(np.float32)


def cvxpy_optimum(A, y, penalty, loss):
    x = cp.Variable((LENGTH, RANK))
    y, eta, steps = y.astype(float), A.astype(float) @ cp.vec(x, order="F"), cp.diff(x, axis=0)
    total = {
        "squared": lambda: cp.sum_squares(eta - y) / 2,
        "logistic": lambda: cp.sum(cp.logistic(-cp.multiply(y, eta))),
        "huber": lambda: cp.sum(cp.huber(eta - y, 1.0)) / 2,
        "poisson": lambda: cp.sum(cp.exp(eta)) - y @ eta + (y * np.log(np.maximum(y, 1)) - y).sum(),
        "quantile": lambda: cp.sum(cp.maximum(0.7 * (y - eta), -0.3 * (y - eta))),
    }[loss]()
    for weight, term in ((penalty.l1, cp.abs(x)), (penalty.tv, cp.abs(steps))):
        total += cp.sum(cp.multiply(np.reshape(weight, (-1, 1)), term))
    for weight, term in ((penalty.ridge, x), (penalty.smooth, steps)):
        total += cp.sum_squares(cp.multiply(np.reshape(weight, (-1, 1)) ** 0.5, term)) / 2
    return cp.Problem(cp.Minimize(total), [x >= 0] if penalty.nonneg else []).solve(cp.CLARABEL)


def check_against_cvxpy(A, y, penalty, loss):
    found = nk.solve_block(A, y, penalty, rank=RANK, loss=loss, quantile=0.7)
    chex.assert_shape(found.x, (LENGTH, RANK))
    chex.assert_type(found.x, jnp.float32)
    x = np.asarray(found.x, float)
    value = loss_of(loss, y.astype(float), A @ x.T.ravel()) + penalty_of(x, penalty)
    assert found.converged, penalty
    assert value == pytest.approx(cvxpy_optimum(A, y, penalty, loss), rel=1e-3 if loss == "quantile" else 1e-4), penalty
    assert found.objective == pytest.approx(value, rel=1e-3)
    assert not penalty.nonneg or x.min() >= 0
    return x


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("count", [30, pytest.param(120, marks=pytest.mark.slow)])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_every_mix_reaches_the_optimum(loss, count, correlated):
    A, y = block_problem(loss, count, correlated)
    rng = np.random.default_rng(1)
    for *used, nonneg in MIXES:
        weights = np.array(used) * 10 ** rng.uniform(-1, 1, 4)
        check_against_cvxpy(A, y, nk.Penalty(*weights, nonneg=nonneg), loss)


@pytest.mark.parametrize("loss", ["huber", "poisson", "quantile"])
@pytest.mark.slow
def test_other_losses_reach_the_optimum(loss):
    for correlated, (*used, nonneg) in itertools.product((False, True), MIXES[::3]):
        check_against_cvxpy(*block_problem(loss, 120, correlated), nk.Penalty(*used, nonneg=nonneg), loss)


@pytest.mark.parametrize("nonneg", [False, True])
def test_no_penalty(nonneg):
    check_against_cvxpy(*block_problem("squared", 120, True), nk.Penalty(nonneg=nonneg), "squared")


def test_a_weight_per_row():
    weights = np.random.default_rng(0).uniform(0, 10, (4, LENGTH)) * (np.arange(LENGTH) % 3 > 0)
    penalty = nk.Penalty(weights[0], weights[1, 1:], weights[2], weights[3, 1:])
    check_against_cvxpy(*block_problem("squared", 120, False), penalty, "squared")


def test_zeros_and_flat_runs_are_exact():
    x = check_against_cvxpy(*block_problem("squared", 120, False), nk.Penalty(l1=20, tv=40), "squared")
    assert (x[14:, 0] == 0).all()
    assert 0 < len(np.unique(x[4:12, 0])) <= 3 and x[4:12, 0].min() > 0.5


@given(st.integers(-6, 6), st.integers(-6, 6))
def test_units_do_not_matter(of_A, of_y):
    A, y = block_problem("squared", 120, True)
    a, b = np.float32(10.0**of_A), np.float32(10.0**of_y)
    plain = nk.solve_block(A, y, nk.Penalty(l1=1, tv=2, ridge=1), RANK)
    scaled = nk.solve_block(A * a, y * b, nk.Penalty(l1=a * b, tv=2 * a * b, ridge=a * a), RANK)
    assert scaled.converged and scaled.objective / b**2 == pytest.approx(float(plain.objective), rel=1e-4)


def test_failure_is_reported():
    A, y = block_problem("squared", 120, True)
    assert not nk.solve_block(A, y, nk.Penalty(l1=1, tv=1), RANK, max_rounds=1).converged
    A[3, 3] = np.nan
    with pytest.raises(ValueError, match="A contains NaN in sample 3"):
        nk.solve_block(A, y, nk.Penalty(l1=1), RANK)
    spoilt = jax.jit(lambda A: nk.solve_block(A, y, nk.Penalty(l1=1), RANK))(A)
    assert not spoilt.converged and np.isnan(spoilt.x).all()


@pytest.mark.parametrize("name", LOSS_NAMES)
@precise
def test_newton_model_equals_autodiff(name, float64):
    rng = np.random.default_rng(0)
    A, x, weights = (
        rng.standard_normal((40, 6)),
        jnp.asarray(rng.standard_normal(6) / 2),
        rng.uniform(0, 2, 40),
    )
    y = {"logistic": rng.choice([-1.0, 1.0], 40), "poisson": rng.poisson(2.0, 40)}.get(name, rng.standard_normal(40))
    response = Response(jnp.asarray(y, float), weights, make_loss(name, float, 0.7)._softened(2.0))
    problem = block.Block(A, np.zeros((40, 0)), response, terms_of(nk.Penalty(), 6, float), 1.0, False)
    model = problem.newton(response.curvature(A @ x))

    def total(x):
        return response.total(A @ x)

    np.testing.assert_allclose(response.gradient(A @ x) @ model.design, jax.grad(total)(x), rtol=1e-10)
    np.testing.assert_allclose(model.curvature.gram, jax.hessian(total)(x), rtol=1e-9, atol=1e-12)
    assert np.linalg.eigvalsh(model.curvature.gram).min() > 0
    if name in ("squared", "logistic"):
        np.testing.assert_allclose(response.step_curvature(A @ x), response.curvature(A @ x))


def test_backtracking_takes_the_longest_step_that_descends():
    assert block.backtrack(lambda step: (step - 0.15) ** 2, jnp.asarray(0.15**2)) == 0.25
    assert block.backtrack(lambda step: step, jnp.asarray(0.0)) == 0


@pytest.mark.parametrize("penalty", [nk.Penalty(ridge=1e-5), nk.Penalty(l1=1e-5, ridge=1e-5)], ids=["newton", "admm"])
@pytest.mark.slow
def test_a_logistic_fit_leaves_a_start_whose_samples_have_no_curvature(penalty):
    rng = np.random.default_rng(0)
    y = np.arange(40) % 2 * 2.0 - 1
    X = np.c_[y, rng.standard_normal((40, 3))].astype("f4")
    X[:2, 0] *= -1
    far = nk.Kruskal([np.array([[30.0], [0], [0], [0]], "f4")])
    stuck, fresh = (nk.fit(X, y, 1, penalty, loss="logistic", init=start) for start in (far, None))
    assert stuck.converged and float(stuck.objective) == pytest.approx(float(fresh.objective), rel=1e-4)


def test_a_large_triangle_is_inverted_by_halves(float64):
    lower = np.linalg.cholesky(np.cov(np.random.default_rng(0).standard_normal((801, 1000))))
    np.testing.assert_allclose(jax.jit(factorisation._inverse)(lower), np.linalg.inv(lower), atol=1e-10)


@pytest.mark.parametrize(("method", "count"), [("factorise", 5), ("factorise", 30), ("factorise_stably", 5)])
@precise
def test_each_factorisation_solves_the_system(method, count, float64):
    rng = np.random.default_rng(0)
    A, weights, a, c = (rng.uniform(0.1, 1, shape) for shape in ((count, 12), count, (2, 6), (2, 5)))
    delta = np.kron(np.eye(2), np.diff(np.eye(6), axis=0))
    matrix = A.T * weights @ A + np.diag(a.ravel()) + delta.T * c.ravel() @ delta
    solve = getattr(factorisation, method)(
        factorisation.curvature_of(A * weights[:, None] ** 0.5, True), jnp.asarray(a), c, 1.0
    )
    np.testing.assert_allclose(matrix @ solve(jnp.asarray(a)).ravel(), a.ravel(), rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_long_flat_runs_under_correlated_columns(seed):
    rng = np.random.default_rng(seed)
    bands = np.linspace(0, 1, 500)
    A = rng.standard_normal((60, 8)) @ np.exp(-(np.subtract.outer(np.linspace(0, 1, 8), bands) ** 2) / 0.05)
    A = (A + 0.01 * rng.standard_normal(A.shape)).astype(np.float32)
    y, penalty = A @ (bands > 0.6) / 50 + 0.3 * rng.standard_normal(60), nk.Penalty(l1=0.2, tv=60, ridge=1)
    x = cp.Variable(500)
    total = cp.sum_squares(A @ x - y) / 2 + 0.2 * cp.norm1(x) + 60 * cp.tv(x) + cp.sum_squares(x) / 2
    found = nk.solve_block(A, y, penalty, max_rounds=60)
    assert found.converged and found.objective == pytest.approx(cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL), 1e-4)
