"""The manual's pictures: the model, and planted signals beside what each method recovers of them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nsktr_jax as nk
from harness import OUT, error, observe
from table1 import METHODS, estimator


def model(path: Path) -> None:
    """A coefficient matrix as the sum of two outer products, each with its factors drawn along its sides."""
    t = np.linspace(0, 1, 60)
    rows = [1.0 * (abs(t - 0.3) < 0.15) + 0.4 * (abs(t - 0.58) < 0.13), 1.0 * (abs(t - 0.8) < 0.1)]
    columns = [np.exp(-(((t - 0.3) / 0.12) ** 2)), np.exp(-(((t - 0.7) / 0.2) ** 2))]
    parts = [np.outer(*own) for own in zip(rows, columns, strict=True)]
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


def recovered(signals: dict[str, np.ndarray], methods: list[str], path: Path) -> None:
    """A signal with three modes is shown summed over its last."""
    figure, panels = plt.subplots(
        len(signals), 1 + len(methods), figsize=(1.6 * len(methods) + 1.6, 7), layout="constrained"
    )
    for row, (name, signal) in zip(panels, signals.items(), strict=True):
        X, y = observe(signal, 500 if signal.ndim == 2 else 750, np.random.default_rng(0))
        found = {method: estimator(method, 1 if name == "floor" else 2).fit(X, y).coef_ for method in methods}
        pictures = {name.replace("_", " "): signal} | {
            f"{key}: {error(own, signal):.2f}": own for key, own in found.items()
        }
        for panel, (title, picture) in zip(row, pictures.items(), strict=True):
            panel.imshow(np.atleast_3d(picture).sum(2), vmin=0, vmax=np.atleast_3d(signal).sum(2).max())
            panel.set_title(title, fontsize=10)
            panel.axis("off")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    model(OUT / "model.png")
    recovered(
        {name: nk.make_signal(name) for name in ("gradient", "floor", "wave", "fading_cross")},
        list(METHODS),
        OUT / "recovered.png",
    )
