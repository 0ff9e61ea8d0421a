"""The alternating sweep over a model's blocks: for one fit, or for a stack of fits that share each pass over X.

`sweep` is plain Python around jitted pieces. Traced whole it is one XLA program; called on a stack as it is, it
lets the samples come from disk.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..tensor.compiling import bookkeeping_jit, quick_jit
from ..tensor.design import Designs, Modes, Partials, Samples
from ..tensor.looping import map_fits, member, select, when
from ..tensor.models import Model
from ..tensor.outputs import as_block, as_rows
from ..tensor.shapes import Count, Flag, Offsets, Predictor, Rows, Scalar, Unpenalised
from . import newton, padding, rounds
from .balance import balanced, in_unit_ball
from .block import (
    centred_block,
    negligible_change,
    negligible_step,
    resolution,
    rounding_error,
    step_size,
    times,
)
from .losses import Response
from .momentum import Momentum
from .rounds import Memory
from .terms import Terms

# A block that has not descended after this many rounds waits for the next sweep.
_MAX_ROUNDS = 12
# Rounding errors add up like noise, so their effect stays within this many times what one block has seen of them.
_ROUNDING_MARGIN = 4

Tree = TypeVar("Tree")


class Objective(NamedTuple):
    """What a sweep minimises. In a stack, a fit that is not `active` costs next to nothing and does not change.

    `shrinkage` is a ridge on whole components, for all of them or for each. `annealing` is as for `centred_block`.
    """

    response: Response
    terms: tuple[Terms, ...]
    shrinkage: Float[Array, "*rank"] | None
    annealing: Float[Array, " 2"] | None
    tol: Scalar
    active: Flag


class Estimate(NamedTuple):
    """One fit between sweeps. Several outputs have a joint model.

    `offsets` multiply the unpenalised columns. `level` does so once the design is centred: unlike the
    offsets it does not depend on the factors, so it is what a sweep carries. It is NaN until known.
    """

    model: Model
    offsets: Offsets
    level: Offsets
    eta: Predictor
    objective: Scalar
    converged: Flag


class Progress(NamedTuple):
    estimate: Estimate
    memory: tuple[Memory, ...]
    momentum: Momentum


class _Update(NamedTuple):
    """A sweep under way.

    `step` is the squared size of the longest so far, and infinite if a block was not solved. Each block computes
    anew the η that the one before it ended with, and their greatest differences are the `errors` of rounding.
    """

    offsets: Offsets
    level: Offsets
    eta: Predictor
    step: Scalar
    errors: Predictor


def per_fit(function: Callable) -> Callable:
    """A function of one fit that also takes a stack. Its first argument's `tol` tells which. Keywords are static."""

    def mapped(*stacks: object, static: tuple) -> object:
        return jax.vmap(functools.partial(function, **dict(static)))(*stacks)

    mapped.__name__ = function.__name__
    of_stack = bookkeeping_jit(mapped, "static")

    @functools.wraps(function)
    def call(first: Any, *rest: object, **static: object) -> object:
        if np.ndim(first.tol):
            return of_stack(first, *rest, static=tuple(static.items()))
        return function(first, *rest, **static)

    return call


def penalty_value(model: Model, terms: tuple[Terms, ...], shrinkage: Array | None = None) -> Scalar:
    costs = (block.value(as_rows(x, block.length)) for x, block in zip(model._blocks, terms, strict=True))
    return sum(costs) if shrinkage is None else model._shrinkage_cost(shrinkage)  # type: ignore[return-value]


@per_fit
def _open(goal: Objective, progress: Progress) -> tuple[Model, tuple[Flag, ...], _Update]:
    """The point that a sweep starts from: extrapolated, then balanced."""
    (last, _, momentum), model = progress, progress.estimate.model
    update = _Update(
        offsets=last.offsets,
        level=last.level,
        eta=last.eta,
        step=jnp.zeros_like(last.objective),
        errors=jnp.zeros_like(last.eta),
    )
    if len(goal.terms) > 1:
        model = momentum.extrapolated(model, goal.terms)
        # An extrapolated point's η is not known yet.
        update = update._replace(eta=jnp.where(momentum.is_moving, jnp.nan, last.eta))
    if goal.shrinkage is not None:
        return model, (jnp.asarray(False),) * len(goal.terms), update
    return balanced(model, goal.terms), tuple(in_unit_ball(goal.terms)), update


def _with_terms(goal: Objective, terms: Terms, is_core: bool) -> Objective:
    # A core has one curvature for all its entries, so annealing would crush the weak ones.
    return goal._replace(terms=(terms,), shrinkage=None, annealing=None if is_core else goal.annealing)


