import os
import tracemalloc
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from spectral.io import envi

from nsktr_jax.data import folder
from nsktr_jax.data.arrays import is_dataset, open_dataset, prepare_samples
from nsktr_jax.data.folder import learn_preparation, list_cubes, load_cubes
from nsktr_jax.data.prepare import plan_preparation

X = np.random.default_rng(0).integers(0, 1000, (4, 6, 8, 5)).astype("u2")
Y, IDS = np.arange(4.0), np.array(["a", "bb", "é", "d"])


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
        ("a.csv", "no cubes"),
    ],
)
def test_listing_reports_faults(tmp_path, names, message):
    for name in names.split():
        (tmp_path / name).touch()
    with pytest.raises((ValueError, OSError), match=message):
        list_cubes(tmp_path)


@pytest.mark.parametrize("memory", [None, 10])
def test_loading_keeps_the_type_until_a_cube_needs_a_wider_one(paths, tmp_path, memory):
    calls, options = [], {"memory": memory, "cache_dir": tmp_path / "cache"}
    loaded = load_cubes(paths, learn_preparation(paths), progress=lambda *call: calls.append(call), **options)
    np.testing.assert_array_equal(loaded, X, strict=True)
    assert calls == [(1, 4), (2, 4), (3, 4), (4, 4)]
    np.save(paths[2], X[2] - 0.5)
    np.testing.assert_array_equal(load_cubes(paths, learn_preparation(paths), **options)[1:3], [X[1], X[2] - 0.5])


def test_the_cache_is_decoded_once_and_follows_its_sources(paths, tmp_path, monkeypatch):
    plain, reads, read = learn_preparation(paths), [], folder.read_with_metadata
    monkeypatch.setattr(folder, "read_with_metadata", lambda *args: reads.append(args) or read(*args))

    def load(preparation=plain):
        return load_cubes(paths, preparation, memory=10, cache_dir=tmp_path / "cache")

    load()
    assert isinstance(load(), np.memmap) and not load().flags.writeable and len(reads) == 4
    os.truncate(load().filename, 200)
    np.testing.assert_array_equal(load(), X)
    np.testing.assert_array_equal(load(plan_preparation(X[0], bands=[1])), X[..., 1:2])
    np.save(paths[0], X[3])
    os.utime(paths[0], (1, 1))
    np.testing.assert_array_equal(load()[0], X[3])


def test_a_failed_cache_leaves_nothing(paths, tmp_path, monkeypatch):
    np.save(paths[3], X[3, 1:])
    with pytest.raises(ValueError, match="3.npy has shape"):
        load_cubes(paths, learn_preparation(paths), memory=10, cache_dir=tmp_path / "cache")
    assert load_cubes(paths, learn_preparation(paths, size=(4, 4))).shape == (4, 4, 4, 5)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="need 1.92 kB .* 100 B free"):
        load_cubes(paths, learn_preparation(paths), memory=10, cache_dir=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize("memory, copies", [(None, 1.2), (10, 0.2)])
def test_loading_holds_one_copy_or_none(tmp_path, memory, copies):
    np.save(tmp_path / "a.npy", np.ones((64, 64, 32), "u2"))
    paths = [tmp_path / "a.npy"] * 40
    tracemalloc.start()
    try:
        loaded = load_cubes(paths, learn_preparation(paths), memory=memory, cache_dir=tmp_path)
        assert tracemalloc.get_traced_memory()[1] < copies * loaded.nbytes
    finally:
        tracemalloc.stop()


def test_a_band_that_any_cube_marks_as_bad_is_left_out(tmp_path):
    for index, cube in enumerate(X):
        envi.save_image(str(tmp_path / f"{index}.hdr"), cube, metadata={"bbl": [1, int(index != 2), 1, 1, 1]})
    paths = list_cubes(tmp_path)
    kept = X[..., [0, 2, 3, 4]]
    expected = (kept - kept[:3].mean((0, 1, 2))) / kept[:3].std((0, 1, 2))
    plan = learn_preparation(paths[:3])
    loaded = load_cubes(paths, plan.standardized_on(load_cubes(paths[:3], plan)))
    np.testing.assert_allclose(loaded, expected, atol=1e-5)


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
    data = open_dataset(tmp_path / name)
    assert is_dataset(tmp_path / name) and not is_dataset(tmp_path)
    assert (type(data.X) is not np.ndarray) == lazy
    assert (data.X.shape, data.X.dtype, data.groups) == (X.shape, X.dtype, None)
    np.testing.assert_array_equal(data.X[1:3], X[1:3])
    assert (data.y.tolist(), data.ids.tolist()) == (Y.tolist(), IDS.tolist())
    assert prepare_samples(data.X, plan_preparation(X[0]), tmp_path / name) is data.X
    selection = plan_preparation(X[0], bands="2-3")
    prepared = prepare_samples(data.X, selection, tmp_path / name, memory=10, cache_dir=tmp_path / "cache")
    np.testing.assert_array_equal(prepared, X[..., 1:3])


def test_bare_arrays_of_samples(tmp_path):
    np.save(tmp_path / "a.npy", X)
    zarr.save_array(str(tmp_path / "a.zarr"), X)
    for name in ("a.npy", "a.zarr"):
        data = open_dataset(tmp_path / name)
        assert data.y is None and type(data.X) is not np.ndarray
        np.testing.assert_array_equal(data.X[0:4], X)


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
        open_dataset(tmp_path / "a.npz")
