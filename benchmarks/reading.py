"""Time `open_cube` against each format's library, and against GDAL."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import nibabel
import numpy as np
import rasterio
import scipy.io
import tifffile
from spectral.io import envi

from harness import run_parts
from nsktr_jax import open_cube, read_cube

SHAPE = (48, 352, 204)  # one HyperLeaf2024 cube
SECONDS_PER_FORMAT = 0.8


def make_cube() -> np.ndarray:
    return np.random.default_rng(0).integers(2000, 2200, SHAPE, np.uint16)


def read_hdf5(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        return file["cube"][()]


def write_files(folder: Path, cube: np.ndarray) -> list[tuple[str, str, str, Callable[[Path], Any]]]:
    """Write the cube in each format; return the format, file, library and that library's own call."""
    planes = cube.transpose(2, 0, 1)
    wavelengths = {"wavelength": np.linspace(400, 1000, SHAPE[2]).round(2).tolist()}
    envi.save_image(str(folder / "bil.hdr"), cube, interleave="bil", metadata=wavelengths)
    tifffile.imwrite(folder / "planar.tif", planes, planarconfig="separate")
    tifffile.imwrite(folder / "lzw.tif", cube, planarconfig="contig", compression="lzw")
    tifffile.imwrite(folder / "pages.tif", planes, compression="zlib")
    scipy.io.savemat(folder / "plain.mat", {"cube": cube})
    scipy.io.savemat(folder / "zipped.mat", {"cube": cube}, do_compression=True)
    with h5py.File(folder / "plain.h5", "w") as file:
        file["cube"] = cube
    with h5py.File(folder / "v73.mat", "w") as file:
        file.create_dataset("cube", data=cube.T, compression="gzip").attrs["MATLAB_class"] = "uint16"
    for name in ("plain.nii", "zipped.nii.gz"):
        nibabel.save(nibabel.Nifti1Image(cube, np.eye(4)), folder / name)
    np.save(folder / "plain.npy", cube)
    np.savez(folder / "plain.npz", cube=cube)

    def read_nifti(path: Path) -> np.ndarray:
        return np.asarray(nibabel.load(path, mmap=False).dataobj)

    return [
        ("ENVI, BIL", "bil.hdr", "spectral", lambda p: envi.open(p).open_memmap(interleave="source").copy()),
        ("TIFF, planar", "planar.tif", "tifffile", tifffile.imread),
        ("TIFF, contiguous, LZW", "lzw.tif", "tifffile", tifffile.imread),
        ("TIFF, a page per band, Deflate", "pages.tif", "tifffile", tifffile.imread),
        ("MATLAB v5", "plain.mat", "SciPy", scipy.io.loadmat),
        ("MATLAB v7, compressed", "zipped.mat", "SciPy", scipy.io.loadmat),
        ("MATLAB v7.3, compressed", "v73.mat", "h5py", read_hdf5),
        ("HDF5", "plain.h5", "h5py", read_hdf5),
        ("NIfTI", "plain.nii", "nibabel", read_nifti),
        ("NIfTI, gzip", "zipped.nii.gz", "nibabel", read_nifti),
        (".npy", "plain.npy", "NumPy", np.load),
        (".npz", "plain.npz", "NumPy", lambda p: np.load(p)["cube"]),
    ]


def median_seconds(readers: list[Callable[[Path], Any]], path: Path) -> list[float]:
    """Time the readers in turns, so that a busy moment slows them alike."""
    times: list[list[float]] = [[] for _ in readers]
    deadline = time.perf_counter() + SECONDS_PER_FORMAT
    while len(times[0]) < 7 or time.perf_counter() < deadline:
        for reader, taken in zip(readers, times, strict=True):
            start = time.perf_counter()
            reader(path)
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def formats() -> None:
    cube, ratios = make_cube(), []
    with tempfile.TemporaryDirectory() as folder:
        for label, name, library, reader in write_files(Path(folder), cube):
            np.testing.assert_array_equal(read_cube(Path(folder, name)), cube)
            theirs, ours = median_seconds([reader, open_cube], Path(folder, name))
            ratios.append((ours / theirs, f"{label}, against {library}"))
    (least, _), (most, worst) = min(ratios), max(ratios)
    print(
        f"Over {len(ratios)} kinds of file, `open_cube` takes {least:.1f} to {most:.1f} times as long as each "
        f"format's library (the most on {worst})."
    )


def read_with_gdal(path: Path) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as image:
        return image.read()


def against_gdal() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), make_cube())
        names = {"ENVI, BIL": "bil.img", "TIFF, planar": "planar.tif", "TIFF, contiguous, LZW": "lzw.tif"}
        times = {
            label: median_seconds([read_with_gdal, open_cube], Path(folder, name)) for label, name in names.items()
        }
    ratios = "; ".join(f"{ours / theirs:.2f} for {label}" for label, (theirs, ours) in times.items())
    print(f"Over rasterio's time to read the values, that of `open_cube` is {ratios}.")


if __name__ == "__main__":
    run_parts(__doc__, formats, against_gdal)
