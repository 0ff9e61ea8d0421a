import pickle

import jax
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax.data.cube.axes import Axis
from nsktr_jax.data.cube.record import Cube, NoData
from nsktr_jax.data.prepare.coefficients import on_raw_values, output_axes, raw_axes
from nsktr_jax.data.prepare.resample import resize

VALUES = np.random.default_rng(0).integers(1, 1000, (8, 12, 6)).astype("u2")
WAVELENGTHS = (400.0, 410.0, 420.0, 430.0, 440.0, 450.0)


@pytest.mark.parametrize("seed", range(4))
def test_resizing_agrees_with_jax(seed):
    shape = tuple(np.random.default_rng(seed).integers(1, 16, 3))
    expected = jax.image.resize(VALUES.astype("f4"), shape, "linear", antialias=True)
    np.testing.assert_allclose(resize(VALUES, shape), expected, rtol=1e-4)


def spectral(values=VALUES, wavelengths=WAVELENGTHS, spectral_unit="nm", **more):
    return Cube(values, stored_axes=(Axis(), Axis(), Axis(None, tuple(wavelengths), spectral_unit, True)), **more)


def described(**axis):
    return Cube(VALUES, stored_axes=(Axis(), Axis(), Axis(**axis)))


def prepared(cube, **steps):
    return nk.Preparation(**steps).fit_transform([cube])[0]


def test_resampling_shrinks_every_axis_without_aliasing():
    cube = np.broadcast_to(np.uint16(0), (1, 48, 352, 204))
    assert nk.Preparation(resample=0.25).fit(cube).output_shape_ == (12, 88, 51)
    stripes = np.broadcast_to(np.arange(64)[:, None] % 2, (4, 64, 4))
    np.testing.assert_allclose(prepared(stripes, resample=0.25)[:, 1:-1], 0.5)


@pytest.mark.parametrize("bands", ["2-4, 6", "405-430nm,450 nm", [1, 2, 3, 5]])
def test_band_selection_drops_bad_bands_and_keeps_the_type(bands):
    preparation = nk.Preparation(bands).fit(cubes := [spectral(bad_bands=(2,))])
    np.testing.assert_array_equal(preparation.transform(cubes)[0], VALUES[..., [1, 3, 5]], strict=True)
    assert preparation.wavelengths_.tolist() == [410, 430, 450]


def test_bands_in_nm_are_not_wavenumbers():
    cube = spectral(wavelengths=range(1000, 1600, 100), spectral_unit="cm-1")
    np.testing.assert_array_equal(prepared(cube, bands="8000-10000nm"), VALUES[..., :3])
    with pytest.raises(ValueError, match="cover 6666.67-10000"):
        prepared(cube, bands="1000-1500nm")


def test_standardising_uses_the_training_cubes_and_survives_json(tmp_path):
    cubes = np.random.default_rng(0).normal(1e4, np.arange(6), (5, 8, 12, 6))
    preparation = clone(nk.Preparation(standardize=True)).fit([spectral(cube) for cube in cubes[:4]])
    assert pickle.loads(pickle.dumps(preparation)).recipe_ == preparation.recipe_
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=1)).fit(preparation.transform(cubes), np.arange(5.0))
    nk.save(make_pipeline(preparation, model), tmp_path / "model.npz")
    assert nk.load(tmp_path / "model.npz").preparation_.recipe_ == preparation.recipe_
    training, found = cubes[:4, ..., 1:], preparation.transform(cubes)[4]
    expected = (cubes[4, ..., 1:] - training.mean((0, 1, 2))) / training.std((0, 1, 2))
    np.testing.assert_allclose(found[..., 1:], expected, atol=1e-9)
    assert not found[..., 0].any()


HOLE = np.arange(VALUES.size).reshape(VALUES.shape) == 1


@pytest.mark.parametrize(
    "dtype, stored, no_data",
    [
        ("u2", 0, NoData(0.0)),
        ("u2", 7777, NoData(valid_range=(1, 1000))),
        ("i2", -1, NoData(other_values=(-2, -1))),
        ("u2", 5, NoData(mask=HOLE)),
        ("f4", np.nan, NoData()),
        ("f4", -0.1, NoData(-0.1)),
        ("f4", np.finfo("f4").min, NoData(-3.40282e38)),
    ],
)
def test_missing_values_are_refused_or_filled_in_physical_units(dtype, stored, no_data):
    cube = Cube(np.where(HOLE, stored, VALUES.astype(float)).astype(dtype), 0.5, 3.0, no_data=no_data)
    np.testing.assert_array_equal(np.isnan(cube.values), HOLE)
    with pytest.raises(ValueError, match="Sample 0 of X has 1 values"):
        prepared(cube)
    np.testing.assert_array_equal(prepared(cube, bands=[0]), VALUES[..., :1] / 2 + 3)
    for fill, value in ((-1, -1), ("mean", VALUES[..., 1].ravel()[1:].mean() / 2 + 3)):
        np.testing.assert_allclose(prepared(cube, fill=fill), np.where(HOLE, value, VALUES / 2 + 3), rtol=1e-6)


