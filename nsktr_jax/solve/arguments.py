"""Checks on the arguments of the functional API.

A wrong value raises an error if it is known. One that is being traced cannot, so it makes the fit fail instead.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor.baseline import baseline_of
from ..tensor.missing import present_numbers
from ..tensor.models import Rank
from ..tensor.precision import working_dtype
from ..tensor.shapes import Flag, library
from .losses import Loss, Response, make_loss
from .penalty import per_mode
from .terms import Terms

# A block's system grows with the square of the rank. No data that fits in memory can support more.
MAX_RANK = 1000

# A value whose square overflows float32 is no measurement if it is also this many times the size of others.
_HUGE, _OUTLYING = 1e19, 1e12
# How far a label may be from ±1, which leaves room for finite differences.
_LABEL_SLACK = 1e-3
_DOMAINS: dict[Any, str] = {
    "logistic": "The logistic loss takes y = ±1",
    "multinomial": "The multinomial loss takes one-hot rows",
    "poisson": "The Poisson loss takes counts",
}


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


def _has_no_data_mark(values: np.ndarray) -> bool:
    """Whether the largest of these huge values is a no-data value that has lost its tag."""
    sizes = abs(values)
    return bool(sizes.max() / _OUTLYING > np.quantile(sizes[sizes > 0], 0.25, method="lower"))


def check_finite(values: np.ndarray, name: str, first_sample: int = 0) -> None:
    """Refuse NaN, infinity, and a no-data value that has lost its tag."""
    if values.dtype.kind != "f" or not values.size or -_HUGE < float(values.min()) <= float(values.max()) < _HUGE:
        return
    finite = np.isfinite(values)
    if finite.all() and not _has_no_data_mark(values):
        return
    position = np.unravel_index(np.argmax(abs(values)) if finite.all() else np.argmin(finite), values.shape)
    if np.isnan(values[position]):
        what, advice = "NaN", " Fill in missing values first, or drop the sample."
    elif np.isinf(values[position]):
        what, advice = "infinity", ""
    else:
        what, advice = f"{values[position]:.3g}", " That looks like a mark for no data: fill it in, or drop the sample."
    place = f", at index {tuple(map(int, position[1:]))}" if values.ndim > 1 else ""
    raise ValueError(f"{name} contains {what} in sample {first_sample + position[0]}{place}.{advice}")


def check_range(values: np.ndarray, name: str, dtype: Any) -> None:
    is_wider = values.dtype.kind == "f" and values.itemsize > np.dtype(dtype).itemsize
    if is_wider and max(-values.min(initial=0), values.max(initial=0)) > np.finfo(dtype).max:
        raise ValueError(f"{name} has values beyond the range of {np.dtype(dtype)}. Scale it down.")


@jax.jit
def _are_ordinary(values: Array) -> Flag:
    """Whether every value is finite, and so is its square in float32. The extremes tell, with no copy of the values."""
    is_in_range = (values.min().astype("float32") > -_HUGE) & (values.max().astype("float32") < _HUGE)
    # On a CPU, the extremes of a large array pass over NaN.
    return is_in_range & ~jnp.isnan(values.sum(dtype="float32"))


def checked_values(values: Any, name: str, dtype: Any) -> Flag | bool:
    """Whether traced values can be fitted. Known ones can, or else are refused."""
    if not jnp.issubdtype(values.dtype, jnp.floating) or not values.size:
        return True
    if isinstance(values, jax.core.Tracer):
        return _are_ordinary(lax.stop_gradient(values))
    if isinstance(values, Array):
        # Only a fault is worth fetching the values from their devices.
        with jax.ensure_compile_time_eval():
            if _are_ordinary(values):
                return True
        values = np.asarray(values, np.promote_types(values.dtype, dtype))
    check_finite(values, name)
    check_range(values, name, dtype)
    return True


def check_weights(weights: np.ndarray) -> None:
    check_finite(weights, "sample_weight")
    if (weights < 0).any():
        sample = int(np.argmax(weights < 0))
        raise ValueError(f"sample_weight must not be negative, but is {weights[sample]} for sample {sample}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: at least one weight must be positive.")


def _is_in_domain(y: Any, loss: str | Loss) -> Any:
    """For each sample, whether the loss takes its targets."""
    y = y.reshape(len(y), -1)
    if loss == "multinomial":
        return (y >= -_LABEL_SLACK).all(1) & (abs(y.sum(1) - 1) <= _LABEL_SLACK)
    if loss == "logistic":
        return (abs(abs(y) - 1) <= _LABEL_SLACK).all(1)
    finite = library(y).isfinite(y)
    return (finite & (y >= 0) if loss == "poisson" else finite).all(1)


def check_response(y: np.ndarray, loss: str | Loss) -> None:
    check_finite(y, "y")
    wrong = ~_is_in_domain(y, loss)
    if wrong.any():
        raise ValueError(f"{_DOMAINS[loss]}, but sample {np.argmax(wrong)} has y = {y[wrong][0]}.")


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
    X = X if isinstance(X, Array) else _on_host_if_known(X)
    if not (jnp.issubdtype(X.dtype, jnp.floating) or X.dtype.kind in "biu"):
        raise ValueError(f"{name} must hold real numbers, but has type {X.dtype}.")
    return X


def failing_unless(valid: Flag | bool, response: Response) -> Response:
    """The response, with weights of NaN unless the input is valid. Any fit of it then fails."""
    if not isinstance(valid, jax.core.Tracer) and valid:
        return response
    return response._replace(weights=response.weights * jnp.where(valid, 1, jnp.nan))


def are_valid(terms: Sequence[Terms]) -> Flag:
    """`Penalty` refuses weights that are known. This asks the same of those that were traced."""
    weights = jnp.concatenate([jnp.ravel(term.weight) for block in terms for term in block.each])
    return ((weights >= 0) & (weights < jnp.inf)).all()


def _with_harmless_padding(y: Any, weights: Any, loss: str | Loss) -> Any:
    """A sample of no weight may have any target. If the loss cannot take it, it borrows one that counts."""
    xp = jnp if isinstance(y, Array) or isinstance(weights, Array) else np
    keeps = _is_in_domain(y, loss) | (weights != 0)
    return xp.where(keeps.reshape(-1, *[1] * (y.ndim - 1)), y, xp.asarray(y)[xp.argmax(weights)])


def _on_host_if_known(values: Any) -> Any:
    """A NumPy array, unless the values are traced."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    return jnp.asarray(values) if is_traced else np.asarray(values)


