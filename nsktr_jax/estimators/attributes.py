"""Turning the outputs of a fit into an estimator's attributes."""

from typing import Any, TypedDict

import numpy as np

from ..solve.penalty import named_weights
from ..solve.terms.prior import names_of
from ..tensor.components import mostly_positive
from ..tensor.models import Model
from ..tune.final import Fitted


class Part(TypedDict):
    """One member of an average under learned priors, with all that it takes to fit it again. It is saved as it is.

    Attributes
    ----------
    priors : the name of each mode's prior
    rank : 0 for a model of full rank
    multinomial : whether classes were fitted by their likelihood, and not by least squares
    strength : of the ridge in the priors' basis
    share : its weight in the average
    mixing : array of shape (K, K), which takes its outputs to its part of the average's
    is_cut : whether the average was cut to fewer components
    """

    priors: list[str]
    rank: int
    multinomial: bool
    strength: float
    share: float
    mixing: np.ndarray
    is_cut: bool


def parts_of(output: Fitted) -> list[Part]:
    return [
        Part(
            priors=[names_of(int(kind)) for kind in part["kinds"]],
            rank=part["rank"],
            multinomial=bool(part["multinomial"]),
            strength=part["strength"],
            share=part["share"],
            mixing=part["mixing"],
            is_cut=part["is_cut"],
        )
        for part in output.parts
    ]


def one_or_all(values: list) -> Any:
    return values[0] if len(values) == 1 else values


def zero_padded(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(values, [(0, wanted - length) for wanted, length in zip(shape, values.shape, strict=True)])


def oriented(model: Model) -> Model:
    """Make each column mostly positive. The core, or the last mode that has a negative entry, takes the sign."""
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


def table(rows_by_output: list[list[dict[str, Any]]]) -> dict[str, np.ndarray]:
    """The candidates as equally long columns. A Tucker rank becomes text, such as "3x2x2"."""
    rows = [{"output": output} | row for output, tried in enumerate(rows_by_output) for row in tried]
    for row in rows:
        if isinstance(row["rank"], tuple):
            row["rank"] = "x".join(map(str, row["rank"]))
    return {name: np.array([row.get(name, 0.0) for row in rows]) for name in {name: 0 for row in rows for name in row}}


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
