import os
import tracemalloc
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from spectral.io import envi

import nsktr_jax as nk
from nsktr_jax.data.formats.data_sets import is_plain_folder
from nsktr_jax.data.samples import files as cube_files
from nsktr_jax.data.samples.folder import list_cubes
from nsktr_jax.data.samples.on_disk import OnDisk

X = np.random.default_rng(0).integers(0, 1000, (4, 6, 8, 5)).astype("u2")
Y, IDS = np.arange(4.0), np.array(["a", "bb", "é", "d"])


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "nsktr-jax" / "cubes"


@pytest.fixture
def paths(tmp_path):
    for index, cube in enumerate(X):
        np.save(tmp_path / f"{index}.npy", cube)
    return list_cubes(tmp_path)


def test_listing_skips_what_is_not_a_cube(tmp_path):
    names = "b.hdr b.img a.raw a.raw.hdr c.TIF c.hdr ._c.tif labels.csv Thumbs.db b.png model.npz"
    for name in names.split():
        (tmp_path / name).touch()
    listed = list_cubes(tmp_path, exclude=[tmp_path / "model.npz"])
    assert [path.name for path in listed] == ["a.raw.hdr", "b.hdr", "c.TIF"]


@pytest.mark.parametrize(
    "names, message",
    [
        ("a.tif a.npy", "same id"),
        ("a.hdr", "no data file"),
        ("a.bil", "no ENVI header"),
        ("a.png", "no cubes"),
    ],
)
def test_listing_reports_faults(tmp_path, names, message):
    for name in names.split():
        (tmp_path / name).touch()
    with pytest.raises((ValueError, OSError), match=message):
        nk.read_dataset(tmp_path, lazy=True)


def load(paths, memory=None, **steps):
    return nk.Preparation(memory=memory, **steps).fit_transform(nk.read_dataset(paths, lazy=True).X)


@pytest.mark.parametrize("memory", [None, 10])
def test_loading_keeps_the_type_until_a_cube_needs_a_wider_one(paths, memory):
    np.testing.assert_array_equal(load(paths, memory), X, strict=True)
    np.save(paths[2], X[2] - 0.5)
    np.testing.assert_array_equal(load(paths, memory)[1:3], [X[1], X[2] - 0.5])


def test_the_cache_is_decoded_once_and_follows_its_sources(paths, monkeypatch):
    reads = []
    monkeypatch.setattr(
        cube_files, "open_cube", lambda *args, **named: reads.append(args) or nk.open_cube(*args, **named)
    )
    load(paths, 10)
    assert isinstance(load(paths, 10), np.memmap) and not load(paths, 10).flags.writeable
    # The first cube is always looked at, for entries that every sample might lack.
    assert [path for path, _ in reads if path != paths[0]] == paths[1:]
    os.truncate(load(paths, 10).filename, 200)
    np.testing.assert_array_equal(load(paths, 10), X)
    np.testing.assert_array_equal(load(paths, 10, bands=[1]), X[..., 1:2])
    np.save(paths[0], X[3])
    os.utime(paths[0], (1, 1))
    np.testing.assert_array_equal(load(paths, 10)[0], X[3])


def test_the_cache_drops_what_was_used_longest_ago(paths, cache, monkeypatch):
    monkeypatch.setenv("NSKTR_CACHE_SIZE", "1200")
    files = [load(paths, 10, bands=[band]).filename for band in (0, 1)]
    for age, file in enumerate(files):
        os.utime(file, (age, age))
    (foreign := cache / "mine.npy").write_bytes(bytes(5000))
    load(paths, 10, bands=[0])
    np.testing.assert_array_equal(load(paths, 10, bands=[2]), X[..., 2:3])
    assert foreign.exists() and files[0].exists() and not files[1].exists()


def test_a_failed_cache_leaves_nothing(paths, cache, monkeypatch):
    np.save(paths[3], X[3] * np.nan)
    with pytest.raises(ValueError, match="3.npy has 240 values"):
        load(paths, 10)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="need 1.92 KB .* 100 bytes free"):
        load(paths, 10)
    assert not list(cache.iterdir())


