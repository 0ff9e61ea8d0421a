"""HDF5, and MATLAB v7.3, which is HDF5 with the axes reversed."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ._common import (
    NUMERIC_KINDS,
    Cube,
    FileError,
    check_expansion,
    check_holds,
    check_limit,
    choose_variable,
    read_named,
)

_IGNORE_ATTRIBUTES = ("_FillValue", "Data_Ignore_Value", "data ignore value")


def open_file(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if sizes := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
            check_holds(path, int(sizes[1]), path.stat().st_size)
        raise


def _has(item: Any, attribute: str) -> bool:
    from h5py import h5a

    return h5a.exists(item.id, attribute.encode())  # much quicker than `in item.attrs`


def matlab_class(dataset: Any) -> str | None:
    name = dataset.attrs["MATLAB_class"] if _has(dataset, "MATLAB_class") else None
    return name.decode() if isinstance(name, bytes) else name


def shape_of(dataset: Any) -> tuple[int, ...]:
    return dataset.shape[::-1] if matlab_class(dataset) else dataset.shape


def is_numeric(dataset: Any) -> bool:
    if dataset.shape is None or _has(dataset, "MATLAB_empty"):
        return False
    if name := matlab_class(dataset):  # text and objects are stored as integers too
        return bool(re.fullmatch(r"double|single|logical|u?int\d+", name))
    return dataset.dtype.kind in NUMERIC_KINDS


def numeric_datasets(file: Any) -> dict[str, Any]:
    import h5py

    found = {}

    def visit(stored_name: bytes, info: Any) -> None:
        name = stored_name.decode(errors="replace")
        # MATLAB keeps the contents of cells under "#refs#", and a sparse matrix as a group.
        if info.type == h5py.h5o.TYPE_DATASET and not name.startswith("#"):
            dataset = h5py.Dataset(h5py.h5d.open(file.id, stored_name), readonly=True)
            if is_numeric(dataset) and not ("/" in name and _has(dataset.parent, "MATLAB_sparse")):
                found[name] = dataset

    h5py.h5o.visit(file.id, visit, info=True)
    return found


def check_stored(path: Path, dataset: Any) -> None:
    """Refuse a data set that HDF5 would make up from its fill value, or fetch from other files."""
    if dataset.id.get_offset() is None and (dataset.external or dataset.is_virtual):
        raise FileError(f"{path} keeps {dataset.name} in other files, which is not supported.")
    stored = dataset.id.get_storage_size()
    if stored >= dataset.nbytes:
        return
    if dataset.chunks is None or stored == 0:
        check_holds(path, dataset.nbytes, stored)
    elif dataset.id.get_num_chunks() * int(np.prod(dataset.chunks)) < dataset.size:
        check_expansion(path, dataset.nbytes, stored)


def load(path: Path, dataset: Any) -> np.ndarray:
    check_stored(path, dataset)
    check_limit(path, dataset.shape, dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return values.T if matlab_class(dataset) else values


def read(path: Path, variable: str | None) -> Cube:
    with open_file(path) as file:
        datasets = numeric_datasets(file)
        shapes = {name: shape_of(dataset) for name, dataset in datasets.items()}
        name = choose_variable(path, shapes, variable)
        cube = read_named(shapes, name, lambda name: load(path, datasets[name]))
        for key in _IGNORE_ATTRIBUTES:
            if _has(datasets[name], key):
                cube = replace(cube, ignore_value=float(np.ravel(datasets[name].attrs[key])[0]))
        datasets.clear()  # closing a file is slower while its data sets are open
    return cube
