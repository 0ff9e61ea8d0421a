"""The result of `fit_cv`, from a finished search."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..solve import FitResult, Penalty, Response
from ..solve.columns import Columns, fitted_model
from ..tensor.compiling import bookkeeping_jit
from ..tensor.looping import select
from ..tensor.outputs import MultiOutput
from ..tensor.shapes import Flag, Predictor, Tensor
from .finish import Tuned
from .scores import boldness


class TunedResult(FitResult):
    """What `fit_cv` found: the attributes of `fit`'s result, and these.

    Of an average, `objective`, `history`, `sweeps`, `penalty` and `losses` are those of its heaviest member. With K
    targets, `history`, `sweeps`, `penalty`, `losses` and `ends_path` have a first axis of length K.

    Attributes
    ----------
    penalty : list of D Penalty
        The weights that were chosen. Under "learned" on all modes, they shrink about as the fit did,
        which for classes may have been by least squares.
    losses : array of shape (11,)
        The mean held-out loss of the points nearest to the chosen one, from strong to weak. If fewer were tried,
        infinity fills it up.
    ends_path : bool
        Whether the chosen point is the last of a path that was cut off, so that a better strength may lie beyond.
    rank : scalar, or one per mode for a Tucker model
        Shapes are fixed before a rank is chosen, so the model's factors may have further columns of zeros.
    held_out : array of shape (N,) or (N, K), or None
        With `outer_folds=True`, each sample's η from a search that gave it no weight, or NaN if no fold tests it, as
        for a class that lies within one fold, or if it was not tuned on. If the first search beats a constant beyond
        luck, these keep its ranks.
    errors : array of shape (N,), or with a column for each target or class, or None
        How wrong those were, sorted and followed by NaN. They set the intervals of `as_estimator`.
    is_joint : bool
        Whether several outputs share their factors.
    """

    losses: Array
    ends_path: Array
    rank: Array
    held_out: Array | None
    errors: Array | None
    is_joint: Array
    # How each target's model was averaged, and last how the joint one was. `bootstrap` needs it to fit them again.
    _averages: tuple[dict[str, Any] | None, ...]


def _errors(response: Response, held_out: Predictor, of_tuning: Predictor, classes: bool) -> Array:
    y, weights, loss = response
    counts = (weights > 0) & jnp.isfinite(jnp.atleast_2d(held_out)).all(0)
    mean = held_out.mean(-1, where=counts, keepdims=True)
    eta = mean + boldness(of_tuning, held_out, counts) * (held_out - mean)
    if not classes:
        errors = abs(loss._steadied(y) - loss._steadied(loss.inverse_link(eta)))
    else:
        if y.ndim == 1:
            y, eta = jnp.stack([-y, y]), jnp.stack([0 * eta, eta])
        errors = jnp.where(y > 0, 1 - jax.nn.softmax(eta, 0), jnp.nan)
    return jnp.sort(jnp.where(jnp.broadcast_to(counts, errors.shape), errors, jnp.nan)).T


@functools.partial(bookkeeping_jit, static_argnames=("shape", "classes"))
def result_of(
    tuned: Tuned,
    response: Response,
    columns: Columns,
    baseline: Tensor | None,
    held_out: Predictor | None,
    shape: tuple[int, ...],
    classes: bool,
) -> TunedResult:
    """`held_out` is that of any outer folds. It and the tuning's have all the samples."""
    centres = [centre for centre in (tuned.centre, baseline) if centre is not None]
    history, is_swept = lax.stop_gradient(tuned.history), ~jnp.isnan(tuned.history)
    return TunedResult(
        model=fitted_model(tuned.model, tuned.offsets, shape, columns, sum(centres) if centres else None),
        objective=tuned.objective,
        # A sweep that is kept has descended, so a higher value is only the rounding of the sum.
        history=lax.cummin(jnp.where(is_swept, history, jnp.nanmin(history))),
        sweeps=is_swept.sum(),
        converged=tuned.converged,
        loss=tuned.loss,
        penalty=jax.tree.map(jnp.asarray, list[Penalty](tuned.penalties)),
        has_intercept=columns.has_intercept,
        losses=tuned.losses,
        ends_path=tuned.ends_path,
        rank=tuned.rank,
        held_out=None if held_out is None else held_out.T,
        errors=None if held_out is None else _errors(lax.stop_gradient(response), held_out, tuned.held_out, classes),
        is_joint=jnp.array(response.outputs > 1),
        _averages=(tuned.average and tuned.average._asdict() | {"scores": None},),
    )


def _like_apart(jointly: TunedResult, apart: TunedResult) -> TunedResult:
    """With a copy for each target of what they have one each of."""

    def for_each_target(shared: Any, own: Any) -> Any:
        return jax.tree.map(lambda leaf, like: jnp.broadcast_to(leaf, like.shape), shared, own)

    return dataclasses.replace(
        jointly,
        history=for_each_target(jointly.history, apart.history),
        sweeps=for_each_target(jointly.sweeps, apart.sweeps),
        loss=for_each_target(jointly.loss, apart.loss),
        penalty=for_each_target(jointly.penalty, apart.penalty),
        losses=for_each_target(jointly.losses, apart.losses),
        ends_path=for_each_target(jointly.ends_path, apart.ends_path),
    )


@bookkeeping_jit
def result_of_targets(own: list[TunedResult], jointly: TunedResult | None, is_shared: Flag | None) -> TunedResult:
    """One result of several targets, from their own results and any with shared factors. All have one form."""
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *own)
    averages = tuple(result._averages[0] for result in own)
    apart = dataclasses.replace(
        stack,
        model=MultiOutput(stack.model),
        objective=stack.objective.sum(),
        converged=stack.converged.all(),
        rank=stack.rank.max(0),
        held_out=None if stack.held_out is None else stack.held_out.T,
        errors=None if stack.errors is None else stack.errors.T,
        is_joint=jnp.array(False),
        _averages=averages + (() if jointly is None else jointly._averages),
    )
    if jointly is None:
        return apart
    jointly = dataclasses.replace(_like_apart(jointly, apart), _averages=apart._averages)
    return select(is_shared, jointly, apart)
