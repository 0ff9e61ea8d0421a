"""Keeping JAX's compiled programs from one process to the next, and freeing them within one."""

import gc
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ...data.disk.cache import cache_folder, trim
from ...data.disk.sizes import parse_bytes

# The memory maps that one fit may need for its programs.
_MAPS_OF_A_FIT = 25_000


def keep_compiled_programs(size: int | str = "1GB") -> None:
    """Keep compiled programs on disk, so that later processes skip most of a first fit's compilation.

    They go to `$JAX_COMPILATION_CACHE_DIR`, or else to `nsktr-jax/compiled` in your cache folder. This turns on
    JAX's own cache, for all its programs. A folder that cannot be written costs only time.

    Parameters
    ----------
    size : bytes, or text such as "1GB"
        Each call deletes the programs used longest ago, down to this size. `$JAX_COMPILATION_CACHE_DIR` is never
        trimmed.
    """
    most = parse_bytes(size)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # A fit is many programs, most of them below JAX's threshold of a second.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        folder = cache_folder("compiled")
        tempfile.TemporaryFile(dir=folder).close()
        trim(folder.glob("*-cache"), most)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # JAX looks for a cache only once, at its first compilation.
        compilation_cache.reset_cache()


def _spare_maps() -> int | None:
    """How many more memory maps Linux allows this process. Other systems state no limit."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text()) - Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return None


def make_room_for_programs() -> None:
    """Free all compiled programs if few memory maps are left. Each kernel takes some, and LLVM crashes without."""
    spare = _spare_maps()
    if spare is not None and spare < _MAPS_OF_A_FIT:
        jax.clear_caches()
        gc.collect()
