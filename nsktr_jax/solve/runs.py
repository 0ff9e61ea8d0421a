"""A block restricted to a fixed number of runs of equal entries, and which runs would lower its objective most.

The entries that one system solves for lie end to end in a *chain*, component after component.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..tensor.precision import divide
from ..tensor.shapes import Flag, Predictor, Rows
from .admm import Splits, each, with_structure
from .band import pad_last
from .block import Block, Point, pulled, times
from .terms import Group, Terms, difference, identity

Chains = Float[Array, "chains entries"]
PerRun = Float[Array, "chains runs"]


def is_grouped(terms: Terms) -> bool:
    """Under a group lasso each component is a chain, and all keep the same entries."""
    return any(isinstance(term, Group) for term in terms.others)


def can_restrict(terms: Terms) -> bool:
    """Whether the terms' costs on runs are known."""
    alone = len(terms.others) == 1 and type(terms.others[0]) is Group
    entrywise = all(term.concave and term.operator is identity for term in terms.others)
    return terms.l1 is not None and (alone or entrywise)


def chain_length(block: Block) -> int:
    return block.terms.length if is_grouped(block.terms) else block.design.shape[-1]


def _chained(block: Block, x: Rows, values: Array) -> Chains:
    return jnp.broadcast_to(values, x.shape).reshape(-1, chain_length(block))


def _links(block: Block, x: Rows, weights: Array) -> Chains:
    """Each entry's weight on its difference from the entry before."""
    return _chained(block, x, pad_last(weights, 1, 0))


def _lasso_weights(terms: Terms, x: Rows) -> Array:
    """With the tangents of any concave terms."""
    tangents = () if is_grouped(terms) else terms.convex_at(x).others
    return sum((term.weight for term in tangents), terms.l1.weight)  # type: ignore[union-attr, return-value]


def fuses(terms: Terms) -> Flag:
    """Whether runs may be longer than one entry."""
    return terms.tv.weight.any()  # type: ignore[union-attr]


def needed(block: Block, x: Rows) -> Bool[Array, "chains entries"]:
    """The entries at which a run must start for x to be kept. Without tv, zeros need none."""
    if is_grouped(block.terms):
        return x.any(0, keepdims=True)
    jumps = ~pad_last(difference(x) == 0, 1, 0)
    return _chained(block, x, jnp.where(fuses(block.terms), jumps, x != 0))


def _gains_up_to(slopes: Array, before: Array, after: Array, starts: Array) -> Array:
    """For each entry, the fastest descent from moving a stretch of its run that ends there.

    `before` and `after` are what it costs to part an entry from its neighbours.
    """
    totals = jnp.cumsum(slopes, -1)
    heads = totals - slopes - before
    # Each run is lifted clear of the earlier ones, so that one running maximum serves all.
    lift = jnp.cumsum(starts, -1) * 2 * abs(heads).max(-1, keepdims=True)
    return lax.cummax(heads + lift, slopes.ndim - 1) - lift - totals - after


def _cut_gains(block: Block, x: Rows, sides: Array) -> Chains:
    """For each entry, the fastest descent that starting a run there allows. `sides` has the slopes up and down."""
    starts = needed(block, x)
    costs = _links(block, x, block.terms.tv.weight) * ~starts  # type: ignore[union-attr]

    def both_ways(forwards: Array, backwards: Array) -> Array:
        return jnp.stack([forwards, backwards[..., ::-1]], -3)

    next_costs, ends = jnp.roll(costs, -1, -1), jnp.roll(starts, -1, -1)
    gains = _gains_up_to(
        both_ways(sides, sides), both_ways(costs, next_costs), both_ways(next_costs, costs), both_ways(starts, ends)
    ).max(0)
    return jnp.maximum(jnp.roll(gains[0], 1, -1), gains[1, :, ::-1])


def evenly(length: int) -> np.ndarray:
    """Highest at the multiples of the highest powers of two, and between 0 and 1."""
    places = np.arange(1, length + 1)
    return (np.log2(places & -places) / np.log2(2 * length)).astype(np.float32)


def slope_of(block: Block, x: Rows, force: Predictor) -> Rows:
    """The objective's gradient, without the terms that are at a kink."""
    terms = block.terms.convex_at(x)
    away = (term._transposed(jax.grad(term._cost)(z) * (z != 0), x) for term in terms.split for z in [term.operator(x)])
    return sum(away, pulled(block.design, force, x) + terms.quadratic_gradient(x))


def steadied_force(small: Block, point: Point) -> Predictor:
    """The loss's gradient in η after a step of steepest descent that keeps the runs.

    On correlated entries, even the rounding of x leaves a gradient along the strongest direction that hides all else.
    """
    response, terms = small.response, small.terms
    force, curvature = response.gradient(point.eta), response.step_curvature(point.eta)
    slope, held = (
        slope_of(small, point.x, force),
        tuple((term.operator(point.x) == 0) & term._in_use() for term in terms.split),
    )
    direction = with_structure(divide(slope, abs(slope).max()), terms, held, each(lambda _: 0, held))
    shift = times(small.design, direction)
    bend = (curvature * shift**2).sum() + 2 * sum(term._cost(term.operator(direction)) for term in terms.quadratic)
    return force - divide((slope * direction).sum(), bend) * curvature * shift


