"""Samples that do not fit in memory, and are read anew for each pass."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.disk import chunks
from ...data.disk.watch import watch_of
from ...data.samples.packed import Packed
from ...tensor.design import weighted_sum
from ...tensor.devices import by_rows, from_shares, on_host
from . import buffers

_LARGEST_CHUNK = 2**27

Packing = tuple[Any, Any] | None


@functools.partial(jax.jit, static_argnames=("shares", "axis"), donate_argnames="whole")
def _store(whole: Array, part: Array, first: int, shares: int, axis: int) -> Array:
    """Write each device's rows of a chunk into its own share of the result."""
    by_share = (*whole.shape[:axis], shares, -1, *whole.shape[axis + 1 :])
    stored = lax.dynamic_update_slice_in_dim(whole.reshape(by_share), part.reshape(by_share), first, axis + 1)
    return stored.reshape(whole.shape)


@jax.jit
def _unpacked(chunk: Array, packing: Packing) -> Array:
    if packing is None:
        return chunk
    scale, offset = (lax.broadcast_to_rank(part, chunk.ndim) for part in packing)
    return chunk.astype(scale.dtype) * scale + offset


@functools.partial(jax.jit, donate_argnames="total")
def _accumulate(total: Array, chunk: Array, packing: Packing, weights: Array) -> Array:
    return total + weighted_sum(_unpacked(chunk, packing), weights)


@eqx.filter_jit
def _in_pieces(
    function: Callable[..., Array], chunk: Array, packing: Packing, rows: int, axis: int, *args: Any
) -> Array:
    pieces = chunk.reshape(-1, rows, *chunk.shape[1:])
    results = lax.map(lambda piece: function(_unpacked(piece, packing), *args), pieces)
    return lax.collapse(jnp.moveaxis(results, 0, axis), axis, axis + 2)


class Streamed:
    """Samples that are read a chunk at a time, in their stored type, while the last chunk is being used."""

    def __init__(self, X: Any, baseline: Any, count: int, dtype: Any, memory: int, devices: Sequence[Any]) -> None:
        # Packed samples travel in their narrow type, and the device scales them.
        self._packing: Packing = (X.scale, X.offset) if isinstance(X, Packed) else None
        X = X.stored if isinstance(X, Packed) else X
        self._X, self._count, self._memory, self._devices = X, count, memory, devices
        self._itemsize = np.dtype(dtype).itemsize
        narrow = X.dtype.itemsize < self._itemsize and X.dtype.kind != "b"
        self._transfer_dtype = X.dtype.newbyteorder("=") if narrow else np.dtype(dtype)
        self._baseline = baseline if self._packing is None and not narrow else None
        if baseline is not None and self._baseline is None:
            scale, offset = self._packing or (np.ones((), dtype), 0)
            self._packing = scale, jnp.asarray(offset - np.asarray(baseline), scale.dtype)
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
        is_wide = jax.enable_x64.value

        def read(wanted: int) -> tuple[int, int, Array]:
            # The last chunk overlaps the one before, so that all have one shape.
            first = min(wanted, self._share - self._rows)

            def rows(share: int) -> np.ndarray:
                start = share * self._share + first
                return buffers.read_rows(self._X, start, self._rows, self._transfer_dtype, self._baseline)

            # The thread that reads ahead does not inherit its caller's context.
            with jax.enable_x64(is_wide):
                return first, wanted - first, from_shares(rows, self._rows, self._X.shape[1:], self._devices)

        # Every pass is checked, so no result and no checkpoint can come from a file that has changed.
        with watch_of(self._X):
            yield from chunks.read_ahead(read, range(0, min(self._share, self._X.shape[0]), self._rows))

    def map(self, function: Callable[..., Array], *args: Any, axis: int = 0) -> Array:
        whole: Any = None
        sharding = by_rows(self._devices, axis) if len(self._devices) > 1 else None
        for first, _, chunk in self._chunks():
            if self._piece:
                part = _in_pieces(function, chunk, self._packing, self._piece, axis, *args)
            else:
                part = function(chunk if self._packing is None else _unpacked(chunk, self._packing), *args)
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
            unseen = by_share[:, :, first : first + self._rows] * (np.arange(self._rows) >= seen)
            total = _accumulate(total.block_until_ready(), chunk, self._packing, unseen.reshape(len(weights), -1))
        return total

    def can_hold(self, numbers_per_sample: int) -> bool:
        return numbers_per_sample * self._share * self._itemsize <= self._memory // 2
