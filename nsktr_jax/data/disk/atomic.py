"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

import safer

from .locks import locked
from .stopping import unwinding_on_sigterm

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BLOCK_BYTES = 2**23
# What a hidden `.partial` folder holds while a file is written.
_DRAFT, _LOCK = "nsktr-draft", "nsktr-lock"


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
    """Name the file if the disk fills up or its draft fails, as the system's own error does not."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM or str(error.filename).endswith(_DRAFT):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise


def claim_room(file: IO[bytes], size: int) -> None:
    """Fill a file with zeros, so that a full disk is an error now, and no trouble for what is written there later."""
    for start in range(0, size, _BLOCK_BYTES):
        file.write(bytes(min(_BLOCK_BYTES, size - start)))
    file.flush()


def remove_abandoned(folder: Path) -> None:
    """Delete the drafts of writers that were killed. A living writer holds the lock beside its own."""
    for draft in folder.glob(f".*.partial/{_DRAFT}"):
        with suppress(OSError):
            with locked(draft.with_name(_LOCK), wait=False):
                draft.unlink(missing_ok=True)
            draft.parent.rmdir()


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, private: bool = False) -> Iterator[IO[bytes]]:
    """Yield a binary file that takes the place of `path` once the block ends without an error.

    Until then it lies in a folder that only its owner can enter. A file that is replaced keeps its permissions and
    symbolic links, and a new one may be `private`. A device or pipe cannot be replaced, so it is written directly.
    """
    check_writable(path)
    if _is_device(path):
        with writing(path), open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    remove_abandoned(target.parent)
    with (
        unwinding_on_sigterm(),
        writing(path),
        tempfile.TemporaryDirectory(".partial", f".{target.name[:40]}.", target.parent) as folder,
        locked(Path(folder, _LOCK), wait=True),
        cast(IO[bytes], safer.open(target, "wb", temp_file=Path(folder, _DRAFT))) as file,
    ):
        if private:
            os.chmod(file.name, 0o600)
        yield file
        file.flush()
        os.fsync(file.fileno())
