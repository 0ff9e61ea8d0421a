"""Several outputs in one fit, and the Newton step of a quadratic block."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import LogisticRegression

import nsktr_jax as nk
from nsktr_jax.solve import admm, newton
from nsktr_jax.solve.block import centred_block, times
from nsktr_jax.solve.losses import LikelihoodOrSquares, Logistic, Multinomial, Response, Squared
from nsktr_jax.solve.losses.numbers import Poisson
from nsktr_jax.solve.penalty import terms_of, without_splits
from nsktr_jax.tensor.precision import precise
from problems import Curvature, error, planted, spectra

LOSSES = {
    "multinomial": (Multinomial(), lambda y, eta: jax.nn.logsumexp(eta, 0) - ((y > 0) * eta).sum(0)),
    "likelihood": (
        LikelihoodOrSquares(Multinomial(), True),
        lambda y, eta: -((y > 0) * jax.nn.log_softmax(eta, 0)).sum(0),
    ),
    "indicators": (LikelihoodOrSquares(Multinomial(), False), lambda y, eta: (eta - (y > 0) + 1 / 4) ** 2 / 2),
    "logistic": (Logistic(), lambda y, eta: jnp.logaddexp(0, -y * eta)),
    "squared": (Squared(), lambda y, eta: (eta - y) ** 2 / 2),
    "poisson": (Poisson(), lambda y, eta: jnp.exp(eta) - y * eta),
}


@pytest.mark.parametrize("length", [3, pytest.param(25, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", LOSSES)
@precise
def test_the_newton_step_equals_that_of_jax_hessian(name, shared, length, float64, monkeypatch):
    monkeypatch.setattr(newton, "_CG_STEPS", 300)
    rng, (loss, plain) = np.random.default_rng(0), LOSSES[name]
    y = np.where(rng.integers(4, size=40) == np.arange(4)[:, None], 1.0, 0.0 if name == "poisson" else -1.0)
    weights, columns = rng.uniform(0, 2, 40), np.c_[np.ones(40), rng.standard_normal(40)]
    design, x = (
        rng.standard_normal((40, 8 if shared else 2, length)),
        rng.standard_normal((2 if shared else 8, length)) / length,
    )
    terms = without_splits(terms_of(nk.Penalty(ridge=rng.uniform(0.1, 1, length), smooth=0.3), length, float))
    response = Response(jnp.asarray(y), jnp.asarray(weights), loss)
    block, point, _ = centred_block(
        jnp.asarray(design), columns, response, terms, False, jnp.asarray(x), rng.normal(0, 0.1, (4, 2))
    )
    # Classes leave their intercepts to the block that they do not share.
    free = not (shared and loss._couples_outputs)
    flat, unravel = ravel_pytree((point.x, point.level))

    def objective(flat):
        x, level = unravel(flat)
        eta = times(block.design, x) + (level if free else point.level) @ columns.T
        return (weights * plain(y, eta)).sum() + (terms.ridge.weight * x**2).sum() / 2 + 0.15 * (jnp.diff(x) ** 2).sum()

    move, shift = unravel(-jnp.linalg.lstsq(jax.hessian(objective)(flat), jax.grad(objective)(flat), rcond=1e-10)[0])
    found = newton.newton_change(block, point, response.gradient(point.eta), tol=1e-11, tol_of_classes=1e-11)
    np.testing.assert_allclose(found.x, move, atol=1e-7)
    np.testing.assert_allclose(
        found.eta - found.eta.mean(0), (eta := times(block.design, move) + shift @ columns.T) - eta.mean(0), atol=1e-6
    )


def three_classes(shape, count=90):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((count, *shape)).astype("f4")
    return X, (X.reshape(count, -1)[:, :3] + rng.standard_normal((count, 3))).argmax(1)


def test_one_mode_is_multinomial_regression():
    X, y = three_classes((5,))
    model, peer = (
        nk.KruskalClassifier(1, nk.Penalty(ridge=2), tol=1e-4).fit(X, y),
        LogisticRegression(C=0.5, tol=1e-10).fit(X.astype(float), y),
    )
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=2e-4)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=2e-4)


PRIOR = nk.Prior(2.0, np.linspace(1, 2, 8), np.eye(8)[:, :1], np.array([4.0]))
PENALTIES = {
    "fused": (nk.Penalty(l1=1, tv=2), lambda B: cp.norm1(B) + 2 * cp.norm1(cp.diff(B, axis=0))),
    "nonneg": (nk.Penalty(smooth=3, l1=1, nonneg=True), lambda B: 1.5 * cp.sum_squares(cp.diff(B, axis=0)) + cp.sum(B)),
    "group": (nk.Penalty(terms=nk.Group(4.0)), lambda B: 4 * cp.sum(cp.norm(B, axis=1))),
    "prior": (nk.Penalty(l1=1, terms=PRIOR), lambda B: cp.norm1(B) + cp.sum_squares(PRIOR.operator(np.eye(8)).T @ B)),
    "kinks": (
        nk.Penalty(ridge=1, terms=Curvature(1.0)),
        lambda B: cp.sum_squares(B) / 2 + cp.norm1(cp.diff(B, 2, axis=0)),
    ),
}


@pytest.mark.parametrize("name", ["fused", *(pytest.param(name, marks=pytest.mark.slow) for name in [*PENALTIES][1:])])
def test_classes_reach_the_optimum_under_every_penalty(name):
    (X, y), (penalty, cost) = three_classes((8,)), PENALTIES[name]
    B, offsets = cp.Variable((8, 3), nonneg=penalty.nonneg), cp.Variable((1, 3))
    eta = X.astype(float) @ B + np.ones((90, 1)) @ offsets
    total = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], eta)) + cost(B)
    optimum, model = cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL), nk.KruskalClassifier(1, penalty).fit(X, y)
    B.value, offsets.value = model.coef_.T, model.intercept_[None]
    assert model.link_ == "softmax" and model.coef_.any() and total.value == pytest.approx(optimum, rel=1e-4)
    assert model.history_[0][-1] == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("kind", [nk.KruskalClassifier, pytest.param(nk.TuckerClassifier, marks=pytest.mark.slow)])
def test_classes_share_every_factor_but_the_longest_modes(kind):
    X, y = three_classes((3, 6, 2), 150)
    model = kind(2, nk.Penalty(ridge=1)).fit(X, y)
    assert [np.ptp(factor, axis=0).any() for factor in model.factors_] == [False, True, False]
    blocks = [
        model.factors_[0][0],
        model.factors_[1],
        model.factors_[2][0],
        *([model.core_[0]] if hasattr(model, "core_") else []),
    ]
    objective = -np.log(model.predict_proba(X)[np.arange(150), y]).sum() + sum((block**2).sum() for block in blocks) / 2
    assert model.history_[0][-1] == pytest.approx(objective, rel=1e-4) and (np.diff(model.history_[0]) < 1e-3).all()


def related_targets(seed):
    """X, six noisy targets in very different units whose coefficients share a factor, and those coefficients."""
    rng = np.random.default_rng(seed)
    coefs = np.einsum("k,ki,j->kij", [1, 100, 0.01, 1, 1, 1], rng.standard_normal((6, 10)), rng.standard_normal(9))
    X = rng.standard_normal((60, 10, 9)).astype("f4")
    Y = np.tensordot(X, coefs, ((1, 2), (1, 2)))
    Y += 0.4 * Y.std(0) * rng.standard_normal(Y.shape) + 7
    return X, Y, coefs


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["learned", "lasso"])
def test_related_targets_share_factors_and_gain_by_it(penalty, tmp_path):
    X, Y, coefs = related_targets(0)
    nk.save(nk.KruskalRegressor(1, penalty).fit(X, Y), tmp_path / "model.npz", keep_rows=True)
    model, apart = nk.load(tmp_path / "model.npz"), [nk.KruskalRegressor(1, penalty).fit(X, y) for y in Y.T]
    assert not np.ptp(model.factors_[1], axis=0).any()
    assert np.mean([*map(error, model.coef_, coefs)]) < 0.85 * np.mean(
        [error(fit.coef_, coef) for fit, coef in zip(apart, coefs, strict=True)]
    )
    assert (np.std(model.predict(X) - Y, 0) < np.std(model.cv_decision_ - Y, 0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["learned", "lasso"])
def test_bootstrap_intervals_of_related_targets_cover_at_their_level(penalty, tmp_path):
    # A target's 90 coefficients are products of 19 numbers, and miss together. So one data set says little.
    coverage = []
    for X, Y, coefs in map(related_targets, range(6)):
        nk.save(nk.KruskalRegressor(1, penalty).fit(X, Y), tmp_path / "model.npz")
        found = nk.bootstrap(model := nk.load(tmp_path / "model.npz"), X, Y, level=0.95)
        if penalty == "learned":
            # It gives no intervals. But these samples fix every coefficient, so its spread must be the real one.
            lower, upper = model.coef_ - 1.96 * found.std, model.coef_ + 1.96 * found.std
        else:
            lower, upper = found.lower, found.upper
        coverage.append(((lower < coefs) & (coefs < upper)).mean((1, 2)))
    assert np.mean(coverage) == pytest.approx(0.95, abs=0.03)
    assert np.mean(coverage, axis=0).min() > 0.9


@pytest.mark.slow
def test_quadratic_terms_trace_no_admm(monkeypatch):
    def refuse(*_):
        raise RuntimeError("ADMM was traced")

    monkeypatch.setattr(admm, "step", refuse)
    # Traces are cached by shape, so no other test may use these.
    X, y, coef = planted((7, 6), 83)
    assert error(nk.fit(X, y, 2, nk.Penalty(ridge=0.5, smooth=1)).model.coef, coef) < 0.15
    assert nk.solve_block(X[:, 0], y, nk.Penalty(ridge=1)).iterations == 0
    assert nk.KruskalRegressor(2, "learned", loss="huber").fit(*spectra(83, (2, 7))[:2]).converged_
    with pytest.raises(RuntimeError, match="ADMM was traced"):
        nk.fit(X, y, 2, nk.Penalty(l1=0.5))
