"""Whether several targets should share their factors."""

import jax
import jax.numpy as jnp

from ..solve import Huber, Quantile, Response
from ..tensor.compiling import bookkeeping_jit
from ..tensor.precision import divide
from ..tensor.shapes import Flag, Predictor, Weights
from .folds import Folds
from .scores import BEYOND_LUCK, Losses, Scores, held_out_scores, lead
from .task import standard_task

# Targets that have nothing in common must not lose by sharing, so it has to gain this many standard errors.
_MARGIN = 1.0


def can_share(response: Response, shape: tuple[int, ...]) -> bool:
    """Huber's threshold and a quantile's rounding belong to one target, and a vector has no factor to share."""
    return response.outputs > 1 and len(shape) > 1 and not isinstance(response.loss, Huber | Quantile)


@bookkeeping_jit
def is_worth_sharing(response: Response, folds: Folds, apart: Predictor, jointly: Predictor) -> Flag:
    """From the held-out η of the targets' own fits, and of the joint one.

    The outer folds inherit the answer, so on what may be noise it is always no.
    """
    task = standard_task(response, jnp.zeros((len(response.weights), 0)), folds)
    response, unit = task.response, task.unit
    # Of very many samples, only a subsample has a held-out η.
    tests = (folds.test * ~jnp.isnan(apart[0])).astype(unit.dtype)

    def scored(y: Weights, eta: Weights) -> Scores:
        etas = jnp.broadcast_to(jnp.nan_to_num(eta).astype(y.dtype), tests.shape)
        return held_out_scores(response._replace(y=y), etas, tests, folds.groups)

    constant = jnp.broadcast_to(response.constant()[:, None], response.y.shape)
    own, joint, flat = (
        jax.vmap(scored)(response.y, eta) for eta in (apart / unit[:, None], jointly / unit[:, None], constant)
    )

    def relative(scores: Scores) -> Losses:
        """Each target's losses count as a part of those that it has by itself."""
        return Losses(divide(scores.by_group.parts, abs(own.loss)[:, None]).sum(0), scores.by_group.shares[0])

    return (lead(relative(joint), relative(own)) > _MARGIN) & (lead(relative(joint), relative(flat)) > BEYOND_LUCK)
