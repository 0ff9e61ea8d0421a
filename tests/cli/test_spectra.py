"""Preprocessing and intervals, in Python and on the command line."""

import csv
import io

import numpy as np
import pytest
from scipy.signal import savgol_filter
from scipy.stats import zscore

import nsktr_jax as nk
from problems import spectra

X, Y, _ = spectra(90, (2, 30))


def prepared(steps, samples=X, **options):
    return nk.Preparation(preprocess=steps, **options).fit(X).transform(samples)


def test_the_steps_equal_their_definitions():
    wanted = savgol_filter(zscore(-np.log10(X.astype(float) + 100), -1), 7, 2, 1)
    np.testing.assert_allclose(prepared("Absorbance, SNV,savgol:7:2:1", X + 100), wanted, atol=1e-4)
    mean, spectrum = X.mean((0, 1), float), X[3, 1]
    gain, offset = np.polyfit(mean, spectrum, 1)
    np.testing.assert_allclose(prepared("msc")[3, 1], (spectrum - offset) / gain, rtol=1e-5)
    assert not prepared("snv", np.full_like(X, 0.1)).any()


def test_a_filter_does_not_cross_a_gap():
    wanted = np.concatenate([savgol_filter(X[..., part], 5, 2) for part in (slice(10), slice(20, 30))], -1)
    np.testing.assert_allclose(prepared("savgol:5:2", bands="1-10,21-30"), wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ("smooth", "no step"),
        ("savgol:4:2", "must be odd"),
        ("savgol:5:1:2", "derivative at most"),
        ("savgol:31:2", "needs 31 neighbouring bands"),
        ("msc,msc", "only one"),
        ("snv,absorbance", "not positive"),
    ],
)
def test_bad_steps_are_named(steps, message):
    with pytest.raises(ValueError, match=message):
        prepared(steps)


@pytest.mark.parametrize("steps", ["snv,savgol:5:2:1", "msc"])
@pytest.mark.parametrize("folder", [False, True])
@pytest.mark.slow
def test_a_saved_model_ignores_the_lamp_and_gives_limits(steps, folder, nsktr, tmp_path):
    samples = X + 300 * np.linspace(0, 1, 30, dtype="f4")
    np.savez(data := tmp_path / "data.npz", X=samples, y=Y)
    np.savez(brighter := tmp_path / "brighter.npz", X=2 * samples + 9)
    table = []
    if folder:
        (data := tmp_path / "matrices").mkdir()
        for index, sample in enumerate(samples):
            np.save(data / f"s{index:02}.npy", sample)
        (tmp_path / "y.csv").write_text("id,y\n" + "\n".join(f"s{index:02},{value}" for index, value in enumerate(Y)))
        table = ["--labels", tmp_path / "y.csv", "--target", "y"]
    options = "--preprocess", steps, "--standardize", "--penalty", "learned", "--out", (model := tmp_path / "model.npz")
    assert "ridge" in nsktr("fit", data, *table, *options).stdout
    rows = list(csv.DictReader(io.StringIO(nsktr("predict", model, brighter, "--interval", 0.8).stdout)))
    low, high = nk.load(model).predict_interval(samples, 0.8)
    found = [[float(row[name]) for name in ("lower", "prediction", "upper")] for row in rows]
    np.testing.assert_allclose(found, np.stack([low, (low + high) / 2, high], 1), atol=2e-3)
    assert 0 < (high - low).max() < 2 * Y.std()
    assert "at most 0.989" in nsktr("predict", model, brighter, "--interval", 0.999, code=1).stderr


def test_another_lamp_is_flagged(nsktr, tmp_path):
    np.savez(data := tmp_path / "data.npz", X=X, y=Y)
    np.savez(new := tmp_path / "new.npz", X=np.stack([X.mean(0) / 2 + X[0] / 2, 1.5 * X[1]]))
    nsktr("fit", data, "--penalty", "learned", "--out", model := tmp_path / "model.npz")
    assert "Unusual: 1 of 2 samples (1)" in nsktr("predict", model, new).stderr
    rows = csv.DictReader(io.StringIO(nsktr("predict", model, new, "--unusual").stdout))
    assert [row["unusual"] for row in rows] == ["0", "1"]


@pytest.mark.slow
def test_classes_get_a_column_each(nsktr, tmp_path):
    np.savez(data := tmp_path / "data.npz", X=X, y=np.where(Y > 0, "a,b", "=c"))
    nsktr("fit", data, "--penalty", "learned", "--out", model := tmp_path / "model.npz")
    header, *rows = csv.reader(io.StringIO(nsktr("predict", model, data, "--interval", 0.95).stdout))
    assert header == ["id", "prediction", "may_be_=c", "may_be_a,b", "observed"]
    np.testing.assert_array_equal(np.array(rows)[:, 2:4] == "1", nk.load(model).predict_set(X, 0.95))
