"""Pictures of predictions: against what was observed, and as a map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .drawing import (
    LITERAL,
    MOST_WRITTEN,
    SLANTED,
    as_label,
    axes_or_new,
    class_colours,
    draw_key,
)

MOST_CLASSES = 200


def _paired(observed: ArrayLike, predicted: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(observed), np.asarray(predicted)
    if first.ndim != 1 or first.shape != second.shape or not len(first):
        raise ValueError(f"observed and predicted must both have shape (N,), not {first.shape} and {second.shape}.")
    if any(array.dtype.kind == "f" and not np.isfinite(array).all() for array in (first, second)):
        raise ValueError("observed and predicted must be free of NaN and infinity.")
    return first, second


def plot_predictions(observed: ArrayLike, predicted: ArrayLike, *, name: str = "", ax: Axes | None = None) -> Axes:
    """Draw predicted against observed numbers, with the line on which they agree.

    Parameters
    ----------
    observed, predicted : arrays of shape (N,)
    name : str
        What the numbers are, for the axis labels.
    ax : Axes, optional
    """
    x, y = _paired(np.asarray(observed, float), np.asarray(predicted, float))
    ax, ends = axes_or_new(ax), [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    many = len(x) > 500
    ax.scatter(x, y, s=6 if many else 16, alpha=0.4 if many else 0.7, linewidths=0, rasterized=many, zorder=2)
    _label_predictions(ax, name)
    return ax


def _label_predictions(ax: Axes, name: str) -> None:
    ax.set_xlabel(f"observed {as_label(name)}".strip(), **LITERAL)
    ax.set_ylabel(f"predicted {as_label(name)}".strip(), **LITERAL)


def draw_bins(counts: np.ndarray, start: float, width: float, name: str, ax: Axes) -> None:
    """As `plot_predictions`, from counts in square bins by observed and predicted value."""
    edges = start + width * np.arange(len(counts) + 1)
    mesh = ax.pcolormesh(edges, edges, counts.T, cmap="Blues", vmin=0)
    ax.plot(edges[[0, -1]], edges[[0, -1]], color="0.6", linewidth=1)
    ax.figure.colorbar(mesh, ax=ax, label="samples", ticks=MaxNLocator(integer=True))
    _label_predictions(ax, name)


def plot_confusion(observed: ArrayLike, predicted: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw how many samples of each observed class (down) were given each predicted class (across).

    Parameters
    ----------
    observed, predicted : arrays of shape (N,), with at most 200 different labels of any type
    ax : Axes, optional
    """
    classes, codes = np.unique(np.concatenate(_paired(observed, predicted)), return_inverse=True)
    _check_few(classes)
    counts = np.zeros((len(classes), len(classes)), int)
    np.add.at(counts, tuple(codes.reshape(2, -1)), 1)
    return draw_confusion(classes, counts, ax)


def _check_few(classes: np.ndarray) -> None:
    if len(classes) > MOST_CLASSES:
        raise ValueError(f"A confusion matrix shows at most {MOST_CLASSES} classes, not {len(classes)}.")


def draw_confusion(classes: np.ndarray, counts: np.ndarray, ax: Axes | None) -> Axes:
    """As `plot_confusion`, from the counts."""
    _check_few(classes)
    ax, labels = axes_or_new(ax), [as_label(label) for label in classes]
    image = ax.imshow(counts, cmap="Blues", vmin=0, interpolation="nearest")
    ax.set_xticks(range(len(labels)), labels, **(SLANTED if len("".join(labels)) > 18 else LITERAL))
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set(xlabel="predicted", ylabel="observed")
    if len(classes) > MOST_WRITTEN:
        ax.figure.colorbar(image, ax=ax, label="samples")
        return ax
    size = "medium" if len(classes) <= 6 else "x-small" if len(classes) <= 10 else 4.5
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if count > 0.6 * counts.max() else "black"
        ax.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=size)
    return ax


def plot_map(
    values: ArrayLike,
    classes: ArrayLike | None = None,
    *,
    name: str = "",
    size: Sequence[int] | None = None,
    ax: Axes | None = None,
    legend: tuple[Mapping[Any, str], Mapping[Any, Sequence[int]]] = ({}, {}),
) -> Axes:
    """Draw the result of `predict_map` with a legend or a colour bar. Pixels with no data stay white.

    Parameters
    ----------
    values : array of shape (rows, columns)
    classes : the classifier's `classes_`, if the values are labels
    name : str
        What the values are.
    size : the scene's rows and columns, if `values` holds only every n-th pixel
    ax : Axes, optional
    legend : two dicts, from some of the classes to their names, and to their colours as three bytes
    """
    if (values := np.asarray(values)).ndim != 2:
        raise ValueError(f"A map has shape (rows, columns), not {values.shape}.")
    ax, (rows, columns) = axes_or_new(ax), size or values.shape
    placing: dict[str, Any] = {"interpolation": "nearest", "extent": (-0.5, columns - 0.5, rows - 0.5, -0.5)}
    ax.set(xlabel="column", ylabel="row")
    if classes is None:
        valid = values[np.isfinite(values)]
        # A few extreme pixels would leave the rest one colour.
        low, high = np.percentile(valid, [0.5, 99.5]) if len(valid) else (0, 1)
        image = ax.imshow(values, vmin=low, vmax=high, **placing)
        ax.figure.colorbar(image, ax=ax, extend="both").set_label(as_label(name), **LITERAL)
        return ax
    labels = np.asarray(classes)
    codes, colours = np.searchsorted(labels, values).clip(max=len(labels) - 1), class_colours(labels, legend[1])
    missing = labels[codes] != values
    ax.imshow(np.ma.masked_array(codes, missing), ListedColormap(colours), vmin=-0.5, vmax=len(labels) - 0.5, **placing)
    keys = [(colour, legend[0].get(label, label)) for colour, label in zip(colours, labels, strict=True)]
    if missing.any():
        keys.append(("white", "no data"))
    draw_key(ax, [colour for colour, _ in keys], [text for _, text in keys], name)
    return ax
