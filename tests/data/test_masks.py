"""Masks and pools. Plain loops over the pixels are the judges."""

import pickle

import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from matplotlib.image import imsave
from PIL import Image
from scipy.signal import savgol_filter
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax import plots
from nsktr_jax.data.cube.axes import Axis
from nsktr_jax.data.cube.record import Cube
from problems import painted, write_envi

NM = np.arange(400, 1000, 50)
LEAF = np.where(NM > 700, 0.5, 0.05) + np.hanning(12) / 20
SOIL = np.linspace(0.15, 0.25, 12)

pytestmark = pytest.mark.filterwarnings("ignore::nsktr_jax.data.disk.notes.Note")


def leaves(count, seed=0):
    rng = np.random.default_rng(seed)
    return [painted(LEAF * rng.uniform(0.8, 1.2, 12), rng, 0.05) for _ in range(count)]


def means(cubes):
    return np.array([cube[cube.any(-1)].mean(0, float) for cube in cubes])[:, None, None]


def described(values, **axis):
    return Cube(
        values, stored_axes=(Axis(), Axis(), Axis(**axis or {"coordinates": tuple(NM), "unit": "nm", "spectral": True}))
    )


def on_soil(cube):
    return np.where(cube.any(-1, keepdims=True), cube, SOIL).astype("f4")


