"""A solver of fixed length whose penalty weights and step sizes are learnt (deep unrolling)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from ..solve import admm
from ..solve.arguments import as_response, check_samples, positive_integer
from ..solve.block import Block, Point, centred_block, feasible
from ..solve.losses import Response
from ..solve.one_round import fresh_memory
from ..solve.penalty import Penalty, block_terms
from ..solve.subproblem import constants_of, images, subproblem
from ..solve.terms import Terms
from ..tensor.components import estimation_error
from ..tensor.design import Designs, Resident
from ..tensor.looping import as_stack
from ..tensor.missing import present_numbers
from ..tensor.models import Kruskal
from ..tensor.precision import precise


class UnrolledSolver(eqx.Module):
    """A fixed number of sweeps, each of a fixed number of ADMM steps per mode, as an Equinox module.

    Untrained, it is plain ADMM under `penalty`. Call it on X, (N, I_1, ..., I_D), and y, (N,), for a
    `Kruskal` model with an intercept. It runs under `jit`, `vmap` and `grad`.

    Parameters
    ----------
    shape : the shape of one sample, (I_1, ..., I_D)
    rank : int
    penalty : Penalty, or a list with one per mode
        The weights that each step learns a multiple of. Zeros stay zero.
    sweeps, steps : int
    loss : "squared" or "logistic"

    Attributes
    ----------
    log_weights : array of shape (sweeps, D, steps, 4)
        The logarithm of each step's multiple of l1, tv, ridge and smooth.
    log_rho : array of shape (sweeps, D, steps, 2)
        The same for ρ, on the entries and on their differences.
    """

    log_weights: Array
    log_rho: Array
    terms: tuple[Terms, ...]
    rank: int = eqx.field(static=True)
    loss: str = eqx.field(static=True)

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        penalty: Penalty | Sequence[Penalty | None],
        sweeps: int = 4,
        steps: int = 3,
        loss: str = "squared",
    ) -> None:
        if loss not in ("squared", "logistic"):
            raise ValueError(f"loss must be 'squared' or 'logistic', not {loss!r}.")
        self.rank, self.loss = positive_integer(rank, "rank"), loss
        layout = positive_integer(sweeps, "sweeps"), len(shape), positive_integer(steps, "steps")
        self.log_weights, self.log_rho = jnp.zeros((*layout, 4)), jnp.zeros((*layout, 2))
        self.terms = block_terms(penalty, tuple(shape), self.rank, self.log_rho.dtype)
        if any(terms.others for terms in self.terms):
            raise ValueError("An unrolled solver takes l1, tv, ridge, smooth and nonneg, but no further terms.")

    @property
    def start(self) -> Kruskal:
        """The model that every call starts from: positive columns with a bump each, in different places."""
        factors = []
        for terms in self.terms:
            rows = (np.arange(terms.length) + 0.5) / terms.length
            columns = 1.5 + np.cos(2 * np.pi * (rows[:, None] - (np.arange(self.rank) + 0.5) / self.rank) / 1.5)
            factors.append(jnp.asarray(columns / np.linalg.norm(columns, axis=0), self.log_rho.dtype))
        return Kruskal(tuple(factors), jnp.zeros((), self.log_rho.dtype))

    def __call__(self, X: ArrayLike, y: ArrayLike) -> Kruskal:
        X = jnp.asarray(present_numbers(X, "X"), self.log_rho.dtype)
        check_samples(X.shape)
        if X.shape[1:] != self.start.shape:
            raise ValueError(f"The solver takes samples of shape {self.start.shape}, but X has shape {X.shape}.")
        return _solve(self, X, as_response(y, None, len(X), X.dtype, self.loss, 0.5, 1.0))

    @precise
    def train(
        self,
        draw: Callable[[Array], tuple[Array, Array, Any]],
        key: Array,
        *,
        optimizer: optax.GradientTransformation | None = None,
        updates: int = 200,
        batch: int = 4,
        score: Callable[[Kruskal, Any], Array] = estimation_error,
    ) -> tuple[Self, np.ndarray]:
        """Lower the mean score on fresh problems from `draw`.

        `draw` takes a key, and returns X, y and the truth. `score` takes a model and the truth, and returns one
        differentiable number. Each of the `updates` draws `batch` problems. The `optimizer` is any of optax's: by
        default Adam with clipped gradients, and a rate that decays from 0.1.

        Returns the trained solver, and the mean score at each update, (updates,).
        """
        updates, batch = positive_integer(updates, "updates"), positive_integer(batch, "batch")
        if optimizer is None:
            rate = optax.cosine_decay_schedule(0.1, updates)
            optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

        def having(logs: tuple[Array, Array]) -> Any:
            return eqx.tree_at(lambda solver: (solver.log_weights, solver.log_rho), self, logs)

        def mean_score(logs: tuple[Array, Array], key: Array) -> Array:
            X, y, truth = jax.vmap(draw)(jax.random.split(key, batch))
            return jax.vmap(score)(jax.vmap(having(logs))(X, y), truth).mean()

        def update(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], Array]:
            logs, state = carry
            value, gradient = jax.value_and_grad(mean_score)(logs, key)
            changes, state = optimizer.update(gradient, state, logs)
            return (optax.apply_updates(logs, changes), state), value

        logs = self.log_weights, self.log_rho
        (logs, _), scores = lax.scan(update, (logs, optimizer.init(logs)), jax.random.split(key, updates))
        if not (finite := np.isfinite(scores)).all():
            raise ValueError(
                f"The score was not finite at update {np.argmin(finite)}. Check `draw`, or lower the rate."
            )
        return having(logs), np.asarray(scores)


def _step(base: Block, carry: tuple[Point, admm.Iterate], logs: tuple[Array, Array]) -> tuple[Any, None]:
    """One ADMM step, on the Newton model at the last step's point."""
    point, state = carry
    problem = base._replace(terms=base.terms.scaled(*jnp.exp(logs[0])))
    gain = admm.each(jnp.multiply, fresh_memory(point.x, base.terms, base.response).gain, jnp.exp(logs[1]))
    model = subproblem(problem, constants_of(problem, point.x), point, gain)
    state = admm.step(model.splits, problem.ball, model.update, state)
    return (model.proposal(point, state, state.image[0]), state), None


