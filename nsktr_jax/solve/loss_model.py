"""The quadratic model of a loss that ADMM works on: force·δ + ½·curvature·δ², for a change δ of η.

The unpenalised coefficients are eliminated: they follow each move of the block to where they are best.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..tensor.shapes import Design, Predictor, Rows
from .block import Block, Point, pulled, times
from .columns import Projection, along, projection_onto, residualise


class LossModel(NamedTuple):
    """`is_centred` if the curvature is the samples' weights, under which the design has been residualised already."""

    design: Design
    curvature: Predictor
    projection: Projection
    is_centred: bool

    def gradient(self, force: Predictor, like: Rows) -> Rows:
        """The model's, in the block's entries."""
        if not self.is_centred:
            force -= self.curvature * along(self.projection.columns, self.projection.coefficients(force))
        return pulled(self.design, force, like)

    def change(self, move: Rows, force: Predictor) -> Point:
        """What this move adds to a point."""
        eta = times(self.design, move)
        level = -self.projection.coefficients(force + self.curvature * eta)
        return Point(x=move, level=level, eta=eta + along(self.projection.columns, level))

    def root(self, design: Design, systems: int) -> Design:
        """A square root of the Hessian, in the unknowns of this design. Outputs have a system each, or share one."""
        if not self.is_centred:
            design, _ = residualise(design, self.projection.columns, self.curvature)
        root = design * jnp.sqrt(self.curvature)[..., None]
        return root.reshape(-1, root.shape[-1]) if systems == 1 else root


def loss_model(block: Block, curvature: Predictor) -> LossModel:
    is_centred = block.response.loss._constant_curvature
    curvature = block.response.weights if is_centred else curvature
    return LossModel(block.design, curvature, projection_onto(block.columns, curvature), is_centred)
