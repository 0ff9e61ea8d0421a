"""Pictures of a model's components: their weights beside the loading, and the samples' scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from ..estimators.components.arrangement import column_sizes
from ..estimators.components.loadings import by_mode
from ..estimators.mode_scales import Scale
from ..estimators.uncertainty.result import BootstrapResult
from ..evaluation.scores import label_texts
from ..tensor.outputs import longest_mode
from .drawing import (
    LITERAL,
    as_label,
    axes_or_new,
    checked_index,
    class_colours,
    draw_curves,
    draw_key,
    model_and_output,
    scale_of,
    with_gaps,
)

_MOST_COMPONENTS = 10
_GREY = "0.72"
# A nearly flat curve would otherwise lie on the frame.
_MARGIN = 1.05


def plot_factors(
    estimator: Any,
    mode: int = -1,
    *,
    wavelengths: ArrayLike | None = None,
    output: int = 0,
    ax: Axes | None = None,
    effects: bool = False,
    bands: BootstrapResult | None = None,
) -> Axes:
    """Draw one mode's weights, (I_d, R), as a line for each live component up to ten, and its loading in grey.

    The weights are what a sample is multiplied by, so they also cancel whatever disturbs the signal. The loading is
    how the samples change with the model's output, so it shows what the model responds to. It has the right-hand
    axis, and is this mode's part of the outer product that is nearest to `loadings_`.

    Parameters
    ----------
    estimator : a fitted estimator
    mode : int
        By default the last, which in a cube holds the bands.
    wavelengths : array of shape (I_D,), optional
        Those of the last mode. By default, any that the training files gave.
    output : int
    ax : Axes, optional
    effects : bool
        Multiply each entry by the training samples' standard deviation there, and leave the loading out. A band that
        hardly varies may have a large weight, and yet little effect.
    bands : the result of `bootstrap`, optional
        Shade each component's band, and give its congruence in the legend.
    """
    estimator, index = model_and_output(estimator, output)
    mode = checked_index(mode, len(estimator.models_[index].factors), "mode")
    return draw_factors(estimator, mode, [index], wavelengths=wavelengths, effects=effects, bands=bands, ax=ax)


def draw_factors(
    estimator: Any,
    mode: int,
    outputs: Sequence[int],
    *,
    ax: Axes | None,
    wavelengths: ArrayLike | None = None,
    effects: bool = False,
    bands: BootstrapResult | None = None,
) -> Axes:
    """As `plot_factors`, for outputs that share this factor. Each has its own loading."""
    if effects and estimator._spreads is None:
        raise ValueError("This model does not know its training samples' spread. Fit it again to draw effects.")
    if bands is not None and [one.lower.shape for one in bands.factors] != [one.shape for one in estimator.factors_]:
        raise ValueError("bands must be the result of a bootstrap of this estimator, but has other shapes.")
    models = [estimator.models_[output] for output in outputs]
    sizes = column_sizes(models)[mode]
    shown = np.flatnonzero(sizes > 0)[:_MOST_COMPONENTS]
    spreads = estimator._spreads[mode][:, None] if effects else 1
    scale, ax = scale_of(estimator, mode, wavelengths), axes_or_new(ax)

    lines = draw_curves(ax, scale, np.asarray(models[0].factors[mode])[:, shown] * spreads)
    names = [str(component + 1) for component in shown]
    for line, component in zip(lines, shown, strict=True):
        line.set_color(f"C{component}")
    is_raised = estimator._is_raised() and mode == longest_mode(models[0].shape)
    ax.set_ylabel("weight" + " × spread" * effects + ", raised to be nonnegative" * is_raised)

    if bands is not None:
        own = () if len(estimator.models_) == 1 else outputs[0]
        lower, upper = (end[own][:, shown] * spreads for end in bands.factors[mode])
        for line, low, high in zip(lines, lower.T, upper.T, strict=True):
            positions, ends = with_gaps(scale, np.stack([low, high], 1))
            ax.fill_between(positions, *ends.T, color=line.get_color(), alpha=0.2, linewidth=0)
        if not estimator._tucker:
            congruences = bands.congruence[own][shown]
            names = [f"{name} (congruence {value:.2f})" for name, value in zip(names, congruences, strict=True)]

    names = [f"component {name}" if len(shown) <= 3 else name for name in names]
    if estimator.loadings_ is not None and not effects:
        loadings = estimator.loadings_.reshape(-1, *models[0].shape)
        lines.append(_draw_loadings(ax, scale, [by_mode(loadings[output]).curves[mode] for output in outputs]))
        names.append("loading" if len(outputs) == 1 else "loadings")
    if len(lines) > 1 or bands is not None:
        columns = 2 if bands is not None else 6 if len(shown) > 3 else 4
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
        ax.legend(
            lines, names, fontsize="small", ncols=columns, frameon=False, handlelength=1.2, columnspacing=1, **above
        )
    return ax


def _draw_loadings(ax: Axes, scale: Scale, curves: Sequence[np.ndarray]) -> Line2D:
    """Behind the weights, on an axis of their own whose zero is level with theirs."""
    beside: Any = ax.twinx()
    lines = beside.plot(*with_gaps(scale, np.stack(curves, 1)), color=_GREY, linewidth=4 if len(curves) == 1 else 1)
    beside.set_ylabel("loading", color="0.4")
    beside.tick_params(axis="y", colors="0.4")
    ax.set_zorder(beside.get_zorder() + 1)
    ax.patch.set_visible(False)

    limits = np.array([one.get_ylim() for one in (ax, beside)])
    reaches = abs(limits).max(1, keepdims=True)
    shares = limits / reaches
    for one, reach in zip((ax, beside), reaches[:, 0], strict=True):
        one.set_ylim(_MARGIN * reach * shares.min(), _MARGIN * reach * shares.max())
    return lines[0]


def plot_scores(
    estimator: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    components: Sequence[int] | None = None,
    output: int = 0,
    name: str = "y",
    ax: Axes | None = None,
) -> Axes:
    """Draw each sample's scores on two components, as `transform` gives them, coloured by its target.

    One component is drawn against a regressor's numeric y, and otherwise against the samples' order.

    Parameters
    ----------
    estimator : a fitted estimator
    X : array of shape (N, I_1, ..., I_D)
    y : array of shape (N,), or (N, K) for K targets, optional
        Any other numbers or names will do too, such as each sample's cultivar. A classifier takes them for labels.
    components : one or two ints, optional
        By default the first two live ones.
    output : int
    name : str
        What y is.
    ax : Axes, optional
    """
    estimator, index = model_and_output(estimator, output)
    scores = np.asarray(estimator.transform(X))
    scores = scores if scores.ndim == 2 else scores[:, index]
    if components is None:
        chosen = np.flatnonzero(scores.any(0))[:2].tolist() or [0]
    else:
        chosen = [checked_index(one, scores.shape[1], "A component") for one in np.atleast_1d(components).tolist()]
    if len(chosen) not in (1, 2):
        raise ValueError(f"components must be one or two, not {components!r}.")
    target = None if y is None else _target(estimator, y, index, len(scores))
    has_labels = target is not None and (is_classifier(estimator) or target.dtype.kind not in "iuf")

    ax = axes_or_new(ax)
    titles = [f"score on component {component + 1}" for component in chosen]
    across, up = scores[:, chosen[0]], scores[:, chosen[-1]]
    if len(chosen) == 1:
        if target is None or has_labels:
            across, titles = np.arange(len(up)) + 1, ["sample", *titles]
        else:
            across, titles = target, [as_label(name), *titles]
    ax.set_xlabel(titles[0], **LITERAL)
    ax.set_ylabel(titles[1])

    dots: dict[str, Any] = {"s": 16, "linewidths": 0, "alpha": 0.8}
    if target is None:
        ax.scatter(across, up, **dots)
    elif has_labels:
        labels, codes = np.unique(target, return_inverse=True)
        colours = class_colours(labels, {})
        ax.scatter(across, up, c=colours[codes], **dots)
        draw_key(ax, list(colours), label_texts(labels).tolist(), name)
    else:
        points = ax.scatter(across, up, c=target, **dots)
        ax.figure.colorbar(points, ax=ax).set_label(as_label(name), **LITERAL)
    return ax


def _target(estimator: Any, y: ArrayLike, output: int, count: int) -> np.ndarray:
    target = np.asarray(y)
    if target.shape == (count, len(estimator.models_)):
        target = target[:, output]
    if target.shape != (count,):
        raise ValueError(f"X has {count} samples, but y has shape {np.shape(y)}.")
    return target
