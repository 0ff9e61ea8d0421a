"""Checks on the arguments of the functional API. Values are checked when they are not being traced."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..tensor.baseline import baseline_of
from ..tensor.missing import present_numbers
from ..tensor.models import Rank
from ..tensor.precision import working_dtype
from .losses import Loss, Response, make_loss
from .penalty import per_mode

# A block's system grows with the square of the rank. No data that fits in memory can support more.
MAX_RANK = 1000

# A value whose square overflows float32 is no measurement if it is also this many times the size of others.
_HUGE, _OUTLYING = 1e19, 1e12


def positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:  # type: ignore[operator]
        raise ValueError(f"{name} must be a whole number of at least 1, but is {value!r}.")
    return int(value)


def checked_rank(rank: Any, order: int) -> Rank:
    """One rank for a Kruskal model, or a tuple of them for a Tucker model."""
    if isinstance(rank, tuple | list):
        rank = tuple(positive_integer(entry, "Each rank") for entry in per_mode(rank, order, "rank"))
        if math.prod(rank) > MAX_RANK**2:
            raise ValueError(f"A Tucker core may have at most {MAX_RANK**2} entries, but the ranks are {rank}.")
    else:
        rank = positive_integer(rank, "rank")
    if np.max(rank) > MAX_RANK:
        raise ValueError(f"rank may be at most {MAX_RANK}, but is {rank}. Most data needs less than 10.")
    return rank


def check_samples(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"X must have shape (samples, I_1, ..., I_D), but has shape {shape}. "
            "Reshape your data: X[:, None] for one feature, or X[None] for one sample."
        )
    if shape[0] == 0:
        raise ValueError(f"X has no samples: its shape is {shape}.")
    if 0 in shape:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")


def check_finite(values: np.ndarray, name: str, first_sample: int = 0) -> None:
    """Refuse NaN, infinity, and a no-data value that has lost its tag."""
    if values.dtype.kind != "f" or not values.size or -_HUGE < float(values.min()) <= float(values.max()) < _HUGE:
        return
    position = np.unravel_index(np.argmax(sizes := abs(values)), values.shape)
    if not np.isfinite(values[position]):
        position = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        what = "NaN" if np.isnan(values[position]) else "infinity"
        advice = " Fill in missing values first, or drop the sample." if what == "NaN" else ""
    elif sizes[position] / _OUTLYING > np.quantile(sizes[sizes > 0], 0.25, method="lower"):
        what, advice = f"{values[position]:.3g}", " That looks like a mark for no data: fill it in, or drop the sample."
    else:
        return
    place = f", at index {tuple(map(int, position[1:]))}" if values.ndim > 1 else ""
    raise ValueError(f"{name} contains {what} in sample {first_sample + position[0]}{place}.{advice}")


def check_weights(weights: np.ndarray) -> None:
    check_finite(weights, "sample_weight")
    if (weights < 0).any():
        sample = int(np.argmax(weights < 0))
        raise ValueError(f"sample_weight must not be negative, but is {weights[sample]} for sample {sample}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: at least one weight must be positive.")


def check_response(y: np.ndarray, loss: str | Loss) -> None:
    check_finite(y, "y")
    if loss == "logistic" and (wrong := abs(y) != 1).any():
        raise ValueError(f"The logistic loss takes y = ±1, but sample {np.argmax(wrong)} has {y[wrong][0]}.")
    if loss == "poisson" and (wrong := y < 0).any():
        raise ValueError(f"The Poisson loss takes counts, but sample {np.argmax(wrong)} has y = {y[wrong][0]}.")


def one_per_sample(values: Any, count: int, name: str) -> Any:
    shape = np.shape(values)
    if shape not in ((count,), (count, 1)):
        raise ValueError(f"{name} has shape {shape}, but there are {count} samples, so it must be ({count},).")
    return values if len(shape) == 1 else values.reshape(count) if hasattr(values, "reshape") else np.ravel(values)


def default_tol(dtype: Any) -> float:
    return 1e-3 if np.dtype(dtype) == np.float32 else 1e-6


def as_tolerance(tol: Any, default: float, dtype: Any) -> Array:
    if tol is not None and not isinstance(tol, jax.core.Tracer) and not tol >= 0:
        raise ValueError(f"tol must not be negative, but is {tol}.")
    return jnp.asarray(default if tol is None else tol, dtype)


def real_numbers(X: Any, name: str) -> Any:
    X = present_numbers(X, name)
    X = X if isinstance(X, Array) else np.asarray(X)
    if not (jnp.issubdtype(X.dtype, jnp.floating) or X.dtype.kind in "biu"):
        raise ValueError(f"{name} must hold real numbers, but has type {X.dtype}.")
    return X


def as_response(y: Any, weights: Any, count: int, dtype: Any, loss: Any, quantile: Any, delta: Any) -> Response:
    function = make_loss(loss, dtype, quantile, delta)
    y, weights = one_per_sample(present_numbers(y, "y"), count, "y"), present_numbers(weights, "sample_weight")
    weights = np.ones(count, dtype) if weights is None else one_per_sample(weights, count, "sample_weight")
    if not isinstance(y, jax.core.Tracer):
        check_response(np.asarray(y), loss)
    if not isinstance(weights, jax.core.Tracer):
        check_weights(np.asarray(weights))
    return Response(jnp.asarray(y, dtype), jnp.asarray(weights, dtype), function)


def as_inputs(
    X: Any, y: Any, weights: Any, covariates: Any, intercept: bool, *loss: Any
) -> tuple[Array, Array | None, Array, Response]:
    """X less its baseline, that baseline if it has one, the covariates as (N, C), and the response."""
    X = real_numbers(X, "X")
    check_samples(X.shape)
    count, dtype = len(X), working_dtype(X.dtype)
    covariates = present_numbers(covariates, "covariates")
    covariates = jnp.zeros((count, 0), dtype) if covariates is None else jnp.asarray(covariates, dtype)
    if covariates.ndim not in (1, 2) or len(covariates) != count:
        raise ValueError(f"covariates has shape {covariates.shape}, but there are {count} samples.")
    response = as_response(y, weights, count, dtype, *loss)
    baseline = baseline_of(X, np.ones(count) if weights is None else weights) if intercept else None
    if baseline is not None:
        # Wider numbers are centred before they are rounded.
        wide = np.promote_types(X.dtype, dtype) if isinstance(X, np.ndarray) else dtype
        X, baseline = X.astype(wide, copy=False) - baseline.astype(wide), jnp.asarray(baseline, dtype)
    return jnp.asarray(X, dtype), baseline, covariates if covariates.ndim == 2 else covariates[:, None], response
