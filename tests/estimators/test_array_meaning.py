import inspect
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

import nsktr_jax as nk

N = 40
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 8)).astype("f4")
Z = pd.DataFrame(RNG.random((N, 2)), columns=["age", "dose"])
Y = X.sum(1) + 10 * Z["age"].to_numpy()
LABELS = np.where(X[:, 0] > 0.5, "a", "b")
PLOTS = np.arange(N) // 4
RIDGE = nk.Penalty(ridge=1e-3)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def regressor(**settings):
    return nk.KruskalRegressor(1, RIDGE, **settings)


@pytest.fixture(scope="module")
def fitted():
    return regressor().fit(X, Y, covariates=Z)


def masked(values):
    values = np.ma.array(values, copy=True)
    values[3] = np.ma.masked
    return values


def holding(marker, values):
    values = np.array(values, object)
    values[3] = marker
    return values


def nullable(values):
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values).convert_dtypes()


def with_nulls(values):
    polars, rows = pytest.importorskip("polars"), holding(None, values).tolist()
    return polars.Series(rows) if np.ndim(values) == 1 else polars.DataFrame(rows, orient="row")


HOLES = {
    "masked": masked,
    "list of masked": lambda values: list(masked(values)),
    "nested masked": lambda values: tuple(list(row) if np.ndim(row) else row for row in masked(values)),
    "None": lambda values: holding(None, values).tolist(),
    "NaN object": lambda values: holding(np.nan, values),
    "NaN list": lambda values: holding(np.nan, values).tolist(),
    "NaT": lambda values: holding(pd.NaT, values),
    "nullable": lambda values: nullable(holding(None, values)),
    "polars": with_nulls,
}
GOOD = {"X": X, "y": Y, "groups": PLOTS, "sample_weight": np.ones(N), "covariates": Z.to_numpy()}


@pytest.mark.parametrize("hole", HOLES)
def test_every_entry_point_refuses_holes(hole, fitted):
    model = nk.Kruskal([np.ones((8, 1))], 0.0, np.ones(2))
    entries = [
        (regressor().fit, "X y groups sample_weight covariates"),
        (fitted.predict, "X covariates"),
        (fitted.score, "X y sample_weight covariates"),
        (lambda **given: nk.bootstrap(fitted, **given), "X y groups sample_weight covariates"),
        (lambda **given: nk.fit(rank=1, **given), "X y sample_weight covariates"),
        (
            lambda **given: nk.penalty_path(rank=1, penalty=RIDGE, strengths=[1], **given),
            "X y sample_weight covariates",
        ),
        (lambda **given: nk.tune_by_gradient(X_val=X, y_val=Y, rank=1, penalty=RIDGE, **given), "X y sample_weight"),
        (lambda **given: nk.solve_block(X, **given), "y sample_weight"),
        (model, "X covariates"),
        (nk.UnrolledSolver((8,), 1, RIDGE), "X y"),
    ]
    for call, names in entries:
        good = {name: GOOD[name] for name in names.split()}
        for name in good:
            word = "masked.*sample 3" if "masked" in hole else "sample 3.*missing"
            with pytest.raises(ValueError, match=f"^{name} .*{word}"):
                call(**good | {name: HOLES[hole](good[name])})


@pytest.mark.parametrize("hole", [*HOLES.values(), lambda values: pd.Categorical(holding(None, values))])
def test_a_hole_in_text_is_no_class(hole):
    with pytest.raises(ValueError, match="^y .*sample 3"):
        nk.KruskalClassifier().fit(X, hole(LABELS))
    with pytest.raises(ValueError, match="^groups .*sample 3"):
        regressor().fit(X, Y, groups=hole(LABELS))


@pytest.mark.parametrize("whole", [np.ma.array, lambda values: list(np.ma.array(values)), nullable])
def test_containers_with_nothing_missing_work(whole, fitted):
    given = {name: whole(values) for name, values in GOOD.items()}
    np.testing.assert_allclose(regressor().fit(**given).coef_, fitted.coef_, atol=1e-3)
    del given["groups"]
    model = nk.fit(**given, rank=1, penalty=RIDGE).model
    np.testing.assert_allclose(model(given["X"], given["covariates"]), Y, atol=0.02)


