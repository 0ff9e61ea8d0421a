"""`fit_cv` is the estimators' search, as a function that JAX can transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import nsktr_jax as nk
from nsktr_jax.tensor.compiling import quick_jit
from nsktr_jax.tune.folds import dealt_folds, first_of_group
from nsktr_jax.tune.priors import link
from problems import error, planted, spectra, three_entries

X, Y, AMOUNTS = spectra(64, (3, 20))
NEW = spectra(200, (3, 20), 1)[0]
Y = Y.astype("f4")
GROUPS = np.arange(64) // 2 * 7 - 50
HELD = np.arange(64) // 2 % 5 == np.arange(5)[:, None]
CV = [(np.flatnonzero(~held), np.flatnonzero(held)) for held in HELD]
LABELS = AMOUNTS[:, :6:2].argmax(1)


def assert_alike(tuned, estimator, eta):
    assert tuned.converged and tuned.rank == estimator.rank_
    assert error(tuned.model(NEW), eta) < 5e-3
    assert error(tuned.held_out, estimator.cv_decision_) < 5e-3


def test_it_predicts_numbers_as_the_estimator_does():
    estimator = nk.KruskalRegressor(penalty="learned", cv=CV).fit(X, Y, groups=GROUPS)
    tuned = nk.fit_cv(X, Y, "auto", "learned", folds=HELD, groups=GROUPS, outer_folds=True)
    assert_alike(tuned, estimator, estimator.predict(NEW))
    assert nk.fit_cv(X, Y, "auto", "learned", folds=HELD, groups=GROUPS).held_out is None


@pytest.mark.slow
def test_under_jit_it_predicts_classes_as_the_estimator_does():
    estimator = nk.KruskalClassifier(penalty="learned", cv=CV).fit(X, LABELS, groups=GROUPS)
    options = {"folds": HELD, "loss": "multinomial", "outer_folds": True}
    tune = jax.jit(lambda X, y, groups: nk.fit_cv(X, y, "auto", "learned", groups=groups, **options))
    assert_alike(tune(X, np.eye(3, dtype="f4")[LABELS], GROUPS), estimator, estimator.decision_function(NEW))


@pytest.mark.slow
def test_it_predicts_targets_as_the_estimator_does_with_weights_and_covariates():
    covariates, weights = AMOUNTS[:, :1].astype("f4"), np.linspace(0, 2, 64, dtype="f4")
    targets = (AMOUNTS[:, [5, 3]] * [1, 100] + 3 * covariates).astype("f4")
    given = {"sample_weight": weights, "covariates": covariates}
    estimator = nk.KruskalRegressor(2, "learned", cv=CV).fit(X, targets, **given)
    targets[0] = np.nan
    tuned = nk.fit_cv(X, targets, 2, "learned", folds=HELD, outer_folds=True, **given)
    assert tuned.converged and tuned.rank == 2 and tuned.losses.shape == (2, 11)
    for found, wanted in [
        (tuned.model(X, covariates), estimator.predict(X, covariates)),
        (tuned.held_out, estimator.cv_decision_),
    ]:
        assert max(map(error, np.asarray(found).T, wanted.T)) < 5e-3


@pytest.mark.slow
def test_it_runs_under_vmap_with_traced_groups_and_bad_members_fail_alone():
    def tune(y, groups):
        return nk.fit_cv(X, y, "auto", "learned", groups=groups, outer_folds=True, max_sweeps=5000)

    ys = np.stack([Y, -Y, np.where(np.arange(64) == 3, np.nan, Y), Y])
    groups = np.stack([GROUPS, np.arange(64) % 3, GROUPS, np.zeros(64, int)])
    batch = jax.jit(jax.vmap(tune))(ys, groups)
    assert batch.converged.tolist() == [True, True, False, False]
    predicted = np.asarray(jax.vmap(lambda model: model(NEW))(batch.model))
    assert np.isnan(predicted[2:]).all()
    for member in range(2):
        alone = tune(ys[member], groups[member])
        assert error(predicted[member], alone.model(NEW)) < 5e-3
        assert error(batch.held_out[member], alone.held_out) < 5e-3


@pytest.mark.slow
def test_a_scale_that_the_fit_ignores_has_no_gradient():
    def validation(logs):
        of_x, of_y, of_weights = jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.exp(logs[2]) * jnp.ones(44)
        model = nk.fit_cv(of_x * X[:44], of_y * Y[:44], "auto", "learned", sample_weight=of_weights).model
        # The last number does matter, and sets the scale for the others.
        return jnp.mean((model(of_x * X[44:]) / of_y - jnp.exp(logs[3]) * Y[44:]) ** 2)

    gradient = np.asarray(jax.jit(jax.grad(validation))(jnp.array([0.0, 0.0, 0.0, 0.3])))
    assert abs(gradient[:3]).max() < 5e-3 * abs(gradient[3])


@pytest.mark.slow
def test_under_jit_auto_is_the_default_estimator_on_either_route():
    """With the same seed, and so the same folds. One program serves data that takes priors, families or both."""
    tune = jax.jit(lambda X, y, key: nk.fit_cv(X, y, "auto", "auto", key))
    correlated = three_entries()[0][:, :, :3]
    of_one_entry = correlated[:, 1, 0] + np.random.default_rng(1).standard_normal(120) * 3
    data = [spectra(120, (6, 3))[:2], planted((6, 3))[:2], (correlated, of_one_entry)]
    steps = []
    for samples, y in data:
        estimator = nk.KruskalRegressor(random_state=7, outer_folds=False).fit(samples, y.astype("f4"))
        tuned = tune(samples, y.astype("f4"), jax.random.key(7))
        assert tuned.converged and tuned.rank == estimator.rank_
        assert error(tuned.model(samples), estimator.predict(samples)) < 5e-3
        assert error(nk.as_estimator(tuned).predict(samples), estimator.predict(samples)) < 5e-3
        steps.append({"low rank", "path"} & set(estimator.cv_results_["step"]))
    assert steps == [{"low rank"}, {"path"}, {"low rank", "path"}]


def test_a_family_has_the_estimators_rank_outer_folds_and_intervals():
    samples, y, _ = planted()
    groups = np.arange(120) // 3
    estimator = nk.KruskalRegressor(penalty="tv").fit(samples, y, groups=groups)
    tuned = nk.fit_cv(samples, y, "auto", "tv", groups=groups, outer_folds=True)
    assert tuned.rank == estimator.rank_ == 2 and error(tuned.held_out, estimator.cv_decision_) < 5e-3
    ours, theirs = (np.subtract(*one.predict_interval(samples)) for one in (nk.as_estimator(tuned), estimator))
    assert error(ours, theirs) < 5e-3


@pytest.mark.slow
def test_a_family_has_derivatives_in_the_data_and_in_fixed_weights_but_none_in_a_scale(float64):
    samples, y, _ = planted((5, 4), 80, rank=1, noise=0.5, dtype=float)

    @jax.jit
    @jax.value_and_grad
    def validation(logs):
        of_x, of_y, ridge, first_target = jnp.exp(logs)
        targets = of_y * jnp.asarray(y[:60]).at[0].multiply(first_target)
        tuned = nk.fit_cv(of_x * samples[:60], targets, 1, "ridge", tol=1e-10).model
        fixed = nk.fit_cv(samples[:60], y[:60], 1, nk.Penalty(ridge=ridge), tol=1e-10).model
        return jnp.mean((tuned(of_x * samples[60:]) / of_y + fixed(samples[60:]) - 2 * y[60:]) ** 2)

    gradient = validation(np.zeros(4))[1]
    differences = [(validation(step)[0] - validation(-step)[0]) / 2e-4 for step in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(gradient[:2], 0, atol=1e-6)
    np.testing.assert_allclose(differences[:3], gradient[:3], rtol=1e-3, atol=1e-5)
    # One target also moves the path's strengths a little, which the derivative holds fixed.
    assert differences[3] == pytest.approx(float(gradient[3]), rel=0.05)


@pytest.mark.slow
def test_a_gradient_stays_sound_where_components_have_not_quite_settled():
    """At a matrix's full rank they can turn almost freely, and the Hessian's least eigenvalues may be negative."""

    @jax.jit
    @jax.grad
    def validation(y, held):
        return jnp.mean((nk.fit_cv(X[:44], y, "auto", "learned", folds=held).model(X[44:]) - 1.35 * Y[44:]) ** 2)

    turns = (np.random.default_rng(seed).permutation(44) % 5 for seed in range(8))
    norms = [np.linalg.norm(validation(Y[:44], turn == np.arange(5)[:, None])) for turn in turns]
    assert max(norms) < 2 * min(norms)


def test_dealt_folds_keep_groups_whole_and_balance_the_classes():
    rng = np.random.default_rng(0)
    groups, used = first_of_group(rng.permutation(60) // 2 * 11), np.ones(60, bool)
    classes = np.unique(groups, return_inverse=True)[1] % 3
    priorities = classes + rng.random(60)
    folds = dealt_folds(5, groups, used, priorities)
    assert (folds.test.sum(0) == 1).all() and (folds.train == ~folds.test).all()
    for test in folds.test:
        assert not {*groups[test]} & {*groups[~test]} and np.bincount(classes[test]).tolist() == [4, 4, 4]
    traced = quick_jit(dealt_folds, "count")(count=5, groups=groups, used=used, priorities=priorities.astype("f4"))
    np.testing.assert_array_equal(traced.test, folds.test)


def test_the_link_is_linear_discriminant_analysis(monkeypatch):
    monkeypatch.setattr(link, "_LEAST_VARIANCE", 0)
    scores, members = AMOUNTS[:, :6:2].astype("f4"), np.eye(3, dtype="f4")[LABELS]
    found = quick_jit(lambda *given: link._discriminant(*given)(given[0]))(scores.T, members.T, np.ones(64, "f4"))
    wanted = LinearDiscriminantAnalysis(solver="lsqr").fit(scores, LABELS).predict_proba(scores)
    np.testing.assert_allclose(jax.nn.softmax(found.T), wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": "highest"}, "rank must be a whole number"),
        ({"groups": GROUPS / 2}, "whole numbers"),
        ({"groups": np.zeros(64, int)}, "two groups"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        nk.fit_cv(X, Y, **{"rank": 1, "penalty": "learned"} | options)


@pytest.mark.slow
def test_folds_that_a_trace_leaves_empty_change_nothing():
    samples, y, _ = planted((6, 5), 60, noise=0.5)

    def tune(groups):
        return nk.fit_cv(samples, y, 2, "ridge", groups=groups, outer_folds=True)

    traced, known = jax.jit(tune)(np.arange(60) % 3), tune(np.arange(60) % 3)
    np.testing.assert_allclose(traced.losses, known.losses, rtol=1e-3)
    assert error(traced.held_out, known.held_out) < 1e-3
