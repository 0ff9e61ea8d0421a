"""The manual's pictures: the model, what the method does, and a map."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from tensorly.datasets import load_indian_pines

import nsktr_jax as nk
from harness import OUT, error, pines
from nsktr_jax import plots

# Classes of Indian Pines.
GREEN, TILLED = (5, 6, 14), (2, 3, 10, 11)


def model(path: Path) -> None:
    """A coefficient matrix as the sum of two outer products, each with its factors drawn along its sides."""
    t = np.linspace(0, 1, 60)
    rows = [1.0 * (abs(t - 0.3) < 0.15) + 0.4 * (abs(t - 0.58) < 0.13), 1.0 * (abs(t - 0.8) < 0.1)]
    columns = [np.exp(-(((t - 0.3) / 0.12) ** 2)), np.exp(-(((t - 0.7) / 0.2) ** 2))]
    parts = [np.outer(*pair) for pair in zip(rows, columns, strict=True)]
    figure = plt.figure(figsize=(9, 2.5))
    for left, picture, sign in zip((0.04, 0.42, 0.78), (sum(parts), *parts), ("", "=", "+"), strict=True):
        panel = figure.add_axes((left, 0.1, 0.2, 0.68), xticks=[], yticks=[])
        panel.imshow(picture, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        figure.text(left - 0.11, 0.44, sign, size=26, ha="center", va="center")
        if not sign:
            panel.set(title="coefficients B", xlabel="wavelength", ylabel="position")
    for left, row, column, name in zip((0.42, 0.78), rows, columns, "₁₂", strict=True):
        for place, x, y in (((left, 0.8, 0.2, 0.16), t, column), ((left - 0.055, 0.1, 0.05, 0.68), -row, -t)):
            side = figure.add_axes(place)
            side.plot(x, y, clip_on=False)
            side.margins(0)
            side.axis("off")
        figure.text(left + 0.1, 0.02, f"a{name} (steps) ∘ b{name} (smooth)", ha="center")
    figure.savefig(path, dpi=90)


def _planted(panels: np.ndarray) -> None:
    steps = np.arange(48)

    def run(first: int, last: int) -> np.ndarray:
        return 1.0 * ((first <= steps) & (steps < last))

    signal = np.outer(run(6, 14) + 0.5 * run(14, 24), run(6, 30)) + 0.8 * np.outer(run(30, 42), run(24, 42))
    X, y = map(np.asarray, nk.simulate(jax.random.key(0), signal.astype("f4"), 400))
    estimates = {
        "least squares": np.linalg.lstsq(X.reshape(len(X), -1), y)[0].reshape(signal.shape),
        "NS-KTR": nk.KruskalRegressor(2, "fused", nonneg=True).fit(X, y).coef_,
    }
    titled = {f"{name}: error {error(coef, signal):.2f}": coef for name, coef in estimates.items()}
    for panel, (title, coef) in zip(panels, ({"planted signal": signal} | titled).items(), strict=True):
        panel.imshow(coef, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])


def _green_cover(panel: Axes) -> None:
    """Grass and woods against corn and soybeans, which had hardly come up when the scene was taken."""
    cube, truth = pines()
    centres = np.argwhere(np.isin(truth, GREEN + TILLED)[1:-1, 1:-1])[::9]
    X = np.array([cube[row : row + 3, column : column + 3] for row, column in centres], "f4") / 1000
    is_green = np.isin(truth[tuple(centres.T + 1)], GREEN)
    squares = centres // 29 @ [5, 1]  # neighbours are alike, so the folds hold out whole squares of the scene
    fitted = nk.KruskalClassifier(1, ["ridge", "ridge", "fused"]).fit(X, is_green, groups=squares)
    plots.plot_factors(fitted, wavelengths=load_indian_pines().ticks[1], ax=panel)
    panel.set_xlabel("wavelength (nm)")


def overview(path: Path) -> None:
    figure = plt.figure(figsize=(9, 6), layout="constrained")
    above, below = figure.subfigures(2)
    _planted(above.subplots(1, 3))
    _green_cover(below.subplots())
    figure.savefig(path, dpi=90)


def pines_map(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "nsktr_jax", "demo", "pines"], cwd=folder, check=True, stdout=sys.stderr)
        shutil.copy(Path(folder, "pines/map.png"), path)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    model(OUT / "model.png")
    overview(OUT / "overview.png")
    pines_map(OUT / "pines.png")
