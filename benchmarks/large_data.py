"""Fits and maps from disk. Needs Linux, and 12 GB free in the temporary folder."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import nsktr_jax as nk
from harness import (
    in_worker,
    label,
    pines,
    run_parts,
    seconds,
    stepped_model,
    warm_seconds,
    watched_memory,
)

HYPERLEAF = 1590, 48, 352, 204


def write_cubes(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Write uint16 cubes of white noise plus some amount of a planted pattern, and return the amounts."""
    rng = np.random.default_rng(0)
    pattern, amounts = np.asarray(stepped_model(shape[1:], 1, rng).coef), rng.uniform(0, 1, shape[0])
    cubes = np.lib.format.open_memmap(path, "w+", np.uint16, shape)
    for index, amount in enumerate(amounts):
        noise = rng.integers(0, 2**16, shape[1:], np.uint16) >> 4
        cubes[index] = noise + (np.float32(100 * amount) * pattern).astype(np.uint16)
    cubes.flush()
    return amounts


def fit_from_disk(path: Path, y: np.ndarray) -> tuple[float, float, float]:
    peak, X, model = watched_memory(), np.load(path, mmap_mode="r"), nk.KruskalRegressor(1, "tv")
    taken = seconds(lambda: model.fit(X[:-40], y[:-40]))
    return taken, peak[0] / 1e9, model.score(X[-40:], y[-40:])


def hyperleaf() -> None:
    with tempfile.TemporaryDirectory() as folder:
        y = write_cubes(path := Path(folder) / "cubes.npy", (HYPERLEAF[0] + 40, *HYPERLEAF[1:]))
        taken, peak, score = in_worker(fit_from_disk, path, y)
    print(
        f'`KruskalRegressor(1, "tv")` tunes and fits a planted {label(HYPERLEAF)} '
        f"({2 * math.prod(HYPERLEAF) / 1e9:.0f} GB on disk) in {taken:.0f} s from cold, with {peak:.1f} GB of memory. "
        f"R² on 40 more is {score:.3f}."
    )


def map_from_disk(model: Path, scene: Path) -> tuple[float, float]:
    peak, estimator = watched_memory(), nk.load(model)
    return seconds(lambda: nk.predict_map(estimator, scene)), peak[0] / 1e9


def maps() -> None:
    """Indian Pines, repeated to fill a large ENVI file, beside reading that file into an array."""
    cube, truth = pines()
    repeats, (rows, columns) = 16, np.nonzero(truth)
    patches = sliding_window_view(np.pad(cube, [(2, 2), (2, 2), (0, 0)], "reflect"), (5, 5), (0, 1))
    X, y = patches[rows[::5], columns[::5]].transpose(0, 2, 3, 1), truth[rows[::5], columns[::5]]
    models = {"two classes": nk.KruskalClassifier().fit(X, y == 11), "16 classes": nk.KruskalClassifier().fit(X, y)}

    def times(folder: Path) -> Iterator[str]:
        lines = np.tile(cube, (1, repeats, 1)).transpose(0, 2, 1).tobytes()
        with (folder / "scene.raw").open("wb") as file:
            file.writelines([lines] * repeats)
        side = len(cube) * repeats
        (folder / "scene.hdr").write_text(
            f"ENVI\nsamples = {side}\nlines = {side}\nbands = 200\ndata type = 12\ninterleave = bil\nbyte order = 0\n"
        )
        reading = warm_seconds(lambda: np.fromfile(folder / "scene.raw", np.uint16))[0]
        for name, model in models.items():
            nk.save(model, folder / "model.npz")
            taken, peak = in_worker(map_from_disk, folder / "model.npz", folder / "scene.hdr")
            yield f"{taken:.1f} s for {name} ({taken / reading:.1f} plain reads, {peak:.1f} GB of memory)"

    with tempfile.TemporaryDirectory() as folder:
        found = " and ".join(times(Path(folder)))
    print(f"Mapping Indian Pines, tiled to {2 * cube.size * repeats**2 / 1e9:.1f} GB, takes {found}.")


if __name__ == "__main__":
    run_parts(__doc__, hyperleaf, maps)
