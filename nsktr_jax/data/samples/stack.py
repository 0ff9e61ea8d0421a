"""Gathering prepared cubes into one array: in memory, or in a cache file when they do not fit."""

import math
import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..disk.atomic import atomic_write, writing
from ..disk.cache import CACHED_CUBES, cache_folder, trim
from ..disk.limits import check_limit, reading
from ..disk.sizes import format_bytes, parse_bytes
from ..disk.watch import Watch
from ..formats.arrays.npy import map_npy

Progress = Callable[[int, int], object]  # called with (cubes done, cubes in all)

_WORTH_A_THREAD = 2 * 10**6


class _NeedsWiderType(Exception):
    """A cube's values do not fit the type of the cubes before it."""


def stack(
    cube_at: Callable[[int], np.ndarray],
    count: int,
    memory: int | None,
    cache: str | None,
    watch: Watch,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return `count` cubes as one array; above `memory` bytes, as a read-only map of `cache` or a temporary file."""
    if cache is not None and memory is not None:
        with suppress(OSError, ValueError):  # a missing or damaged cache is written anew
            cached = _from_cache(cache)
            if cached.nbytes > memory:
                return cached

    first = [cube_at(0)]
    shape, dtype = (count, *first[0].shape), first[0].dtype.newbyteorder("=")

    def each(store: Callable[[int, np.ndarray], object]) -> None:
        for index in range(count):
            cube = first.pop() if first else cube_at(index)
            if not np.can_cast(cube.dtype, dtype):
                raise _NeedsWiderType(np.result_type(cube.dtype, dtype))
            store(index, cube)
            del cube  # before the next one is decoded
            if progress:
                progress(index + 1, count)
        watch.check()  # before the cache keeps what was read

    while True:
        try:
            if memory is not None and math.prod(shape) * dtype.itemsize > memory:
                return _in_cache(each, shape, dtype, cache)
            return _in_memory(each, shape, dtype)
        except _NeedsWiderType as wider:
            dtype = wider.args[0]  # starting again holds one copy; converting would hold two


def _from_cache(name: str) -> np.memmap:
    path = cache_folder("cubes") / name
    with reading(path):
        cached = map_npy(path)
    os.utime(path)  # the cache drops what was used longest ago
    return cached


def _copied(cube: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Interleaving a large cube's bands takes longer than reading it, so two threads share that."""
    if cube.nbytes <= _WORTH_A_THREAD:
        target[...] = cube
        return target
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(np.copyto, target[: (half := len(cube) // 2)], cube[:half])
        np.copyto(target[half:], cube[half:])
    other.result()
    return target


def _in_memory(each: Callable[..., None], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    try:
        check_limit(Path("The data set"), shape, dtype.itemsize)
    except ValueError as error:
        raise ValueError(f"{error} Set a `memory` budget below that to stream it from disk.") from None
    samples = np.empty(shape, dtype)
    each(lambda index, cube: _copied(cube, samples[index]))
    return samples


def _in_cache(each: Callable[..., None], shape: tuple[int, ...], dtype: np.dtype, cache: str | None) -> np.memmap:
    folder = cache_folder("cubes")
    needed = math.prod(shape) * dtype.itemsize
    trim(folder.glob(CACHED_CUBES), parse_bytes(os.environ.get("NSKTR_CACHE_SIZE", "20GB")) - needed)
    if needed > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"The decoded cubes need {format_bytes(needed)} in {folder}, which has "
            f"{format_bytes(free)} free. Make room, choose another cache folder, or resample."
        )

    def in_order(cube: np.ndarray) -> np.ndarray:
        return cube if cube.flags.c_contiguous and cube.dtype == dtype else _copied(cube, np.empty(cube.shape, dtype))

    def write(file: IO[bytes]) -> None:
        # Plain writes, unlike a writable map, keep the pages out of this process's memory.
        each(lambda _, cube: file.write(in_order(cube).data))

    if cache is None:
        with writing(folder), tempfile.TemporaryFile(dir=folder) as temporary:  # the map outlives the file's name
            write(temporary)
            temporary.flush()
            return np.memmap(temporary, dtype, "r", shape=shape)
    with atomic_write(folder / cache, private=True) as file:
        npy.write_array_header_1_0(file, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
        write(file)
    return map_npy(folder / cache)
