import struct
import warnings

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import warp

from nsktr_jax.data.cube.axes import Axis
from nsktr_jax.data.cube.record import NoData
from nsktr_jax.data.disk.notes import Note
from nsktr_jax.data.formats.data_sets import holds_samples, open_dataset
from nsktr_jax.data.formats.opening import describe_cube, open_cube, read_cube

CUBE = np.arange(1, 61, dtype="i2").reshape(4, 3, 5)
STACK = np.stack([CUBE + 100 * index for index in range(6)])
NM = np.arange(500.0, 1000, 100)
Y = np.arange(6.0)
ROWS, COLUMNS = 4000 - 30.0 * np.arange(4), 500 + 30.0 * np.arange(3)


def save_hdf5(path, arrays, **attributes):
    """The attributes go to the first array."""
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file[next(iter(arrays))].attrs.update(attributes)
    return path


def save_v73(path, variables):
    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                write(item, field, inner)
        elif isinstance(value, str) or value.dtype.kind == "U":
            rows = np.atleast_1d(value)
            padded = [[*map(ord, row.ljust(max(map(len, rows))))] for row in rows]
            item, kind = group.create_dataset(name, data=np.uint16(padded).T), "char"
        elif value.dtype == object:
            cells = group.file.require_group("#refs#")
            references = [[write(cells, f"{name}{index}", cell).ref] for index, cell in enumerate(value)]
            item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T)
            kind = value.dtype.name.replace("float64", "double")
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            write(file, name, value)


def cell(*items):
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


@pytest.fixture(params=[scipy.io.savemat, save_v73])
def matlab(request, tmp_path):
    return lambda **variables: request.param(tmp_path / "a.mat", variables) or tmp_path / "a.mat"


