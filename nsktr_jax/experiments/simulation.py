"""Simulated regression problems."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..solve.arguments import positive_integer
from ..tensor.precision import precise


@precise
def simulate(
    key: Array, signal: ArrayLike, samples: int, snr_db: Any = 20.0, loss: str = "squared"
) -> tuple[Array, Array]:
    """Draw standard normal samples, and responses ⟨Xᵢ, signal⟩ + noise. Runs under `jit` and `vmap`.

    Parameters
    ----------
    key : PRNG key
    signal : array of shape (I_1, ..., I_D)
    samples : int
    snr_db : float
        10·log10(Σ ⟨Xᵢ, signal⟩² / Σ noise²) over the samples drawn, which holds exactly.
    loss : "squared" or "logistic"
        "squared" adds Gaussian noise. "logistic" adds logistic noise and keeps the sign, so that the
        labels follow a logistic model whose coefficients are a multiple of the signal.

    Returns
    -------
    X : array of shape (samples, I_1, ..., I_D)
    y : array of shape (samples,)
    """
    if loss not in ("squared", "logistic"):
        raise ValueError(f"loss must be 'squared' or 'logistic', not {loss!r}.")
    signal = jnp.asarray(signal) * 1.0
    of_X, of_noise = jax.random.split(key)
    X = jax.random.normal(of_X, (positive_integer(samples, "samples"), *signal.shape), signal.dtype)
    clean = X.reshape(samples, -1) @ signal.ravel()
    noise = (jax.random.normal if loss == "squared" else jax.random.logistic)(of_noise, (samples,), signal.dtype)
    y = clean + noise * (jnp.linalg.norm(clean) / jnp.linalg.norm(noise) * 10 ** (-snr_db / 20))
    return X, y if loss == "squared" else jnp.where(y > 0, 1, -1).astype(signal.dtype)
