"""Puts X where the sweep can reach it: on the devices if it fits the budget, and otherwise streamed."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import chunks
from ..solve.arguments import check_samples, one_per_sample
from ..tensor.design import Resident, Samples, weighted_sum
from ..tensor.devices import by_rows, from_shares, on_host
from ..tensor.precision import working_dtype

DEFAULT_MEMORY = 10**9
_LARGEST_CHUNK = 2**27


def chosen_devices(devices: Any) -> list:
    if devices is None:
        return jax.local_devices()[:1]
    if isinstance(devices, str) and devices == "all":
        return jax.devices()
    if isinstance(devices, int) and 1 <= devices <= jax.device_count():
        return jax.devices()[:devices]
    raise ValueError(f'devices must be None, "all", or a number from 1 to {jax.device_count()}, not {devices!r}.')


def is_on_disk(X: Any) -> bool:
    return isinstance(X, np.memmap) or not isinstance(X, np.ndarray | Array)


def padded_count(count: int, devices: int) -> int:
    """Rows of zero weight round the count up, so that data sets of about one size share a compilation."""
    step = 64 if count <= 128 else max(32, 2 ** (count.bit_length() - 4))
    return math.ceil(math.ceil(count / step) * step / devices) * devices


def pad_rows(values: np.ndarray, count: int, mode: Any = "constant") -> np.ndarray:
    return np.pad(values, [(0, count - len(values))] + [(0, 0)] * (values.ndim - 1), mode)


def _on_devices(X: Any, count: int, dtype: Any, devices: Sequence[Any]) -> Array:
    rows = count // len(devices)
    return from_shares(lambda share: chunks.read_rows(X, share * rows, rows, dtype), rows, X.shape[1:], devices)


def place(X: Any, dtype: Any, memory: int | None, devices: Sequence[Any]) -> tuple[Samples, int]:
    """The samples, and their count with padding. With no budget, only an array on disk is streamed."""
    if isinstance(X, Array) and len(devices) == 1:
        return Resident(X.astype(dtype)), len(X)
    count = padded_count(X.shape[0], len(devices))
    budget = DEFAULT_MEMORY if memory is None and is_on_disk(X) else memory
    if budget is None or math.prod(X.shape) * np.dtype(dtype).itemsize <= budget * len(devices) // 2:
        return Resident(_on_devices(X, count, dtype, devices)), count
    return Streamed(X, count, dtype, budget, devices), count


@functools.partial(jax.jit, static_argnames=("shares", "axis"), donate_argnames="whole")
def _store(whole: Array, part: Array, first: int, shares: int, axis: int) -> Array:
    """Write each device's rows of a chunk into its own share of the result."""
    by_share = (*whole.shape[:axis], shares, -1, *whole.shape[axis + 1 :])
    stored = lax.dynamic_update_slice_in_dim(whole.reshape(by_share), part.reshape(by_share), first, axis + 1)
    return stored.reshape(whole.shape)


@functools.partial(jax.jit, donate_argnames="total")
def _accumulate(total: Array, chunk: Array, weights: Array) -> Array:
    return total + weighted_sum(chunk, weights)


@eqx.filter_jit
def _in_pieces(function: Callable[..., Array], chunk: Array, rows: int, axis: int, *args: Any) -> Array:
    results = lax.map(lambda piece: function(piece, *args), chunk.reshape(-1, rows, *chunk.shape[1:]))
    return lax.collapse(jnp.moveaxis(results, 0, axis), axis, axis + 2)


class Streamed:
    """Samples that are read a chunk at a time, in their stored type, while the last chunk is being used."""

    def __init__(self, X: Any, count: int, dtype: Any, memory: int, devices: Sequence[Any]) -> None:
        self._X, self._count, self._memory, self._devices = X, count, memory, devices
        self._itemsize = np.dtype(dtype).itemsize
        narrow = X.dtype.itemsize < self._itemsize and X.dtype.kind != "b"
        self._transfer_dtype = X.dtype.newbyteorder("=") if narrow else np.dtype(dtype)
        self._share = count // len(devices)
        self._rows = min(chunks.rows_per_chunk(X.shape, self._itemsize, min(memory // 8, _LARGEST_CHUNK)), self._share)
        # A CPU converts and contracts a few samples at a time, while they are in its cache.
        self._piece = 0
        if narrow and len(devices) == 1 and devices[0].platform == "cpu":
            in_cache = chunks.rows_per_chunk(X.shape, self._itemsize, chunks.CHUNK_BYTES // 2)
            self._piece = min(max(2, in_cache), self._rows)
            self._rows -= self._rows % self._piece

    def _chunks(self) -> Iterator[tuple[int, int, Array]]:
        """Each chunk's first row within a share, how many of its rows were seen before, and the chunk."""

        def read(wanted: int) -> tuple[int, int, Array]:
            # The last chunk overlaps the one before, so that all have one shape.
            first = min(wanted, self._share - self._rows)

            def rows(share: int) -> np.ndarray:
                return chunks.read_rows(self._X, share * self._share + first, self._rows, self._transfer_dtype)

            return first, wanted - first, from_shares(rows, self._rows, self._X.shape[1:], self._devices)

        return chunks.read_ahead(read, range(0, min(self._share, self._X.shape[0]), self._rows))

    def map(self, function: Callable[..., Array], *args: Any, axis: int = 0) -> Array:
        whole: Any = None
        sharding = by_rows(self._devices, axis) if len(self._devices) > 1 else None
        for first, _, chunk in self._chunks():
            part = _in_pieces(function, chunk, self._piece, axis, *args) if self._piece else function(chunk, *args)
            stretch = part.shape[axis] // len(chunk)
            if whole is None:
                shape = (*part.shape[:axis], self._count * stretch, *part.shape[axis + 1 :])
                whole = jnp.zeros(shape, part.dtype, device=sharding)
            # Waiting for the chunk before keeps the queue, and so the memory, short.
            whole = _store(whole.block_until_ready(), part, first * stretch, len(self._devices), axis)
        return whole

    def sum(self, weights: Array) -> Array:
        by_share = on_host(weights).reshape(len(weights), len(self._devices), self._share)
        total = jnp.zeros((len(weights), *self._X.shape[1:]), weights.dtype)
        for first, seen, chunk in self._chunks():
            own = by_share[:, :, first : first + self._rows] * (np.arange(self._rows) >= seen)
            total = _accumulate(total.block_until_ready(), chunk, own.reshape(len(weights), -1))
        return total

    def can_hold(self, numbers_per_sample: int) -> bool:
        return numbers_per_sample * self._share * self._itemsize <= self._memory // 2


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
    check_samples(X.shape)
    devices, dtype, given = jax.devices(), working_dtype(X.dtype), X.shape[0]
    count = math.ceil(given / len(devices)) * len(devices)
    weights = np.ones(given) if sample_weight is None else one_per_sample(sample_weight, given, "sample_weight")
    y = pad_rows(np.asarray(one_per_sample(y, given, "y"), dtype), count, "edge")
    return _on_devices(X, count, dtype, devices), y, pad_rows(np.asarray(weights, dtype), count)
