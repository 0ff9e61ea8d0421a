"""The Bayesian information criterion."""

import math

import numpy as np

from ..solve import Response
from ..tensor.compiling import bookkeeping_jit
from ..tensor.components import live_ranks
from ..tensor.models import Model, Tucker
from ..tensor.shapes import Count, Scalar, library

total_loss = bookkeeping_jit(Response.total)


def _redundant(model: Model, ranks: list[int]) -> int:
    """How many entries the model's free rescalings, or a Tucker model's rotations, make redundant."""
    return sum(rank**2 for rank in ranks) if isinstance(model, Tucker) else ranks[0] * (len(ranks) - 1)


def parameter_count(model: Model) -> int:
    """The paper's count, R·(ΣI - D + 1) for a Kruskal model. It ignores the penalty."""
    ranks = [factor.shape[1] for factor in model.factors]
    return sum(math.prod(block.shape) for block in model._blocks) - _redundant(model, ranks)


def effective_parameter_count(model: Model) -> int:
    """The number of distinct nonzero runs in the factors, less the redundant ones."""
    runs = 0
    for block in map(np.asarray, model._blocks):
        runs += int(np.count_nonzero((block != 0) & (np.diff(block, axis=0, prepend=0) != 0)))
    return max(runs - _redundant(model, live_ranks(model)), 0)


def bic(response: Response, total: Scalar, parameters: Count | int) -> Scalar:
    """-2·log-likelihood + log(N)·parameters, with the noise's scale at its maximum-likelihood value."""
    count = response.weights.sum()
    return response.loss._deviance(total, count * response.outputs) + library(count).log(count) * parameters
