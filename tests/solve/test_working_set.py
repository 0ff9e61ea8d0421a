"""Long blocks, which are solved on a working set of runs."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.solve import rounds
from nsktr_jax.solve.block import centred_block
from nsktr_jax.solve.losses import Multinomial, Response
from nsktr_jax.solve.one_round import fresh_memory
from nsktr_jax.solve.penalty import terms_of
from nsktr_jax.solve.starts import within_constraints
from nsktr_jax.tensor.precision import precise
from problems import penalty_of, planted

LENGTH, RANK = 100, 2


def collinear(count=80, rank=RANK, seed=0):
    """Centred spectra of 25 broad peaks whose sizes span three decades."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, LENGTH)
    peaks = np.exp(-(np.subtract.outer(rng.uniform(0, 1, 25), bands) ** 2) / 0.01)
    A = (rng.standard_normal((count, rank, 25)) * np.geomspace(1, 1e-3, 25)) @ peaks
    A = (A + 1e-3 * rng.standard_normal(A.shape)).reshape(count, -1)
    y = A @ np.tile((bands > 0.3) - 1.5 * (bands > 0.6), rank) + 0.3 * rng.standard_normal(count)
    return A - A.mean(0), y - y.mean()


def optimum(A, y, penalty, group=0.0):
    x = cp.Variable((LENGTH, A.shape[1] // LENGTH))
    total = cp.sum_squares(A @ cp.vec(x, order="F") - y) / 2 + group * cp.sum(cp.norm(x, axis=1))
    for absolute, quadratic, image in ((penalty.l1, penalty.ridge, x), (penalty.tv, penalty.smooth, cp.diff(x))):
        total += cp.sum(cp.multiply(np.reshape(absolute, (-1, 1)), cp.abs(image)))
        total += cp.sum_squares(cp.multiply(np.reshape(quadratic, (-1, 1)) ** 0.5, image)) / 2
    return cp.Problem(cp.Minimize(total), [x >= 0] if penalty.nonneg else []).solve(cp.CLARABEL)


def objective(A, y, x, penalty):
    return np.sum((A @ np.asarray(x, float).T.ravel() - y) ** 2) / 2 + penalty_of(x, penalty)


@pytest.mark.parametrize("seed", range(16))
def test_any_mix_is_within_1e_7_of_the_optimum(seed, float64):
    """Weak kinks beside a ridge give more runs than a set holds."""
    (A, y), rng = collinear(seed=seed), np.random.default_rng(seed)
    used = [seed % 4 != 1, seed % 4 != 0, *(rng.uniform(size=2) < 0.4)]
    weights = [
        flag * 10 ** rng.uniform(-2, 1) * rng.uniform(0.5, 1.5, size)
        for flag, size in zip(used, (LENGTH, LENGTH - 1) * 2, strict=True)
    ]
    penalty = nk.Penalty(*weights, nonneg=seed % 3 == 0)
    found = nk.solve_block(A, y, penalty, RANK)
    assert found.converged and objective(A, y, found.x, penalty) <= optimum(A, y, penalty) * (1 + 1e-7)


@pytest.mark.slow
def test_a_group_lasso_keeps_few_rows(float64):
    A, y = collinear()
    for weight, nonneg in ((0.03, False), (3, False), (0.3, True)):
        penalty = nk.Penalty(nonneg=nonneg, terms=nk.Group(weight))
        found = nk.solve_block(A, y, penalty, RANK)
        assert found.converged and 0 < np.count_nonzero(found.x.any(1)) < LENGTH / 3
        assert found.objective == pytest.approx(optimum(A, y, penalty, weight), rel=1e-6)


def test_float32_converges_on_collinear_spectra_in_few_steps():
    A, y = (part.astype(np.float32) for part in collinear(300, 1))
    flattening = abs(np.cumsum((y - A.sum(1) * (A.sum(1) @ y) / (A.sum(1) ** 2).sum()) @ A)).max()
    for fraction in (1e-1, 1e-2, 1e-3, 1e-4):
        found = nk.solve_block(A, y, penalty := nk.Penalty(tv=fraction * flattening))
        assert found.converged and found.iterations < 1500
        assert objective(A, y, found.x, penalty) <= optimum(A.astype(float), y, penalty) * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_fit_converges_where_rounding_its_entries_outweighs_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    fine = rng.standard_normal((300, LENGTH))
    A = (rng.standard_normal((300, 1)) + 1e-3 * fine).astype("f4")
    y = (fine[:, ::2] - fine[:, 1::2]).mean(1) + 0.01 * rng.standard_normal(300)
    A, y, penalty = A - A.mean(0), y - y.mean(), nk.Penalty(l1=1e-5)
    found = nk.fit(A, y, 1, penalty, max_sweeps=20)
    assert found.converged
    assert objective(A, y, found.model.factors[0], penalty) <= optimum(A.astype(float), y, penalty) * (1 + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("nonneg", [False, True])
def test_first_and_second_derivatives_match_finite_differences(nonneg, float64):
    A, y = collinear(rank=1)

    def size(weight):
        penalty = nk.Penalty(ridge=weight / 10, nonneg=True) if nonneg else nk.Penalty(weight / 10, weight, weight)
        return (nk.solve_block(A, y, penalty, tol=1e-10).x ** 2).sum()

    def with_slope(weight):
        return jnp.stack(jax.jvp(size, (weight,), (1.0,)))

    both = jax.jit(lambda weight: jax.jvp(with_slope, (weight,), (1.0,)))
    np.testing.assert_allclose(both(2.0)[1], (both(2.0 + 1e-4)[0] - both(2.0 - 1e-4)[0]) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_each_class_has_its_runs(float64):
    A, score = collinear(120, 1)
    y = 2.0 * (np.digitize(score, np.quantile(score, [1 / 3, 2 / 3])) == np.arange(3)[:, None]) - 1
    response, terms = Response(y, np.ones(120), Multinomial()), terms_of(nk.Penalty(0.3, 3), LENGTH, float)

    @jax.jit
    @precise
    def solved(x, level):
        block, start, _ = centred_block(A[:, None], jnp.ones((120, 1)), response, terms, jnp.asarray(False), x, level)
        memory = fresh_memory(x, terms, response)
        outcome = rounds.minimise(block, start, memory, jnp.asarray(1e-5), 3000, True)
        return block.objective(outcome.point), outcome.converged & ~outcome.memory.crowded

    x, level = cp.Variable((LENGTH, 3)), cp.Variable((1, 3))
    eta = A @ x + np.ones((120, 1)) @ level
    loss = cp.sum(cp.log_sum_exp(eta, 1)) - cp.sum(cp.multiply(y.T > 0, eta))
    best = cp.Problem(cp.Minimize(loss + 0.3 * cp.sum(cp.abs(x)) + 3 * cp.sum(cp.abs(cp.diff(x))))).solve(cp.CLARABEL)
    value, converged = solved(np.zeros((3, LENGTH)), np.zeros((3, 1)))
    assert converged and value == pytest.approx(best, rel=1e-4)


def test_classes_enter_a_constraint_with_their_probabilities_unchanged():
    rng, terms = np.random.default_rng(0), [terms_of(nk.Penalty(nonneg=True), length, "f4") for length in (2, 5)]
    model = nk.Kruskal([-np.ones((2, 2), "f4"), rng.standard_normal((15, 2), "f4")])
    raised = within_constraints(model, terms, Response(np.ones((3, 4)), np.ones(4), Multinomial()))
    assert all((factor >= 0).all() for factor in raised.factors)
    np.testing.assert_allclose(*(np.diff(one.coef.reshape(2, 3, 5), axis=1) for one in (model, raised)), atol=1e-5)


@pytest.mark.slow
def test_dead_components_do_not_hold_up_convergence():
    coef = np.zeros((12, 12, 12))
    coef[3:8, 3:8, 3:8] = 100
    X, y, _ = planted(count=400, coef=coef)
    result = nk.fit(X, y, 3, nk.Penalty(l1=3e5, tv=5e6, nonneg=True), max_sweeps=12, starts=1)
    sizes = np.array([abs(factor).max(0) for factor in result.model.factors])
    assert result.converged and np.count_nonzero(sizes.prod(0)) == 1 and np.count_nonzero(sizes) == 3
