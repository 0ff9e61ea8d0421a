"""ADMM on a quadratic model of one block.

Each nonsmooth term is *split* off: it gets a copy z of its operator's image, with a ρ for every entry.
The first split copies the entries themselves. A loss with a kink is the last, and copies the residuals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tensor.precision import divide
from ..tensor.shapes import Count, Flag, Predictor, Rows, Scalar
from .band import pad_last
from .block import NewtonSystem, into_ball, pulled
from .factorisation import Solve
from .losses import Response
from .terms import Term, Terms, difference, identity

# Between 1.5 and 1.8 is the usual advice (Boyd et al., 2011, section 3.4.3).
_OVER_RELAXATION = 1.6

Splits = tuple[Array, ...]


class Subproblem(NamedTuple):
    """What stays fixed while ADMM iterates. Steps are measured from the `anchor`.

    With `gaps_at_kinks`, the `primal_weight` holds only where a split is at zero, and elsewhere ρ does.
    """

    anchor: Splits
    gradient: Rows
    newton: NewtonSystem
    response: Response
    terms: Terms
    ball: Flag
    rho: Splits
    primal_weight: Splits
    gaps_at_kinks: bool = False

    @property
    def splits(self) -> tuple[Term, ...]:
        return *self.terms.split, *self.response.loss._split


class Iterate(NamedTuple):
    z: Splits
    dual: Splits
    image: Splits


def each(function: Callable, *splits: Any) -> tuple:
    return tuple(function(*split) for split in zip(*splits, strict=True))


def images(x: Rows, eta: Predictor, terms: Terms, response: Response) -> Splits:
    return *(term.operator(x) for term in terms.split), *(eta - response.y for _ in response.loss._split)


def pull(problem: Subproblem, state: Iterate) -> Splits:
    """The force with which each split draws the iterate away from the anchor."""
    return each(lambda rho, z, at, dual: rho * (z - at) - dual, problem.rho, state.z, problem.anchor, state.dual)


def step(problem: Subproblem, solve: Solve, state: Iterate) -> Iterate:
    """One over-relaxed ADMM iteration."""
    response, newton, terms = problem.response, problem.newton, problem.terms.split
    force = pull(problem, state)
    rhs = sum(term._transposed(part, force[0]) for term, part in zip(terms, force, strict=False)) - problem.gradient
    if response.loss._split:
        on_samples = response.weights * force[-1]
        move = solve(rhs + pulled(newton.design, on_samples, rhs))
        shifts = [newton.change(move, newton.projection.coefficients(on_samples)).eta]
    else:
        move, shifts = solve(rhs), []
    image = each(jnp.add, problem.anchor, [*(term.operator(move) for term in terms), *shifts])

    def ascend(term: Term, new: Array, z: Array, dual: Array, rho: Array) -> tuple[Array, Array]:
        # A split with no weight has nothing to accelerate, and settles in one plain step.
        return term._ascend(jnp.where(term._in_use(), z + _OVER_RELAXATION * (new - z), new), dual, rho)

    z, dual = zip(*each(ascend, problem.splits, image, state.z, state.dual, problem.rho), strict=True)
    inside = into_ball(z[0], problem.ball)
    return Iterate(z=(inside, *z[1:]), dual=(dual[0] + problem.rho[0] * (z[0] - inside), *dual[1:]), image=image)


def _total(problem: Subproblem, parts: Splits) -> Array:
    if problem.response.loss._split:
        parts = *parts[:-1], problem.response.weights * parts[-1]
    return sum(part.sum() for part in parts)  # type: ignore[return-value]


class Run(NamedTuple):
    """ADMM's state with two measures of its residuals, both in the objective's units."""

    state: Iterate
    before: Splits
    energy: Scalar
    steps: Count

    def drift(self, problem: Subproblem) -> Array:
        """What the dual residual could still gain. Unlike the energy, a large ρ cannot hide it."""
        return _total(
            problem, each(lambda rho, z, old: rho * abs((z - old) * z), problem.rho, self.state.z, self.before)
        )


def iterate(problem: Subproblem, solve: Solve, state: Iterate, enough: Scalar, limit: int) -> Run:
    """Step until the energy of the primal and dual residuals is `enough`, or `limit` times."""

    def energy(weight: Array, rho: Array, z: Array, image: Array, old: Array) -> Array:
        weight = jnp.where(z == 0, weight, rho) if problem.gaps_at_kinks else weight
        return weight * (z - image) ** 2 + rho * (z - old) ** 2

    def advance(run: Run) -> Run:
        new = step(problem, solve, run.state)
        parts = each(energy, problem.primal_weight, problem.rho, new.z, new.image, run.state.z)
        return Run(state=new, before=run.state.z, energy=_total(problem, parts), steps=run.steps + 1)

    first = Run(state=state, before=state.z, energy=jnp.full_like(enough, jnp.inf), steps=jnp.int32(0))
    return lax.while_loop(lambda run: (run.energy > enough) & (run.steps < limit), advance, first)


def with_structure(x: Rows, terms: Terms, held: Splits, z: Splits) -> Rows:
    """x with exactly flat runs where differences are held, and with held entries exactly at their z."""
    fused, pinned = jnp.zeros(difference(x).shape, bool), jnp.zeros(x.shape, bool)
    for term, holds, at in zip(terms.split, held, z, strict=False):
        if term.operator is difference:
            fused |= holds
        elif term.operator is identity:
            pinned, x = pinned | holds, jnp.where(holds, at, x)
    runs = jnp.cumsum(~pad_last(fused, 1, 0).ravel()) - 1
    # One held entry pins its whole run: the others' duals may sit on a bound, where z only tends to its kink.
    parts = jnp.stack([x, x * pinned], -1), jnp.stack([jnp.ones_like(pinned), pinned], -1).astype(x.dtype)
    sums, counts = (jax.ops.segment_sum(part.reshape(-1, 2), runs, x.size, indices_are_sorted=True) for part in parts)
    means = divide(sums, counts)
    return jnp.where(counts[:, 1] > 0, means[:, 1], means[:, 0])[runs].reshape(x.shape)
