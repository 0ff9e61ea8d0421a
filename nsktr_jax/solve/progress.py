"""What a sweep minimises, and what it carries from block to block and from sweep to sweep."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..tensor.compiling import bookkeeping_jit
from ..tensor.models import Model
from ..tensor.shapes import Flag, Offsets, Predictor, Scalar
from .losses import Response
from .momentum import Momentum
from .one_round import Memory
from .terms import Terms


class Objective(NamedTuple):
    """What a sweep minimises. In a stack, a fit that is not `active` costs next to nothing and does not change.

    `shrinkage` is a ridge on whole components, for all of them or for each. `annealing` is as for `centred_block`.
    """

    response: Response
    terms: tuple[Terms, ...]
    shrinkage: Float[Array, "*rank"] | None
    annealing: Float[Array, " 2"] | None
    tol: Scalar
    active: Flag


class Estimate(NamedTuple):
    """One fit between sweeps. Several outputs have a joint model.

    `offsets` multiply the unpenalised columns. `level` does so once the design is centred: unlike the
    offsets it does not depend on the factors, so it is what a sweep carries. It is NaN until known.
    """

    model: Model
    offsets: Offsets
    level: Offsets
    eta: Predictor
    objective: Scalar
    converged: Flag


class Progress(NamedTuple):
    estimate: Estimate
    memory: tuple[Memory, ...]
    momentum: Momentum


class Update(NamedTuple):
    """A sweep under way.

    `step` is the squared size of the longest so far, and infinite if a block was not solved. Each block computes
    anew the η that the one before it ended with, and their greatest differences are the `errors` of rounding.
    """

    offsets: Offsets
    level: Offsets
    eta: Predictor
    step: Scalar
    errors: Predictor


# All that a block's turn changes: the model, each block's memory, and the update.
UnderWay = tuple[Model, list[Memory], Update]


def per_fit(function: Callable) -> Callable:
    """A function of one fit that also takes a stack. Its first argument's `tol` tells which. Keywords are static."""

    def mapped(*stacks: object, static: tuple) -> object:
        return jax.vmap(functools.partial(function, **dict(static)))(*stacks)

    mapped.__name__ = function.__name__
    of_stack = bookkeeping_jit(mapped, "static")

    @functools.wraps(function)
    def call(first: Any, *rest: object, **static: object) -> object:
        if np.ndim(first.tol):
            return of_stack(first, *rest, static=tuple(static.items()))
        return function(first, *rest, **static)

    return call
