"""The penalty on one mode, as a user states it."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..tensor.models import Rank
from ..tensor.precision import in_type
from ..tensor.shapes import library
from .losses import Loss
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
        xp = library(weight)
        weights.append(xp.broadcast_to(xp.asarray(weight, dtype), (size,)))
    # A search builds thousands of these, and unflattening skips the modules' checks.
    terms = _LAYOUT.unflatten([weights[0], np.asarray(penalty.nonneg), *weights[1:]])
    return terms._replace(others=in_type(penalty.terms, dtype))


def is_quadratic(penalty: Penalty) -> bool:
    """Whether it is known, also under a trace, to have neither a kink nor a constraint."""
    kinks = (isinstance(weight, jax.core.Tracer) or np.any(np.asarray(weight)) for weight in (penalty.l1, penalty.tv))
    return not (any(kinks) or penalty.nonneg) and all(isinstance(term, Quadratic) for term in penalty.terms)


def are_quadratic(penalties: Sequence[Penalty]) -> bool:
    """Whether no mode needs ADMM. One that alone has no penalty does, to stay in the unit ball."""
    if not all(map(is_quadratic, penalties)):
        return False
    if all(penalty is penalties[0] for penalty in penalties):
        return True
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(penalties))
    return not traced and len({is_unpenalised(jax.tree.map(np.asarray, penalty)) for penalty in penalties}) == 1


def without_splits(terms: Terms) -> Terms:
    return terms._replace(l1=None, tv=None)


def block_terms(
    penalty: Any, shape: tuple[int, ...], rank: Rank, dtype: DTypeLike, quadratic: Sequence[bool] = ()
) -> tuple[Terms, ...]:
    """The terms of each block. Those of the `quadratic` modes take no ADMM step, and nor then does a Tucker core.

    A core takes a unit ridge if any factor is penalised. Only the product of the blocks' weights matters.
    """
    penalties = per_mode(penalty, len(shape), "penalty")
    terms = [terms_of(as_penalty(asked), length, dtype) for asked, length in zip(penalties, shape, strict=True)]
    if isinstance(rank, tuple):
        penalised = functools.reduce(operator.or_, map(Terms.is_penalised, terms))
        terms.append(terms_of(Penalty(ridge=penalised.astype(dtype)), int(np.prod(rank)), dtype))
    flags = [*(quadratic or [False] * len(shape)), any(quadratic)]
    return tuple(without_splits(block) if flag else block for block, flag in zip(terms, flags, strict=False))


def shrinkage_terms(shape: tuple[int, ...], rank: Rank, dtype: DTypeLike, loss: Loss) -> tuple[Terms, ...]:
    """Terms of no weight, for a fit that is shrunk by a ridge on its whole components."""
    terms = block_terms(None, shape, rank, dtype)
    return terms if loss._split else tuple(without_splits(block)._replace(smooth=None) for block in terms)
