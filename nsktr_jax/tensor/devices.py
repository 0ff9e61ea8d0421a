"""Spreading samples over devices, and getting results back."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def by_rows(devices: Sequence[Any], axis: int = 0) -> NamedSharding:
    """The sharding that gives each device an equal share of one axis."""
    return NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec(*[None] * axis, "rows"))


def from_shares(share: Callable[[int], np.ndarray], rows: int, shape: tuple[int, ...], devices: Sequence[Any]) -> Array:
    """An array of which device k holds `share(k)`, (rows, *shape). A process builds its own shares only."""
    if len(devices) == 1 and devices[0] == jax.local_devices()[0]:
        return jax.device_put(share(0), may_alias=True)
    local = [
        jax.device_put(share(position), device, may_alias=True)
        for position, device in enumerate(devices)
        if device.process_index == jax.process_index()
    ]
    return jax.make_array_from_single_device_arrays((rows * len(devices), *shape), by_rows(devices), local)


def on_host(results: Any) -> Any:
    """A pytree as NumPy arrays, also where other processes hold parts of it."""

    def whole(leaf: Any) -> np.ndarray:
        if isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(whole, results)
