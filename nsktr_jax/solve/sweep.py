"""The alternating sweep over a model's blocks: for one fit, or for a stack of fits that share each pass over X.

`sweep` is plain Python around jitted pieces. Traced whole it is one XLA program; called on a stack as it is, it
lets the samples come from disk.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor.design import Designs, Samples
from ..tensor.looping import as_stack, select
from ..tensor.models import Model
from ..tensor.outputs import as_rows
from ..tensor.shapes import Flag, Predictor, Scalar, Unpenalised
from . import padding
from .balance import balanced, in_unit_ball
from .block import negligible_change, negligible_step, rounding_error
from .block_loop import in_one_loop
from .block_update import goal_of_block, improved_factor, improved_stack
from .losses import Response
from .momentum import glide
from .progress import Estimate, Objective, Progress, UnderWay, Update, per_fit
from .terms import Terms

# Rounding errors add up like noise, so their effect stays within this many times what one block has seen of them.
_ROUNDING_MARGIN = 4


def penalty_value(model: Model, terms: tuple[Terms, ...], shrinkage: Array | None = None) -> Scalar:
    costs = (block.value(as_rows(x, block.length)) for x, block in zip(model._blocks, terms, strict=True))
    return sum(costs) if shrinkage is None else model._shrinkage_cost(shrinkage)  # type: ignore[return-value]


@per_fit
def _open(goal: Objective, progress: Progress) -> tuple[Model, tuple[Flag, ...], Update]:
    """The point that a sweep starts from: extrapolated, then balanced."""
    (last, _, momentum), model = progress, progress.estimate.model
    update = Update(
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


def _rounding(response: Response, eta: Predictor, value: Scalar, curvature: Predictor, errors: Predictor) -> tuple:
    """What these errors in η can do: the squared step that they make, and their effect on the objective."""
    step = (curvature * errors**2).sum()
    scatter = jnp.sqrt(((response.gradient(eta) * errors) ** 2).sum())
    return step, rounding_error(response, eta, value) + scatter + step


@per_fit
def _close(goal: Objective, old: Progress, opened: Model, model: Model, memory: tuple, update: Update) -> Progress:
    """Keep the sweep, unless it has raised the objective by more than rounding can."""
    response, last, eta = goal.response, old.estimate, update.eta
    penalty = penalty_value(model, goal.terms, goal.shrinkage)
    value, size = response.total(eta) + penalty, response.excess(eta) + penalty
    curvature = response.weights * response.stiffness(eta) if response.loss._split else response.step_curvature(eta)

    # The first sweep of a phase, and those that anneal, have nothing to be compared with.
    has_baseline = old.momentum.streak > 0
    decrease = jnp.where(has_baseline, last.objective - value, 0)
    errors = jnp.where(has_baseline, _ROUNDING_MARGIN * update.errors, 0)
    rounding_step, noise = _rounding(response, eta, value, curvature, errors)

    splits = tuple(term for terms in goal.terms for term in terms.split)
    stalled = decrease <= negligible_change(response, splits, goal.tol**2 * size, size) + noise
    step = update.step
    if len(goal.terms) > 1 and goal.shrinkage is None:
        step = jnp.maximum(step, old.momentum.is_moving * glide(last.model, model, goal.terms))
    converged = stalled & (step <= negligible_step(size, curvature, eta, goal.tol) + rounding_step)
    trial = Estimate(model, offsets=update.offsets, level=update.level, eta=eta, objective=value, converged=converged)
    momentum = old.momentum.after(last.model, opened, model)
    if goal.annealing is not None:
        # While annealing, the objective is not what the sweep minimises, so it cannot judge momentum.
        momentum = momentum._replace(streak=jnp.where(goal.annealing.any(), 0, momentum.streak))

    # After a discarded sweep, the next has no momentum. If this one had none either, only what ADMM has learned can
    # help it. A fit that is not active stays as it is.
    discarded = Progress(
        last,
        select(goal.active & ~old.momentum.is_moving, memory, old.memory),
        old.momentum._replace(streak=jnp.where(goal.active, 1, old.momentum.streak)),
    )
    # If a second try gives a phase no objective either, the fit has failed, and its NaN is kept to end it.
    has_failed = has_baseline & jnp.isinf(last.objective) & jnp.isnan(value)
    return select(goal.active & ((decrease >= -noise) | has_failed), Progress(trial, memory, momentum), discarded)


def _in_turn(designs: Designs, columns: Unpenalised, goal: Objective, balls: Sequence[Flag], old: UnderWay) -> UnderWay:
    """Update the blocks one after another, each with code of its own."""
    (model, memories, update), alone = old, len(goal.terms) == 1
    blocks, memories = list(model._blocks), list(memories)
    for index, ball in enumerate(balls):
        of_block, state = goal_of_block(goal, model, block=index), (blocks[index], memories[index], update)
        if np.ndim(goal.tol):
            found = improved_stack(designs(model, index), columns, of_block, ball, state, alone=alone)
        else:
            design = lax.squeeze(designs(as_stack(model), index), (1,))
            found = improved_factor(design, columns, of_block, ball, state, alone)
        blocks[index], memories[index], update = found
        model = model._with_blocks(blocks)
    return model, memories, update


def sweep(samples: Samples, columns: Unpenalised, progress: Progress, goal: Objective) -> Progress:
    """Update every block of every active fit once. A fixed objective does not rise."""
    opened, balls, update = _open(goal, progress)
    designs = Designs(samples, tuple(terms.length for terms in goal.terms[: len(opened.factors)]))
    # The host takes a stack from block to block, and a shrinkage's ridge on one block follows from the others.
    may_loop = not np.ndim(goal.tol) and goal.shrinkage is None
    shares_code = may_loop and len(padding.alike(opened, goal.terms)) < len(goal.terms)
    update_all = in_one_loop if shares_code else _in_turn
    model, memories, update = update_all(designs, columns, goal, balls, (opened, list(progress.memory), update))
    return _close(goal, progress, opened, model, tuple(memories), update)
