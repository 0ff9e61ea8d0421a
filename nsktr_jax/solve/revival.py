"""A warm start that gives its dead components another chance, since no sweep can move them from zero."""

import jax.numpy as jnp
from jax import Array, lax

from ..tensor import lapack
from ..tensor.components import dead_columns
from ..tensor.looping import select
from ..tensor.models import Model, Tucker
from ..tensor.shapes import Batch, Count, Flag, Matrix, Scalar, Unpenalised, Weights
from . import schedule
from .progress import Estimate
from .schedule import Problem, State

# A sweep takes a component for converged if it adds about tol² of the objective, even if it is still growing.
_FAINT = 100
_LEAST_TOL = 1e-3
_SURVEYED = 32

# A finished fit's state and history.
Solved = tuple[State, Array]


def _energy_of_an_entry(X: Batch, weights: Weights) -> Scalar:
    """About an entry's weighted sum of squares about its mean. A few of the heaviest samples tell, and spare a pass."""
    _, rows = lax.top_k(weights, min(len(X), _SURVEYED))
    samples = X[rows].reshape(len(rows), -1).astype(weights.dtype)
    return weights.sum() * samples.var(0, where=weights[rows, None] > 0).mean()


def _own_squares(model: Model, factor: Matrix) -> Array:
    """Each column's squared length. A Tucker column counts only with the part that those before it do not span."""
    if not isinstance(model, Tucker):
        return (factor**2).sum(0)
    tall = jnp.pad(factor, [(0, factor.shape[1]), (0, 0)])
    return jnp.diag(lapack.qr(tall, mode="r")) ** 2


def _without_faint_columns(estimate: Estimate, problem: Problem, energy: Scalar) -> Model:
    """The model, with zeros for each column that adds next to nothing to the predictions."""
    model, response = estimate.model, problem.response
    curvature = response.stiffness(estimate.eta) * energy
    least = _FAINT * jnp.maximum(problem.tol, _LEAST_TOL) ** 2 * response.excess(estimate.eta)
    factors = []
    for mode, factor in enumerate(model.factors):
        squared_norms = model._other_squares(mode) * _own_squares(model, factor)
        factors.append(jnp.where(curvature * squared_norms > least, factor, 0))
    return model._with_factors(factors)


def with_revival(X: Batch, columns: Unpenalised, problem: Problem, recorded: int) -> Solved:
    """`schedule.solved` from the origin. If components end dead, the problem's starts redraw them for a second fit."""
    assert problem.starts is not None
    starts, energy = problem.starts, _energy_of_an_entry(X, problem.response.weights)

    def solved(origin: Estimate, count: Count) -> Solved:
        return schedule.solved(
            X, columns, problem._replace(origin=origin, starts=starts._replace(count=count)), recorded
        )

    # Both fits are turns of one loop, so that the solver is compiled once.
    def attempt(carry: tuple[Count, Estimate, Solved]) -> tuple[Count, Estimate, Solved]:
        attempts, origin, best = carry
        found = solved(origin, attempts * starts.count)
        estimate = found[0].progress.estimate
        is_better = (attempts == 0) | (estimate.objective < best[0].progress.estimate.objective)
        pruned = estimate._replace(model=_without_faint_columns(estimate, problem, energy))
        return attempts + 1, pruned, select(is_better, found, best)

    def is_due(carry: tuple[Count, Estimate, Solved]) -> Flag:
        attempts, origin, _ = carry
        has_dead = jnp.concatenate(dead_columns(origin.model)).any()
        return (attempts == 0) | ((attempts == 1) & has_dead & jnp.isfinite(origin.objective))

    blank = schedule.init(problem), jnp.zeros(recorded, problem.tol.dtype)
    return lax.while_loop(is_due, attempt, (jnp.int32(0), problem.origin, blank))[2]