@pytest.fixture(params=["a.npz", "a.h5", "a.mat", "v73.mat"])
def saved(request, tmp_path):
    writers = {"a.npz": lambda path, arrays: np.savez(path, **arrays), "a.h5": save_hdf5, "a.mat": scipy.io.savemat}

    def save(**arrays):
        writers.get(request.param, save_v73)(tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


@pytest.fixture
def xarray():
    pytest.importorskip("netCDF4")
    return pytest.importorskip("xarray")


def listed(columns):
    return {name: column.tolist() for name, column in columns.items()}


def whole(samples):
    return type(samples)(**{**vars(samples), "stored": samples.stored[0 : samples.stored.shape[0]]}).values


@pytest.mark.parametrize(
    "attributes, expected",
    [
        ({"scale_factor": 0.5, "add_offset": 3}, CUBE * 0.5 + 3),
        ({"scale_factor": [1, 2, 3, 4, 5]}, CUBE * np.arange(1, 6)),
        ({"Scale_Factor": 10000.0, "Data_Ignore_Value": 7.0}, np.where(CUBE == 7, np.nan, CUBE / 1e4)),
        ({"ScaleFactor": 2.0, "Offset": 1.0, "MissingValue": 7}, np.where(CUBE == 7, np.nan, CUBE * 2 + 1)),
        ({"reflectance scale factor": "100", "data ignore value": "7"}, np.where(CUBE == 7, np.nan, CUBE / 100)),
        ({"_FillValue": 1, "missing_value": [2, 3]}, np.where(CUBE < 4, np.nan, CUBE)),
        ({"valid_range": np.int16([1, 50]), "scale_factor": 0.1}, np.where(CUBE > 50, np.nan, CUBE / 10)),
        ({"valid_range": [0.1, 5.0], "scale_factor": 0.1}, np.where(CUBE > 50, np.nan, CUBE / 10)),
        ({"valid_min": -5.0, "scale_factor": -0.1}, np.where(CUBE > 50, np.nan, -CUBE / 10)),
        ({"scale_factor": 0.01, "add_offset": -15000.0, "calibrated_nt": 5}, 0.01 * (CUBE + 15000)),
        ({"scale_factor": 0.5, "add_offset": 20.0, "HDF4_OBJECT_TYPE": "SDS"}, 0.5 * (CUBE - 20)),
        ({"scale_factor": 0.002, "add_offset": 0.49, "calibrated_nt": 5}, 0.002 * CUBE + 0.49),
    ],
)
def test_attributes(tmp_path, attributes, expected):
    path = save_hdf5(tmp_path / "a.h5", {"cube": CUBE}, **attributes)
    assert_allclose(open_cube(path).values, expected, rtol=1e-6)
    assert_array_equal(read_cube(path), CUBE, strict=True)
    stack = open_dataset(save_hdf5(tmp_path / "b.h5", {"X": CUBE[None]}, **attributes)).samples
    assert_allclose(whole(stack)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("scale", [0, np.nan, np.inf, "none"])
def test_a_useless_scale_is_refused(tmp_path, scale):
    path = save_hdf5(tmp_path / "a.h5", {"cube": CUBE}, scale_factor=scale)
    with pytest.raises(ValueError, match=r"a\.h5, cube has the scale"):
        open_cube(path)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_unsigned(tmp_path, kind):
    with pytest.importorskip("netCDF4").Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        for name, length in zip("abc", (1, 1, 4), strict=True):
            file.createDimension(name, length)
        array = file.createVariable("X", "i1", tuple("abc"), fill_value=-1)
        array[:] = np.uint8([1, 200, 251, 255]).view("i1")
        array.setncatts({"_Unsigned": "true", "scale_factor": 2.0, "valid_max": np.int8(-6)})
    assert_array_equal(open_cube(path).values, [[[2, 400, np.nan, np.nan]]])
    assert_array_equal(read_cube(path), np.uint8([[[1, 200, 251, 255]]]), strict=True)
    assert_array_equal(whole(open_dataset(path).samples), [[[2, 400, np.nan, np.nan]]])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_unwritten_netcdf_entries_are_no_data(tmp_path, kind, dtype):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        for name, length in zip("abc", CUBE.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("cube", dtype, tuple("abc"))[:3] = CUBE[:3]
    assert_array_equal(open_cube(tmp_path / "a.nc").values, np.where(CUBE > 45, np.nan, CUBE))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    "order", [("y", "x", "band"), ("band", "y", "x"), ("x", "band", "y"), ("time", "band", "y", "x")]
)
@pytest.mark.parametrize("step", [1, -1])
def test_netcdf_cubes_come_out_north_up(tmp_path, xarray, kind, order, step):
    values = np.where(CUBE == 7, np.nan, CUBE / 100 + 2)
    coordinates = {"y": ROWS, "x": COLUMNS, "band": ("band", NM / 1000, {"units": "um"})}
    coordinates |= {"crs": ((), 0, {"crs_wkt": "WKT"}), "lat": (("y", "x"), np.ones((4, 3)))}
    cube = xarray.DataArray(values, coordinates, ("y", "x", "band"), "cube", {"units": "W", "grid_mapping": "crs"})
    cube = (cube.expand_dims("time") if "time" in order else cube).isel(y=slice(None, None, step)).transpose(*order)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 2.0, "_FillValue": -1}
    cube.to_netcdf(path := tmp_path / "a.nc", format=kind, encoding={"cube": packing})

    found = open_cube(path)
    assert_allclose(found.values, values, rtol=1e-6)
    assert_array_equal(found.stored, read_cube(path), strict=True)
    for described in (found, describe_cube(path)):
        assert (described.shape, described.unit, described.stored.dtype) == (CUBE.shape, "W", "i2")
        assert_array_equal(described.wavelengths, NM)
        assert described.axes[0].coordinates == tuple(ROWS)
        assert vars(described.georeference) == {"transform": ((0, 30, 485), (-30, 0, 4015)), "crs": "WKT"}
    assert not any(describe_cube(path).stored.strides)


def test_row_numbers_do_not_flip_a_cube(tmp_path, xarray):
    xarray.DataArray(CUBE, {"y": np.arange(4)}, ("y", "x", "band")).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(open_cube(tmp_path / "a.nc").values, CUBE)


def test_dimension_scales_tell_equal_axes_apart(tmp_path):
    cube = np.arange(125).reshape(5, 5, 5)
    with h5py.File(save_hdf5(tmp_path / "a.h5", {"cube": cube, "axes/w": NM}), "a") as file:
        file["axes/w"].make_scale("wavelength")
        file["cube"].dims[0].attach_scale(file["axes/w"])
    found = open_cube(tmp_path / "a.h5")
    assert_array_equal(found.values, cube.transpose(1, 2, 0))
    assert_array_equal(found.wavelengths, NM)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", 2, 3])
@pytest.mark.parametrize("packing", [{"dtype": "i2", "scale_factor": 0.5, "_FillValue": 0}, {"_FillValue": -9999.0}])
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_data_sets_from_xarray(tmp_path, xarray, kind, packing):
    values, target, ids = np.where(STACK == 7, np.nan, STACK), np.where(Y == 2, np.nan, Y + 1), list("abcde") + ["fg"]
    arrays = {"X": (("sample", "lat", "lon", "wavelength"), values), "y": ("sample", target), "ids": ("sample", ids)}
    data = xarray.Dataset(arrays, {"lat": [4.0, 3, 2, 1], "wavelength": NM}).isel(lat=slice(None, None, -1))
    data, encoding = data.transpose("sample", "wavelength", "lon", "lat"), {"X": packing, "y": packing}
    if isinstance(kind, int):
        data.to_zarr(path := tmp_path / "a.zarr", zarr_format=kind, encoding=encoding)
    else:
        data.to_netcdf(path := tmp_path / "a.nc", format=kind, encoding=encoding)
    found = open_dataset(path)
    assert hasattr(found.samples.stored, "chunks") and found.ids.tolist() == ids
    assert_array_equal(whole(found.samples), values)
    assert_array_equal(found.samples.wavelengths, NM)
    assert_array_equal(found.targets["y"], target)


def test_the_coordinates_of_rows_are_not_targets(tmp_path, xarray):
    xarray.Dataset({"X": (("n", "y", "x", "band"), STACK[:4])}, {"y": ROWS, "x": COLUMNS}).to_netcdf(tmp_path / "a.nc")
    assert not open_dataset(tmp_path / "a.nc").targets


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("fill, marks", [(0, ()), (-9999, (-9999,))])
def test_only_a_chosen_fill_value_is_no_data(tmp_path, version, fill, marks):
    zarr.create_array(tmp_path / "a.zarr", data=STACK, fill_value=fill, zarr_format=version)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=STACK, fillvalue=fill)
    assert [open_dataset(tmp_path / name).samples.no_data.marks for name in ("a.zarr", "a.h5")] == [marks, marks]


