import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import nsktr_jax as nk
from nsktr_jax.experiments import monte_carlo
from problems import error, planted

SIGNAL = nk.make_signal("gradient", 8)


def draw(key):
    return *nk.simulate(key, SIGNAL, 60, snr_db=15), SIGNAL


@pytest.mark.parametrize(("name", "rank"), [("gradient", 2), ("floor", 1), ("wave", 2), ("fading_cross", 2)])
def test_signals_have_their_rank(name, rank):
    signal = nk.make_signal(name)
    assert signal.min() >= 0 and signal.max() == 1
    assert np.linalg.matrix_rank(signal.reshape(len(signal), -1), tol=1e-3) == rank


def test_simulation_has_the_stated_snr():
    X, y = map(np.asarray, nk.simulate(jax.random.key(0), SIGNAL, 60, snr_db=13))
    clean = X.reshape(60, -1) @ SIGNAL.ravel()
    assert 10 * np.log10((clean**2).sum() / ((y - clean) ** 2).sum()) == pytest.approx(13, abs=1e-3)
    labels = nk.simulate(jax.random.key(0), SIGNAL, 60, snr_db=13, loss="logistic")[1]
    assert set(labels.tolist()) == {-1, 1} and np.mean(labels == np.sign(clean)) > 0.8


@pytest.mark.slow
def test_a_monte_carlo_sweep_equals_a_loop_and_marks_a_failed_run(monkeypatch):
    keys = jax.random.split(jax.random.key(0), 3)
    penalties = [nk.Penalty(tv=1, ridge=0.3), [nk.Penalty(smooth=20, ridge=1), nk.Penalty(ridge=1)]]

    def sometimes_spoilt(key):
        X, y, truth = draw(key)
        return jnp.where(key == keys[1], jnp.nan, X), y, truth

    whole = nk.monte_carlo(sometimes_spoilt, keys, penalties, 2)
    X, y, _ = draw(keys[2])
    alone = nk.fit(X, y, 2, penalties[1], jax.random.fold_in(keys[2], 2**31 - 1))
    assert whole["score"][5] == pytest.approx(error(alone.model.coef, SIGNAL), abs=1e-3)
    # An accelerator's way, with a last chunk that is not full.
    monkeypatch.setattr(monte_carlo, "on_cpu", lambda: False)
    monkeypatch.setattr(monte_carlo, "_bytes_per_run", lambda *_: 1)
    mapped = nk.monte_carlo(sometimes_spoilt, keys, penalties, 2, memory=5)
    assert whole["run"].tolist() == [0, 0, 1, 1, 2, 2] and whole["smooth_0"].tolist() == [0, 20] * 3
    assert whole["failed"].tolist() == mapped["failed"].tolist() == [False, False, True, True, False, False]
    np.testing.assert_allclose(whole["score"], mapped["score"], atol=2e-3)
    assert np.nanmax(whole["score"]) < 0.25 and len(set(whole["score"][~whole["failed"]])) == 4


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.5)])
@pytest.mark.slow
def test_gradient_tuning_lowers_the_loss_on_fresh_data(optimizer):
    X, y, coef = planted(count=240, noise=0.4)
    start = nk.Penalty(tv=0.5, ridge=0.1)
    tuned = nk.tune_by_gradient(X[:120], y[:120], X[120:], y[120:], 2, start, optimizer=optimizer, steps=10)
    assert tuned.history["loss"].min() < 0.97 * tuned.history["loss"][0]
    assert error(tuned.model.coef, coef) < error(nk.fit(X[:120], y[:120], 2, start).model.coef, coef)
    assert all(penalty.l1 == 0 and penalty.tv > 0.5 for penalty in tuned.penalty)
    assert tuned.history["converged"].all()


@pytest.mark.slow
def test_training_improves_the_unrolled_solver_on_unseen_problems():
    plain = nk.UnrolledSolver((8, 8), 2, nk.Penalty(tv=1, ridge=0.1, nonneg=True), sweeps=2, steps=2)
    trained, scores = plain.train(draw, jax.random.key(0), updates=40, batch=2)
    X, y, _ = jax.vmap(draw)(jax.random.split(jax.random.key(1), 8))
    before, after = (np.mean([error(solver(X[i], y[i]).coef, SIGNAL) for i in range(8)]) for solver in (plain, trained))
    assert scores.shape == (40,) and after < 0.9 * before
    assert min(factor.min() for factor in trained(X[0], y[0]).factors) >= 0


def test_enough_unrolled_steps_solve_the_lasso():
    X, y, _ = planted((10,), 60, rank=1)
    found = nk.UnrolledSolver((10,), 1, nk.Penalty(l1=20), sweeps=1, steps=100)(X, y)
    wanted = Lasso(20 / 60, tol=1e-9).fit(X.astype(float), y)
    np.testing.assert_allclose(found.coef, wanted.coef_, atol=1e-3)
    assert found.intercept == pytest.approx(wanted.intercept_, abs=1e-3)
