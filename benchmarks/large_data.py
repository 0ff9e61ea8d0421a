"""Fits from disk, and the traffic between devices. Needs Linux, and 12 GB free in the temporary folder."""

import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import nsktr_jax as nk
from harness import (
    error,
    in_worker,
    label,
    pines,
    print_table,
    run_parts,
    seconds,
    stepped_model,
    warm_seconds,
    watched_memory,
)
from nsktr_jax.data.samples.packed import Packed

HYPERLEAF = 1590, 48, 352, 204


def write_cubes(path: Path, shape: tuple[int, ...], lit: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Write uint16 cubes of white noise plus the planted pattern, and if `lit` a varying lamp's spectrum.

    Returns y and the pattern.
    """
    rng = np.random.default_rng(0)
    pattern = np.asarray(stepped_model(shape[1:], 1, rng).coef)
    amounts = rng.uniform(0, 1, shape[0])
    waves = np.cos(np.outer(np.arange(6), np.linspace(0, np.pi, shape[-1])))
    cubes = np.lib.format.open_memmap(path, "w+", np.uint16, shape)
    for index, amount in enumerate(amounts):
        cubes[index] = (rng.integers(0, 2**16, shape[1:], np.uint16) >> 4) + (
            np.float32(100 * amount) * pattern
        ).astype(np.uint16)
        if lit:
            cubes[index] += (2000 + 300 * rng.normal(size=6) @ waves).clip(0).astype(np.uint16)
    cubes.flush()
    return amounts, pattern


def fit_from_disk(path: Path, y: np.ndarray, settings: dict) -> tuple[float, float, float]:
    peak, X, model = watched_memory(), np.load(path, mmap_mode="r"), nk.KruskalRegressor(**settings)
    taken = seconds(lambda: model.fit(X[:-40], y[:-40]))
    return taken, peak[0] / 1e9, model.score(X[-40:], y[-40:])


def fits_from_disk(shapes: list[tuple[int, ...]], lit: bool, **settings: Any) -> None:
    def rows() -> Iterator[tuple]:
        for count, *shape in shapes:
            with tempfile.TemporaryDirectory() as folder:
                y, _ = write_cubes(path := Path(folder) / "cubes.npy", (count + 40, *shape), lit)
                yield (
                    label((count, *shape)),
                    2 * count * math.prod(shape) / 1e9,
                    *in_worker(fit_from_disk, path, y, settings),
                )

    print_table(["X", "on disk, GB", "tuned fit with compilation, s", "own memory, GB", "R² on 40 more"], rows())


def hyperleaf() -> None:
    fits_from_disk([HYPERLEAF], False, rank=1, penalty="tv")


def learned() -> None:
    fits_from_disk([(2000, 5, 5, 200), (20000, 5, 5, 200), (290, *HYPERLEAF[1:])], True, penalty="learned")


def streaming() -> None:
    shape = 448, 24, 176, 102
    with tempfile.TemporaryDirectory() as folder:
        y, _ = write_cubes(path := Path(folder) / "cubes.npy", shape)
        mapped, penalty = np.load(path, mmap_mode="r"), nk.Penalty(ridge=1e3, smooth=1e4)
        packed = Packed(mapped, np.full(1, 0.5, "f4"), np.full(1, -1, "f4"))
        inputs = jax.device_put(np.asarray(mapped, "f4")), mapped, packed
        models, times = [nk.KruskalRegressor(2, penalty, max_sweeps=8, tol=0) for _ in inputs], []
        for model, X in zip(models, inputs, strict=True):
            times.append(warm_seconds(lambda model=model, X=X: model.fit(X, y), 1)[0])
    difference = f"{error(models[1].predict(mapped[:50]), models[0].predict(mapped[:50])):.0e}"
    header = ["X, for 28 sweeps", "in memory, s", "streamed, s", "streamed with a scale and offset, s"]
    print_table([*header, "difference in predictions"], [(label(shape), *times, difference)])


def map_from_disk(model: Path, scene: Path) -> tuple[float, float]:
    peak, estimator = watched_memory(), nk.load(model)
    return seconds(lambda: nk.predict_map(estimator, scene)), peak[0] / 1e9


def maps() -> None:
    """Indian Pines, repeated to fill a large ENVI file, beside reading that file into an array."""
    cube, truth = pines()
    repeats, (rows, columns) = 16, np.nonzero(truth)
    patches = sliding_window_view(np.pad(cube, [(2, 2), (2, 2), (0, 0)], "reflect"), (5, 5), (0, 1))
    X, y = patches[rows[::5], columns[::5]].transpose(0, 2, 3, 1), truth[rows[::5], columns[::5]]
    models = {
        "two classes, rank 2": nk.KruskalClassifier(2).fit(X, y == 11),
        "two classes, no arguments": nk.KruskalClassifier().fit(X, y == 11),
        "16 classes, no arguments": nk.KruskalClassifier().fit(X, y),
    }

    def table(folder: Path) -> Iterator[tuple]:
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
            yield name, len(lines) * repeats / 1e9, reading, taken, taken / reading, peak

    with tempfile.TemporaryDirectory() as folder:
        print_table(["model", "scene, GB", "one read, s", "map, s", "ratio", "own memory, GB"], table(Path(folder)))


def exchanged_bytes() -> int:
    """The size of all collective operations in the compiled program of one sweep, each counted once."""
    devices, rank = jax.devices(), 1
    rows = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("rows",)), jax.P("rows"))
    X = jax.ShapeDtypeStruct((1600, *HYPERLEAF[1:]), np.float32, sharding=rows)
    start = nk.Kruskal([np.ones((length, rank), "f4") for length in HYPERLEAF[1:]])
    sweep = jax.jit(lambda X: nk.fit(X, np.ones(1600), penalty=nk.Penalty(tv=1), init=start, max_sweeps=1).model)
    moves = re.findall(
        r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)\(",
        sweep.lower(X).compile().as_text(),
    )
    return sum(
        4 * math.prod(map(int, filter(None, size.split(","))))
        for own in moves
        for size in re.findall(r"\[([\d,]*)\]", own)
    )


def traffic() -> None:
    environment = os.environ | {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "JAX_PLATFORMS": "cpu",
    }
    command = [sys.executable, "-c", "import large_data; print(large_data.exchanged_bytes())"]
    payload = int(subprocess.check_output(command, env=environment, cwd=Path(__file__).parent))
    print(
        f"On 4 simulated devices, a rank-1 sweep over {label((1600, *HYPERLEAF[1:]))} exchanges {payload / 1e6:.2f} MB."
    )


if __name__ == "__main__":
    run_parts(__doc__, hyperleaf, learned, streaming, maps, traffic)