@pytest.mark.parametrize("grid", [(1, 1), (2, 2), (1, 8), (3, 40)])
@pytest.mark.parametrize("dtype", ["u2", ">u2", "f4", "f8"])
def test_a_cell_is_the_mean_of_the_objects_pixels_in_it(grid, dtype):
    cubes = [(1e4 * cube).astype(dtype) for cube in leaves(3)]
    for cube, found in zip(cubes, nk.Preparation(mask="nonzero", pool=grid).fit_transform(cubes), strict=True):
        pixels = np.argwhere(cube.any(-1))
        cells = ((pixels - pixels.min(0) + 0.5) / (np.ptp(pixels, axis=0) + 1) * grid + 1e-9).astype(int)
        for cell in np.ndindex(grid):
            own = pixels[(cells == cell).all(1)]
            np.testing.assert_allclose(found[cell], cube[tuple((own if len(own) else pixels).T)].mean(0), rtol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_moving_and_padding_an_object_changes_no_prediction(seed):
    rng, cubes = np.random.default_rng(seed), leaves(12, seed)
    preparation = nk.Preparation(preprocess="snv" if seed % 2 else None, mask="nonzero", pool=(2, 2), standardize=True)
    model = make_pipeline(preparation, nk.KruskalRegressor(1, nk.Penalty(ridge=1.0))).fit(cubes, rng.normal(size=12))
    blank = (0, np.nan)[seed % 3 == 0]
    moved = [np.pad(cube, [*rng.integers(0, 30, (2, 2)), (0, 0)], constant_values=blank) for cube in cubes]
    assert np.ptp(model.predict(cubes)) > 0.1
    np.testing.assert_array_equal(model.predict(moved), model.predict(cubes))


@pytest.mark.parametrize("mask", ["810nm>0.3", "9 >= 3e-1", "500nm<0.1", "nd(800nm, 670nm)>0.4", "12500cm-1>.3"])
def test_a_threshold_finds_leaves_on_soil_even_by_bands_that_are_not_kept(mask):
    cubes = [described(on_soil(cube)) for cube in leaves(3)]
    preparation = nk.Preparation("900-950nm", mask=mask, pool=(1, 1)).fit(cubes)
    np.testing.assert_allclose(preparation.transform(cubes), means(leaves(3))[..., -2:], rtol=1e-5)
    reversed_bands = described(cubes[0].stored[..., ::-1], coordinates=tuple(NM[::-1]), unit="nm", spectral=True)
    np.testing.assert_allclose(preparation.transform([reversed_bands]), means(leaves(1))[..., -2:], rtol=1e-5)


def test_bands_may_be_named():
    cubes = [described(on_soil(cube)[..., [0, 5, 8]], labels=("blue", "Red", "NIR")) for cube in leaves(2)]
    found = nk.Preparation(mask="nd(nir,red)>0.4", pool=(1, 1)).fit_transform(cubes)
    np.testing.assert_allclose(found, means(leaves(2))[..., [0, 5, 8]], rtol=1e-5)


def test_a_threshold_sees_reflectance_and_not_counts(tmp_path):
    for index, cube in enumerate(leaves(2)):
        (folder := tmp_path / f"s{index}" / "capture").mkdir(parents=True)
        counts = {"": 100 + 4e4 * on_soil(cube), "WHITEREF_": 0 * cube + 40100, "DARKREF_": 0 * cube + 100}
        for prefix, values in counts.items():
            write_envi(folder / f"{prefix}s{index}", np.rint(values).astype("u2"), NM)
    found = nk.Preparation(mask="800nm>0.3", pool=(1, 1)).fit_transform(nk.read_dataset(tmp_path, lazy=True).X)
    np.testing.assert_allclose(found, means(leaves(2)), atol=1e-4)


@pytest.mark.parametrize("steps", ["absorbance,snv", "savgol:5:2:1", "msc"])
def test_spectral_steps_apply_to_each_pixel_that_is_left(steps):
    cubes = leaves(3)
    reference = means(cubes).mean((0, 1, 2))

    def treated(spectrum):
        if steps == "msc":
            slope, offset = np.polyfit(reference, spectrum, 1)
            return (spectrum - offset) / slope
        if steps == "savgol:5:2:1":
            return savgol_filter(spectrum, 5, 2, 1)
        return (np.log10(spectrum).mean() - np.log10(spectrum)) / np.log10(spectrum).std()

    wanted = [np.mean([*map(treated, cube[cube.any(-1)].astype(float))], 0) for cube in cubes]
    found = nk.Preparation(preprocess=steps, mask="nonzero", pool=(1, 1)).fit_transform(cubes)
    np.testing.assert_allclose(found[:, 0, 0], wanted, atol=1e-5)


def test_pixels_without_data_are_masked_and_a_band_that_all_lack_is_left_out():
    cubes = [np.where(cube.any(-1, keepdims=True), cube, np.nan) for cube in leaves(3)]
    whole = [np.nan_to_num(cube) for cube in cubes]
    pixel = tuple(np.argwhere(whole[1].any(-1))[0])
    cubes[1][(*pixel, 7)], whole[1][pixel] = np.nan, 0
    for cube in cubes:
        cube[..., 2] = np.nan
    for mask in (None, "nonzero"):
        found = nk.Preparation(mask=mask, pool=(1, 1)).fit_transform(cubes)
        np.testing.assert_allclose(found, means(whole) * (np.arange(12) != 2), rtol=1e-5)


def test_without_a_pool_the_background_becomes_zero():
    [cube] = leaves(1)
    np.testing.assert_array_equal(nk.Preparation(mask="9>0.3").fit_transform(on_soil(cube)[None])[0], cube)


def test_resampling_a_pool_shrinks_only_the_bands():
    assert nk.Preparation(resample=0.25, pool=(2, 4)).fit_transform(leaves(2)).shape == (2, 2, 4, 3)


@pytest.mark.parametrize("mask", ["*_mask.png", "*_mask.tif", "masks/*.tif", "../masks/*.png"])
@pytest.mark.parametrize("memory", [None, 10])
def test_mask_images_are_used_and_never_taken_for_samples(tmp_path, monkeypatch, mask, memory):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (folder := tmp_path / "cubes").mkdir()

    def draw(name, inside):
        (path := folder / mask.replace("*", name)).parent.mkdir(exist_ok=True)
        Image.fromarray(255 * inside.astype("u1")).save(path)

    def prepared():
        data = nk.read_dataset(folder, mask=mask, lazy=True)
        assert data.ids == ["a", "b", "c"]
        return nk.Preparation(mask=mask, pool=(1, 1), memory=memory).fit_transform(data.X)

    for name, cube in zip("abc", cubes := leaves(3), strict=True):
        tifffile.imwrite(folder / f"{name}.tif", on_soil(cube), planarconfig="contig", photometric="minisblack")
        draw(name, cube.any(-1))
    np.testing.assert_allclose(prepared(), means(cubes), rtol=1e-5)
    draw("b", ~cubes[1].any(-1))
    np.testing.assert_allclose(prepared()[1, 0, 0], SOIL, rtol=1e-5)
    draw("b", np.ones((2, 2), bool))
    with pytest.raises(ValueError, match=r"has shape \(2, 2, 1\), but .*b.tif has"):
        prepared()
    (folder / mask.replace("*", "b")).unlink()
    with pytest.raises(ValueError, match="b.tif has no mask image"):
        prepared()


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ({"mask": "800nm>2", "pool": (1, 1)}, "No pixel of Sample 0 of X passes the `mask` '800nm>2'"),
        ({"mask": "1500nm>0.2", "pool": (1, 1)}, "No band lies near '1500nm'"),
        ({"mask": "nir>0.2", "pool": (1, 1)}, "'nir' is no band"),
        ({"mask": "nd(800nm,805nm)>0", "pool": (1, 1)}, "same band"),
        ({"mask": "800nm=0.2", "pool": (1, 1)}, "is no `mask`"),
        ({"mask": "/masks/*.png", "pool": (1, 1)}, "own folder"),
        ({"mask": "*.png", "pool": (1, 1)}, "no file of its own"),
        ({"mask": np.ones((2, 2)), "pool": (1, 1)}, "must be text"),
        ({"mask": "nonzero"}, "for whole objects a `pool`"),
        *(({"pool": pool}, "two numbers of cells") for pool in (2, (0, 1), (1, 2, 3), (1.5, 1), (10**6, 10**6))),
        ({"pool": (1, 1), "size": (4, 4)}, "leave `size` out"),
    ],
)
def test_mistakes_are_named(steps, cause):
    with pytest.raises(ValueError, match=cause):
        nk.Preparation(**steps).fit_transform([described(cube) for cube in leaves(2)])


