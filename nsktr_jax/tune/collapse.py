"""Finds the components that a penalty has crushed, so that a search can revive them."""

import numpy as np
import scipy.linalg

from ..solve.sweep import State
from ..tensor.components import has_dead_columns
from ..tensor.models import Model, Tucker

# A column adds no direction if less than this part of the longest column's length is its own.
_REDUNDANT = 1e-3


def merged_columns(model: Model) -> Model:
    """The same tensor, with zeros for each Tucker column that the others span.

    A Tucker model can lose a direction without losing a column: its columns become dependent instead.
    """
    if not isinstance(model, Tucker) or not all(np.isfinite(factor).all() for factor in model.factors):
        return model
    factors, core = [np.array(factor) for factor in model.factors], np.array(model.core)
    for mode, factor in enumerate(factors):
        triangle, order = scipy.linalg.qr(factor, mode="r", pivoting=True)
        lengths = abs(np.diag(triangle))
        kept, spare = np.split(order, [np.sum(lengths > _REDUNDANT * lengths[0])])
        slices = np.moveaxis(core, mode, 0)
        slices[kept] += np.tensordot(np.linalg.lstsq(factor[:, kept], factor[:, spare])[0], slices[spare], 1)
        slices[spare], factor[:, spare] = 0, 0
    return model._with_blocks([*factors, core])  # type: ignore[list-item]


def to_revive(state: State) -> State | None:
    """The state with its crushed components as columns of zeros, or None if it has none."""
    model = merged_columns(state.model)
    return state._replace(model=model) if has_dead_columns(model) else None
