"""Implicit derivatives of a solution, of any order.

Among the moves that keep a solution's active set, the objective F is smooth and stationary. So a change dλ of the
data moves the parameters by

    -H⁺·(∂∇F/∂λ)·dλ,

where H is the Hessian in all blocks together. The sweeps that found the solution are never differentiated.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tensor.precision import precise
from ..tensor.shapes import Flag
from .active_set import Images
from .expansion import Data, Expansion, Parameters, Solution, expansion_at
from .hessian import InverseHessian, settled_inverse

__all__ = ["Data", "Solution", "differentiable"]


def differentiable(data: Data, solution: Solution, duals: Images, sound: Flag) -> Solution:
    """Return a solution as it is, but with derivatives in the data. `duals` are ADMM's, for each block.

    A solution that is not `sound` becomes NaN, and so does each of its derivatives.
    """
    one_or_nan = jnp.where(sound, 1, jnp.nan)

    def spoilt(leaf: Array) -> Array:
        return leaf * one_or_nan if eqx.is_inexact_array(leaf) else leaf

    # Entries that are held at zero would stop a NaN on its way back. X needs no help, and is spared the copy.
    data = jax.tree.map(spoilt, data._replace(X=None))._replace(X=data.X)  # type: ignore[arg-type]
    return jax.tree.map(spoilt, _with_derivatives(data, solution, duals))


@eqx.filter_custom_jvp
def _with_derivatives(data: Data, solution: Solution, duals: Images) -> Solution:
    return solution


@_with_derivatives.def_jvp
@precise
def _with_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """Factorises the Hessian: only if a derivative is asked for, and once for all orders."""
    if primals[0].response.loss._split:
        raise NotImplementedError("A quantile fit has no implicit derivative: its loss has no curvature.")
    data, solution, duals = lax.stop_gradient(primals)
    expansion, inverse = settled_inverse(expansion_at(solution, data.terms, duals), data)

    def solved(data: Data) -> Solution:
        return expansion.solution_at(_stationary(data, expansion, inverse), data)

    return eqx.filter_jvp(solved, primals[:1], tangents[:1])


@eqx.filter_custom_jvp
def _stationary(data: Data, expansion: Expansion, inverse: InverseHessian) -> Parameters:
    """The parameters at which the objective is stationary, as a function of the data."""
    return expansion.parameters


@_stationary.def_jvp
@precise
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Parameters, Parameters]:
    """The implicit function theorem. Each step has derivatives, this rule too, which gives the higher orders."""
    data, expansion, inverse = primals
    parameters = _stationary(*primals)
    _, change = eqx.filter_jvp(lambda data: expansion.gradient(parameters, data), (data,), tangents[:1])
    if change is None:
        return parameters, jnp.zeros_like(parameters)

    _, linearised = jax.linearize(lambda parameters: expansion.gradient(parameters, data), parameters)

    def times_hessian(move: Parameters) -> Parameters:
        # This never runs for a first derivative. Higher ones take from it how H changes.
        return linearised(expansion.tangential(parameters, move))

    def solve(_: object, vector: Parameters) -> Parameters:
        return jnp.concatenate(inverse.times(*expansion.split(vector)))

    move = lax.custom_linear_solve(times_hessian, -change, solve, symmetric=True)
    return parameters, expansion.tangential(parameters, move)
