"""Puts X where the sweep can reach it: on the devices if it fits the budget, and otherwise streamed."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...data.disk.sizes import DEFAULT_MEMORY
from ...data.disk.watch import watch_of
from ...solve.arguments import check_samples, one_per_sample
from ...tensor.design import Resident, Samples
from ...tensor.devices import from_shares
from ...tensor.missing import check_present
from ...tensor.precision import working_dtype
from ...tensor.shapes import padded_count
from . import buffers
from .streaming import Streamed

_CHEAP_TO_COPY = 2**26
_SUBSET_MEMORY = 2**28


def chosen_devices(devices: Any) -> list:
    if devices is None:
        return jax.local_devices()[:1]
    if isinstance(devices, str) and devices == "all":
        return jax.devices()
    if isinstance(devices, int) and 1 <= devices <= jax.device_count():
        return jax.devices()[:devices]
    raise ValueError(f'devices must be None, "all", or a number from 1 to {jax.device_count()}, not {devices!r}.')


def on_host_if_cheap(X: Any) -> Any:
    """From the host, a small JAX array is padded as any other is, so that similar counts share their programs."""
    is_cheap = isinstance(X, Array) and X.size <= _CHEAP_TO_COPY and X.is_fully_addressable and X.dtype.kind != "V"
    return np.asarray(X) if is_cheap else X


def is_on_disk(X: Any) -> bool:
    return isinstance(X, np.memmap) or not isinstance(X, np.ndarray | Array)


def pad_rows(values: np.ndarray, count: int, mode: Any = "constant") -> np.ndarray:
    return np.pad(values, [(0, count - len(values))] + [(0, 0)] * (values.ndim - 1), mode)


def _on_devices(X: Any, count: int, dtype: Any, devices: Sequence[Any], baseline: Any = None) -> Array:
    rows = count // len(devices)
    with watch_of(X):
        return from_shares(
            lambda share: buffers.read_rows(X, share * rows, rows, dtype, baseline), rows, X.shape[1:], devices
        )


def _device_memory(devices: Sequence[Any]) -> int | None:
    """What an accelerator may allocate. A CPU states no limit."""
    local = next(device for device in devices if device.process_index == jax.process_index())
    return (local.memory_stats() or {}).get("bytes_limit")


def _placed(X: Any, count: int, baseline: Any, dtype: Any, memory: int | None, devices: Sequence[Any]) -> Samples:
    budget = memory or _device_memory(devices) or (DEFAULT_MEMORY if is_on_disk(X) else None)
    if budget is None or math.prod(X.shape) * np.dtype(dtype).itemsize <= budget * len(devices) // 2:
        return Resident(_on_devices(X, count, dtype, devices, baseline))
    return Streamed(X, baseline, count, dtype, budget, devices)


def place(X: Any, baseline: Any, dtype: Any, memory: int | None, devices: Sequence[Any]) -> tuple[Samples, int]:
    """The samples less any baseline, and their count with padding.

    With no budget, they stay on an accelerator if they fit there. A CPU streams only an array on disk.
    """
    if isinstance(X, Array) and len(devices) == 1:
        return Resident(X.astype(dtype) if baseline is None else (X - baseline).astype(dtype)), len(X)
    count = padded_count(X.shape[0], len(devices))
    return _placed(X, count, baseline, dtype, memory, devices), count


class _Subset:
    """Some rows of an array, which are read only when they are needed."""

    def __init__(self, X: Any, rows: np.ndarray) -> None:
        self._X, self._rows, self.shape, self.dtype = X, rows, (len(rows), *X.shape[1:]), X.dtype
        self.watch = watch_of(X)

    def __getitem__(self, part: slice) -> np.ndarray:
        if isinstance(self._X, np.ndarray):
            return self._X[self._rows[part]]
        return np.concatenate([np.asarray(self._X[row : row + 1]) for row in self._rows[part].tolist()])


def place_rows(X: Any, rows: np.ndarray, baseline: Any, dtype: Any, memory: int | None) -> Samples:
    """Some of the samples, on one device. Large ones are streamed, so as not to be held twice.

    The last sample stands in for any row of padding.
    """
    subset = _Subset(np.asarray(X) if isinstance(X, Array) else X, np.minimum(rows, X.shape[0] - 1))
    budget = min(memory or _SUBSET_MEMORY, _SUBSET_MEMORY)
    return _placed(subset, len(rows), baseline, dtype, budget, chosen_devices(None))


def shard_samples(X: Any, y: Any, sample_weight: Any = None) -> tuple[Array, np.ndarray, np.ndarray]:
    """Spread samples over all devices, of this process and any others, for `fit`.

    Each process reads its own rows only. Samples of zero weight are added to make the shares equal.

    Parameters
    ----------
    X : array of shape (N, I_1, ..., I_D), in memory or on disk
    y, sample_weight : arrays of shape (N,)

    Returns
    -------
    X, y, sample_weight : with M ≥ N rows. Pass all three to `fit`.
    """
    for name, values in (("X", X), ("y", y), ("sample_weight", sample_weight)):
        check_present(values, name)
    check_samples(X.shape)
    devices, dtype, given = jax.devices(), working_dtype(X.dtype), X.shape[0]
    count = math.ceil(given / len(devices)) * len(devices)
    weights = np.ones(given) if sample_weight is None else one_per_sample(sample_weight, given, "sample_weight")
    y = pad_rows(np.asarray(one_per_sample(y, given, "y"), dtype), count, "edge")
    return _on_devices(X, count, dtype, devices), y, pad_rows(np.asarray(weights, dtype), count)
