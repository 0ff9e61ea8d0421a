"""K outputs that share every factor but one.

They are one *joint* model, whose factor on the *output mode* holds the K outputs' factors one below the
other, (K·I, R). So whatever acts on a model's components acts on all its outputs.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .models import Model
from .shapes import Flag, Matrix, Numbers, Rows, Tensor, library


class MultiOutput(eqx.Module):
    """A model for each of K classes or targets. Call it on X, (N, I_1, ..., I_D), for η, (N, K).

    Its `coef`, `factors`, `intercept` and `covariate_coef` are those of a single model, with a first axis of length K.

    Parameters
    ----------
    models : a Kruskal or Tucker model whose arrays all have that axis
    """

    models: Model

    @property
    def shape(self) -> tuple[int, ...]:
        return self.models.shape

    @property
    def coef(self) -> Array:
        return self.models.coef

    @property
    def factors(self) -> tuple[Array, ...]:
        return self.models.factors

    @property
    def intercept(self) -> Array:
        return self.models.intercept

    @property
    def covariate_coef(self) -> Array | None:
        return self.models.covariate_coef

    def __call__(self, X: ArrayLike, covariates: ArrayLike | None = None) -> Array:
        outputs_axis = self.factors[0].ndim - 3
        return jnp.moveaxis(self.models(X, covariates), outputs_axis, -1)

    def __getitem__(self, index: Any) -> "MultiOutput":
        """Members of a batch, as `jax.vmap` makes. One output's model is `models[output]`."""
        if self.factors[0].ndim == 3:
            raise TypeError("Only a batch can be indexed. One output's model is models[output].")
        return MultiOutput(self.models[index])


def joint_model(models: Sequence[Model], mode: int) -> Model:
    """The inverse of `output_models`. The shared factors are taken from the first output."""
    first = models[0]
    factor = library(first.factors[mode]).concatenate([model.factors[mode] for model in models])
    return first._with_factors([*first.factors[:mode], factor, *first.factors[mode + 1 :]])


def longest_mode(shape: Sequence[int]) -> int:
    return int(np.argmax(shape))


def joint_shape(shape: Sequence[int], outputs: int, mode: int) -> tuple[int, ...]:
    return (*shape[:mode], outputs * shape[mode], *shape[mode + 1 :])


def output_count(model: Model, shape: Sequence[int]) -> int:
    return math.prod(model.shape) // math.prod(shape)


def output_mode(model: Model, shape: Sequence[int]) -> int:
    """The mode in which the model is longer than samples of this shape, or 0 if it has one output."""
    return int(np.argmax(np.not_equal(model.shape, shape)))


def joined(tensors: Float[Numbers, "outputs ..."], mode: int) -> Tensor:
    """The coefficient tensor of a joint model, from those of its outputs."""
    return library(tensors).moveaxis(tensors, 0, mode).reshape(joint_shape(tensors.shape[1:], len(tensors), mode))


def parted(tensor: Tensor, shape: Sequence[int]) -> Float[Numbers, "outputs ..."]:
    """The inverse of `joined`, for samples of this shape."""
    mode = int(np.argmax(np.not_equal(tensor.shape, shape)))
    return library(tensor).moveaxis(tensor.reshape(*shape[:mode], -1, *shape[mode:]), mode, 0)


def by_output(model: Model, shape: Sequence[int]) -> Model:
    """A stack with an ordinary model for each output."""
    outputs, mode, xp = output_count(model, shape), output_mode(model, shape), library(model.factors[0])
    stack = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (outputs, *xp.shape(leaf))), model)
    factor = model.factors[mode].reshape(outputs, shape[mode], -1)
    return stack._with_factors([*stack.factors[:mode], factor, *stack.factors[mode + 1 :]])


def output_models(model: Model, shape: Sequence[int]) -> list[Model]:
    stack = by_output(model, shape)
    return [jax.tree.map(lambda leaf, output=output: leaf[output], stack) for output in range(len(stack.factors[0]))]


def with_mixed_outputs(model: Model, mixing: Matrix, mode: int) -> Model:
    """The joint model whose outputs are this one's times the mixing, (K, K)."""
    factor = model.factors[mode]
    factor = (mixing.T @ factor.reshape(len(mixing), -1)).reshape(factor.shape)
    return model._with_factors([*model.factors[:mode], factor, *model.factors[mode + 1 :]])


def raised(model: Model, shape: Sequence[int], wanted: Flag | bool = True) -> Model:
    """Each output's factor less the lowest output's at every entry. Of classes, that changes no probability."""
    mode = output_mode(model, shape)
    stack = model.factors[mode].reshape(-1, shape[mode], model.factors[mode].shape[1])
    factor = (stack - wanted * stack.min(0)).reshape(model.factors[mode].shape)
    return model._with_factors([*model.factors[:mode], factor, *model.factors[mode + 1 :]])


def as_rows(block: Matrix, length: int) -> Rows:
    if len(block) == length:
        return block.T
    return block.reshape(-1, length, block.shape[1]).swapaxes(1, 2).reshape(-1, length)


def as_block(rows: Rows, rank: int) -> Matrix:
    if len(rows) == rank:
        return rows.T
    return rows.reshape(-1, rank, rows.shape[1]).swapaxes(1, 2).reshape(-1, rank)
