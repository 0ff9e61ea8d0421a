"""Keeping JAX's compiled programs from one run of the command to the next."""

import os
import tempfile
from contextlib import suppress

import jax

from ..data.cache import default_cache_dir


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless its folder cannot be written."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # A fit is many programs, most of them below JAX's threshold of a second.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        folder = default_cache_dir().with_name("compiled")
        # What the folder holds is run, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
