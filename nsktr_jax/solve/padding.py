"""Which blocks are solved by the same code, and how they are padded to one shape for it.

Each copy of ADMM in a program takes seconds to compile, so the factors have two at most: for the shorter modes and
for the longer ones, or with several outputs for the modes that they share and for the one that they do not. Only
factors with different further terms, or with a term of the user's, need more. A Tucker core has its own.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..tensor.compiling import layout
from ..tensor.design import Modes
from ..tensor.models import Model
from .terms import MCP, SCAD, Group, Prior, Terms

# Modes are padded to one length if that adds at most this factor to their Gram matrices, or if all are this short.
_MOST_PADDING, _ALWAYS_PADDED = 1.6, 40


def _can_be_padded(terms: Terms) -> bool:
    return all(type(term) in (Group, MCP, SCAD, Prior) for term in terms.others)


def _kind(block: int, model: Model, terms: Terms) -> Hashable:
    """Blocks of one kind differ only in what padding can make up for."""
    is_shared_factor = block < len(model.factors) and model.shape[block] == terms.length
    if not terms.split or not is_shared_factor:
        return block
    if not _can_be_padded(terms):
        return layout((terms, model.factors[block]))
    leaves, structure = jax.tree.flatten(terms)
    return structure, *map(np.ndim, leaves)


def _by_length(blocks: Sequence[int], lengths: Sequence[int]) -> list[Modes]:
    """The blocks in one group, or in the two that need the least padding."""
    ordered = sorted(blocks, key=lengths.__getitem__)

    def cost(group: Sequence[int]) -> int:
        return len(group) * lengths[group[-1]] ** 2

    unpadded = sum(lengths[block] ** 2 for block in blocks)
    if lengths[ordered[-1]] <= _ALWAYS_PADDED or cost(ordered) <= _MOST_PADDING * unpadded:
        return [tuple(blocks)]
    cut = min(range(1, len(ordered)), key=lambda cut: cost(ordered[:cut]) + cost(ordered[cut:]))
    return [tuple(ordered[:cut]), tuple(ordered[cut:])]


def alike(model: Model, terms: Sequence[Terms]) -> list[Modes]:
    """All the blocks, in groups that share their code."""
    kinds: dict[Hashable, list[int]] = {}
    for block, of_block in enumerate(terms):
        kinds.setdefault(_kind(block, model, of_block), []).append(block)
    # Factors of two kinds need two copies of ADMM already, so each kind is padded whole.
    if sum(bool(terms[first].split) and first < len(model.factors) for first, *_ in kinds.values()) > 1:
        return [tuple(blocks) for blocks in kinds.values()]
    lengths = [of_block.length for of_block in terms]
    return list(itertools.chain.from_iterable(_by_length(blocks, lengths) for blocks in kinds.values()))


def padded(array: Array, shape: Sequence[int], filler: float = 0) -> Array:
    widths = [(0, wanted - length) for wanted, length in zip(shape, np.shape(array), strict=True)]
    return jnp.pad(array, widths, constant_values=filler) if np.any(widths) else array


def stacked(trees: Sequence[Any]) -> Any:
    """Trees of one structure as a stack, with each array padded to the largest of its kind."""

    def of_leaves(path: tuple, *leaves: Array) -> Array:
        shape = [max(lengths) for lengths in zip(*map(np.shape, leaves), strict=True)]
        # These multiply, so it is 1 that changes nothing: ADMM's gains, and a prior's scale and gains.
        multiplies = any(getattr(key, "name", None) in ("gain", "scale", "gains") for key in path)
        return jnp.stack([padded(leaf, shape, int(multiplies)) for leaf in leaves])

    return jax.tree.map_with_path(of_leaves, *trees)


def unpadded(stack: Any, index: int, like: Any) -> Any:
    """One member of a stack, cut back to the shapes of a tree."""
    return jax.tree.map(lambda leaf, old: leaf[(index, *map(slice, np.shape(old)))], stack, like)
