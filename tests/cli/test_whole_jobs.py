"""The commands with real fits. Each new shape, rank or loss costs seconds of compilation."""

import csv
import io
import re
import sys

import numpy as np
import pytest
from sklearn.datasets import load_digits

import nsktr_jax as nk


@pytest.mark.slow
def test_demo_names_its_models_and_beats_its_baselines(nsktr):
    output = nsktr("demo").stdout
    accuracy, guessing = map(float, re.search(r"accuracy (\S+) %, against (\S+) %", output).groups())
    error, flattened = map(float, re.search(r"(\S+) of the signal's norm, against (\S+)", output).groups())
    assert accuracy > 90 > 60 > guessing
    assert error < 0.15 < 0.5 < flattened
    assert re.findall(r"^Rank +(\S+)", output, re.MULTILINE) == ["2", "1"]
    of_digits, of_signal = re.findall(r"^Penalty +(.+)", output, re.MULTILINE)
    assert re.match(r"learned \(|\w+=\d", of_digits)
    assert re.search(r"tv=\d", of_signal)


@pytest.mark.slow
def test_the_pines_demo_ends_in_a_map_and_overwrites_nothing(nsktr, small_pines, tmp_path, monkeypatch):
    output = nsktr("demo", "pines", "--out", tmp_path).stdout
    accuracy, guessing = map(float, re.search(r"accuracy (\S+) %, against (\S+) %", output).groups())
    assert accuracy > guessing + 5 and (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "would overwrite" in nsktr("demo", "pines", "--out", tmp_path, code=1).stderr
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    assert "pip install tensorly" in nsktr("demo", "pines", code=1).stderr


def test_a_data_set_of_text_labels_is_classified(nsktr, tmp_path):
    digits = load_digits()
    wanted = np.isin(digits.target, (3, 8))
    X, y = digits.images[wanted], np.where(digits.target[wanted] == 3, "three", "eight")
    # As many samples as the demo trains on, so that its compilation serves.
    np.savez(train := tmp_path / "train.npz", X=X[:267], y=y[:267])
    np.savez(test := tmp_path / "test.npz", X=X[267:], y=y[267:])
    fitted = nsktr("fit", train, "--rank", 2, "--keep-rows", "--out", model := tmp_path / "model.npz")
    held_out = np.where(nk.load(model).cv_decision_ > 0, "three", "eight")
    assert f"accuracy {100 * np.mean(held_out == y[:267]):.1f} %" in fitted.stdout
    assert "Chose classification" in fitted.stderr

    predicted = nsktr("predict", model, test)
    rows = list(csv.DictReader(io.StringIO(predicted.stdout)))
    accuracy = np.mean([row["prediction"] for row in rows] == y[267:])
    assert accuracy > 0.8
    assert f"accuracy {100 * accuracy:.1f} %" in predicted.stderr
    nsktr("report", model)
    assert f"{100 * np.mean(held_out == y[:267]):.1f} %" in (tmp_path / "model.html").read_text("utf-8")


def test_a_folder_becomes_a_model_predictions_and_a_report(nsktr, leaves, tmp_path):
    model, table = tmp_path / "model.npz", ("--labels", leaves.table)
    columns = "--target", "Mass", "--groups", "Plot", "--covariate", "Site"
    steps = "--bands", "400-800nm", "--standardize"
    fitted = nsktr("fit", leaves.folder, *table, *columns, *steps, "--rank", 1, "--keep-rows", "--out", model)
    estimator = nk.load(model)
    rmse = np.mean((estimator.cv_decision_ - leaves.y) ** 2) ** 0.5
    assert rmse < 0.1 * leaves.y.std()
    assert f"RMSE {rmse:.4g}, against {leaves.y.std():.4g} for predicting the mean" in fitted.stdout
    assert "5 folds of 15 whole groups, each tuned again without" in fitted.stdout
    assert estimator.covariate_coef_ == pytest.approx([5], abs=0.2)
    assert estimator.metadata_["wavelengths"].tolist() == [400, 500, 600, 700, 800]

    predicted = nsktr("predict", model, leaves.folder, *table, "--out", out := tmp_path / "predictions.csv")
    rows = list(csv.DictReader(io.StringIO(out.read_text())))
    kept = leaves.X[..., :5]
    estimator.preparation_ = None
    expected = estimator.predict((kept - kept.mean((0, 1, 2))) / kept.std((0, 1, 2)), leaves.site)
    assert [row["id"] for row in rows] == leaves.ids
    assert [float(row["prediction"]) for row in rows] == pytest.approx(expected, abs=1e-4)
    assert predicted.stdout == "" and "Mass: RMSE" in predicted.stderr
    assert "also needs Site" in nsktr("predict", model, leaves.folder, code=1).stderr

    nsktr("report", model)
    page = (tmp_path / "model.html").read_text("utf-8")
    assert f"{rmse:.4g}" in page and "Coefficient of Site=west" in page and "<td>1-5</td>" in page
    assert page.count("<img") == 12
