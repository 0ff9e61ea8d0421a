"""Whole objects from files: leaves in a folder, plots in a field, and seeds on a tray."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.mask
import tifffile
from rasterio import Affine, warp
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_indian_pines

import nsktr_jax as nk
from problems import painted, write_envi

FIXED = "--rank", 1, "--penalty", "ridge=0.01"
NORTH_UP = Affine(10, 0, 399960, 0, -10, 5900040)
GRIDS = {
    "north up": NORTH_UP,
    "south up": Affine(10, 0, 399960, 0, 10, 5899000),
    "transposed": Affine(0, 10, 399960, -10, 0, 5900040),
    "rotated": Affine(9, 3, 399960, 3, -9, 5900040),
}

pytestmark = pytest.mark.filterwarnings("ignore::nsktr_jax.data.disk.notes.Note", "ignore:.*(geotransform|matmul)")


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


def write_leaves(folder, spectra, y, seed, variation=0.02):
    rng, ids = np.random.default_rng(seed), [f"leaf{index:03}" for index in range(len(y))]
    folder.mkdir()
    for name, spectrum in zip(ids, spectra, strict=True):
        write_envi(folder / name, painted(spectrum, rng, variation), 400 + 10 * np.arange(len(spectrum)))
    pd.DataFrame({"id": ids, "water": y}).to_csv(labels := folder.with_suffix(".csv"), index=False)
    return folder, "--labels", labels


@pytest.mark.slow
def test_real_spectra_painted_as_objects_predict_as_their_mean_spectra_do(nsktr, tmp_path):
    """The target is a band that the samples lack."""
    pixels = np.random.default_rng(0).permutation(load_indian_pines().tensor.reshape(-1, 200))[:600]
    spectra, y = pixels[:, 5:100:2].astype("f4"), pixels[:, 120]
    train, test = (
        write_leaves(tmp_path / "a", spectra[:300], y[:300], 0),
        write_leaves(tmp_path / "b", spectra[300:], y[300:], 1),
    )
    nsktr(
        "fit", *train, "--target", "water", "--mask", "nonzero", "--pool", "2x2", "--out", model := tmp_path / "m.npz"
    )
    found = frame(nsktr("predict", model, test[0]).stdout)["prediction"]
    np.testing.assert_allclose(found, nk.load(model).predict(nk.read_dataset(test[0], lazy=True).X))
    ideal = nk.KruskalRegressor().fit(spectra[:300], y[:300]).predict(spectra[300:])
    assert np.linalg.norm(found - y[300:]) < 1.1 * np.linalg.norm(ideal - y[300:])


@pytest.fixture
def folder(tmp_path):
    spectra = np.random.default_rng(0).uniform(0.2, 0.8, (30, 6)).astype("f4")
    return *write_leaves(tmp_path / "leaves", spectra, spectra[:, 2], 0), "--target", "water"


def test_a_blank_background_gets_the_advice_of_a_mask_and_the_peers_its_mean_spectrum(nsktr, folder):
    result = nsktr("fit", *folder, *FIXED, "--size", "5x5")
    assert "pixels are blank" in result.stderr and "--mask nonzero --pool 1x1" in result.stderr
    assert "on the mean spectrum" in result.stdout and "centre pixel" not in result.stdout
    assert "for whole objects a --pool" in nsktr("fit", *folder, *FIXED, code=1).stderr
    assert "leaf000.hdr passes the --mask" in nsktr("fit", *folder, "--mask", "420nm>9", "--pool", "1x1", code=1).stderr


def test_a_folder_gives_a_model_a_report_of_its_masks_and_a_picture_of_each_object(nsktr, folder, tmp_path):
    command, model = ("fit", *folder, *FIXED, "--mask", "420nm>0.1", "--pool", "1x1", "--out"), tmp_path / "model.npz"
    result = nsktr(*command, model)
    assert "blank" not in result.stderr and "% of the pixels" in result.stdout
    nsktr(*command, whole := tmp_path / "whole.npz", "--keep-rows")
    assert [len(nk.load(path).metadata_["pictures"]) for path in (model, whole)] == [0, 4]
    first = nk.open_cube(folder[0] / "leaf000.hdr").values
    np.testing.assert_array_equal(nk.load(model).metadata_["masks"][0], first.any(-1))
    for path in (model, whole):
        nsktr("report", path)
        assert path.with_suffix(".html").read_text("utf-8").count("% of this cube.</") == 4

    for path in sorted(folder[0].iterdir())[6:]:
        path.unlink()
    found = frame(nsktr("predict", model, folder[0], "--pictures", pictures := tmp_path / "pictures").stdout)
    numbers = [tifffile.imread(pictures / f"{name}.tif") for name in found["id"]]
    np.testing.assert_allclose([*map(np.nanmean, numbers)], found["prediction"], rtol=1e-5)
    assert len([*pictures.glob("*.png")]) == 3
    nsktr("predict", model, folder[0] / "leaf000.hdr", "--out", tmp_path / "one.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "one.tif"), numbers[0])
    np.testing.assert_array_equal(np.isfinite(numbers[0]), first.any(-1))
    assert "holds the cubes" in nsktr("predict", model, folder[0], "--pictures", folder[0], code=1).stderr


def write_field(folder, grid, crs="EPSG:32632", ids=None):
    """A scene with some pixels of no data, and 24 triangles and squares with a yield."""
    rng = np.random.default_rng(0)
    bands = rng.integers(1, 9000, (4, 42, 62)).astype("u2")
    bands[:, rng.random((42, 62)) < 0.05] = 0
    with rasterio.open(folder / "field.tif", "w", "GTiff", 62, 42, 4, "EPSG:32632", grid, "uint16", 0) as file:
        file.write(bands)
        file.scales = [1e-4] * 4
    shapes = []
    for row, column in np.ndindex(4, 6):
        corners = [(0, 0), (9, 0), (9, 9), (0, 9)][: 3 + row % 2] + rng.uniform(0, 1, (3 + row % 2, 2))
        ring = [grid * (10 * column + x, 10 * row + y) for x, y in (*corners, corners[0])]
        shapes.append({"type": "Polygon", "coordinates": [ring]})
    with rasterio.open(folder / "field.tif") as file:
        means = 1e-4 * np.array([rasterio.mask.mask(file, [one], filled=False)[0].mean((1, 2)) for one in shapes])
    ids = ids or [f"P{index}" for index in range(24)]
    features = [
        {
            "type": "Feature",
            "geometry": warp.transform_geom("EPSG:32632", crs, shape),
            "properties": {"plot_id": name, "yield": 100 * mean[1], "block": index // 4},
        }
        for index, (shape, name, mean) in enumerate(zip(shapes, ids, means, strict=True))
    ]
    content = {"type": "FeatureCollection", "crs": {"type": "name", "properties": {"name": crs}}, "features": features}
    (folder / "plots.geojson").write_text(json.dumps(content))
    return folder / "field.tif", folder / "plots.geojson", means


@pytest.mark.parametrize("crs", ["EPSG:32632", "EPSG:4326", "EPSG:3035"])
@pytest.mark.parametrize("grid", GRIDS)
def test_pooled_polygons_are_the_means_that_rasterio_gives(tmp_path, grid, crs):
    field, plots, means = write_field(tmp_path, GRIDS[grid], crs)
    data = nk.read_dataset(field, plots, "yield", objects=True, groups="block")
    assert data.ids[:2] == ["P0", "P1"] and len(set(data.groups)) == 6
    np.testing.assert_allclose(data.y, 100 * means[:, 1])
    for X in (data.X, data.X[:], np.asarray(data.X)):
        np.testing.assert_allclose(nk.Preparation(pool=(1, 1)).fit_transform(X)[:, 0, 0], means, rtol=1e-5)


def test_objects_are_mean_spectra_by_default_and_can_be_cross_validated(tmp_path):
    field, plots, _ = write_field(tmp_path, NORTH_UP)
    data, model = nk.read_dataset(field, plots, "yield", objects=True), nk.KruskalRegressor(1, nk.Penalty(ridge=1e-6))
    assert model.fit(data.X, data.y).coef_.shape == (1, 1, 4) and model.score(data.X, data.y) > 0.99
    assert cross_val_score(make_pipeline(nk.Preparation(pool=(1, 1)), model), data.X, data.y, cv=3).min() > 0.99


def test_a_field_trial_has_a_row_for_each_plot_and_a_map_of_them(nsktr, tmp_path):
    field, plots, means = write_field(
        tmp_path, GRIDS["south up"], "EPSG:4326", ["../a", "A", "a", *map(str, range(21))]
    )
    model, options = tmp_path / "model.npz", ("--target", "yield", "--rank", 1, "--penalty", "ridge=1e-6")
    assert (
        "24 samples of 1 x 1 x 4"
        in nsktr("fit", field, "--labels", plots, "--objects", *options, "--out", model).stdout
    )
    assert "Add --objects" in nsktr("fit", field, "--labels", plots, "--pool", "1x1", *options, code=1).stderr
    for how in (("--labels", plots), ("--objects", plots), ("--labels", plots, "--objects")):
        found = frame(nsktr("predict", model, field, *how).stdout)
        assert found["id"][:2].tolist() == ["../a", "A"]
        np.testing.assert_allclose(found[["prediction", "observed"]].T, [100 * means[:, 1]] * 2, rtol=1e-3)
    other = frame(nsktr("predict", model, field, "--objects", plots, "--target", "block").stdout)
    np.testing.assert_array_equal(other["observed"], np.arange(24) // 4)

    nsktr("predict", model, field, "--objects", plots, "--out", tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        shapes = [
            warp.transform_geom("EPSG:4326", file.crs, one["geometry"])
            for one in json.loads(plots.read_text())["features"]
        ]
        within = [np.nanmean(rasterio.mask.mask(file, [one])[0]) for one in shapes]
        assert np.isnan(rasterio.mask.mask(file, shapes, invert=True)[0]).all()
    np.testing.assert_allclose(within, found["prediction"], rtol=1e-5)
    nsktr("predict", model, field, "--objects", plots, "--pictures", tmp_path / "pictures")
    assert len({path.name.casefold() for path in (tmp_path / "pictures").glob("*.tif")}) == 24


def test_polygons_are_joined_to_a_table_only_by_the_column_that_is_named(tmp_path):
    numbers = np.random.default_rng(0).permutation(24) + 1
    field, plots, means = write_field(tmp_path, NORTH_UP, ids=numbers.tolist())
    pd.DataFrame({"plot_id": numbers, "y": means[:, 0]}).sort_values("plot_id").to_csv(table := tmp_path / "t.csv")
    with pytest.raises(ValueError, match="'plot_id' holds them in both tables, name it as `id_column`"):
        nk.read_dataset(field, table, "y", objects=plots)
    with pytest.raises(ValueError, match="has no column 'plot'"):
        nk.read_dataset(field, table, "y", objects=plots, id_column="plot")
    np.testing.assert_allclose(nk.read_dataset(field, table, "y", objects=plots, id_column="plot_id").y, means[:, 0])


def test_a_tray_of_numbered_seeds_takes_its_labels_from_a_table(nsktr, tmp_path):
    rng = np.random.default_rng(0)
    numbers = np.kron(7 * rng.permutation(20).reshape(4, 5) + 7, np.pad(np.ones((2, 3), int), 1)).astype("u2")
    tray = write_envi(tmp_path / "tray", cube := rng.random((16, 25, 3), "f4"), [500, 600, 700])
    tifffile.imwrite(seeds := tmp_path / "seeds.tif", numbers)
    protein = {number: cube[numbers == number, 1].mean() for number in range(140, 7, -7)}
    (table := tmp_path / "seeds.csv").write_text("seed,protein\n" + "".join(f"{n},{y}\n" for n, y in protein.items()))
    options = "--target", "protein", "--rank", 1, "--penalty", "ridge=1e-6", "--out", tmp_path / "model.npz"
    assert "1 sample left out" in nsktr("fit", tray, "--objects", seeds, "--labels", table, *options).stderr
    assert "only numbers the objects" in nsktr("fit", tray, "--labels", seeds, "--objects", *options, code=1).stderr
    assert "is taken for one object" in nsktr("predict", tmp_path / "model.npz", tray).stderr
    tifffile.imwrite(binary := tmp_path / "binary.tif", np.sign(numbers))
    assert "as a mask does" in nsktr("predict", tmp_path / "model.npz", tray, "--objects", binary, code=1).stderr
    found = frame(nsktr("predict", tmp_path / "model.npz", tray, "--objects", seeds, "--labels", table).stdout)
    assert found["id"].tolist() == [str(number) for number in range(7, 147, 7)]
    np.testing.assert_allclose(found["prediction"][1:], found["observed"][1:], rtol=1e-3)


def test_patches_have_peers_on_the_centre_pixel_which_replace_a_coarser_copy(nsktr, tmp_path, monkeypatch):
    X = np.random.default_rng(0).normal(size=(40, 5, 5, 24)).astype("f4")
    np.savez(data := tmp_path / "data.npz", X=X, y=X[:, 2, 2, 3])
    monkeypatch.setattr("nsktr_jax.evaluation.peers._MOST_NUMBERS", 1000)
    nsktr("fit", data, *FIXED, "--out", model := tmp_path / "model.npz")
    errors = {name: scores[0]["value"] for name, scores in nk.load(model).metadata_["peers"].items()}
    assert {name.partition(" on ")[2] for name in errors} == {"the mean spectrum", "the centre pixel"}
    assert errors["ridge on the centre pixel"] < 0.1 * errors["ridge on the mean spectrum"]
