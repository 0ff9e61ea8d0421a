import jax
import numpy as np
import pytest

import nsktr_jax as nk
from problems import error, planted, spectra

X, Y, COEF = planted(count=60, noise=0.3)


@pytest.mark.slow
def test_it_is_as_accurate_as_the_estimator_and_is_the_fit_at_its_penalty():
    found = nk.fit_cv(X, Y, 2, "tv", jax.random.key(0))
    assert found.converged and 0 < found.losses.argmin() < 10
    assert error(found.model.coef, COEF) < 1.25 * error(nk.KruskalRegressor(2, "tv").fit(X, Y).coef_, COEF)
    assert error(found.model.coef, COEF) < 0.7 * error(nk.fit(X, Y, 2).model.coef, COEF)
    assert found.objective <= 1.01 * nk.fit(X, Y, 2, found.penalty).objective


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap_with_given_folds():
    held = np.arange(60) // 20 == np.arange(3)[:, None]

    def tuned(y):
        return nk.fit_cv(X, y, 2, ["group", nk.Penalty(ridge=1.0)], folds=held)

    both = jax.jit(jax.vmap(tuned))(np.stack([Y, -Y + 5]))
    assert both.converged.all() and (both.penalty[1].ridge == 1).all() and (both.penalty[0].terms[0].weight > 0).all()
    assert error(-both.model.factors[0][1] @ both.model.factors[1][1].T, COEF) < 0.5
    assert both.model.intercept.sum() == pytest.approx(5, abs=0.5)


@pytest.mark.slow
def test_each_run_of_a_sweep_tunes_its_own_strength():
    def draw(key):
        return *nk.simulate(key, COEF.astype("f4"), 50, 10.0), COEF.astype("f4")

    table = nk.monte_carlo(draw, jax.random.split(jax.random.key(0), 3), ["tv"], rank=2, folds=3)
    assert len(set(table["tv_0"])) == 3 and not table["failed"].any() and table["score"].mean() < 0.35


@pytest.mark.slow
def test_a_batch_under_learned_priors_is_as_accurate_as_the_estimator():
    (samples, _, amounts), (new, _, truth) = spectra(), spectra(500, seed=1)
    targets = (amounts + 0.1 * np.random.default_rng(0).standard_normal(amounts.shape))[:, :8].T.astype("f4")
    batch = jax.jit(jax.vmap(lambda y: nk.fit_cv(samples, y, 2, "learned", jax.random.key(0))))(targets)
    assert (
        batch.converged.all()
        and batch.losses.shape == (8, 11)
        and len(set(batch.penalty[1].terms[0].weight.tolist())) == 8
    )
    ours = np.std(jax.vmap(lambda model: model(new))(batch.model) - truth.T[:8].astype("f4"), 1)
    theirs = [
        np.std(nk.KruskalRegressor(2, "learned").fit(samples, y).predict(new) - wanted)
        for y, wanted in zip(targets, truth.T, strict=False)
    ]
    assert np.exp(np.log(np.asarray(ours) / theirs).mean()) < 1.04


@pytest.mark.slow
def test_its_gradient_under_learned_priors_matches_finite_differences(float64):
    (samples, y, _), new = spectra(70, (3, 20)), spectra(5, (3, 20), 1)[0].astype(float)

    @jax.jit
    @jax.value_and_grad
    def predicted(y):
        return nk.fit_cv(samples.astype(float), y, 2, "learned", tol=1e-10, max_sweeps=5000).model(new).sum()

    # A push must be too small to change the choice of a prior.
    for push in 1e-5 * np.random.default_rng(0).standard_normal((3, 70)):
        assert (predicted(y + push)[0] - predicted(y - push)[0]) / 2 == pytest.approx(
            float(predicted(y)[1] @ push), rel=1e-3
        )


@pytest.mark.slow
def test_a_sweep_learns_priors_and_a_learned_mode_mixes_with_a_family():
    def draw(key):
        return *nk.simulate(key, COEF.astype("f4"), 80, 20.0), COEF.astype("f4")

    table = nk.monte_carlo(
        draw, jax.random.split(jax.random.key(0), 2), ["learned", ["learned", "tv"]], rank=2, folds=3
    )
    assert not table["failed"].any() and table["score"].max() < 0.2 and (table["prior_0"] > 0).all()
    assert ((table["tv_1"] > 0) == table["penalty"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "total variation"}, "penalty must be one of"),
        ({"penalty": ["tv"] * 3}, "3 entries"),
        ({"folds": 61}, "between 2 and"),
        ({"folds": np.ones((2, 60), bool)}, "to train on"),
        ({"folds": np.ones((2, 5), bool)}, r"\(F, 60\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        nk.fit_cv(X, Y, 2, **options)
