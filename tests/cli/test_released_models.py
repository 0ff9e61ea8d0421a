"""Saved models predict as the release that wrote them did."""

import csv
import io
import pickle
import re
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
    rows = list(csv.reader(io.StringIO(result.stdout)))[1:]
    np.testing.assert_allclose(np.array([row[2:] or row[1:] for row in rows], float), EXPECTED[name], rtol=1e-6)
    assert "fitted on stored values" in result.stderr

    predict = model.predict_proba if "classes" in name else model.predict
    covariates = site if name == "covariates" else None
    np.testing.assert_allclose(predict(X, covariates).reshape(48, -1), EXPECTED[name], rtol=1e-6)
    with pytest.warns(UserWarning, match="fitted on stored values"):
        found = predict(nk.read_dataset(root / "cubes").X[5:], None if covariates is None else site[5:])
    np.testing.assert_allclose(found.reshape(43, -1), EXPECTED[name][5:], rtol=1e-6)


@pytest.mark.parametrize("name", ["resampled", "resampled_standardized", "standardized"])
def test_arrays_that_a_program_prepared_itself_are_not_prepared_again(released, name, recwarn):
    model = nk.load(FOLDER / f"{name}.npz")
    steps = model.metadata_["preparation"]
    X = np.stack([resize(cube[..., steps["bands"] or slice(None)], model.coef_.shape) for cube in released[1]])
    if steps["mean"]:
        X = (X - np.array(steps["mean"])) / steps["scale"]
    np.testing.assert_allclose(model.predict(X), EXPECTED[name][:, 0], atol=1e-4)
    assert [str(warning.message)[:28] for warning in recwarn] == ["X looks standardised already"] * (
        name == "standardized"
    )


def test_resampled_arrays_that_were_not_standardised_are_pointed_out(released):
    with pytest.warns(UserWarning, match="does not look standardised"):
        nk.load(FOLDER / "resampled_standardized.npz").predict(released[1][:, :2, :3, :2])


def test_a_header_that_the_release_did_not_interpret_is_no_obstacle(nsktr, released, tmp_path):
    released[1][0].tofile(tmp_path / "a.img")
    (tmp_path / "a.hdr").write_text(HEADER.replace("10000", "0"))
    found = nsktr("predict", FOLDER / "standardized.npz", tmp_path).stdout.split(",")[-1]
    assert float(found) == pytest.approx(EXPECTED["standardized"][0, 0])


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


def test_a_pickle_of_the_release_opens_although_its_terms_have_moved():
    model = nk.load(SPECTRA / "softmax.npz").set_params(penalty=nk.Penalty(terms=[nk.Group(1), nk.SCAD(1), nk.MCP(1)]))
    as_released = pickle.dumps(model, 0).replace(b"nsktr_jax.solve.terms.", b"nsktr_jax.solve.")
    assert b"nsktr_jax.solve.prior" in as_released and b"_joint" not in as_released
    with np.load(SPECTRA / "predictions.npz") as expected:
        found = answers("softmax", pickle.loads(as_released))["softmax.proba"]
        np.testing.assert_allclose(found, expected["softmax.proba"], rtol=1e-9)


def test_a_pickled_preparation_of_the_release_opens_although_its_classes_have_moved():
    model = nk.load(SPECTRA / "savgol.npz")
    as_released = re.sub(rb"data\.(cube|prepare)\.", b"data.", pickle.dumps(model, 0))
    assert b"nsktr_jax.data.recipe" in as_released
    assert pickle.loads(as_released).preparation_.recipe_ == model.preparation_.recipe_


@pytest.mark.slow
@pytest.mark.parametrize("name", ["averaged", "softmax"])
def test_a_model_of_version_2_can_be_bootstrapped(name):
    (X, Y, grades, _), model = draw(60, 1), nk.load(SPECTRA / f"{name}.npz")
    found = nk.bootstrap(model, X, grades if name == "softmax" else Y[:, 0], resamples=12)
    assert np.corrcoef((found.lower + found.upper).ravel(), model.coef_.ravel())[0, 1] > 0.7
