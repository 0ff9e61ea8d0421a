"""A stack of TIFF pages, which tifffile reads, and what OME and ImageJ say about it."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...cube.record import Cube
from ...disk.cache import scratch
from ...disk.limits import FileError, check_holds, check_limit, placeholder
from ...disk.notes import note
from . import _image, gdal
from ._facts import Facts, pixels_of, spectrum

_TAGS_FOR_GDAL = ("ModelTiepointTag", "ModelTransformationTag", "GeoKeyDirectoryTag", "GDAL_METADATA", "GDAL_NODATA")


def offset_of(page: Any) -> int:
    """Return how GDAL is told the page. It finds the side files only for the first, which has 0."""
    return 0 if page.treeindex == (0,) else page.offset


def _values(path: Path, series: Any, band_axis: int | None, load: bool, mapped: bool) -> np.ndarray:
    """Return a series as (rows, columns, bands)."""
    check_limit(path, series.shape, 0 if mapped else series.dtype.itemsize)
    if not load:
        stored = placeholder(series.shape, series.dtype)
    elif series.kind != "loose" and series.dataoffset:
        check_holds(path, series.dataoffset + series.nbytes, series.parent.filehandle.size)
        stored = series.asarray(out="memmap" if mapped else None)
    else:
        stored = (scratch if mapped else np.empty)(series.shape, series.dtype)
        for plane, page in zip(stored.reshape(len(series), -1), series.pages, strict=True):
            if page is None:  # tifffile would fill in zeros
                raise FileError(f"{path} lacks some of the pages that its header lists.")
            plane[:] = page.asarray().ravel()
    if band_axis is not None and stored.ndim == 3:
        return np.moveaxis(stored, band_axis, -1)
    axes = series.axes
    if "Y" not in axes or "X" not in axes:  # the writer named the axes otherwise: go by the pages
        axes, stored = "I" + series.keyframe.axes, stored.reshape(-1, *series.keyframe.shape)
    stored = np.moveaxis(stored, (axes.index("Y"), axes.index("X")), (0, 1))
    if sum(length > 1 for length in stored.shape[2:]) > 1:
        raise FileError(f"{path} has axes {axes} of shape {series.shape}: more than one could be the bands.")
    return stored.reshape(*stored.shape[:2], -1)


def _ome_facts(text: str, image: int, count: int) -> Facts:
    pixels = ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")[image]
    height, width = (float(pixels.get(f"PhysicalSize{side}", 0)) for side in "YX")
    y_unit, x_unit = (pixels.get(f"PhysicalSize{side}Unit", "µm") for side in "YX")
    facts = Facts(sides=pixels_of(height, width, x_unit) if height and width and x_unit == y_unit else None)
    channels = pixels.findall("{*}Channel")
    if len(channels) != count:
        return facts
    wavelengths = [float(channel.get("EmissionWavelength", 0)) for channel in channels]
    units = [channel.get("EmissionWavelengthUnit", "nm") for channel in channels]
    labels = tuple(channel.get("Name", "") for channel in channels)
    return replace(
        facts, spectrum=spectrum(wavelengths, units) if all(wavelengths) else None, labels=labels if any(labels) else ()
    )


def _imagej_facts(metadata: dict[str, Any], page: Any, count: int) -> Facts:
    labels = tuple(np.ravel(metadata.get("Labels", ())).tolist())
    facts = Facts(labels=labels if len(labels) == count else ())
    if metadata.get("cf") == 0 and "c1" in metadata:  # calibration by a straight line
        facts = replace(facts, packing=[(float(metadata["c1"]), float(metadata.get("c0", 0)))] * count)
    if "unit" in metadata and all(page.resolution):
        unit = str(metadata["unit"]).replace("\\u00B5", "u")
        facts = replace(facts, sides=pixels_of(1 / page.resolution[1], 1 / page.resolution[0], unit))
    return facts


def _first_page_facts(path: Path, page: Any) -> Facts:
    """Return the place and the mark of no data that GDAL finds. It sees a stack as its first page."""
    if not (any(tag in page.tags for tag in _TAGS_FOR_GDAL) or gdal.sidecars(path) or gdal.world_files(path)):
        return Facts()
    facts = _image.read(path, "GTiff", load=False, mapped=False, page=offset_of(page))[1]
    if facts.packing:
        raise FileError(f"{path} gives GDAL's scales to a stack of pages. Store its bands in one page.")
    return Facts(marks=facts.marks, grid=facts.grid, sides=facts.sides)


def read(path: Path, series: Any, index: int, band_axis: int | None, load: bool, mapped: bool) -> tuple[Cube, Facts]:
    tiff, page = series.parent, series.keyframe
    if tiff.is_imagej and len(tiff.series) == 1:  # tifffile falls back on the pages that are there
        check_holds(path, tiff.imagej_metadata.get("images", 1) * page.nbytes, series.nbytes)
    stored = _values(path, series, band_axis, load, mapped)
    facts = replace(_first_page_facts(path, page), masks=gdal.masks_beside(path, stored.shape, load))
    if series.kind == "ome":
        facts = facts.over(_ome_facts(tiff.ome_metadata, index, stored.shape[2]))
    elif tiff.is_imagej:
        facts = facts.over(_imagej_facts(tiff.imagej_metadata, page, stored.shape[2]))
    is_assumed = band_axis is None and series.size > page.size and not (facts.spectrum or facts.labels)
    if load and is_assumed and not series.axes.startswith("YX"):
        note("A TIFF file's pages are taken as its bands. Set `band_axis` to 0 if they are, or to 2 if they are rows.")
    return Cube(stored), facts
