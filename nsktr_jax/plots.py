"""Pictures of a fitted estimator and of its predictions.

Each function draws on the matplotlib axes `ax`, or else on a new figure, and returns the axes.
`output` picks one of several targets, or one class of three or more. Modes and indices count from 0.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from .estimators.mode_scales import Scale, mode_scales
from .tensor.decomposition import dense

__all__ = [
    "plot_coefficients",
    "plot_confusion",
    "plot_convergence",
    "plot_factors",
    "plot_map",
    "plot_metric",
    "plot_predictions",
    "plot_tuning",
]

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SLANTED: dict[str, Any] = _LITERAL | {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_MOST_COMPONENTS = 10
_MOST_MARKERS = 40
_GAP = 3  # times the usual distance between bands
_MOST_COUNTS_WRITTEN = 16
_MOST_CLASSES = 200
_LONGEST_LABEL = 30


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot picks a window system, which a caller with axes of its own has no need of.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _shown(text: object) -> str:
    """A user's text, short, and free of characters that an SVG file cannot hold."""
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    return printable if len(printable) <= _LONGEST_LABEL else printable[: _LONGEST_LABEL - 1] + "…"


def _index(value: Any, count: int, name: str) -> int:
    if not (isinstance(value, numbers.Integral) and -count <= int(value) < count):
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {value!r}.")
    return int(value) % count


def _output(estimator: Any, output: int) -> int:
    check_is_fitted(estimator)
    return _index(output, len(estimator.models_), "output")


def _scale(estimator: Any, mode: int, wavelengths: ArrayLike | None) -> Scale:
    scales = mode_scales(estimator)
    if wavelengths is None and scales[-1].positions.dtype.kind == "i":
        wavelengths = estimator.metadata_.get("wavelengths")
    if wavelengths is None or mode < len(scales) - 1:
        return scales[mode]
    if np.shape(wavelengths) != (wanted := scales[-1].positions.shape):
        raise ValueError(f"The last mode has {wanted[0]} bands, but wavelengths has shape {np.shape(wavelengths)}.")
    return Scale("wavelength", np.asarray(wavelengths, float))