@pytest.mark.parametrize(
    "container", [np.ma.stack, list, lambda cubes: np.stack([cube.filled(np.nan) for cube in cubes])]
)
def test_gaps_in_arrays_are_refused_or_filled(container):
    X = container([np.ma.array(VALUES * 1.0), np.ma.array(VALUES * 1.0, mask=HOLE)])
    np.testing.assert_array_equal(nk.Preparation(fill=-1).fit_transform(X), [VALUES, np.where(HOLE, -1.0, VALUES)])
    with pytest.raises(ValueError, match="Sample 1 of X has 1 values"):
        nk.Preparation().fit_transform(X)


@pytest.mark.parametrize(
    "good, odd, message",
    [
        (spectral(), Cube(VALUES[1:]), r"has shape .*`size`"),
        (spectral(), Cube(VALUES[..., 1:]), "has shape .* bands must agree"),
        (spectral(), spectral(wavelengths=np.add(WAVELENGTHS, 5)), "has other wavelengths: band 1 is at 40[05] nm"),
        (spectral(), spectral(spectral_unit="cm-1"), "has other wavelengths"),
        (spectral(unit="%"), spectral(unit="W m-2"), "is in units of"),
        (described(labels=tuple("abcdef")), described(labels=tuple("abcdeg")), "has other bands: band 6"),
        (described(spacing=1, unit="mm"), described(spacing=0.002, unit="m"), "has a spacing of"),
    ],
)
def test_samples_that_disagree_are_refused_by_name_wherever_they_stand(good, odd, message):
    with pytest.raises(ValueError, match=f"Sample 0 of X {message}"):
        nk.Preparation().fit([good]).transform([odd])
    silent = Cube(VALUES)
    for cubes in ([odd, good], [good, odd], [silent, good, odd], [silent, odd, good]):
        with pytest.raises(ValueError, match=f"Sample . of X {message}"):
            nk.Preparation().fit(cubes)
        with pytest.raises(ValueError, match=f"Sample . of X {message}"):
            nk.Preparation().fit([silent]).transform(cubes)


@pytest.mark.parametrize(
    "cube, message",
    [(Cube(VALUES, bad_bands=(3,)), "marks bands as bad that are in use: 4"), (Cube(VALUES * 1j), "type complex")],
)
def test_an_unusable_cube_is_refused(cube, message):
    with pytest.raises(ValueError, match=f"Sample 0 of X .*{message}"):
        nk.Preparation().fit([spectral()]).transform([cube])


def test_bands_in_another_order_are_sorted_only_if_the_right_one_is_known():
    reversed_cube = spectral(VALUES[..., ::-1], 1e7 / np.array(WAVELENGTHS[::-1]), "1/cm", bad_bands=(0,))
    np.testing.assert_array_equal(nk.Preparation().fit_transform([spectral(), reversed_cube]), [VALUES[..., :5]] * 2)
    with pytest.raises(ValueError, match="different orders"):
        nk.Preparation().fit([Cube(VALUES)]).transform([spectral(), reversed_cube])
    named = nk.Preparation().fit([described(labels=tuple("abcdef"))])
    found = named.transform([described(labels=tuple("bcdefa"))])[0]
    np.testing.assert_array_equal(found, np.roll(VALUES, 1, -1))


@pytest.mark.parametrize(
    "name, settings",
    [
        ("resample", [0, 25, np.nan, "x"]),
        ("size", [(4,), (0, 4), (1.5, 2), (10**6, 10**6)]),
        ("bands", ["0-3", "4-2", "1-7", "red", "400-500nm", [6], []]),
        ("fill", ["median", np.inf]),
    ],
)
def test_wrong_settings(name, settings):
    for setting in settings:
        with pytest.raises(ValueError, match=name.rstrip("s")):
            nk.Preparation(**{name: setting}).fit(VALUES[None])


