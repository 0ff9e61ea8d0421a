"""The basis in which the chosen priors are a plain ridge."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ...tensor import lapack
from ...tensor.basis import Basis, leading_directions, strongest_columns
from ...tensor.compiling import RUN_ONCE, quick_jit
from ...tensor.design import Resident
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Matrix, Scalar, Weights
from ..sketch import Kinds, Sketch, prior_of, roots_of
from .choice import Priors
from .plan import PriorPlan

# A full-rank model has the principal components of the strongest coordinates.
_STRONGEST = 1024
_COMPONENTS = 256


class Coordinates(NamedTuple):
    """The priors, and their `basis`, which was divided by the `norm` that the samples had in it.

    The full-rank model is a vector in the `components`, which are directions of the whole projected sample.
    """

    priors: Priors
    basis: Basis
    norm: Scalar
    components: Matrix


def basis_of(sketch: Sketch, kinds: Kinds, weights: Weights, shape: Sequence[int]) -> tuple[Basis, Scalar, Batch]:
    """These kinds' basis of this shape, the norm that it was divided by, and the sketch's samples in it."""
    roots = roots_of(sketch, kinds, sketch.samples.shape[1:])
    whole = Basis(roots).project(Resident(sketch.samples))
    surveyed = whole[sketch.rows] * sketch.used.reshape(-1, *[1] * len(shape))
    matrices, cuts = [], []
    for index, (mode, length) in enumerate(zip(sketch.modes, shape, strict=True)):
        prior, sketched = prior_of(mode.priors, kinds[index]), whole.shape[index + 1]
        directions = lapack.triangular_solve(
            mode.roots[kinds[index]], prior._coordinates(mode.loadings), left_side=True
        )
        cut = jnp.eye(sketched, dtype=whole.dtype)
        if length < sketched:
            # Under the other modes' priors, the directions that lead are those that survive their smoothing.
            cut = leading_directions(jnp.moveaxis(surveyed, index + 1, -1).reshape(-1, sketched), length)[1]
            cut = jnp.pad(cut, [(0, 0), (0, length - cut.shape[1])])
        matrices.append(prior._coefficients(cut.T @ directions[:sketched]).T)
        cuts.append(cut)

    norm = jnp.sqrt(weights @ (whole.reshape(len(whole), -1) ** 2).sum(1) / weights.sum())
    samples = divide(Basis(tuple(cuts)).project(Resident(whole)), norm)
    norm = jnp.where(norm > 0, norm * sketch.size, 1)
    return Basis((*matrices[:-1], matrices[-1] / norm)), norm, samples


@functools.partial(quick_jit, static_argnames="shape", plain=RUN_ONCE)
def prior_basis(sketch: Sketch, kinds: Kinds, weights: Weights, shape: tuple[int, ...]) -> tuple[Basis, Batch]:
    """`basis_of`, for those who are given the priors."""
    basis, _, samples = basis_of(sketch, kinds, weights, shape)
    return basis, samples


def principal_components(samples: Batch, weights: Weights) -> Matrix:
    """The leading directions of the flattened samples, as columns."""
    flat = samples.reshape(len(samples), -1) * jnp.sqrt(weights)[:, None]
    if min(flat.shape) <= _STRONGEST:
        return leading_directions(flat, _COMPONENTS)[1]
    kept = strongest_columns(flat, jnp.ones_like(weights), _STRONGEST)
    directions = leading_directions(flat[:, kept], _COMPONENTS)[1]
    return jnp.zeros((flat.shape[1], _COMPONENTS), flat.dtype).at[kept].set(directions)


def coordinates_of(sketch: Sketch, priors: Priors, weights: Weights, plan: PriorPlan) -> tuple[Coordinates, Batch]:
    basis, norm, samples = basis_of(sketch, priors.kinds, weights, plan.basis_shape)
    return Coordinates(priors, basis, norm, principal_components(samples, weights)), samples
