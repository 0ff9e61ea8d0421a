"""The smoothly clipped absolute deviation (Fan and Li, 2001)."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...tensor.precision import divide
from .base import Term, as_weight, check_above


class SCAD(Term):
    """A lasso up to |x| = weight/curvature, whose slope then fades to zero at `gamma` times that.

    Parameters
    ----------
    weight : scalar, or array of shape (I,) with a weight per row
    gamma : float above 2
    curvature : float
        The loss's curvature in one entry: about N, if the block's design has unit variance.
    """

    gamma: Any = eqx.field(default=3.7, converter=as_weight)
    curvature: Any = eqx.field(default=1.0, converter=as_weight)
    concave: ClassVar = True
    _degree: ClassVar = 1

    def __check_init__(self) -> None:
        check_above(self, gamma=2, curvature=0)

    def value(self, z: Array) -> Array:
        knee = self.weight / self.curvature
        size = jnp.minimum(abs(z), self.gamma * knee)
        return size - divide(jnp.maximum(size - knee, 0) ** 2, 2 * (self.gamma - 1) * knee)

    def prox(self, z: Array, step: Array) -> Array:
        knee = self.weight / self.curvature
        fading = (self.gamma - 1) * knee
        bent = divide(fading * z - jnp.sign(z) * self.gamma * knee * step, fading - step)
        return jnp.where(
            abs(z) <= knee + step, z - jnp.clip(z, -step, step), jnp.where(abs(z) < knee + fading, bent, z)
        )
