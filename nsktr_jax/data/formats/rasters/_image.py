"""An image that GDAL reads, side files included: one page of a TIFF file, JPEG 2000 or a picture."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis
from ...cube.record import Cube
from ...disk.cache import scratch
from ...disk.limits import FileError, check_limit, placeholder
from ...disk.notes import note
from . import gdal
from ._facts import Facts, spectrum, spectrum_in_names

_NUMBER = re.compile(r"\d*\.?\d+(?:[eE][-+]?\d+)?")


def _tags(dataset: Any, band: int) -> dict[str, str]:
    found = dataset.tags(band) | dataset.tags(band, "IMAGERY") | dataset.tags(band, "ENVI")
    return {key.lower().replace(" ", "_"): text for key, text in found.items()}


def _spectrum(whole: dict[str, str], bands: list[dict[str, str]]) -> Axis | None:
    """Return the wavelengths in the tags of the bands, or in those of the whole image."""
    units = [(whole | band).get("wavelength_units") or (whole | band).get("wavelength_unit") for band in bands]
    if all("wavelength" in band for band in bands):
        texts = [band["wavelength"].replace(",", ".") for band in bands]
        return spectrum_in_names(texts) or spectrum([float(text) for text in texts], units)
    if all("central_wavelength_um" in band for band in bands):
        return spectrum([float(band["central_wavelength_um"]) for band in bands], ["um"])
    # GDAL copies such a list unchanged to a subset of the bands, where it no longer fits.
    listed = [float(text) for text in _NUMBER.findall(whole.get("wavelength", ""))]
    return spectrum(listed, units) if len(listed) == len(bands) > 1 else None


def facts_of(dataset: Any, indexes: Sequence[int]) -> Facts:
    """Return what GDAL knows of these bands, which it counts from 1."""

    def of_bands(entries: Sequence[Any]) -> list[Any]:
        return [entries[index - 1] for index in indexes]

    tags = [_tags(dataset, index) for index in indexes]
    packing = list(zip(of_bands(dataset.scales), of_bands(dataset.offsets), strict=True))
    units = set(of_bands(dataset.units))
    marks = {str(mark) for mark in dataset.nodatavals}  # as text, in which NaN equals itself
    labels = tuple(name or "" for name in of_bands(dataset.descriptions))
    return replace(
        gdal.place_of(dataset),
        packing=packing if set(packing) != {(1, 0)} else (),
        unit=units.pop() if len(units) == 1 else None,
        marks=(dataset.nodata,) if len(marks) == 1 and dataset.nodata is not None else (),
        spectrum=_spectrum(_tags(dataset, 0), tags),
        labels=labels if any(labels) else (),
        bad_bands=tuple(band for band, told in enumerate(tags) if float(told.get("bbl", 1)) == 0),
    )


def masks_of(path: Path, dataset: Any, cube: Cube, load: bool) -> tuple[np.ndarray, ...]:
    """Return the mask beside the image, and what GDAL marks in other ways than by one value for all bands."""
    masks = gdal.masks_beside(path, cube.stored.shape, load)
    stored = cube.stored if load else cube.stored[:1, :1]
    as_float = np.result_type(stored.dtype, np.float32)
    if len(set(map(str, dataset.nodatavals))) > 1:
        masks += (stored == np.array(dataset.nodatavals, as_float),)
    if of_whole_pixels := dataset.tags().get("NODATA_VALUES"):
        masks += ((stored == np.array(of_whole_pixels.split(), as_float)).all(-1, keepdims=True),)
    return masks


def _is_opacity(band: np.ndarray) -> bool:
    """Whether a band has two values, clear and opaque, or only one of them."""
    top = band.max()
    if band.min() == 0:
        return bool(((band == 0) | (band == top)).all())
    return band.min() == top and top in ((1, 255) if band.dtype.kind == "f" else (255, 32767, 65535))


def _alpha(dataset: Any) -> tuple[int | None, tuple[np.ndarray, ...]]:
    """Return the band that holds opacity, and its mask. Many writers mark any fourth band as alpha, unasked."""
    for index, kind in enumerate(dataset.colorinterp[1:], 1):
        if kind.name == "alpha":
            band = dataset.read(index + 1)
            if _is_opacity(band):
                return index, (band[..., np.newaxis] == 0,)
            note(f"An image marks band {index + 1} as alpha, but it is more than clear and opaque: kept as a band.")
    return None, ()


def _values(path: Path, dataset: Any, mapped: bool) -> np.ndarray:
    from rasterio.errors import RasterioIOError

    rows, columns = dataset.shape
    try:
        # A file that lacks its last pixel fails here, before room is claimed for all.
        last = dataset.read(dataset.count, window=((rows - 1, rows), (columns - 1, columns)))
        planes = (scratch if mapped else np.empty)((dataset.count, rows, columns), last.dtype)
        return np.moveaxis(dataset.read(out=planes), 0, -1)
    except RasterioIOError as error:  # its own message says only that a read failed
        raise FileError(f"{path} is truncated, or its header is wrong: {error.__cause__}") from error


def read(
    path: Path, driver: str, load: bool, mapped: bool, page: int = 0, plain: np.ndarray | None = None
) -> tuple[Cube, Facts]:
    """Return the stored values and their facts. `plain` is a map of values that need no decoding."""
    with gdal.opened(path, driver, page=page) as dataset:
        blank = placeholder((*dataset.shape, dataset.count), dataset.dtypes[0])
        check_limit(path, blank.shape, 0 if mapped else blank.itemsize)
        if plain is None:
            stored = _values(path, dataset, mapped) if load else blank
        else:
            stored = plain if mapped else np.array(plain)
        alpha, clear = _alpha(dataset)
        cube = Cube(stored, alpha=alpha)
        facts = facts_of(dataset, [index for index in dataset.indexes if index - 1 != alpha])
        facts = replace(facts, masks=clear + masks_of(path, dataset, cube, load))
    if facts.grid is None and not page and (world := gdal.world_files(path)):  # GDAL passes over it in silence
        raise FileError(f"{world[0]} is no world file, which has six numbers, one on each line, in plain ASCII.")
    return cube, facts
