"""Where the paths under priors begin."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...solve import Estimate, Response
from ...solve.columns import standard_columns
from ...solve.starts import constant
from ...tensor.compiling import RUN_ONCE, quick_jit
from ...tensor.decomposition import leading_factors, model_along
from ...tensor.looping import map_fits
from ...tensor.models import Model
from ...tensor.outputs import joined
from ...tensor.shapes import Matrix, Scalar, Tensor, Unpenalised
from ..table import Table
from ..task import Task
from .candidates import STEP, Start
from .plan import PriorPlan


def constant_fit(length: int, columns: Unpenalised, response: Response, plan: PriorPlan) -> Estimate:
    """The fit with no tensor term, for a vector of this length."""
    return constant((response.outputs * length,), 1, standard_columns(columns, plan.intercept), response)


def full_rank_tensor(model: Model, components: Matrix, plan: PriorPlan) -> Tensor:
    """The joint coefficient tensor in the priors' basis, of a model that is a vector in these components."""
    vectors = model.factors[0].reshape(-1, components.shape[1])
    return joined((vectors @ components.T).reshape(-1, *plan.basis_shape), plan.output_mode)


def along(tensor: Tensor, rank: int | tuple[int, ...]) -> Model:
    """A low-rank model that predicts nothing yet, and whose first sweep moves towards the tensor."""
    return model_along(tensor, leading_factors(tensor, int(np.max(rank))), rank)


def full_rank_start(task: Task, width: int, strength: Scalar, variance: Scalar, plan: PriorPlan) -> Start:
    """From a constant, a step above the `strength` at which least squares left this residual `variance`."""
    rows, _ = task.rows()

    def constants(is_likelihood: Array) -> Estimate:
        response = task.in_variant(is_likelihood, plan.classes)
        return jax.vmap(lambda row: constant_fit(width, task.columns, response._replace(weights=row), plan))(rows)

    estimates = jax.vmap(constants)(jnp.arange(plan.variants) > 0)
    if plan.classes:
        # Log-odds are about the least-squares scores over their residual variance.
        strengths = jnp.stack([strength, strength * variance])
    else:
        softened = task.response._replace(loss=task.response.loss._softened(task.softening))
        strengths = strength[None] * softened.stiffness(estimates.eta[0, -1])
    # Where nothing is averaged, the full-rank model only guides the others, and least squares is enough for that.
    highest = jnp.where((jnp.arange(plan.variants) == 0) | plan.averages, 0, -1).astype(jnp.int32)
    return Start(estimates, STEP * strengths, lowest=jnp.zeros_like(highest), highest=highest)


@functools.partial(quick_jit, static_argnames="plan", plain=RUN_ONCE)
def low_rank_start(start: Start, full: Table, components: Matrix, plan: PriorPlan) -> Start:
    """Along each row's own full-rank tensor, a step above that model's strength."""

    def guided(model: Model) -> Model:
        return along(full_rank_tensor(model, components, plan), plan.ranks[-1])

    models = map_fits(guided, jax.tree.map(lambda leaf: leaf[0], full.best.estimates.model))
    models = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (plan.variants, *leaf.shape)), models)
    return Start(
        estimates=start.estimates._replace(model=models),
        strength=jnp.where(full.best.rank_index >= 0, STEP * full.best.strength, start.strength),
        lowest=jnp.zeros_like(start.lowest),
        highest=jnp.full_like(start.highest, len(plan.ranks) - 1),
    )
