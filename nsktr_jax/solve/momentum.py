"""Alternating blocks creep through a swamp, so each sweep starts ahead of the last one, by Nesterov's rule."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..tensor.models import Model
from ..tensor.outputs import as_block, as_rows
from ..tensor.precision import divide
from ..tensor.shapes import Count, Flag, Matrix, Scalar
from .block import feasible
from .runs import keeping_structure
from .terms import Terms


def _resized(block: Matrix, like: Matrix) -> Matrix:
    """Balancing trades the columns' sizes between blocks, which is no move of the model. Only their shapes count."""
    return block * jnp.sqrt(divide((like**2).sum(0, keepdims=True), (block**2).sum(0, keepdims=True)))


def _agreements(new: Matrix, ahead: Matrix, before: Matrix) -> Float[Array, " 2"]:
    """How far a block's whole move agrees with each of its parts: the extrapolation, and the sweep from there."""
    ahead, before = _resized(ahead, new), _resized(before, new)
    parts = jnp.stack([ahead - before, new - ahead])
    return divide((parts * (new - before)[None]).sum((1, 2)), (new**2).sum())


def glide(before: Model, new: Model, terms: Sequence[Terms]) -> Scalar:
    """The longest whole move of a block, as a squared step in its quadratic terms.

    Near a saddle or on a plateau, each sweep adds next to nothing to a move that momentum has made long.
    """

    def of_block(before: Matrix, new: Matrix, terms: Terms) -> Scalar:
        return 2 * terms.quadratic_cost(as_rows(new - _resized(before, new), terms.length))

    return jnp.stack(list(map(of_block, before._blocks, new._blocks, terms))).max()


class Momentum(NamedTuple):
    """The blocks before the last sweep, and for how many sweeps in a row they have moved on.

    At a `streak` of 0 the last objective is not comparable either. At 1 it is, and the sweep starts from rest.
    """

    previous: tuple[Matrix, ...]
    streak: Count

    @property
    def is_moving(self) -> Flag:
        return self.streak > 1

    def extrapolated(self, model: Model, terms: Sequence[Terms]) -> Model:
        """The model, moved on by a part of its last move. That part tends to 1 as the streak grows."""
        age = jnp.maximum(self.streak - 1, 0).astype(model.factors[0].dtype)

        def ahead(block: Matrix, previous: Matrix, terms: Terms) -> Matrix:
            x, move = as_rows(block, terms.length), as_rows(block - previous, terms.length)
            # An entry that has just reached a kink stays there. Carried past it, it would swing to and fro for good.
            move = keeping_structure(move, x, terms)
            return as_block(feasible(x + age / (age + 3) * move, terms), block.shape[1])

        return model._with_blocks(list(map(ahead, model._blocks, self.previous, terms)))

    def after(self, before: Model, ahead: Model, new: Model) -> "Momentum":
        """It starts afresh once a sweep turns back against it: a test that rounding does not blur."""
        agreements = sum(map(_agreements, new._blocks, ahead._blocks, before._blocks))
        turns_back = self.is_moving & jnp.any(agreements < 0)
        return Momentum(before._blocks, jnp.where(turns_back, 1, self.streak + 1))
