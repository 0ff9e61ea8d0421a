"""A small projected copy of large samples to tune on, and the way back to full size.

Each long mode is summed over runs of neighbours. The projection is orthonormal, so a coarse model has
an exact twin at full size, with the same predictions.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solve import Stage
from ..tensor.models import Model
from ..tensor.precision import precise
from . import path_search
from .searches import Search
from .validation import Candidate, Validation

# Data with more numbers than this is tuned on a copy of about `_TARGET` numbers.
_LARGE = 2**27
_TARGET = 2**24
_SHORTEST = 16


def halved(shape: tuple[int, ...], most: float, fixed: Sequence[bool], shortest: int) -> tuple[int, ...]:
    """Halve the longest mode that is not `fixed` until the shape has at most so many entries."""
    lengths = list(shape)
    while math.prod(lengths) > most:
        longest = max(range(len(shape)), key=lambda mode: 0 if fixed[mode] else lengths[mode])
        if fixed[longest] or lengths[longest] < 2 * shortest:
            break
        lengths[longest] = math.ceil(lengths[longest] / 2)
    return tuple(lengths)


def is_large(count: int, shape: tuple[int, ...]) -> bool:
    return count * math.prod(shape) > _LARGE


def coarse_shape(count: int, shape: tuple[int, ...], fixed: Sequence[bool]) -> tuple[int, ...]:
    """The shape to tune at. A `fixed` mode keeps its length, since its weights are for that length."""
    return halved(shape, _TARGET / count, fixed, _SHORTEST) if is_large(count, shape) else shape


def run_starts(length: int, coarse: int) -> np.ndarray:
    return -(-np.arange(coarse) * length // coarse)


def basis(length: int, coarse: int, dtype: Any) -> np.ndarray:
    """Orthonormal columns, (length, coarse), each constant on one run of neighbours."""
    members = (np.arange(length) * coarse // length)[:, None] == np.arange(coarse)
    return (members / np.sqrt(members.sum(0))).astype(dtype)


@jax.jit
@precise
def project(X: Array, bases: tuple[Array, ...]) -> Array:
    """Samples, (N, I_1, ..., I_D), in the coarse bases."""
    X = X.astype(bases[0].dtype)
    for axis, own in reversed(list(enumerate(bases, 1))):
        X = jnp.moveaxis(jnp.tensordot(X, own, (axis, 0)), -1, axis)
    return X


def _expanded(model: Model, bases: Sequence[np.ndarray], smooth: Sequence[bool]) -> Model:
    blocks: list[Any] = list(model._blocks)
    for mode, own in enumerate(bases):
        blocks[mode] = own @ blocks[mode]
        if smooth[mode]:
            # The steps between runs would count as roughness, so join the runs' centres instead.
            rows = np.arange(len(own))
            centres = rows @ own**2
            values = blocks[mode][np.round(centres).astype(int)]
            blocks[mode] = np.stack([np.interp(rows, centres, column) for column in values.T], 1).astype(own.dtype)
    return model._with_blocks(blocks)


def explains_something(cv: Validation, best: Candidate) -> bool:
    """Whether the coarse fit clearly beats a constant. If not, the signal may lie in what was projected out."""
    return best.beats(cv.scored(best.penalties, cv.constants(best.rank), "constant"), 2)


def at_full_size(full: Validation, coarse: Validation, best: Candidate) -> Search[Candidate]:
    """Keep the coarse search's rank and terms, and settle the strength on the samples themselves."""
    full.response, full.softening, full.stage = coarse.response, coarse.softening, Stage("at full size", 0.8)
    full.rows.extend(row | {"step": f"coarse {row['step']}"} for row in coarse.rows)
    bases = [basis(*own, full.driver.dtype) for own in zip(full.driver.shape, coarse.driver.shape, strict=True)]
    smooth = [bool(np.any(penalty.smooth)) for penalty in best.penalties]
    origins = [own._replace(model=_expanded(own.model, bases, smooth)) for own in best.estimates]
    # A learned prior is for one length, so each family gives way to its twin at full size.
    modes = zip(best.families, coarse.allowed, full.allowed, strict=True)
    families = [twin for own, small, large in modes for one, twin in zip(small, large, strict=True) if one is own]
    first = yield from path_search.at_strength(full, families, best.strength, origins, "strength")
    return (yield from path_search.refine_strength(full, first))