@pytest.mark.parametrize("name", ["y", "groups"])
def test_missing_classes_and_groups_are_refused(tmp_path, name):
    with pytest.raises(ValueError, match=f"{name} is marked as missing in 1 of its 6 entries, first at index 3"):
        open_dataset(save_hdf5(tmp_path / "a.h5", {name: np.arange(6), "X": STACK}, _FillValue=3))


@pytest.mark.parametrize(
    "beside",
    [
        {"wl": NM},
        {"wavenumbers": 1e7 / NM},
        {"Wavelength_um": NM / 1e3},
        {"bands": NM * 10, "wavelength_units": "Angstroms"},
    ],
)
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_cube_and_its_wavelengths(saved, beside, axis):
    path = saved(cube=np.moveaxis(CUBE, 2, axis), fwhm=np.ones(5), bbl=np.array([1, 0, 1, 1, 1]), **beside)
    found = open_cube(path)
    assert_array_equal(read_cube(path), np.moveaxis(CUBE, 2, axis))
    assert_array_equal(found.decoded(), CUBE)
    assert_allclose(found.wavelengths, NM)
    assert found.bad_bands == (1,)


def test_wavelengths_that_fit_no_axis(saved):
    path = saved(cube=CUBE, wavelengths=np.arange(400.0, 409))
    with pytest.warns(UserWarning, match="9 wavelengths fit no band axis"):
        assert open_cube(path).wavelengths is None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        describe_cube(path)


