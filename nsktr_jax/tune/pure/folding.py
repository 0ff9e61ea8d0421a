"""The folds of `fit_cv`, from its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...solve import Response
from ...solve.arguments import failing_unless, one_per_sample, positive_integer, real_numbers
from ...tensor.compiling import on_host_unless_traced
from ..folds import Folds, class_members, dealt_folds, first_of_group


def _as_groups(groups: Any, count: int) -> Any:
    if groups is None:
        return np.arange(count, dtype=np.int32)
    groups = one_per_sample(real_numbers(groups, "groups"), count, "groups")
    if groups.dtype.kind not in "iu":
        raise ValueError(f"groups must be whole numbers, but has type {groups.dtype}.")
    return first_of_group(groups)


def _as_held_out(folds: Any, count: int) -> Any:
    held = folds if isinstance(folds, Array) else np.asarray(folds)
    if held.dtype != bool or held.shape[1:] != (count,):
        raise ValueError(f"folds must be a count, or booleans of shape (F, {count}), not {held.dtype} {held.shape}.")
    if not isinstance(held, jax.core.Tracer) and not (np.any(np.asarray(held), 1) & ~np.all(np.asarray(held), 1)).all():
        raise ValueError("Every fold needs samples to train on and to hold out.")
    return held


def as_folds(folds: Any, groups: Any, response: Response, classes: bool, key: Array) -> tuple[Folds, Response]:
    """The folds; and the response, whose fit fails if traced input leaves no fold to train and test."""
    y, weights = lax.stop_gradient((response.y, response.weights))
    count = len(weights)
    groups = _as_groups(groups, count)
    if np.ndim(folds) > 0:
        held, groups, weights = on_host_unless_traced((_as_held_out(folds, count), groups, weights))
        made = Folds(~held, held, groups)
    elif 2 <= positive_integer(folds, "folds") <= count:
        priorities = jax.random.uniform(key, (count,), jnp.float32)
        if classes and (y.ndim == 1 or response.loss._couples_outputs):
            # Dealing one class after another balances them over the folds.
            priorities += class_members(y).argmax(0)
        groups, weights, priorities = on_host_unless_traced((groups, weights, priorities))
        made = dealt_folds(folds, groups, weights > 0, priorities)
    else:
        raise ValueError(f"folds must be between 2 and the number of samples, {count}, but is {folds}.")

    usable = (made.train & (weights > 0)).any(1, keepdims=True) & (made.test & (weights > 0)).any(1, keepdims=True)
    if isinstance(usable, np.ndarray) and not usable.any() and np.isfinite(weights).all():
        raise ValueError("Tuning holds data out, but no fold has samples of positive weight in two groups.")
    train = made.train & usable & (weights > 0)
    made = Folds(train.astype(y.dtype), (made.test & usable).astype(y.dtype), groups)
    if isinstance(usable, np.ndarray) and usable.any():
        made = made.in_use()
    return made, failing_unless(usable.any(), response)
