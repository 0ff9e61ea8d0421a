"""A whole model on its factors' runs: samples that are summed over each run are a small copy to sweep on.

Where all of a mode's components are flat, their entries move together, and the objective on the copy is the same.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ..tensor.basis import Basis, halved
from ..tensor.compiling import bookkeeping_jit, quick_jit
from ..tensor.design import Resident
from ..tensor.models import Kruskal, Model
from ..tensor.outputs import as_block, as_rows
from ..tensor.shapes import Batch, Flag, Matrix
from .balance import in_unit_ball
from .band import pad_last
from .runs import evenly, with_priority
from .terms import Term, Terms, difference

# From this many numbers in X, passes take most of a sweep's time. The copy has about this part of them.
LARGE, _SHRINKING, _SHORTEST = 2**26, 1 / 12, 16


def pooled_shape(count: int, model: Model, terms: Sequence[Terms]) -> tuple[int, ...] | None:
    """That of a sample in the copy, if one is worth making and the terms' costs on runs are known."""
    shape = tuple(block.length for block in terms)
    is_plain = isinstance(model, Kruskal) and all(block.l1 is not None and not block.others for block in terms)
    if not is_plain or len(shape) == 1 or count * math.prod(shape) < LARGE:
        return None
    small = halved(shape, _SHRINKING * math.prod(shape), _SHORTEST)
    return small if 4 * math.prod(small) <= math.prod(shape) else None


class Pooled(NamedTuple):
    """The model and its terms in a basis of runs. It `holds` unless a mode has more runs than the basis."""

    basis: Basis
    model: Model
    terms: tuple[Terms, ...]
    holds: Flag


@quick_jit
def summed(X: Batch, basis: Basis) -> Batch:
    """The pooled samples. All at once they need half of X's memory again, but a loop would gather a sharded X."""
    if jax.device_count() > 1:
        return basis.project(Resident(X))
    return lax.map(lambda sample: basis.project(Resident(sample[None]))[0], X)


def _on_runs(terms: Terms, starts: Int[Array, " runs"], members: Matrix) -> Terms:
    def weights(term: Term) -> Array:
        return term.weight[starts[1:] - 1] if term.operator is difference else term.weight @ members

    return Terms(*(term._weighted(weights(term)) for term in terms.each))  # type: ignore[arg-type]


def _pooled(model: Model, terms: tuple[Terms, ...], shape: tuple[int, ...]) -> Pooled:
    modes = []
    for factor, block, capacity in zip(model.factors, terms, shape, strict=True):
        rows = as_rows(factor, block.length)
        jumps = ~pad_last((difference(rows) == 0).all(0), 1, 0)
        # Spare runs go where a jump may move to.
        priority = 4 * jumps + (jnp.roll(jumps, 1) | jnp.roll(jumps, -1)) + evenly(block.length)
        (starts,), (places,) = with_priority(priority[None], capacity)
        members = (places[:, None] == jnp.arange(capacity)).astype(factor.dtype)
        small = as_block(rows[:, starts], factor.shape[1])
        modes.append((members, small, _on_runs(block, starts, members), jumps.sum() <= capacity))
    matrices, factors, small_terms, holds = zip(*modes, strict=True)
    is_valid = jnp.stack(holds).all() & ~in_unit_ball(terms).any()
    return Pooled(Basis(matrices), model._with_blocks(factors), terms=small_terms, holds=is_valid)


pooled = bookkeeping_jit(_pooled, static_argnames="shape")
