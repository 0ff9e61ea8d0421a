"""From a scene and its label image to a map."""

import itertools
import re

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from sklearn.metrics import cohen_kappa_score
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax.estimators import maps
from problems import write_envi

ROWS, COLUMNS, BANDS = 40, 33, 6
NM = np.linspace(400, 900, BANDS)
PLACE = "map info = {UTM, 1, 1, 500000, 4400000, 20, 20, 16, North, WGS-84}\ndata ignore value = 0\n"


def patches_of(scene, size):
    padded = np.pad(scene, [(size // 2,) * 2] * 2 + [(0, 0)], "reflect")
    patches = sliding_window_view(padded, (size, size), (0, 1)).transpose(0, 1, 3, 4, 2)
    patches = np.where(np.isnan(patches), scene[:, :, None, None], patches)
    return patches.reshape(-1, size, size, scene.shape[2])


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    """Three crops in stripes, labelled in part, in a scene with a corner of no data."""
    root, rng = tmp_path_factory.mktemp("fields"), np.random.default_rng(0)
    truth = np.broadcast_to(np.array([2, 5, 9])[np.arange(COLUMNS) // 11], (ROWS, COLUMNS))
    scene = rng.uniform(800, 1200, (10, BANDS))[truth] * rng.uniform(0.8, 1.2, (ROWS, COLUMNS, 1))
    scene = (scene + rng.normal(0, 20, scene.shape)).astype("<u2")
    scene[:3, :4] = 0
    write_envi(root / "scene", scene, NM, PLACE)
    tifffile.imwrite(root / "truth.tif", labels := np.where(rng.random(truth.shape) < 0.5, truth, 0).astype("u1"))
    return root, np.where(scene == 0, np.nan, scene), truth, labels


@pytest.mark.slow
def test_two_commands_make_a_map_in_its_place(nsktr, fields, tmp_path):
    (root, scene, truth, _), model = fields, tmp_path / "model.npz"
    options = "--patch", 3, "--keep-rows", "--out", model
    fitted = nsktr("fit", root / "scene.hdr", "--labels", root / "truth.tif", *options)
    assert "spatial groups" in fitted.stdout and "labelled pixels left out" in fitted.stderr
    nsktr("predict", model, root / "scene.hdr", "--out", tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as written, rasterio.open(root / "scene.raw") as source:
        assert written.transform == source.transform and written.crs.to_epsg() == source.crs.to_epsg() == 32616
        found = written.read(1, masked=True)
    valid, estimator = ~np.isnan(scene[..., 0]), nk.load(model)
    np.testing.assert_array_equal(found.mask, ~valid)
    np.testing.assert_array_equal(found[valid], estimator.predict(patches_of(scene, 3)[valid.ravel()]))
    assert (found == truth).mean() > 0.95

    nsktr("predict", model, root / "scene.hdr", "--out", tmp_path / "odds.tif", "--probabilities")
    with rasterio.open(tmp_path / "odds.tif") as written:
        assert written.descriptions == ("truth", "probability_2", "probability_5", "probability_9")
        odds = written.read()[1:, valid].T
    np.testing.assert_allclose(odds, estimator.predict_proba(patches_of(scene, 3)[valid.ravel()]), atol=1e-4)
    nsktr("predict", model, root / "scene.hdr", "--out", tmp_path / "map.png")
    assert Image.open(tmp_path / "map.png").format == "PNG"
    assert "--out map.tif" in nsktr("predict", model, root / "scene.hdr", code=1).stderr

    nsktr("report", model)
    page = model.with_suffix(".html").read_text("utf-8")
    held = estimator.classes_[estimator.cv_decision_.argmax(1)]
    kappa = cohen_kappa_score(estimator.metadata_["observed"], held)
    assert "<th>accuracy</th><th>kappa</th>" in page and re.search(
        rf"<td>Model</td><td>[^<]*</td><td>{kappa:.3g}<", page
    )
    assert "<h2>Map</h2>" in page and "Precision" in page


@pytest.mark.filterwarnings("ignore:.*labelled pixels left out")
@pytest.mark.parametrize("patch", [1, 3, 5])
def test_patches_are_right_and_folds_keep_them_apart(fields, patch):
    root, scene, _, labels = fields
    data = nk.read_dataset(root / "scene.hdr", root / "truth.tif", patch=patch)
    labelled = (labels > 0) & ~np.isnan(scene[..., 0])
    np.testing.assert_array_equal(data.X[:], patches_of(scene, patch)[labelled.ravel()])
    np.testing.assert_array_equal(data.y, labels[labelled])
    splits, centres = data.splits(), data.patches.centres
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(labelled.sum()))
    for train, test in splits:
        assert abs(centres[train, None] - centres[test]).max(2).min() >= patch


@pytest.mark.filterwarnings("ignore:.*labelled pixels left out")
def test_a_float_image_holds_numbers_and_a_palette_classes(fields, tmp_path):
    root, _, _, labels = fields
    values = np.full((ROWS, COLUMNS), np.nan, "f4")
    values[10, 5:8] = 0, 1.5, -2
    tifffile.imwrite(tmp_path / "yield.tif", values)
    assert nk.read_dataset(root / "scene.hdr", tmp_path / "yield.tif").y.tolist() == [0, 1.5, -2]
    (picture := Image.fromarray(labels)).putpalette(list(range(255, 0, -1)))
    picture.save(tmp_path / "truth.png")
    assert set(nk.read_dataset(root / "scene.hdr", tmp_path / "truth.png").y) == {2, 5, 9}


@pytest.mark.parametrize(
    ("steps", "tucker"),
    [({}, False), ({"bands": "2-5", "standardize": True}, False), ({"preprocess": "snv"}, False), ({}, True)],
)
def test_a_map_equals_the_predictions_for_explicit_patches(fields, monkeypatch, steps, tucker):
    scene, rng = fields[1] / 1000, np.random.default_rng(1)
    scene[20, 10] = scene[-1, -1] = np.nan
    valid = ~np.isnan(scene[..., 0])
    X = patches_of(scene, 3)[valid.ravel()]
    y = np.tensordot(X, rng.normal(size=(3, 3, BANDS, 2)), 3)
    estimator = (nk.TuckerRegressor if tucker else nk.KruskalRegressor)(2, nk.Penalty(ridge=1.0), tol=1e-2)
    pipeline = make_pipeline(nk.Preparation(**steps), estimator).fit(X[:200], y[:200])
    for tile_rows, small in itertools.product((7, 96), (0, 2**26)):
        monkeypatch.setattr(maps, "_MOST_TILE_ROWS", tile_rows)
        monkeypatch.setattr(maps, "_SMALL_SCENE", small)
        found = nk.predict_map(pipeline, scene.astype("f4"))
        assert np.isnan(found[~valid]).all()
        np.testing.assert_allclose(found[valid], pipeline.predict(X), atol=1e-4)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip", "tiff"])
def test_a_map_is_the_same_from_any_file(fields, planted, tmp_path, interleave):
    scene, estimator = np.nan_to_num(fields[1]).astype("<u2"), planted((5, 3, BANDS))
    if interleave == "tiff":
        tifffile.imwrite(path := tmp_path / "scene.tif", scene, photometric="minisblack", planarconfig="contig")
    else:
        path = write_envi(tmp_path / "scene", scene, NM, interleave=interleave)
    windows = sliding_window_view(np.pad(scene, [(2, 2), (1, 1), (0, 0)], "reflect"), (5, 3), (0, 1))
    expected = np.einsum("rcbij,ijb->rc", windows, estimator.coef_) + 0.5
    np.testing.assert_allclose(nk.predict_map(estimator, path), expected, rtol=1e-9)


def test_faults_of_scenes_are_named(nsktr, fields, planted, tmp_path):
    root, _, _, labels = fields
    for name, image in {"small": labels[1:], "empty": 0 * labels, "colour": np.dstack([labels] * 3)}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", image)
    for image, patch, cause in [
        (tmp_path / "small.tif", 3, "has 39 x 33 pixels, but"),
        (tmp_path / "empty.tif", 3, "labels no pixel"),
        (tmp_path / "colour.tif", 3, "one band"),
        (root / "truth.tif", 4, "odd number"),
        (root / "truth.tif", 35, "does not fit"),
    ]:
        assert cause in nsktr("fit", root / "scene.hdr", "--labels", image, "--patch", patch, code=1).stderr
    nk.save(planted((3, 3, 4)), model := tmp_path / "model.npz")
    assert "has 6 bands" in nsktr("predict", model, root / "scene.hdr", "--out", tmp_path / "m.tif", code=1).stderr
    assert not (tmp_path / "m.tif").exists()


@pytest.mark.slow
@pytest.mark.parametrize("steps", [("--standardize",), ("--resample", 0.7)])
def test_a_kernel_that_leads_is_suggested_and_maps_as_it_predicts(nsktr, fields, tmp_path, steps):
    (root, scene, _, labels), model = fields, tmp_path / "model.npz"
    bend = np.where(labels > 0, ((scene[..., 0] - np.nanmean(scene[..., 0])) / 100) ** 2, np.nan)
    tifffile.imwrite(tmp_path / "bend.tif", bend.astype("f4"))
    given = "fit", root / "scene.hdr", "--labels", tmp_path / "bend.tif", "--patch", 3, "--rank", 1, *steps
    if steps == ("--standardize",):
        assert "Try --nonlinear" in nsktr(*given, "--penalty", "ridge=1").stderr
        assert "--loss huber" in nsktr(*given, "--nonlinear", "--loss", "huber", code=1).stderr
    fitted = nsktr(*given, "--penalty", "ridge=1", "--nonlinear", "--out", model)
    assert "% of the held-out gain" in fitted.stdout and "Try --nonlinear" not in fitted.stderr
    valid, estimator = ~np.isnan(scene[..., 0]), nk.load(model)
    found = nk.predict_map(estimator, root / "scene.hdr")
    np.testing.assert_array_equal(np.isnan(found), ~valid)
    np.testing.assert_allclose(found[valid], estimator.predict(patches_of(scene, 3)[valid.ravel()]), atol=1e-4)
    nsktr("report", model)
    assert "What the nonlinear part weighs, by wavelength" in model.with_suffix(".html").read_text()


@pytest.mark.parametrize("steps", [(), ("--standardize", "--bands", "2-5")])
def test_a_map_says_how_many_pixels_are_unusual(nsktr, fields, tmp_path, steps):
    (root, scene, _, _), model = fields, tmp_path / "model.npz"
    fixed = "--patch", 3, "--rank", 1, "--penalty", "ridge=1", "--folds", 0, "--task", "regression"
    nsktr("fit", root / "scene.hdr", "--labels", root / "truth.tif", *fixed, *steps, "--out", model)
    assert "which is normal" in nsktr("predict", model, root / "scene.hdr", "--out", tmp_path / "map.tif").stderr
    hazy = scene.copy()
    hazy[:, :10] += 1000
    write_envi(tmp_path / "hazy", np.nan_to_num(hazy).astype("<u2"), NM, PLACE)
    said = nsktr("predict", model, tmp_path / "hazy.hdr", "--out", tmp_path / "map.png").stderr
    estimator = nk.load(model)
    sampled = patches_of(hazy, 3).reshape(ROWS, COLUMNS, 3, 3, BANDS)[1::2]
    flags = estimator.is_unusual(sampled[~np.isnan(hazy[1::2, :, 0])])
    finding = f"Of {len(flags)} evenly spread pixels, {100 * flags.mean():.0f} % are unlike"
    assert 0.3 < flags.mean() < 0.4 and finding in said and "unsafe" in said
    with pytest.warns(UserWarning, match=finding):
        nk.predict_map(estimator, hazy)


@pytest.mark.slow
def test_a_bootstrap_draws_the_blocks_of_a_scene_whole(fields):
    """Patches that share pixels are not independent, and drawing them one by one would understate the spread."""
    data = nk.read_dataset(fields[0] / "scene.hdr", fields[0] / "truth.tif", patch=3, task="classification")
    steps = nk.Preparation(standardize=True), nk.KruskalRegressor(1, nk.Penalty(ridge=10.0))
    y = data.y.astype(float)
    model = make_pipeline(*steps).fit(data.X, y)
    default, blocks, single = (
        nk.bootstrap(model, data.X, y, groups=groups, resamples=8).std
        for groups in (None, data.groups, np.arange(len(y)))
    )
    np.testing.assert_array_equal(default, blocks)
    assert not np.allclose(default, single, rtol=0.05)
