"""What all the plots share: axes, labels, colours, and curves along a mode."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..estimators.mode_scales import Scale, mode_scales
from ..estimators.pipelines import fitted_estimator

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
SLANTED: dict[str, Any] = LITERAL | {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
MOST_MARKERS = 40
_GAP = 3  # times the usual distance between bands
MOST_WRITTEN = 16
_LONGEST_LABEL = 30


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot picks a window system, which a caller with axes of its own has no need of.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def as_label(text: object) -> str:
    """A user's text, short, and free of characters that an SVG file cannot hold."""
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    return printable if len(printable) <= _LONGEST_LABEL else printable[: _LONGEST_LABEL - 1] + "…"


def checked_index(value: Any, count: int, name: str) -> int:
    if not (isinstance(value, numbers.Integral) and -count <= int(value) < count):
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {value!r}.")
    return int(value) % count


def model_and_output(given: Any, output: int) -> tuple[Any, int]:
    """The fitted estimator, out of any pipeline, and the checked index of one of its outputs."""
    estimator = fitted_estimator(given)
    return estimator, checked_index(output, len(estimator.models_), "output")


def scale_of(estimator: Any, mode: int, wavelengths: ArrayLike | None) -> Scale:
    scales = mode_scales(estimator)
    if wavelengths is None and scales[-1].is_counted:
        wavelengths = estimator.metadata_.get("wavelengths")
    if wavelengths is None or mode < len(scales) - 1:
        return scales[mode]
    if np.shape(wavelengths) != (wanted := scales[-1].positions.shape):
        raise ValueError(f"The last mode has {wanted[0]} bands, but wavelengths has shape {np.shape(wavelengths)}.")
    return Scale("wavelength", np.asarray(wavelengths, float))


def draw_curves(ax: Axes, scale: Scale, values: np.ndarray) -> list:
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.set_xlabel(as_label(scale.title), **LITERAL)
    positions = scale.positions
    if scale.labels and len(positions) <= MOST_WRITTEN:
        ax.set_xticks(positions, list(map(as_label, scale.labels)), **SLANTED)
    elif scale.is_counted:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    positions, values = with_gaps(scale, values)
    has_markers = len(values) <= MOST_MARKERS or np.isnan(positions).any()
    return ax.plot(positions, values, marker="." if has_markers else "", markersize=3)


def with_gaps(scale: Scale, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions and the values, with NaN where bands were left out, so that no line crosses those."""
    steps = abs(np.diff(scale.positions))
    gaps = np.flatnonzero(steps > _GAP * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
    return np.insert(scale.positions.astype(float), gaps, np.nan), np.insert(values.astype(float), gaps, np.nan, axis=0)


def draw_key(ax: Axes, colours: Sequence[Any], labels: Sequence[Any], title: str) -> None:
    """A legend of classes, beside the axes."""
    keys = [Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5) for colour in colours]
    texts = [as_label(label) for label in labels]
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0, "frameon": False}
    drawn = ax.legend(keys, texts, title=as_label(title), fontsize="small", ncols=1 + len(keys) // 13, **beside)
    for text in (*drawn.get_texts(), drawn.get_title()):
        text.set(**LITERAL)


def class_colours(classes: np.ndarray, given: Mapping[Any, Sequence[int]]) -> np.ndarray:
    """A colour for each class, (classes, 3), unless it is `given` one. Neighbours in the order differ in hue."""
    if (count := len(classes)) <= 20:
        usual = colormaps["tab20"](np.r_[0:20:2, 1:20:2][:count])[:, :3]
    else:
        usual = colormaps["turbo"](np.arange(count) * 0.618034 % 1)[:, :3]
    return np.array([given.get(label, 255 * one) for label, one in zip(classes.tolist(), usual, strict=True)]) / 255
