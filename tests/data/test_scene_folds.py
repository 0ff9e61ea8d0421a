import pickle

import numpy as np
import pytest
import tifffile
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax.data.samples.footprints import footprints_of


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A scene of pure noise, with 16 square fields of two classes."""
    folder, rng = tmp_path_factory.mktemp("scene"), np.random.default_rng(0)
    noise = rng.normal(size=(24, 24, 60)).astype("f4")
    fields = np.kron(rng.permutation(16).reshape(4, 4) % 2 + 1, np.ones((6, 6), int))
    tifffile.imwrite(folder / "scene.tif", noise, planarconfig="contig", photometric="minisblack")
    tifffile.imwrite(folder / "truth.tif", fields.astype("u1"))
    return folder / "scene.tif", folder / "truth.tif"


@pytest.fixture(scope="module")
def data(files):
    return nk.read_dataset(*files)


def folds_of(X, y, cv=None, groups=None, weights=None):
    model = nk.KruskalClassifier(cv=cv)
    checked = model._checked(X, y, groups, weights, None)
    return model._folds(checked, model._job(checked, np.float32))


@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("grouped", [False, True])
def test_patches_get_the_scenes_own_splits(data, cv, grouped):
    folds = folds_of(data.X, data.y, cv, data.groups if grouped else None)
    for train, test, expected in zip(folds.train, folds.test, data.splits(cv or 5), strict=True):
        np.testing.assert_array_equal(np.flatnonzero(train), expected[0])
        np.testing.assert_array_equal(np.flatnonzero(test), expected[1])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("rows", [np.s_[::4], np.arange(576) % 3 > 0, np.random.default_rng(0).permutation(576)[:300]])
def test_no_training_patch_of_a_subset_overlaps_a_held_out_one(files, lazy, rows):
    data = nk.read_dataset(*files, lazy=lazy)
    centres = data.patches.centres[rows]
    weights = np.arange(len(centres)) % 7
    folds = folds_of(data.X[rows], data.y[rows], weights=weights)
    np.testing.assert_array_equal(folds.test.sum(0), weights > 0)
    for train, test in zip(folds.train > 0, folds.test > 0, strict=True):
        assert abs(centres[train, None] - centres[test]).max(2).min() >= 5


@pytest.mark.parametrize(
    "change",
    [
        lambda X: np.exp(X / 2),
        lambda X: X[..., :10].astype(float).copy(),
        lambda X: X[:, 2, 2],
        lambda X: X.reshape(len(X), -1),
        lambda X: pickle.loads(pickle.dumps(X + 1)),
        lambda X: nk.Preparation(standardize=True).fit_transform(X),
        lambda X: nk.Preparation(resample=0.6, memory=1000).fit_transform(X),
    ],
)
def test_patches_keep_their_places_when_their_values_change(data, change, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    changed = change(data.X[::-2])
    np.testing.assert_array_equal(footprints_of(changed).centres, data.patches.centres[::-2])


@pytest.mark.slow
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_noise_scores_as_chance(data, in_pipeline):
    model = nk.KruskalClassifier(1, nk.Penalty(ridge=1.0), cv=5, tol=1e-2)
    (make_pipeline(nk.Preparation(), model) if in_pipeline else model).fit(data.X, data.y)
    assert np.mean((model.cv_decision_ > 0) == (data.y == 2)) < 0.65
