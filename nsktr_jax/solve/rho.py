"""ADMM's ρ, which is a *gain* times the block's curvature, for each entry of each split.

A round raises the gain where a term holds its entry at a kink, and lowers it elsewhere. So ADMM acts like an
active-set method, and is not slowed by correlated entries.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..tensor.shapes import Flag, Rows
from .admm import Split, Splits
from .terms import Term, Terms, difference, identity


class Pace(NamedTuple):
    """How boldly the gains change.

    Parameters
    ----------
    steps : of ADMM in a round, about as many as cost one factorisation
    first_held, first_free : the gain at the start, at a kink and elsewhere
    factor : what a round multiplies or divides it by
    least_held, most_held : the range of a held entry's gain
    least_free : the least gain of a free one
    """

    steps: Any
    first_held: Any
    first_free: Any
    factor: Any
    least_held: Any
    most_held: Any
    least_free: Any


ON_ENTRIES = Pace(steps=50, first_held=0.3, first_free=0.3, factor=5.0, least_held=0.1, most_held=30.0, least_free=1e-7)
# Most runs of a working set are where they belong, and its factorisation is cheap.
_ON_SET = Pace(steps=25, first_held=1e-2, first_free=1e-4, factor=100.0, least_held=0.0, most_held=1e3, least_free=1e-9)
# A sweep leaves a block near its solution, where short steps are more often kept than bold ones.
_ON_SET_IN_SWEEP = _ON_SET._replace(first_held=1.0, first_free=1e-2)


def pace_of(on_set: Flag | bool, exact: bool) -> Pace:
    if on_set is False:
        return ON_ENTRIES
    return jax.tree.map(lambda a, b: jnp.where(on_set, a, b), _ON_SET if exact else _ON_SET_IN_SWEEP, ON_ENTRIES)


def first_gain(image: Array, pace: Pace) -> Array:
    return jnp.where(image == 0, pace.first_held, pace.first_free).astype(image.dtype)


def next_gain(term: Term, gain: Array, held: Array, has_sagged: Flag, pace: Pace) -> Array:
    """A long run bends like a chain of springs. If a round `has_sagged`, the links between entries may stiffen more."""
    most = pace.most_held
    if term.operator is difference:
        most *= jnp.where(has_sagged, max(1, (gain.shape[1] + 1) / 8) ** 2, 1)
    stiffer = jnp.clip(gain * pace.factor, pace.least_held, jnp.maximum(gain, most))
    looser = jnp.clip(gain / pace.factor, pace.least_free, 1)
    return jnp.where(term._in_use(), jnp.where(held, stiffer, looser), pace.first_held)


class Scales(NamedTuple):
    """For each entry: the curvature of the run that it moves with, and its own share of that. They may broadcast."""

    of_run: Rows
    of_entry: Rows

    def floored(self) -> "Scales":
        """A dead component has no curvature of its own."""
        most = self.of_run.max()
        return Scales(*(jnp.maximum(scale, jnp.where(most > 0, 1e-12 * most, 1)) for scale in self))

    def of(self, term: Term) -> Array:
        if term.operator is difference and self.of_run.shape[1] > 1:
            return jnp.sqrt(self.of_run[:, 1:]) * jnp.sqrt(self.of_run[:, :-1])
        return self.of_entry


def _rho(term: Term, gain: Array, scale: Array, x: Rows) -> Array:
    if term.coupled != ():
        # Entries that act on each other in the proximal map must share their ρ.
        scale = scale if term.coupled and 0 not in term.coupled else scale.mean()
        gain = jnp.exp(jnp.log(gain).mean(term.coupled, keepdims=True))
    working = jnp.maximum(scale * gain, term._least_rho(x, scale))
    idle = scale * (1e-10 if term.operator is identity else 1e-12)
    return jnp.maximum(jnp.where(term._in_use(), working, idle), 1e-30)


def _resolvable(term: Term, rho: Array, x: Rows) -> Array:
    """Under a greater ρ, the rounding of x would swamp a dual variable that the weight bounds."""
    if term.coupled != ():
        return rho
    most = term.weight / (100 * jnp.finfo(x.dtype).eps * abs(x).max(1, keepdims=True))
    return jnp.where(term.weight > 0, jnp.clip(most, 1e-4 * rho, rho), rho)


def splits_at(
    x: Rows, gradient: Rows, terms: Terms, ball: Flag, gains: Splits, scales: Scales, on_set: Flag | bool = False
) -> tuple[Split, ...]:
    """The split of each term, anchored at x."""
    scales, splits = scales.floored(), []
    for term, gain in zip(terms.split, gains, strict=False):
        scale = scales.of(term)
        rho = _rho(term, gain, scale, x)
        if on_set is not False:
            rho = jnp.where(on_set, _resolvable(term, rho, x), rho)
        gap_weight = (scale if len(rho) == len(x) else scale.mean()) / 10
        splits.append(Split(term, term.operator(x), rho, gap_weight, jnp.where(on_set, 0, gap_weight)))

    # Projecting onto the ball is a proximal step only if a component has one ρ. It gets the geometric
    # mean of its curvature and the ball's multiplier.
    multiplier = abs((gradient * x).sum(1, keepdims=True))
    of_ball = scales.of_entry * jnp.sqrt(jnp.clip(multiplier / scales.of_entry, 1e-8, 1))
    return splits[0]._replace(rho=jnp.where(ball, of_ball, splits[0].rho)), *splits[1:]
