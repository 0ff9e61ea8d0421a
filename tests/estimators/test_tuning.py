import jax
import numpy as np
import pytest
from sklearn.base import clone

import nsktr_jax as nk
from nsktr_jax.tune import plan
from problems import error, held_out_loss, outer_sum, planted, tuning_loss

X, Y, COEF = planted()


@pytest.mark.slow
def test_finds_the_rank_of_unordered_factors_and_does_not_smooth_them():
    rng = np.random.default_rng(0)
    coef = outer_sum([np.linalg.qr(rng.standard_normal((length, 2)))[0] for length in (10, 8)])
    X, y, _ = planted(coef=coef, seed=1)
    model = nk.KruskalRegressor().fit(X, y)
    assert model.rank_ == 2 and error(model.coef_, coef) < 0.1
    assert not any(penalty.smooth or penalty.tv for penalty in model.penalty_)
    table = model.cv_results_
    assert set(table["rank"]) == {1, 2, 3} and table["chosen"].sum() == 1
    assert table["ridge_0"][table["chosen"]] == model.penalty_[0].ridge
    # The outer folds tune afresh, so their loss is near that of the tuning, but is not the same number.
    assert 1e-3 < abs(tuning_loss(model) / held_out_loss(model, y) - 1) < 0.2


@pytest.mark.parametrize("criterion", ["bic", "bic_df"])
@pytest.mark.slow
def test_bic_finds_the_rank(criterion):
    model = nk.KruskalRegressor(penalty="ridge", rank_criterion=criterion).fit(X, Y)
    assert model.rank_ == 2 and set(model.cv_results_["rank"][np.isfinite(model.cv_results_[criterion])]) == {1, 2, 3}


def test_structure_is_found_where_it_helps():
    X, y, coef = planted(noise=0.4)
    tuned, plain = (nk.KruskalRegressor(2, penalty).fit(X, y) for penalty in ("auto", None))
    assert error(tuned.coef_, coef) < 0.8 * error(plain.coef_, coef)


@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("lasso", {"l1"}),
        ("tv", {"tv", "ridge"}),
        ("fused", {"l1", "tv"}),
        ("elastic_net", {"l1", "ridge"}),
        ("smooth", {"smooth", "ridge"}),
    ],
)
def test_a_family_keeps_its_terms(family, terms):
    model = nk.KruskalRegressor(2, family, nonneg=[True, False]).fit(X, Y)
    assert error(model.coef_, COEF) < 0.1 and model.factors_[0].min() >= 0
    for penalty in model.penalty_:
        assert {name for name in ("l1", "tv", "ridge", "smooth") if getattr(penalty, name)} == terms


@pytest.mark.parametrize("other", [None, nk.Penalty(ridge=2.0)])
def test_a_fixed_mode_is_not_tuned(other):
    model = nk.KruskalRegressor(2, ["fused", other]).fit(X, Y)
    assert model.penalty_[1] == (other or nk.Penalty()) and error(model.coef_, COEF) < 0.1


@pytest.mark.parametrize("family", ["smooth", "learned", "group"])
def test_the_greedy_search_refuses_a_family_that_it_would_leave_untuned(family):
    with pytest.raises(ValueError, match="tunes l1, tv and ridge only"):
        nk.KruskalRegressor(2, family, search="greedy").fit(X, Y)


def test_the_greedy_search_is_the_papers():
    model = nk.KruskalRegressor(2, search="greedy", cv=2).fit(X, Y)
    assert len(model.cv_results_["loss"]) == 1 + 2 * 3 * 6 and error(model.coef_, COEF) < 0.1
    np.testing.assert_allclose(model.cv_results_["l1_0"][1:7], np.geomspace(120, 0.12, 6))


