"""The group lasso on a factor's rows (Yuan and Lin, 2006)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...tensor.precision import divide
from .base import Term
from .plain import Terms


class Group(Term):
    """weight·Σᵢ‖row i of the factor‖₂. It drops an index, such as a band, from all components at once.

    Parameters
    ----------
    weight : scalar, or array of shape (I,) with a weight per row
    """

    coupled: ClassVar = (0,)

    def value(self, z: Array) -> Array:
        squares = (z**2).sum(0)
        return jnp.sqrt(jnp.where(squares > 0, squares, 1)) * (squares > 0)

    def _least_rho(self, x: Array, curvature: Array) -> Array | float:
        # The norm curves across its row, by the weight over the row's length.
        return jnp.minimum(0.03 * curvature, divide(0.3 * self.weight, self.value(x), jnp.inf))

    def prox(self, z: Array, step: Array) -> Array:
        norm = self.value(z)
        # Beside a constraint, a row may only tend to the threshold. A margin lets it arrive.
        margin = 1 + jnp.finfo(z.dtype).eps ** 0.5 / 10
        return z * jnp.where(norm > margin * step, 1 - divide(step, norm), 0)


def simplified(terms: Terms, size: int) -> Terms:
    """For a block of this many entries. On one component a group lasso is a lasso, which ADMM solves far sooner."""
    if size > terms.length or terms.l1 is None:
        return terms
    weight = sum((term.weight for term in terms.others if type(term) is Group), terms.l1.weight)
    others = tuple(term for term in terms.others if type(term) is not Group)
    return terms._replace(l1=terms.l1._weighted(weight), others=others)
