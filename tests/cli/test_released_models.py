"""Saved models predict as the release that wrote them did."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.data.prepare.resample import resize
from released_cubes import COMMANDS, HEADER, write_cubes
from released_spectra import answers, draw

FOLDER = Path(__file__).parents[1] / "fixtures" / "version_1"
EXPECTED = dict(np.load(FOLDER / "predictions.npz"))
SPECTRA = FOLDER.with_name("version_2")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return (root := tmp_path_factory.mktemp("released")), *write_cubes(root)


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", [*COMMANDS, "python", "python_tucker_classes"])
def test_the_command_and_python_predict_as_the_release_did(nsktr, released, tmp_path, name, saved_again):
    root, X, _, site = released
    model = nk.load(path := FOLDER / f"{name}.npz")
    if saved_again:
        nk.save(model, path := tmp_path / "again.npz")
        model = nk.load(path)
    options = ["--probabilities"] * ("classes" in name) + ["--labels", root / "labels.csv"] * (name == "covariates")
    result = nsktr("predict", path, root / "cubes", *options)
    header, *rows = csv.reader(io.StringIO(result.stdout))
    rows = [row[:-1] for row in rows] if header[-1] == "observed" else rows
    np.testing.assert_allclose(np.array([row[2:] or row[1:] for row in rows], float), EXPECTED[name], rtol=1e-6)
    assert "fitted on stored values" in result.stderr

    predict = model.predict_proba if "classes" in name else model.predict
    covariates = site if name == "covariates" else None
    np.testing.assert_allclose(predict(X, covariates).reshape(48, -1), EXPECTED[name], rtol=1e-6)
    with pytest.warns(UserWarning, match="fitted on stored values"):
        found = predict(nk.read_dataset(root / "cubes").X[5:], None if covariates is None else site[5:])
    np.testing.assert_allclose(found.reshape(43, -1), EXPECTED[name][5:], rtol=1e-6)


@pytest.mark.parametrize("name", ["resampled", "resampled_standardized", "standardized"])
def test_arrays_that_a_program_prepared_itself_need_the_preparation_taken_off(released, name):
    model = nk.load(FOLDER / f"{name}.npz")
    steps = model.metadata_["preparation"]
    X = np.stack([resize(cube[..., steps["bands"] or slice(None)], model.coef_.shape) for cube in released[1]])
    if steps["mean"]:
        X = (X - np.array(steps["mean"])) / steps["scale"]
    if "resampled" in name:
        with pytest.raises(ValueError, match=r"has shape .* the training data has \(4, 6, 6\)"):
            model.predict(X)
    model.preparation_ = None
    np.testing.assert_allclose(model.predict(X), EXPECTED[name][:, 0], atol=1e-4)


def test_a_faulty_header_is_refused_for_a_model_of_stored_values_too(nsktr, released, tmp_path):
    released[1][0].tofile(tmp_path / "a.img")
    (tmp_path / "a.hdr").write_text(HEADER.replace("10000", "0"))
    assert "a.hdr" in nsktr("predict", FOLDER / "standardized.npz", tmp_path, code=1).stderr


@pytest.mark.parametrize("name", sorted(path.stem for path in SPECTRA.glob("*.npz") if path.stem != "predictions"))
def test_version_2_gives_the_answers_of_its_release(name, tmp_path):
    nk.save(model := nk.load(SPECTRA / f"{name}.npz"), tmp_path / "again.npz")
    with np.load(SPECTRA / "predictions.npz") as expected:
        for loaded in (model, nk.load(tmp_path / "again.npz")):
            for kind, found in answers(name, loaded).items():
                if found.dtype.kind == "f":
                    np.testing.assert_allclose(found, expected[kind], rtol=1e-9, atol=1e-12)
                else:
                    np.testing.assert_array_equal(found, expected[kind])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["averaged", "softmax"])
def test_a_model_of_version_2_can_be_bootstrapped(name, withheld):
    (X, Y, grades, _), model = draw(60, 1), nk.load(SPECTRA / f"{name}.npz")
    found = nk.bootstrap(model, X, grades if name == "softmax" else Y[:, 0], resamples=12)
    middle = np.ravel([summary.coef.lower + summary.coef.upper for summary in withheld])
    assert np.corrcoef(middle, model.coef_.ravel())[0, 1] > 0.7
    with pytest.raises(ValueError, match="Under learned priors"):
        _ = found.lower