def _curves(ax: Axes, scale: Scale, values: np.ndarray) -> list:
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.set_xlabel(_shown(scale.title), **_LITERAL)
    positions = scale.positions
    if scale.labels and len(positions) <= _MOST_COUNTS_WRITTEN:
        ax.set_xticks(positions, list(map(_shown, scale.labels)), **_SLANTED)
    elif positions.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    # No line may cross bands that were left out.
    steps = abs(np.diff(positions))
    gaps = np.flatnonzero(steps > _GAP * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
    x, y = (np.insert(array.astype(float), gaps, np.nan, axis=0) for array in (positions, values))
    return ax.plot(x, y, marker="." if len(values) <= _MOST_MARKERS or len(gaps) else "", markersize=3)


def _effective(estimator: Any, output: int) -> np.ndarray:
    """The coefficients, with NaN for entries that were left out, where they have no effect."""
    coef, recipe = dense(estimator.models_[output]), getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    if recipe is None or not recipe.left_out or recipe.gaps.size != coef.size:
        return coef
    return np.where(recipe.gaps.reshape(coef.shape), np.nan, coef)


def plot_factors(
    estimator: Any,
    mode: int = -1,
    *,
    wavelengths: ArrayLike | None = None,
    output: int = 0,
    ax: Axes | None = None,
    effects: bool = False,
) -> Axes:
    """Draw one mode's factor, (I_d, R), as a line for each component, or for the first ten.

    Parameters
    ----------
    estimator : a fitted estimator
    mode : int
        By default the last, which in a cube holds the bands.
    wavelengths : array of shape (I_D,), optional
        Those of the last mode. By default, any that `nsktr fit` stored in the model.
    output : int
    ax : Axes, optional
    effects : bool
        Multiply each entry by the training samples' standard deviation there. A band that hardly varies may
        have a large coefficient, and yet little effect.
    """
    index = _output(estimator, output)
    if effects and estimator._spreads is None:
        raise ValueError("This model does not know its training samples' spread. Fit it again to draw effects.")
    factors = estimator.models_[index].factors
    mode = _index(mode, len(factors), "mode")
    scale = _scale(estimator, mode, wavelengths)
    ax = _axes(ax)
    spreads = estimator._spreads[mode][:, None] if effects else 1
    lines = _curves(ax, scale, np.asarray(factors[mode])[:, :_MOST_COMPONENTS] * spreads)
    ax.set_ylabel("factor × spread" if effects else "factor")
    if len(lines) > 1:
        names = [str(index + 1) for index in range(len(lines))]
        ax.legend(lines, names, title="component", fontsize="small", ncols=1 + len(lines) // 6)
    return ax


def plot_metric(
    estimator: Any, mode: int = -1, *, wavelengths: ArrayLike | None = None, output: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw which entries of one mode, (I_d,), the nonlinear part weighs.

    The line is the root of the metric's diagonal: the best kernel's root mean square slope along each entry,
    times the samples' spread there. Its highest point is 1. Classes share one metric.

    Parameters
    ----------
    estimator : an estimator that was fitted with `nonlinear=True`
    mode, wavelengths, output, ax : as for `plot_factors`
    """
    if (nonlinear := estimator._nonlinear_of(_output(estimator, output))) is None:
        reason = "no kernel improved on held-out samples" if estimator.nonlinear else "it lacks nonlinear=True"
        raise ValueError(f"This model is linear, as {reason}. So it has no metric to draw.")
    mode = _index(mode, len(nonlinear.slopes), "mode")
    scale = _scale(estimator, mode, wavelengths)
    _curves(ax := _axes(ax), scale, nonlinear.slopes[mode])
    ax.set_ylabel("weight in the metric")
    return ax


def plot_coefficients(
    estimator: Any,
    modes: Sequence[int] = (0, 1),
    *,
    wavelengths: ArrayLike | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coefficient tensor, (I_1, ..., I_D): a line for one mode, and otherwise a map.

    With three or more modes, each cell shows the coefficient of largest size along the other modes.
    Entries that were left out are grey.

    Parameters
    ----------
    estimator : a fitted estimator
    modes : pair of int
        The modes that run down and across the map.
    wavelengths : array of shape (I_D,), optional
        As for `plot_factors`.
    output : int
    ax : Axes, optional
    """
    index = _output(estimator, output)
    coef = _effective(estimator, index)
    if coef.ndim == 1:
        scale = _scale(estimator, 0, wavelengths)
        _curves(ax := _axes(ax), scale, coef)
        ax.set_ylabel("coefficient")
        return ax
    shown = [_index(mode, coef.ndim, "A mode") for mode in np.atleast_1d(modes).tolist()]
    if len(shown) != 2 or shown[0] == shown[1]:
        raise ValueError(f"modes must be two different modes, not {modes!r}.")
    scales = [_scale(estimator, mode, wavelengths) for mode in shown]
    others = tuple(range(2, coef.ndim))
    coef = np.moveaxis(coef, shown, (0, 1))
    highest, lowest = np.fmax.reduce(coef, others), np.fmin.reduce(coef, others)
    values = np.asarray(np.where(highest + lowest >= 0, highest, lowest))
    limit = float(np.nanmax(abs(values))) or 1.0
    ax = _axes(ax)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.7")
    image = ax.imshow(values, cmap=colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    for axis, scale in zip((ax.yaxis, ax.xaxis), scales, strict=True):
        # Cells stay equally wide where bands were left out, so the ticks look their wavelengths up.
        texts = {place: f"{position:.{4 if position < 1e4 else 7}g}" for place, position in enumerate(scale.positions)}
        texts |= {place: _shown(label).replace("$", r"\$") for place, label in enumerate(scale.labels or ())}
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axis.set_major_formatter(FuncFormatter(lambda place, _, texts=texts: texts.get(place, "")))
        axis.set_label_text(_shown(scale.title), **_LITERAL)
    ax.figure.colorbar(image, ax=ax, label="coefficient of largest size" if others else "coefficient")
    return ax


def plot_convergence(estimator: Any, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw `history_`, (sweeps,): the final fit's objective after each sweep.

    Parameters
    ----------
    estimator : a fitted estimator
    output : int
    ax : Axes, optional
    """
    index = _output(estimator, output)
    history = np.asarray(estimator.history_[index] if len(estimator.models_) > 1 else estimator.history_)
    ax = _axes(ax)
    ax.plot(np.arange(len(history)) + 1, history, marker="." if len(history) <= _MOST_MARKERS else "")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="sweep of the final fit", ylabel="objective")
    return ax


def plot_tuning(estimator: Any, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw `cv_results_`: each candidate's held-out RMSE or accuracy against its penalty's strength, by rank.

    The chosen candidate has a ring, and a bar for the standard deviation over the folds. If candidates
    have no strength, as under a fixed penalty, they stand in the order in which they were tried.

    Parameters
    ----------
    estimator : a fitted estimator that was tuned or cross-validated
    output : int
    ax : Axes, optional
    """
    index, results = _output(estimator, output), estimator.cv_results_
    if not np.any(rows := np.equal(results.get("output", []), index)):
        raise ValueError("This model was neither tuned nor cross-validated, so it has no tuning path.")
    measure = "score" if "score" in results else "loss"
    classes = is_classifier(estimator) and measure == "score"
    rank, strength, chosen = (results[name][rows] for name in ("rank", "strength", "chosen"))
    loss, spread = (results[name][rows] * (100 if classes else 1) for name in (measure, f"{measure}_std"))
    full = np.char.startswith(results["step"][rows], "full rank") if "step" in results else np.zeros(len(rank), bool)
    series = np.where(full, "full rank", np.char.add("rank ", rank.astype(str)))
    series = np.where(rank.astype(str) == "0", "kernel", series)
    final = results["step"][rows] == "final" if "step" in results else full
    ax = _axes(ax)
    if (strength > 0).all():
        position = strength
        ax.set(xscale="log", xlabel="strength of the penalty")
    else:
        position = np.arange(len(loss)) + 1
        ax.set_xlabel("candidate")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    for name in dict.fromkeys(series[~final].tolist()):
        shown = (series == name) & ~final
        ax.plot(position[shown], loss[shown], "o", markersize=4, alpha=0.7, label=name)
    ring: dict[str, Any] = {"markersize": 11, "markerfacecolor": "none", "linewidth": 1, "capsize": 3}
    ax.errorbar(position[chosen], loss[chosen], spread[chosen], fmt="ko", label="chosen", **ring)
    finite = loss[np.isfinite(loss)]
    if len(finite) and finite.max() > 10 * finite.min() > 0:
        ax.set_yscale("log")
    ax.set_ylabel("held-out " + ("loss" if measure == "loss" else "accuracy (%)" if classes else "RMSE"))
    ax.legend(fontsize="small")
    return ax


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
    ax, ends = _axes(ax), [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    many = len(x) > 500
    ax.scatter(x, y, s=6 if many else 16, alpha=0.4 if many else 0.7, linewidths=0, rasterized=many, zorder=2)
    _label_predictions(ax, name)
    return ax


def _label_predictions(ax: Axes, name: str) -> None:
    ax.set_xlabel(f"observed {_shown(name)}".strip(), **_LITERAL)
    ax.set_ylabel(f"predicted {_shown(name)}".strip(), **_LITERAL)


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
    if len(classes) > _MOST_CLASSES:
        raise ValueError(f"A confusion matrix shows at most {_MOST_CLASSES} classes, not {len(classes)}.")


def draw_confusion(classes: np.ndarray, counts: np.ndarray, ax: Axes | None) -> Axes:
    """As `plot_confusion`, from the counts."""
    _check_few(classes)
    ax, labels = _axes(ax), [_shown(label) for label in classes]
    image = ax.imshow(counts, cmap="Blues", vmin=0, interpolation="nearest")
    ax.set_xticks(range(len(labels)), labels, **(_SLANTED if len("".join(labels)) > 24 else _LITERAL))
    ax.set_yticks(range(len(labels)), labels, **_LITERAL)
    ax.set(xlabel="predicted", ylabel="observed")
    if len(classes) > _MOST_COUNTS_WRITTEN:
        ax.figure.colorbar(image, ax=ax, label="samples")
        return ax
    size = "medium" if len(classes) <= 6 else "x-small" if len(classes) <= 10 else 4.5
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if count > 0.6 * counts.max() else "black"
        ax.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=size)
    return ax


def class_colours(classes: np.ndarray, given: Mapping[Any, Sequence[int]]) -> np.ndarray:
    """A colour for each class, (classes, 3), unless it is `given` one. Neighbours in the order differ in hue."""
    if (count := len(classes)) <= 20:
        usual = colormaps["tab20"](np.r_[0:20:2, 1:20:2][:count])[:, :3]
    else:
        usual = colormaps["turbo"](np.arange(count) * 0.618034 % 1)[:, :3]
    return np.array([given.get(label, 255 * one) for label, one in zip(classes.tolist(), usual, strict=True)]) / 255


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
    ax, (rows, columns) = _axes(ax), size or values.shape
    placing: dict[str, Any] = {"interpolation": "nearest", "extent": (-0.5, columns - 0.5, rows - 0.5, -0.5)}
    ax.set(xlabel="column", ylabel="row")
    if classes is None:
        valid = values[np.isfinite(values)]
        # A few extreme pixels would leave the rest one colour.
        low, high = np.percentile(valid, [0.5, 99.5]) if len(valid) else (0, 1)
        image = ax.imshow(values, vmin=low, vmax=high, **placing)
        ax.figure.colorbar(image, ax=ax, extend="both").set_label(_shown(name), **_LITERAL)
        return ax
    labels = np.asarray(classes)
    codes, colours = np.searchsorted(labels, values).clip(max=len(labels) - 1), class_colours(labels, legend[1])
    missing = labels[codes] != values
    ax.imshow(np.ma.masked_array(codes, missing), ListedColormap(colours), vmin=-0.5, vmax=len(labels) - 0.5, **placing)
    keys = [Patch(color=colour) for colour in colours] + [Patch(facecolor="white", edgecolor="0.5")] * bool(
        missing.any()
    )
    texts = [*(_shown(legend[0].get(label, label)) for label in labels), "no data"][: len(keys)]
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0, "frameon": False}
    drawn = ax.legend(keys, texts, title=_shown(name), fontsize="small", ncols=1 + len(keys) // 13, **beside)
    for text in (*drawn.get_texts(), drawn.get_title()):
        text.set(**_LITERAL)
    return ax