def test_the_wavelengths_of_an_arrays_own_group_count(tmp_path):
    arrays = {"vnir/cube": CUBE, "vnir/meta/wavelength": NM, "swir/cube": CUBE, "wavelength": NM * 3, "more/c": CUBE}
    with h5py.File(save_hdf5(tmp_path / "a.h5", arrays), "a") as file:
        file["swir"].attrs.update({"wavelength": "{1, 1.2, 1.4, 1.6, 1.8}", "wavelength units": "Micrometers"})
    for factor, name in enumerate(["vnir/cube", "swir"], 1):
        assert_allclose(open_cube(tmp_path / "a.h5", name).wavelengths, NM * factor)
    with pytest.warns(Note, match="2 such vectors fit more/c"):
        assert open_cube(tmp_path / "a.h5", "c").wavelengths is None


def test_two_vectors_of_wavelengths_must_agree(saved):
    assert_allclose(open_cube(saved(cube=CUBE, wavelength_nm=NM, wavenumber=1e7 / NM)).wavelengths, NM)
    with pytest.warns(Note, match="they differ"):
        assert open_cube(saved(cube=CUBE, wavelengths=NM, wl=NM + 50)).wavelengths is None


def test_a_dimensions_coordinate_comes_before_other_wavelengths(tmp_path, xarray):
    coordinates = {"wl": NM, "wavelength": ("wl", NM + 50)}
    xarray.DataArray(CUBE, coordinates, ("row", "column", "wl"), "cube").to_netcdf(tmp_path / "a.nc")
    axis = open_cube(tmp_path / "a.nc").axes[-1]
    assert (axis.coordinates, axis.unit, axis.spectral) == (tuple(NM), None, True)


def test_excitation_and_emission_of_one_length_are_not_placed_by_luck(saved):
    with pytest.warns(Note, match="fits several axes"):
        samples = open_dataset(saved(X=np.ones((6, 5, 5)), ex_wavelengths=NM - 250, em_wavelengths=NM)).samples
    assert not any(axis.coordinates for axis in samples.axes)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", 2, 3])
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_coordinates_reach_their_axes(tmp_path, xarray, kind):
    coordinates = {"channel": ["Fz", "Cz", "Pz", "POz"], "time": ("time", [0.0, 40, 80], {"units": "msec"})}
    data = xarray.Dataset({"X": (("trial", "channel", "time", "depth"), STACK)}, coordinates | {"depth": NM})
    if isinstance(kind, int):
        data.to_zarr(path := tmp_path / "a.zarr", zarr_format=kind)
    else:
        data.to_netcdf(path := tmp_path / "a.nc", format=kind)
    assert open_dataset(path).samples.axes[1:] == (
        Axis("time", (0, 40, 80), "msec", spacing=40),
        Axis("depth", tuple(NM), spacing=100),
        Axis("channel", labels=("Fz", "Cz", "Pz", "POz")),
    )


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("unit, metres", [("m", 1), ("km", 1000)])
def test_a_grid_mapping_needs_no_wkt(tmp_path, xarray, kind, unit, metres):
    utm = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": -87,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 500_000 / metres,
        "false_northing": 0.0,
    }
    y, x = 4e6 + ROWS, 6e5 + COLUMNS
    coordinates = {"y": ("y", y / metres, {"units": unit}), "x": ("x", x / metres, {"units": unit})}
    cube = xarray.DataArray(CUBE, coordinates | {"utm": ((), 0, utm)}, ("y", "x", "band"), "cube")
    cube.assign_attrs(grid_mapping="utm").to_netcdf(tmp_path / "a.nc", format=kind)
    place = open_cube(tmp_path / "a.nc").georeference
    centre = np.array(place.transform) @ [2.5, 1.5, 1]
    assert_allclose(warp.transform(place.crs, "EPSG:32616", *centre[:, None]), [[x[1]], [y[2]]], atol=0.01, rtol=0)


