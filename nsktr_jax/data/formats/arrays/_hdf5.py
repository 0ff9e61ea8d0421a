"""HDF5, and the formats built on it: netCDF-4, and MATLAB v7.3, which has its axes reversed."""

import re
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...disk.chunks import Sliced
from ...disk.limits import FileError, check_expansion, check_holds, check_limit
from ._cf import chosen_fill, netcdf_fill
from ._entries import Attributes, Container, Dimension, Entry, last_part, text

_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
_MOST_CELLS = 1000  # to look into, one by one


def open_file(path: Path, is_matlab: bool, links: bool) -> Container:
    import h5py

    file = _open(path)
    entries: dict[str, Entry] = {}

    def close() -> None:
        entries.clear()  # closing a file is slower while its data sets are open
        file.close()

    def group_attributes(group: str) -> Attributes:
        return {} if is_matlab else _attributes(file[group] if group else file)

    container = Container(path, entries, {}, cache(group_attributes), is_matlab, close)
    skipped = ["#"]  # MATLAB keeps the contents of cells under "#refs#"

    def visit(stored_name: bytes, info: Any) -> None:
        name = stored_name.decode(errors="replace")
        if name.startswith(tuple(skipped)):
            return
        if info.type == h5py.h5o.TYPE_DATASET:
            _add(container, name, h5py.Dataset(h5py.h5d.open(file.id, stored_name), readonly=True))
        elif h5py.h5a.exists(file.id, b"MATLAB_sparse", obj_name=stored_name):
            container.unreadable[name] = "a sparse matrix"
            skipped.append(f"{name}/")

    def visit_link(stored_name: bytes) -> None:
        name = stored_name.decode(errors="replace")
        is_new = not name.startswith(tuple(skipped)) and name not in container.entries
        if is_new and isinstance(item := file.get(stored_name), h5py.Dataset):
            _add(container, name, item)

    try:
        h5py.h5o.visit(file.id, visit, info=True)
        if links:
            file.id.links.visit(visit_link)
    except BaseException:
        close()
        raise
    return container


def _open(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if sizes := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
            check_holds(path, int(sizes[1]), path.stat().st_size)
        with open(path, "rb") as stream:
            if stream.read(4) == b"\x0e\x03\x13\x01":
                raise FileError(f"{path} is HDF4, which is not supported. Convert it to HDF5: h4toh5") from None
        raise


def _has(item: Any, attribute: str) -> bool:
    from h5py import h5a

    return h5a.exists(item.id, attribute.encode())  # much quicker than `in item.attrs`


def _text(item: Any, attribute: str) -> str | None:
    return text(item.attrs[attribute]) if _has(item, attribute) else None


def _attributes(item: Any) -> Attributes:
    from h5py import h5a

    found: dict[str, Any] = {}
    if h5a.get_num_attrs(item.id):
        attributes = item.attrs
        for key in attributes:
            if isinstance(key, str) and not key.startswith(("DIMENSION_", "REFERENCE_", "MATLAB_", "_Netcdf4")):
                with suppress(OSError, TypeError):  # of a type that NumPy lacks
                    found[key] = attributes[key]
    return found


def _add(container: Container, name: str, dataset: Any, nested: bool = False) -> None:
    path, kind = container.path, _text(dataset, "MATLAB_class")
    if dataset.shape is None or _has(dataset, "MATLAB_empty"):
        return
    if kind == "char":
        container.entries[name] = Entry(dataset.shape[-1:], np.dtype(str), partial(_load_text, path, dataset))
    elif kind == "cell" or (kind is None and container.is_matlab and dataset.dtype.kind == "O" and _refers(dataset)):
        _add_cells(container, name, dataset)
    elif kind and not _MATLAB_NUMBERS.fullmatch(kind):  # objects are stored as integers too
        container.unreadable[name] = f"a MATLAB {kind} object"
    elif len(dataset.shape) != 1 or not (_text(dataset, "NAME") or "").startswith("This is a netCDF dimension but"):
        container.entries[name] = _entry(path, dataset, bool(kind), nested)


def _entry(path: Path, dataset: Any, reverse: bool, nested: bool) -> Entry:
    shape, dtype = dataset.shape[::-1] if reverse else dataset.shape, dataset.dtype
    if dtype.kind == "S" and dtype.itemsize == 1 and len(shape) > 1 and _has(dataset, "DIMENSION_LIST"):
        # netCDF spells out text along the last axis
        spelt = np.dtype(f"S{shape[-1]}")
        return Entry(shape[:-1], spelt, lambda: _load(path, dataset, False).view(spelt)[..., 0])
    if reverse and dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], 1j)

    def on_disk() -> Any:
        _check_stored(path, dataset)
        if not reverse:
            return dataset
        return Sliced(shape, dtype, dataset.chunks and dataset.chunks[::-1], lambda samples: dataset[..., samples].T)

    load = partial(_load, path, dataset, reverse)
    if reverse:
        return Entry(shape, dtype, load, on_disk, partial(_attributes, dataset), nested=nested)
    attributes, dimensions = partial(_attributes, dataset), partial(_dimensions, dataset)
    return Entry(shape, dtype, load, on_disk, attributes, dimensions, partial(_fill, dataset), nested)


