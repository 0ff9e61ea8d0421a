"""One method of a Monte Carlo sweep: the arguments of `fit` or `fit_cv`, as a program that many runs share."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solve import Penalty, fit
from ..solve.arguments import as_response, checked_rank
from ..solve.fitting import rank_of_model
from ..solve.penalty import per_mode
from ..tensor.compiling import layout, quick_jit
from ..tensor.outputs import joint_shape, longest_mode
from ..tune.arguments import as_penalties
from ..tune.bic import bic, parameter_count
from ..tune.families.menu import weight_columns
from ..tune.fit_cv import fit_cv
from ..tune.result import TunedResult

_OF_FIT, _OF_TUNING = (set(inspect.signature(function).parameters) - {"X", "y"} for function in (fit, fit_cv))
# The arguments that may have an entry for each sample, and the axis that those lie along.
_SAMPLE_AXES = {"sample_weight": 0, "covariates": 0, "groups": 0, "folds": 1}


class Method(NamedTuple):
    """The arguments, as the arrays and weights that are `traced`, and the rest. Equal `kind`s share a program."""

    traced: dict[str, Any]
    static: tuple

    @property
    def is_tuned(self) -> bool:
        return self.static[0]

    @property
    def kind(self) -> tuple:
        return self.static, layout(self.traced)


def arguments_of(methods: Any) -> dict[Any, dict[str, Any]]:
    """Each method's own arguments by its name. A list's are named by their places, and a penalty may stand alone."""
    if isinstance(methods, str) or not isinstance(methods, Mapping | Sequence) or not methods:
        raise ValueError("Give a dict of named methods, or a list of penalties.")
    named = methods.items() if isinstance(methods, Mapping) else enumerate(methods)
    return {name: dict(method) if isinstance(method, Mapping) else {"penalty": method} for name, method in named}


def as_method(own: dict[str, Any], shared: dict[str, Any], shape: tuple[int, ...], padded: int) -> Method:
    """For an X of this shape, filled up to `padded` samples. `shared` options hold wherever they apply."""
    if unknown := {*own, *shared} - _OF_FIT - _OF_TUNING:
        raise ValueError(f"{sorted(unknown)} is no argument of fit or fit_cv.")
    arguments = {"penalty": None} | shared | own
    modes = len(shape) - 1
    penalties, nonneg = as_penalties(arguments["penalty"], arguments.get("nonneg", False), shape[1:])
    rank = arguments.get("rank")
    tunes = any(isinstance(setting, str) for setting in (rank, *penalties))
    tunes = tunes or arguments.get("delta", 1) is None or bool(own.keys() & (_OF_TUNING - _OF_FIT - {"nonneg"}))
    accepted = _OF_TUNING if tunes else _OF_FIT
    if tunes and (misplaced := own.keys() - accepted):
        raise ValueError(f"{sorted(misplaced)} goes with a fixed rank and fixed weights, and not with tuning.")
    if rank is None and (tunes or arguments.get("init") is None):
        raise ValueError("Give a rank: to monte_carlo, in the grid, or in each method.")
    if not isinstance(rank, str | None):
        arguments["rank"] = checked_rank(rank, modes)
    # A mode that has no penalty is then known to have none, which gives a shorter program.
    given = zip(per_mode(arguments["penalty"], modes, "penalty"), penalties, nonneg, strict=True)
    arguments["penalty"] = [None if asked is None and not flag else penalty for asked, penalty, flag in given]
    arguments["nonneg"] = nonneg
    arguments = {name: value for name, value in arguments.items() if name in accepted}
    arguments |= _padded(arguments, shape[0], padded)
    traced, rest = eqx.partition(arguments, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    leaves, structure = jax.tree.flatten(rest)
    return Method(traced, (tunes, structure, *leaves))


def _padded(arguments: dict[str, Any], count: int, padded: int) -> dict[str, np.ndarray]:
    """The arguments with an entry for each sample, filled up with samples of no weight."""
    arrays = {name: np.asarray(arguments[name]) for name in _SAMPLE_AXES if np.ndim(arguments.get(name, 0))}
    arrays.setdefault("sample_weight", np.ones(count, np.float32))
    for name, array in arrays.items():
        axis = _SAMPLE_AXES[name]
        if array.shape[axis : axis + 1] != (count,):
            raise ValueError(f"{name} has shape {array.shape}, but draw gives {count} samples.")
        widths = [(0, padded - count if index == axis else 0) for index in range(array.ndim)]
        arrays[name] = np.pad(array, widths, "constant" if name == "sample_weight" else "edge")
    return arrays


@functools.partial(quick_jit, static_argnames="static")
def fitted(X: Array, y: Array, key_data: Array, traced: dict[str, Any], static: tuple) -> tuple[Any, dict[str, Array]]:
    """The model, and the table's columns that say how it was found."""
    tunes, structure, *leaves = static
    # The fit's key is another than any that `draw` may have split off.
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data), 2**31 - 1)
    arguments = {"key": key} | eqx.combine(traced, jax.tree.unflatten(structure, leaves))
    result: Any = (fit_cv if tunes else fit)(X, y, **arguments)
    columns = weight_columns([penalty or Penalty() for penalty in result.penalty])
    columns["bic"] = _bic(result, X, y, arguments)
    return result.model, columns | {name: getattr(result, name) for name in ("objective", "sweeps", "converged")}


def _bic(result: Any, X: Array, y: Array, arguments: dict[str, Any]) -> Array:
    eta = result.model(X, arguments.get("covariates"))
    delta = arguments.get("delta")
    loss = arguments.get("loss", "squared"), arguments.get("quantile", 0.5), 1.0 if delta is None else delta
    response = as_response(y, arguments["sample_weight"], len(X), eta.dtype, *loss, several=True)
    if response.outputs == 1:
        response = response._replace(loss=result.loss)  # with any threshold that tuning found
    shape = joint_shape(X.shape[1:], response.outputs, longest_mode(X.shape[1:]))
    rank = jnp.asarray(result.rank if isinstance(result, TunedResult) else rank_of_model(result.model))
    return bic(response, response.total(eta.T), parameter_count(shape, rank))
