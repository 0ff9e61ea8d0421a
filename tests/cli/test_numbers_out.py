"""The tables that `fit` and `predict` write."""

import io

import numpy as np
import pandas as pd
import pytest
import tifffile

import nsktr_jax as nk

NM = np.arange(1000, 1120, 10)
FIXED = ["--rank", "1", "--penalty", "ridge=0.01"]


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


@pytest.fixture
def scans(tmp_path):
    """Three scans of each of 20 samples, under a repeated id."""
    rng = np.random.default_rng(0)
    X = rng.normal(5, 1, (20, 12)).repeat(3, 0) + rng.normal(0, 0.01, (60, 12))
    table = pd.DataFrame(X, columns=NM)
    table.insert(0, "sample", np.repeat([f"s{index}" for index in range(20)], 3))
    table.insert(1, "fat", X[::3, 4].repeat(3))
    table.to_csv(tmp_path / "scans.csv", index=False)
    return table


def test_the_coefficients_give_the_predictions_from_the_raw_bands(nsktr, scans, tmp_path):
    steps = "--bands", "1020-1110nm", "--preprocess", "savgol:5:2:1", "--standardize"
    path, model, folder = tmp_path / "scans.csv", tmp_path / "model.npz", tmp_path / "tables"
    result = nsktr("fit", path, "--target", "fat", *FIXED, *steps, "--out", model, "--csv", folder)
    assert "60 samples form 20 groups" in result.stderr and "20 whole groups" in result.stdout
    table = pd.read_csv(folder / "coefficients.csv")
    of_bands = table[table["term"] == "X"]
    [intercept] = table[table["term"] == "intercept"]["coefficient"]
    assert of_bands["wavelength"].tolist() == NM[2:].tolist() and set(of_bands["applies_to"]) == {"raw values"}
    by_hand = scans[NM[2:]].to_numpy() @ of_bands["coefficient"] + intercept
    np.testing.assert_allclose(by_hand, frame(nsktr("predict", model, path).stdout)["prediction"], atol=1e-4)
    factors = pd.read_csv(folder / "factors.csv")
    np.testing.assert_allclose(factors["value"], nk.load(model).factors_[0][:, 0])
    assert factors["position"].tolist() == NM[2:].tolist()

    held_out = frame((folder / "held_out.csv").read_text())
    assert held_out["id"].tolist() == scans["sample"].tolist()
    np.testing.assert_allclose(held_out["observed"], scans["fat"])
    rmse = np.sqrt(np.mean((held_out["prediction"] - held_out["observed"]) ** 2))
    assert f"RMSE {rmse:.4g}," in result.stdout

    nsktr("report", model, "--csv", tmp_path / "again")
    assert (tmp_path / "again/coefficients.csv").read_text() == (folder / "coefficients.csv").read_text()


def test_coefficients_say_when_they_are_not_of_the_raw_bands(nsktr, scans, tmp_path):
    nsktr("fit", tmp_path / "scans.csv", "--target", "fat", *FIXED, "--preprocess", "snv", "--csv", tmp_path)
    table = pd.read_csv(tmp_path / "coefficients.csv")
    assert set(table[table["term"] == "X"]["applies_to"]) == {"prepared values (snv), not raw ones"}
    assert (tmp_path / "held_out.csv").exists()
    nsktr("fit", tmp_path / "scans.csv", "--target", "fat", *FIXED, "--folds", 0, "--csv", tmp_path)
    assert not (tmp_path / "held_out.csv").exists()


def test_the_tables_of_several_outputs_hold_every_entry(nsktr, planted, tmp_path):
    nk.save(estimator := planted(outputs=3, classes=["=a", "b", "c"]), tmp_path / "model.npz")
    nsktr("report", tmp_path / "model.npz", "--csv", tmp_path)
    table = pd.read_csv(tmp_path / "coefficients.csv")
    np.testing.assert_allclose(table[table["term"] == "X"]["coefficient"], estimator.coef_.ravel())
    factors = pd.read_csv(tmp_path / "factors.csv").query("output == 'y = c' and mode == 'column'")
    np.testing.assert_allclose(
        factors.pivot(index="position", columns="component", values="value"), estimator.factors_[1][2]
    )


def test_no_table_overwrites_an_input(nsktr, scans, tmp_path):
    (path := tmp_path / "factors.csv").write_text((tmp_path / "scans.csv").read_text())
    assert "would overwrite" in nsktr("fit", path, "--target", "fat", *FIXED, "--csv", tmp_path, code=1).stderr