def test_cubes_of_several_sizes_need_a_common_one(paths):
    np.save(paths[3], X[3, 1:])
    with pytest.raises(ValueError, match="3.npy has shape"):
        nk.read_dataset(paths)
    assert load(paths, size=(4, 4)).shape == (4, 4, 4, 5)


@pytest.mark.parametrize("memory, copies", [(None, 1.2), (10, 0.2)])
def test_loading_holds_one_copy_or_none(tmp_path, memory, copies):
    np.save(tmp_path / "a.npy", np.ones((64, 64, 32), "u2"))
    load([tmp_path / "a.npy"], memory)
    tracemalloc.start()
    try:
        loaded = load([tmp_path / "a.npy"] * 40, memory)
        assert tracemalloc.get_traced_memory()[1] < copies * loaded.nbytes
    finally:
        tracemalloc.stop()


def save_envi(folder, metadata):
    for index, cube in enumerate(X):
        envi.save_image(str(folder / f"{index}.hdr"), cube, metadata=metadata(index), force=True)


def test_a_band_that_any_cube_marks_as_bad_is_left_out(tmp_path):
    save_envi(tmp_path, lambda index: {"bbl": [1, int(index != 2), 1, 1, 1]})
    kept = X[..., [0, 2, 3, 4]]
    expected = (kept - kept[:3].mean((0, 1, 2))) / kept[:3].std((0, 1, 2))
    for lazy in (True, False):
        cubes = nk.read_dataset(tmp_path, lazy=lazy).X
        np.testing.assert_allclose(
            nk.Preparation(standardize=True).fit(cubes[:3]).transform(cubes), expected, atol=1e-5
        )


@pytest.mark.parametrize("memory", [10**6, 10])
def test_scaled_cubes_stay_narrow_while_they_share_one_scale(tmp_path, memory):
    save_envi(tmp_path, lambda index: {"data gain values": [1, 2, 3, 4, 5], "wavelength": [500, 600, 700, 800, 900]})
    data = nk.read_dataset(tmp_path, memory=memory)
    assert data.wavelengths.tolist() == [500, 600, 700, 800, 900] and data.ids == list("0123") and data.y is None
    np.testing.assert_array_equal(data.X, X * np.arange(1, 6))
    picked = nk.Preparation("550-750nm").fit_transform(data.X[[3, 1]])
    np.testing.assert_array_equal(picked, X[[3, 1], ..., 1:3] * [2, 3])
    packed = load(tmp_path, memory, bands="2-3")
    assert packed.stored.dtype == X.dtype
    np.testing.assert_array_equal(packed[1:], X[1:, ..., 1:3] * [2, 3])
    save_envi(tmp_path, lambda index: {"reflectance scale factor": 2**index})
    np.testing.assert_array_equal(load(tmp_path, memory), X / 2 ** np.arange(4).reshape(4, 1, 1, 1))


def test_an_array_forgets_its_wavelengths_once_it_is_changed(tmp_path):
    save_envi(tmp_path, lambda index: {"wavelength": [500, 600, 700, 800, 900]})
    cubes = nk.read_dataset(tmp_path).X
    for changed in (cubes * 2, cubes[..., ::-1], cubes.swapaxes(1, 2), cubes[0]):
        with pytest.raises(ValueError, match="list no wavelengths"):
            nk.Preparation("550-750nm").fit(changed)
    assert isinstance(cubes.mean(), float) and cubes[np.arange(4) > 1].source.name(0).endswith("2.hdr")


def test_a_folder_of_matrices_has_two_modes(tmp_path):
    for index, cube in enumerate(X):
        np.save(tmp_path / f"{index}.npy", cube[..., 0])
    np.testing.assert_array_equal(nk.read_dataset(tmp_path).X, X[..., 0])
    assert load(tmp_path, size=(3, 4), standardize=True).shape == (4, 3, 4)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(X=X, y=Y, ids=IDS.astype(object))


