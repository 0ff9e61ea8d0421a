"""The Bayesian information criterion."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solve import Response
from ..tensor.components import dead_columns
from ..tensor.models import Model, Tucker
from ..tensor.shapes import Count, Scalar

# With the paper's count of parameters, and with the effective one.
CRITERIA = ("bic", "bic_df")


def _redundant(ranks: Any, tucker: bool) -> Count:
    """How many entries a model's free rescalings, or a Tucker model's rotations, make redundant."""
    return sum(rank**2 for rank in ranks) if tucker else ranks[0] * (len(ranks) - 1)


def parameter_count(shape: Sequence[int], rank: Any) -> Any:
    """The paper's count, R·(ΣI - D + 1) for a Kruskal model. It ignores the penalty. The rank may be traced."""
    tucker = np.ndim(rank) > 0
    ranks = list(rank) if tucker else [rank] * len(shape)
    entries = sum(length * rank for length, rank in zip(shape, ranks, strict=True))
    return entries + (math.prod(ranks) if tucker else 0) - _redundant(ranks, tucker)


def effective_parameter_count(model: Model) -> Count:
    """The number of distinct nonzero runs in the factors, less the redundant ones."""
    runs = sum(((block != 0) & (jnp.diff(block, axis=0, prepend=0) != 0)).sum() for block in model._blocks)
    live_ranks = [(~dead).sum() for dead in dead_columns(model)]
    return jnp.maximum(runs - _redundant(live_ranks, isinstance(model, Tucker)), 0)


def bic(response: Response, total: Scalar, parameters: Count | int, unit: Array | float = 1.0) -> Scalar:
    """-2·log-likelihood + log(N)·parameters, with the noise's scale at its maximum-likelihood value.

    Only the weights' ratios count. The response's y is the user's over the `unit` of each output.
    """
    count = jnp.sum(response.weights > 0).astype(float)
    deviance = response.loss._deviance(total * count / response.weights.sum(), count * response.outputs)
    return (deviance + 2 * count * jnp.log(unit).sum() + jnp.log(count) * parameters).astype(jnp.result_type(total))
