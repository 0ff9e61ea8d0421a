"""The active set of a solution: the moves that keep its zeros, its flat runs and its unit columns.

All blocks are treated as one chain θ, which holds the rows of one block after those of another.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from ..tensor import lapack
from ..tensor.precision import divide
from ..tensor.shapes import Matrix, Rows, Scalar
from .balance import in_unit_ball
from .terms import Absolute, Term, Terms, difference, identity

# For each block, an array for each of its `terms.split`, in the shape of that term's image.
Images = tuple[tuple[Array, ...], ...]
Chain = Float[Array, " entries"]

# An entry within this part of its block's largest may be a fit's tolerance away from a kink.
_NEAR = 1e-2


class ActiveSet(NamedTuple):
    """`held` marks the entries of each term's image that sit at a kink, such as zeros and zero differences.

    `spheres` has a row for each column of a factor, which marks its entries if the unit ball binds it.
    """

    held: Images
    spheres: Bool[Array, "columns entries"]

    def penalty(self, blocks: Sequence[Rows], terms: Sequence[Terms]) -> Scalar:
        """The penalty with its held entries as constants, which makes it smooth."""
        costs = []
        for x, block, held in zip(blocks, terms, self.held, strict=True):
            costs += [term._cost(term.operator(x)) for term in block.quadratic]
            for term, holds in zip(block.split, held, strict=True):
                z = term.operator(x)
                costs.append(term._cost(lax.select(holds, lax.stop_gradient(z), z)))
        return sum(costs)  # type: ignore[return-value]

    def with_crossed(self, blocks: Sequence[Rows], moved: Sequence[Rows], terms: Sequence[Terms]) -> "ActiveSet":
        """Also holds the entries that lie next to a kink, and that this move carries across it."""

        def crosses(term: Term, x: Rows, new: Rows) -> Array:
            z = term.operator(x)
            is_near = abs(z) < _NEAR * abs(x).max()
            return isinstance(term, Absolute) & term._in_use() & is_near & (z * term.operator(new) < 0)

        held = tuple(
            tuple(holds | crosses(term, x, new) for term, holds in zip(block.split, of_block, strict=True))
            for x, new, block, of_block in zip(blocks, moved, terms, self.held, strict=True)
        )
        return self._replace(held=held)

    def normals(self, theta: Chain) -> Float[Array, "columns entries"]:
        """The spheres' unit normals at θ, and zeros for the columns that are not bound."""
        columns = self.spheres * theta
        squares = (columns**2).sum(1, keepdims=True)
        return columns * lax.rsqrt(jnp.where(squares > 0, squares, 1))

    def projection(self, blocks: Sequence[Rows], terms: Sequence[Terms]) -> Matrix:
        """P, the orthogonal projection of a move of θ onto those that keep the active set."""
        theta, unravel = ravel_pytree(blocks)
        zeros = self._marks(identity, blocks, terms)
        fused = self._marks(difference, blocks, terms)
        projection = _run_means(zeros, fused, theta.dtype)

        def other_images(theta: Chain) -> list[Array]:
            return [
                (term.operator(x) * holds).ravel()
                for x, block, held in zip(unravel(theta), terms, self.held, strict=True)
                for term, holds in zip(block.split, held, strict=True)
                if term.operator not in (identity, difference)
            ]

        normals = self.normals(theta)
        if constraints := jax.jacfwd(other_images)(theta):
            normals = jnp.concatenate([normals, _row_space(jnp.concatenate(constraints), projection)])
        return projection - normals.T @ normals

    def _marks(self, operator: Callable, blocks: Sequence[Rows], terms: Sequence[Terms]) -> Bool[Array, " entries"]:
        """Where along θ any term with this operator is held. A difference is marked at the later of its entries."""
        parts = []
        for x, block, held in zip(blocks, terms, self.held, strict=True):
            marks = np.zeros(x.shape, bool)
            for term, holds in zip(block.split, held, strict=True):
                if term.operator is operator:
                    marks = marks | jnp.pad(holds, [(0, 0), (x.shape[1] - holds.shape[1], 0)])
            parts.append(marks.ravel())
        return jnp.concatenate(parts)


def active_set(blocks: Sequence[Rows], terms: Sequence[Terms], duals: Images) -> ActiveSet:
    """Read off a solution and ADMM's dual variables."""
    held = tuple(
        tuple(_held(term, x, dual) for term, dual in zip(block.split, of_block, strict=True))
        for x, block, of_block in zip(blocks, terms, duals, strict=True)
    )
    columns = column_marks(blocks)
    in_ball = in_unit_ball(terms)[np.repeat(range(len(blocks)), [len(x) for x in blocks])]
    is_bound = in_ball & (columns @ ravel_pytree(blocks)[0] ** 2 > 0.999)
    return ActiveSet(held, columns & is_bound[:, None])


def column_marks(blocks: Sequence[Rows]) -> np.ndarray:
    """For each column of each factor, which entries of θ are its own."""
    lengths = [x.shape[1] for x in blocks for _ in range(len(x))]
    return np.repeat(np.eye(len(lengths), dtype=bool), lengths, axis=1)


def _held(term: Term, x: Rows, dual: Array) -> Array:
    """Where z = prox(z + dual/ρ) does not follow a small push.

    The step is short and the dual is taken just off its bound, so that rounding cannot tip the answer.
    """
    term, largest = term._convex_at(x), abs(x).max()
    reach = 1e-3 * jnp.where(largest > 0, largest, 1)
    force = jnp.maximum(abs(dual), term.weight).max(initial=0)
    z, dual, rho = term.operator(x), 0.99 * dual, jnp.maximum(force / reach, 1e-30)
    if not isinstance(term, Absolute):
        return term._held_by_prox(z, dual, rho)
    # Soft thresholding is flat between its two slopes.
    low, high, _ = term._interval()
    slope = dual + rho * z
    return (low < slope) & (slope < high)


def _run_means(zeros: Array, fused: Array, dtype: np.dtype) -> Matrix:
    """The matrix that averages over each run of fused entries. One entry that is held at zero pins its whole run."""
    runs = jnp.cumsum(~fused)
    together = runs[:, None] == runs
    is_free = ~(together & zeros).any(1)
    return together * (is_free / together.sum(1, dtype=dtype))


def _row_space(constraints: Matrix, projection: Matrix) -> Matrix:
    """Orthonormal rows that span what the constraints forbid of the projection's moves, padded with zero rows."""
    constraints = divide(constraints, abs(constraints).max(1, keepdims=True))
    _, values, vectors = lapack.svd(constraints @ projection, full_matrices=False)
    return vectors * (values > 100 * jnp.finfo(values.dtype).eps)[:, None]
