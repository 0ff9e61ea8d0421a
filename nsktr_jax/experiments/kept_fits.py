"""A sweep's checkpoint: a file for each finished fit, named after all that the fit depends on."""

import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..data.disk.atomic import atomic_write
from ..tensor.models import Kruskal, Tucker
from ..tensor.outputs import MultiOutput
from ..tensor.stamps import release_stamp, stamp_of

# A model, and the table's columns that say how it was found.
Fit = tuple[Any, dict[str, Any]]


class KeptFits:
    """Other data, arguments or code give other names, so no file can be stale. Scores are not kept, and may change."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"The checkpoint must be a folder, but {folder} is a file.")
        self._folder.mkdir(0o700, parents=True, exist_ok=True)

    def path_of(self, inputs: Any) -> Path:
        return self._folder / f"nsktr-fit-{stamp_of((inputs, release_stamp()))[:32]}.npz"


def recalled(path: Path) -> Fit | None:
    """None if the fit has yet to be made, or if its file is damaged."""
    with suppress(FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as file:
        factors = tuple(file[name] for name in file if name.startswith("factor "))
        rest = {"intercept": file["intercept"], "covariate_coef": file.get("covariate_coef")}
        model = Tucker(factors, file["core"], **rest) if "core" in file else Kruskal(factors, **rest)
        columns = {name.removeprefix("column "): file[name] for name in file if name.startswith("column ")}
        return MultiOutput(model) if file["intercept"].ndim else model, columns
    return None


def keep(path: Path, fit: Fit) -> None:
    model, columns = fit
    model = model.models if isinstance(model, MultiOutput) else model
    arrays = {f"factor {mode}": factor for mode, factor in enumerate(model.factors)}
    arrays |= {name: getattr(model, name, None) for name in ("core", "intercept", "covariate_coef")}
    arrays |= {f"column {name}": value for name, value in columns.items()}
    with atomic_write(path, private=True) as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