@pytest.mark.slow
def test_the_gradient_search_refines_the_path():
    # The path keeps l1 and tv in a fixed ratio. Two lone rows want far less tv, which only the gradient can find.
    X, y, _ = planted(noise=0.4, coef=np.outer(np.eye(10)[[2, 7]].sum(0), np.ones(8)))
    path, refined = (
        nk.KruskalRegressor(2, ["fused", nk.Penalty(ridge=1)], search=search).fit(X, y)
        for search in ("path", "gradient")
    )
    assert refined.cv_results_["step"][-1] == "gradient" and refined.penalty_[1].ridge == 1
    assert tuning_loss(refined) == refined.cv_results_["loss"][-1]
    assert tuning_loss(refined) < 0.97 * tuning_loss(path)
    assert refined.penalty_[0].tv < 0.5 * path.penalty_[0].tv


@pytest.mark.filterwarnings("ignore:.*only zero coefficients")
def test_held_out_scores_are_not_flattered_on_noise():
    noises = np.random.default_rng(5).standard_normal((6, len(X)))
    models = [nk.KruskalRegressor(2).fit(X, noise) for noise in noises]
    # No honest prediction of this noise is better than zero. The tuning finds some that seem to be.
    loss_of_zero = np.mean(noises**2) / 2
    assert np.mean([*map(tuning_loss, models)]) < loss_of_zero
    assert np.mean([*map(held_out_loss, models, noises)]) > loss_of_zero
    assert np.mean([model.predict(planted(seed=9)[0]).std() for model in models]) < 0.4


def test_units_and_offsets_do_not_matter():
    plain = nk.KruskalRegressor(2, "fused").fit(X, Y)
    moved = clone(plain).fit(X * 1e-4 + 0.01, Y * 1e5 + 1e12)
    assert error(moved.coef_ * 1e-9, plain.coef_) < 0.02
    assert error((moved.predict(X * 1e-4 + 0.01) - 1e12) * 1e-5, plain.predict(X)) < 0.02


def test_clones_do_not_compile_again(caplog):
    model = nk.KruskalRegressor(2).fit(X, Y)
    with jax.log_compiles():
        clone(model).set_params(penalty="tv", random_state=3).fit(X[:100], Y[:100])
        jax.jit(lambda: 1)()
    assert sum("Compiling" in record.getMessage() for record in caplog.records) == 1


@pytest.mark.slow
def test_large_samples_are_tuned_on_a_projected_copy(monkeypatch):
    monkeypatch.setattr(plan, "_LARGE_SAMPLE", 100)
    monkeypatch.setattr(plan, "_COARSE_SAMPLE", 80)
    monkeypatch.setattr(plan, "_SHORTEST_COARSE", 8)
    rows = np.linspace(0, 1, 20)
    X, y, coef = planted(coef=np.outer(1 + np.sin(5 * rows), COEF[-1]))
    model = nk.KruskalRegressor(1).fit(X, y)
    steps = model.cv_results_["step"]
    assert steps[0] == "coarse path" and steps[model.cv_results_["chosen"]] == "strength"
    assert error(model.coef_, coef) < 0.06

    # Without noise, the strength that suits the copy would be far too great at full size.
    X, y, coef = planted(coef=coef, noise=0)
    model = nk.KruskalRegressor(1, "tv").fit(X, y)
    losses = np.sort(model.cv_results_["loss"]) / (y.var() / 2)
    assert model.converged_ and error(model.coef_, coef) < 3e-3 and 1e-9 < losses[0] < 1e-5

    # A signal that the projection cancels sends the search back to full size.
    X, y, coef = planted(coef=np.outer((-1.0) ** np.arange(20), COEF[-1]))
    assert error(nk.KruskalRegressor(1).fit(X, y).coef_, coef) < 0.08


def test_a_path_that_is_cut_off_at_its_best_point_is_flagged(monkeypatch):
    assert not nk.KruskalRegressor(2, "tv").fit(X, Y).cv_results_["ends_path"].any()
    monkeypatch.setattr("nsktr_jax.tune.families.candidates.POINTS", 2)
    # Traces are cached by shape, so no other test may use this one.
    samples, y, _ = planted((9, 2), noise=0.01)
    table = nk.KruskalRegressor(2, "ridge", outer_folds=False).fit(samples, y).cv_results_
    assert table["step"].tolist() == ["path", "path", "strength", "strength"]
    assert table["ends_path"].tolist() == table["chosen"].tolist() == [False, False, False, True]