def test_a_folder_of_many_sizes_keeps_its_mask_through_a_search(tmp_path):
    for index, cube in enumerate(cubes := leaves(12)):
        write_envi(tmp_path / f"s{index:02}", on_soil(cube), NM)
    X, y = nk.read_dataset(tmp_path, mask="800nm>0.3", lazy=True).X, 1e3 * means(cubes)[:, 0, 0, 4]
    pipeline = make_pipeline(nk.Preparation(), nk.KruskalRegressor(1, nk.Penalty(ridge=1e-3)))
    search = GridSearchCV(pipeline, {"preparation__pool": [(1, 1)]}, cv=2, error_score="raise").fit(X, y)
    np.testing.assert_allclose(search.best_estimator_[0].transform(X), means(cubes), rtol=1e-5)


def test_a_mask_that_masks_nothing_is_named(tmp_path):
    [cube] = leaves(1)
    with pytest.warns(UserWarning, match="keeps every pixel"):
        nk.Preparation(mask="nonzero").fit([cube - 0.2])
    write_envi(tmp_path / "leaf", cube, NM)
    for inside, cause in ((cube.any(-1), "black background"), (np.zeros((*cube.shape[:2], 3)), "zero everywhere")):
        imsave(tmp_path / "leaf_mask.png", inside)
        with pytest.raises(ValueError, match=cause):
            nk.Preparation().fit(nk.read_dataset(tmp_path, mask="*_mask.png").X)


def test_only_images_have_objects():
    with pytest.raises(ValueError, match="take images"):
        nk.Preparation(pool=(1, 1)).fit(np.ones((3, 4, 12)))


def test_each_pixels_prediction_is_drawn_and_their_mean_is_the_objects(tmp_path):
    cubes = leaves(20)
    preparation = nk.Preparation(preprocess="absorbance,snv", standardize=True, mask="9>0.3", pool=(1, 1))
    pipeline = make_pipeline(preparation, nk.KruskalRegressor(1, nk.Penalty(ridge=1.0)))
    nk.save(pipeline.fit([*map(on_soil, cubes)], 1e3 * means(cubes)[:, 0, 0, 4]), tmp_path / "model.npz")
    for model in (nk.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(pipeline))):
        picture = nk.predict_map(model, on_soil(cubes[0]))
        np.testing.assert_array_equal(np.isfinite(picture), cubes[0].any(-1))
        assert np.nanstd(picture) > 1
        assert np.nanmean(picture) == pytest.approx(model.predict(cubes[:1])[0], rel=1e-5)
    tint = plots.plot_mask(pipeline, [*map(on_soil, cubes)], 3, ax=Figure().subplots()).images[1].get_array()
    np.testing.assert_array_equal(~tint.mask, cubes[3].any(-1))
    with pytest.raises(ValueError, match="`pool` of 1x1"):
        nk.predict_map(pipeline.set_params(preparation__pool=(3, 3)).fit(cubes, np.arange(20.0)), cubes[0])
