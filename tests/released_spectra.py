"""The data and calls behind tests/fixtures/version_2, whose models and predictions were written by commit 4a7d9d2."""

import numpy as np
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk

PREPARATIONS = {
    "bands": {"bands": "3-20"},
    "fill": {"fill": "mean"},
    "resample": {"resample": 0.5},
    "standardize": {"standardize": True},
    "size": {"size": (2,)},
    "snv": {"preprocess": "snv"},
    "msc": {"preprocess": "msc"},
    "absorbance": {"preprocess": "absorbance"},
    "savgol": {"preprocess": "savgol:5:2:1"},
}


def draw(count, seed):
    """Correlated spectra, (count, 3, 24), two numbers and a class for each, and a covariate."""
    rng, bands = np.random.RandomState(seed), np.linspace(0, 1, 24)
    peaks = np.exp(-(np.subtract.outer(np.linspace(0, 1, 6), bands) ** 2) / 0.03)
    amounts, site = rng.standard_normal((count, 6)), np.arange(count) % 2
    profiles = np.random.RandomState(0).uniform(0.5, 1.5, (6, 3, 1))
    X = 0.5 + 0.04 * np.tensordot(amounts, profiles * peaks[:, None], 1) + 0.005 * rng.standard_normal((count, 3, 24))
    return (
        X,
        amounts[:, 2:4] + 0.1 * rng.standard_normal((count, 2)),
        np.array([*"abc"])[amounts[:, :3].argmax(1)],
        site,
    )


def fitted():
    X, Y, grades, site = draw(60, 1)
    yield "learned", nk.KruskalRegressor(2, "learned").fit(X, Y[:, 0])
    yield "averaged", nk.KruskalRegressor().fit(X, Y[:, 0])
    yield "covariates", nk.KruskalRegressor().fit(X, Y[:, 0] + site, covariates=site)
    yield "targets", nk.KruskalRegressor().fit(X, Y)
    yield "softmax", nk.KruskalClassifier().fit(X, grades)
    yield "two_classes", nk.KruskalClassifier().fit(X, grades == "a")
    yield "against_the_rest", nk.KruskalClassifier(1, "smooth").fit(X, grades)
    for name, options in PREPARATIONS.items():
        yield name, make_pipeline(nk.Preparation(**options), nk.KruskalRegressor(penalty="learned")).fit(X, Y[:, 0])


def answers(name, model):
    """All that a loaded model says of new samples."""
    X, _, _, site = draw(12, 2)
    if name == "fill":
        X[::3, 1, 5] = np.nan
    X[-1] *= 1.5
    extra = {"covariates": site} if name == "covariates" else {}
    if hasattr(model, "classes_"):
        found = {"proba": model.predict_proba(X), "set": model.predict_set(X), "predict": model.predict(X)}
    else:
        found = {"predict": model.predict(X, **extra), "interval": np.stack(model.predict_interval(X, **extra))}
    return {f"{name}.{kind}": value for kind, value in (found | {"unusual": model.is_unusual(X)}).items()}