@pytest.mark.parametrize("storage", [{"chunks": (50, 50), "compression": "gzip"}, {"chunks": (50, 50)}])
def test_unwritten_chunks_hold_the_fill_value(tmp_path, storage):
    expected = np.zeros((2000, 2000), "u1")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", expected.shape, "u1", **storage)[100:130, 200:240] = expected[100:130, 200:240] = 1
    assert_array_equal(read_cube(tmp_path / "a.h5")[..., 0], expected)
    assert_array_equal(open_dataset(tmp_path / "a.h5").samples.stored[90:140], expected[90:140])


@pytest.mark.parametrize("space", ["aligned", "talairach", "mni", "template", "scanner", "unknown"])
def test_voxels_have_coordinates_only_in_a_shared_space(tmp_path, space):
    affine = np.array([[0, 0, -2.0, 7], [3, 0, 0, 8], [0, 4, 0, 9], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(np.moveaxis(STACK, 0, -1), None)
    image.header.set_xyzt_units("mm", "msec")
    image.header.set_zooms((3, 4, 2, 500))
    image.set_sform(affine, space)
    nibabel.save(image, tmp_path / "a.nii")
    *volume, time = open_cube(tmp_path / "a.nii").axes
    expected = [(-1, 1, 3, 5, 7), (8, 11, 14, 17), (9, 13, 17)]
    assert [axis.coordinates for axis in volume] == ([None] * 3 if space in ("scanner", "unknown") else expected)
    assert sorted((axis.spacing, axis.unit) for axis in volume) == [(2, "mm"), (3, "mm"), (4, "mm")]
    assert time == Axis(None, tuple(500 * Y), "ms", spacing=500)


def test_a_volume_without_units_is_given_none(tmp_path):
    nibabel.save(nibabel.Nifti1Image(STACK, np.eye(4)), tmp_path / "a.nii")
    assert [axis.unit for axis in open_cube(tmp_path / "a.nii").axes] == [None] * 4


def test_a_data_set_follows_links_and_a_cube_does_not_count_them(tmp_path):
    path = save_hdf5(tmp_path / "a.h5", {"scan/counts": STACK, "scan/ash": Y, "X": h5py.SoftLink("/scan/counts")})
    assert_array_equal(read_cube(path), STACK)
    found = open_dataset(path, targets=["ash"])
    assert_array_equal(whole(found.samples), STACK)
    assert listed(found.targets) == {"ash": [*Y]}


def test_a_data_set_keeps_its_axes(saved):
    samples = open_dataset(saved(X=STACK, wavelengths=NM[:4], excitation_wavelengths=NM - 250)).samples
    assert not samples.orientation
    assert [axis.coordinates for axis in samples.axes] == [None, tuple(NM[:4]), None, tuple(NM - 250)]


def test_a_matrix_has_wavelengths_too(saved):
    assert_array_equal(open_cube(saved(spectra=CUBE[0], wavelengths=NM)).wavelengths, NM)


def test_structs_and_cells(matlab):
    path = matlab(scan={"raw": {"data": CUBE}, "wavelength": NM, "by": "A. N."}, fwhm=NM)
    for variable in (None, "scan.raw.data", "data", "scan"):
        assert_array_equal(read_cube(path, variable), CUBE, strict=True)
        assert_array_equal(open_cube(path, variable).wavelengths, NM)
    assert_array_equal(read_cube(matlab(scans=cell(CUBE), wavelength=NM)), CUBE)
    assert_array_equal(read_cube(path := matlab(scans=cell(CUBE, CUBE + 1), wavelength=NM), "scans{2}"), CUBE + 1)
    with pytest.raises(ValueError, match="several arrays"):
        read_cube(path)
    with pytest.raises(ValueError, match=r"scan\.data \(4, 3, 5\)"):
        read_cube(matlab(scan={"data": CUBE}, labels=CUBE[..., 0]))


def test_a_data_set_in_a_struct(matlab):
    path = matlab(set={"X": STACK, "y": Y, "ids": cell(*"abcdef")}, y=-Y, groups=Y // 2)
    for variable in ("set.X", None):
        found = open_dataset(path, variable)
        assert_array_equal(found.samples.stored[1:3], STACK[1:3])
        assert listed(found.targets) == {"y": [*Y]}
        assert (found.groups.tolist(), found.ids.tolist()) == ([*Y // 2], [*"abcdef"])


def test_the_arrays_of_a_data_set_can_be_named(saved):
    both = np.c_[Y, -Y]
    path = saved(Xcal=STACK, Ycal=both, ash=2 * Y, Xtest=STACK[:4], batch=Y // 2, age=Y + 30, site=both + 1, tag=Y + 7)
    found = open_dataset(path, "Xcal", targets=["Ycal", "ash"], groups="batch", covariates=["age", "site"], ids="tag")
    assert_array_equal(whole(found.samples), STACK)
    assert listed(found.targets) == {"Ycal0": [*Y], "Ycal1": [*-Y], "ash": [*2 * Y]}
    assert found.covariate_names == ["age", "site0", "site1"]
    assert_array_equal(found.covariates, np.c_[Y + 30, Y + 1, 1 - Y])
    assert_array_equal(found.groups, Y // 2)
    assert_array_equal(found.ids, Y + 7)


def test_default_arrays_give_default_names(saved):
    found = open_dataset(saved(X=STACK, Y=np.c_[Y, -Y], covariates=Y + 1, Xtest=STACK + 1))
    assert listed(found.targets) == {"y0": [*Y], "y1": [*-Y]}
    assert found.covariate_names == ["covariate 0"]
    assert_array_equal(found.covariates, Y[:, None] + 1)


@pytest.mark.parametrize("count", [4, 6])
@pytest.mark.parametrize("owner", ["X", "Xcal"])
def test_other_samples_do_not_get_the_default_arrays(saved, count, owner):
    path = saved(**{owner: STACK}, y=Y, groups=Y // 2, Xtest=STACK[:count] + 1, ytest=-Y[:count])
    with pytest.warns(Note, match=r"is left out.*ytest.*name it as `(target|groups)`"):
        found = open_dataset(path, "Xtest")
    assert not found.targets and found.groups is None
    with pytest.warns(Note, match="groups is left out"):
        assert listed(open_dataset(path, "Xtest", targets=["ytest"]).targets) == {"ytest": [*-Y[:count]]}


@pytest.mark.filterwarnings("error")
def test_default_arrays_go_with_the_only_samples_that_they_fit(saved):
    found = open_dataset(saved(cubes=STACK, few=STACK[:2], y=Y, covariates=np.c_[Y, Y]), "cubes")
    assert listed(found.targets) == {"y": [*Y]}
    assert_array_equal(found.covariates, np.c_[Y, Y])


@pytest.mark.filterwarnings("error")
def test_naming_y_brings_the_other_default_arrays_along(saved):
    found = open_dataset(saved(raw=STACK, smooth=STACK + 1, y=Y, sample_weight=Y + 1), "smooth", targets=["y"])
    assert listed(found.targets) == {"y": [*Y]}
    assert_array_equal(found.sample_weight, Y + 1)


def test_a_named_array_is_sought_beside_its_samples_first(tmp_path):
    path = save_hdf5(tmp_path / "a.h5", {"train/X": STACK, "train/fat": Y, "test/X": STACK, "test/fat": -Y})
    with pytest.raises(ValueError, match=r"several arrays 'X'.*test/X \(6, 4, 3, 5\).*`variable`"):
        open_dataset(path, targets=["fat"])
    with pytest.raises(ValueError, match=r"no array 'oil'.*test/fat \(6,\).*`target`"):
        open_dataset(path, "test/X", targets=["oil"])
    assert listed(open_dataset(path, "test/X", targets=["fat"]).targets) == {"fat": [*-Y]}


def test_labels_may_be_matlab_text(matlab):
    names = ["oak", "beech", "oak", "ash", "ash", "beech"]
    path = matlab(spectra=STACK, cells=cell(*names), characters=np.array(names))
    found = open_dataset(path, "spectra", targets=["cells", "characters"])
    assert listed(found.targets) == {"cells": names, "characters": names}


def test_an_empty_label_is_no_class(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": STACK, "y": cell("a", "b", "", "a", "b", "a")})
    with pytest.raises(ValueError, match="missing in 1 of its 6 entries, first at index 2"):
        open_dataset(tmp_path / "a.mat")


def test_a_data_set_is_told_from_a_cube_by_its_listing(saved):
    assert holds_samples(saved(X=STACK, y=Y), None, STACK.shape)
    assert holds_samples(saved(cubes=STACK, ids=Y), "cubes", STACK.shape)
    assert holds_samples(saved(X=STACK), None, STACK.shape[1:])
    assert not holds_samples(saved(cubes=STACK, ids=Y), None, STACK.shape)
    assert not holds_samples(saved(X=CUBE, y=Y, wavelengths=NM), None, CUBE.shape)


def test_a_map_is_no_data_set(tmp_path, xarray):
    xarray.Dataset({"cube": (("y", "x", "band"), CUBE)}, {"y": ROWS, "x": COLUMNS}).to_netcdf(tmp_path / "a.nc")
    assert not holds_samples(tmp_path / "a.nc", "cube", CUBE.shape)


def test_a_matlab_file_that_has_lost_its_last_variables_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": STACK, "y": Y, "other": np.ones(500), "groups": Y // 2})
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ValueError, match="truncated"):
        open_dataset(path)


def test_objects_are_refused(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    scipy.io.savemat(tmp_path / "a.mat", {"wavelength": NM})
    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    with open(tmp_path / "a.mat", "ab") as file:
        file.write(matrix(17, *(element(1, name) for name in (b"scan", b"MCOS", b"hypercube")), handle))
    save_hdf5(tmp_path / "b.mat", {"scan": np.ones((1, 6), "u4"), "wavelength": NM}, MATLAB_class="hypercube")
    for name in ("a.mat", "b.mat"):
        for variable in (None, "scan", "scan.DataCube"):
            with pytest.raises(ValueError, match="scan is a MATLAB hypercube object"):
                read_cube(tmp_path / name, variable)


@pytest.mark.parametrize(
    "start, message", [(b"\x0e\x03\x13\x01", "HDF4"), (b"CDF\x05", "CDF-5"), (b"CDF\x01\0", "truncated")]
)
def test_other_formats_are_named(tmp_path, start, message):
    (tmp_path / "a.nc").write_bytes(start)
    with pytest.raises(ValueError, match=message):
        read_cube(tmp_path / "a.nc")


def test_only_the_mask_of_a_masked_array_is_applied(tmp_path):
    np.savez(tmp_path / "a.npz", data=CUBE, mask=CUBE == 7)
    assert_array_equal(open_cube(tmp_path / "a.npz").values, np.where(CUBE == 7, np.nan, CUBE))
    assert_array_equal(open_dataset(tmp_path / "a.npz", "data").samples.no_data.mask, CUBE == 7)
    np.savez(tmp_path / "b.npz", cube=CUBE, mask=CUBE == 7)
    assert vars(open_cube(tmp_path / "b.npz", "cube").no_data) == vars(NoData())
