"""Packing and no-data, as the attributes of the CF conventions, HDF-EOS, NEON and ENVI give them."""

import math
from typing import Any

import numpy as np

from ...cube.record import Cube, NoData
from ...disk.limits import FileError
from ._entries import Attributes, Container, Entry, groups_of, lookup, numbers, plain, text

_MARKS = ("fillvalue", "missingvalue", "dataignorevalue", "nodata", "nodatavalue")
# These come from an ENVI header, which describes the cube even where it was copied to a group.
_INHERITED = ("dataignorevalue", "reflectancescalefactor", "datagainvalues", "dataoffsetvalues")
_NETCDF_FILLS = {
    "i2": -32767,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def netcdf_fill(dtype: np.dtype) -> float | None:
    """Return netCDF's default fill value. That of bytes is a valid value."""
    return _NETCDF_FILLS.get(dtype.str[1:])


def chosen_fill(value: Any) -> Any:
    """Return the fill value of an HDF5 or Zarr array, unless it is only what `zeros` or `ones` leaves."""
    return None if value in (0, 1) else value


def described(container: Container, name: str, stored: Any, band_axis: int | None = None) -> Cube:
    """Return an entry's values with their scale, offset, unit and no-data. Only a cube has a `band_axis`."""
    entry = container.entries[name]
    attributes = dict(entry.attributes)
    for group in groups_of(name) if band_axis is not None else ():
        above = container.group_attributes(group)
        attributes = {key: above[key] for key in above if plain(key) in _INHERITED} | attributes
    where = f"In {container.path}, {container.shown(name)}"
    scale, offset = _packing(where, attributes, stored.shape, -1 if band_axis is None else band_axis)
    unit = text(lookup(attributes, "units", "unit"))
    return Cube(stored, scale, offset, unit, _no_data(entry, attributes, scale, offset))


def decoded(container: Container, name: str) -> np.ndarray:
    """Return a small array's physical values, flat."""
    return described(container, name, container.load(name).ravel()).decoded().astype(float)


def _packing(where: str, attributes: Attributes, shape: tuple[int, ...], band_axis: int) -> tuple[Any, Any]:
    def factor(role: str, default: float, *names: str) -> Any:
        if (given := lookup(attributes, *names)) is None:
            return default
        values = numbers(given).astype(float)
        if not values.size or not np.isfinite(values).all() or (role == "scale" and not values.any()):
            rule = "a finite number other than 0" if role == "scale" else "a finite number"
            raise FileError(f"{where} has the {role} {text(given) or np.squeeze(given)}, which must be {rule}.")
        if values.size == 1:
            return float(values[0])
        if values.size != shape[band_axis]:
            raise FileError(f"{where} has {values.size} {role}s for {shape[band_axis]} bands.")
        return values.reshape([-1 if axis == band_axis % len(shape) else 1 for axis in range(len(shape))])

    scale = factor("scale", 1.0, "scalefactor", "datagainvalues")
    offset = factor("offset", 0.0, "addoffset", "dataoffsetvalues")
    if "ScaleFactor" in attributes:  # "Offset" alone could be anything, but HDF-EOS pairs it with this
        offset = factor("offset", offset, "offset")
    # HDF4 defines scale × (stored − offset). A fraction of one count is no such offset: MODIS's emissivities add it.
    if {"calibrated_nt", "HDF4_OBJECT_TYPE"} & set(attributes) and np.any(np.abs(offset) >= 1):
        return scale, -scale * offset
    if "Scale_Factor" in attributes and np.all(scale > 1):  # NEON divides by it
        return 1 / scale, offset
    if lookup(attributes, "scalefactor") is not None:  # a converter may keep ENVI's factor beside its own
        return scale, offset
    divisor = factor("scale", 1.0, "reflectancescalefactor")
    return scale / divisor, offset / divisor


def _no_data(entry: Entry, attributes: Attributes, scale: Any, offset: Any) -> NoData:
    own = numbers(lookup(entry.attributes, "dataignorevalue", "fillvalue"))
    ignored = float(own[0]) if own.size else None
    if entry.dtype.kind == "b":
        return NoData(ignored)
    given = [value for key, value in attributes.items() if plain(key) in _MARKS]
    if "_FillValue" not in attributes and (fill := entry.read_fill()) is not None:
        given.append(fill)
    marks = {float(mark) for value in given for mark in numbers(value) if not np.isnan(mark)} - {ignored}

    cf_scale = numbers(attributes.get("scale_factor", attributes.get("add_offset")))
    is_packed = entry.dtype.kind in "iu" and cf_scale.size == 1 and np.ndim(offset) == 0
    bounds = [-math.inf, math.inf]
    whole = numbers(lookup(attributes, "validrange"))
    for side, key in enumerate(("validmin", "validmax")):
        bound = whole[side:] if whole.size == 2 else numbers(lookup(attributes, key))
        if not bound.size:
            continue
        if is_packed and bound.dtype.kind == "f" and bound.itemsize == cf_scale.itemsize:  # it is in physical units
            side = side if scale > 0 else 1 - side
            # Half a step of slack keeps a value that was rounded when it was packed.
            bounds[side] = (float(bound[0]) - offset) / scale + (side - 0.5)
        else:
            bounds[side] = float(bound[0])
    return NoData(ignored, tuple(sorted(marks)), (bounds[0], bounds[1]))
