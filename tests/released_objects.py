"""What made tests/fixtures/release_1, release_2 and release_3: each release's model files, pickles and answers.

With a release's checkout and this folder on PYTHONPATH, `released_objects.write(release, folder)` wrote its
fixtures. The releases are commits 823c443, 4a7d9d2 and 3bc8c6a.
"""

import contextlib
import pickle
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from click.testing import CliRunner
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax.cli import main
from released_spectra import draw

RIDGE = nk.Penalty(ridge=0.01)
WITH_OWN_CODE = ("own_code", "grid_search")

# The first release had no classes to subclass.
if hasattr(nk, "Loss"):

    class Expectile(nk.Loss):
        level: float

        def value(self, y, eta):
            return jnp.where(y > eta, self.level, 1 - self.level) * (y - eta) ** 2

        def inverse_link(self, eta):
            return eta + self.level

    class TrendFilter(nk.Term):
        def operator(self, x):
            return jnp.diff(x, 2)

        def value(self, z):
            return abs(z)

        def prox(self, z, step):
            return z - jnp.clip(z, -step, step)


def run_fit(arguments, **arrays):
    """The file that `nsktr fit` writes from these arrays."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, values in arrays.items():
            if isinstance(values, dict):
                np.savez(name, **values)
            else:
                np.save(name, values)
        done = CliRunner().invoke(main, f"fit {arguments} --out model.npz".split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return Path("model.npz").read_bytes()


def scene():
    """An image, (20, 15, 24), and a class for each pixel."""
    X, _, grades, _ = draw(300, 3)
    return X[:, 0].reshape(20, 15, 24), np.unique(grades, return_inverse=True)[1].reshape(20, 15).astype("u1") + 1


def related_targets():
    """Samples, (60, 10, 9), and six targets that share a factor."""
    rng = np.random.default_rng(0)
    coefs = np.einsum("ki,j->kij", rng.standard_normal((6, 10)), rng.standard_normal(9))
    X = rng.standard_normal((60, 10, 9)).astype("f4")
    Y = np.tensordot(X, coefs, ((1, 2), (1, 2)))
    return X, Y + 0.4 * Y.std(0) * rng.standard_normal(Y.shape)


def bent(count, seed):
    """Samples, (count, 2, 4), and the square of their brightness."""
    rng = np.random.RandomState(seed)
    brightness = rng.uniform(-1.5, 1.5, count)
    return brightness[:, None, None] + 0.1 * rng.standard_normal((count, 2, 4)), brightness**2


def command_files(release):
    X, Y, grades, _ = draw(60, 1)
    fixed = "--rank 1 --penalty ridge=0.01"
    yield "command", run_fit(f"data.npz {fixed} --standardize", data={"X": X, "y": Y[:, 0]})
    yield "command_classes", run_fit(f"data.npz {fixed}", data={"X": X, "y": grades})
    if release >= 2:
        image, labels = scene()
        yield "command_scene", run_fit(f"image.npy --labels labels.npy --patch 1 {fixed}", image=image, labels=labels)


def estimators(release):
    X, Y, grades, site = draw(60, 1)
    y = Y[:, 0]
    yield "covariates", nk.KruskalRegressor(1, RIDGE, loss="huber", cv=KFold(3)).fit(X, y + site, covariates=site)
    yield "tucker", nk.TuckerRegressor((2, 2), RIDGE, cv=3).fit(X, y)
    yield "family_classes", nk.KruskalClassifier(1, "ridge").fit(X, grades)
    yield (
        "grid_search",
        GridSearchCV(nk.KruskalRegressor(1, RIDGE), {"penalty": [RIDGE, nk.Penalty(ridge=9)]}, cv=2).fit(X, y),
    )
    if release == 1:
        return
    yield "averaged", nk.KruskalRegressor().fit(X, y)
    yield "softmax", nk.KruskalClassifier().fit(X, grades)
    yield "targets", nk.KruskalRegressor().fit(X, np.c_[y, y + 0.1 * Y[:, 1]])
    steps = nk.Preparation("3-20", preprocess="msc,savgol:5:2:1", standardize=True), nk.KruskalRegressor(1, RIDGE, cv=3)
    yield "pipeline", make_pipeline(*steps).fit(X, y)
    penalty = [RIDGE, nk.Penalty(ridge=0.01, terms=TrendFilter(0.01))]
    yield "own_code", nk.KruskalRegressor(1, penalty, loss=Expectile(0.8), cv=3).fit(X, y)
    if release == 2:
        return
    shared = nk.KruskalRegressor(1, "learned").fit(*related_targets())
    assert shared._joint
    yield "shared_targets", shared
    X, y = bent(100, 1)
    curved = nk.KruskalRegressor(1, "learned", nonlinear=True).fit(X, y)
    curved_classes = nk.KruskalClassifier(1, RIDGE, nonlinear=True).fit(X, np.digitize(y, [0.2, 1.0]))
    assert curved._nonlinear and curved_classes._nonlinear
    yield "nonlinear", curved
    yield "nonlinear_classes", curved_classes


def plain_objects(release):
    """Those that take no fit to make, so a test can make them again."""
    factors = np.arange(6.0).reshape(3, 2), np.ones((24, 2))
    objects = {
        "penalty": nk.Penalty(l1=np.arange(3.0), tv=2, nonneg=True),
        "kruskal": nk.Kruskal(factors, 0.5),
        "tucker": nk.Tucker(factors, np.eye(2), 0.5, np.ones(1)),
        "unfitted": nk.TuckerClassifier(2, [RIDGE, "tv"], class_weight="balanced"),
    }
    if release >= 2:
        objects["terms"] = [nk.Group(1.5), nk.SCAD(2, gamma=4), nk.MCP(3, curvature=2), TrendFilter(4)]
        objects["prior"] = nk.Prior(2.0, np.ones(3), np.eye(3)[:, :1], np.array([4.0]))
        objects["loss"] = Expectile(0.3)
        objects["unfitted_preparation"] = nk.Preparation("1-5", fill="mean")
    return objects


def results(release):
    X, Y, _, _ = draw(60, 1)
    found = {"fit": nk.fit(X, Y[:, 0], 1, RIDGE, max_sweeps=20)}
    if release >= 2:
        found["fit_cv"] = nk.fit_cv(X, Y[:, 0], 1, "learned" if release >= 3 else "ridge", max_sweeps=20)
    return found


def answers(name, model):
    """All that a model says of new samples."""
    X, _, _, site = draw(12, 2)
    if name == "shared_targets":
        X = related_targets()[0][:12]
    if name.startswith("nonlinear"):
        X = bent(12, 2)[0]
    X[-1] *= 1.5
    if name == "command_scene":
        X = X[:, :1, None]
    if hasattr(model, "steps"):
        X = model[0].transform(X)
        model = model[-1]
    model = getattr(model, "best_estimator_", model)
    extra = {"covariates": site} if name == "covariates" else {}
    found = {"predict": model.predict(X, **extra)}
    if hasattr(model, "classes_"):
        found["proba"] = model.predict_proba(X)
    if getattr(model, "_errors", None) is not None:
        if hasattr(model, "classes_"):
            found["set"] = model.predict_set(X)
        else:
            found["interval"] = np.stack(model.predict_interval(X, **extra))
    if getattr(model, "_limits", None) is not None:
        found["unusual"] = model.is_unusual(X)
    return {f"{name}.{kind}": value for kind, value in found.items()}


def write(release, folder):
    folder = Path(folder)
    folder.mkdir()
    said = {}
    for name, model in estimators(release):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        if name not in WITH_OWN_CODE:
            nk.save(model, folder / f"{name}.npz")
        said |= answers(name, model)
    for name, content in command_files(release):
        (folder / f"{name}.npz").write_bytes(content)
        model = nk.load(folder / f"{name}.npz")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        said |= answers(name, model)
    found = results(release)
    for name, result in found.items():
        said[f"{name}.predict"] = np.asarray(result.model(draw(12, 2)[0]))
        said |= {f"{name}.leaf_{index}": np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(result))}
    (folder / "objects.pickle").write_bytes(pickle.dumps(plain_objects(release) | found))
    np.savez_compressed(folder / "answers.npz", **said)
