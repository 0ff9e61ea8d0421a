"""Checks on the arguments that say what to tune, and on which folds."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..solve import Penalty, Response
from ..solve.arguments import checked_rank, failing_unless, one_per_sample, positive_integer, real_numbers
from ..solve.penalty import per_mode, terms_of
from ..tensor.compiling import on_host_unless_traced
from ..tensor.models import Rank
from .families.menu import TUNED
from .folds import DEFAULT_FOLDS, Folds, class_members, enough_of, first_of_group, random_folds
from .plan import MAX_AUTO_RANK, Asked, ranks_up_to


def as_penalties(penalty: Any, nonneg: Any, shape: tuple[int, ...]) -> tuple[tuple[Asked, ...], tuple[bool, ...]]:
    """Each mode's penalty and constraint. A Penalty's own `nonneg` counts as well as the argument."""
    penalties: list[Asked] = []
    flags = []
    for asked, flag, length in zip(
        per_mode(penalty, len(shape), "penalty"), per_mode(nonneg, len(shape), "nonneg"), shape, strict=True
    ):
        if not isinstance(flag, bool | np.bool_ | numbers.Integral):
            raise ValueError(f"nonneg must be True, False, or a list with one of them per mode, not {nonneg!r}.")
        if asked is None or isinstance(asked, Penalty):
            flag = flag or (asked is not None and asked.nonneg)
            asked = dataclasses.replace(asked or Penalty(), nonneg=bool(flag))
            terms_of(asked, length, np.float32)
        elif not (isinstance(asked, str) and asked in TUNED):
            raise ValueError(f"penalty must be one of {', '.join(map(repr, TUNED))}, None or a Penalty, not {asked!r}.")
        penalties.append(asked)
        flags.append(bool(flag))
    return tuple(penalties), tuple(flags)


def as_ranks(rank: Any, shape: tuple[int, ...], tucker: bool) -> tuple[Rank, ...]:
    """The ranks to try."""
    if isinstance(rank, str) and rank == "auto":
        return tuple(ranks_up_to(MAX_AUTO_RANK, shape, tucker))
    if tucker:
        return (checked_rank(tuple(per_mode(rank, len(shape), "rank")), len(shape)),)
    if isinstance(rank, tuple | list):
        raise ValueError(f"A Kruskal model has one rank, not {rank!r}. A Tucker estimator takes one per mode.")
    return (checked_rank(rank, len(shape)),)


def as_seed(key: Array | None) -> Any:
    """One number from a PRNG key. That of `jax.random.key(s)` is s, as an estimator's `random_state` is."""
    if key is None:
        return np.uint32(0)
    words = on_host_unless_traced(jax.random.key_data(key))
    return (words[:1] * np.uint32(0x9E3779B9) + words[1:2])[0]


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


def as_folds(
    folds: Any, groups: Any, response: Response, classes: bool, seed: Any, size: int
) -> tuple[Folds, Response]:
    """The folds, for samples of `size` numbers; and the response, whose fit fails if traced input leaves no fold."""
    y, weights = lax.stop_gradient((response.y, response.weights))
    count = len(weights)
    groups = _as_groups(groups, count)
    if np.ndim(folds) > 0:
        held, groups, weights = on_host_unless_traced((_as_held_out(folds, count), groups, weights))
        made = Folds(~held, held, groups)
    elif folds is None or 2 <= positive_integer(folds, "folds") <= count:
        y, groups, weights, seed = on_host_unless_traced((y, groups, weights, seed))
        codes = class_members(y).argmax(0) if classes else None
        made = random_folds(folds or DEFAULT_FOLDS, groups, weights > 0, codes, seed)
        made = enough_of(made, size) if folds is None else made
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
