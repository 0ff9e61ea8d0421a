"""`solve_block`: one convex block, from its design."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..tensor.compiling import quick_jit, while_fitting
from ..tensor.meshes import on_any_mesh
from ..tensor.models import Kruskal
from ..tensor.platforms import on_cpu
from ..tensor.precision import precise, working_dtype
from . import newton, rounds
from .arguments import (
    are_valid,
    as_response,
    as_tolerance,
    checked_values,
    default_tol,
    failing_unless,
    positive_integer,
    real_numbers,
)
from .block import Block, Point, negligible
from .implicit import Data, Solution, differentiable
from .losses import Loss, Response
from .one_round import Outcome, fresh_memory
from .penalty import Penalty, as_penalty, is_quadratic, terms_of, without_splits
from .terms import Terms

# Up to this many entries a lone block affords the factorisation that does not square its condition.
_STABLE_SIZE = 1280


class BlockResult(eqx.Module):
    """What `solve_block` found.

    Attributes
    ----------
    x : array of shape (I, R)
    objective : scalar
    iterations : the number of ADMM steps, of which a quadratic penalty needs none
    converged : bool
    """

    x: Array
    objective: Array
    iterations: Array
    converged: Array


@on_any_mesh
@precise
def solve_block(
    A: ArrayLike,
    y: ArrayLike,
    penalty: Penalty | None = None,
    rank: int = 1,
    loss: str | Loss = "squared",
    *,
    sample_weight: ArrayLike | None = None,
    quantile: float = 0.5,
    delta: float = 1.0,
    tol: float | None = None,
    max_rounds: int = 200,
) -> BlockResult:
    """Minimise Σ wᵢ·loss(yᵢ, (A·vec x)ᵢ) + penalty(x) over x of shape (I, R), with no intercept.

    Runs under `jit` and `vmap`, and has implicit derivatives in A, y, the penalty and the sample weights.
    The quantile loss has none, and raises an error.

    Parameters
    ----------
    A : array of shape (N, R·I)
        Column r·I + i multiplies x[i, r].
    y : array of shape (N,)
    penalty : Penalty or None
    rank : int
        The number R of columns of x.
    loss, sample_weight, quantile, delta : as for `fit`, but not "multinomial"
    tol : float, optional
        Stop once a step is this small relative to the root of the objective: by default 1e-4 in float32,
        and 1e-7 in float64.
    max_rounds : int
        The most factorisations. Each serves up to 50 ADMM steps; on a long block's working set, two serve 25 each.
    """
    A = real_numbers(A, "A")
    dtype = working_dtype(A.dtype)
    rank = positive_integer(rank, "rank")
    if A.ndim != 2 or 0 in A.shape or A.shape[1] % rank:
        raise ValueError(f"A must have shape (N, rank·I) with rank {rank} and N, I ≥ 1, but has shape {A.shape}.")
    response = as_response(y, sample_weight, len(A), dtype, loss, quantile, delta)
    response = failing_unless(checked_values(A, "A", dtype), response)
    A = jnp.asarray(A, dtype)
    terms = terms_of(as_penalty(penalty), A.shape[1] // rank, A.dtype)
    terms = without_splits(terms) if is_quadratic(as_penalty(penalty)) and not response.loss._split else terms
    tolerance = as_tolerance(tol, default_tol(A.dtype) / 10, A.dtype)
    with while_fitting():
        result = _solve_block(A, response, terms, tolerance, positive_integer(max_rounds, "max_rounds"), rank)
        return jax.block_until_ready(result) if on_cpu(result) else result


def _minimised(block: Block, start: Point, tol: Array, max_rounds: int) -> Outcome:
    """By rounds of ADMM, or by Newton's steps if all the terms are quadratic."""
    memory = fresh_memory(start.x, block.terms, block.response)
    if block.terms.split:
        return rounds.minimise(block, start, memory, tol, max_rounds, exact=True)

    def unfinished(outcome: Outcome) -> Array:
        return ~outcome.converged & (outcome.rounds < max_rounds) & jnp.isfinite(block.objective(start))

    def advance(outcome: Outcome) -> Outcome:
        point, size = newton.descend(block, outcome.point, tol)
        return outcome._replace(
            point=point, rounds=outcome.rounds + 1, converged=size <= negligible(block, point, tol)[0]
        )

    first = Outcome(start, memory, iterations=jnp.int32(0), rounds=jnp.int32(0), converged=jnp.asarray(False))
    return lax.while_loop(unfinished, advance, first)


@functools.partial(quick_jit, static_argnames="rank")
def _solve_block(A: Array, response: Response, terms: Terms, tol: Array, max_rounds: int, rank: int) -> BlockResult:
    response = failing_unless(are_valid([terms]) & (tol >= 0), response)
    columns = jnp.zeros((len(A), 0), A.dtype)
    zeros, level = jnp.zeros((rank, A.shape[1] // rank), A.dtype), jnp.zeros(0, A.dtype)
    fixed_A, fixed_response, fixed_terms, tol = lax.stop_gradient((A, response, terms, tol))
    stiffness = fixed_response.stiffness(jnp.zeros_like(response.y))
    stable = A.shape[1] <= _STABLE_SIZE
    problem = Block(fixed_A, columns, fixed_response, fixed_terms, stiffness, ball=jnp.asarray(False), stable=stable)
    outcome = _minimised(problem, problem.point_at(zeros, level), tol, max_rounds)
    sound = jnp.isfinite(problem.objective(outcome.point))
    # Under `vmap` the offsets' derivative is batched, so JAX needs them to be too, although they are empty.
    offsets = outcome.point.eta[:0]
    solution = Solution(_Concatenated((outcome.point.x.T,), jnp.zeros((), A.dtype)), offsets, outcome.point.eta)
    model, _, eta = differentiable(Data(A, columns, response, (terms,)), solution, (outcome.memory.dual,), sound)
    objective = response.total(eta) + terms.value(model.factors[0].T)
    return BlockResult(model.factors[0], objective, outcome.iterations, outcome.converged)


class _Concatenated(Kruskal):
    """A lone block seen as a model, whose coefficients are its columns end to end."""

    @property
    def coef(self) -> Array:
        return self.factors[0].T.ravel()

    def _pooled(self, modes: Sequence[int]) -> Array:
        return jnp.ones((1, 1), self.factors[0].dtype)

    def _design(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        return partial.reshape(-1, *self.factors[0].shape[::-1])
