"""Locks between processes, which the system releases when their owner is killed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold a lock file, and delete it afterwards. Without `wait`, one that is in use raises `filelock.Timeout`."""
    with FileLock(path, mode=0o600, blocking=wait):
        try:
            yield
        finally:
            # Deleted while it is still held, so that it cannot be the next owner's.
            with suppress(OSError):
                path.unlink()
