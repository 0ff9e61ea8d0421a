"""Zarr stores of versions 2 and 3, plain or as xarray writes them."""

import base64
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...disk.limits import import_extra
from ._cf import chosen_fill
from ._entries import Attributes, Container, Dimension, Entry


def open_store(path: Path) -> Container:
    store = import_extra("zarr", "zarr", path).open(str(path), mode="r")
    if hasattr(store, "shape"):
        return Container(path, {"X": _entry(store)})
    members = {"": store, **dict(sorted(store.members(max_depth=None), key=lambda member: member[0]))}
    entries = {name: _entry(member) for name, member in members.items() if hasattr(member, "shape")}
    return Container(path, entries, group_attributes=lambda group: dict(members[group].attrs))


def _entry(array: Any) -> Entry:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    return Entry(
        array.shape,
        np.dtype(array.dtype),
        load=lambda: np.asarray(array[...]),
        on_disk=lambda: array,
        read_attributes=lambda: _attributes(array),
        read_dimensions=lambda: tuple(map(Dimension, names)),
        read_fill=lambda: chosen_fill(array.metadata.fill_value),
    )


def _attributes(array: Any) -> Attributes:
    """Return the attributes, with `_FillValue` recovered from where xarray puts it."""
    found = dict(array.attrs)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in found and array.metadata.fill_value is not None:
        found.setdefault("_FillValue", array.metadata.fill_value)
    elif array.dtype.kind == "f" and isinstance(fill := found.get("_FillValue"), str):
        with suppress(ValueError, struct.error):  # other writers spell the number out
            (found["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill, validate=True))
    return found
