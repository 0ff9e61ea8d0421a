"""A large part that all samples share. The intercept absorbs it, but float32 would lose the signal beside it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

from .compiling import is_tracing
from .models import Model
from .shapes import Batch, Tensor, library

# A baseline of up to this many times the samples' spread costs a fit no accuracy.
_HARMLESS = 16
# Traced samples cannot be looked at. Up to this many numbers they are centred in any case, which copies them.
_CHEAP_TO_COPY = 2**22


def baseline_of(X: Any, weights: Any) -> Any:
    """What to take from every sample of X, or None if there is no need.

    It is made of X's own numbers, so subtracting it is exact. A sample of no weight may be padding, and has no say.
    """
    if isinstance(X, jax.Array) and is_tracing(X):
        if X.size > _CHEAP_TO_COPY:
            return None
        return _shared_part(jax.lax.stop_gradient(X), jnp.asarray(weights > 0))
    xp = library(X)
    if isinstance(weights, jax.core.Tracer):
        # Any sample may be the padding, so only what all of them share is safe to take.
        low, high = X.min(0).astype(float), X.max(0).astype(float)
        baseline = xp.clip(0, low, high)
    else:
        used = np.flatnonzero(np.asarray(weights))
        rows = [xp.asarray(X[int(used[len(used) * sixth // 6])]).astype(float) for sixth in (1, 3, 5)]
        low, baseline, high = xp.sort(xp.stack(rows), 0)
    return baseline if abs(baseline).mean() > _HARMLESS / 2 * (high - low).mean() else None


@custom_vmap
def _shared_part(X: Batch, counts: Bool[Array, " samples"]) -> Tensor:
    """For each entry, the value nearest to zero in the range of the samples that count."""
    X, counts = X.astype(float), counts.reshape(-1, *[1] * (X.ndim - 1))
    low = X.min(0, where=counts, initial=jnp.inf)
    high = X.max(0, where=counts, initial=-jnp.inf)
    return jnp.clip(0, low, high)


@_shared_part.def_vmap
def _shared_parts(members: int, batched: Sequence[bool], X: Batch, counts: Array) -> tuple[Tensor, bool]:
    """Fits that share X share its baseline too, or each would need a copy of X."""
    if not batched[0]:
        return _shared_part(X, counts.any(0)), False
    counts = jnp.broadcast_to(counts, X.shape[:2])
    return jax.lax.map(lambda member: _shared_part(*member), (X, counts)), True


def shifted(model: Model, baseline: Any) -> Model:
    """The model that predicts from X - baseline what this one does from X."""
    return dataclasses.replace(model, intercept=model.intercept + (model.coef * baseline).sum())  # type: ignore[call-arg]
