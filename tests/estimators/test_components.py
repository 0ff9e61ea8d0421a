"""Scores, loadings, the stability of components, and what a reader is told of them."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from tensorly.metrics import congruence_coefficient

import nsktr_jax as nk
from nsktr_jax import plots
from nsktr_jax.estimators.components import arrangement, matching
from nsktr_jax.estimators.components.loadings import by_mode
from problems import error, outer_sum, planted, spectra

RIDGE = nk.Penalty(ridge=1.0)
X, Y, COEF = planted()
SITE = np.random.default_rng(5).normal(size=(len(X), 2))
GRADES = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))


def new_axes():
    return Figure().subplots()


def peak(centre, width):
    return np.exp(-0.5 * ((np.arange(60) - centre) / width) ** 2)


def test_the_loading_shows_the_signal_where_the_weights_also_cancel_the_noise(tmp_path):
    rng = np.random.default_rng(0)
    (amount, other), signal, broad = rng.normal(size=(2, 300)), peak(25, 3), peak(33, 9)
    samples = 5 + np.outer(amount, signal) + 2 * np.outer(other, broad) + rng.normal(0, 0.02, (300, 60))
    nk.save(nk.KruskalRegressor().fit(samples, amount + rng.normal(0, 0.1, 300)), tmp_path / "model.npz")
    model = nk.load(tmp_path / "model.npz")

    def parts(curve):
        return np.linalg.lstsq(np.stack([signal, broad], 1), curve)[0]

    assert parts(model.coef_)[1] < -0.1 * parts(model.coef_)[0] < 0
    assert np.corrcoef(model.loadings_, signal)[0, 1] > 0.95
    np.testing.assert_allclose(model.transform(samples).sum(1) + model.intercept_, model.predict(samples))


@pytest.mark.parametrize("kind", ["one", "targets", "classes", "tucker", "counts"])
def test_scores_and_loadings_are_those_of_the_linear_predictor(kind):
    model, y = {
        "one": (nk.KruskalRegressor(2, RIDGE), Y + SITE[:, 0]),
        "targets": (nk.KruskalRegressor(2, RIDGE), np.stack([Y, X[:, 1, 2]], 1)),
        "classes": (nk.KruskalClassifier(2, RIDGE), GRADES),
        "tucker": (nk.TuckerRegressor((2, 3), RIDGE), Y),
        "counts": (nk.KruskalRegressor(2, RIDGE, loss="poisson"), GRADES),
    }[kind]
    weights = np.arange(len(X)) % 4
    model.fit(X, y, covariates=SITE, sample_weight=weights)
    eta = model.decision_function(X, SITE) if kind == "classes" else model.predict(X, SITE)
    eta = np.log(eta) if kind == "counts" else eta

    scores = model.transform(X)
    assert scores.shape == (*eta.shape, 6 if kind == "tucker" else 2)
    np.testing.assert_allclose(scores.sum(-1) + model.intercept_ + SITE @ model.covariate_coef_.T, eta, atol=1e-9)
    if kind == "one":
        first = outer_sum([factor[:, :1] for factor in model.factors_])
        np.testing.assert_allclose(scores[:, 0], np.tensordot(X, first, 2), atol=1e-9)

    flat = X.reshape(len(X), -1).astype(float)
    slopes = [LinearRegression().fit(one[:, None], flat, weights).coef_ for one in eta.reshape(len(X), -1).T]
    np.testing.assert_allclose(model.loadings_, np.reshape(slopes, model.coef_.shape), atol=1e-9)


def test_scores_can_be_a_data_frame():
    scores = nk.KruskalRegressor(2, RIDGE).set_output(transform="pandas").fit_transform(X, Y)
    assert list(scores) == ["component1", "component2"]
    assert nk.KruskalClassifier(2, RIDGE).set_output(transform="pandas").fit_transform(X, GRADES).shape == (120, 3, 2)


def test_loadings_stream_and_survive_a_large_baseline(tmp_path):
    np.save(tmp_path / "X.npy", counts := np.rint(100 * X + 2**23).astype("i4"))
    model = nk.KruskalRegressor(2, RIDGE, memory="20kB").fit(np.load(tmp_path / "X.npy", mmap_mode="r"), Y)
    eta = model.predict(counts) - model.predict(counts).mean()
    np.testing.assert_allclose(model.loadings_, np.tensordot(eta, counts - counts.mean(0), 1) / (eta @ eta), atol=1e-6)


def test_a_model_that_ignores_the_samples_has_no_loading():
    with pytest.warns(UserWarning, match="only zero"):
        model = nk.KruskalRegressor(2, nk.Penalty(l1=1e6)).fit(X, Y)
    assert not model.loadings_.any() and not model.transform(X).any()
    assert len(plots.plot_factors(model, ax=new_axes()).lines) == 1


def test_a_released_model_has_scores_but_no_loadings():
    model = nk.load(Path(__file__).parents[1] / "fixtures/release_3/averaged.npz")
    samples = np.random.default_rng(0).normal(size=(3, *model.coef_.shape))
    assert model.loadings_ is None
    np.testing.assert_allclose(model.transform(samples).sum(1) + model.intercept_, model.predict(samples))


@pytest.mark.parametrize("shape", [(9,), (4, 9), (9, 1, 4), (2, 3, 9, 4)])
def test_the_modes_loadings_are_the_nearest_outer_product(shape):
    from tensorly.decomposition import parafac

    rng = np.random.default_rng(0)
    loading = outer_sum([rng.normal(size=(length, 1)) for length in shape]) + rng.normal(0, 0.05, shape)
    curves, share = by_mode(loading)
    found = outer_sum([curve[:, None] for curve in curves])
    wanted = loading if len(shape) == 1 else parafac(loading, 1, tol=1e-14).to_tensor()
    assert error(found, wanted) < 1e-5 and share == pytest.approx(1 - error(found, loading) ** 2)
    assert all(np.mean(curve**2) == pytest.approx(1) for curve in curves if len(curve) != 9)


@pytest.mark.parametrize("seed", range(5))
def test_matching_undoes_any_order_signs_and_scales(seed):
    rng = np.random.default_rng(seed)
    fit = nk.Kruskal([rng.normal(size=(length, 4)) for length in (5, 12, 6)])
    order, scales = rng.permutation(4), rng.normal(size=(2, 4))
    scales = [*scales, 1 / scales.prod(0)]
    shuffled = [(factor * scale)[:, order] for factor, scale in zip(fit.factors, scales, strict=True)]
    for ours, theirs in zip(fit.factors, matching.matched_factors(fit, shuffled, 1), strict=True):
        np.testing.assert_allclose(ours, theirs)

    noisy = [factor + 0.2 * factor.std(0) * rng.normal(size=factor.shape) for factor in shuffled]
    matched = matching.matched_factors(fit, noisy, 1)
    np.testing.assert_allclose(outer_sum(matched), outer_sum(noisy), atol=1e-9)
    assert matching.congruence(fit, matched).mean() == pytest.approx(
        congruence_coefficient(list(fit.factors), noisy)[0]
    )
    negated = matching.matched_factors(
        nk.Kruskal([one[:, :1] for one in fit.factors]), [-one[:, :1] for one in fit.factors], 1
    )
    assert matching.congruence(nk.Kruskal([one[:, :1] for one in fit.factors]), negated) == pytest.approx([-1])


def two_components():
    rng = np.random.default_rng(0)
    truth = [rng.normal(size=(length, 2)) for length in (6, 7, 8)]
    samples = rng.normal(size=(400, 6, 7, 8)).astype("f4")
    y = np.tensordot(samples, outer_sum(truth), 3)
    return samples, y + rng.normal(0, 0.2 * y.std(), 400)


@pytest.mark.slow
def test_a_component_that_learned_priors_split_is_named():
    samples, y = two_components()
    with pytest.warns(UserWarning, match="Components 2 and 3 are much alike"):
        nk.KruskalRegressor(3, "learned").fit(samples, y)
    with warnings.catch_warnings(action="error"):
        model = nk.KruskalRegressor(2, "learned").fit(samples, y)
    assert nk.bootstrap(model, samples, y, resamples=32).congruence.min() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["auto", RIDGE], ids=str)
def test_planted_components_are_stable_and_one_too_many_is_not(penalty):
    samples, y = two_components()
    model = nk.KruskalRegressor(3, penalty).fit(samples, y)
    found = nk.bootstrap(model, samples, y, resamples=32)
    assert found.congruence[:2].min() > 0.95 and found.congruence[2] < 0.8
    for factor, (lower, upper) in zip(model.factors_, found.factors, strict=True):
        assert ((lower <= factor) & (factor <= upper))[:, :2].mean() > 0.9
        assert (upper - lower)[:, :2].mean() < 0.5 * abs(factor[:, :2]).mean()


@pytest.mark.slow
def test_an_average_is_cut_again_in_each_resample_and_has_no_intervals_that_would_miss():
    single, y, _ = spectra(150, (60,))
    samples = single[:, None] + np.random.default_rng(0).standard_normal((150, 4, 60), "f4") / 2
    model = nk.KruskalRegressor().fit(samples, y)
    found = nk.bootstrap(model, samples, y, resamples=16)
    assert model._parts[0][0]["is_cut"] and found.congruence.shape == (model.rank_,) and found.congruence[0] > 0.8
    for read in (lambda: found.lower, lambda: found.upper, lambda: found.intercept, lambda: tuple(found)):
        with pytest.raises(ValueError, match="Under learned priors"):
            read()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "tucker", "targets"])
def test_every_kind_of_model_has_bands_around_its_factors(kind):
    model, y = {
        "classes": (
            nk.KruskalClassifier(1, "ridge", nonneg=[True, False]),
            np.where(SITE[:, 1] > 0.5, np.roll(GRADES, 1), GRADES),
        ),
        "tucker": (nk.TuckerRegressor((2, 2), RIDGE), Y),
        "targets": (nk.KruskalRegressor(2, RIDGE), np.stack([Y, 100 * Y + X[:, 0, 0]], 1)),
    }[kind]
    samples = X if X.shape[1] > X.shape[2] else X.swapaxes(1, 2)
    found = nk.bootstrap(model.fit(samples, y, covariates=SITE), samples, y, covariates=SITE, resamples=32)
    assert model._is_raised() == (kind == "classes")
    assert found.congruence.shape == model.transform(samples).shape[1:]
    for factor, (low, high) in zip(model.factors_, found.factors, strict=True):
        assert np.mean((low <= factor) & (factor <= high)) > 0.85
    # These are corrected for the penalty's bias, so they lie near the estimate, and not always around it.
    for estimate, (low, high) in ((model.intercept_, found.intercept), (model.covariate_coef_, found.covariate_coef)):
        assert np.all(abs((low + high) / 2 - estimate) < high - low)


@pytest.mark.slow
def test_raising_the_classes_moves_their_intervals_along_and_changes_no_loading():
    samples = X.reshape(len(X), -1)[:, :12]
    with warnings.catch_warnings(action="error"):
        free, raised = (nk.KruskalClassifier(1, "ridge", nonneg=flag).fit(samples, GRADES) for flag in (False, True))
    assert error(raised.loadings_, free.loadings_) < 1e-3
    ends = [np.array([*nk.bootstrap(one, samples, GRADES, resamples=32)][:2]) - one.coef_ for one in (raised, free)]
    assert error(*ends) < 0.01
    assert "raised" in plots.plot_factors(raised, ax=new_axes()).get_ylabel()


def test_a_bootstrap_that_a_release_pickled_opens():
    body = pickle.dumps(([1.0], [2.0], [0.5], [[1.0]]), 2)[2:-1]
    found = pickle.loads(b"\x80\x02cnsktr_jax.estimators.uncertainty.bootstrap\nBootstrap\n" + body + b"\x81.")
    assert list(found) == [[1.0], [2.0], [0.5], [[1.0]]] and found.upper == [2.0]


@pytest.mark.parametrize("seed", range(4))
def test_a_dead_component_comes_last_and_is_not_drawn(seed):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(80, 4, 6))
    y = np.tensordot(samples, np.outer([1, 1, 1, 1], [0, 1, 2, 2, 1, 0]), 2) + rng.normal(size=80)
    model = nk.KruskalRegressor(2, nk.Penalty(l1=10.0, tv=10.0, nonneg=True), random_state=seed).fit(samples, y)
    assert model.transform(samples).any(0).tolist() == [True, False]
    assert len(plots.plot_factors(model, ax=new_axes()).lines) == 2


def test_ordering_keeps_a_tucker_models_tensor():
    rng = np.random.default_rng(0)
    core = rng.normal(size=(3, 2)) * [[0], [1], [9]]
    model = nk.Tucker([rng.normal(size=(5, 3)), rng.normal(size=(4, 2))], core)
    [ordered] = arrangement.heaviest_first([model])
    assert error(ordered.coef, model.coef) < 1e-6 and ordered.core.any(1).tolist() == [True, True, False]


def test_components_that_cancel_are_named():
    """This tensor has rank 3, and is a limit of tensors of rank 2 whose components grow against each other."""
    rng = np.random.default_rng(0)
    first, second = np.eye(3)[:2]
    coef = outer_sum([np.stack(columns, 1) for columns in np.array([first, second])[np.eye(3, dtype=int)]])
    samples = rng.normal(size=(300, 3, 3, 3))
    with pytest.warns(UserWarning, match="Components 1 and 2 nearly cancel each other.*lower the rank"):
        nk.KruskalRegressor(2, nk.Penalty(ridge=0.01), tol=1e-2).fit(samples, np.tensordot(samples, coef, 3))
    with warnings.catch_warnings(action="error"):
        nk.KruskalRegressor(2, RIDGE).fit(X, Y)


def test_the_factor_plot_has_the_loading_and_the_bands_on_the_files_axis():
    pipeline = make_pipeline(nk.Preparation("3-6", resample=0.5), nk.KruskalRegressor(1, RIDGE)).fit(X, Y)
    found = nk.bootstrap(pipeline, X, Y, resamples=16)
    ax = plots.plot_factors(pipeline, bands=found, ax=new_axes())
    [loading] = ax.figure.axes[1].lines
    np.testing.assert_allclose(loading.get_ydata(), by_mode(pipeline[-1].loadings_).curves[1])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [3.714, 5.286], atol=1e-3)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(np.ravel(found.factors[1]))
    assert f"congruence {found.congruence[0]:.2f}" in ax.get_legend().get_texts()[0].get_text()
    (low, high), (other_low, other_high) = (one.get_ylim() for one in ax.figure.axes)
    assert low / high == pytest.approx(other_low / other_high)

    for plot in (plots.plot_coefficients, plots.plot_convergence):
        assert plot(pipeline, ax=new_axes()).has_data()
    with pytest.raises(ValueError, match="best_estimator_"):
        plots.plot_factors(GridSearchCV(pipeline, {}))


def test_every_mode_counts_from_one():
    model = nk.KruskalRegressor(2, RIDGE).fit(X, Y)
    assert [plots.plot_factors(model, mode, ax=new_axes()).lines[1].get_xdata()[0] for mode in (0, 1)] == [1, 1]


def test_scores_are_coloured_by_the_target():
    model = nk.KruskalRegressor(2, RIDGE).fit(X, Y)
    [points] = plots.plot_scores(model, X, Y, ax=new_axes()).collections
    np.testing.assert_array_equal(points.get_offsets(), model.transform(X))
    np.testing.assert_array_equal(points.get_array(), Y)
    [points] = plots.plot_scores(model, X, Y, components=[1], ax=new_axes()).collections
    np.testing.assert_array_equal(points.get_offsets().T, [Y, model.transform(X)[:, 1]])

    labels = np.array(["$a^$", "b", "c"])[GRADES]
    ax = plots.plot_scores(nk.KruskalClassifier(2, RIDGE).fit(X, labels), X, labels, output=2, ax=new_axes())
    assert len(np.unique(np.column_stack([GRADES, ax.collections[0].get_facecolors()]), axis=0)) == 3
    ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match="y has shape"):
        plots.plot_scores(model, X, Y[1:])