def priorities(block: Block, x: Rows, slope: Rows) -> Chains:
    """How much each entry deserves to start a run, between -1 and 4, from one gradient in all the entries.

    Where the optimality conditions fail, neighbours fail together. So the worst of each neighbourhood comes first.
    """
    terms = block.terms
    l1, nonneg = _lasso_weights(terms, x), terms.nonneg
    up, down = slope + l1 * (x == 0), l1 * (x == 0) - slope
    down = jnp.where(nonneg & (x == 0), jnp.maximum(down, 0), down)
    gains = -jnp.minimum(up, down)
    if is_grouped(terms):
        gains = (jnp.linalg.norm(jnp.maximum(gains, 0), axis=0) - terms.others[0].weight)[None]
    else:
        cuts = _cut_gains(block, x, jnp.stack([_chained(block, x, side) for side in (up, down)]))
        gains = jnp.where(fuses(terms), cuts, _chained(block, x, gains))
    gains = jnp.where(needed(block, x), 0, divide(gains, abs(gains).max(-1, keepdims=True)))
    peaks = (gains > 0) & (gains >= jnp.roll(gains, 1, -1)) & (gains >= jnp.roll(gains, -1, -1))
    return gains + jnp.where(peaks, 3, 2 * (gains > 0) * evenly(gains.shape[-1]))


class Runs(NamedTuple):
    """Where each run starts, and the run of each entry. An entry that is in none stays zero, and is in the one past."""

    starts: Int[Array, "chains runs"]
    places: Int[Array, "chains entries"]

    @property
    def asleep(self) -> Bool[Array, "chains entries"]:
        return self.places == self.starts.shape[1]

    def first(self, values: Chains) -> PerRun:
        return jnp.take_along_axis(values, self.starts, -1, mode="promise_in_bounds")

    def summed(self, values: Float[Array, "chains entries ..."]) -> Float[Array, "chains runs ..."]:
        places = jnp.broadcast_to(self.places, values.shape[:2])
        return jax.vmap(functools.partial(jax.ops.segment_sum, num_segments=self.starts.shape[1]))(values, places)

    def spread(self, values: PerRun) -> Chains:
        return jnp.take_along_axis(pad_last(values, 0, 1), self.places, -1, mode="promise_in_bounds")


def with_priority(priority: Chains, capacity: int, is_whole: Flag | bool = True) -> Runs:
    """Runs that start at the entries of highest priority. They reach to the next start, or else have one entry."""
    starts = jnp.sort(lax.top_k(priority, capacity)[1])
    is_start = jnp.put_along_axis(jnp.zeros(priority.shape, bool), starts, True, -1, inplace=False)
    return Runs(starts, jnp.where(is_whole | is_start, jnp.cumsum(is_start, -1) - 1, capacity))


def chosen(block: Block, x: Rows, priority: Chains, capacity: int) -> Runs:
    """The runs of x, and further ones by their priority. With none known, they are spread evenly."""
    priority = jnp.where(jnp.isnan(priority), evenly(priority.shape[-1]), priority)
    return with_priority(jnp.where(needed(block, x), 5, priority), capacity, fuses(block.terms))


def values(runs: Runs, block: Block, x: Rows) -> PerRun:
    return runs.first(_chained(block, x, x))


def duals_on_runs(runs: Runs, block: Block, x: Rows, duals: Splits) -> Splits:
    """Those of l1, tv and any group lasso. Concave terms have become part of l1."""
    grouped = [runs.first(dual) for dual in duals[2:] if is_grouped(block.terms)]
    return runs.summed(_chained(block, x, duals[0])), runs.first(_links(block, x, duals[1]))[:, 1:], *grouped


def duals_on_entries(runs: Runs, block: Block, old: Splits, duals: Splits, slope: Rows) -> Splits:
    """The way back. A run's entries share its duals, and one that is in no run is held against its slope."""
    shared = runs.spread(duals[0] / runs.summed(jnp.ones(runs.places.shape, slope.dtype)))
    on_values = jnp.where(runs.asleep, -slope.reshape(shared.shape), shared).reshape(slope.shape)
    on_links = runs.spread(pad_last(duals[1], 1, 0)).reshape(slope.shape)[:, 1:]
    return on_values, on_links, *(map(runs.spread, duals[2:]) if is_grouped(block.terms) else old[2:])


def restricted(block: Block, x: Rows, runs: Runs) -> Block:
    """The problem in the values of the runs."""
    terms, design, asleep = block.terms, block.design, runs.asleep.astype(x.dtype)
    assert terms.l1 is not None and terms.tv is not None and terms.smooth is not None
    # A difference from an entry that stays zero is a ridge.
    links, after_zero = _links(block, x, terms.smooth.weight), jnp.roll(asleep, 1, -1)
    ridge = _chained(block, x, terms.ridge.weight) + links * after_zero + jnp.roll(links * asleep, -1, -1)
    small = Terms(
        l1=terms.l1._weighted(runs.summed(_chained(block, x, _lasso_weights(terms, x)))),
        tv=terms.tv._weighted(runs.first(_links(block, x, terms.tv.weight))[:, 1:]),
        ridge=terms.ridge._weighted(runs.summed(ridge)),
        smooth=terms.smooth._weighted(runs.first(links * (1 - after_zero))[:, 1:]),
    )
    if is_grouped(terms):
        group, kept = terms.others[0], runs.starts[0]
        small = small._replace(others=(group._weighted(jnp.broadcast_to(group.weight, terms.length)[kept]),))
        design = design.reshape(*design.shape[:-1], -1, terms.length)[..., kept].reshape(*design.shape[:-1], -1)
        return block._replace(design=design, terms=small, filled=1.0, is_restricted=True)
    # Without the barrier, XLA would gather each column from across the rows, at five times the cost.
    columns, is_apart = lax.optimization_barrier(jnp.moveaxis(design, -1, 0)), len(runs.starts) > 1
    design = jnp.moveaxis(runs.summed(jnp.broadcast_to(columns, (len(runs.starts), *columns.shape))), 1, -1)
    return block._replace(
        design=design if is_apart else design[0], terms=small, filled=1.0, is_restricted=True, apart=is_apart
    )
