"""`fit` of several classes or targets, and the loop that can be resumed."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression, Ridge

import nsktr_jax as nk
from nsktr_jax.solve import Response, schedule, starts
from nsktr_jax.solve.columns import unpenalised_columns
from nsktr_jax.solve.losses import Multinomial, Squared
from nsktr_jax.solve.penalty import block_terms
from nsktr_jax.tensor.compiling import quick_jit
from nsktr_jax.tensor.precision import precise
from problems import error, planted

RNG = np.random.default_rng(0)
X = RNG.standard_normal((90, 3, 5))
TARGETS = np.einsum("nij,i,kj->nk", X, [1, -1, 0.5], RNG.standard_normal((3, 5))) + RNG.standard_normal((90, 3))
ONE_HOT = np.eye(3)[TARGETS.argmax(1)]
COVARIATES = RNG.standard_normal((90, 2))
FLAT = X[:, 0] + 50


def test_one_mode_equals_scikit_learn():
    targets = nk.fit(FLAT, TARGETS, 1, nk.Penalty(ridge=2.0))
    np.testing.assert_allclose(targets.model(FLAT), Ridge(2.0).fit(FLAT, TARGETS).predict(FLAT), atol=1e-3)
    classes = nk.fit(FLAT, ONE_HOT, 1, nk.Penalty(ridge=2.0), loss="multinomial", tol=1e-4)
    peer = LogisticRegression(C=0.5, tol=1e-10).fit(FLAT - 50, ONE_HOT.argmax(1))
    np.testing.assert_allclose(classes.model.coef, peer.coef_, atol=1e-3)
    np.testing.assert_allclose(jax.nn.softmax(classes.model(FLAT)), peer.predict_proba(FLAT - 50), atol=1e-3)
    assert targets.converged and classes.converged
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(classes)).model(FLAT), classes.model(FLAT))


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "y", "l1"), [("multinomial", ONE_HOT, 0), ("squared", TARGETS, 3)])
def test_derivatives_equal_central_differences(loss, y, l1, float64):
    def fitted(point, init):
        penalty = nk.Penalty(ridge=point["ridge"], l1=l1)
        options = {"sample_weight": point["weights"], "covariates": COVARIATES, "tol": 1e-11, "max_sweeps": 3000}
        return nk.fit(point["X"], y, 1, penalty, loss=loss, init=init, **options)

    @jax.jit
    @jax.value_and_grad
    def summary(point, init):
        eta = fitted(point, init).model(X[:9] ** 2, COVARIATES[:9])
        return jnp.sin(eta - eta[:, :1]).sum()

    point = {"ridge": np.float64(2), "weights": np.linspace(0.5, 1.5, 90), "X": X}
    first = fitted(point, None)
    assert first.converged and first.model.coef.shape == (3, 3, 5) and not np.ptp(first.model.factors[0], axis=0).any()
    gradient = summary(point, first.model)[1]
    for name, value in point.items():
        push = 1e-5 * np.random.default_rng(1).standard_normal(value.shape)
        ahead, behind = (summary(point | {name: value + sign * push}, first.model)[0] for sign in (1, -1))
        assert np.vdot(gradient[name], push) == pytest.approx(float(ahead - behind) / 2, rel=1e-3), name


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (ONE_HOT.argmax(1), r"one-hot y of shape \(90, classes\)"),
        (2 * ONE_HOT - 1, "one-hot rows"),
        (np.eye(3)[[0] * 90], "one class"),
    ],
)
def test_labels_that_are_not_one_hot_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        nk.fit(X, y, 1, loss="multinomial")


@precise
def test_a_fit_in_stretches_is_the_fit_in_one_go():
    samples, y, coef = planted()
    response = Response(jnp.asarray(y, "f4"), jnp.ones(120), Squared())
    columns = unpenalised_columns(jnp.zeros((120, 0)), response.weights, True)
    terms = block_terms(nk.Penalty(ridge=1.0), (10, 8), 2, "f4", [True, True])
    plan = schedule.Starts(count=2, first=0, rank=2, seed=np.uint32(0), softening=0.0)
    problem = schedule.Problem(response, terms, starts.constant((10, 8), 2, columns, response), 99, 1e-4, starts=plan)
    problem = jax.tree.map(jnp.asarray, problem)
    X = jnp.asarray(samples)
    advance = jax.jit(lambda state, budget: schedule.advance(X, columns.matrix, problem, state, budget)[0])

    state, calls = jax.jit(schedule.init)(problem), 0
    whole = advance(state, 1000).progress.estimate
    while int(state.phase) != schedule.Phase.DONE:
        state, calls = advance(state, 3), calls + 1
    assert calls > 8 and whole.converged and error(whole.model.coef, coef) < 0.1
    np.testing.assert_array_equal(state.progress.estimate.model.coef, whole.model.coef)


@pytest.mark.parametrize("plain", [0, np.inf], ids=["optimised", "unoptimised"])
def test_the_multinomial_loss_of_a_product_is_right_when_that_is_fused_into_it(plain):
    y, eta, multiples = (2 * ONE_HOT.T - 1).astype("f4"), TARGETS.T.astype("f4"), np.geomspace(0.1, 9, 7, dtype="f4")
    totals = quick_jit(
        lambda y, eta: jax.lax.map(lambda by: Multinomial().value(y, by * eta).sum(), multiples), plain=plain
    )
    wanted = [-(ONE_HOT * log_softmax(by * TARGETS, axis=1)).sum() for by in multiples]
    np.testing.assert_allclose(totals(y, eta), wanted, rtol=1e-4)
