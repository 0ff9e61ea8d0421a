"""Rescale each component across its modes to where its penalty is least. The model does not change."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ..tensor.models import Model, Tucker
from ..tensor.outputs import as_rows
from ..tensor.precision import divide
from .terms import Terms, difference


def in_unit_ball(terms: Sequence[Terms]) -> Array:
    """Which blocks are kept in the unit ball: those with no penalty, if any other block has one."""
    penalised = jnp.stack([block.is_penalised() for block in terms])
    return penalised.any() & ~penalised


def _scales(linear: Array, quadratic: Array, norms: Array, ball: Array, unpenalised: Array) -> Array:
    """Minimise Σ linear·c + quadratic·c² over scales c, (blocks, R), whose product is 1."""
    alive = (norms > 0).all(0)
    norms = jnp.where(alive, norms, 1)
    ball = ball[:, None]
    quadratic = jnp.where(unpenalised, norms**2, quadratic)
    # A column that costs nothing has no cheapest scale: it stays as it is.
    free = ~ball & (linear + quadratic > 0)
    fixed = jnp.where(ball, -jnp.log(norms), 0)
    unit = jnp.where(free, linear + quadratic, 0).max(0)
    linear, quadratic = divide(linear, unit), jnp.where(free, divide(quadratic, unit), 1)

    def log_scales(log_share: Array) -> tuple[Array, Array]:
        # At the optimum linear·c + 2·quadratic·c² is one and the same share in every block.
        root = jnp.sqrt(linear**2 + 8 * quadratic * jnp.exp(log_share))
        logs = jnp.where(free, log_share + jnp.log(2 / (linear + root)), fixed)
        return logs, jnp.where(free, (1 + linear / root) / 2, 0)

    def newton(_: int, log_share: Array) -> Array:
        logs, slopes = log_scales(log_share)
        return log_share - divide(logs.sum(0), slopes.sum(0))

    logs, _ = log_scales(lax.fori_loop(0, 6, newton, jnp.zeros_like(unit)))
    logs -= free * divide(logs.sum(0), free.sum(0))
    return jnp.where(alive & free.any(0) & jnp.isfinite(logs).all(0), jnp.exp(logs), 1)


def _measure(factor: Array, terms: Terms) -> Array:
    """Each component's linear cost, quadratic cost and norm, as (3, R). Of several outputs, the longest counts."""
    x, rank = as_rows(factor, terms.length), factor.shape[1]
    norm = jnp.linalg.norm(x, axis=1)
    # Differences alone cannot price an almost constant column, which would grow without end.
    constant = jnp.linalg.norm(difference(x), axis=1) * x.shape[1] <= 1e-2 * norm
    priced = ~constant | (sum(term.weight.sum() for term in terms.each if term.operator is not difference) > 0)
    linear, quadratic = (sum(term._scale_costs(x) for term in terms.each if term._degree == power) for power in (1, 2))
    costs = [(priced * cost * jnp.ones_like(norm)).reshape(-1, rank).sum(0) for cost in (linear, quadratic)]
    return jnp.stack([*costs, norm.reshape(-1, rank).max(0)])


def balanced(model: Model, terms: Sequence[Terms]) -> Model:
    """The same coefficient tensor at the least penalty; with no penalty, at equal norms."""
    ball, unpenalised = in_unit_ball(terms), ~jnp.stack([block.is_penalised() for block in terms]).any()
    if isinstance(model, Tucker):
        return _balanced_tucker(model, terms, ball, unpenalised)
    if len(model.factors) == 1:
        return model
    measures = jnp.stack([_measure(*mode) for mode in zip(model.factors, terms, strict=True)], 1)
    scales = _scales(measures[0], measures[1], measures[2], ball, unpenalised)
    return model._with_blocks([factor * scale for factor, scale in zip(model.factors, scales, strict=True)])


def _balanced_tucker(model: Tucker, terms: Sequence[Terms], ball: Array, unpenalised: Array) -> Model:
    """Trade scale between each factor column and the slice of the core that it multiplies."""
    core, factors = model.core, []
    for mode, factor in enumerate(model.factors):
        others = tuple(axis for axis in range(core.ndim) if axis != mode)
        squares = (core**2).sum(others)
        of_core = jnp.stack([0 * squares, terms[-1].ridge.weight[0] * squares / 2, jnp.sqrt(squares)])
        measures = jnp.stack([_measure(factor, terms[mode]), of_core], 1)
        scales = _scales(measures[0], measures[1], measures[2], jnp.stack([ball[mode], False]), unpenalised)
        factors.append(factor * scales[0])
        core *= jnp.expand_dims(scales[1], others)
    return model._with_blocks([*factors, core])