@per_fit
def _of_block(goal: Objective, model: Model, *, block: int) -> Objective:
    """The goal with one block's terms only. To it, the shrinkage is a ridge."""
    terms = goal.terms[block]
    if goal.shrinkage is not None:
        ridge = jnp.atleast_2d(goal.shrinkage * model._other_squares(block)).T
        terms = terms.added("ridge", jnp.tile(ridge, (len(model._blocks[block]) // terms.length, 1)))
    return _with_terms(goal, terms, is_core=block == len(model.factors))


def _improved(
    design: Float[Array, "samples components length"],
    columns: Unpenalised,
    goal: Objective,
    ball: Flag,
    old: tuple[Rows, Memory, _Update],
    alone: bool = False,
    length: Scalar | None = None,
) -> tuple[Rows, Memory, _Update]:
    """Improve one block of one fit."""
    (x, memory, update), (terms,) = old, goal.terms
    block, start, slopes = centred_block(
        design, columns, goal.response, terms, ball, x, update.level, update.offsets, goal.annealing, length
    )
    if terms.split:
        # With no other block to move, all that is left to gain may lie in the weakest directions.
        block = block.stabilised() if alone else block
        end, memory, _, _, converged = rounds.minimise(block, start, memory, goal.tol, _MAX_ROUNDS, alone)
        blur = resolution(block, start.x) if block.stable else 0
        step = jnp.where(converged, step_size(block, start, end) - blur, jnp.inf)
    else:
        end, step = newton.descend(block, start, goal.tol)
    update = _Update(
        offsets=end.level - times(slopes, end.x),
        level=end.level,
        eta=end.eta,
        step=jnp.maximum(update.step, step),
        errors=jnp.fmax(update.errors, abs(start.eta - update.eta)),
    )
    return end.x, memory, update


def _improved_factor(
    design: Array, columns: Unpenalised, goal: Objective, ball: Flag, old: tuple, alone: bool
) -> tuple:
    factor, *rest = old
    x, *rest = _improved(design, columns, goal, ball, (as_rows(factor, goal.terms[0].length), *rest), alone)
    return as_block(x, factor.shape[1]), *rest


@functools.partial(quick_jit, static_argnames="alone")
def _improved_stack(designs: Array, columns: Unpenalised, goal: Objective, ball: Array, old: Tree, alone: bool) -> Tree:
    def one_fit(index: Count, goal: Objective, ball: Flag, old: Any) -> Tree:
        return lax.cond(
            goal.active, lambda: _improved_factor(designs[:, index], columns, goal, ball, old, alone), lambda: old
        )

    return map_fits(one_fit, jnp.arange(designs.shape[1]), goal, ball, old)


@per_fit
def _close(goal: Objective, old: Progress, opened: Model, model: Model, memory: tuple, update: _Update) -> Progress:
    """Keep the sweep, unless it has raised the objective by more than rounding can."""
    response, last, streak, eta = goal.response, old.estimate, old.momentum.streak, update.eta
    penalty = penalty_value(model, goal.terms, goal.shrinkage)
    value, size = response.total(eta) + penalty, response.excess(eta) + penalty
    curvature = response.weights * response.stiffness(eta) if response.loss._split else response.step_curvature(eta)

    # The first sweep of a phase, and those that anneal, have nothing to be compared with.
    gain = jnp.where(streak > 0, last.objective - value, 0)
    errors = jnp.where(streak > 0, _ROUNDING_MARGIN * update.errors, 0)
    rounding_step = (curvature * errors**2).sum()
    scatter = jnp.sqrt(((response.gradient(eta) * errors) ** 2).sum())
    noise = rounding_error(response, eta, value) + scatter + rounding_step

    splits = tuple(term for terms in goal.terms for term in terms.split)
    stalled = gain <= negligible_change(response, splits, goal.tol**2 * size, size) + noise
    converged = stalled & (update.step <= negligible_step(size, curvature, eta, goal.tol) + rounding_step)
    trial = Estimate(model, offsets=update.offsets, level=update.level, eta=eta, objective=value, converged=converged)
    momentum = old.momentum.after(last.model, opened, model)
    if goal.annealing is not None:
        # While annealing, the objective is not what the sweep minimises, so it cannot judge momentum.
        momentum = momentum._replace(streak=jnp.where(goal.annealing.any(), 0, momentum.streak))
    new = Progress(trial, memory, momentum)
    # The next sweep has no momentum. If this one had none either, only what ADMM has learned can help it.
    retry = Progress(
        last,
        select(goal.active & (streak <= 1), memory, old.memory),
        old.momentum._replace(streak=jnp.where(goal.active, 1, streak)),
    )
    return select(goal.active & (gain >= -noise), new, retry)


def _as_stack(model: Model) -> Model:
    return jax.tree.map(lambda leaf: leaf[None], model)


class _Blocks(NamedTuple):
    """Those of one group, padded and stacked."""

    rows: Float[Array, "blocks components length"]
    memory: Memory


def _in_one_loop(
    designs: Designs,
    columns: Unpenalised,
    goal: Objective,
    groups: Sequence[Modes],
    balls: Sequence[Flag],
    old: tuple[Model, list[Memory], _Update],
) -> tuple[Model, list[Memory], _Update]:
    """Update the blocks in a loop, so that each group's code is compiled once."""
    model, memories, update = old
    rows = [as_rows(block, terms.length) for block, terms in zip(model._blocks, goal.terms, strict=True)]
    places = {block: (index, place) for index, group in enumerate(groups) for place, block in enumerate(group)}
    order = [places[block] for block in range(len(rows))]
    fixed = [padding.stacked([(goal.terms[block], balls[block]) for block in group]) for group in groups]

    def model_of(stacks: Sequence[_Blocks]) -> Model:
        found = (padding.unpadded(stacks[group].rows, place, x) for (group, place), x in zip(order, rows, strict=True))
        return model._with_blocks([as_block(x, block.shape[1]) for x, block in zip(found, model._blocks, strict=True)])

    def design_of(block: int, stacks: Sequence[_Blocks], partials: Partials) -> Array:
        design = designs.from_partials(partials, _as_stack(model_of(stacks)), block)[:, 0]
        if len(groups[order[block][0]]) == 1:
            return design
        by_output = design.reshape(len(design), -1, *rows[block].shape)
        shape = stacks[order[block][0]].rows.shape[1:]
        return padding.padded(by_output, (*by_output.shape[:2], *shape)).reshape(len(design), -1, shape[1])

    def improved(index: int, place: Count, stacks: list[_Blocks], partials: Partials, update: _Update) -> tuple:
        group = groups[index]
        design = lax.switch(place, [functools.partial(design_of, block) for block in group], stacks, partials)
        (terms, ball), (x, memory) = member((fixed[index], stacks[index]), place)
        length = jnp.array([goal.terms[block].length for block in group], columns.dtype)[place]
        of_block = _with_terms(goal, terms, is_core=group[0] == len(model.factors))
        x, memory, update = _improved(design, columns, of_block, ball, (x, memory, update), length=length)
        new = jax.tree.map(lambda stack, one: stack.at[place].set(one), stacks[index], _Blocks(x, memory))
        return [*stacks[:index], new, *stacks[index + 1 :]], update

    def advance(carry: tuple[list[_Blocks], Array | None, _Update], turn: tuple[Count, Count, Flag]) -> tuple:
        (stacks, trailing, update), (index, place, is_pass_due) = carry, turn
        if trailing is not None:
            trailing = when(is_pass_due, lambda _: designs.partial(_as_stack(model_of(stacks)), 1), trailing)
        branches = [functools.partial(improved, index) for index in range(len(groups))]
        stacks, update = lax.switch(index, branches, place, stacks, (leading, trailing), update)
        return (stacks, trailing, update), None

    # The first pass is made at once. The second waits for the leading modes, so a blank stands in for it.
    leading = designs.partial(_as_stack(model), 0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: designs.partial(_as_stack(model), 1)))
    stacks = [padding.stacked([_Blocks(rows[block], memories[block]) for block in group]) for group in groups]
    turns = *np.array(order, np.int32).T, np.arange(len(order)) == designs.first_trailing
    (stacks, _, update), _ = lax.scan(advance, (stacks, blank, update), turns)
    found = zip(order, memories, strict=True)
    return (
        model_of(stacks),
        [padding.unpadded(stacks[group].memory, place, old) for (group, place), old in found],
        update,
    )


def sweep(samples: Samples, columns: Unpenalised, progress: Progress, goal: Objective) -> Progress:
    """Update every block of every active fit once. A fixed objective does not rise."""
    (opened, balls, update), stacked = _open(goal, progress), bool(np.ndim(goal.tol))
    model, memories, alone = opened, list(progress.memory), len(goal.terms) == 1
    designs = Designs(samples, tuple(terms.length for terms in goal.terms[: len(model.factors)]))
    if not stacked and goal.shrinkage is None and len(groups := padding.alike(model, goal.terms)) < len(goal.terms):
        model, memories, update = _in_one_loop(designs, columns, goal, groups, balls, (model, memories, update))
        return _close(goal, progress, opened, model, tuple(memories), update)
    for index in range(len(goal.terms)):
        blocks = list(model._blocks)
        problem = columns, _of_block(goal, model, block=index), balls[index], (blocks[index], memories[index], update)
        if stacked:
            found = _improved_stack(designs(model, index), *problem, alone=alone)
        else:
            found = _improved_factor(lax.squeeze(designs(_as_stack(model), index), (1,)), *problem, alone)
        blocks[index], memories[index], update = found
        model = model._with_blocks(blocks)
    return _close(goal, progress, opened, model, tuple(memories), update)
