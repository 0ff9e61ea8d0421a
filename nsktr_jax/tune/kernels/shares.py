"""Chooses each kernel's strength, and its share of the average."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...solve import Response
from ...solve.losses import indicators
from ...tensor.compiling import bookkeeping_jit
from ...tensor.shapes import Count, Predictor, Scalar, Weights

_STEPS = 10
# What turns least-squares scores into log-odds.
_SCALES = np.geomspace(0.5, 64, 15)


def _loss(response: Response, tested: Weights, eta: Predictor) -> Scalar:
    return jnp.nan_to_num(response._replace(weights=tested).held_out(eta).sum() / tested.sum(), nan=jnp.inf)


@functools.partial(bookkeeping_jit, static_argnames="classes")
def targets_of(response: Response, linear: Predictor, classes: bool) -> Float[Array, "2 outputs samples"]:
    """What a kernel fits if it stands alone, and if it is added to the linear model."""
    alone = indicators(response.y) if classes else response.y
    left = -response._replace(weights=jnp.ones_like(response.weights)).gradient(linear)
    return jnp.where(response.weights > 0, jnp.stack([alone, left]).reshape(2, response.outputs, -1), 0)


@functools.partial(bookkeeping_jit, static_argnames="classes")
def tuned(
    response: Response, tested: Weights, base: Predictor, target: Array, held_out: Array, classes: bool
) -> tuple[Count, Scalar, Predictor, Scalar]:
    """The best strength's index, the scale, η and the loss, for a path's held-out fits of the target."""
    errors = ((held_out - target) ** 2).sum(1) @ tested
    strength = jnp.nan_to_num(errors, nan=jnp.inf).argmin()
    fit = held_out[strength].reshape(base.shape)
    scales = jnp.asarray(_SCALES if classes else [1], base.dtype)
    totals = jax.vmap(lambda scale: response._replace(weights=tested).total(base + scale * fit))(scales)
    scale = scales[totals.argmin()]
    return strength, scale, base + scale * fit, _loss(response, tested, base + scale * fit)


@bookkeeping_jit
def greedy_shares(response: Response, tested: Weights, etas: Float[Array, "candidates *outputs samples"]) -> Array:
    """Caruana's ensemble selection: each step adds the candidate that helps the mean most. The best step stands."""

    def advance(counts: Array, step: Array) -> tuple[Array, tuple[Array, Scalar]]:
        total = jnp.tensordot(counts, jnp.nan_to_num(etas), 1)
        losses = jax.vmap(lambda eta: _loss(response, tested, (total + eta) / step))(etas)
        counts = counts.at[losses.argmin()].add(1)
        return counts, (counts / step, losses.min())

    steps = jnp.arange(1, _STEPS + 1, dtype=etas.dtype)
    shares, losses = lax.scan(advance, jnp.zeros(len(etas), etas.dtype), steps)[1]
    return shares[losses.argmin()]
