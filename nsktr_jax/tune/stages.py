"""The search under learned priors, as pure stages. `fit_cv` and the estimators both call these.

    sketch = sketched(...)                  reads X, and never y
    found = search(sketch, response, ...)   all that sees y: priors, tables of fits, and the choice among them
    finish(samples, found, ...)             reads X again, and gives the model
    outer_folds(sketch, response, ...)      `search` again, within each fold's training samples

Each function here only hands arrays from one compiled program to the next. Under `jit` they all become one.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..solve import Response
from ..tensor.compiling import for_each, on_host_unless_traced, quick_jit
from ..tensor.design import Samples
from ..tensor.shapes import Batch, Numbers, Scalar, Unpenalised, library
from .choice import Choice, choose
from .finish import Tuned, assemble
from .folds import Folds, inner_folds, with_spare_folds
from .origins import full_rank_start, low_rank_start
from .plan import Plan
from .priors.choice import Priors, choose_priors
from .priors.coordinates import Coordinates, coordinates_of
from .priors.sketch import Sketch
from .table import Effort, Start, Table, fit_table
from .task import Task, adapted, adapts_loss, standardised

# For each table and variant, the first and the last index of the ranks to try.
Tried = tuple[tuple[Int[Array, " variants"], Int[Array, " variants"]], ...]


class Found(NamedTuple):
    """What a search found. `tables` has that of the full-rank model, and then any of low-rank ones."""

    task: Task
    coordinates: Coordinates
    tables: tuple[Table, ...]
    choice: Choice


class Outer(NamedTuple):
    """For each outer fold: its search's η for every sample, and that search's own held-out η, or NaN."""

    predicted: Float[Numbers, "folds *outputs samples"]
    held_out: Float[Numbers, "folds *outputs samples"]


@functools.partial(quick_jit, static_argnames="plan", small=np.inf)
def prepare(
    sketch: Sketch, response: Response, columns: Unpenalised, folds: Folds, plan: Plan
) -> tuple[Task, Coordinates, Batch, Start]:
    """The task, the priors that it chooses, the sketch in their basis, and the start of the full-rank model's path."""
    response, unit = standardised(response)
    task = Task(response, columns, folds, unit, softening=jnp.zeros((), unit.dtype))
    if adapts_loss(response, plan):
        task = adapted(task, 0.0, response.weights > 0)
    coordinates, samples = coordinates_of(sketch, choose_priors(sketch, task, plan), response.weights, plan)
    return task, coordinates, samples, _start(task, coordinates, plan)


def _start(task: Task, coordinates: Coordinates, plan: Plan) -> Start:
    priors = coordinates.priors
    return full_rank_start(task, coordinates.components.shape[1], priors.strength, priors.variance, plan)


@functools.partial(quick_jit, static_argnames="plan", plain=np.inf)
def _readapted(task: Task, coordinates: Coordinates, first: Table, plan: Plan) -> tuple[Task, Start]:
    task = adapted(task, first.best.scores.eta[0], task.tested > 0)
    return task, _start(task, coordinates, plan)


def priors_of(sketch: Sketch, response: Response, columns: Unpenalised, folds: Folds, plan: Plan) -> Priors:
    """The first choice of a search, for fits that go on in another way."""
    return prepare(sketch, response, columns, with_spare_folds(folds), plan=plan)[1].priors


def _limited(start: Start, tried: Tried | None, table: int) -> Start:
    return start if tried is None else start._replace(lowest=tried[table][0], highest=tried[table][1])


def search(
    sketch: Sketch, response: Response, columns: Unpenalised, folds: Folds, plan: Plan, tried: Tried | None = None
) -> Found:
    """All that sees y. A sample of no weight has no say in any of it. By default every candidate is `tried`."""
    task, coordinates, samples, start = prepare(sketch, response, columns, with_spare_folds(folds), plan=plan)
    ranking = Effort.ranking(samples.dtype)
    full = fit_table(samples, coordinates.components, task, _limited(start, tried, 0), ranking, plan=plan)
    if adapts_loss(response, plan):
        # Only after a first fit is the scale of the noise known.
        task, start = _readapted(task, coordinates, full, plan=plan)
        full = fit_table(samples, coordinates.components, task, start, ranking, plan=plan)
    tables: tuple[Table, ...] = (full,)
    if plan.ranks:
        start = low_rank_start(start, full, coordinates.components, plan=plan)
        tables = full, fit_table(samples, None, task, _limited(start, tried, 1), ranking, plan=plan)
    return Found(task, coordinates, tables, choose(task, tables, plan=plan))


def finish(
    samples: Batch, response: Response, columns: Unpenalised, found: Found, tol: Scalar, max_sweeps: int, plan: Plan
) -> Tuned:
    """Converge the candidates that have a share on the `projected` samples, and make one model of them."""
    task, coordinates, _, choice = found
    final = Effort.final(tol, max_sweeps)
    tables = [
        fit_table(samples, components, task, start, final, plan=plan)
        for components, start in zip((coordinates.components, None), choice.refits, strict=False)
    ]
    return assemble(samples, response, columns, coordinates, task, tables, choice, plan=plan)


def projected(samples: Samples, sketch: Sketch, found: Found) -> Batch:
    """The samples themselves in the chosen priors' basis. The search saw only what the sketch holds of them."""
    return found.coordinates.basis.project(samples, sketch.centre)


def _inherited_ranks(choice: Choice, plan: Plan) -> Tried:
    """What the outer folds try: only the candidates that got a share, if the search has learned beyond luck.

    This is their one economy. On what may be noise, they try everything.
    """
    ranges = [(refit.lowest, refit.highest) for refit in choice.refits]
    has_learned, ranges = on_host_unless_traced((choice.has_learned, ranges))
    xp = library(has_learned)

    def either(inherited: Array, otherwise: int) -> Array:
        return xp.where(has_learned, inherited, otherwise).astype(np.int32)

    # The full-rank least squares is always fitted, as it guides the low-rank models.
    lowest, highest = ranges[0]
    is_guide = np.arange(plan.variants) == 0
    full_rank = lowest, xp.where(is_guide, 0, either(highest, 0 if plan.averages else -1)).astype(np.int32)
    low_rank = [(either(lowest, 0), either(highest, len(plan.ranks) - 1)) for lowest, highest in ranges[1:]]
    return full_rank, *low_rank


def outer_folds(
    sketch: Sketch, response: Response, columns: Unpenalised, folds: Folds, found: Found, plan: Plan
) -> Outer:
    """A search for each fold, in which the samples that it holds out have no weight.

    Its η is that of the tables' last rows, which `finish` would only converge further and compress.
    """
    tried = _inherited_ranks(found.choice, plan)
    response, folds, tried = on_host_unless_traced((response, folds, tried))

    def of_fold(train: Array) -> Outer:
        weights = (response.weights * train).astype(response.weights.dtype)
        inner = inner_folds(folds, weights > 0, response.y if plan.classes else None)
        choice = search(sketch, response._replace(weights=weights), columns, inner, plan, tried).choice
        return Outer(choice.predicted, choice.held_out)

    return for_each(of_fold, folds.train, (sketch, response, columns, folds, tried))
