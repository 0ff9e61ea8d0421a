"""Chooses from the tables: each candidate's share of the model, by arithmetic on held-out predictions alone.

The candidates are the best point of each table in each variant. For classes they are, in order: full rank by least
squares, full rank by likelihood, low rank by least squares, and low rank by likelihood. Numbers have the two ranks.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...tensor.compiling import RUN_ONCE, quick_jit
from ...tensor.precision import divide
from ...tensor.shapes import Flag, Predictor
from ..scores import Scores, is_beyond_luck, lead
from ..table import Table
from ..task import Task, Verdict, recentred
from .candidates import Start
from .link import linked, temperature
from .origins import constant_fit
from .plan import PriorPlan

_LEAST_SHARE = 0.05

Mixings = Float[Array, "candidates outputs outputs"]


class Choice(NamedTuple):
    """The model's η is the `offset`, plus each candidate's outputs times its `mixing`.

    Parameters
    ----------
    shares : how much each candidate counts. They sum to 1.
    scores, constant : the held-out scores of that η, and those of the best constant
    refits : for each table, where the final fit of the candidates with a share begins
    """

    shares: Float[Array, " candidates"]
    mixings: Mixings
    offset: Float[Array, " outputs"]
    scores: Scores
    constant: Scores
    refits: tuple[Start, ...]
    verdict: Verdict


def is_likelihood(tables: int, plan: PriorPlan) -> Bool[np.ndarray, " candidates"]:
    return np.tile(np.arange(plan.variants) > 0, tables)


def shares_of(scores: Scores, is_eligible: Flag, averages: bool) -> Array:
    """A candidate that is z standard errors behind the best gets a share in proportion to exp(-z²/2).

    Unless it `averages`, the best takes all.
    """
    is_eligible &= jnp.isfinite(scores.loss)
    best = jnp.where(is_eligible, scores.loss, jnp.inf).argmin()
    if not averages:
        return (is_eligible & (jnp.arange(len(is_eligible)) == best)).astype(scores.loss.dtype)
    leader = jax.tree.map(lambda leaf: leaf[best], scores.by_group)
    behind = jax.vmap(lead, (None, 0))(leader, scores.by_group)
    shares = jnp.where(is_eligible, jnp.exp(-(behind**2) / 2), 0)
    shares = jnp.where(shares >= _LEAST_SHARE * shares.sum(), shares, 0)
    return divide(shares, shares.sum())


def mixed(values: Float[Array, "candidates outputs ..."], mixings: Mixings) -> Float[Array, "outputs ..."]:
    """The sum of the candidates' parts. One with no share may be NaN."""
    has_share = mixings.any((1, 2)).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.tensordot(mixings, jnp.where(has_share, values, 0), ((0, 1), (0, 1)))


def _of_classes(
    task: Task, scores: Scores, fitted: Array, is_eligible: Flag, plan: PriorPlan
) -> tuple[Array, Mixings, Array, Predictor]:
    """The shares, mixings and offset, and the held-out η.

    The least-squares candidates are averaged and linked first. That is then one rival among the likelihood's:

        η = T₂·(a₀·T₁·link(Σ sⱼ·ηⱼ) + Σ aₖ·ηₖ)

    for the shares s of least squares, the shares a of the rivals, and two temperatures T.
    """
    by_likelihood = is_likelihood(len(is_eligible) // plan.variants, plan)
    identity = jnp.eye(task.response.outputs, dtype=fitted.dtype)
    held_out = scores.eta.reshape(fitted.shape)

    of_squares = shares_of(scores, is_eligible & ~by_likelihood, plan.averages)
    parts = of_squares[:, None, None] * identity
    link, eta = linked(task, mixed(held_out, parts), mixed(fitted, parts), plan.intercept)
    scale = temperature(task, eta)

    # The linked average takes the place of the first candidate, which is one of least squares.
    rivals = jax.tree.map(lambda leaf, new: leaf.at[0].set(new), scores, task.scored(scale * eta))
    among_rivals = shares_of(rivals, (is_eligible & by_likelihood).at[0].set(of_squares.any()), plan.averages)
    eta = mixed(rivals.eta.reshape(fitted.shape), among_rivals[:, None, None] * identity).reshape(eta.shape)
    shares = jnp.where(by_likelihood, among_rivals, among_rivals[0] * of_squares)
    mixings = shares[:, None, None] * jnp.where(by_likelihood[:, None, None], identity, scale * link.mixing)

    calibration = temperature(task, eta)
    return shares, calibration * mixings, calibration * among_rivals[0] * scale * link.offset, calibration * eta


@functools.partial(quick_jit, static_argnames="plan", plain=RUN_ONCE)
def choose(task: Task, tables: Sequence[Table], plan: PriorPlan) -> Choice:
    """`tables` has that of the full-rank model, and then any of low-rank ones."""
    response = task.response
    of_tables = [(table.best.rank_index, table.best.scores, table.best.estimates.eta[:, -1]) for table in tables]
    ranks, scores, fitted = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *of_tables)
    fitted = fitted.reshape(len(ranks), response.outputs, -1)
    is_full_rank = np.arange(len(ranks)) < plan.variants
    is_eligible = (ranks >= 0) & (plan.averages | ~is_full_rank)

    if plan.classes:
        shares, mixings, offset, held_out = _of_classes(task, scores, fitted, is_eligible, plan)
    else:
        shares = shares_of(scores, is_eligible, plan.averages)
        mixings = shares[:, None, None] * jnp.eye(response.outputs, dtype=shares.dtype)
        offset = jnp.zeros(response.outputs, shares.dtype)
        held_out = mixed(scores.eta.reshape(fitted.shape), mixings).reshape(response.y.shape)

    eta = (mixed(fitted, mixings) + offset[:, None]).reshape(response.y.shape)
    if plan.intercept:
        eta += recentred(response, task.tested, held_out, eta)[1]
    refits = []
    for (best, _, _), has_share in zip(tables, jnp.split(shares > 0, len(tables)), strict=True):
        lowest = jnp.maximum(best.rank_index, 0)
        refits.append(Start(best.estimates, best.strength, lowest, highest=jnp.where(has_share, lowest, -1)))
    scores = task.scored(held_out)
    constant = task.scored(constant_fit(1, task.columns, response, plan).eta)
    return Choice(
        shares=shares,
        mixings=mixings,
        offset=offset,
        scores=scores,
        constant=constant,
        refits=tuple(refits),
        verdict=Verdict(
            predicted=task.unit[..., None] * eta,
            held_out=task.in_units(held_out),
            loss=response.loss,
            is_sound=shares.any(),
            has_learned=is_beyond_luck(scores, constant),
        ),
    )
