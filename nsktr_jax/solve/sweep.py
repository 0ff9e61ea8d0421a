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

from ..tensor.compiling import bookkeeping_jit, layout, quick_jit
from ..tensor.design import Designs, Modes, Samples, is_small, mode_groups
from ..tensor.looping import map_fits, select
from ..tensor.models import Kruskal, Model
from ..tensor.outputs import as_block, as_rows
from ..tensor.precision import divide
from ..tensor.shapes import Count, Flag, Matrix, Offsets, Predictor, Rows, Scalar, Unpenalised
from . import newton, working_set
from .balance import balanced, in_unit_ball
from .band import pad_last
from .block import (
    centred_block,
    feasible,
    negligible_change,
    negligible_step,
    resolution,
    rounding_error,
    step_size,
    times,
)
from .losses import Response
from .rounds import Memory
from .terms import MCP, SCAD, Group, Terms, difference, identity

# A block that has not descended after this many rounds waits for the next sweep.
_MAX_ROUNDS = 12
# Rounding errors add up like noise, so their effect stays within this many times what one block has seen of them.
_ROUNDING_MARGIN = 4
# Modes are padded to one length if that adds at most this factor to their Gram matrices, or if all are this short.
_MOST_PADDING, _ALWAYS_PADDED = 1.6, 16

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


class Momentum(NamedTuple):
    """The blocks before the last sweep, and for how many sweeps in a row they have moved on."""

    previous: tuple[Matrix, ...]
    streak: Count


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
    """The point that a sweep starts from: extrapolated by Nesterov's rule, then balanced."""
    (last, _, momentum), model = progress, progress.estimate.model
    update = _Update(
        offsets=last.offsets,
        level=last.level,
        eta=last.eta,
        step=jnp.zeros_like(last.objective),
        errors=jnp.zeros_like(last.eta),
    )
    if len(goal.terms) > 1:
        run = jnp.maximum(momentum.streak - 1, 0).astype(last.eta.dtype)
        blocks = zip(model._blocks, momentum.previous, goal.terms, strict=True)
        model = model._with_blocks([feasible(x + run / (run + 3) * (x - before), terms) for x, before, terms in blocks])
        # An extrapolated point's η is not known yet.
        update = update._replace(eta=jnp.where(run > 0, jnp.nan, last.eta))
    if goal.shrinkage is not None:
        return model, (jnp.asarray(False),) * len(goal.terms), update
    return balanced(model, goal.terms), tuple(in_unit_ball(goal.terms)), update


