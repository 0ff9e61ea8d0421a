"""Folds under a trace: a stack of responses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ...solve import Estimate, Loss, Response, schedule
from ...solve.columns import Columns
from ...solve.starts import constant
from ...tensor.models import Model, Rank
from ...tensor.shapes import Batch, FoldWeights, Scalar
from ..folds import training_weights


class FoldStack(NamedTuple):
    """A stack of responses: each fold's, and last that of all the samples. `tested` weighs the held-out losses."""

    responses: Response
    tested: FoldWeights
    columns: Columns

    @classmethod
    def of(cls, response: Response, held: Bool[Array, "folds samples"], columns: Columns) -> "FoldStack":
        trained = training_weights(jnp.concatenate([~held, jnp.ones_like(held[:1])]), response.weights)
        loss = response.loss._softened(response.spread(constant((1,), 1, columns, response).eta) / 10)
        return cls(
            jax.vmap(lambda weights: Response(response.y, weights, loss))(trained), held * response.weights, columns
        )

    def constants(self, shape: tuple[int, ...], rank: Rank) -> Estimate:
        return jax.vmap(lambda response: constant(shape, rank, self.columns, response))(self.responses)

    def solved(self, X: Batch, problem: Callable[..., schedule.Problem], *stacks: Any) -> Estimate:
        """Solve the problem that a function makes of each response and its part of these stacks."""
        return schedule.solved(X, self.columns.matrix, jax.vmap(problem)(self.responses, *stacks))[0].progress.estimate

    def scored(self, loss: Loss, estimates: Estimate) -> tuple[Scalar, Model]:
        """The held-out loss, and the model of all the samples."""
        y, whole = self.responses.y[0], jax.tree.map(lambda leaf: leaf[-1], estimates)
        losses = jax.vmap(lambda weights, eta: Response(y, weights, loss).held_out(eta))(
            self.tested, estimates.eta[:-1]
        )
        return jnp.nan_to_num(losses.sum() / self.tested.sum(), nan=jnp.inf), self.columns.with_offsets(
            whole.model, whole.offsets
        )
