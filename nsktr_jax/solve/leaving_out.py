"""Approximate leave-one-out predictions (Rad and Maleki, 2020): one Newton step from the fit of all the samples.

Let Jᵢ be the Jacobian of sample i's η, and gᵢ and Wᵢ the slope and the curvature of its weighted loss. With H the
Hessian on the active set, and Qᵢ = Jᵢ·H⁺·Jᵢᵀ, that step moves ηᵢ by

    Qᵢ·(1 - Wᵢ·Qᵢ)⁻¹·gᵢ.

Wᵢ·Qᵢ is the sample's leverage. With K outputs all of these are K × K, and the leverage is the trace.
"""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..tensor import lapack
from ..tensor.meshes import on_any_mesh
from ..tensor.precision import precise
from .active_set import Images
from .fitting import FitResult, fit, fit_and
from .hessian import sensitivities, times_curvature
from .implicit import Data, Solution
from .penalty import Penalty

# Beyond this leverage the step is over ten times the sample's own pull, too far for one Newton step to be trusted.
_MOST_LEVERAGE = 0.9


class LeaveOneOutResult(FitResult):
    """What `leave_one_out` found: the attributes of `fit`'s result, and these.

    Attributes
    ----------
    held_out : array of shape (N,) or (N, K)
        About the η that each sample would get from a fit without it.
    leverage : array of shape (N,)
        How far each sample pulls its own fit. Under the squared loss, it is ∂ηᵢ/∂yᵢ.
    degrees_of_freedom : scalar
        The sum of the leverages. It counts the intercept and the covariates.
    is_reliable : boolean array of shape (N,)
        False where the leverage of any one output reaches 0.9, as the approximation fails near 1. Fit again without
        such a sample.
    """

    held_out: Array
    leverage: Array
    degrees_of_freedom: Array
    is_reliable: Array


@on_any_mesh
@precise
def leave_one_out(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...] | None = None,
    penalty: Penalty | Sequence[Penalty | None] | None = None,
    *arguments: Any,
    **options: Any,
) -> LeaveOneOutResult:
    """Fit once, and approximate what each sample would get from a fit without it. Runs under `jit` and `vmap`.

    It takes the arguments of `fit`, with any loss but the quantile's. The result has derivatives in all that
    `fit`'s has. Those in `ridge` and `smooth` weights are sound. Under `l1`, `tv` or `nonneg` they hold the active
    set fixed and miss its jumps, so do not tune by them.

    The approximation is close while N is some three times `degrees_of_freedom` or more, except for outliers,
    whose removal moves the fit far. It leaves out single samples, so it is too hopeful for replicates.
    """
    given = inspect.signature(fit).bind(X, y, rank, penalty, *arguments, **options)
    given.apply_defaults()
    return fit_and(_left_out, **given.arguments)


def _left_out(result: FitResult, data: Data, solution: Solution, duals: Images) -> LeaveOneOutResult:
    response = data.response
    if response.loss._split:
        raise ValueError("A quantile fit has no leave-one-out step: its loss has no curvature.")
    eta = jnp.atleast_2d(solution.eta)
    slopes = jnp.atleast_2d(response.gradient(solution.eta))
    sensitivity = sensitivities(solution, data, duals)
    pull = times_curvature(response, solution.eta, sensitivity.transpose(1, 0, 2)).transpose(1, 0, 2)
    if len(eta) == 1:
        force = slopes.T / (1 - pull[:, 0])
    else:
        force = jax.vmap(lapack.solve)(jnp.eye(len(eta), dtype=eta.dtype) - pull, slopes.T)
    held_out = eta.T + (sensitivity * force[:, None, :]).sum(2)
    leverage = jnp.trace(pull, axis1=1, axis2=2)
    return LeaveOneOutResult(
        **vars(result),
        held_out=held_out.reshape(solution.eta.T.shape),
        leverage=leverage,
        degrees_of_freedom=leverage.sum(),
        is_reliable=lax.stop_gradient(jnp.diagonal(pull, axis1=1, axis2=2).max(1)) < _MOST_LEVERAGE,
    )
