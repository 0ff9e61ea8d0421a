"""A sweep's blocks as one loop, in which those that are alike share their code."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..tensor.design import Designs, Partials
from ..tensor.looping import as_stack, member, when
from ..tensor.models import Model
from ..tensor.outputs import as_block, as_rows
from ..tensor.shapes import Count, Flag, Rows, Unpenalised
from . import padding
from .block_update import improved_rows, with_terms
from .one_round import Memory
from .progress import Objective, UnderWay, Update


class _Blocks(NamedTuple):
    """Those of one group, padded and stacked."""

    rows: Float[Array, "blocks components length"]
    memory: Memory


def _padded_design(design: Array, rows: Rows, shape: tuple[int, ...]) -> Array:
    """The design of these rows, as that of rows which are padded to this shape."""
    by_output = design.reshape(len(design), -1, *rows.shape)
    return padding.padded(by_output, (*by_output.shape[:2], *shape)).reshape(len(design), -1, shape[1])


class _Turn(NamedTuple):
    """One block's: its group, its place in that group, and whether the second pass over X comes before it."""

    group: Any
    place: Any
    is_pass_due: Any


def in_one_loop(
    designs: Designs, columns: Unpenalised, goal: Objective, balls: Sequence[Flag], old: UnderWay
) -> UnderWay:
    """Update the blocks in a loop, so that each group's code is compiled once.

    Each turn switches to its block's group, in which a second switch makes the block's design.
    """
    model, memories, update = old
    groups = padding.alike(model, goal.terms)
    rows = [as_rows(block, terms.length) for block, terms in zip(model._blocks, goal.terms, strict=True)]
    turn_of = {
        block: _Turn(group, place, is_pass_due=block == designs.first_trailing)
        for group, blocks in enumerate(groups)
        for place, block in enumerate(blocks)
    }
    turns = [turn_of[block] for block in range(len(rows))]
    constraints = [padding.stacked([(goal.terms[block], balls[block]) for block in blocks]) for blocks in groups]

    def model_of(stacks: Sequence[_Blocks]) -> Model:
        found = (padding.unpadded(stacks[turn.group].rows, turn.place, x) for turn, x in zip(turns, rows, strict=True))
        return model._with_blocks([as_block(x, block.shape[1]) for x, block in zip(found, model._blocks, strict=True)])

    def design_of(block: int, stacks: Sequence[_Blocks], partials: Partials) -> Array:
        design = designs.from_partials(partials, as_stack(model_of(stacks)), block)[:, 0]
        count, *shape = stacks[turns[block].group].rows.shape
        return design if count == 1 else _padded_design(design, rows[block], tuple(shape))

    def improved(group: int, place: Count, stacks: list[_Blocks], partials: Partials, update: Update) -> tuple:
        blocks = groups[group]
        design = lax.switch(place, [functools.partial(design_of, block) for block in blocks], stacks, partials)
        terms, ball = member(constraints[group], place)
        x, memory = member(stacks[group], place)
        length = jnp.array([goal.terms[block].length for block in blocks], columns.dtype)[place]
        of_block = with_terms(goal, terms, is_core=blocks[0] == len(model.factors))
        x, memory, update = improved_rows(design, columns, of_block, ball, (x, memory, update), length=length)
        new = jax.tree.map(lambda stack, one: stack.at[place].set(one), stacks[group], _Blocks(x, memory))
        return [*stacks[:group], new, *stacks[group + 1 :]], update

    def advance(carry: tuple[list[_Blocks], Array | None, Update], turn: _Turn) -> tuple:
        stacks, trailing, update = carry
        if trailing is not None:
            trailing = when(turn.is_pass_due, lambda _: designs.partial(as_stack(model_of(stacks)), 1), trailing)
        branches = [functools.partial(improved, group) for group in range(len(groups))]
        stacks, update = lax.switch(turn.group, branches, turn.place, stacks, (leading, trailing), update)
        return (stacks, trailing, update), None

    # The first pass is made at once. The second waits for the leading modes, so a blank stands in for it.
    leading = designs.partial(as_stack(model), 0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: designs.partial(as_stack(model), 1)))
    stacks = [padding.stacked([_Blocks(rows[block], memories[block]) for block in blocks]) for blocks in groups]
    all_turns = _Turn(*map(np.array, zip(*turns, strict=True)))
    (stacks, _, update), _ = lax.scan(advance, (stacks, blank, update), all_turns)

    memories = [
        padding.unpadded(stacks[turn.group].memory, turn.place, memory)
        for turn, memory in zip(turns, memories, strict=True)
    ]
    return model_of(stacks), memories, update
