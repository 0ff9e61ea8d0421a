"""Refuses masked and missing values, which a conversion to an array would turn into ordinary ones."""

import numbers
from typing import Any

import jax
import numpy as np

_NEVER_MISSING = {bool, int, str, bytes}
# By name, so that pandas need not be imported.
_MARKERS = {"NoneType", "NAType", "NaTType"}


def _is_lazy(values: Any) -> bool:
    """Whether these are numbers on a device or on disk, which are not to be fetched whole."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    return isinstance(values, jax.Array) or (hasattr(values, "chunks") and kind in "biuf")


def _first(flags: Any, word: str) -> tuple[int, str] | None:
    flags = np.atleast_1d(flags)
    return (int(np.unravel_index(np.argmax(flags), flags.shape)[0]), word) if flags.any() else None


def _gap(values: Any) -> tuple[int, str] | None:
    """The first sample that lacks a value, and whether that is "masked" or "missing"."""
    if type(values).__name__ in _MARKERS:
        return 0, "missing"
    if isinstance(values, numbers.Number | np.generic):
        return (0, "missing") if values != values else None
    if isinstance(values, list | tuple):
        kinds = set(map(type, values))
        if kinds <= _NEVER_MISSING or (kinds == {float} and (total := sum(values)) == total):
            return None
        return next(((sample, gap[1]) for sample, item in enumerate(values) if (gap := _gap(item))), None)
    if _is_lazy(values) or not hasattr(values, "__array__"):
        return None
    array = np.asanyarray(values)
    if np.ma.is_masked(array):
        return _first(np.ma.getmaskarray(array), "masked")
    if array.dtype.kind in "OT":
        return _gap(np.atleast_1d(array).tolist())
    # Data frames hand their nulls over as NaN. In a NumPy array NaN stays in sight, and is left to the caller.
    if array.dtype.kind in "mM" or (array.dtype.kind == "f" and not isinstance(values, np.ndarray)):
        return _first(np.isnan(array), "missing")
    return None


def check_present(values: Any, name: str) -> None:
    """Refuse masked or missing values in any container. None as a whole is an argument that was not given."""
    if values is None or (gap := _gap(values)) is None:
        return
    sample, word = gap
    if word == "masked":
        raise ValueError(f"{name} has masked values in sample {sample}. Fill them in first, or drop the sample.")
    raise ValueError(
        f"{name} has no {'label' if name in ('y', 'groups') else 'value'} for sample {sample}: "
        "it is missing (None, NaN or NA). Fill it in first, or drop the sample."
    )


def present_numbers(values: Any, name: str) -> Any:
    """Checked values in a form that JAX takes. None, and whatever is traced, on a device or on disk, is kept."""
    check_present(values, name)
    if values is None or _is_lazy(values):
        return values
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return values
    # A frame of nullable or mixed types comes as objects.
    return np.array(array.tolist()) if array.dtype == object else array
