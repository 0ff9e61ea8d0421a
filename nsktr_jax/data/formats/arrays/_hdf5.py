"""HDF5, and the formats built on it: netCDF-4, and MATLAB v7.3, which has its axes reversed."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...disk.chunks import Sliced
from ...disk.limits import FileError, check_limit
from ._cf import chosen_fill, netcdf_fill
from ._entries import Attributes, Container, Dimension, Entry, groups_of, last_part, text

_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
_MOST_CELLS = 1000  # to look into, one by one
_MOST_UNWRITTEN_CHUNKS = 10**5  # HDF5 takes kilobytes of memory for each chunk that it reads, however small


def open_file(path: Path, is_matlab: bool = False) -> Container:
    import h5py

    with open(path, "rb") as stream:
        if stream.read(4) == b"\x0e\x03\x13\x01":
            raise FileError(f"{path} is HDF4, which is not supported. Convert it to HDF5: h4toh5")
    file = h5py.File(path, "r")
    group_attributes = cache(lambda group: _attributes(file[group or "/"]))
    container = Container(path, {}, {}, group_attributes, is_matlab, file.close)

    def visit(stored_name: str | bytes) -> None:
        name = stored_name if isinstance(stored_name, str) else stored_name.decode(errors="replace")
        # MATLAB keeps the contents of cells under "#refs#", and a sparse matrix is a group of its parts.
        if name.startswith("#") or name in container.entries or container.unreadable.keys() & groups_of(name):
            return
        if isinstance(item := file.get(stored_name), h5py.Dataset):
            _add(container, name, item)
        elif item is not None and "MATLAB_sparse" in item.attrs:
            container.unreadable[name] = "a sparse matrix"

    file.visit(visit)
    return replace(container, add_links=partial(file.visit_links, visit))


def _attributes(item: Any) -> Attributes:
    found = {}
    for key in item.attrs:
        if isinstance(key, str) and not key.startswith(("DIMENSION_", "REFERENCE_", "MATLAB_", "_Netcdf4")):
            with suppress(OSError, TypeError):  # of a type that NumPy lacks
                found[key] = item.attrs[key]
    return found


def _matlab_class(item: Any) -> str | None:
    return text(item.attrs.get("MATLAB_class"))


def _add(container: Container, name: str, dataset: Any) -> None:
    from h5py import check_ref_dtype

    path = container.path
    kind = _matlab_class(dataset)
    is_bare_dimension = (text(dataset.attrs.get("NAME")) or "").startswith("This is a netCDF dimension but")
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs or is_bare_dimension:
        return
    if kind == "char":
        container.entries[name] = Entry(dataset.shape[-1:], np.dtype(str), partial(_load_text, path, dataset))
    elif kind == "cell" or (container.is_matlab and kind is None and check_ref_dtype(dataset.dtype)):
        _add_cells(container, name, dataset)
    elif kind is None:
        container.entries[name] = _entry(path, dataset)
    elif _MATLAB_NUMBERS.fullmatch(kind):
        container.entries[name] = _matlab_entry(path, dataset)
    else:  # objects are stored as integers too
        container.unreadable[name] = f"a MATLAB {kind} object"


def _entry(path: Path, dataset: Any) -> Entry:
    load = partial(_load, path, dataset)
    if dataset.dtype == "S1" and dataset.ndim > 1 and "DIMENSION_LIST" in dataset.attrs:
        spelt = np.dtype(f"S{dataset.shape[-1]}")  # netCDF spells out text along the last axis
        return Entry(dataset.shape[:-1], spelt, lambda: load().view(spelt)[..., 0])
    return Entry(
        dataset.shape,
        dataset.dtype,
        load,
        on_disk=partial(_checked, path, dataset),
        read_attributes=partial(_attributes, dataset),
        read_dimensions=partial(_dimensions, dataset),
        read_fill=partial(_fill, dataset),
    )


def _matlab_entry(path: Path, dataset: Any) -> Entry:
    shape = dataset.shape[::-1]
    dtype = np.result_type(dataset.dtype["real"], 1j) if dataset.dtype.names == ("real", "imag") else dataset.dtype

    def on_disk() -> Sliced:
        stored = _checked(path, dataset)
        return Sliced(shape, dtype, stored.chunks and stored.chunks[::-1], lambda samples: stored[..., samples].T)

    return Entry(shape, dtype, lambda: _load(path, dataset).T, on_disk, partial(_attributes, dataset))


def _add_cells(container: Container, name: str, dataset: Any) -> None:
    """Add what a cell array holds, or a field of a struct array, which is stored like one."""
    path, file = container.path, dataset.file
    references = _load(path, dataset).ravel()
    cells = [file[reference] for reference in references[:_MOST_CELLS]]

    def load_text() -> np.ndarray:
        items = [file[reference] for reference in references]
        if any(_matlab_class(item) != "char" for item in items):
            raise FileError(f"In {path}, {container.shown(name)} is a cell array of something other than text.")
        return np.array(["" if "MATLAB_empty" in item.attrs else "".join(_load_text(path, item)) for item in items])

    if all(_matlab_class(cell) == "char" for cell in cells):
        container.entries[name] = Entry(references.shape, np.dtype(str), load_text)
    elif len(references) > _MOST_CELLS:
        container.unreadable[name] = f"a cell array of {len(references)} elements"
    else:
        struct, _, field = name.rpartition("/")
        for number, cell in enumerate(cells, 1):
            inner = f"{name}/{number}" if _matlab_class(dataset) else f"{struct}/{number}/{field}"
            _add_element(container, name if len(cells) == 1 else inner, cell)


def _add_element(container: Container, name: str, item: Any) -> None:
    if hasattr(item, "shape"):
        _add(container, name, item)
    elif "MATLAB_sparse" in item.attrs:
        container.unreadable[name] = "a sparse matrix"
    else:
        for field in item:
            _add_element(container, f"{name}/{field}", item[field])


def _dimensions(dataset: Any) -> tuple[Dimension, ...]:
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return (Dimension(last_part(dataset.name)),) if "REFERENCE_LIST" in dataset.attrs else ()
    found = []
    for dimension in dataset.dims:
        scale = None
        with suppress(RuntimeError, KeyError, OSError):  # copying an array to another file breaks its links
            if len(dimension) and dimension[0].name:
                scale = dimension[0].name.lstrip("/")
        found.append(Dimension(dimension.label or (scale and last_part(scale)), scale))
    return tuple(found)


def _fill(dataset: Any) -> Any:
    from h5py import h5d

    if dataset.id.get_create_plist().fill_value_defined() != h5d.FILL_VALUE_USER_DEFINED:
        return None
    is_netcdf = "_Netcdf4Coordinates" in dataset.attrs or "_NCProperties" in dataset.file.attrs
    return None if is_netcdf and netcdf_fill(dataset.dtype) is None else chosen_fill(dataset.fillvalue)


def _checked(path: Path, dataset: Any) -> Any:
    """Refuse a data set that HDF5 would fetch from other files, or run out of memory making up."""
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{path} keeps {dataset.name} in other files, which is not supported.")
    chunks = dataset.size // math.prod(dataset.chunks) if dataset.chunks else 0
    if chunks > _MOST_UNWRITTEN_CHUNKS and chunks - dataset.id.get_num_chunks() > _MOST_UNWRITTEN_CHUNKS:
        raise FileError(
            f"In {path}, over {_MOST_UNWRITTEN_CHUNKS} chunks of {dataset.name} were never written. "
            "Its header is wrong, or it needs larger chunks."
        )
    return dataset


def _load(path: Path, dataset: Any) -> np.ndarray:
    check_limit(path, dataset.shape, dataset.dtype.itemsize)
    values = np.asarray(_checked(path, dataset)[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _load_text(path: Path, dataset: Any) -> np.ndarray:
    rows = _load(path, dataset).T
    width = 4 if rows.dtype.itemsize == 4 else 2
    return np.array([row.astype(f"<u{width}").tobytes().decode(f"utf-{8 * width}-le").rstrip() for row in rows])