def _refers(dataset: Any) -> bool:
    import h5py

    return h5py.check_ref_dtype(dataset.dtype) is not None


def _add_cells(container: Container, name: str, dataset: Any) -> None:
    """Add what a cell array holds, or a field of a struct array, which is stored like one."""
    path, file, shown = container.path, dataset.file, container.shown(name)
    references = _load(path, dataset, True).ravel("F")
    cells = [file[reference] for reference in references[:_MOST_CELLS]]

    def load_text() -> np.ndarray:
        items = [file[reference] for reference in references]
        if any(_text(item, "MATLAB_class") != "char" for item in items):
            raise FileError(f"In {path}, {shown} is a cell array of something other than text.")
        return np.array(["" if _has(item, "MATLAB_empty") else "".join(_load_text(path, item)) for item in items])

    if all(_text(cell, "MATLAB_class") == "char" for cell in cells):
        container.entries[name] = Entry(references.shape, np.dtype(str), load_text)
    elif len(references) > _MOST_CELLS:
        container.unreadable[name] = f"a cell array of {len(references)} elements"
    else:
        struct, _, field = name.rpartition("/")
        for number, cell in enumerate(cells, 1):
            inner = f"{name}/{number}" if _has(dataset, "MATLAB_class") else f"{struct}/{number}/{field}"
            _add_element(container, name if len(cells) == 1 else inner, cell)


def _add_element(container: Container, name: str, item: Any) -> None:
    if hasattr(item, "shape"):
        _add(container, name, item, nested=True)
    elif _has(item, "MATLAB_sparse"):
        container.unreadable[name] = "a sparse matrix"
    else:
        for field in item:
            _add_element(container, f"{name}/{field}", item[field])


def _dimensions(dataset: Any) -> tuple[Dimension, ...]:
    if not _has(dataset, "DIMENSION_LIST") and not _has(dataset, "DIMENSION_LABELS"):
        return (Dimension(last_part(dataset.name)),) if _has(dataset, "REFERENCE_LIST") else ()
    found = []
    for dimension in dataset.dims:
        scale = None
        with suppress(RuntimeError, KeyError, OSError):  # copying an array to another file breaks its links
            scale = (dimension[0].name or "").lstrip("/") or None if len(dimension) else None
        found.append(Dimension(dimension.label or (scale and last_part(scale)), scale))
    return tuple(found)


def _fill(dataset: Any) -> Any:
    from h5py import h5d

    if dataset.id.get_create_plist().fill_value_defined() != h5d.FILL_VALUE_USER_DEFINED:
        return None
    is_netcdf = _has(dataset, "_Netcdf4Coordinates") or _has(dataset.file, "_NCProperties")
    return None if is_netcdf and netcdf_fill(dataset.dtype) is None else chosen_fill(dataset.fillvalue)


def _check_stored(path: Path, dataset: Any) -> None:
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


def _load(path: Path, dataset: Any, reverse: bool) -> np.ndarray:
    _check_stored(path, dataset)
    check_limit(path, dataset.shape, dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return values.T if reverse else values


def _load_text(path: Path, dataset: Any) -> np.ndarray:
    rows = _load(path, dataset, True)
    width = 4 if rows.dtype.itemsize == 4 else 2
    return np.array([row.astype(f"<u{width}").tobytes().decode(f"utf-{8 * width}-le").rstrip() for row in rows])
