"""The minimax concave penalty (Zhang, 2010)."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...tensor.precision import divide
from .base import Term, as_weight, check_above


class MCP(Term):
    """A lasso whose slope fades to zero at |x| = gamma·weight/curvature, so large entries are not shrunk.

    Parameters
    ----------
    weight : scalar, or array of shape (I,) with a weight per row
    gamma : float above 1
    curvature : float
        The loss's curvature in one entry: about N, if the block's design has unit variance.
    """

    gamma: Any = eqx.field(default=3.0, converter=as_weight)
    curvature: Any = eqx.field(default=1.0, converter=as_weight)
    concave: ClassVar = True
    _degree: ClassVar = 1

    def __check_init__(self) -> None:
        check_above(self, gamma=1, curvature=0)

    def value(self, z: Array) -> Array:
        flat_from = self.gamma * self.weight / self.curvature
        size = jnp.minimum(abs(z), flat_from)
        return size - divide(size**2, 2 * flat_from)

    def prox(self, z: Array, step: Array) -> Array:
        flat_from = self.gamma * self.weight / self.curvature
        shrunk = (z - jnp.clip(z, -step, step)) * divide(flat_from, flat_from - step)
        return jnp.where(abs(z) < flat_from, shrunk, z)
