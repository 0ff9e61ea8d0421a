"""Checkpoints. A fit is a fixed sequence of short computations, so it resumes by recalling their results."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...data.atomic import atomic_write
from .stamps import release_stamp, stamp_of

_STAMP = "nsktr-checkpoint.txt"


class Checkpoint:
    """A folder with a file for each finished computation, and a stamp of the data and settings."""

    def __init__(self, folder: str | Path, data: Any, settings: Any) -> None:
        data_stamp, settings_stamp = stamp_of(data), stamp_of(settings)
        self._folder, self._count = Path(folder), 0
        if jax.process_count() > 1:
            raise ValueError("A checkpoint serves one process, but this fit runs on several.")
        if self._folder.is_file():
            raise ValueError(f"The checkpoint must be a folder, but {folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        stamp = self._folder / _STAMP
        if not stamp.exists():
            self._remove_steps()
            with atomic_write(stamp) as file:
                file.write("\n".join([data_stamp, settings_stamp, release_stamp()]).encode())
        found_data, found_settings, release, *_ = [*stamp.read_text(errors="replace").split("\n"), "", ""]
        if release != release_stamp():
            raise ValueError(
                f"The checkpoint in {folder} was made by another version of nsktr-jax, and cannot be resumed. "
                "Finish it with that version, delete it, or name another folder."
            )
        if (found_data, found_settings) != (data_stamp, settings_stamp):
            what = "data" if found_data != data_stamp else "settings"
            raise ValueError(f"The checkpoint in {folder} was made with other {what}. Delete it, or name another.")

    def record(self, compute: Callable[[], Any], like: Any) -> Any:
        """The result of the next computation: from its file if it has run before."""
        path = self._folder / f"nsktr-step-{self._count:06}.npz"
        self._count += 1
        leaves, structure = jax.tree.flatten(like)
        if not path.exists():
            result = compute()
            with atomic_write(path) as file:
                np.savez(file, *jax.tree.leaves(result))
            return result
        try:
            with np.load(path) as saved:
                recalled = [saved[f"arr_{index}"] for index in range(len(leaves))]
            # An empty example stands for an array of any length.
            if any(
                np.size(wanted) and found.shape != np.shape(wanted)
                for found, wanted in zip(recalled, leaves, strict=True)
            ):
                raise ValueError("its arrays have other shapes")
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"The checkpoint file {path} is damaged ({error}). Delete it to go on.") from None
        return jax.tree.unflatten(structure, recalled)

    def _remove_steps(self) -> None:
        for path in self._folder.glob("nsktr-step-*.npz"):
            path.unlink()

    def remove(self) -> None:
        """Delete the checkpoint of a finished fit, and nothing else that the folder holds."""
        self._remove_steps()
        (self._folder / _STAMP).unlink()
        if not any(self._folder.iterdir()):
            self._folder.rmdir()
