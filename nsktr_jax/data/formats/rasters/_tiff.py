"""TIFF: tifffile finds the images in a file and reads stacks of pages. An image of one page goes to GDAL."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.record import Cube, Orientation
from ...disk.limits import FileError, placeholder
from . import _envi, _image, _stack
from ._facts import Facts, described
from .envi_header import Header, is_envi
from .pairs import header_beside

# By the tag Orientation. From 5 on, rows are columns too.
_FLIPPED = {2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}
# tifffile logs a failure for usual no-data values, which are GDAL's to parse.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


def _check_page_chain(path: Path, tiff: Any) -> None:
    """Refuse a file whose last page points to another; tifffile would return the pages before the break."""
    if len(tiff.pages) == 0:
        raise FileError(f"{path} holds no image.")
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise FileError(f"{path} is truncated or damaged: its list of pages breaks off after {len(tiff.pages)}.")


def _is_plain(page: Any) -> bool:
    """Whether a page's values lie in the file as they would in memory. GDAL may leave blank strips out."""
    return page.is_final and all(page.databytecounts)


def _check_strips(path: Path, page: Any) -> None:
    """Refuse a page that claims more than it holds; tifffile would fill in zeros, or whatever follows the page."""
    counts = page.databytecounts
    if len(counts) < math.prod(page.chunked) or (_is_plain(page) and sum(counts) < page.nbytes):
        raise FileError(f"{path} is damaged: its strips or tiles are too few for pages of shape {page.shape}.")


def _images(tiff: Any, variable: str | None) -> list[Any]:
    """Return a series for each image. Overviews, thumbnails and masks are none."""
    from tifffile import TiffPageSeries

    images = [one for one in tiff.series if not (one.keyframe.is_reduced or one.keyframe.is_mask)] or tiff.series
    shapes = {series.keyframe.shape for series in images}
    loose = all(series.kind == "generic" or series.size == series.keyframe.size for series in images)
    if variable is not None or len(images) == 1 or not loose or len(shapes) > 1 or images[0].keyframe.ndim > 2:
        return images
    # One stack, split because its pages were written one by one.
    pages = sorted((page for series in images for page in series.pages), key=lambda page: page.treeindex)
    dtype = np.result_type(*{page.dtype for page in pages})
    return [TiffPageSeries(pages, (len(pages), *pages[0].shape), dtype, "IYX", kind="loose")]


def _masks(tiff: Any, images: list[Any], index: int, shape: tuple[int, ...], load: bool) -> tuple[np.ndarray, ...]:
    """Return what the masks between this image and the next hide: one is for all bands, or there is one for each."""
    starts = [series.keyframe.treeindex for series in images] + [(len(tiff.pages),)]
    masks = [series for series in tiff.series if series.keyframe.is_mask and not series.keyframe.is_reduced]
    pages = [page for series in masks for page in series.pages if starts[index] < page.treeindex < starts[index + 1]]
    if not pages:
        return ()
    hidden = np.dstack([page.asarray() == 0 for page in pages]) if load else placeholder((), bool)
    return (np.broadcast_to(hidden, shape),)


def _header_facts(image: Path, cube: Cube) -> Facts:
    path = header_beside(image)
    if path is None or not is_envi(path):
        return Facts()
    header = Header(path)
    for key, stored, meant in zip(("lines", "samples", "bands"), cube.stored.shape, cube.shape, strict=True):
        if header.whole_number(key, stored) not in (stored, meant):
            raise FileError(f"{path} does not fit {image.name}: '{key}' is {header[key]}, but the image has {stored}.")
    return _envi.facts_of(header, cube.shape[2], cube.alpha)


def _is_one_page(series: Any, band_axis: int | None) -> bool:
    if series.size != series.keyframe.size or series.keyframe.is_volumetric or series.kind in ("ome", "imagej"):
        return False
    # tifffile writes an array with three or four rows as one page of colours, unasked.
    return band_axis is None or series.kind != "shaped" or series.ndim != 3 or series.axes[band_axis] == "S"


def _mapped(page: Any) -> np.ndarray:
    """Map a page that needs no decoding. GDAL would copy a large one to disk, and is slow on many bands."""
    values = page.asarray(out="memmap", squeeze=False)  # (planes, depth, rows, columns, samples)
    return np.moveaxis(values, (2, 3), (0, 1)).reshape(page.imagelength, page.imagewidth, -1)


def read(path: Path, variable: str | None, band_axis: int | None, load: bool, mapped: bool) -> Cube:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        _check_page_chain(path, tiff)
        images = _images(tiff, variable)
        name = str(variable or 0).lstrip("/")
        if name not in map(str, range(len(images))) or (variable is None and len(images) > 1):
            listed = ", ".join(f"{index} {series.shape}" for index, series in enumerate(images[:30]))
            raise FileError(f"{path} holds these images. Name one as `variable`: {listed}.")
        index = int(name)
        series, page = images[index], images[index].keyframe
        _check_strips(path, page)
        if _is_one_page(series, band_axis):
            plain = _mapped(page) if load and _is_plain(page) and page.is_memmappable else None
            cube, facts = _image.read(path, "GTiff", load, mapped, _stack.offset_of(page), plain)
        else:
            cube, facts = _stack.read(path, series, index, band_axis, load, mapped)
        masks = _masks(tiff, images, index, cube.stored.shape, load)
        turn = page.tags.valueof("Orientation", 1)
    facts = replace(facts, masks=facts.masks + masks)
    if index == 0:
        facts = facts.over(_header_facts(path, cube))
    if turn in _FLIPPED:
        cube = replace(cube, orientation=Orientation((1, 0, 2) if turn > 4 else (0, 1, 2), _FLIPPED[turn]))
    return described(path, cube, facts)
