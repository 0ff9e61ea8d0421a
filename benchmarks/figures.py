"""The manual's pictures: the model, the factors of a real fit, and a map."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nsktr_jax as nk
from harness import DATA, OUT

SUGAR = {"emission": np.linspace(275, 560, 571), "excitation": np.array([340, 325, 305, 290, 255, 240, 230])}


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


def factors(path: Path) -> None:
    """The modes of a fit of the sugar landscapes, if `convert.py` has made their file."""
    data = np.load(DATA / "sugar_ash.npz")
    fitted = nk.KruskalRegressor(2).fit(data["X"], data["y"], groups=data["groups"])
    figure, panels = plt.subplots(1, 2, figsize=(9, 2.8), width_ratios=(3, 1), layout="constrained")
    for panel, factor, (name, nm) in zip(panels, fitted.factors_, SUGAR.items(), strict=True):
        panel.plot(nm, factor, marker="." * (len(nm) < 20))
        panel.set(xlabel=f"{name} (nm)", ylabel="factor")
    figure.savefig(path, dpi=90)


def pines_map(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "nsktr_jax", "demo", "pines"], cwd=folder, check=True, stdout=sys.stderr)
        shutil.copy(Path(folder, "pines/map.png"), path)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    model(OUT / "model.png")
    factors(OUT / "factors.png")
    pines_map(OUT / "pines.png")
