"""Where decoded cubes are kept, and under which names."""

import hashlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_WORTH_A_FILE = 10**8
_CACHE_VERSION = 3  # raise it when a reader or a preparation starts to give other values


def default_cache_dir() -> Path:
    """Return the folder for decoded cubes, in the user's cache folder."""
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "nsktr-jax", "cubes")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "nsktr-jax" / "cubes"


def scratch(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array to decode an image into, which lies in a temporary file if it is large."""
    if math.prod(shape) * dtype.itemsize < _WORTH_A_FILE:
        return np.empty(shape, dtype)
    (folder := default_cache_dir()).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:  # the map outlives the file's name
        return np.memmap(file, dtype, "w+", shape=shape)


def trim(files: Iterable[Path], most: int) -> None:
    """Delete the files that were used longest ago, until the rest take at most so many bytes."""
    found = []
    for path in files:
        with suppress(OSError):  # another process may be trimming too
            found.append((max((status := path.stat()).st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        if (most := most - size) < 0:
            with suppress(OSError):
                path.unlink()


def cache_file(sources: Iterable[Path], settings: Any) -> Path:
    """Return a file name that changes with the settings and with any source's name, size or time."""
    stamps = [(str(path.resolve()), (status := path.stat()).st_size, status.st_mtime_ns) for path in sources]
    key = hashlib.sha256(json.dumps([_CACHE_VERSION, stamps, settings], sort_keys=True).encode())
    return default_cache_dir() / f"{key.hexdigest()[:32]}.npy"
