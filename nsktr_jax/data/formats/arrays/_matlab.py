"""MATLAB files up to v7. The later v7.3 is HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...disk.limits import check_holds, check_limit
from . import _hdf5
from ._entries import Container, Entry

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = {name: np.dtype(name) for name in ("double", "single", *_INTEGERS)} | {"logical": np.dtype(bool)}


def open_file(path: Path) -> Container:
    """List the variables. Structs and cells have no index, so they are read whole."""
    from scipy.io import loadmat, whosmat

    with open(path, "rb") as file:
        start = file.read(128)
    if start.startswith(b"\x89HDF") or start[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return _hdf5.open_file(path, is_matlab=True)
    container = Container(path, {}, is_matlab=True)
    try:
        with open(path, "rb") as file:
            listed = [item for item in whosmat(file) if not item[0].startswith("__")]
            # SciPy skips past the end of a cut file, and does not miss the variables that are lost.
            check_holds(path, file.tell(), path.stat().st_size)
    except TypeError:  # SciPy cannot list a file with an object in it
        _unpack_all(container, partial(loadmat, path))
        return container
    packed = []
    for name, shape, kind in listed:
        if kind in ("struct", "cell") and 0 not in shape:
            check_limit(path, shape, 8)
            packed.append(name)
        elif kind in _DTYPES or kind == "char":
            dtype = _DTYPES[kind] if kind in _DTYPES and 0 not in shape else np.dtype(str)
            container.entries[name] = Entry(shape, dtype, partial(_load, path, name, kind))
        elif kind not in ("function", "struct", "cell"):
            container.unreadable[name] = "a sparse matrix" if kind == "sparse" else "a MATLAB object"
    if packed:
        _unpack_all(container, partial(loadmat, path, variable_names=packed))
    return container


def _load(path: Path, name: str, kind: str) -> np.ndarray:
    from scipy.io import loadmat

    values = loadmat(path, variable_names=[name])[name]
    if kind == "char":  # rows of a character matrix are padded
        return np.char.rstrip(values)
    # MATLAB packs whole-numbered doubles as integers. SciPy's `mat_dtype` would undo
    # that too, but it drops imaginary parts.
    return values.astype(_DTYPES[kind], copy=False) if values.dtype.kind in "iu" else values


def _unpack_all(container: Container, load: Any) -> None:
    def unpack(mat_dtype: bool) -> set[str]:
        found = Container(container.path, {})
        for name, values in load(mat_dtype=mat_dtype).items():
            if not name.startswith("__"):
                _unpack(found, name, values)
        container.entries.update(found.entries)
        container.unreadable.update(found.unreadable)
        return {entry.dtype.kind for entry in found.entries.values()}

    # Only a second reading tells true integers from packed doubles, and it would drop imaginary parts.
    if (kinds := unpack(mat_dtype=False)) & {"i", "u"} and "c" not in kinds:
        unpack(mat_dtype=True)


def _unpack(container: Container, name: str, values: Any) -> None:
    """Add the arrays in a value. The elements of a cell or struct array are numbered from 1, if there are several."""
    kind = type(values).__name__
    if kind == "MatlabFunction" or values is None:
        return
    if kind == "MatlabOpaque":
        # The class is the last text. Before SciPy 1.18, the first is the name, which is lost otherwise.
        texts = [part.decode() if isinstance(part, bytes) else part for part in values.item(0)[:-1]]
        container.unreadable[texts[0] if name == "None" else name] = f"a MATLAB {texts[-1]} object"
        return
    if type(values) is not np.ndarray:
        container.unreadable[name] = "a MATLAB object" if kind == "MatlabObject" else "a sparse matrix"
        return
    if not values.size:
        return
    if values.dtype.kind == "O" and all(_is_text(cell) for cell in values.flat):
        values = np.array(["".join(cell) for cell in values.flat])
    if not values.dtype.hasobject:
        values = np.char.rstrip(values) if values.dtype.kind == "U" else values
        container.entries[name] = Entry(values.shape, values.dtype, lambda: values)
        return
    for number, element in enumerate(values.ravel("F"), 1):
        inner = name if values.size == 1 else f"{name}/{number}"
        if values.dtype.names is None:
            _unpack(container, inner, element)
        for field in values.dtype.names or ():
            _unpack(container, f"{inner}/{field}", element[field])


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size < 2
