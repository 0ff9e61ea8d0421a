"""The order of a fit's components, and what a reader must be told of them.

All these take the models of outputs that share their components, or a list of one model.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...tensor.models import Model, Tucker

# Two components whose product of cosines is further below zero than this are commonly called degenerate.
_OPPOSED = 0.85
# Learned priors penalise each component's square, so two halves cost less than a whole. They share half their squares.
_ALIKE = 0.5**0.5
# A pair matters if the smaller of the two is at least this part of the whole tensor.
_NOTICEABLE = 0.25
_UNHARMED = "The predictions, the coefficients and the loading do not suffer from that."


def _gram(models: Sequence[Model]) -> Float[np.ndarray, "rank rank"]:
    """The inner products of Kruskal components, as tensors."""
    return np.sum([math.prod(factor.T @ factor for factor in model.factors) for model in models], 0)


def column_sizes(models: Sequence[Model]) -> list[np.ndarray]:
    """For each mode, the norm of what each column adds to the tensors. A dead column has 0."""
    modes = range(len(models[0].factors))
    if not isinstance(models[0], Tucker):
        return [np.sqrt(np.diag(_gram(models)))] * len(modes)
    squares = np.sum([_squares_by_entry(model) for model in models], 0)
    return [np.sqrt(np.moveaxis(squares, mode, 0).reshape(squares.shape[mode], -1).sum(1)) for mode in modes]


def _squares_by_entry(model: Model) -> np.ndarray:
    assert isinstance(model, Tucker)
    return model.core**2 * functools.reduce(np.multiply.outer, [(factor**2).sum(0) for factor in model.factors])


def heaviest_first(models: Sequence[Model]) -> list[Model]:
    """The same tensors, with the columns in order of size. So dead ones come last."""
    orders = [np.argsort(-sizes, kind="stable") for sizes in column_sizes(models)]

    def reordered(model: Model) -> Model:
        blocks = [factor[:, order] for factor, order in zip(model.factors, orders, strict=True)]
        if isinstance(model, Tucker):
            blocks.append(model.core[np.ix_(*orders)])
        return model._with_blocks(blocks)

    return [reordered(model) for model in models]


def _pairs(models: Sequence[Model], sign: int, least: float) -> list[str]:
    """The Kruskal components whose product of cosines, times the sign, exceeds the `least`. They count from 1."""
    gram = _gram(models)
    sizes = np.sqrt(np.diag(gram))
    noticeable = np.flatnonzero(sizes**2 > _NOTICEABLE**2 * max(gram.sum(), 0)).tolist()
    return [
        f"{first + 1} and {second + 1}"
        for first, second in itertools.combinations(noticeable, 2)
        if sign * gram[first, second] > least * sizes[first] * sizes[second]
    ]


def cautions(models: Sequence[Model], is_under_priors: bool) -> list[str]:
    """What names the components that mean nothing by themselves, and says what to do."""
    if isinstance(models[0], Tucker):
        return []
    found = []
    if pairs := _pairs(models, -1, _OPPOSED):
        found.append(
            f"Components {'; '.join(pairs)} nearly cancel each other, so neither means anything by itself. "
            f"{_UNHARMED} To read components, lower the rank, strengthen the ridge, or make the factors nonnegative."
        )
    if is_under_priors and (pairs := _pairs(models, 1, _ALIKE)):
        found.append(
            f"Components {'; '.join(pairs)} are much alike, and may be one that was split to fill a spare rank. "
            f"{_UNHARMED} To read components, lower the rank."
        )
    return found


def less_their_mean(models: Sequence[Model], mode: int) -> list[Model]:
    """Classes' models, without what their own factors have in common. That changes no probability."""
    common = np.mean([model.factors[mode] for model in models], 0)
    return [
        model._with_factors([*model.factors[:mode], model.factors[mode] - common, *model.factors[mode + 1 :]])
        for model in models
    ]
