"""Keeping JAX's compiled programs from one process to the next."""

import os
import tempfile
from contextlib import suppress

import jax
from jax.experimental.compilation_cache import compilation_cache

from ...data.samples.cache import cache_folder, trim
from ...data.sizes import parse_bytes


def keep_compiled_programs(size: int | str = "1GB") -> None:
    """Keep compiled programs on disk, so that later processes skip most of a first fit's compilation.

    They go to `$JAX_COMPILATION_CACHE_DIR`, or else to `nsktr-jax/compiled` in your cache folder. This turns on
    JAX's own cache, for all its programs. A folder that cannot be written costs only time.

    Parameters
    ----------
    size : bytes, or text such as "1GB"
        Each call deletes the programs used longest ago, down to this size. A folder of your own is left alone.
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
