"""Checkpoints. A fit is a fixed sequence of short computations, so it resumes by recalling their results."""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from ...data.disk.atomic import atomic_write, remove_abandoned
from ...data.disk.locks import locked
from ...tensor.stamps import release_stamp, stamp_of

_STAMP = "nsktr-checkpoint.txt"
_LOCK = "nsktr-checkpoint.lock"
_STEPS = f"nsktr-step-{'[0-9]' * 6}.npz"
# The stamp's last line, by which a resumed fit knows that the folder is not the user's.
_OWN_FOLDER = "The folder was made for this checkpoint."


@contextmanager
def claimed(folder: "str | Path | Checkpoint | None") -> Iterator["Checkpoint | None"]:
    """Be the only owner of the checkpoint in a folder, if one is named. It is deleted if the block succeeds.

    One that is claimed already is left to its owner, who can thus keep it until the model is saved.
    """
    if folder is None or isinstance(folder, Checkpoint):
        yield folder
        return
    if jax.process_count() > 1:
        raise ValueError("A checkpoint serves one process, but this fit runs on several.")
    checkpoint = Checkpoint(Path(folder))
    with ExitStack() as held:
        held.callback(checkpoint.remove_own_folder)
        try:
            held.enter_context(locked(checkpoint.folder / _LOCK, wait=False))
        except filelock.Timeout:
            raise ValueError(
                f"The checkpoint in {folder} is in use by another fit. Wait for that to end, or name another folder."
            ) from None
        remove_abandoned(checkpoint.folder)
        yield checkpoint
        checkpoint.remove_files()


class Checkpoint:
    """A folder with a file for each finished computation, and a stamp of the data and settings."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._count = 0
        self._owns_folder = not os.path.lexists(folder)
        if self._owns_folder:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        if not folder.is_dir():
            raise ValueError(f"The checkpoint must be a folder, but {folder} is a file or a broken link.")

    def begin(self, data: Any, settings: Any) -> None:
        """Stamp a new checkpoint, or make sure that the one in the folder is of this very fit."""
        data_stamp, settings_stamp = stamp_of(data), stamp_of(settings)
        stamp = self.folder / _STAMP
        if not stamp.exists():
            self._remove_steps()
            lines = [data_stamp, settings_stamp, release_stamp(), _OWN_FOLDER if self._owns_folder else ""]
            with atomic_write(stamp, private=True) as file:
                file.write("\n".join(lines).encode())
        found_data, found_settings, release, *rest = [*stamp.read_text(errors="replace").split("\n"), "", ""]
        self._owns_folder = _OWN_FOLDER in rest
        if release != release_stamp():
            raise ValueError(
                f"The checkpoint in {self.folder} was made by another version of nsktr-jax, and cannot be resumed. "
                "Finish it with that version, delete it, or name another folder."
            )
        if (found_data, found_settings) != (data_stamp, settings_stamp):
            what = "data" if found_data != data_stamp else "settings"
            raise ValueError(f"The checkpoint in {self.folder} was made with other {what}. Delete it, or name another.")

    def record(self, compute: Callable[[], Any], like: Any) -> Any:
        """The result of the next computation: from its file if it has run before."""
        path = self.folder / f"nsktr-step-{self._count:06}.npz"
        self._count += 1
        leaves, structure = jax.tree.flatten(like)
        if not path.exists():
            result = compute()
            with atomic_write(path, private=True) as file:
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
        for path in self.folder.glob(_STEPS):
            path.unlink()

    def remove_files(self) -> None:
        """Delete the checkpoint, and nothing else that the folder holds. A failure must not cost the finished fit."""
        with suppress(OSError):
            self._remove_steps()
            (self.folder / _STAMP).unlink()

    def remove_own_folder(self) -> None:
        """Delete the folder if it is empty, and was made for the checkpoint."""
        if self._owns_folder and not self.folder.is_symlink():
            with suppress(OSError):
                self.folder.rmdir()