@pytest.fixture
def model(planted, tmp_path):
    nk.save(planted((12,)), tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_a_group_gets_one_row_beside_its_observed_value(nsktr, scans, model, tmp_path):
    labels = scans[["sample", "fat"]].drop_duplicates().rename(columns={"fat": "y"})
    labels[::-1].to_csv(tmp_path / "labels.csv", index=False)
    command = "predict", model, tmp_path / "scans.csv"
    result = nsktr(*command, "--per-group", "--labels", tmp_path / "labels.csv")
    means = scans[NM].to_numpy().reshape(20, 3, 12).mean(1)
    found = frame(result.stdout)
    assert found["id"].tolist() == labels["sample"].tolist() and "(20 groups)" in result.stderr
    np.testing.assert_allclose(found["prediction"], nk.load(model).predict(means), atol=1e-9)
    np.testing.assert_allclose(found["observed"], labels["y"])
    labels[1:].to_csv(tmp_path / "labels.csv", index=False)
    each = frame(nsktr(*command, "--labels", tmp_path / "labels.csv").stdout)
    np.testing.assert_allclose(each["observed"], scans["fat"].where(scans["sample"] != "s0"))


def test_scans_in_folders_are_grouped_as_the_refusal_advises(nsktr, model, tmp_path):
    for place in ("a/1", "a/2", "b/1", "b/2"):
        (path := tmp_path / f"data/{place}.npy").parent.mkdir(parents=True, exist_ok=True)
        np.save(path, np.arange(12.0) * int(place[-1]))
    command = "predict", model, tmp_path / "data", "--per-group"
    assert "--labels, and its --id-column" in nsktr(*command, code=1).stderr
    (tmp_path / "plants.csv").write_text("plant\na\nb\n")
    found = frame(nsktr(*command, "--labels", tmp_path / "plants.csv", "--id-column", "plant").stdout)
    assert found["id"].tolist() == ["a", "b"]
    np.testing.assert_allclose(found["prediction"], nk.load(model).predict(np.tile(np.arange(12) * 1.5, (2, 1))))


def test_broken_samples_are_left_out_by_name_on_request(nsktr, model, tmp_path):
    X = np.random.default_rng(0).normal(size=(6, 12))
    X[3, 5] = np.nan
    (folder := tmp_path / "data").mkdir()
    for index, sample in enumerate(X):
        np.save(folder / f"s{index}.npy", sample[: 7 if index == 2 else None])
    (folder / "s0.npy").write_bytes((folder / "s0.npy").read_bytes()[:-8])
    (folder / "lost.hdr").write_text("ENVI\n")
    (labels := tmp_path / "labels.csv").write_text("id,y\n" + "".join(f"s{index},{index}\n" for index in range(6)))
    nsktr("predict", model, folder, code=1)
    result = nsktr("predict", model, folder, "--skip-broken", "--labels", labels)
    found = frame(result.stdout)
    assert found["id"].tolist() == ["s1", "s4", "s5"] and found["observed"].tolist() == [1, 4, 5]
    np.testing.assert_allclose(found["prediction"], nk.load(model).predict(X[[1, 4, 5]]))
    assert all(name in result.stderr for name in ("s0.npy", "s2.npy", "s3.npy", "lost.hdr"))


def test_classes_that_the_model_has_never_seen_are_named(nsktr, planted, tmp_path):
    nk.save(planted((12,), classes=["High", "Low"]), tmp_path / "model.npz")
    np.savez(tmp_path / "data.npz", X=np.eye(12)[:3], y=["high", "Low", "Mid"])
    result = nsktr("predict", tmp_path / "model.npz", tmp_path / "data.npz")
    assert "never seen the classes 'Mid', 'high'" in result.stderr
    assert frame(result.stdout)["observed"].tolist() == ["high", "Low", "Mid"]


def test_a_model_remembers_the_band_axis(nsktr, tmp_path):
    X = np.random.default_rng(0).normal(size=(20, 5, 5, 5)).astype("f4")
    (folder := tmp_path / "data").mkdir()
    for index, cube in enumerate(X):
        tifffile.imwrite(folder / f"s{index:02}.tif", cube)
    y = X[:, 0, 1, 2]
    pd.DataFrame({"id": [f"s{index:02}" for index in range(20)], "y": y}).to_csv(labels := tmp_path / "labels.csv")
    command = "fit", folder, "--labels", labels, "--target", "y", *FIXED, "--folds", 0, "--out", tmp_path / "model.npz"
    assert nsktr(*command).stderr.count("--band-axis") == 1
    nsktr(*command, "--band-axis", 2)
    found = frame(nsktr("predict", tmp_path / "model.npz", folder).stdout)
    np.testing.assert_allclose(found["prediction"], nk.load(tmp_path / "model.npz").predict(X), atol=1e-5)


def test_the_flags_that_refusals_advise_are_taken(nsktr, model, planted, tmp_path):
    X = np.random.default_rng(0).uniform(0.2, 0.9, (4, 12))
    np.savetxt(path := tmp_path / "bare.csv", X, delimiter=",")
    (labels := tmp_path / "labels.csv").write_text("y\nNA\nEU\nNA\nEU\n")
    nk.save(planted((12,), classes=["EU", "NA"]), model)
    given = []
    for advice in (["--no-header"], ["--by-order"], ["--missing", ""]):
        said = nsktr("predict", model, path, "--labels", labels, *given, code=(0, 1)).stderr
        assert advice[0] in said
        given += advice
    found = nsktr("predict", model, path, "--labels", labels, *given).stdout
    assert [line.split(",")[2] for line in found.split()] == ["observed", "NA", "EU", "NA", "EU"]