@jax.jit
@precise
def _solve(solver: UnrolledSolver, X: Array, response: Response) -> Kruskal:
    ones, no_ball = jnp.ones((len(X), 1), X.dtype), jnp.asarray(False)

    def sweep(carry: tuple[Kruskal, Array, list], logs: tuple[Array, Array]) -> tuple[Any, None]:
        model, level, duals = carry
        designs = Designs(Resident(X), model.shape)
        for mode, terms in enumerate(solver.terms):
            design = designs(as_stack(model), mode)[:, 0]
            problem, point, slopes = centred_block(design, ones, response, terms, no_ball, model.factors[mode].T, level)
            z = images(point.x, point.eta, terms, response)
            first = point, admm.Iterate(z, duals[mode], z)
            (point, state), _ = lax.scan(functools.partial(_step, problem), first, (logs[0][mode], logs[1][mode]))
            x, level = feasible(state.z[0], terms, no_ball), point.level
            duals = [*duals[:mode], state.dual, *duals[mode + 1 :]]
            factors = (*model.factors[:mode], x.T, *model.factors[mode + 1 :])
            model = Kruskal(factors, (level - slopes @ x.ravel())[0])
        return (model, level, duals), None

    duals = [
        fresh_memory(x.T, terms, response).dual for x, terms in zip(solver.start.factors, solver.terms, strict=True)
    ]
    level = response.constant()[None]
    return lax.scan(sweep, (solver.start, level, duals), (solver.log_weights, solver.log_rho))[0][0]
