"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from .locks import locked
from .stopping import unwinding_on_sigterm

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BLOCK_BYTES = 2**23
_TOKEN_BYTES = 6
_PARTIAL = f".*.{'[0-9a-f]' * 2 * _TOKEN_BYTES}.partial"


def _is_device(path: str | os.PathLike[str]) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `atomic_write` would, before the work whose result is to be written."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if _is_device(path):
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise type(error)(f"Cannot write {path} in the folder {target.parent}: {error.strerror}.") from None


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file if the disk fills up, as the system's own error does not."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise


def claim_room(file: IO[bytes], size: int) -> None:
    """Fill a file with zeros, so that a full disk is an error now, and no trouble for what is written there later."""
    for start in range(0, size, _BLOCK_BYTES):
        file.write(bytes(min(_BLOCK_BYTES, size - start)))
    file.flush()


def _lock_of(partial: Path) -> Path:
    return partial.with_name(f"{partial.name}.lock")


def remove_abandoned(folder: Path) -> None:
    """Delete the partial files of writers that were killed. A living writer holds the lock of its own."""
    partials = {*folder.glob(_PARTIAL), *(lock.with_suffix("") for lock in folder.glob(f"{_PARTIAL}.lock"))}
    for partial in partials:
        with suppress(OSError), locked(_lock_of(partial), wait=False):
            partial.unlink()


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once the block ends without an error.

    Only its owner may read a `private` file. Any other that is replaced keeps its permissions.
    A symbolic link keeps pointing at it. A device or pipe cannot be replaced, so it is written directly.
    """
    check_writable(path)
    if _is_device(path):
        with writing(path), open(path, "wb") as stream:
            yield stream
        return

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o600 if private else 0o666)

    target = Path(os.path.realpath(path))
    remove_abandoned(target.parent)
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
    with unwinding_on_sigterm(), writing(path), locked(_lock_of(partial), wait=True):
        try:
            with open(partial, "x+b", opener=create) as file:
                if target.exists() and not private:
                    partial.chmod(stat.S_IMODE(target.stat().st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        except OSError as error:
            if error.filename == str(partial):
                raise OSError(error.errno, error.strerror, os.fspath(path)) from error
            raise
        finally:
            with suppress(OSError):
                partial.unlink()
