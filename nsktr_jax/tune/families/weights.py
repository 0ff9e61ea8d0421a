"""How a family's strength becomes the weights of its terms.

At a balanced optimum every mode's penalty has the same derivative in the mode's scale. That is the *strength*.
It is in the objective's units, so it means the same for every family, and for any units of X and y.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...solve import Group, Penalty, Prior
from ...solve.penalty import block_terms
from ...solve.terms import Terms
from ...solve.terms.group import simplified
from ...tensor.models import Model, Tucker, rank_of
from ...tensor.outputs import as_rows
from ...tensor.shapes import Flag, Numbers, Rows, Scalar
from .menu import Layout, Menu, Mode


class TermWeights(NamedTuple):
    """For each mode with a family: the weights of l1, tv, ridge, smooth and any further term.

    `curvature` is the loss's in one entry of the mode, which SCAD and MCP must know.
    """

    values: Float[Numbers, "modes 5"]
    curvature: Float[Numbers, " modes"]


def no_weights(layout: Layout, dtype: jnp.dtype) -> TermWeights:
    return TermWeights(jnp.zeros((len(layout.modes), 5), dtype), jnp.ones(len(layout.modes), dtype))


def _of_mode(rows: Rows, parts: Array, strength: Scalar, mode: Mode, prior: Prior | None) -> tuple[Array, Scalar]:
    """The weights under which a factor like this one has the strength; and its squared norm."""
    length, steps = rows.shape[1], jnp.diff(rows)
    further = abs(rows)
    if mode.kind is Group:
        further = jnp.linalg.norm(rows, axis=0)
    if prior is not None:
        further = prior.operator(rows) ** 2
    size, square = abs(rows).sum(), (rows**2).sum()
    # A factor that is flat for now must not call for an infinite weight.
    variation = jnp.maximum(abs(steps).sum(), 0.2 * size / length)
    roughness = jnp.maximum((steps**2).sum(), 0.2 * square / length**2)
    weights = parts / jnp.maximum(jnp.stack([size, variation, square, roughness, further.sum()]), 1e-30)
    costs = jnp.stack([size, abs(steps).sum(), square, (steps**2).sum(), further.sum()])
    return strength * weights / jnp.maximum(weights @ costs, 0.05), square


def _rescaled_factors(model: Model, modes: Sequence[Mode], strength: Scalar) -> list[Array]:
    """The factors, once the blocks whose scale is not tuned have taken theirs."""
    factors = list(model.factors)
    # A mode with no penalty will be kept in the unit ball.
    norms = [jnp.linalg.norm(factor, axis=0) for factor, mode in zip(factors, modes, strict=True) if mode.is_free]
    if isinstance(model, Tucker):
        # The core has a ridge of 1, so its strength is its squared norm.
        excess = jnp.linalg.norm(model.core.ravel()) * math.prod(norm.max() for norm in norms) / strength**0.5
        return [factor * excess ** (1 / (len(factors) - len(norms))) for factor in factors]
    taker = next(index for index, mode in enumerate(modes) if mode.is_tuned)
    factors[taker] *= math.prod(norms)
    return factors


def calibrated(
    model: Model, explained: Scalar, options: Int[Array, " modes"], strength: Scalar, menu: Menu, layout: Layout
) -> TermWeights:
    """The weights of these options under which a model, which lowers the loss by `explained`, has this strength.

    The outputs of a joint model count as further components.
    """
    factors = _rescaled_factors(model, layout.modes, strength)
    values, squares = zip(
        *(
            _of_mode(as_rows(factors[index], length), menu.parts[index, options[index]], strength, mode, prior)
            for index, (length, mode, prior) in enumerate(zip(layout.shape, layout.modes, menu.priors, strict=True))
        ),
        strict=True,
    )
    # Shrinking a factor to nothing would give back what the model explains, which tells its mean curvature.
    return TermWeights(jnp.stack(values), curvature=2 * explained / jnp.stack(squares))


def strengthened(weights: TermWeights, factor: Scalar, layout: Layout) -> TermWeights:
    """The weights for `factor` times the strength, which is the geometric mean of all the penalised blocks' own."""
    tuned = sum(mode.is_tuned for mode in layout.modes)
    blocks = isinstance(layout.ranks[0], tuple) + sum(not mode.is_free for mode in layout.modes)
    return weights._replace(values=weights.values * factor ** (blocks / max(tuned, 1)))


def penalties_of(weights: TermWeights, menu: Menu, layout: Layout) -> list[Penalty]:
    """Each mode's penalty, on the samples that are fitted."""

    def of_mode(index: int) -> Penalty:
        mode, fixed, prior = layout.modes[index], menu.fixed[index], menu.priors[index]
        if fixed is not None:
            return fixed
        l1, tv, ridge, smooth, further = weights.values[index]
        terms: tuple = ()
        if prior is not None:
            terms = (prior._weighted(further),)
        elif mode.kind is Group:
            terms = (Group(further),)
        elif mode.kind is not None:
            terms = (mode.kind(further, curvature=weights.curvature[index]),)
        return Penalty(l1, tv, ridge, smooth, mode.nonneg, terms)

    return [of_mode(index) for index in range(len(layout.modes))]


def terms_for(model: Model, penalties: Sequence[Penalty], layout: Layout) -> tuple[Terms, ...]:
    quadratic = [mode.is_quadratic for mode in layout.modes]
    terms = block_terms(list(penalties), layout.shape, rank_of(model), model.factors[0].dtype, quadratic)
    return tuple(map(simplified, terms, (block.size for block in model._blocks)))


def or_ones(model: Model, is_alive: Flag) -> Model:
    """If nothing was learned, as from constant samples, one penalty is as good as another."""
    return model._with_blocks([jnp.where(is_alive, block, 1) for block in model._blocks])
