"""A model file holds nothing for each training sample, unless it is asked to."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import confusion_matrix
from sklearn.model_selection import KFold, PredefinedSplit

import nsktr_jax as nk
from released_objects import bent
from released_spectra import draw

FIXTURES = Path(__file__).parents[1] / "fixtures"
COUNT = 61
X, Y, GRADES, _ = draw(COUNT, 1)
FIXED = "--rank", 1, "--penalty", "ridge=0.01"


def arrays_by_sample(path, count):
    with np.load(path) as file:
        return [file[name] for name in file if count in file[name].shape]


def is_sorted(errors):
    """Each column by itself. That of a class ends in NaN for the other classes' samples."""
    return np.array_equal(errors, np.sort(errors, 0), equal_nan=True)


@pytest.fixture
def model(tmp_path):
    return tmp_path / "model.npz"


@pytest.mark.parametrize("y", [Y[:, 0], Y, GRADES, GRADES == "a"], ids=["number", "numbers", "classes", "two classes"])
def test_the_command_keeps_only_sorted_errors_and_reports_as_much(nsktr, model, tmp_path, y):
    np.savez(data := tmp_path / "data.npz", X=X, y=y)
    nsktr("fit", data, *FIXED, "--out", model)
    nsktr("fit", data, *FIXED, "--keep-rows", "--out", whole := tmp_path / "whole.npz")
    bare, kept = nk.load(model), nk.load(whole)
    np.testing.assert_array_equal(kept.metadata_["observed"], y)
    assert len(kept.cv_decision_) == COUNT and bare.cv_decision_ is None and bare.metadata_["observed"] is None
    [errors] = arrays_by_sample(model, COUNT)
    assert is_sorted(errors)

    said = [nsktr("predict", path, data, "--interval", 0.8) for path in (model, whole)]
    assert said[0].stdout == said[1].stdout and said[0].stderr.splitlines()[-1] == said[1].stderr.splitlines()[-1]
    summary, predicted = bare.metadata_["summary"], kept._from_decision(kept.cv_decision_)
    if y.dtype.kind == "f":
        binned = summary["bins"][-1]
        edges = binned["start"] + binned["width"] * np.arange(len(binned["counts"]) + 1)
        columns = (values.reshape(COUNT, -1)[:, -1] for values in (y, predicted))
        np.testing.assert_array_equal(binned["counts"], np.histogram2d(*columns, [edges, edges])[0])
        assert binned["counts"].sum() == COUNT
    else:
        np.testing.assert_array_equal(summary["confusion"], confusion_matrix(y, predicted))
    nsktr("report", model)
    page = model.with_suffix(".html").read_text("utf-8")
    assert f"{COUNT} samples of" in page and "Guess" in page
    assert ("in bins" if y.dtype.kind == "f" else "Precision") in page


@pytest.mark.parametrize("cv", [PredefinedSplit(np.arange(COUNT) % 3), list(KFold(3).split(X))], ids=["folds", "pairs"])
def test_folds_that_list_samples_are_rows_too(model, cv):
    estimator = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01), cv=cv).fit(X, Y[:, 0])
    nk.save(estimator, model)
    assert nk.load(model).cv is None and len(arrays_by_sample(model, COUNT)) == 1
    np.testing.assert_array_equal(nk.load(model).predict_interval(X), estimator.predict_interval(X))
    for whole in (estimator, pickle.loads(pickle.dumps(estimator))):
        assert repr(whole.cv) == repr(cv)
        np.testing.assert_allclose(whole._errors, abs(whole.cv_decision_ - Y[:, 0]))


@pytest.mark.parametrize("name", ["release_1/command", "release_2/command_scene", "release_3/command_scene"])
def test_an_old_file_loses_its_rows_when_it_is_saved_again(nsktr, model, name):
    old = nk.load(FIXTURES / f"{name}.npz")
    count = len(old.metadata_["observed"])
    nk.save(old, model)
    assert all(map(is_sorted, arrays_by_sample(model, count)))
    new = nk.load(model)
    assert new.metadata_["map"] is None and new.cv_decision_ is None and not isinstance(new.cv, list)
    assert (old.metadata_["map"] is not None) == ("scene" in name)
    nsktr("report", model)
    page = model.with_suffix(".html").read_text("utf-8")
    assert f"<td>{count} " in page and "Guess" in page and "<h2>Map</h2>" not in page


def test_a_scenes_model_still_knows_a_scene(nsktr, model, tmp_path):
    nk.save(nk.load(FIXTURES / "release_3/command_scene.npz"), model)
    np.save(scene := tmp_path / "scene.npy", draw(20, 0)[0])
    assert "--out map.tif" in nsktr("predict", model, scene, code=1).stderr


def test_band_names_that_spell_out_a_sample_are_not_kept(nsktr, leaves, model, tmp_path):
    (folder := tmp_path / "named").mkdir()
    for name, cube in zip(leaves.ids, leaves.X, strict=True):
        cube.tofile(folder / f"{name}.img")
        bands = ", ".join(f"patient {name} band {band}" for band in range(6))
        (folder / f"{name}.hdr").write_text((leaves.folder / f"{name}.hdr").read_text() + f"band names = {{{bands}}}\n")
    nsktr("fit", folder, "--labels", leaves.table, "--target", "Mass", *FIXED, "--folds", 0, "--out", model)
    assert b"patient" not in model.read_bytes()


def test_the_command_says_that_a_kernel_model_holds_its_samples(nsktr, model, tmp_path):
    samples, y = bent(100, 1)
    np.savez(data := tmp_path / "data.npz", X=samples, y=y)
    assert "needs its training samples" in nsktr("fit", data, *FIXED, "--nonlinear", "--out", model).stderr
