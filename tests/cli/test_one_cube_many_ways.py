"""One physical cube, in every format, packing, orientation and no-data convention, gets one prediction."""

import csv
import io

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax.data.cube.record import Cube

SHAPE, NM = (4, 3, 6), np.arange(400.0, 1000, 100)
UNITS = {"Nanometers": NM, "Micrometers": NM / 1000, "Wavenumber": 1e7 / NM}
MARK = -9999


class Stored:
    """A cube whose pixels at `holes` have no data, under a random packing and unit of wavelength."""

    def __init__(self, cube, holes, rng):
        self.rng, self.holes = rng, holes
        self.scale, self.offset = float(rng.choice([1 / 64, 1 / 256])), float(rng.choice([0, -2, 0.5]))
        self.physical = np.where(holes[..., None], np.nan, cube)
        self.unit = str(rng.choice(list(UNITS)))
        self.wavelengths = UNITS[self.unit]

    def packed(self, mark=MARK, offset=None):
        counts = (self.physical - (self.offset if offset is None else offset)) / self.scale
        return np.nan_to_num(counts, nan=mark).astype("<i2")

    def header(self, bands=slice(None)):
        listed = ", ".join(map(str, self.wavelengths[bands]))
        return (
            "ENVI\nlines = 4\nsamples = 3\nbands = 6\ndata type = 2\nbyte order = 0\n"
            f"data ignore value = {MARK}\nwavelength units = {self.unit}\nwavelength = {{{listed}}}\n"
        )

    def cf(self):
        return {"scale_factor": self.scale, "add_offset": self.offset}


def envi_factor(stem, truth):
    interleave, axes = [("bip", (0, 1, 2)), ("bil", (0, 2, 1)), ("bsq", (2, 0, 1))][truth.rng.integers(3)]
    truth.packed(offset=0).transpose(axes).tofile(stem.with_suffix(str(truth.rng.choice([".img", ".raw", ".refl"]))))
    more = f"interleave = {interleave}\nreflectance scale factor = {1 / truth.scale}\n"
    stem.with_suffix(".hdr").write_text(truth.header() + more)


def envi_gains_and_reversed_bands(stem, truth):
    truth.packed()[..., ::-1].tofile(stem.with_suffix(".dat"))
    gains, offsets = (", ".join([str(value)] * 6) for value in (truth.scale, truth.offset))
    more = f"interleave = bip\ndata gain values = {{{gains}}}\ndata offset values = {{{offsets}}}\n"
    stem.with_suffix(".hdr").write_text(truth.header(slice(None, None, -1)) + more)


def write_tiff(stem, values, *tags):
    options = {"planarconfig": "contig", "photometric": "minisblack", "metadata": None}
    tifffile.imwrite(stem.with_suffix(".tif"), values, extratags=tags, **options)


def tiff_with_header(stem, truth):
    write_tiff(stem, truth.packed(offset=0))
    more = f"file type = TIFF\ninterleave = bip\nreflectance scale factor = {1 / truth.scale}\n"
    stem.with_suffix(".hdr").write_text(truth.header() + more)


def tiff_upside_down(stem, truth):
    write_tiff(stem, truth.physical[::-1, ::-1].astype("f4"), (274, "H", 1, 3, True))


def geotiff(stem, truth, masked=False):
    rasterio = pytest.importorskip("rasterio")
    south_up = bool(truth.rng.integers(2))
    rows = slice(None, None, -1 if south_up else 1)
    grid = rasterio.Affine(10, 0, 5e5, 0, 10 if south_up else -10, 4e6)
    options = {"crs": "EPSG:32616", "transform": grid, "nodata": None if masked else MARK, "dtype": "int16"}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(truth.rng.integers(2))),
        rasterio.open(stem.with_suffix(".tif"), "w", "GTiff", 3, 4, 6, **options) as file,
    ):
        file.write(truth.packed(0 if masked else MARK)[rows].transpose(2, 0, 1))
        file.scales, file.offsets = [truth.scale] * 6, [truth.offset] * 6
        for band, wavelength in enumerate(truth.wavelengths, 1):
            file.update_tags(band, wavelength=wavelength, wavelength_units=truth.unit)
        if masked:
            file.write_mask(~truth.holes[rows])


def geotiff_masked(stem, truth):
    geotiff(stem, truth, masked=True)


def nifti(stem, truth):
    counts = (truth.physical - truth.offset) / truth.scale
    turn = np.stack([truth.rng.permutation(3), truth.rng.choice([-1, 1], 3)], 1)
    image = nibabel.Nifti1Image(counts.astype("f4"), np.eye(4)).as_reoriented(turn)
    image.header.set_slope_inter(truth.scale, truth.offset)
    nibabel.save(image, stem.with_suffix(str(truth.rng.choice([".nii", ".nii.gz"]))))


