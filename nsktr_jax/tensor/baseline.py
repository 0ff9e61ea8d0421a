"""A large part that all samples share. The intercept absorbs it, but float32 would lose the signal beside it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .compiling import is_tracing
from .models import Model
from .shapes import library

# A baseline of up to this many times the samples' spread costs a fit no accuracy.
_HARMLESS = 16
# Traced samples cannot be looked at. Up to this many numbers they are centred in any case, which copies them.
_CHEAP_TO_COPY = 2**22


def baseline_of(X: Any, weights: Any) -> Any:
    """A typical sample to take from all of X, or None if there is no need.

    It is the median of three that count, so it is one of X's own numbers, and subtracting it is exact.
    """
    traced = isinstance(X, jax.Array) and is_tracing(X)
    if traced and X.size > _CHEAP_TO_COPY:
        return None
    used = np.arange(X.shape[0]) if isinstance(weights, jax.core.Tracer) else np.flatnonzero(np.asarray(weights))
    xp = library(X)
    rows = (xp.asarray(X[int(used[len(used) * sixth // 6])]) for sixth in (1, 3, 5))
    first, second, third = (row.astype(float) for row in rows)
    low, high = xp.minimum(first, second), xp.maximum(first, second)
    median = xp.clip(third, low, high)
    if traced:
        return jax.lax.stop_gradient(median)
    spread = xp.maximum(high, third) - xp.minimum(low, third)
    return median if abs(median).mean() > _HARMLESS / 2 * spread.mean() else None


def shifted(model: Model, baseline: Any) -> Model:
    """The model that predicts from X - baseline what this one does from X."""
    return dataclasses.replace(model, intercept=model.intercept + (model.coef * baseline).sum())  # type: ignore[call-arg]
