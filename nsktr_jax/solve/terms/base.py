"""A term of a penalty."""

import abc
import numbers
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..portable import Portable


def as_weight(value: Any) -> Any:
    # Integers become floats, so that weights of 1 and of 1.5 share one compilation.
    if isinstance(value, numbers.Real):
        return float(value)
    return jnp.asarray(value, float) if isinstance(value, list | tuple) else value


def check_above(term: "Term", **bounds: float) -> None:
    for name, bound in bounds.items():
        if not isinstance(value := getattr(term, name), jax.core.Tracer) and not value > bound:
            raise ValueError(f"The {name} of {type(term).__name__} must be above {bound}, but is {value}.")


def identity(x: Array) -> Array:
    return x


def difference(x: Array) -> Array:
    return x[..., 1:] - x[..., :-1]


class Term(Portable):
    """One term of a penalty: the sum of weight·value(operator(x)). Subclass it, and give it to `Penalty(terms=...)`.

    x is a transposed factor, (R, I), with a component in each row. Define `value(z)`, which may be a
    number or an array of costs, and `prox(z, step)`, the v that minimises value(v) + ‖v - z‖²/(2·step).
    `operator(x)` must be linear, and by default returns x. Other fields are traced, as the weight is.

    Parameters
    ----------
    weight : scalar, or an array that broadcasts against the costs

    Attributes
    ----------
    coupled : tuple of axes of z, or None for all
        Along which entries act on each other in `prox`, so that they must share a step. Fewer are quicker.
    concave : bool
        A term must be convex, or else say here that each entry's cost is concave in its size.
    """

    weight: Any = eqx.field(converter=as_weight)
    coupled: ClassVar[tuple[int, ...] | None] = None
    concave: ClassVar[bool] = False
    # Rescaling takes the cost to grow with this power of a component's scale. A square bounds most terms.
    _degree: ClassVar[int] = 2
    # Whether the operator treats each component by itself.
    _by_component: ClassVar[bool] = False

    operator = staticmethod(identity)

    @abc.abstractmethod
    def value(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def prox(self, z: Array, step: Array) -> Array: ...

    def _convex_at(self, x: Array) -> "Term":
        """ADMM can cycle on a concave term. Its tangent at x is a weighted lasso, which lies above it."""
        if not self.concave:
            return self
        size = jnp.maximum(abs(self.operator(x)), jnp.finfo(x.dtype).tiny ** 0.5)
        return _Tangent(jnp.maximum(jax.grad(self._cost)(size), 0), self)

    def _with(self, **fields: Any) -> Self:
        """A copy with these fields. `equinox.tree_at` would take a good part of a sweep's tracing time."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **fields)
        return twin

    def _weighted(self, weight: Any) -> Self:
        return self._with(weight=weight)

    def _cost(self, z: Array) -> Array:
        return (self.weight * self.value(z)).sum()

    def _transposed(self, z: Array, like: Array) -> Array:
        return z if self.operator is identity else jax.linear_transpose(self.operator, like)(z)[0]

    def _scale_costs(self, x: Array) -> Array:
        """The c, (R,), for which Σ c·scale^degree has the term's slope in each component's scale."""
        z = self.operator(x)
        return (x * self._transposed(jnp.where(z != 0, jax.grad(self._cost)(z), 0), x)).sum(1) / self._degree

    def _in_use(self) -> Array:
        return self.weight > 0

    def _least_rho(self, x: Array, curvature: Array) -> Array | float:
        """Below this, the step that follows converges slowly."""
        return 0.03 * curvature

    def _ascend(self, image: Array, dual: Array, rho: Array) -> tuple[Array, Array]:
        """ADMM's next copy of the operator's image, and its next dual variable."""
        shifted = image + dual / rho
        z = jnp.where(self._in_use(), self.prox(shifted, self.weight / rho), shifted)
        return z, rho * (shifted - z)

    def _held_by_prox(self, z: Array, dual: Array, rho: Array) -> Array:
        """Where the fixed point z = prox(z + dual/ρ) does not follow a small push."""
        _, moved = jax.jvp(lambda z: self.prox(z + dual / rho, self.weight / rho), (z,), (jnp.ones_like(z),))
        return (moved == 0) & self._in_use()

    def _held(self, z: Array, dual: Array, rho: Array) -> Array:
        return self._held_by_prox(z, dual, rho)

    def _agreeing(self, z: Array, dual: Array) -> Array:
        """A dual variable to go on from at z, given one that may be from another weight."""
        return dual


class Absolute(Term):
    """|z|. Its dual variable lies in an interval, which gives steps that stay exact under a tiny ρ."""

    coupled: ClassVar = ()
    _degree: ClassVar = 1

    def value(self, z: Array) -> Array:
        return abs(z)

    def prox(self, z: Array, step: Array) -> Array:
        return z - jnp.clip(z, -step, step)

    def _scale_costs(self, x: Array) -> Array:
        return (self.weight * abs(self.operator(x))).sum(1)

    def _interval(self) -> tuple[Any, Any, Any]:
        """The least and the greatest slope, and the width over which the kink is rounded off."""
        return -self.weight, self.weight, 0.0

    def _in_use(self) -> Array:
        low, high, _ = self._interval()
        return low < high

    def _least_rho(self, x: Array, curvature: Array) -> Array | float:
        return 0.0

    def _ascend(self, image: Array, dual: Array, rho: Array) -> tuple[Array, Array]:
        low, high, width = self._interval()
        new = jnp.clip((dual + rho * image) / (1 + rho * width), low, high)
        # This does not ask whether the dual left its bound: under a small ρ, that step is lost to rounding.
        bounded = jnp.isfinite(low)
        low = jnp.where(bounded, low, 0)
        above, below = image + (dual - high) / rho, image + (dual - low) / rho
        z = jnp.where(above > width * high, above, jnp.where(bounded & (below < width * low), below, width * new))
        return z, new

    def _held(self, z: Array, dual: Array, rho: Array) -> Array:
        low, high, _ = self._interval()
        return ((z == 0) & (low < high)) | ((low < dual) & (dual < high))

    def _agreeing(self, z: Array, dual: Array) -> Array:
        low, high, _ = self._interval()
        return jnp.where(z > 0, high, jnp.where(z < 0, low, jnp.clip(dual, low, high)))


class _Tangent(Absolute):
    of: Term

    @property
    def operator(self) -> Any:  # type: ignore[override]
        return self.of.operator