def hdf5(stem, truth):
    marks = [{"_FillValue": MARK}, {"missing_value": [-1234, MARK]}, {"valid_range": np.array([-999, 9999], "i2")}]
    with h5py.File(stem.with_suffix(".h5"), "w") as file:
        file.create_dataset("scan/cube", data=truth.packed()).attrs.update(truth.cf() | marks[truth.rng.integers(3)])
        file.create_dataset("scan/wavelength", data=truth.wavelengths).attrs["units"] = truth.unit


def netcdf(stem, truth):
    xarray = pytest.importorskip("xarray")
    north = 4e6 - 10 * np.arange(4)
    coordinates = {
        "y": north,
        "x": 5e5 + 10 * np.arange(3),
        "wavelength": ("wavelength", truth.wavelengths, {"units": truth.unit}),
    }
    cube = xarray.DataArray(truth.physical, coordinates, ("y", "x", "wavelength"), name="reflectance")
    cube = cube.sortby("y", ascending=bool(truth.rng.integers(2))).transpose(*truth.rng.permutation(cube.dims).tolist())
    encoding = {"reflectance": truth.cf() | {"dtype": "i2", "_FillValue": MARK}}
    kind = str(truth.rng.choice(["NETCDF4", "NETCDF3_CLASSIC"]))
    cube.to_netcdf(stem.with_suffix(".nc"), format=kind, encoding=encoding)


def matlab_struct(stem, truth):
    scipy.io.savemat(stem.with_suffix(".mat"), {"scan": {"data": truth.physical}, "wavelength": NM})


def npz_bands_first(stem, truth):
    np.savez(stem.with_suffix(".npz"), cube=truth.physical.transpose(2, 0, 1), wavenumbers=1e7 / NM)


def npy(stem, truth):
    np.save(stem.with_suffix(".npy"), truth.physical.astype(">f4"))


WRITERS = [
    *(envi_factor, envi_gains_and_reversed_bands, tiff_with_header, tiff_upside_down, geotiff, geotiff_masked),
    *(nifti, hdf5, netcdf, matlab_struct, npz_bands_first, npy),
]


def draw(rng, *count):
    return rng.integers(0, 256, (*count, *SHAPE)) / 64


def predictions(result):
    return [float(row["prediction"]) for row in csv.DictReader(io.StringIO(result.stdout))]


@pytest.fixture(scope="module")
def trained(nsktr, tmp_path_factory):
    """The same model from the command and from Python, fitted on a folder of mixed formats."""
    root, rng = tmp_path_factory.mktemp("ways"), np.random.default_rng(0)
    X = draw(rng, 60)
    y = np.einsum("nijk,i,j,k->n", X, [3, 1, 0, 0], [1, 2, 0], [0, 1, 2, 1, 4, 0])
    (root / "cubes").mkdir()
    for index, cube in enumerate(X):
        WRITERS[index % len(WRITERS)](root / f"cubes/s{index:02}", Stored(cube, np.zeros(SHAPE[:2], bool), rng))
    (root / "y.csv").write_text("id,y\n" + "".join(f"s{index:02},{value}\n" for index, value in enumerate(y)))
    options = "--target y --rank 1 --penalty ridge=0.01 --folds 0 --fill 2 --standardize --bands 450-850nm"
    nsktr("fit", root / "cubes", "--labels", root / "y.csv", *options.split(), "--out", root / "command.npz")
    data = nk.read_dataset(root / "cubes", root / "y.csv", "y")
    np.testing.assert_array_equal(data.X, X)
    steps = nk.Preparation("450-850nm", fill=2, standardize=True), nk.KruskalRegressor(1, nk.Penalty(ridge=0.01))
    pipeline = make_pipeline(*steps).fit(data.X, data.y)
    assert pipeline.score(X, y) > 0.999
    nk.save(pipeline, root / "python.npz")
    return root, pipeline


@pytest.mark.parametrize("seed", range(6))
def test_every_way_gives_one_prediction(nsktr, trained, tmp_path, seed):
    (root, pipeline), rng = trained, np.random.default_rng(seed)
    cube, holes = draw(rng), rng.permutation(12).reshape(4, 3) < 2
    for writer in WRITERS:
        writer(tmp_path / writer.__name__, Stored(cube, holes, rng))
    expected = [pipeline.predict(np.where(holes[..., None], 2, cube)[None])[0]] * len(WRITERS)
    for name in ("command.npz", "python.npz"):
        model = nk.load(root / name)
        assert predictions(nsktr("predict", root / name, tmp_path)) == pytest.approx(expected, rel=1e-4)
        for lazy in (False, True):
            data = nk.read_dataset(tmp_path, lazy=lazy)
            assert model.predict(data.X) == pytest.approx(expected, rel=1e-4)
        assert model.predict([nk.open_cube(path) for path in data.X.paths]) == pytest.approx(expected, rel=1e-4)
    WRITERS[0](tmp_path / "whole", Stored(cube, np.zeros_like(holes), rng))
    with pytest.raises(ValueError, match="envi_factor.hdr has 12 values"):
        nk.Preparation().fit_transform(nk.read_dataset(tmp_path).X)