def test_traced_lists_are_left_alone():
    model = nk.Kruskal([np.ones((8, 1))])
    np.testing.assert_allclose(jax.jit(lambda row: model([row]))(X[0]), X[:1].sum(1), rtol=1e-5)


def test_feature_names_behave_as_in_scikit_learn():
    with warnings.catch_warnings(action="ignore"):
        check_dataframe_column_names_consistency("KruskalRegressor", regressor())


def test_covariates_go_by_name(fitted):
    assert fitted.covariate_names_in_.dtype == object and list(fitted.covariate_names_in_) == ["age", "dose"]
    for covariates in (Z[["dose", "age"]], Z.to_numpy()):
        np.testing.assert_allclose(fitted.predict(X, covariates), Y, atol=0.02)
    with pytest.raises(ValueError, match="(?s)unseen.*weight.*missing.*dose"):
        fitted.predict(X, Z.rename(columns={"dose": "weight"}))
    with pytest.raises(ValueError, match="covariates="):
        fitted.score(X, Y, Z)


def test_targets_go_by_name_and_a_refit_forgets_names():
    frame, targets = pd.DataFrame(X, columns=list("abcdefgh")), pd.DataFrame({"up": Y, "down": -2 * Y})
    model = regressor().fit(frame, targets, covariates=Z)
    assert model.score(X, targets[["down", "up"]], covariates=Z) > 0.999
    spread = nk.bootstrap(model, frame, targets[["down", "up"]], covariates=Z[["dose", "age"]], resamples=2)
    np.testing.assert_allclose(spread.lower, model.coef_, atol=0.05)
    model.fit(X, Y, covariates=Z.to_numpy())
    assert not [name for name in vars(model) if name.endswith("names_in_")]


def test_indexes_in_another_order_are_reported(fitted):
    with pytest.warns(UserWarning, match="y and covariates.*another order"):
        fitted.score(X, pd.Series(Y)[::-1], covariates=Z)
    assert fitted.score(X, pd.Series(Y, index=range(100, 100 + N)), covariates=Z) > 0.999


def test_a_third_argument_needs_its_name():
    # Most of scikit-learn takes weights third, and its splitters take groups there.
    with pytest.raises(TypeError, match="positional"):
        regressor().fit(X, Y, PLOTS)


def test_real_groups_pass_quietly():
    for groups, cv in [(PLOTS, None), (PLOTS.astype(str), None), (PLOTS * 1.0, 2), (PLOTS * 1.37 + 4, 2)]:
        regressor(cv=cv).fit(X, Y, groups=groups, covariates=Z)
    regressor().fit(X, Y, groups=RNG.random(N), covariates=Z)
    assert list(inspect.signature(regressor().fit).parameters) == ["X", "y", "groups", "sample_weight", "covariates"]


def test_metadata_is_routed():
    weights = np.where(np.arange(N) % 5, 1.0, 0.0)
    y, metadata = Y + 50 * (weights == 0), {"groups": PLOTS, "sample_weight": weights, "covariates": Z}
    with sklearn.config_context(enable_metadata_routing=True):
        model = regressor().set_fit_request(groups=True, sample_weight=True, covariates=True)
        model.set_predict_request(covariates=True).set_score_request(sample_weight=True, covariates=True)
        pipeline = make_pipeline(FunctionTransformer(np.negative), model)
        assert cross_validate(pipeline, X, y, cv=GroupKFold(2), params=metadata)["test_score"].min() > 0.999
        grid = {"kruskalregressor__penalty": [nk.Penalty(ridge=30.0), RIDGE]}
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(2)).fit(X, y, **metadata)
        assert search.best_index_ == 1 and search.score(X, y, sample_weight=weights, covariates=Z) > 0.999
        np.testing.assert_allclose(search.best_estimator_.predict(X, covariates=Z), Y, atol=0.02)
        classifier = nk.KruskalClassifier()
        assert classifier.set_predict_proba_request(covariates=True).set_decision_function_request(covariates=True)
