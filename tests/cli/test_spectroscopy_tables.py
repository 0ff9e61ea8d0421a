"""Fluorescence matrices in text files, and tables with a spectrum in each row."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import nsktr_jax as nk
from nsktr_jax import plots

EMISSION, EXCITATION = np.arange(300, 420, 7.5), np.arange(260, 350, 15)
SCATTER = abs(EMISSION[:, None] - EXCITATION) < 12
FIXED = ["--rank", "1", "--penalty", "ridge=0.01"]


def landscapes(count):
    rng = np.random.default_rng(0)
    peaks = [np.exp(-(((EMISSION[:, None] - at) / 30) ** 2) - ((EXCITATION - at + 70) / 30) ** 2) for at in (340, 390)]
    amounts = rng.uniform(1, 9, (count, 2))
    X = np.tensordot(amounts, peaks, 1) + rng.normal(0, 0.01, (count, *SCATTER.shape))
    return np.where(SCATTER, np.nan, X.round(5)), amounts[:, 0]


def frame(matrix):
    return pd.DataFrame(matrix, pd.Index(EMISSION, name="Em/Ex (nm)"), EXCITATION)


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("a.csv", {}),
        ("a.csv", {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}),
        ("a.txt", {"sep": "\t", "na_rep": "NaN", "encoding": "utf-16", "lineterminator": "\r\n"}),
        ("a.txt", {"sep": " ", "na_rep": "nan", "index_label": False}),
        ("a.csv", {"quoting": csv.QUOTE_ALL, "na_rep": "NA", "float_format": "%.6E"}),
        ("a.xlsx", None),
    ],
)
def test_a_matrix_reads_alike_however_it_was_saved(tmp_path, name, how):
    matrix, path = landscapes(1)[0][0], tmp_path / name
    frame(matrix).to_excel(path) if how is None else frame(matrix).to_csv(path, **how)
    cube = nk.open_cube(path)
    np.testing.assert_allclose(cube.values[..., 0], matrix)
    assert [list(axis.coordinates) for axis in cube.axes[:2]] == [EMISSION.tolist(), EXCITATION.tolist()]


def test_a_folder_of_matrices_fits_as_its_array_does(nsktr, tmp_path):
    (X, y), model = landscapes(30), tmp_path / "model.npz"
    for index, matrix in enumerate(X):
        frame(matrix).iloc[:: -1 if index == 3 else 1].to_csv(tmp_path / f"s{index:02}.csv")
    pd.DataFrame({"id": [f"s{index:02}" for index in range(30)], "dye": y}).to_csv(table := tmp_path / "y.csv")
    (tmp_path / "notes.txt").write_text("Lamp changed on Monday.\nSlit 5 nm.\n")
    command = "fit", tmp_path, "--labels", table, "--target", "dye", *FIXED
    told = nsktr(*command, "--out", model).stderr
    assert f"{SCATTER.sum()} of {SCATTER.size} entries are missing in every sample" in told and "notes.txt" in told
    found = pd.read_csv(io.StringIO(nsktr("predict", model, tmp_path, "--labels", table).stdout))["prediction"]
    on_arrays = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01)).fit(np.nan_to_num(X), y)
    np.testing.assert_allclose(found, on_arrays.predict(np.nan_to_num(X)), atol=2e-3)
    estimator = nk.load(model)
    np.testing.assert_allclose(estimator.predict(np.where(SCATTER, 1e6, X)), found, atol=1e-4)
    ax = plots.plot_coefficients(estimator)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("emission (nm)", "excitation (nm)")

    frame(X[7]).set_axis(EXCITATION + 7, axis=1).to_csv(tmp_path / "s07.csv")
    assert "s07.csv has other wavelengths" in nsktr(*command, code=1).stderr
    frame(X[7]).iloc[1:].to_csv(tmp_path / "s07.csv")
    assert "s07.csv has" in nsktr(*command, code=1).stderr
    frame(X[7]).mask(frame(X[7]) == X[7, -1, 0]).to_csv(tmp_path / "s07.csv")
    assert "--fill" in nsktr(*command, code=1).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",260,270\n300,1.5,2\n310,1.5,OVER\n320,1,2\n", "line 3: 'OVER' is not a number"),
        (",260,270\n300,1.5,2\n310,1.5,3\n305,1,2\n", "rise or fall"),
        (",260,270,280\n300,1.5,2,3\n310,1.5,3,4\n320,1", "truncated"),
        (";260;270\n300;1,234;2\n310;1;3\n320;1;2\n", "decimal"),
    ],
)
def test_faults_of_a_matrix_are_named(tmp_path, text, cause):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        nk.open_cube(path)


@pytest.mark.parametrize("heading", ["{:g}", "X{:g}", "{:g} nm"])
def test_a_table_of_spectra_holds_its_own_labels(nsktr, tmp_path, heading):
    (X, y), model = landscapes(30), tmp_path / "model.npz"
    table = pd.DataFrame(X[:, :, 0], columns=[heading.format(band) for band in EMISSION])
    table.insert(0, "Sample", [f"0{index}" for index in range(30)])
    table.assign(dye=y, ash=y**2).to_csv(path := tmp_path / "spectra.csv", index=False)
    data = nk.read_dataset(path, target="dye")
    np.testing.assert_allclose(data.X, X[:, :, 0])
    np.testing.assert_allclose(data.y, y)
    np.testing.assert_array_equal(data.wavelengths, EMISSION)
    nsktr("fit", path, "--target", "dye", *FIXED, "--out", model)
    assert "dye: RMSE" in nsktr("predict", model, path).stderr
    table.to_csv(path, index=False)
    found = pd.read_csv(io.StringIO(nsktr("predict", model, path).stdout), dtype={"id": str})
    assert found["id"].tolist() == table["Sample"].tolist()
    np.testing.assert_allclose(found["prediction"], y, atol=0.1)


@pytest.mark.parametrize(
    "headings", ["998;1\u00a0000;1 002", "998;1,000;1,002", "998;1.000;1.002", "998,0;1.000,0;1'002"]
)
def test_wavelengths_may_have_thousands_separators(tmp_path, headings):
    rows = "".join(f"k{row};{row},5;0,1;0,2;0,{row}\n" for row in range(6))
    (tmp_path / "a.csv").write_text(f"id;fat;{headings}\n{rows}", encoding="utf-8")
    data = nk.read_dataset(tmp_path / "a.csv", target="fat")
    assert list(nk.Preparation().fit(data.X).recipe_.layout.axes[0].coordinates) == [998, 1000, 1002]


def test_points_in_the_headings_above_decimal_commas_part_thousands(tmp_path):
    (tmp_path / "a.csv").write_text("id;1.000;1.010;1.020\na;0,1;0,2;0,3\nb;0,4;0,5;0,6\n")
    assert nk.read_dataset(tmp_path / "a.csv").wavelengths.tolist() == [1000, 1010, 1020]


def test_a_column_that_is_no_band_is_named(tmp_path):
    rows = "".join(f"k{row},{row}.5,0.1,0.2,0.3,0.{row}\n" for row in range(6))
    (tmp_path / "a.csv").write_text(f"id,fat,850,ca. 852,854,856\n{rows}")
    with pytest.warns(UserWarning, match="Not used: .*ca. 852"):
        assert nk.read_dataset(tmp_path / "a.csv", target="fat").X.shape == (6, 3)
