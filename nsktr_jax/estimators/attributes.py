"""Turning the outputs of a fit into an estimator's attributes."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..solve.penalty import named_weights
from ..tensor.components import mostly_positive
from ..tensor.models import Model, Tucker
from ..tune.selection import Fitted


def one_or_all(values: list) -> Any:
    return values[0] if len(values) == 1 else values


def zero_padded(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(values, [(0, wanted - length) for wanted, length in zip(shape, values.shape, strict=True)])


def in_given_units(model: Model, covariate_mean: np.ndarray, baseline: Any) -> Model:
    """Undo the centring of the covariates and X. The intercept stays in float64, as it may be large."""
    intercept: Any = np.float64(model.intercept)
    if baseline is not None:
        intercept -= np.vdot(dense(model), np.asarray(baseline, float))
    if model.covariate_coef is not None:
        intercept -= np.asarray(model.covariate_coef) @ covariate_mean
    return dataclasses.replace(model, intercept=np.asarray(intercept))


def oriented(model: Model, centre: float) -> Model:
    """Give y's centre back, and make each column mostly positive.

    The core, or the last mode that has a negative entry, takes the sign.
    """
    model = dataclasses.replace(model, intercept=np.asarray(model.intercept + centre))
    mixed = [mode for mode, factor in enumerate(model.factors) if (factor < 0).any()]
    return mostly_positive(model, [True] * len(model.factors), taker=max(mixed, default=0))


def drifting_modes(fitted: Fitted) -> list[int]:
    """The modes with only differences in their penalty, if a column is nearly flat or the fit never settled."""
    modes = []
    for mode, (factor, penalty) in enumerate(zip(fitted.model.factors, fitted.penalties, strict=True)):
        used = {name for name, weight in named_weights(penalty) if np.any(weight)}
        flat = (np.ptp(factor, axis=0) < 0.1 * abs(factor).max(0)).any()
        if used and used <= {"tv", "smooth"} and (flat or not fitted.converged):
            modes.append(mode)
    return modes if len(fitted.model._blocks) > 1 else []


def dense(model: Model) -> np.ndarray:
    """The coefficient tensor in float64. NumPy spares predictions a compilation."""
    factors = [np.asarray(factor, float) for factor in model.factors]
    if isinstance(model, Tucker):
        return functools.reduce(lambda tensor, own: np.tensordot(tensor, own, (0, 1)), factors, np.asarray(model.core))
    rest = functools.reduce(lambda rows, own: rows[..., None, :] * own, factors[1:], np.ones(factors[0].shape[1]))
    return np.tensordot(factors[0], rest, (1, -1))


def table(rows_by_output: list[list[dict[str, Any]]]) -> dict[str, np.ndarray]:
    """The candidates as equally long columns. A Tucker rank becomes text, such as "3x2x2"."""
    rows = [{"output": output} | row for output, own in enumerate(rows_by_output) for row in own]
    for row in rows:
        if isinstance(row["rank"], tuple):
            row["rank"] = "x".join(map(str, row["rank"]))
    return {name: np.array([row.get(name, 0.0) for row in rows]) for name in {name: 0 for row in rows for name in row}}


def held_out(outputs: list[Fitted], centres: np.ndarray, count: int) -> np.ndarray | None:
    """Each sample's η from the folds that left it out, (N,) or (N, K)."""
    if all(own.held_out is None for own in outputs):
        return None
    # An output with a constant response was not tuned, and its intercept is its prediction.
    columns = [np.full(count, own.model.intercept) if own.held_out is None else own.held_out for own in outputs]
    eta = np.stack(columns, 1) + centres
    return eta[:, 0] if len(outputs) == 1 else eta
