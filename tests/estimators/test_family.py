import numpy as np
import pytest
import tensorly
from sklearn.linear_model import LinearRegression

import nsktr_jax as nk
from nsktr_jax.tensor.components import merged_columns
from problems import error, planted

X, Y, COEF = planted()
SIGNAL = X.reshape(len(X), -1) @ COEF.ravel()
FRESH, _, _ = planted(count=2000, seed=1)
FRESH_SIGNAL = FRESH.reshape(len(FRESH), -1) @ COEF.ravel()


@pytest.mark.slow
def test_robust_losses_survive_cauchy_noise():
    y = SIGNAL + 0.5 * np.random.default_rng(0).standard_cauchy(len(X))
    y[:3] += 200
    errors = {
        loss: error(nk.KruskalRegressor(2, loss=loss).fit(X, y).coef_, COEF)
        for loss in ("squared", "quantile", "huber")
    }
    assert max(errors["quantile"], errors["huber"]) < min(errors["squared"] / 2, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.1, 0.9])
def test_an_outer_quantile_covers_its_share_of_new_samples(quantile):
    X, y, _ = planted(count=2120, noise=0.3)
    model = nk.KruskalRegressor(2, "ridge", loss="quantile", quantile=quantile).fit(X[:120], y[:120])
    assert np.mean(y[120:] <= model.predict(X[120:])) == pytest.approx(quantile, abs=0.06)
    # From one set of folds to another, the covered share of 120 samples moves by about 0.03.
    held_out = [model.set_params(random_state=seed).fit(X[:120], y[:120]).cv_decision_ for seed in range(8)]
    assert np.mean(y[:120] <= held_out) == pytest.approx(quantile, abs=0.02)


@pytest.mark.slow
def test_counts():
    counts = np.random.default_rng(0).poisson(np.exp(3 + SIGNAL / SIGNAL.std()))
    model = nk.KruskalRegressor(2, "fused", loss="poisson").fit(X, counts)
    assert error(model.coef_, COEF / SIGNAL.std()) < 0.2
    assert model.predict(X).mean() == pytest.approx(counts.mean(), rel=1e-2)


@pytest.mark.slow
def test_tucker_recovers_a_planted_core():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal(size) for size in ((6, 3), (5, 2), (5, 2))]
    X, y, coef = planted(count=250, coef=tensorly.tucker_to_tensor((rng.standard_normal((3, 2, 2)), factors)))
    model = nk.TuckerRegressor((3, 2, 2)).fit(X, y)
    assert model.rank_ == model.core_.shape == (3, 2, 2) and error(model.coef_, coef) < 0.08
    np.testing.assert_allclose(tensorly.tucker_to_tensor((model.core_, model.factors_)), model.coef_, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("weak", "seed"), [(0.25, 3), (0.1, 0), (0.1, 3)])
def test_tuning_keeps_the_weak_components_of_a_core(weak, seed):
    rng, core = np.random.default_rng(seed), np.zeros((3, 2, 2))
    factors = [np.linalg.qr(rng.standard_normal(size))[0] for size in ((6, 3), (5, 2), (5, 2))]
    core[0, 0, 0], core[1, 1, 1], core[2, 0, 1] = 1, weak, weak
    X, y, coef = planted(count=250, coef=tensorly.tucker_to_tensor((core, factors)))
    assert error(nk.TuckerRegressor((3, 2, 2), "ridge").fit(X, y).coef_, coef) < 0.06


@pytest.mark.parametrize("spanned", [0, 1, 2, 3])
def test_merging_dependent_columns_keeps_the_tensor(spanned):
    rng = np.random.default_rng(spanned)
    factors = [rng.standard_normal((6, spanned)) @ rng.standard_normal((spanned, 3)), rng.standard_normal((2, 4))]
    core = rng.standard_normal((3, 4))
    merged = merged_columns(nk.Tucker(factors, core))
    assert [factor.any(0).sum() for factor in merged.factors] == [spanned, 2]
    np.testing.assert_allclose(merged.coef, factors[0] @ core @ factors[1].T, atol=1e-4)


