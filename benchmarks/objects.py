"""Whole objects: how well masked and pooled cubes predict, and how long pooling takes."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from harness import QUICK, label, print_table, run_parts, seconds
from tasks import folds, is_present, test_error

HYPERLEAF = 48, 352, 204
CUBES = 20 if QUICK else 1590
# Each pixel's noise, as a part of the spread between the spectra.
NOISE = 0.01


def ellipse(shape: tuple[int, ...], radii: np.ndarray, centre: np.ndarray) -> np.ndarray:
    down, across = ((np.arange(length) - at) / radius for length, at, radius in zip(shape, centre, radii, strict=True))
    return np.hypot(down[:, None], across) <= 1


def painted(spectra: np.ndarray, noise: float, rng: np.random.Generator) -> tuple[list[np.ndarray], np.ndarray]:
    """Each spectrum as a noisy ellipse of any size and place on a blank canvas of any size, and its true mean."""
    cubes, means = [], []
    for spectrum in spectra:
        radii = rng.uniform(4, 12, 2)
        before, after = rng.integers(0, 12, (2, 2))
        inside = ellipse(tuple(before + after + 2 * radii.astype(int) + 2), radii, before + radii)
        cube = np.zeros((*inside.shape, len(spectrum)), "f4")
        cube[inside] = spectrum + noise * rng.standard_normal((inside.sum(), len(spectrum)))
        cubes.append(cube)
        means.append(cube[inside].mean(0, float))
    return cubes, np.array(means, "f4")


def painted_spectra() -> None:
    if not is_present("wheat_protein"):
        print("Skipped, as `convert.py` has not made the wheat spectra's file.")
        return
    preparations = {
        "`size=(8, 8)`, and no mask": {"size": (8, 8)},
        '`mask="nonzero", pool=(2, 2)`': {"mask": "nonzero", "pool": (2, 2)},
        '`mask="nonzero", pool=(1, 1)`': {"mask": "nonzero", "pool": (1, 1)},
    }
    errors, rng = [], np.random.default_rng(0)
    for train, test in folds("wheat_protein"):
        noise = NOISE * train["X"].std(0).mean()
        (cubes, means), (new_cubes, new_means) = (painted(part["X"], noise, rng) for part in (train, test))
        predictions = [nk.KruskalRegressor().fit(means, train["y"]).predict(new_means)]
        for steps in preparations.values():
            model = make_pipeline(nk.Preparation(**steps), nk.KruskalRegressor())
            predictions.append(model.fit(cubes, train["y"]).predict(new_cubes))
        errors.append([test_error(test, predicted) for predicted in predictions])
    ideal, *others = np.mean(errors, 0)
    rows = zip(["the true mean spectra", *preparations], [ideal, *others], strict=True)
    print_table(
        ["samples", "RMSE", "over that of the means"], ((name, one, f"{one / ideal:.2f}") for name, one in rows)
    )


def pooling() -> None:
    rng = np.random.default_rng(0)
    values = rng.integers(1, 2**14, HYPERLEAF, np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index:05}.tif") for index in range(CUBES)]
        for path in paths:
            leaf = ellipse(HYPERLEAF[:2], rng.uniform(0.4, 0.5, 2) * HYPERLEAF[:2], np.divide(HYPERLEAF[:2], 2))
            tifffile.imwrite(path, np.moveaxis(values * leaf[..., None], 2, 0), planarconfig="separate")

        def read() -> None:
            for path in paths:
                nk.read_cube(path)

        def load() -> None:
            samples = nk.read_dataset(folder, lazy=True).X
            for index in range(len(samples)):
                np.asarray(samples[index])

        def pool() -> np.ndarray:
            return nk.Preparation(mask="nonzero", pool=(2, 4)).fit_transform(nk.read_dataset(folder, lazy=True).X)

        # In turns, and the best of each, as the disk is still busy with the new files at first.
        loading, reading, pooled = np.min([[seconds(job) for job in (load, read, pool)] for _ in range(2)], 0)
    print(
        f"Listing, masking and pooling {CUBES} TIFF files of {label(HYPERLEAF)} takes {pooled:.1f} s, which is "
        f"{pooled / loading:.2f} times as long as reading each sample of `nk.read_dataset`, from the page cache. It is "
        f"{pooled / reading:.2f} times as long as `nk.read_cube` of each file, which compares no headers."
    )


if __name__ == "__main__":
    run_parts(__doc__, painted_spectra, pooling)
