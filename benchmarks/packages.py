"""The package as it was at an earlier commit. This imports no JAX, which would take a GPU's memory."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path


def extracted_package(commit: str) -> tempfile.TemporaryDirectory:
    """A folder to import it from."""
    archive = subprocess.check_output(["git", "archive", commit, "nsktr_jax"], cwd=Path(__file__).resolve().parents[1])
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder
