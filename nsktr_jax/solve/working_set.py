"""A long block has few runs of equal entries, so ADMM only moves along a working set of them.

This is cut pursuit (Landrieu and Obozinski, 2017). The set holds the present runs, cut again where the gradient says
that it pays most. It has a fixed width, which is all that has to be factored.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from ..tensor.precision import divide
from ..tensor.shapes import Flag, Predictor, Rows, Scalar
from . import cuts
from .band import pad_last
from .block import Block, pulled, times
from .factorisation import Curvature, Solve, curvature_of, is_worth_qr, system_solver
from .loss_model import LossModel
from .runs import Runs, keeping_structure, with_priority
from .terms import Term, Terms, difference, identity

# A mode has a working set from this length.
LONG = 96
# This part of the set is always left for new runs.
_SPARE = 1 / 8
# A set holds this many times the root of the number of entries. If the samples could support more runs, it holds
# this share of the entries, up to the last number.
_ROOM, _SHARE, _MOST_RUNS = 4, 1 / 14, 1024
# A solution has at most one nonzero run for each sample, and zeros and new runs need room too.
_RUNS_PER_SAMPLE = 1.4


def is_possible(block: Block) -> bool:
    """Whether this block has a working set. It follows from shapes and from the kinds of its terms."""
    return block.terms.length >= LONG and cuts.are_known(block.terms) and not block.response.loss._split


def may_be_sparse(block: Block) -> Flag:
    """Whether its weights can leave few runs."""
    terms = block.terms
    has_kinks = jnp.stack([term._in_use().any() for term in terms.split]).any() & ~block.ball
    return has_kinks & ~cuts.fuses(terms) if cuts.is_grouped(terms) else has_kinks


def _width(block: Block) -> int:
    samples, entries = block.design.shape[-2:]
    # A group lasso keeps an entry in all components or in none.
    length = block.terms.length if cuts.is_grouped(block.terms) else entries
    wanted = max(_ROOM * math.sqrt(length), min(_SHARE * length, _RUNS_PER_SAMPLE * samples))
    return min(16 * math.ceil(wanted / 16), length, _MOST_RUNS) * (entries // length)


def has_room(block: Block, x: Rows) -> Flag:
    counts = cuts.needed(x, block.terms).reshape(-1, block.design.shape[-1]).sum(-1)
    return counts.max() <= (1 - _SPARE) * _width(block)


def _solve_on_runs(runs: Runs, solve: Solve, rhs: Rows) -> Rows:
    return runs.spread(solve(runs.summed(rhs.reshape(runs.places.shape)))).reshape(rhs.shape)


class WorkingSet(NamedTuple):
    """The runs, the Hessian in their values, and the objective's `slope` in all entries that are not at a kink."""

    runs: Runs
    hessian: Curvature
    slope: Rows

    def _chained(self, values: Array) -> Array:
        return jnp.broadcast_to(values, self.slope.shape).reshape(self.runs.places.shape)

    @property
    def asleep(self) -> Array:
        return self.runs.asleep.reshape(self.slope.shape)

    def can_change(self, term: Term) -> Array:
        """Which entries of the term's image a move along the runs can change."""
        if term.operator is difference:
            return difference(self.runs.places.reshape(self.slope.shape)) != 0
        return ~self.asleep

    def curvatures(self, ridge: Array) -> tuple[Rows, Rows]:
        """For each entry, the curvature of its run, and its share of that."""
        runs = self.runs
        of_runs = self.hessian.diagonal + runs.summed(self._chained(ridge))
        sizes = runs.summed(jnp.ones(runs.places.shape, ridge.dtype))

        def of_entries(values: Array) -> Rows:
            return jnp.where(runs.asleep, values.mean(), runs.spread(values)).reshape(self.slope.shape)

        return of_entries(of_runs), of_entries(of_runs / sizes)

    def solver(self, terms: Terms, weighted: Sequence[tuple[Term, Array]], damping: Scalar) -> Solve:
        """As `system_solver`, for moves along the runs."""
        runs = self.runs

        def total_on(operator: Callable) -> Array:
            return functools.reduce(jnp.add, (weight for term, weight in weighted if term.operator is operator))

        on_values = self._chained(total_on(identity))
        # Each entry's weight on its difference from the one before. Next to an entry that is asleep, it is a ridge.
        links = self._chained(pad_last(total_on(difference), 1, 0))
        follows_zero = jnp.roll(runs.asleep, 1, -1)
        on_values += links * follows_zero + jnp.roll(links * runs.asleep, -1, -1)

        ridge = runs.summed(on_values)
        assert terms.smooth is not None
        band = (terms.ridge, ridge), (terms.smooth, runs.first(links * ~follows_zero)[:, 1:])
        solve = system_solver(self.hessian, band, ridge, damping, stable=self.hessian.gram is None, reused=True)
        return Partial(_solve_on_runs, runs, solve)


def _steadied_slope(model: LossModel, force: Predictor, x: Rows, terms: Terms) -> Rows:
    """The objective's slope after a step of steepest descent that keeps the runs.

    On correlated entries, even the rounding of x leaves a gradient along the strongest direction that hides all else.
    """
    slope = model.gradient(force, x) + cuts.slope_of_terms(x, terms)
    direction = keeping_structure(divide(slope, abs(slope).max()), x, terms)
    shift = times(model.design, direction)
    bend = (model.curvature * shift**2).sum() + 2 * terms.quadratic_cost(direction)
    length = divide((slope * direction).sum(), bend)
    return slope - length * pulled(model.design, model.curvature * shift, x)


def around(
    block: Block, by_entry: Float[Array, "entries ..."], model: LossModel, force: Predictor, x: Rows, terms: Terms
) -> WorkingSet:
    """The set at x. `by_entry` is the design with its entries first, and the terms are the block's convex ones."""
    slope, width = _steadied_slope(model, force, x, terms), _width(block)
    runs = with_priority(cuts.priorities(x, terms, slope).reshape(-1, len(by_entry)), width, cuts.fuses(terms))
    systems = len(runs.starts)
    design = jnp.moveaxis(runs.summed(jnp.broadcast_to(by_entry, (systems, *by_entry.shape))), 1, -1)
    root = model.root(design if systems > 1 else design[0], systems)
    return WorkingSet(runs, curvature_of(root, not is_worth_qr(force.size, width), even_if_wide=True), slope)