def save_v73(path):
    text = np.array([[ord(letter) for letter in name.ljust(2)] for name in IDS], "u2")
    with h5py.File(path, "w") as file:
        for name, values, kind in (("X", X, "uint16"), ("y", Y[:, None], "double"), ("ids", text, "char")):
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_(kind)


def save_zarr(path):
    zarr.save_group(str(path), X=X, y=Y, ids=IDS.astype("T"))


@pytest.mark.parametrize(
    "name, save, lazy",
    [
        ("a.npz", lambda path: np.savez(path, y=Y, X=X, ids=IDS), True),
        ("fortran.npz", lambda path: np.savez(path, Y=Y, x=np.asfortranarray(X), ids=IDS), True),
        ("zipped.npz", lambda path: np.savez_compressed(path, X=X, y=Y, ids=IDS), False),
        ("a.mat", lambda path: scipy.io.savemat(path, {"X": X, "y": Y, "ids": IDS}), False),
        (
            "cells.mat",
            lambda path: scipy.io.savemat(path, {"X": X, "y": Y, "ids": IDS.astype(object)}),
            False,
        ),
        ("v73.mat", save_v73, True),
        ("a.h5", save_hdf5, True),
        ("a.zarr", save_zarr, True),
    ],
)
def test_data_sets(tmp_path, name, save, lazy):
    save(tmp_path / name)
    data = nk.read_dataset(tmp_path / name, lazy=True)
    assert not is_plain_folder(tmp_path / name) and is_plain_folder(tmp_path)
    stored = load(tmp_path / name)
    assert (type(stored) is not np.ndarray) == lazy
    assert (data.X.shape, stored.dtype, data.groups) == (X.shape, X.dtype, None)
    np.testing.assert_array_equal(data.X[1:3], X[1:3])
    np.testing.assert_array_equal(nk.read_dataset(tmp_path / name).X, X)
    assert (data.y.tolist(), data.ids) == (Y.tolist(), IDS.tolist())
    np.testing.assert_array_equal(load(tmp_path / name, 10, bands="2-3"), X[..., 1:3])


def test_bare_arrays_of_samples(tmp_path):
    np.save(tmp_path / "a.npy", X)
    zarr.save_array(str(tmp_path / "a.zarr"), X)
    for name in ("a.npy", "a.zarr"):
        assert nk.read_dataset(tmp_path / name).y is None and type(load(tmp_path / name)) is not np.ndarray
        np.testing.assert_array_equal(load(tmp_path / name)[0:4], X)


def test_a_data_set_is_scaled_and_its_gaps_are_refused_or_filled(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=X).attrs.update(scale_factor=0.5, _FillValue=np.uint16(9999))
    packed = load(path)
    assert isinstance(packed.stored, OnDisk)
    np.testing.assert_array_equal(packed, X / 2)
    del packed  # which closes the file
    with h5py.File(path, "a") as file:
        file["X"][2, 0, 0, 0] = 9999
    with pytest.raises(ValueError, match="Sample 2 of .*a.h5 has 1 values .* 9999"):
        load(path)
    assert np.argwhere(np.isnan(nk.read_dataset(path).X)).tolist() == [[2, 0, 0, 0]]
    assert np.argwhere(load(path, fill=-1) != X / 2).tolist() == [[2, 0, 0, 0]] and load(path, fill=-1).min() == -1


@pytest.mark.parametrize(
    "arrays, message",
    [
        ({"cubes": X}, "no array 'X' of samples. It holds: cubes"),
        ({"X": X, "y": Y[:3]}, r"y has shape \(3,\)"),
        ({"X": X, "groups": IDS.astype(object)}, "pickled"),
        ({"X": X * 1j}, "not real numbers"),
        ({"X": Y}, r"shape \(4,\)"),
    ],
)
def test_wrong_data_sets(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        nk.read_dataset(tmp_path / "a.npz")


def test_wavelengths_of_the_wrong_number_are_ignored_aloud(tmp_path):
    save_envi(tmp_path, lambda index: {"wavelength": [500, 600]})
    with pytest.warns(UserWarning, match="2 wavelengths for 5 bands"):
        assert nk.read_dataset(tmp_path).wavelengths is None