def test_two_classes_with_any_labels_and_class_weights():
    labels = np.where(np.quantile(Y, 0.75) < Y, "ill", "well")
    plain, balanced = (
        nk.KruskalClassifier(1, "smooth", class_weight=weight).fit(X, labels) for weight in (None, "balanced")
    )
    assert plain.classes_.tolist() == ["ill", "well"] and plain.coef_.shape == (10, 8)
    assert plain.score(FRESH, np.where(np.quantile(Y, 0.75) < FRESH_SIGNAL, "ill", "well")) > 0.82
    assert balanced.predict_proba(FRESH)[:, 0].mean() > plain.predict_proba(FRESH)[:, 0].mean()


@pytest.mark.parametrize("kind", [nk.KruskalClassifier, nk.TuckerClassifier])
@pytest.mark.slow
def test_many_classes(kind):
    rng = np.random.default_rng(0)
    patterns = np.einsum("ki,kj->kij", rng.standard_normal((3, 10)), rng.standard_normal((3, 8)))
    codes = np.arange(300) % 3
    samples, labels = (
        (0.5 * patterns[codes] + rng.standard_normal((300, 10, 8))).astype("f4"),
        np.array([7, -1, 30])[codes],
    )
    model = kind(1, "ridge").fit(samples[:120], labels[:120])
    probabilities = model.predict_proba(samples[120:])
    np.testing.assert_allclose(probabilities.sum(1), 1)
    np.testing.assert_array_equal(model.classes_[probabilities.argmax(1)], model.predict(samples[120:]))
    assert model.coef_.shape == (3, 10, 8) and model.score(samples[120:], labels[120:]) > 0.9


@pytest.mark.slow
def test_many_targets_equal_separate_fits():
    targets = np.stack([Y, 1000 - 50 * X[:, 2, 3] + X[:, 0, 0]], 1)
    both = nk.KruskalRegressor(2, "lasso").fit(X, targets)
    assert both.predict(X).shape == (120, 2) and both.factors_[0].shape == (2, 10, 2)
    for index, target in enumerate(targets.T):
        assert error(both.coef_[index], nk.KruskalRegressor(2, "lasso").fit(X, target).coef_) < 1e-2


def test_covariates_are_not_penalised():
    rng = np.random.default_rng(0)
    batch = rng.integers(0, 2, len(X))
    covariates = np.stack([2020 + rng.standard_normal(len(X)), batch, 1 - batch], 1)
    y = Y + 3 * covariates[:, 0] + 5 * batch
    model = nk.KruskalRegressor(2, nk.Penalty(tv=3, ridge=1)).fit(X, y, covariates=covariates)
    assert error(model.coef_, COEF) < 0.08 and model.covariate_coef_[0] == pytest.approx(3, abs=0.3)
    rest = y - X.reshape(len(X), -1) @ model.coef_.ravel()
    wanted = LinearRegression().fit(covariates, rest).predict(covariates) + y - rest
    np.testing.assert_allclose(model.predict(X, covariates), wanted, atol=1e-2)
    with pytest.raises(ValueError, match="3 covariates.*0"):
        model.predict(X)


@pytest.mark.slow
def test_bootstrap_agrees_with_least_squares_theory_and_respects_groups():
    X, y, coef = planted((10,), 120, rank=1, noise=0.5)
    model = nk.KruskalRegressor(1, None).fit(X, y)
    found = nk.bootstrap(model, X, y, resamples=200)
    design = np.c_[X, np.ones(120)]
    theory = np.sqrt(np.diag(np.linalg.inv(design.T @ design))[:10]) * np.std(y - model.predict(X), ddof=11)
    assert np.mean(found.std / theory) == pytest.approx(1, abs=0.12)
    assert np.mean((found.lower < coef) & (coef < found.upper)) >= 0.8

    # Four copies of each sample say no more than one, which only the groups reveal.
    copies = np.arange(120) % 30
    model.fit(X[copies], y[copies])
    grouped, naive = (
        nk.bootstrap(model, X[copies], y[copies], groups=groups, resamples=48) for groups in (copies, None)
    )
    assert grouped.std.mean() > 1.6 * naive.std.mean()

    sparse = nk.bootstrap(nk.KruskalRegressor(1, nk.Penalty(l1=30)).fit(X, y), X, y, resamples=48)
    assert sparse.selected[0][coef == 0].max() < 0.5 < sparse.selected[0][coef != 0].min()
