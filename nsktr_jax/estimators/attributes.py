"""Turning the outputs of a fit into an estimator's attributes."""

from typing import Any

import numpy as np

from ..solve.penalty import named_weights
from .outputs import Fitted


def one_or_all(values: list) -> Any:
    return values[0] if len(values) == 1 else values


def zero_padded(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(values, [(0, wanted - length) for wanted, length in zip(shape, values.shape, strict=True)])


def drifting_modes(fitted: Fitted) -> list[int]:
    """The modes with only differences in their penalty, if a column is nearly flat or the fit never settled."""
    modes = []
    for mode, (factor, penalty) in enumerate(zip(fitted.model.factors, fitted.penalties, strict=True)):
        used = {name for name, weight in named_weights(penalty) if np.any(weight)}
        flat = (np.ptp(factor, axis=0) < 0.1 * abs(factor).max(0)).any()
        if used and used <= {"tv", "smooth"} and (flat or not fitted.converged):
            modes.append(mode)
    return modes if len(fitted.model._blocks) > 1 else []


def held_out(outputs: list[Fitted], centres: np.ndarray, count: int) -> np.ndarray | None:
    """Each sample's η from the folds that left it out, (N,) or (N, K)."""
    if all(output.held_out is None for output in outputs):
        return None
    # An output with a constant response was not tuned, and its intercept is its prediction.
    columns = [
        np.full(count, output.model.intercept) if output.held_out is None else output.held_out[:count] + centre
        for output, centre in zip(outputs, centres, strict=True)
    ]
    eta = np.stack(columns, 1)
    return eta[:, 0] if len(outputs) == 1 else eta
