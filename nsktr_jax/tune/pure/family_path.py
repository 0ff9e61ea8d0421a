"""A path of fixed length over a family's strength."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...solve import FROM_DATA, SMOOTH, Estimate, Penalty, Response, schedule
from ...solve.columns import unpenalised_columns
from ...solve.penalty import block_terms, scaled
from ...tensor.compiling import quick_jit
from ...tensor.models import Model, Rank
from ...tensor.shapes import Batch, Matrix, Scalar
from ..families import NAMED, Family, calibrated, weight_multiple
from ..family_paths import RANKING_SWEEPS, RANKING_TOL
from ..folds import Folds
from ..plan import Plan
from ..priors import sketch
from ..stages import priors_of
from .learned import sketch_of
from .stack import FoldStack

# From a quarter of the strength that would crush the fit, down by four decades.
_STRENGTHS = np.geomspace(2.5, 2.5e-4, 11)


@functools.partial(quick_jit, static_argnames=("rank", "layout", "nonneg", "plan"))
def under_families(
    X: Batch,
    covariates: Matrix,
    response: Response,
    fixed: tuple[Penalty | None, ...],
    dealt: Folds,
    key: Array,
    rank: Rank,
    layout: tuple[str | bool, ...],
    nonneg: tuple[bool, ...],
    plan: Plan,
) -> tuple[list[Penalty], Model, Float[Array, " strengths"]]:
    """The best penalties, a model of all the samples to go on from, and each strength's held-out loss.

    In the `layout`, each mode has its family's name, or else whether it has no penalty.
    """
    held = dealt.test > 0
    shape, folds = (
        X.shape[1:],
        FoldStack.of(response, held, unpenalised_columns(covariates, response.weights, plan.intercept)),
    )
    # For a fixed mode, calibrating only asks whether it is penalised.
    families = [
        NAMED.get(name, NAMED["ridge"]) if isinstance(name, str) else Penalty(ridge=float(not name)) for name in layout
    ]
    if plan.modes:
        small = sketch_of(X, response.weights, plan)
        best = priors_of(small, response, folds.columns.matrix, dealt, plan)
        for mode in plan.modes:
            families[mode] = Family(further=1, kind=sketch.prior_of(small.modes[mode].priors, best.kinds[mode]))
    constants = folds.constants(shape, rank)
    first_start = (
        SMOOTH if any(isinstance(family, Family) and family.assumes_order for family in families) else FROM_DATA
    )

    def penalties_at(annealed: Estimate, factor: Scalar) -> list[Penalty]:
        explained = jnp.maximum(jnp.median(constants.objective - annealed.objective), 1e-20)
        top = calibrated(families, explained / 5, annealed.model, explained, nonneg, shape)
        multiple = weight_multiple(families, isinstance(rank, tuple), factor)
        return [scaled(tuned, multiple) if given is None else given for tuned, given in zip(top, fixed, strict=True)]

    def advance(carry: tuple[Estimate, Estimate], stage: tuple[Scalar, Array]) -> tuple[tuple, tuple]:
        # The first stage only anneals. The size of its fits turns strengths into weights.
        (last, annealed), (factor, stage_key), later = carry, stage, stage[0] > 0
        terms, tol = (
            block_terms(penalties_at(annealed, factor), shape, rank, X.dtype),
            jnp.asarray(RANKING_TOL, X.dtype),
        )

        def problem(response: Response, origin: Estimate, seed: Array) -> schedule.Problem:
            first = jnp.where(later, FROM_DATA, first_start)
            starts = schedule.Starts(count=1, first=first, rank=np.max(rank), seed=seed, softening=0.0)
            return schedule.Problem(response, terms, origin, max_sweeps=later * RANKING_SWEEPS, tol=tol, starts=starts)

        new = folds.solved(X, problem, last, jax.random.bits(stage_key, (len(held) + 1,), jnp.uint32))
        return (new, jax.tree.map(lambda old, now: jnp.where(later, old, now), annealed, new)), folds.scored(
            response.loss, new
        )

    factors = jnp.asarray([0, *_STRENGTHS], X.dtype)
    ones = constants._replace(model=jax.tree.map(jnp.ones_like, constants.model))
    (_, annealed), (losses, models) = lax.scan(
        advance, (constants, ones), (factors, jax.random.split(key, len(factors)))
    )
    best = 1 + losses[1:].argmin()
    return penalties_at(annealed, factors[best]), jax.tree.map(lambda leaf: leaf[best], models), losses[1:]
