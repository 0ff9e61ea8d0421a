"""The group lasso, SCAD, MCP, and terms and losses from outside the package."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import nsktr_jax as nk
from problems import Curvature, LogCosh, error, lowered_programs, outer_sum, penalty_of, planted


def block(count, correlated, length=16, rank=2):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, rank, length))
    if correlated:
        blur = np.exp(-0.5 * (np.subtract.outer(np.arange(length), np.arange(length)) / 3) ** 2)
        A = A @ blur / 2 + 0.05 * rng.standard_normal(A.shape)
    x = rng.standard_normal((rank, length)) * (np.arange(length) % 4 == 0)
    A = A.reshape(count, -1)
    return A, A @ x.ravel() + 0.3 * rng.standard_normal(count)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("count", [20, 80])
def test_group_blocks_reach_the_optimum(count, correlated, float64):
    A, y = block(count, correlated)
    for weight, others in [(8, {}), (0.3, {}), (4, {"tv": 1, "l1": 0.5}), (4, {"ridge": 1, "nonneg": True})]:
        penalty, x = nk.Penalty(**others, terms=nk.Group(weight)), cp.Variable((16, 2))
        total = cp.sum_squares(A @ cp.vec(x, order="F") - y) / 2 + weight * cp.sum(cp.norm(x, 2, axis=1))
        total += penalty.l1 * cp.sum(cp.abs(x)) + penalty.tv * cp.sum(cp.abs(cp.diff(x, axis=0)))
        total += penalty.ridge * cp.sum_squares(x) / 2
        optimum = cp.Problem(cp.Minimize(total), [x >= 0] * penalty.nonneg).solve(cp.CLARABEL)
        found = nk.solve_block(A, y, penalty, rank=2)
        factor = np.asarray(found.x)
        value = ((A @ factor.T.ravel() - y) ** 2).sum() / 2 + penalty_of(factor, penalty)
        assert found.converged and value + weight * np.linalg.norm(factor, axis=1).sum() == pytest.approx(optimum, 1e-6)
        np.testing.assert_array_equal(~factor.any(1), np.linalg.norm(x.value, axis=1) < 1e-5)


def test_an_operator_of_ones_own_reaches_the_optimum(float64):
    (A, y), x = block(80, True), cp.Variable((16, 2))
    total = cp.sum_squares(A @ cp.vec(x, order="F") - y) / 2 + 3 * cp.sum(cp.abs(cp.diff(x, 2, axis=0)))
    found = nk.solve_block(A, y, nk.Penalty(terms=Curvature(3.0)), rank=2)
    assert found.converged and found.objective == pytest.approx(cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL), 1e-6)


@pytest.mark.parametrize("kind", [nk.SCAD, nk.MCP])
@given(z=st.floats(-9, 9), step=st.floats(0.01, 0.9), weight=st.floats(0.1, 2))
def test_a_proximal_map_minimises_its_problem(kind, z, step, weight):
    term, grid = kind(weight), np.linspace(-10, 10, 20001, dtype="f4")
    costs = step * weight * np.asarray(term.value(grid)) + (grid - z) ** 2 / 2
    assert term.prox(jnp.float32(z), step * weight) == pytest.approx(grid[costs.argmin()], abs=5e-3)


@pytest.mark.slow
def test_scad_and_mcp_have_less_error_than_the_lasso():
    errors = {"lasso": [], "scad": [], "mcp": []}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        factors = [rng.uniform(1, 2, (20, 1)) * (rng.permutation(20) < 4)[:, None] for _ in range(2)]
        X, y, coef = planted(count=100, noise=0.3, seed=seed, coef=outer_sum(factors))
        for name, found in errors.items():
            found.append(error(nk.KruskalRegressor(1, name).fit(X, y).coef_, coef))
    assert max(np.mean(errors["scad"]), np.mean(errors["mcp"])) < 0.9 * np.mean(errors["lasso"]), errors


@pytest.mark.slow
def test_the_group_family_picks_bands_and_is_saved(tmp_path):
    rng, bands = np.random.default_rng(0), np.arange(30) % 10 == 3
    X, y, _ = planted(count=150, coef=rng.standard_normal((6, 2)) @ (rng.uniform(1, 2, (2, 30)) * bands))
    with lowered_programs() as names:
        model = nk.KruskalRegressor(2, ["ridge", "group"]).fit(X, y)
    assert sum("_resident_slice" in name for name in names) == 1
    used = model.factors_[1] != 0
    assert used[bands].all() and (used.any(1) == used.all(1)).all() and not used.any(1).all()
    nk.save(model, tmp_path / "model.npz")
    assert nk.load(tmp_path / "model.npz").penalty_[1].terms[0].weight == model.penalty_[1].terms[0].weight > 0


@pytest.mark.slow
def test_a_group_lasso_on_one_component_is_the_lasso():
    X, y, _ = planted(count=150, coef=np.arange(30.0) % 10 == 3)
    weights = np.linspace(2, 6, 30)
    grouped = nk.KruskalRegressor(1, nk.Penalty(l1=1, terms=nk.Group(weights - 1))).fit(X, y)
    wanted = Lasso(1 / len(y), tol=1e-8).fit(X / weights, y).coef_ / weights
    assert 3 <= np.count_nonzero(grouped.coef_) < 30
    np.testing.assert_allclose(grouped.coef_, wanted, atol=1e-3)


class Halved(nk.Loss):
    def value(self, y, eta):
        return (y - eta) ** 2 / 2


@pytest.mark.slow
def test_a_loss_with_only_a_value_equals_the_built_in_one_under_vmap_and_grad():
    X, y, _ = planted()

    def summary(ridge, loss):
        return nk.fit(X, y, 2, nk.Penalty(tv=1, ridge=ridge), loss=loss, tol=1e-4).model.coef.sum()

    custom, built_in = (
        jax.vmap(jax.value_and_grad(lambda ridge, loss=loss: summary(ridge, loss)))(jnp.array([1.0, 10.0]))
        for loss in (Halved(), "squared")
    )
    np.testing.assert_allclose(custom, built_in, rtol=2e-2)


@pytest.mark.slow
def test_a_loss_with_only_a_value_is_tuned_and_streamed(tmp_path):
    X, y, coef = planted()
    y[::10] += 200
    np.save(tmp_path / "X.npy", X)
    model = nk.KruskalRegressor(2, "tv", loss=LogCosh(), memory=30_000).fit(np.load(tmp_path / "X.npy", "r"), y)
    assert error(model.coef_, coef) < 0.15 < error(nk.KruskalRegressor(2, "tv").fit(X, y).coef_, coef)
    with pytest.raises(ValueError, match="LogCosh is code of your own"):
        nk.save(model, tmp_path / "model.npz")


def random_penalty(rng, length):
    """Each term is there or not, with some of its weights zero, as a function of the others."""
    masks = [1.0 * (rng.random(length - fewer) < 0.7) * (rng.random() < 0.6) for fewer in (0, 1, 0, 1)]
    kind, nonneg = [nk.Group, nk.SCAD, nk.MCP, Curvature][rng.integers(4)], rng.random() < 0.4
    return lambda w: nk.Penalty(*(a * b for a, b in zip(w, masks, strict=False)), nonneg=nonneg, terms=kind(w[4]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_two_orders_of_derivatives_equal_differences_over_random_mixes(seed, float64):
    rng = np.random.default_rng(seed)
    X, y, _ = planted((6, 4), 50, rank=1, noise=0.3, seed=seed, dtype=float)
    penalty, loss = random_penalty(rng, 6), ["squared", "logistic"][seed % 2]
    y, unit = (np.sign(y), 0.3) if loss == "logistic" else (y, 3.0)
    point = {"weights": unit * rng.uniform(0.5, 2, 6), "X": X, "y": y, "sample_weight": rng.uniform(0.5, 1.5, 50)}
    direction = {name: rng.standard_normal(leaf.shape) for name, leaf in point.items()}
    probe, start = rng.standard_normal((6, 4)), nk.Kruskal([np.ones((6, 1)), np.ones((4, 1))])

    def summary(step):
        at = jax.tree.map(lambda leaf, along: leaf + step * along, point, direction)
        # Every other fit keeps its second mode in the unit ball.
        penalties = [penalty(at["weights"]), nk.Penalty(ridge=at["weights"][5] * float(seed % 4 < 2))]
        options = {"loss": loss, "sample_weight": at["sample_weight"], "tol": 1e-12, "max_sweeps": 2000}
        model = nk.fit(at["X"], at["y"], penalty=penalties, init=start, **options).model
        return (model.coef * probe).sum() + model.intercept

    derivatives = jax.jit(lambda step: jax.jvp(jax.value_and_grad(summary), (step,), (1.0,)))
    ((_, first), (_, second)), ahead, behind = derivatives(0.0), derivatives(1e-4)[0], derivatives(-1e-4)[0]
    assert first == pytest.approx(float(ahead[0] - behind[0]) / 2e-4, rel=2e-3)
    assert second == pytest.approx(float(ahead[1] - behind[1]) / 2e-4, rel=5e-3)


def test_an_entry_that_is_fused_to_a_held_one_has_no_derivative(float64):
    penalty = nk.Penalty(l1=np.array([1.0, 0.0, 1.0]), tv=np.array([0.5, 0.5]))
    assert not jax.grad(lambda y: nk.solve_block(np.eye(3), y, penalty).x.sum())(np.full(3, 0.1)).any()
