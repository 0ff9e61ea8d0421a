"""The container of a saved model: an .npz with a JSON header, and the arrays that the header points to."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...data.atomic import atomic_write
from ...data.samples.folder import MODEL_FORMAT

VERSION = 3


def write_model_file(path: str | Path, content: Any, arrays: dict[str, np.ndarray]) -> None:
    header = json.dumps({"format": MODEL_FORMAT, "version": VERSION, "content": content})
    members: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8), **arrays}
    with atomic_write(path) as file:
        np.savez(file, **members)


def damaged(path: str | Path, reason: object) -> ValueError:
    return ValueError(f"{path} is damaged, or is not an nsktr model file: {reason}.")


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        # The checksum is only compared at the end of a member.
        if member.read(1):
            raise ValueError(f"{name} is longer than its array")
    return array


def read_model_file(path: str | Path) -> tuple[int, Any, dict[str, np.ndarray]]:
    """The format's version, the header's content, and the arrays by name."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if "header.npy" not in archive.namelist():
                    raise ValueError("it has no model header")
                header = json.loads(_member(archive, "header.npy").tobytes())
                if header["format"] != MODEL_FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= VERSION:
                    arrays = {Path(name).stem: _member(archive, name) for name in archive.namelist()}
                    return header["version"], header["content"], arrays
        except Exception as error:  # The zip and npy readers raise a dozen kinds of error on damaged bytes.
            raise damaged(path, error) from None
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this nsktr-jax reads (up to {VERSION}). "
        "Upgrade nsktr-jax."
    )
