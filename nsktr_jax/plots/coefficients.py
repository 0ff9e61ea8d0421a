"""Pictures of a whole coefficient tensor, and of what a nonlinear part weighs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from ..tensor.decomposition import dense
from .drawing import (
    LITERAL,
    as_label,
    axes_or_new,
    checked_index,
    draw_curves,
    model_and_output,
    scale_of,
)


def _effective(estimator: Any, output: int) -> np.ndarray:
    """The coefficients, with NaN for entries that were left out, where they have no effect."""
    coef, recipe = dense(estimator.models_[output]), getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    if recipe is None or not recipe.left_out or recipe.gaps.size != coef.size:
        return coef
    return np.where(recipe.gaps.reshape(coef.shape), np.nan, coef)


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
    estimator, index = model_and_output(estimator, output)
    coef = _effective(estimator, index)
    if coef.ndim == 1:
        scale = scale_of(estimator, 0, wavelengths)
        draw_curves(ax := axes_or_new(ax), scale, coef)
        ax.set_ylabel("coefficient")
        return ax
    shown = [checked_index(mode, coef.ndim, "A mode") for mode in np.atleast_1d(modes).tolist()]
    if len(shown) != 2 or shown[0] == shown[1]:
        raise ValueError(f"modes must be two different modes, not {modes!r}.")
    scales = [scale_of(estimator, mode, wavelengths) for mode in shown]
    others = tuple(range(2, coef.ndim))
    coef = np.moveaxis(coef, shown, (0, 1))
    highest, lowest = np.fmax.reduce(coef, others), np.fmin.reduce(coef, others)
    values = np.asarray(np.where(highest + lowest >= 0, highest, lowest))
    limit = float(np.nanmax(abs(values))) or 1.0
    ax = axes_or_new(ax)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.7")
    image = ax.imshow(values, cmap=colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    for axis, scale in zip((ax.yaxis, ax.xaxis), scales, strict=True):
        # Cells stay equally wide where bands were left out, so the ticks look their wavelengths up.
        texts = {place: f"{position:.{4 if position < 1e4 else 7}g}" for place, position in enumerate(scale.positions)}
        texts |= {place: as_label(label).replace("$", r"\$") for place, label in enumerate(scale.labels or ())}
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axis.set_major_formatter(FuncFormatter(lambda place, _, texts=texts: texts.get(place, "")))
        axis.set_label_text(as_label(scale.title), **LITERAL)
    ax.figure.colorbar(image, ax=ax, label="coefficient of largest size" if others else "coefficient")
    return ax


def plot_metric(
    estimator: Any, mode: int = -1, *, wavelengths: ArrayLike | None = None, output: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw which entries of one mode, (I_d,), the nonlinear part weighs.

    The line is the root of the metric's diagonal: the best kernel's root mean square slope along each entry,
    times the samples' spread there. Its highest point is 1. Classes share one metric.

    Parameters
    ----------
    estimator : an estimator with a nonlinear part
        If `nonlinear=True` found no kernel that helps, a `ValueError` says so.
    mode, wavelengths, output, ax : as for `plot_factors`
    """
    estimator, index = model_and_output(estimator, output)
    if (nonlinear := estimator._nonlinear_of(index)) is None:
        reason = "no kernel improved on held-out samples" if estimator.nonlinear else "it lacks nonlinear=True"
        raise ValueError(f"This model is linear, as {reason}. So it has no metric to draw.")
    mode = checked_index(mode, len(nonlinear.slopes), "mode")
    scale = scale_of(estimator, mode, wavelengths)
    draw_curves(ax := axes_or_new(ax), scale, nonlinear.slopes[mode])
    ax.set_ylabel("weight in the metric")
    return ax
