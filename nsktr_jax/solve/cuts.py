"""Where a block's runs start, and where new ones would lower its objective most."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from ..tensor.precision import divide
from ..tensor.shapes import Flag, Rows
from .band import pad_last
from .terms import Group, Terms, difference, identity


def is_grouped(terms: Terms) -> bool:
    """Under a group lasso, all components keep the same entries."""
    return any(isinstance(term, Group) for term in terms.others)


def are_known(terms: Terms) -> bool:
    """Whether it is known what a new run gains under these terms."""
    is_lone_group = len(terms.others) == 1 and type(terms.others[0]) is Group
    is_entrywise = all(term.concave and term.operator is identity for term in terms.others)
    return terms.l1 is not None and (is_lone_group or is_entrywise)


def fuses(terms: Terms) -> Flag:
    """Whether runs may be longer than one entry."""
    assert terms.tv is not None
    return terms.tv.weight.any()


def needed(x: Rows, terms: Terms) -> Bool[Array, "components length"]:
    """The entries at which a run must start for x to be kept. Without tv, zeros need none."""
    if is_grouped(terms):
        return jnp.broadcast_to(x.any(0), x.shape)
    jumps = ~pad_last(difference(x) == 0, 1, 0)
    return jnp.where(fuses(terms), jumps, x != 0)


def slope_of_terms(x: Rows, terms: Terms) -> Rows:
    """The gradient of those that are not at a kink."""
    slope = terms.quadratic_gradient(x)
    for term in terms.split:
        image = term.operator(x)
        slope += term._transposed(jax.grad(term._cost)(image) * (image != 0), x)
    return slope


def _gains_up_to(slopes: Array, before: Array, after: Array, starts: Array) -> Array:
    """For each entry, the fastest descent from moving a stretch of its run that ends there.

    `before` and `after` are what it costs to part an entry from its neighbours. So at entry j this is the greatest
    -(slopes[i] + … + slopes[j]) - before[i] - after[j], over the entries i ≤ j of its run.
    """
    totals = jnp.cumsum(slopes, -1)
    heads = totals - slopes - before
    # Each run is lifted clear of the earlier ones, so that one running maximum serves all.
    lift = jnp.cumsum(starts, -1) * 2 * abs(heads).max(-1, keepdims=True)
    return lax.cummax(heads + lift, slopes.ndim - 1) - lift - totals - after


def _cut_gains(up: Rows, down: Rows, starts: Array, tv: Array) -> Rows:
    """For each entry, the fastest descent that starting a run there allows."""
    sides = jnp.stack([up, down])
    costs = pad_last(tv, 1, 0) * ~starts

    def both_ways(forwards: Array, backwards: Array) -> Array:
        return jnp.stack([forwards, backwards[..., ::-1]], -3)

    # The axes are: up or down, forwards or backwards, component, entry.
    next_costs, ends = jnp.roll(costs, -1, -1), jnp.roll(starts, -1, -1)
    gains = _gains_up_to(
        both_ways(sides, sides), both_ways(costs, next_costs), both_ways(next_costs, costs), both_ways(starts, ends)
    ).max(0)
    return jnp.maximum(jnp.roll(gains[0], 1, -1), gains[1, :, ::-1])


def _gains(x: Rows, terms: Terms, slope: Rows) -> Rows:
    assert terms.l1 is not None and terms.tv is not None
    tangents = () if is_grouped(terms) else terms.others
    at_zero = sum((term.weight for term in tangents), terms.l1.weight) * (x == 0)
    # The objective's slopes as an entry goes up, and as it goes down.
    up, down = at_zero + slope, at_zero - slope
    down = jnp.where(terms.nonneg & (x == 0), jnp.maximum(down, 0), down)
    alone = -jnp.minimum(up, down)
    if is_grouped(terms):
        return jnp.broadcast_to(jnp.linalg.norm(jnp.maximum(alone, 0), axis=0) - terms.others[0].weight, x.shape)
    return jnp.where(fuses(terms), _cut_gains(up, down, needed(x, terms), terms.tv.weight), alone)


def _evenly(length: int) -> np.ndarray:
    """Highest at the multiples of the highest powers of two, and between 0 and 1."""
    places = np.arange(1, length + 1)
    return (np.log2(places & -places) / np.log2(2 * length)).astype(np.float32)


def priorities(x: Rows, terms: Terms, slope: Rows) -> Rows:
    """How much each entry deserves to start a run, from -1 to 5. The terms must be convex.

    The runs of x come first. Where the optimality conditions fail, neighbours fail together. So next comes the worst
    of each neighbourhood, and then an even spread of the others.
    """
    gains, is_needed = _gains(x, terms, slope), needed(x, terms)
    gains = jnp.where(is_needed, 0, divide(gains, abs(gains).max()))
    is_peak = (gains > 0) & (gains >= jnp.roll(gains, 1, -1)) & (gains >= jnp.roll(gains, -1, -1))
    bonus = jnp.where(is_peak, 3, 2 * (gains > 0) * _evenly(x.shape[1]).astype(x.dtype))
    return jnp.where(is_needed, 5, gains + bonus)
