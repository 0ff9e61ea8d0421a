"""Leaving one out, against real refits, closed forms and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

import nsktr_jax as nk

SHAPE = (6, 5)
COEF = np.outer([0, 0, 1, 1, 1, 0], [1, 1, 0, 0, 2])


def problem(count, loss="squared", seed=0):
    """Samples whose entries are correlated along both modes."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, *SHAPE))
    X = X + 0.6 * np.roll(X, 1, 1) + 0.6 * np.roll(X, 1, 2)
    eta = np.tensordot(X, COEF, 2)
    if loss == "logistic":
        return X, np.sign(eta / 4 + rng.logistic(size=count))
    if loss == "multinomial":
        return X, np.eye(3)[(np.outer(eta / 8, [-1, 0, 1]) + rng.gumbel(size=(count, 3))).argmax(1)]
    return X, eta + 3 * rng.normal(size=count)


def refitted(X, y, result, penalty, loss):
    def without(sample):
        weights = jnp.ones(len(X)).at[sample].set(0)
        return nk.fit(X, y, penalty=penalty, loss=loss, init=result.model, sample_weight=weights).model(X)[sample]

    return jax.lax.map(without, jnp.arange(len(X)))


def mean_loss(eta, y, loss):
    if loss == "multinomial":
        return -(y * jax.nn.log_softmax(eta)).sum(1).mean()
    return jnp.mean((eta - y) ** 2 if loss == "squared" else jnp.logaddexp(0, -y * eta))


def test_a_ridge_on_one_mode_is_exact():
    X, y = problem(40)
    X = X.reshape(40, -1)
    result = nk.leave_one_out(X, y, 1, nk.Penalty(ridge=7.0), tol=1e-5)
    wanted = RidgeCV([7.0], scoring="neg_mean_squared_error", store_cv_results=True).fit(X, y).cv_results_[:, 0]
    np.testing.assert_allclose(result.held_out, wanted, atol=5e-3)
    centred = X - X.mean(0)
    hat = np.diag(centred @ np.linalg.solve(centred.T @ centred + 7 * np.eye(30), centred.T)) + 1 / 40
    np.testing.assert_allclose(result.leverage, hat, atol=1e-4)
    assert result.degrees_of_freedom == pytest.approx(hat.sum(), rel=1e-4) and result.is_reliable.all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).held_out, result.held_out)
    np.testing.assert_allclose(nk.as_estimator(result).predict(X), result.model(X), atol=1e-4)


def test_a_sample_that_alone_decides_a_coefficient_is_flagged():
    X, y = problem(40)
    weights = 1.0 * (np.arange(40) != 5)
    result = nk.leave_one_out(X[:, 0], y, 1, nk.Penalty(ridge=1.0), covariates=np.eye(40)[:, 3], sample_weight=weights)
    assert np.flatnonzero(~result.is_reliable).tolist() == [3] and result.leverage[5] == 0
    assert result.held_out[5] == pytest.approx(float(result.model(X[:, 0], np.eye(40)[:, [3]])[5]), abs=1e-4)


PENALTIES = {"ridge": nk.Penalty(ridge=2.0), "tv": nk.Penalty(tv=2.0, ridge=0.3), "l1": nk.Penalty(l1=2.0, nonneg=True)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss, name", [*((loss, name) for loss in ("squared", "logistic") for name in PENALTIES), ("multinomial", "ridge")]
)
def test_the_loss_is_that_of_real_refits(loss, name):
    for seed in range(3):
        X, y = problem(70, loss, seed)
        result = nk.leave_one_out(X, y, 1, PENALTIES[name], loss=loss)
        assert 3 * result.degrees_of_freedom <= len(X)
        found, wanted, trained = (
            float(mean_loss(eta, y, loss))
            for eta in (result.held_out, refitted(X, y, result, PENALTIES[name], loss), result.model(X))
        )
        assert found == pytest.approx(wanted, rel=0.1)
        # The training loss could be as close, and would be no merit.
        assert abs(found - wanted) < abs(trained - wanted) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss, rank, free", [("squared", 2, False), ("logistic", 1, False), ("multinomial", 1, False), ("squared", 1, True)]
)
def test_the_gradient_passes_through_the_hessian(loss, rank, free):
    X, y = problem(60, loss)

    def penalties(logs):
        second = None if free else nk.Penalty(ridge=jnp.exp(logs[2]), smooth=jnp.exp(logs[3]))
        return [nk.Penalty(ridge=jnp.exp(logs[0]), smooth=jnp.exp(logs[1])), second]

    with jax.enable_x64():
        start = np.log([2.0, 3.0, 1.0, 0.5])
        init = nk.fit(X, y, rank, penalties(start), loss=loss).model

        @jax.jit
        def figures(logs):
            result = nk.leave_one_out(X, y, rank, penalties(logs), loss=loss, init=init, tol=1e-11, max_sweeps=3000)
            return jnp.stack([mean_loss(result.held_out, y, loss), result.degrees_of_freedom])

        wanted = np.transpose([(figures(start + push) - figures(start - push)) / 2e-3 for push in 1e-3 * np.eye(4)])
        np.testing.assert_allclose(jax.jacrev(figures)(start), wanted, rtol=2e-3, atol=1e-5)
        assert abs(wanted[:, :2]).min() > 1e-4


@pytest.mark.slow
def test_a_batch_is_its_members_and_a_failure_is_not_reliable():
    X, y = problem(50)
    batch = jax.vmap(lambda y: nk.leave_one_out(X, y, 1, nk.Penalty(ridge=2.0)))(np.stack([y, y * np.nan]))
    np.testing.assert_allclose(batch[0].held_out, nk.leave_one_out(X, y, 1, nk.Penalty(ridge=2.0)).held_out, atol=0.02)
    assert np.isnan(batch[1].held_out).all() and not batch[1].is_reliable.any()


@pytest.mark.slow
def test_tuning_with_no_validation_set_helps_on_new_samples():
    X, y = problem(2040)
    start = nk.Penalty(ridge=0.3, smooth=0.3)
    tuned = nk.tune_by_gradient(X[:40], y[:40], None, None, 2, start)
    before, after = (
        mean_loss(model(X[40:]), y[40:], "squared") for model in (nk.fit(X[:40], y[:40], 2, start).model, tuned.model)
    )
    assert after < 0.9 * before and tuned.history["reliable"][-1] == 1
    with pytest.raises(ValueError, match="leverage near 1.*stronger penalty"):
        nk.tune_by_gradient(X[:12].reshape(12, -1), y[:12], None, None, 1, nk.Penalty(ridge=1e-3), steps=2)


@pytest.mark.parametrize("penalty", [nk.Penalty(l1=1), nk.Penalty(tv=1, ridge=1), nk.Penalty(ridge=1, nonneg=True)])
def test_tuning_across_kinks_needs_a_validation_set(penalty):
    with pytest.raises(ValueError, match="only ridge and smooth.*Give X_val"):
        nk.tune_by_gradient(*problem(20), None, None, 1, penalty)


def test_a_quantile_has_no_step():
    with pytest.raises(ValueError, match="no curvature"):
        nk.leave_one_out(*problem(20), 1, loss="quantile")
