"""The cache, partial files, full disks, and files that change while they are read."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import nsktr_jax as nk
from nsktr_jax.data.disk import cache
from nsktr_jax.data.disk.atomic import atomic_write
from nsktr_jax.data.disk.chunks import in_chunks
from nsktr_jax.data.scene.map_file import write_geotiff
from nsktr_jax.data.scene.truth import Legend
from nsktr_jax.estimators.inputs.checks import as_samples

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs Unix permissions and signals")

X = np.random.default_rng(0).normal(size=(12, 4, 5, 6)).astype("f4")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache" / "nsktr-jax"


@pytest.fixture
def cubes():
    """Cubes from an archive, which share one size and one time."""
    os.mkdir("cubes")
    for index in range(3):
        np.save(f"cubes/{index}.npy", X[index])
        os.utime(f"cubes/{index}.npy", (1, 1))
    return "cubes"


@pytest.fixture
def scene():
    tifffile.imwrite("scene.tif", np.ones((80, 80, 6), "f4"), planarconfig="contig", photometric="minisblack")
    tifffile.imwrite("truth.tif", np.eye(80, dtype="u1"))
    return nk.read_dataset("scene.tif", "truth.tif").patches.scene


@contextmanager
def room_for(size):
    """No file can grow beyond this size, as if the disk were full."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def cached(path):
    return np.asarray(nk.read_dataset(path, memory=10).X)


def test_the_cache_follows_files_that_keep_their_size_and_time(cubes):
    cached(cubes)
    for old, new in (("0", "aside"), ("2", "0"), ("aside", "2")):
        os.rename(f"cubes/{old}.npy", f"cubes/{new}.npy")
    np.testing.assert_array_equal(cached(cubes), X[[2, 1, 0]])
    np.save("cubes/1.npy", X[7])
    os.utime("cubes/1.npy", (1, 1))
    np.testing.assert_array_equal(cached(cubes), X[[2, 7, 0]])


def test_the_cache_is_private_and_closes_what_was_left_open(cubes, home):
    (home / "cubes").mkdir(parents=True)
    old = home / "cubes" / f"{'a' * 32}.npy"
    old.touch()
    for path in (home, home / "cubes", old):
        path.chmod(0o755)
    cached(cubes)
    modes = [path.stat().st_mode & 0o777 for path in (home, *home.rglob("*"))]
    assert sorted(modes) == [0o600, 0o600, 0o700, 0o700]


def test_a_cube_that_changes_before_it_is_read_is_named_and_never_cached(cubes, home):
    samples = nk.read_dataset(cubes, lazy=True).X
    np.save("cubes/1.npy", X[7])
    with pytest.raises(ValueError, match="1.npy has changed"):
        nk.Preparation(memory=10).fit_transform(samples)
    assert not list(home.rglob("*.npy"))


def write(path, values):
    if path.endswith(".npy"):
        np.save(path, values)
    elif path.endswith(".zarr"):
        zarr.create_array(path, data=values, overwrite=True)
    else:
        with h5py.File("export.h5", "w") as file:
            file["X"] = values
        shutil.copyfile("export.h5", path)


OPENERS = {
    "a.npy": lambda path: np.load(path, mmap_mode="r"),
    "a.h5": lambda path: h5py.File(path)["X"],
    "a.zarr": zarr.open,
}


@pytest.mark.parametrize("path", OPENERS)
@pytest.mark.parametrize("by_the_user", [False, True])
@pytest.mark.parametrize("new", [X[::-1], X[:1]], ids=["rewritten", "shortened"])
def test_a_pass_over_a_file_that_changes_names_it(path, by_the_user, new):
    write(path, X)
    samples = as_samples(OPENERS[path](path)) if by_the_user else nk.read_dataset(path, memory=10).X
    chunks = in_chunks(samples, memory=10)
    np.testing.assert_array_equal(next(chunks)[1][0], X[0])
    write(path, new)
    with pytest.raises(ValueError, match=f"{path} has changed"):
        list(chunks)


@pytest.mark.parametrize("part", [np.s_[:], np.s_[3:9], np.s_[::2], np.s_[:, 1]])
def test_a_memory_map_gives_its_own_values_whatever_has_become_of_its_name(part):
    np.save("a.npy", X)
    mapped = np.load("a.npy", mmap_mode="r")[1:][part]
    np.testing.assert_array_equal(as_samples(mapped)[1:4], X[1:][part][1:4])
    np.save("b.npy", -X)
    os.replace("b.npy", "a.npy")
    np.testing.assert_array_equal(as_samples(mapped)[1:4], X[1:][part][1:4])


def test_a_truncated_scene_is_named(scene):
    os.truncate("scene.tif", 100)
    with pytest.raises(ValueError, match="scene.tif has changed"):
        scene.strip(70, 80)


def test_a_full_disk_names_the_file_and_leaves_none(cubes, scene, home, monkeypatch):
    monkeypatch.setattr(cache, "_WORTH_A_FILE", 0)
    before = set(os.listdir())
    with pytest.raises(OSError, match="model.npz"), room_for(1000), atomic_write("model.npz") as file:
        np.savez(file, X)
    with pytest.raises(OSError, match=r"cubes/\w{32}.npy"), room_for(1000):
        cached(cubes)
    with pytest.raises(OSError, match="nsktr-jax/cubes"), room_for(1000):
        cache.scratch(X.shape, X.dtype)
    for size in (10, 1000, 25_000):
        with pytest.raises(OSError, match=r"(?<!\.)map.tif"), room_for(size):
            write_geotiff(Path("map.tif"), [np.ones((80, 80, 1))], scene, "float32", np.nan, ["y"], Legend())
    assert set(os.listdir()) - before == {"cache"}
    assert not os.listdir(home / "cubes")


# The package's own __init__ would take seconds to import JAX.
WRITER = f"""
import sys, time, types
sys.modules["nsktr_jax"] = types.ModuleType("nsktr_jax")
sys.modules["nsktr_jax"].__path__ = {nk.__path__!r}
from nsktr_jax.data.disk.atomic import atomic_write
with atomic_write("theirs"):
    print(flush=True)
    time.sleep(60)
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_writer_leaves_no_partial_file_and_a_living_one_is_left_alone(name):
    def write_ours():
        with atomic_write("ours") as file:
            file.write(b"new")

    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + WRITER
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        write_ours()
        partials = list(Path().glob(".theirs.*.partial"))
        writer.send_signal(signal.Signals[name])
    assert len(partials) == 1
    if name == "SIGKILL":
        assert partials[0].exists()
        write_ours()
    assert os.listdir() == ["ours"]
