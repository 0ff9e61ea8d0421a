import jax
import numpy as np
import pytest

import nsktr_jax as nk
from problems import error, planted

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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "auto"}, "at least one family"),
        ({"penalty": nk.Penalty(tv=1)}, "at least one family"),
        ({"folds": 61}, "between 2 and"),
        ({"folds": np.ones((2, 60), bool)}, "to train on"),
        ({"folds": np.ones((2, 5), bool)}, r"\(F, 60\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        nk.fit_cv(X, Y, 2, **options)
