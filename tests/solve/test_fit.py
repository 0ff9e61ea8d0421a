import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model

import nsktr_jax as nk
from problems import error, loss_of, penalty_of, planted

X, Y, COEF = planted()
PENALTY = nk.Penalty(l1=1, tv=3, ridge=0.1, nonneg=True)


def test_recovers_a_planted_signal():
    fit = nk.fit(X, Y + 7, 2, PENALTY, jax.random.key(1))
    chex.assert_shape(fit.model.factors, [(10, 2), (8, 2)])
    assert fit.converged and error(fit.model.coef, COEF) < 0.07
    assert fit.model.intercept == pytest.approx(7, abs=0.3)
    assert min(factor.min() for factor in fit.model.factors) == 0
    value = loss_of("squared", Y + 7, np.asarray(fit.model(X))) + sum(
        penalty_of(factor, PENALTY) for factor in fit.model.factors
    )
    assert fit.objective == pytest.approx(value, rel=1e-4) == fit.history[fit.sweeps - 1]


weight = st.sampled_from([0.0, 0.1, 3.0, 30.0])
penalty = st.builds(nk.Penalty, weight, weight, weight, weight, st.booleans())


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@given(first=penalty, second=penalty, seed=st.integers(0, 100))
def test_the_objective_never_rises(loss, first, second, seed):
    rng = np.random.default_rng(seed)
    start = nk.Kruskal([rng.standard_normal((10, 2)), rng.standard_normal((8, 2))])
    y = Y if loss == "squared" else np.sign(Y + 10 * rng.standard_normal(len(Y)))
    fit = nk.fit(X, y, 2, [first, second], loss=loss, init=start, max_sweeps=25, tol=0)
    assert fit.sweeps == 25
    assert (np.diff(fit.history) <= 2e-6 * fit.history[0]).all()
    for factor, penalty in zip(fit.model.factors, (first, second), strict=True):
        assert not penalty.nonneg or factor.min() >= 0


@pytest.mark.slow
def test_a_warm_start_stays_put():
    cold = nk.fit(X + 20, Y, 2, PENALTY)
    warm = nk.fit(X + 20, Y, penalty=PENALTY, init=cold.model, max_sweeps=25)
    assert warm.converged and warm.sweeps <= 3
    np.testing.assert_allclose(warm.model(X + 20), cold.model(X + 20), atol=0.02)


def test_an_unpenalised_mode_stays_in_the_unit_ball():
    fit = nk.fit(X, Y, 2, [nk.Penalty(l1=5, ridge=1), None])
    assert fit.converged and error(fit.model.coef, COEF) < 0.15
    np.testing.assert_allclose(np.linalg.norm(fit.model.factors[1], axis=0), 1, atol=1e-3)


def test_a_weight_of_zero_drops_a_sample_and_weights_scale_the_loss():
    kept = np.arange(len(Y)) >= 20
    plain = nk.fit(X, Y, 2, PENALTY, sample_weight=kept)
    doubled = jax.tree.map(lambda weight: 2 * weight, PENALTY)
    spoilt = nk.fit(X, np.where(kept, Y, 1e3), 2, doubled, sample_weight=2 * kept)
    assert error(spoilt.model.coef, plain.model.coef) < 5e-3


def test_vmap_equals_a_loop_and_traces_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def objectives(weights):
        return jax.vmap(lambda tv: nk.fit(X, Y, 2, nk.Penalty(tv=tv, ridge=0.1)).objective)(weights)

    for weights in (jnp.array([1.0, 5.0]), jnp.array([0.0, 20.0])):
        looped = [nk.fit(X, Y, 2, nk.Penalty(tv=tv, ridge=0.1)).objective for tv in weights]
        np.testing.assert_allclose(objectives(weights), looped, rtol=1e-3)


def test_new_weights_do_not_recompile(caplog):
    nk.fit(X, Y, 2, PENALTY)
    with jax.log_compiles():
        nk.fit(X, Y, 2, [nk.Penalty(smooth=2), nk.Penalty(l1=np.arange(8.0))], tol=0.01)
        jax.jit(lambda: 1)()
    compiled = [record.getMessage() for record in caplog.records if "Compiling" in record.getMessage()]
    assert len(compiled) == 1 and "lambda" in compiled[0]


def test_degenerate_data_is_ordinary():
    constant = nk.fit(X, np.full(len(Y), 3.0), 2, PENALTY)
    assert constant.converged and constant.model.intercept == 3 and not constant.model.coef.any()
    crushed = nk.fit(X, Y, 2, nk.Penalty(l1=1e6))
    assert crushed.converged and not crushed.model.coef.any()
    flat = nk.fit(np.ones_like(X), Y, 2, PENALTY)
    np.testing.assert_allclose(flat.model(np.ones_like(X)), Y.mean(), atol=1e-3)


