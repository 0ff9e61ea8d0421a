"""The penalty on one mode, as a user states it."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..tensor.models import Rank
from ..tensor.precision import in_type
from .terms import Lasso, Quadratic, Roughness, Term, Terms, TotalVariation, as_weight

TERM_NAMES = ("l1", "tv", "ridge", "smooth")


def _as_terms(terms: Term | Sequence[Term]) -> tuple[Term, ...]:
    terms = tuple(terms) if isinstance(terms, list | tuple) else (terms,)  # type: ignore[assignment]
    if not all(isinstance(term, Term) for term in terms):  # type: ignore[union-attr]
        raise ValueError(f"terms must be instances of nsktr_jax.Term, such as Group(1.0), not {terms!r}.")
    return terms  # type: ignore[return-value]


class Penalty(eqx.Module):
    """The penalty l1·‖B‖₁ + tv·‖ΔB‖₁ + ridge/2·‖B‖² + smooth/2·‖ΔB‖² on a factor B of shape (I, R).

    Δ takes first differences down each column. A Penalty is a pytree whose weights are traced, so new
    values do not recompile a fit, and `jax.grad` and `jax.vmap` apply to them.

    Parameters
    ----------
    l1, ridge : scalar, or array of shape (I,) with a weight per row
    tv, smooth : scalar, or array of shape (I - 1,) with a weight per difference
    nonneg : bool
        Constrain B to be nonnegative.
    terms : Term, or a list of them
        Further terms to add: `Group`, `SCAD`, `MCP`, or your own.
    """

    l1: Any = eqx.field(default=0.0, converter=as_weight)
    tv: Any = eqx.field(default=0.0, converter=as_weight)
    ridge: Any = eqx.field(default=0.0, converter=as_weight)
    smooth: Any = eqx.field(default=0.0, converter=as_weight)
    nonneg: bool = eqx.field(default=False, static=True, converter=bool)
    terms: tuple[Term, ...] = eqx.field(default=(), converter=_as_terms)

    def __check_init__(self) -> None:
        for name, weight in named_weights(self):
            if isinstance(weight, str):
                raise ValueError(f"The penalty weight {name} must be a number, not {weight!r}.")
            known = isinstance(weight, float | np.ndarray | Array) and not isinstance(weight, jax.core.Tracer)
            if known and not np.all(np.isfinite(values := np.asarray(weight)) & (values >= 0)):
                raise ValueError(f"The penalty weight {name} must be finite and not negative, but is {weight}.")


def named_weights(penalty: Penalty) -> list[tuple[str, Any]]:
    further = [(type(term).__name__.lower(), term.weight) for term in penalty.terms]
    return [(name, getattr(penalty, name)) for name in TERM_NAMES] + further


def is_unpenalised(penalty: Penalty) -> bool:
    return not any(np.any(weight) for _, weight in named_weights(penalty))


def with_weights(penalty: Penalty, weights: Sequence[Any]) -> Penalty:
    """The penalty with these weights, in the order of `named_weights`."""
    further = [term._weighted(weight) for term, weight in zip(penalty.terms, weights[4:], strict=True)]
    return dataclasses.replace(penalty, **dict(zip(TERM_NAMES, weights, strict=False)), terms=tuple(further))


def scaled(penalty: Penalty, multiple: Any) -> Penalty:
    return with_weights(penalty, [weight * multiple for _, weight in named_weights(penalty)])


def as_penalty(penalty: Any) -> Penalty:
    if not isinstance(penalty, Penalty | None):
        raise ValueError(f"penalty must be a Penalty, None, or a list with one of them per mode, not {penalty!r}.")
    return penalty or Penalty()


def per_mode(value: Any, order: int, name: str) -> list:
    """One entry per mode, from a single value or a list."""
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        return [value] * order
    if len(value) != order:
        raise ValueError(f"{name} has {len(value)} entries, but the samples have {order} modes.")
    return list(value)


_LAYOUT: Any = jax.tree.structure(Terms(Lasso(0.0, False), TotalVariation(0.0), Quadratic(0.0), Roughness(0.0)))


def terms_of(penalty: Penalty, length: int, dtype: Any) -> Terms:
    """Spread a penalty's weights over a mode of this length."""
    weights = []
    for name, size in zip(TERM_NAMES, (length, length - 1) * 2, strict=True):
        weight = getattr(penalty, name)
        if np.shape(weight) not in ((), (size,)):
            raise ValueError(
                f"On a mode of length {length}, {name} must be one weight or {size} of them, "
                f"but has shape {np.shape(weight)}."
            )
        library: Any = jnp if isinstance(weight, Array) else np
        weights.append(library.broadcast_to(library.asarray(weight, dtype), (size,)))
    # A search builds thousands of these, and unflattening skips the modules' checks.
    terms = _LAYOUT.unflatten([weights[0], np.asarray(penalty.nonneg), *weights[1:]])
    return terms._replace(others=in_type(penalty.terms, dtype))


def block_terms(penalty: Any, shape: tuple[int, ...], rank: Rank, dtype: Any) -> tuple[Terms, ...]:
    """The terms of each block. A Tucker core takes a unit ridge if any factor is penalised.

    Only the product of the blocks' weights matters, so the core needs no weight of its own.
    """
    penalties = per_mode(penalty, len(shape), "penalty")
    terms = [terms_of(as_penalty(own), length, dtype) for own, length in zip(penalties, shape, strict=True)]
    if isinstance(rank, tuple):
        penalised = functools.reduce(operator.or_, (own.is_penalised() for own in terms))
        terms.append(terms_of(Penalty(ridge=penalised.astype(dtype)), int(np.prod(rank)), dtype))
    return tuple(terms)
