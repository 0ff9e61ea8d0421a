"""The pseudo-inverse of a solution's Hessian, among the moves that keep its active set.

In θ the Hessian is JᵀWJ + S. J is the Jacobian of η, and W is the loss's Hessian in η. S holds the second derivatives
of the penalty, of the spheres and of η itself. To form JᵀWJ squares the condition of J, which float32 cannot afford
on spectra. So that product only serves to find a whitening T, and the matrix that is inverted is (JT)ᵀW(JT) + TᵀST.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..tensor import lapack
from ..tensor.design import Designs, Resident, weighted_sum
from ..tensor.looping import as_stack
from ..tensor.models import Model
from ..tensor.outputs import output_count, output_mode
from ..tensor.precision import divide, precise
from ..tensor.shapes import Batch, Flag, Matrix, Predictor, Rows
from .active_set import ActiveSet, Chain, Images, column_marks
from .expansion import Data, Expansion, Solution, blocks_of, expansion_at
from .losses import Response
from .terms import Terms

Jacobian = Float[Array, "outputs samples entries"]


class Spectral(NamedTuple):
    """The symmetric matrix vectors·diag(values)·vectorsᵀ."""

    values: Array
    vectors: Matrix

    def times(self, vector: Array) -> Array:
        return self.vectors @ (self.values * (vector @ self.vectors))


class InverseHessian(NamedTuple):
    """H⁺ in θ and b, with b eliminated.

    `of_offsets` inverts the Hessian in b alone, and b follows a move of θ by minus the `slopes`. What is left, the
    Schur complement, has the inverse T·`whitened`·Tᵀ, for the `whitening` T.
    """

    of_offsets: Matrix
    slopes: Matrix
    whitening: Matrix
    whitened: Spectral

    def times(self, in_theta: Chain, in_offsets: Array) -> tuple[Chain, Array]:
        reduced = in_theta - in_offsets @ self.slopes
        move = self.whitening @ self.whitened.times(reduced @ self.whitening)
        return move, self.of_offsets @ in_offsets - self.slopes @ move


def settled_inverse(expansion: Expansion, data: Data) -> tuple[Expansion, InverseHessian]:
    """H⁺, and the expansion with the active set that it belongs to.

    A fit may stop while an entry is still on its way to a kink, if the rest of that way gains next to nothing. But
    it matters to a derivative whether that entry is free. Newton's step finds such entries, which are then held.
    """
    model, _, eta = expansion.origin
    gram = functools.partial(_weighted_product, data.response, eta)
    jacobian = _jacobian(model, data.X, data.terms)
    columns = _for_each_output(data.columns, len(jacobian))

    # To eliminate b is to take out of J what the unpenalised columns explain. An intercept centres it.
    of_offsets = _pseudo_inverse(gram(columns, columns))
    slopes = of_offsets @ gram(columns, jacobian)
    jacobian -= columns @ slopes

    second_order, gradient = _second_order(expansion, data, jacobian)
    hessian = gram(jacobian, jacobian) + second_order

    def inverse_for(active: ActiveSet) -> InverseHessian:
        projection = active.projection(expansion.blocks, data.terms)
        whitening = _whitening(hessian, projection, expansion.blocks, data.terms)
        whitened = jacobian @ whitening
        inverse = _filtered_inverse(gram(whitened, whitened) + whitening.T @ second_order @ whitening)
        return InverseHessian(of_offsets, slopes, whitening, inverse)

    def attempt(carry: tuple[ActiveSet, InverseHessian, Flag]) -> tuple[ActiveSet, InverseHessian, Flag]:
        old = carry[0]
        inverse = inverse_for(old)
        step, _ = inverse.times(-gradient, jnp.zeros(len(slopes), slopes.dtype))
        new = old.with_crossed(expansion.blocks, expansion.blocks_at(expansion.theta + step), data.terms)
        return new, inverse, (ravel_pytree(new.held)[0] != ravel_pytree(old.held)[0]).any()

    square = jnp.zeros_like(hessian)
    blank = InverseHessian(of_offsets, slopes, square, Spectral(square[0], square))
    active, inverse, _ = lax.while_loop(lambda carry: carry[2], attempt, (expansion.active, blank, jnp.array(True)))
    return expansion._replace(active=active), inverse


def sensitivities(solution: Solution, data: Data, duals: Images) -> Float[Array, "samples outputs outputs"]:
    """Jᵢ·H⁺·Jᵢᵀ for each sample. Its derivatives pass through both J and H, with the active set held.

    It is the same in any basis of the moves, so the basis in which H⁺ is known may count as a constant.
    """
    constant_solution, constant_data = lax.stop_gradient((solution, data))
    settled, inverse = settled_inverse(expansion_at(constant_solution, constant_data.terms, duals), constant_data)
    expansion = Expansion(solution, blocks_of(solution.model, data.terms), settled.active)

    # Only the spheres' tangents turn as the solution moves.
    moves = inverse.whitening @ inverse.whitened.vectors
    normals = settled.active.normals(expansion.theta)
    moves -= normals.T @ (normals @ moves)
    jacobian = _jacobian(solution.model, data.X, data.terms)
    columns = _for_each_output(data.columns, len(jacobian))
    jacobian -= columns @ inverse.slopes
    in_basis = jnp.concatenate([jacobian @ moves, columns], 2)

    second_order, _ = _second_order(expansion, data, jacobian)
    hessian = _weighted_product(data.response, solution.eta, in_basis, in_basis)
    hessian += jnp.pad(moves.T @ second_order @ moves, (0, columns.shape[2]))
    known = jax.scipy.linalg.block_diag(jnp.diag(inverse.whitened.values), inverse.of_offsets)
    return jnp.einsum("knp,lnp->nkl", in_basis @ _inverse_of(hessian, known), in_basis)


@jax.custom_jvp
def _inverse_of(matrix: Matrix, known: Matrix) -> Matrix:
    """An inverse that is known already, with the derivatives that it has from its matrix."""
    return known


@_inverse_of.defjvp
@precise
def _inverse_of_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    inverse = _inverse_of(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _jacobian(model: Model, X: Batch, terms: Sequence[Terms]) -> Jacobian:
    """J: all blocks' designs side by side."""
    shape = tuple(block.length for block in terms[: len(model.factors)])
    outputs, mode = output_count(model, shape), output_mode(model, shape)
    stack = as_stack(model)
    designs = Designs(Resident(X), shape)

    def of_block(block: int) -> Jacobian:
        design = designs(stack, block)
        if block == mode:
            return _for_each_output(design.reshape(len(X), -1), outputs)
        return design.reshape(len(X), outputs, -1).swapaxes(0, 1)

    return jnp.concatenate([of_block(block) for block in range(len(terms))], 2)


