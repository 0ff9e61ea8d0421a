"""Tune penalty weights by gradient descent on a validation loss, or on the leave-one-out loss."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from ..solve import FitResult, Loss, Penalty, Response, fit, leave_one_out
from ..solve.arguments import as_response, positive_integer
from ..solve.penalty import as_penalty, is_quadratic, is_unpenalised, named_weights, per_mode, with_weights
from ..tensor.missing import present_numbers
from ..tensor.models import Model
from ..tensor.precision import precise

# A few outliers always have a high leverage. Where most samples do, the fit all but interpolates.
_LEAST_RELIABLE = 0.5


class GradientTuning(NamedTuple):
    """What `tune_by_gradient` found.

    Attributes
    ----------
    penalty : list of D Penalty
        The weights with the lowest validation loss.
    model : Kruskal or Tucker
        The fit to the training samples under them.
    history : dict of columns, with a row per step
        "step", "loss" (the mean validation loss), "penalty", "sweeps" and "converged". With no validation set, the
        loss is that of `leave_one_out`, and "reliable" is the share of the samples for which that holds. A step
        at which it is half or less is never chosen.
    """

    penalty: list[Penalty]
    model: Model
    history: dict[str, Any]


class Split(NamedTuple):
    """The arguments of `fit` for the training samples, and the samples to validate on.

    Without an X of those, each training sample is left out in turn.
    """

    training: dict[str, Any]
    X: Array | None
    covariates: Array | None
    response: Response


def _validation_loss(penalties: list[Penalty], model: Model, split: Split, static: tuple) -> tuple[Array, FitResult]:
    arguments: dict[str, Any] = (
        split.training | dict(static) | {"loss": split.response.loss, "penalty": penalties, "init": model}
    )
    result: Any = (leave_one_out if split.X is None else fit)(**arguments)
    eta = result.held_out if split.X is None else result.model(split.X, split.covariates)
    return split.response.total(eta) / split.response.weights.sum(), result


def _scaled(start: list[Penalty], logs: list[Penalty]) -> list[Penalty]:
    moved = jax.tree.map(lambda weight, log: weight * jnp.exp(log), start, logs)
    return [
        with_weights(old, [weight for _, weight in named_weights(new)]) for old, new in zip(start, moved, strict=True)
    ]


def _mean_loss(logs: Any, start: Any, models: Any, splits: Any, static: tuple) -> tuple[Array, list[FitResult]]:
    pairs = [_loss_once(_scaled(start, logs), *fold, static) for fold in zip(models, splits, strict=True)]
    return sum(value for value, _ in pairs) / len(pairs), [result for _, result in pairs]  # type: ignore[return-value]


_loss_once = jax.jit(_validation_loss, static_argnames="static")


def descend(
    start: list[Penalty],
    models: Sequence[Model],
    splits: Sequence[Split],
    static: tuple,
    optimizer: Any,
    steps: int,
    tuned: Sequence[bool],
) -> Iterator[tuple[list[Penalty], float, list[FitResult]]]:
    """Yield each step's penalties, mean validation loss and fits. Every fit starts from the last one."""
    if optimizer is None:
        # Weights matter on a log scale, so the first steps change each by a factor of e.
        optimizer = optax.adam(optax.cosine_decay_schedule(1.0, steps, 0.2), b1=0.5, b2=0.9, eps=1e-15)
    optimizer = optax.with_extra_args_support(optimizer)
    start = jax.tree.map(lambda weight: jnp.asarray(weight, float), start)
    logs = jax.tree.map(jnp.zeros_like, start)
    state = optimizer.init(logs)
    for step in range(steps):
        objective = functools.partial(_mean_loss, start=start, models=models, splits=splits, static=static)
        (value, results), gradient = jax.value_and_grad(objective, has_aux=True)(logs)
        weights = jax.tree.map(
            lambda weight: np.asarray(weight) if weight.ndim else float(weight), _scaled(start, logs)
        )
        yield weights, float(value), results
        if step == steps - 1 or not np.isfinite(value + optax.tree.norm(gradient)):
            return
        models = [result.model for result in results]
        gradient = [
            jax.tree.map(lambda slope, free=free: slope * free, slopes)
            for slopes, free in zip(gradient, tuned, strict=True)
        ]
        line_search = {"value": value, "grad": gradient, "value_fn": lambda logs, loss=objective: loss(logs)[0]}
        updates, state = optimizer.update(gradient, state, logs, **line_search)
        logs = optax.apply_updates(logs, updates)


