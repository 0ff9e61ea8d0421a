"""Runs of equal entries. The entries that one system solves for lie end to end, in a *chain*."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..tensor.precision import divide
from ..tensor.shapes import Flag, Rows
from .admm import Splits
from .band import pad_last
from .terms import Terms, difference, identity

Chains = Float[Array, "chains entries"]
PerRun = Float[Array, "chains runs"]


class Runs(NamedTuple):
    """A fixed number of runs in each chain: where each starts, and the run of each entry.

    An entry that is in none is *asleep* at zero. Its place is the one past the last run.
    """

    starts: Int[Array, "chains runs"]
    places: Int[Array, "chains entries"]

    @property
    def asleep(self) -> Bool[Array, "chains entries"]:
        return self.places == self.starts.shape[1]

    def first(self, values: Chains) -> PerRun:
        return jnp.take_along_axis(values, self.starts, -1, mode="promise_in_bounds")

    def summed(self, values: Float[Array, "chains entries ..."]) -> Float[Array, "chains runs ..."]:
        return jax.vmap(functools.partial(jax.ops.segment_sum, num_segments=self.starts.shape[1]))(values, self.places)

    def spread(self, values: PerRun) -> Chains:
        return jnp.take_along_axis(pad_last(values, 0, 1), self.places, -1, mode="promise_in_bounds")


def with_priority(priority: Chains, capacity: int, are_long: Flag) -> Runs:
    """Runs that start at the entries of highest priority. They reach to the next start, or else have one entry."""
    starts = jnp.sort(lax.top_k(priority, capacity)[1])
    is_start = jnp.put_along_axis(jnp.zeros(priority.shape, bool), starts, True, -1, inplace=False)
    return Runs(starts, jnp.where(are_long | is_start, jnp.cumsum(is_start, -1) - 1, capacity))


def with_structure(x: Rows, terms: Terms, held: Splits, z: Splits) -> Rows:
    """x with exactly flat runs where differences are held, and with held entries exactly at their z."""
    fused, pinned = jnp.zeros(difference(x).shape, bool), jnp.zeros(x.shape, bool)
    for term, holds, at in zip(terms.split, held, z, strict=False):
        if term.operator is difference:
            fused |= holds
        elif term.operator is identity:
            pinned, x = pinned | holds, jnp.where(holds, at, x)
    runs = jnp.cumsum(~pad_last(fused, 1, 0).ravel()) - 1
    # One held entry pins its whole run: the others' duals may sit on a bound, where z only tends to its kink.
    parts = jnp.stack([x, x * pinned, jnp.ones_like(x), pinned.astype(x.dtype)], -1).reshape(-1, 4)
    total, pinned_total, count, pinned_count = jax.ops.segment_sum(parts, runs, x.size, indices_are_sorted=True).T
    means = jnp.where(pinned_count > 0, divide(pinned_total, pinned_count), divide(total, count))
    return means[runs].reshape(x.shape)


def keeping_structure(move: Rows, x: Rows, terms: Terms) -> Rows:
    """The nearest move that keeps x's zeros and runs."""
    if not terms.split:
        return move
    held = tuple((term.operator(x) == 0) & term._in_use() for term in terms.split)
    return with_structure(move, terms, held, (0,) * len(held))  # type: ignore[arg-type]