def _for_each_output(design: Matrix, outputs: int) -> Jacobian:
    """The design of coefficients that each output has by itself."""
    samples, width = design.shape
    return jnp.kron(jnp.eye(outputs, dtype=design.dtype), design).reshape(outputs, samples, outputs * width)


def times_curvature(response: Response, eta: Predictor, jacobian: Jacobian) -> Jacobian:
    """W·J."""
    if response.loss._couples_outputs:
        hessian = response.loss.hessian(eta)  # type: ignore[attr-defined]
        return jax.vmap(hessian.times, 2, 2)(jacobian) * response.weights[:, None]
    return jacobian * response.curvature(eta)[..., None]


def _weighted_product(response: Response, eta: Predictor, left: Jacobian, right: Jacobian) -> Matrix:
    """leftᵀ·W·right."""
    return jnp.tensordot(left, times_curvature(response, eta, right), ((0, 1), (0, 1)))


def _second_order(expansion: Expansion, data: Data, jacobian: Jacobian) -> tuple[Matrix, Chain]:
    """S = Σᵢ gᵢ·∇²ηᵢ + ∇²penalty + diag(μ), for the loss's slopes g in η and the spheres' Lagrange multipliers μ.

    The objective's gradient in θ comes with it.
    """
    slopes = jnp.atleast_2d(data.response.gradient(expansion.origin.eta))
    # η is linear in X, so Σᵢ gᵢ·ηᵢ is the η of a single sample for each output.
    summed = weighted_sum(data.X, slopes)

    def gradient(theta: Chain) -> tuple[Chain, Chain]:
        # The trace pairs each output with its own summed sample.
        of_loss = jnp.trace(_jacobian(expansion.model_at(theta), summed, data.terms))
        of_penalty = jax.grad(expansion.penalty)(theta, data)
        return of_loss + of_penalty, of_penalty

    theta, active = expansion.theta, expansion.active
    second_order, of_penalty = jax.jacfwd(gradient, has_aux=True)(theta)
    of_loss = jnp.tensordot(slopes, jacobian, 2)
    multipliers = -active.normals(theta) @ of_loss
    return second_order + jnp.diag(multipliers @ active.spheres), of_loss + of_penalty


def _whitening(hessian: Matrix, projection: Matrix, blocks: Sequence[Rows], terms: Sequence[Terms]) -> Matrix:
    """T: moves that keep the active set, as columns, along which each block's own Hessian is about the identity.

    Rounding hides the Hessian's least eigenvalues. Their moves come out too short, but none is lost.
    """
    sizes = [x.size for x in blocks]
    columns = column_marks(blocks).astype(hessian.dtype)
    diagonal = abs(jnp.diag(hessian))
    # Where entries can be held, a column has one scale, so that scaling commutes with the projection.
    can_be_held = np.repeat([bool(block.split) for block in terms], sizes)
    diagonal = jnp.where(can_be_held, (columns @ diagonal / columns.sum(1)) @ columns, diagonal)
    scaled = projection * divide(1, jnp.sqrt(diagonal))
    hessian = scaled.T @ hessian @ scaled

    def inverse_root(block: Matrix) -> Matrix:
        values, vectors = lapack.eigh(block)
        rounding = jnp.finfo(block.dtype).eps * jnp.maximum(values[-1], len(block) ** 0.5)
        return vectors * lax.rsqrt(abs(values) + rounding)

    spans = itertools.pairwise(np.cumsum([0, *sizes]))
    return scaled @ jax.scipy.linalg.block_diag(*(inverse_root(hessian[a:b, a:b]) for a, b in spans))


def _pseudo_inverse(matrix: Matrix) -> Matrix:
    values, vectors = lapack.eigh(matrix)
    rounding = 10 * len(matrix) * jnp.finfo(matrix.dtype).eps * abs(values).max(initial=0)
    return (vectors / jnp.where(abs(values) > rounding, values, jnp.inf)) @ vectors.T


def _filtered_inverse(whitened: Matrix) -> Spectral:
    """Inverts the eigenvalues λ that are well clear of the rounding error r, and smoothly drops the others.

    The inverse is (1 - d³)/λ, with d = r²/(λ² + r²). What is dropped belongs to the held entries, and to each
    rescaling or rotation that changes neither the model nor its penalty. Short of an exact minimum, such a λ may be
    slightly negative, so only its size counts.
    """
    eps = jnp.finfo(whitened.dtype).eps
    rounding = max(eps ** (2 / 3) / 2, 4 * eps * len(whitened) ** 0.5)
    values, vectors = lapack.eigh(whitened)
    squares = values**2 + rounding**2
    dropped = rounding**2 / squares
    return Spectral(values / squares * (1 + dropped + dropped**2), vectors)
