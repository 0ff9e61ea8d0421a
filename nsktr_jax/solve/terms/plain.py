"""The four terms that a Penalty names, and all the terms of one block."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...tensor.shapes import Flag, Rows, Scalar
from .base import Absolute, Term, difference


class Lasso(Absolute):
    """|z|, and infinite below zero if `nonneg`."""

    nonneg: Any

    def prox(self, z: Array, step: Array) -> Array:
        return z - jnp.clip(z, jnp.where(self.nonneg, -jnp.inf, -step), step)

    def _interval(self) -> tuple[Any, Any, Any]:
        return jnp.where(self.nonneg, -jnp.inf, -self.weight), self.weight, 0.0


class TotalVariation(Absolute):
    operator = staticmethod(difference)


class Quadratic(Term):
    """z²/2. It goes straight into the linear system, and needs no ADMM step."""

    def value(self, z: Array) -> Array:
        return z**2 / 2

    def prox(self, z: Array, step: Array) -> Array:
        return z / (1 + step)

    def _scale_costs(self, x: Array) -> Array:
        return (self.weight * self.value(self.operator(x))).sum(1)


class Roughness(Quadratic):
    operator = staticmethod(difference)


class Terms(NamedTuple):
    """One block's penalty. Weights of zero compile the same program as any others; a term that is None, a shorter one.

    ADMM runs if there is an `l1`, which then also carries the constraints.
    """

    l1: Lasso | None
    tv: TotalVariation | None
    ridge: Quadratic
    smooth: Roughness | None
    others: tuple[Term, ...] = ()

    @property
    def each(self) -> tuple[Term, ...]:
        return tuple(term for term in (*self[:4], *self.others) if term is not None)

    @property
    def quadratic(self) -> tuple[Term, ...]:
        return tuple(term for term in self.each if isinstance(term, Quadratic))

    @property
    def split(self) -> tuple[Term, ...]:
        """The terms that ADMM gives a copy of their operator's image."""
        return tuple(term for term in self.each if not isinstance(term, Quadratic))

    @property
    def length(self) -> int:
        return self.ridge.weight.shape[-1]

    @property
    def nonneg(self) -> Flag | bool:
        return False if self.l1 is None else self.l1.nonneg

    def scaled(self, *multiples: Array) -> "Terms":
        """Each weight times one multiple, or times one each."""
        pairs = zip((*self[:4], *self.others), multiples * (4 + len(self.others)), strict=False)
        l1, tv, ridge, smooth, *others = (term and term._weighted(term.weight * by) for term, by in pairs)
        return Terms(l1=l1, tv=tv, ridge=ridge, smooth=smooth, others=tuple(others))  # type: ignore[arg-type]

    def added(self, name: str, weight: Array) -> "Terms":
        """With this much more weight on the ridge, or on `smooth`."""
        term = getattr(self, name)
        return self._replace(**{name: term and term._weighted(term.weight + weight)})  # type: ignore[arg-type]

    def convex_at(self, x: Rows) -> "Terms":
        return self._replace(others=tuple(term._convex_at(x) for term in self.others))

    def with_constraint(self, nonneg: Flag) -> "Terms":
        return self._replace(l1=self.l1 and self.l1._with(nonneg=nonneg))

    def is_penalised(self) -> Flag:
        return sum(term.weight.sum() for term in self.each) > 0  # type: ignore[return-value]

    def value(self, x: Rows) -> Scalar:
        return sum(term._cost(term.operator(x)) for term in self.each)  # type: ignore[return-value]

    def quadratic_cost(self, x: Rows) -> Scalar:
        return sum(term._cost(term.operator(x)) for term in self.quadratic)  # type: ignore[return-value]

    def quadratic_gradient(self, x: Rows) -> Rows:
        return sum(term._transposed(term.weight * term.operator(x), x) for term in self.quadratic)  # type: ignore[return-value]
