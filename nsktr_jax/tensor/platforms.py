"""The choice between a CPU's code and an accelerator's. None of it changes a result.

A program makes that choice when it is lowered, since only then is its platform known. The host goes by the arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .precision import precise


def _platform(arrays: object) -> str:
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    default = jax.default_device.value or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def on_cpu(arrays: object = ()) -> bool:
    """For the host: whether a program of these arrays would run on a CPU. Traced code uses `by_platform`."""
    return _platform(arrays) == "cpu"


def by_platform(cpu: Callable, accelerator: Callable, *arrays: Any) -> Any:
    """`cpu(*arrays)` in a program for a CPU, and otherwise `accelerator(*arrays)`, which must close over no tracer.

    `lax.platform_dependent` alone would trace both, and batching the solver's nested loops takes seconds.
    So the accelerator's code is traced only once it is lowered or differentiated.
    """
    cpu = jax.jit(cpu, inline=True)

    def deferred(*arrays: Any) -> Any:
        leaves, structure = jax.tree.flatten(arrays)
        results, result_structure = jax.tree.flatten(cpu.eval_shape(*arrays))

        @precise
        def of_leaves(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(accelerator(*jax.tree.unflatten(structure, leaves)))

        types = tuple((result.shape, result.dtype) for result in results)
        return jax.tree.unflatten(result_structure, _deferred.bind(*leaves, function=of_leaves, types=types))

    return lax.platform_dependent(*arrays, cpu=cpu, default=deferred)


# A call of `function`, whose results have the shapes and dtypes in `types`.
_deferred = Primitive("deferred")
_deferred.multiple_results = True


def _called(*leaves: Array, function: Callable, types: tuple) -> list[Array]:
    return function(*leaves)


def _result_types(*leaves: Any, function: Callable, types: tuple) -> list:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in types]


def _batched(leaves: Sequence[Array], axes: Sequence[int | None], function: Callable, types: tuple) -> tuple:
    count = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    types = tuple(((count, *shape), dtype) for shape, dtype in types)
    return _deferred.bind(*leaves, function=jax.vmap(function, tuple(axes)), types=types), [0] * len(types)


def _differentiated(leaves: Sequence[Array], tangents: Sequence[Any], function: Callable, types: tuple) -> tuple:
    moving = {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(moved: dict[int, Array]) -> list[Array]:
        return function(*(moved.get(place, leaf) for place, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))


_deferred.def_impl(_called)
_deferred.def_abstract_eval(_result_types)
mlir.register_lowering(_deferred, mlir.lower_fun(_called, multiple_results=True))
batching.primitive_batchers[_deferred] = _batched
ad.primitive_jvps[_deferred] = _differentiated
