"""Lets code that knows nothing of meshes run on one, and inside `jax.shard_map`. None of this changes a result.

JAX writes into an array's type how it is sharded over explicit axes, and over which manual axes it varies. Every
loop's state would have to say so too. Instead, a public function takes both out of the types of its arguments.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from .compiling import is_tracing

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_any_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function with no collective. Its results are replicated, and vary wherever any argument does."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Whatever is on the host stays known, so that it can be checked.
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays.values())]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes or mesh.manual_axes), None)
        if mesh is None:
            return function(*args, **kwargs)

        def of_arrays(arrays: dict[int, Array]) -> Result:
            args, kwargs = jax.tree.unflatten(structure, [arrays.get(*entry) for entry in enumerate(leaves)])
            return function(*args, **kwargs)

        return _traced(of_arrays, arrays, mesh) if is_tracing(arrays) else _untraced(of_arrays, arrays)

    return wrapped


def _traced(function: Callable, arrays: dict[int, Array], mesh: AbstractMesh) -> Any:
    if mesh.explicit_axes:
        function = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
    varying = frozenset().union(*map(_varying_axes, arrays.values()))
    if not varying and jax.sharding.get_abstract_mesh() == mesh:
        return function(arrays)

    # One program. Run one by one, operations would not find the devices of a mesh that is not set, and
    # `shard_map` would keep one device's copy of whatever is said not to vary.
    @jax.jit
    def program(arrays: dict[int, Array]) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            results = function(jax.tree.map(functools.partial(_as_invariant, axes=varying), arrays))
            return jax.tree.map(functools.partial(_as_varying, axes=varying), results)

    return program(arrays)


def _untraced(function: Callable, arrays: dict[int, Array]) -> Any:
    """The host acts between programs, which it may run in other threads and on one device."""
    meshes = [jax.sharding.get_mesh(), *(getattr(array.sharding, "mesh", None) for array in arrays.values())]
    mesh = next(mesh for mesh in meshes if mesh is not None and mesh.explicit_axes)
    with without_mesh():
        results = function(jax.tree.map(with_auto_axes, arrays))
        on_devices, others = eqx.partition(results, lambda leaf: isinstance(leaf, Array))
        return eqx.combine(jax.device_put(on_devices, NamedSharding(mesh, PartitionSpec())), others)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Sets aside the mesh of `jax.set_mesh`, for code that places its own arrays."""
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
        yield


def with_auto_axes(array: Any) -> Any:
    """The same shards, with the compiler left to decide how whatever is made from them is sharded."""
    sharding = getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not sharding.mesh.explicit_axes:
        return array
    names = sharding.mesh.axis_names
    mesh = Mesh(sharding.mesh.devices, names, axis_types=(AxisType.Auto,) * len(names))
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def _varying_axes(array: Array) -> frozenset:
    return jax.typeof(array).manual_axis_type.varying


def _as_invariant(array: Array, axes: frozenset) -> Array:
    """An argument that the devices share first becomes each one's own, so that its gradient is summed over them."""
    array = lax.pcast(array, tuple(axes - _varying_axes(array)), to="varying")
    return _retyped.bind(array, old=axes, new=frozenset())


def _as_varying(result: Any, axes: frozenset) -> Any:
    is_constant = not isinstance(result, jax.core.Tracer) or jax.typeof(result).sharding.mesh.empty
    return result if is_constant else _retyped.bind(result, old=frozenset(), new=axes)


# The identity, which only changes the axes over which its argument is said to vary. `lax.pcast` cannot take one
# away, and its transpose is a sum over the devices.
_retyped = Primitive("retyped")
_retyped.def_abstract_eval(
    lambda aval, old, new: aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=new))
)
mlir.register_lowering(_retyped, lambda context, value, old, new: [value])
batching.defvectorized(_retyped)
ad.deflinear2(_retyped, lambda cotangent, _, old, new: [_retyped.bind(cotangent, old=new, new=old)])