def _as_targets(y: Any, count: int, loss: str | Loss, several: bool) -> Any:
    """y as (N,), or as (N, K) if it may have `several` columns and does."""
    y = _on_host_if_known(real_numbers(y, "y"))
    if several and y.ndim == 2 and len(y) == count and y.shape[1] > 1:
        return y
    if loss == "multinomial":
        raise ValueError(f"The multinomial loss takes a one-hot y of shape ({count}, classes), not {y.shape}.")
    return one_per_sample(y, count, "y")


def as_response(
    y: Any, weights: Any, count: int, dtype: Any, loss: Any, quantile: Any, delta: Any, several: bool = False
) -> Response:
    function = make_loss(loss, dtype, quantile, delta)
    y = _as_targets(y, count, loss, several)
    weights = np.ones(count, dtype) if weights is None else real_numbers(weights, "sample_weight")
    weights = _on_host_if_known(one_per_sample(weights, count, "sample_weight"))

    valid = function._has_valid_settings()
    if isinstance(weights, np.ndarray):
        check_weights(weights)
    else:
        valid &= (weights >= 0).all() & (weights > 0).any()
    y = _with_harmless_padding(y, weights, loss)
    if isinstance(y, np.ndarray):
        check_response(y, loss)
    else:
        valid &= _is_in_domain(y, loss).all()
    valid &= checked_values(y, "y", dtype) & checked_values(weights, "sample_weight", dtype)
    # The solver has a row for each output, and marks classes by ±1.
    rows = 2 * y.astype(dtype).T - 1 if loss == "multinomial" else y.T
    return failing_unless(valid, Response(jnp.asarray(rows, dtype), jnp.asarray(weights, dtype), function))


def _checked_classes(y: Any, weights: Any) -> Flag | bool:
    """Whether the samples that count have two classes or more. If it is known that they do not, they are refused."""
    counts = (weights > 0)[:, None]
    differ = (((y > 0) & counts).any(0) & ((y <= 0) & counts).any(0)).any()
    if not isinstance(differ, jax.core.Tracer) and not differ:
        raise ValueError("A loss of classes needs samples of at least two, but y has one class.")
    return differ


def as_inputs(
    X: Any, y: Any, weights: Any, covariates: Any, intercept: bool, loss: Any, quantile: Any, delta: Any
) -> tuple[Array, Array | None, Array, Response]:
    """X less its baseline, that baseline if it has one, the covariates as (N, C), and the response."""
    X = real_numbers(X, "X")
    check_samples(X.shape)
    count, dtype = len(X), working_dtype(X.dtype)
    covariates = np.zeros((count, 0), dtype) if covariates is None else real_numbers(covariates, "covariates")
    if covariates.ndim not in (1, 2) or len(covariates) != count:
        raise ValueError(f"covariates has shape {covariates.shape}, but there are {count} samples.")
    response = as_response(y, weights, count, dtype, loss, quantile, delta, several=True)
    weights = np.ones(count) if weights is None else _on_host_if_known(weights).reshape(count)

    valid = checked_values(X, "X", dtype) & checked_values(covariates, "covariates", dtype)
    if loss in ("logistic", "multinomial"):
        valid &= _checked_classes(_on_host_if_known(y).reshape(count, -1), weights)
    baseline = baseline_of(X, weights) if intercept else None
    if baseline is not None:
        # Wider numbers are centred before they are rounded.
        wide = np.promote_types(X.dtype, dtype) if isinstance(X, np.ndarray) else dtype
        X, baseline = X.astype(wide, copy=False) - baseline.astype(wide), jnp.asarray(baseline, dtype)
    covariates = jnp.asarray(covariates if covariates.ndim == 2 else covariates[:, None], dtype)
    return jnp.asarray(X, dtype), baseline, covariates, failing_unless(valid, response)
