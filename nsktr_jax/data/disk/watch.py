"""Noticing that a file has changed while it is being read."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from .limits import FileError


def file_state(path: Path) -> tuple[int, ...] | None:
    """What changes when a file is written, renamed or replaced, or None if there is no such file.

    Size and modification time are not enough, since archives and copies restore them.
    """
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def state_of(path: Path) -> list[tuple[int, ...] | None]:
    """The state of a file, or those of all that a folder holds."""
    parts = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [file_state(part) for part in parts]


class Watch:
    """Files and folders that must stay as they are now.

    A `with` block checks them at both ends. It also does so after an error, which a change may have caused.
    """

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._states = {path.absolute(): state_of(path) for path in paths}

    @property
    def paths(self) -> list[Path]:
        return list(self._states)

    def including(self, paths: Iterable[Path]) -> "Watch":
        wider = Watch(paths)
        wider._states |= self._states
        return wider

    def check(self) -> None:
        for path, state in self._states.items():
            if state_of(path) != state:
                raise FileError(
                    f"{path} has changed or gone since it was opened. Start again once nothing writes to it."
                ) from None

    def __enter__(self) -> Self:
        self.check()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is None or isinstance(error, Exception):
            self.check()


NO_FILES = Watch()


def watch_of(X: Any) -> Watch:
    """The watch on the files that an array reads from."""
    watch = getattr(X, "watch", None)
    return watch if isinstance(watch, Watch) else NO_FILES
