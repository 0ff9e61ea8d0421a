"""The data behind tests/fixtures/version_1, whose models and predictions were written by commit 823c443."""

import numpy as np

COMMANDS = {
    "standardized": "--target y --rank 1 --standardize",
    "resampled": "--target y --rank 1 --resample 0.5",
    "resampled_standardized": "--target y --rank 1 --resample 0.5 --standardize --bands 1-4",
    "classes": "--target grade --rank 1 --standardize",
    "covariates": "--target y --rank 1 --covariate site",
    "tucker": "--target y --model tucker --rank 2,2,1",
}
HEADER = (
    "ENVI\nlines = 4\nsamples = 6\nbands = 6\ndata type = 12\ninterleave = bip\nbyte order = 0\n"
    "reflectance scale factor = 10000\nwavelength units = Wavenumber\nwavelength = {4000,4100,4200,4300,4400,4500}\n"
)


def write_cubes(root):
    """Scaled ENVI cubes in wavenumbers, which that release took as they are stored."""
    rng = np.random.RandomState(0)
    X, site = rng.randint(400, 600, (48, 4, 6, 6)).astype("<u2"), np.arange(48) % 2
    y = (X[:, :2, :, 1:4] - 500.0).sum((1, 2, 3)) / 100 + site
    (root / "cubes").mkdir(exist_ok=True)
    for index, cube in enumerate(X):
        cube.tofile(root / f"cubes/s{index:02}.img")
        (root / f"cubes/s{index:02}.hdr").write_text(HEADER)
    grades = np.array(["a", "b", "c"])[np.argsort(np.argsort(y)) // 16]
    rows = [f"s{index:02},{y[index]},{grades[index]},{'EW'[site[index]]}" for index in range(48)]
    (root / "labels.csv").write_text("\n".join(["id,y,grade,site", *rows]))
    return X, y, site
