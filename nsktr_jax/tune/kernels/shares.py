"""Chooses each kernel's strength and its share of the average, for all samples and again without each fold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...solve import Response
from ...solve.losses import indicators
from ...tensor.compiling import bookkeeping_jit, map_fits
from ...tensor.shapes import Flag, Predictor, Scalar, Weights
from ..folds import DEFAULT_FOLDS, Folds
from ..scores import Losses, lead
from ..validation import BEYOND_LUCK

_STEPS = 10
# What turns least-squares scores into log-odds.
_SCALES = np.geomspace(0.5, 64, 15)
# In standard errors.
_MARGIN = 2.0

# For each part of the held-out samples, the weights of all the others. The last row has them all.
Selections = Float[Array, "selections samples"]


def selections_of(folds: Folds, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's part, which is its fold if there are several, and the `Selections`."""
    parts = (folds.test.argmax(0) if len(folds.test) > 1 else folds.groups) % DEFAULT_FOLDS
    tested = folds.test.sum(0) * weights
    others = tested * (parts != np.arange(DEFAULT_FOLDS + 1)[:, None])
    return parts, np.where(others.any(1, keepdims=True), others, tested).astype(weights.dtype)


def _loss(response: Response, weights: Weights, eta: Predictor) -> Scalar:
    return jnp.nan_to_num(response._replace(weights=weights).held_out(eta).sum() / weights.sum(), nan=jnp.inf)


def _targets(response: Response, linear: Predictor, classes: bool) -> Float[Array, "2 outputs samples"]:
    """What a kernel fits if it stands alone, and if it is added to the linear model."""
    alone = indicators(response.y) if classes else response.y
    left = -response._replace(weights=jnp.ones_like(response.weights)).gradient(linear)
    return jnp.where(response.weights > 0, jnp.stack([alone, left]).reshape(2, response.outputs, -1), 0)


targets_of = bookkeeping_jit(_targets, static_argnames="classes")


def _tuned(
    response: Response, selections: Selections, base: Predictor, target: Array, held_out: Array, classes: bool
) -> tuple[Array, Array, Array, Scalar]:
    """Each selection's strength, scale and η, for a path's held-out fits of the target; and the last one's loss."""
    errors = selections @ ((held_out - target) ** 2).sum(1).T
    strengths = jnp.nan_to_num(errors, nan=jnp.inf).argmin(1)
    scales = jnp.asarray(_SCALES if classes else [1], base.dtype)

    def scaled(selection: Weights, fit: Predictor) -> tuple[Scalar, Predictor]:
        totals = jax.vmap(lambda scale: response._replace(weights=selection).total(base + scale * fit))(scales)
        return scales[totals.argmin()], base + scales[totals.argmin()] * fit

    chosen, etas = map_fits(scaled, selections, held_out[strengths].reshape(len(selections), *base.shape))
    return strengths, chosen, etas, _loss(response, selections[-1], etas[-1])


tuned = bookkeeping_jit(_tuned, static_argnames="classes")


@bookkeeping_jit
def greedy_shares(response: Response, selection: Weights, etas: Float[Array, "candidates *outputs samples"]) -> Array:
    """Caruana's ensemble selection: each step adds the candidate that helps the mean most. The best step stands."""

    def advance(counts: Array, step: Array) -> tuple[Array, tuple[Array, Scalar]]:
        total = jnp.tensordot(counts, jnp.nan_to_num(etas), 1)
        losses = jax.vmap(lambda eta: _loss(response, selection, (total + eta) / step))(etas)
        counts = counts.at[losses.argmin()].add(1)
        return counts, (counts / step, losses.min())

    steps = jnp.arange(1, _STEPS + 1, dtype=etas.dtype)
    shares, losses = lax.scan(advance, jnp.zeros(len(etas), etas.dtype), steps)[1]
    return shares[losses.argmin()]


@bookkeeping_jit
def is_earned(
    response: Response, tested: Weights, chosen: Predictor, crossed: Predictor, linear: Predictor, constant: Predictor
) -> Flag:
    """Whether kernels get their shares. In the `crossed` average, each part has the choices of the other parts."""

    def losses(eta: Predictor) -> Losses:
        used = (tested > 0).astype(eta.dtype)
        return Losses(response._replace(weights=tested).held_out(eta), used / used.sum())

    is_ahead = (lead(losses(chosen), losses(linear)) > _MARGIN) & (lead(losses(crossed), losses(linear)) > 0)
    return is_ahead & (lead(losses(crossed), losses(constant)) > BEYOND_LUCK)