def test_a_model_remembers_the_wavelengths_of_its_files(nsktr, trained, tmp_path):
    data = nk.read_dataset(trained[0] / "cubes", trained[0] / "y.csv", "y")
    nk.save(model := nk.KruskalRegressor(1, nk.Penalty(ridge=0.01)).fit(data.X, data.y), tmp_path / "model.npz")
    np.savez(other := tmp_path / "other.npz", X=data.X, wavelengths=NM + 500)
    assert "other wavelengths" in nsktr("predict", tmp_path / "model.npz", other, code=1).stderr
    with pytest.raises(ValueError, match="other.npz has other wavelengths"):
        model.predict(nk.read_dataset(other).X)
    assert not hasattr(model.fit(np.asarray(data.X), data.y), "preparation_")


@pytest.mark.filterwarnings("ignore:The model was fitted on stored values")
@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize(
    ("values", "read"), [("stored", nk.read_cube), ("physical", lambda path: nk.open_cube(path).values)]
)
def test_a_model_of_plain_arrays_asks_which_values_it_was_fitted_on(nsktr, tmp_path, values, read, prepared):
    rng, folder = np.random.default_rng(0), tmp_path / "cubes"
    folder.mkdir()
    for index, cube in enumerate(draw(rng, 60)):
        stored = Stored(cube, np.zeros(SHAPE[:2], bool), np.random.default_rng(1))
        envi_factor(folder / f"s{index:02}", stored)
    X = np.stack([read(path) for path in sorted(folder.glob("*.hdr"))])
    model, y = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01)), X[:, 0].sum((1, 2))
    model = (make_pipeline(nk.Preparation(standardize=True), model) if prepared else model).fit(X, y)
    nk.save(model, path := tmp_path / "model.npz")
    expected, files, loaded = pytest.approx(model.predict(X), rel=1e-6), nk.read_dataset(folder).X, nk.load(path)
    for use in (model.predict, loaded.predict, loaded.is_unusual, lambda X: nk.bootstrap(loaded, X, y)):
        with pytest.raises(ValueError, match='values="stored".*values="physical"'):
            use(files)
    assert "--values" in nsktr("predict", path, folder, code=1).stderr
    assert predictions(nsktr("predict", path, folder, "--values", values)) == expected
    assert loaded.set_params(values=values).predict(files) == expected
    model.set_params(**{"preparation__values" if prepared else "values": values})
    nk.save(model, path)
    assert model.predict(files) == expected and predictions(nsktr("predict", path, folder)) == expected


@pytest.mark.parametrize(("values", "scale"), [("stored", 1), ("physical", 0.5)])
def test_a_map_by_a_model_of_plain_arrays_asks_too(planted, values, scale):
    model, counts = planted((4,)), np.random.default_rng(0).integers(100, size=(3, 5, 4))
    with pytest.raises(ValueError, match='values="stored"'):
        nk.predict_map(model, Cube(counts, 0.5))
    found = nk.predict_map(model.set_params(values=values), Cube(counts, 0.5))
    np.testing.assert_allclose(found.ravel(), model.predict(scale * counts.reshape(-1, 4)), rtol=1e-6)
    with pytest.raises(ValueError, match="values must be"):
        nk.predict_map(model.set_params(values="raw"), Cube(counts, 0.5))


def test_values_cannot_overrule_a_model_of_files(nsktr, trained):
    root, _ = trained
    refused = nsktr("predict", root / "command.npz", root / "cubes", "--values", "stored", code=1)
    assert "fitted on files" in refused.stderr
    with pytest.raises(ValueError, match="Files are fitted in physical units"):
        nk.Preparation(values="stored").fit(nk.read_dataset(root / "cubes").X)


@pytest.mark.slow
def test_packed_cubes_stream_to_the_same_model(tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 256, (60, *SHAPE)).astype("u2")
    X = counts / 64 - 1
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("X", data=counts).attrs.update(scale_factor=1 / 64, add_offset=-1.0)
        file["y"] = y = X[:, 0].sum((1, 2))
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01), memory="20kB")
    model.fit(nk.read_dataset(tmp_path / "data.h5", memory="1kB").X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=0.02)