@pytest.mark.parametrize(
    "steps, name",
    [
        ({"size": (2000, 12)}, "`size`"),
        ({"resample": 0.01}, "`resample`"),
        ({"bands": range(10**12)}, "`bands`"),
        ({"bands": "1-1000000000000"}, "bands 1-6"),
        ({"preprocess": "savgol:999999999:2"}, "Shorten the window.$"),
    ],
)
def test_requests_far_beyond_the_data_are_refused(steps, name):
    with pytest.raises(ValueError, match=name):
        nk.Preparation(**steps).fit(VALUES[None])


def test_a_traced_array_is_refused_with_advice_that_works():
    X = np.float32(VALUES[0]) / 1000
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01)).fit(X, X.sum(1))
    model.preparation_ = nk.Preparation(preprocess="snv").fit(X)
    for call in (nk.Preparation().fit, model.preparation_.transform, model.predict, lambda X: model.predict(list(X))):
        with pytest.raises(ValueError, match="traced.*`Preparation`.*`models_`"):
            jax.jit(call)(X)
    found = jax.jit(lambda samples: model.models_[0](samples))(model.preparation_.transform(X))
    np.testing.assert_allclose(found, model.predict(X), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "steps",
    [
        {},
        {"bands": "2-7,10-16", "preprocess": "savgol:5:2:1"},
        {"preprocess": "savgol:5:3,savgol:3:1:1", "standardize": True, "resample": 0.6},
        {"size": (3, 7), "standardize": True, "bands": "3-12"},
        {"fill": 3.0, "resample": 0.5},
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_coefficients_on_raw_values_predict_the_same(steps, gaps):
    rng = np.random.default_rng(0)
    X, axes = rng.normal(3, 1, (6, 4, 5, 16)), (Axis(), Axis(), Axis(None, tuple(rng.permutation(16)), "nm", True))
    axes = () if "bands" in steps else axes
    left_out = (rng.random(X.shape[1:]) < 0.2) & (gaps and "size" not in steps)
    preparation = nk.Preparation(**steps).fit([Cube(np.where(left_out, np.nan, one), stored_axes=axes) for one in X])
    recipe, coef = preparation.recipe_, rng.normal(size=preparation.output_shape_)
    raw, shift = on_raw_values(recipe, coef)
    expected = np.tensordot(preparation.transform(X), coef, 3)
    np.testing.assert_allclose(np.tensordot(X[..., recipe.kept_bands], raw, 3) + shift, expected, atol=1e-9)
    assert [len(axis.coordinates) for axis in raw_axes(recipe)] == list(raw.shape)
    assert [len(axis.coordinates) for axis in output_axes(recipe)] == list(coef.shape)


def test_coefficients_of_landscapes_lie_on_their_trimmed_axes(tmp_path):
    rng, emission, excitation = np.random.default_rng(0), np.arange(300, 380, 10), np.arange(250, 320, 10)
    X = rng.random((3, 8, 7)).round(4)
    for index, values in enumerate(X):
        rows = [["", *excitation], *([nm, *row] for nm, row in zip(emission, values, strict=True))]
        (tmp_path / f"{index}.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    preparation = nk.Preparation("260-350nm", standardize=True, preprocess="savgol:3:1:1")
    prepared = preparation.fit_transform(nk.read_dataset(tmp_path).X)
    raw, shift = on_raw_values(preparation.recipe_, coef := rng.normal(size=(6, 6)))
    np.testing.assert_allclose(np.tensordot(X[:, :6, 1:], raw) + shift, np.tensordot(prepared, coef), atol=1e-4)
    assert [axis.coordinates for axis in raw_axes(preparation.recipe_)] == [tuple(emission[:6]), tuple(excitation[1:])]


@pytest.mark.parametrize("step", ["snv", "msc", "absorbance"])
def test_steps_that_are_not_linear_have_no_raw_coefficients(step):
    recipe = nk.Preparation(preprocess=f"savgol:3:1,{step}").fit(np.arange(1.0, 13).reshape(2, 6)).recipe_
    assert on_raw_values(recipe, np.ones(6)) is None


def test_axes_without_coordinates_have_their_names_or_the_files_numbers():
    rows, _, bands = output_axes(nk.Preparation("2-3,6").fit([described(labels=tuple("abcdef"))]).recipe_)
    assert (rows.coordinates, bands.labels) == (tuple(range(1, 9)), tuple("bcf"))
    assert output_axes(nk.Preparation("2-3,6").fit(VALUES[0]).recipe_)[0].coordinates == (2, 3, 6)
    assert output_axes(nk.Preparation("3-4", resample=0.5).fit(VALUES[0]).recipe_)[0].coordinates == (3.5,)