@precise
def tune_by_gradient(
    X: ArrayLike,
    y: ArrayLike,
    X_val: ArrayLike | None,
    y_val: ArrayLike | None,
    rank: int | tuple[int, ...],
    penalty: Penalty | Sequence[Penalty | None],
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 15,
    loss: str | Loss = "squared",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    delta: float = 1.0,
    key: Array | None = None,
    max_sweeps: int = 500,
) -> GradientTuning:
    """Lower the validation loss by gradient steps on the logarithms of the penalty weights.

    Parameters
    ----------
    X, y : arrays of shape (N, I_1, ..., I_D) and (N,) to fit
    X_val, y_val : arrays of shape (M, I_1, ..., I_D) and (M,) to score, or both None
        With None, the loss is that of `leave_one_out`. Only `ridge` and `smooth` may then be in the penalty.
    rank, intercept, sample_weight, delta, key, max_sweeps : as for `fit`
    loss : as for `fit`, but not "quantile" or "multinomial"
    penalty : Penalty, or a list with one per mode
        Where to start. Every positive weight is tuned, each mode's apart, and zeros stay zero.
    optimizer : any optax optimiser. By default Adam, with a decaying rate.
    steps : int
        Each costs one warm-started fit and its gradient.
    """
    X, y = jnp.asarray(present_numbers(X, "X")), present_numbers(y, "y")
    X_val, y_val = present_numbers(X_val, "X_val"), present_numbers(y_val, "y_val")
    sample_weight = present_numbers(sample_weight, "sample_weight")
    start = [as_penalty(given) for given in per_mode(penalty, X.ndim - 1, "penalty")]
    if all(map(is_unpenalised, start)):
        raise ValueError("Only positive weights are tuned, but every weight of the starting penalty is zero.")
    if (X_val is None) != (y_val is None):
        raise ValueError("Give both X_val and y_val, or None for both to leave one sample out at a time.")
    if X_val is None and not all(map(is_quadratic, start)):
        raise ValueError(
            "Without a validation set, only ridge and smooth weights can be tuned. Under l1, tv, nonneg or another "
            "term with a kink, the leave-one-out gradient misses the jumps of the active set. Give X_val and y_val."
        )
    steps = positive_integer(steps, "steps")
    static = (("intercept", intercept), ("max_sweeps", max_sweeps))
    first = fit(X, y, rank, start, key, loss, intercept, None, max_sweeps, sample_weight=sample_weight, delta=delta)
    dtype = first.objective.dtype
    training = {
        "X": X,
        "y": jnp.asarray(y),
        "sample_weight": None if sample_weight is None else jnp.asarray(sample_weight),
    }
    if X_val is None:
        split = Split(training, None, None, as_response(y, sample_weight, len(X), dtype, loss, 0.5, delta))
    else:
        X_val = jnp.asarray(X_val, dtype)
        split = Split(training, X_val, None, as_response(y_val, None, len(X_val), dtype, loss, 0.5, delta))
    taken = list(descend(start, [first.model], [split], static, optimizer, steps, [True] * len(start)))
    losses = np.array([value for _, value, _ in taken])
    if not np.isfinite(losses[0]):
        raise ValueError("The validation loss is not finite: look for NaN or infinity in X and X_val.")
    history: dict[str, Any] = {
        "step": np.arange(len(taken)),
        "loss": losses,
        "penalty": [penalties for penalties, _, _ in taken],
        "sweeps": np.array([result.sweeps for _, _, [result] in taken]),
        "converged": np.array([result.converged for _, _, [result] in taken]),
    }
    if X_val is None:
        history["reliable"] = np.array([np.mean(result.is_reliable) for _, _, [result] in taken])  # type: ignore[attr-defined]
        if history["reliable"].max() <= _LEAST_RELIABLE:
            raise ValueError(
                "At every step most samples have a leverage near 1, where the leave-one-out loss is not to be trusted. "
                "Start from a stronger penalty, lower the rank, or give X_val and y_val."
            )
        losses = np.where(history["reliable"] > _LEAST_RELIABLE, losses, np.inf)
    penalties, _, [best] = taken[int(np.nanargmin(losses))]
    return GradientTuning(penalties, best.model, history)
