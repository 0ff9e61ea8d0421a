"""Where decoded cubes are kept, and under which names."""

import hashlib
import json
import math
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from .atomic import claim_room, remove_abandoned, writing
from .watch import state_of

CACHED_CUBES = f"{'[0-9a-f]' * 32}.npy"
_WORTH_A_FILE = 10**8
_CACHE_VERSION = 5  # raise it when a reader or a preparation starts to give other values


def cache_folder(name: str) -> Path:
    """Return one of our folders in the user's cache, after closing it and its files to everyone else."""
    home = platformdirs.user_cache_path()
    home.mkdir(0o700, parents=True, exist_ok=True)
    folder = home / "nsktr-jax" / name
    for level in (folder.parent, folder):
        level.mkdir(0o700, exist_ok=True)
        level.chmod(0o700)
    remove_abandoned(folder)
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # another process may be trimming
            if stat.S_ISREG(path.lstat().st_mode):
                path.chmod(0o600)
    return folder


def scratch(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array to decode an image into, which lies in a temporary file if it is large."""
    size = math.prod(shape) * dtype.itemsize
    if size < _WORTH_A_FILE:
        return np.empty(shape, dtype)
    folder = cache_folder("cubes")
    with writing(folder), tempfile.TemporaryFile(dir=folder) as file:  # the map outlives the file's name
        claim_room(file, size)  # a write to a map that finds the disk full kills the process
        return np.memmap(file, dtype, "r+", shape=shape)


def trim(files: Iterable[Path], most: int) -> None:
    """Delete the files that were used longest ago, until the rest take at most so many bytes."""
    found = []
    for path in files:
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        most -= size
        if most < 0:
            with suppress(OSError):
                path.unlink()


def cache_name(sources: Iterable[Path], settings: Any) -> str:
    """Return a file name that changes with the settings, and whenever a source is written, renamed or replaced."""
    states = [(str(path.resolve()), state_of(path)) for path in sources]
    key = hashlib.sha256(json.dumps([_CACHE_VERSION, states, settings], sort_keys=True).encode())
    return f"{key.hexdigest()[:32]}.npy"