@per_fit
def _of_block(goal: Objective, model: Model, *, block: int) -> Objective:
    """The goal with one block's terms only. To it, the shrinkage is a ridge."""
    terms, annealing = goal.terms[block], goal.annealing
    if goal.shrinkage is not None:
        ridge = jnp.atleast_2d(goal.shrinkage * model._other_squares(block)).T
        terms = terms.added("ridge", jnp.tile(ridge, (len(model._blocks[block]) // terms.length, 1)))
    # A core has one curvature for all its entries, so annealing would crush the weak ones.
    return goal._replace(terms=(terms,), shrinkage=None, annealing=None if block == len(model.factors) else annealing)


def _without_dead(memory: Memory, terms: Terms, design: Float[Array, "samples components length"], x: Rows) -> Memory:
    """A dead component has no curvature, so ADMM would never work off the duals that it had in life."""
    # One product is far quicker than looking at every number, and no live component cancels in it.
    mixed = np.cos(np.arange(len(design)) ** 1.5).astype(x.dtype) @ design.reshape(len(design), -1)
    seen = mixed.reshape(design.shape[1:]).any(1)
    seen = seen.reshape(-1, len(x)).any(0) if len(seen) > len(x) else jnp.tile(seen, len(x) // len(seen))
    alive = (seen | x.any(1))[:, None]
    # A loss with a kink has the last dual, and no term here.
    by_component = [term.operator in (identity, difference) for term in terms.split] + [False]
    pairs = zip(memory.dual, by_component, strict=False)
    return memory._replace(dual=tuple(dual * alive if flag else dual for dual, flag in pairs))


def _improved(
    design: Float[Array, "samples components length"],
    columns: Unpenalised,
    goal: Objective,
    ball: Flag,
    old: tuple[Matrix, Memory, _Update],
    alone: bool = False,
    length: Scalar | None = None,
) -> tuple[Matrix, Memory, _Update]:
    """Improve one block of one fit."""
    (factor, memory, update), (terms,) = old, goal.terms
    x = as_rows(factor, terms.length)
    block, start, slopes = centred_block(
        design, columns, goal.response, terms, ball, x, update.level, update.offsets, goal.annealing, length
    )
    if terms.split:
        # With no other block to move, all that is left to gain may lie in the weakest directions.
        block = block.stabilised() if alone else block
        memory = _without_dead(memory, terms, design, x)
        end, memory, _, _, converged = working_set.minimise(block, start, memory, goal.tol, _MAX_ROUNDS, alone)
        step = jnp.where(converged, step_size(block, start, end) - resolution(block, start.x), jnp.inf)
    else:
        end, step = newton.descend(block, start, goal.tol)
    update = _Update(
        offsets=end.level - times(slopes, end.x),
        level=end.level,
        eta=end.eta,
        step=jnp.maximum(update.step, step),
        errors=jnp.fmax(update.errors, abs(start.eta - update.eta)),
    )
    return as_block(end.x, factor.shape[1]), memory, update


@functools.partial(quick_jit, static_argnames="alone")
def _improved_stack(designs: Array, columns: Unpenalised, goal: Objective, ball: Array, old: Tree, alone: bool) -> Tree:
    def one_fit(index: Count, goal: Objective, ball: Flag, old: Any) -> Tree:
        return lax.cond(goal.active, lambda: _improved(designs[:, index], columns, goal, ball, old, alone), lambda: old)

    return map_fits(one_fit, jnp.arange(designs.shape[1]), goal, ball, old)


def _next_streak(goal: Objective, old: Progress, opened: Model, model: Model) -> Count:
    """Momentum starts afresh once a sweep turns back against it: a test that rounding does not blur."""
    streak = old.momentum.streak
    blocks = zip(model._blocks, opened._blocks, old.estimate.model._blocks, strict=True)
    agreement = sum(divide(((new - ahead) * (new - before)).sum(), (new**2).sum()) for new, ahead, before in blocks)
    longer = jnp.where((agreement < 0) & (streak > 1), 1, streak + 1)
    if goal.annealing is None:
        return longer
    # While annealing, the objective is not what the sweep minimises, so it cannot judge momentum.
    return jnp.where(goal.annealing.any(), 0, longer)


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
    new = Progress(trial, memory, Momentum(last.model._blocks, _next_streak(goal, old, opened, model)))
    # The next sweep has no momentum. If this one had none either, only what ADMM has learned can help it.
    retry = Progress(
        last,
        select(goal.active & (streak <= 1), memory, old.memory),
        old.momentum._replace(streak=jnp.where(goal.active, 1, streak)),
    )
    return select(goal.active & (gain >= -noise), new, retry)


def _are_alike(terms: Sequence[Terms]) -> bool:
    """Whether blocks all take ADMM steps, and differ only in lengths that are cheap to pad."""
    squares = [block.length**2 for block in terms]
    same = len(set(squares)) == 1 and len({layout(block) for block in terms}) == 1
    paddable = all(isinstance(term, Group | MCP | SCAD) for block in terms for term in block.others)
    paddable &= len({layout(block.others) for block in terms}) == 1 and all(block.l1 is not None for block in terms)
    is_cheap = max(squares) <= max(_MOST_PADDING * sum(squares) / len(squares), _ALWAYS_PADDED**2)
    return bool(terms[0].split) and (same or (paddable and is_cheap))


def _loops(samples: Samples, model: Model, goal: Objective, memories: Sequence[Memory]) -> list[Modes]:
    """The blocks in order, with neighbours together if one fit can update them by the same code."""
    shape = tuple(terms.length for terms in goal.terms)
    if np.ndim(goal.tol) or not isinstance(model, Kruskal) or goal.shrinkage is not None:
        return [(block,) for block in range(len(shape))]

    def can_loop(modes: Modes) -> bool:
        plain = all(model.shape[mode] == shape[mode] and memories[mode].working_set is None for mode in modes)
        return plain and _are_alike([goal.terms[mode] for mode in modes])

    if is_small(samples) and goal.response.y.ndim == 1 and can_loop(every := tuple(range(len(shape)))):
        return [every]
    return [
        loop for group in mode_groups(shape) for loop in ([group] if can_loop(group) else [(mode,) for mode in group])
    ]


def _stacked(*leaves: Array) -> Array:
    if not jnp.ndim(leaves[0]):
        return jnp.stack(leaves)
    widest = max(leaf.shape[-1] for leaf in leaves)
    return jnp.stack([pad_last(leaf, 0, widest - leaf.shape[-1]) for leaf in leaves])


def _in_one_loop(
    design_of: Callable[[int, Model], Array],
    columns: Unpenalised,
    goal: Objective,
    modes: Modes,
    balls: Sequence[Flag],
    old: tuple[Model, list[Memory], _Update],
) -> tuple[Model, list[Memory], _Update]:
    """Update these modes, padded to one length, in a loop, so that one block's code is all there is to compile."""
    model, memories, update = old
    lengths = [model.shape[mode] for mode in modes]

    def model_of(rows: Array) -> Model:
        new = {mode: x[:, :length].T for mode, x, length in zip(modes, rows, lengths, strict=True)}
        return model._with_blocks([new.get(mode, factor) for mode, factor in enumerate(model.factors)])

    def design(mode: int, rows: Array) -> Array:
        return pad_last(design_of(mode, _as_stack(model_of(rows)))[:, 0], 0, max(lengths) - model.shape[mode])

    def advance(carry: tuple[Array, _Update], of_mode: tuple) -> tuple[tuple[Array, _Update], Memory]:
        (rows, update), (turn, length, terms, memory, ball) = carry, of_mode
        matrix = lax.switch(turn, [functools.partial(design, mode) for mode in modes], rows)
        old = rows[turn].T, memory, update
        factor, memory, update = _improved(matrix, columns, goal._replace(terms=(terms,)), ball, old, False, length)
        return (rows.at[turn].set(factor.T), update), memory

    by_mode = jax.tree.map(_stacked, *((goal.terms[mode], memories[mode], balls[mode]) for mode in modes))
    turns, first = (np.arange(len(modes)), np.array(lengths, columns.dtype)), (model.factors[mode].T for mode in modes)
    (rows, update), padded = lax.scan(advance, (_stacked(*first), update), (*turns, *by_mode))
    for turn, mode in enumerate(modes):
        memories[mode] = jax.tree.map(
            lambda new, before, turn=turn: new[turn, ..., : before.shape[-1]], padded, memories[mode]
        )
    return model_of(rows), memories, update


def _as_stack(model: Model) -> Model:
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), model)


def sweep(samples: Samples, columns: Unpenalised, progress: Progress, goal: Objective) -> Progress:
    """Update every block of every active fit once. A fixed objective does not rise."""
    (opened, balls, update), stacked = _open(goal, progress), bool(np.ndim(goal.tol))
    model, memories, alone = opened, list(progress.memory), len(goal.terms) == 1
    designs = Designs(samples, tuple(terms.length for terms in goal.terms[: len(model.factors)]))
    for loop in _loops(samples, model, goal, memories):
        index, blocks = loop[0], list(model._blocks)
        if len(loop) > 1:
            design_of = designs.in_loop(_as_stack(model), loop)
            model, memories, update = _in_one_loop(design_of, columns, goal, loop, balls, (model, memories, update))
            continue
        problem = columns, _of_block(goal, model, block=index), balls[index], (blocks[index], memories[index], update)
        if stacked:
            found = _improved_stack(designs(model, index), *problem, alone=alone)
        else:
            found = _improved(lax.squeeze(designs(_as_stack(model), index), (1,)), *problem, alone)
        blocks[index], memories[index], update = found
        model = model._with_blocks(blocks)
    return _close(goal, progress, opened, model, tuple(memories), update)