FLAT, COUNT = X[:, :, 0] + 2, len(X)
SCIKIT_LEARN = [
    ("squared", Y, nk.Penalty(l1=60), linear_model.Lasso(60 / COUNT, tol=1e-9)),
    ("squared", Y, nk.Penalty(l1=30, ridge=30), linear_model.ElasticNet(60 / COUNT, tol=1e-9)),
    ("squared", Y, nk.Penalty(l1=30, nonneg=True), linear_model.Lasso(30 / COUNT, positive=True, tol=1e-9)),
    (
        "logistic",
        np.sign(Y),
        nk.Penalty(ridge=2),
        linear_model.LogisticRegression(C=0.5, tol=1e-9, max_iter=999),
    ),
    ("poisson", np.round(abs(Y)), nk.Penalty(ridge=12), linear_model.PoissonRegressor(alpha=0.1, tol=1e-9)),
    ("quantile", Y, nk.Penalty(l1=3), linear_model.QuantileRegressor(quantile=0.7, alpha=3 / COUNT)),
]


@pytest.mark.parametrize(("loss", "y", "penalty", "peer"), SCIKIT_LEARN)
def test_one_mode_equals_scikit_learn(loss, y, penalty, peer):
    fit = nk.fit(FLAT, y, 1, penalty, loss=loss, quantile=0.7)
    peer.fit(FLAT.astype(float), y)
    assert fit.converged and peer.coef_.any()
    assert error(fit.model.coef, peer.coef_.ravel()) < 3e-3
    assert fit.model.intercept == pytest.approx(np.ravel(peer.intercept_)[0], rel=3e-3, abs=3e-3)
    np.testing.assert_array_equal(fit.model.coef == 0, peer.coef_.ravel() == 0)


def test_path_matches_separate_fits_also_below_a_crushing_strength():
    strengths = [1.0, 1e5, 10.0]
    path = nk.penalty_path(X, Y, 2, PENALTY, strengths)
    assert not path[1].model.coef.any()
    for strength, found in zip(strengths, path, strict=True):
        alone = nk.fit(X, Y, 2, jax.tree.map(lambda weight, by=strength: weight * by, PENALTY))
        assert found.objective == pytest.approx(float(alone.objective), rel=1e-2)


def test_lowers_for_cuda_with_full_precision_and_no_callback():
    fit = jax.jit(lambda X: nk.fit(X, np.sign(Y[:20]), 2, PENALTY, loss="logistic").model.coef)
    text = jax.export.export(fit, platforms=["cuda"])(jax.ShapeDtypeStruct((20, 30, 4, 3), np.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets and all(target.startswith(("cu", "mhlo")) for target in targets), targets


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nk.fit(X, Y[:5], 2), r"\(5,\).*120"),
        (lambda: nk.fit(X[:0], Y[:0], 2), "no samples"),
        (lambda: nk.fit(X, Y, 0), "at least 1"),
        (lambda: nk.fit(X, Y, 2, [PENALTY] * 3), "3 entries.*2 modes"),
        (lambda: nk.fit(X, Y, 2, nk.Penalty(tv=np.ones(10))), "9 of them"),
        (lambda: nk.fit(X, Y > 0, 2, loss="logistic"), "±1"),
        (lambda: nk.fit(X, Y, 2, loss="hinge"), "loss must be"),
        (lambda: nk.fit(X, Y, 2, sample_weight=-np.ones(120)), "negative"),
        (lambda: nk.fit(X, Y, 2, init=nk.Kruskal([np.ones((10, 1)), np.ones((8, 1))])), "rank 1.*rank 2"),
        (lambda: nk.Penalty(l1=-1), "l1.*not negative"),
        (lambda: nk.solve_block(np.ones((4, 5)), np.ones(4), rank=2), r"\(4, 5\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_difference_can_change_sign_after_many_sweeps():
    rows = np.r_[0:30, 60:120]
    assert nk.KruskalRegressor(2, nk.Penalty(tv=2, ridge=0.5)).fit(-X[rows], Y[rows]).converged_


def test_a_model_takes_one_sample():
    model = nk.fit(X, Y, 2, PENALTY).model
    np.testing.assert_allclose(jax.vmap(model)(X), model(X), atol=1e-4)


@pytest.mark.parametrize(("offset", "stored"), [(30000, np.uint16), (3e7, np.float64)])
@pytest.mark.slow
def test_a_constant_in_x_changes_only_the_intercept(offset, stored):
    counts, penalty = np.round(30 * X).astype(float), nk.Penalty(tv=30, ridge=30)
    raised = (counts + offset).astype(stored)
    plain, found = (nk.fit(samples, Y, 2, penalty) for samples in (counts, raised))
    assert found.converged and error(found.model.coef, np.asarray(plain.model.coef)) < 5e-3
    for memory in (None, 30_000):
        model = nk.KruskalRegressor(2, penalty, memory=memory).fit(raised, Y)
        assert model.converged_
        np.testing.assert_allclose(model.predict(raised), plain.model(counts), atol=0.02 * Y.std())


def test_a_huge_rank_is_refused_at_once():
    for call in (lambda: nk.fit(X, Y, 100_000), lambda: nk.KruskalRegressor(100_000).fit(X, Y)):
        with pytest.raises(ValueError, match="at most 1000"):
            call()


def test_a_flat_column_under_differences_alone_is_warned_of():
    samples, y, _ = planted(coef=np.outer(np.ones(10), np.arange(8.0)))
    with pytest.warns(UserWarning, match="drift in scale") as caught:
        nk.KruskalRegressor(1, nk.Penalty(tv=20), tol=1e-2).fit(samples, y)
    assert caught[0].filename == __file__
