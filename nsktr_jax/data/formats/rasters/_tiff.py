"""TIFF: bands as the samples of one page, or as one page each."""

import logging
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.record import Cube, NoData
from ...disk.cache import scratch
from ...disk.limits import FileError, check_expansion, check_holds, check_limit, placeholder
from . import _tiff_tags

_UNCOMPRESSED = 1
_LZW_DEFLATE_PACKBITS = (5, 8, 32946, 32773)
_MAX_LZW_RATIO = 4096  # a code stands for at most this many bytes
# tifffile logs a failure for usual no-data values, which are parsed here anyway.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


def _is_picture(page: Any) -> bool:
    """Tell a page of data from an overview, a thumbnail or a mask."""
    return not (page.keyframe.is_reduced or page.keyframe.is_mask)


def _check_page_chain(path: Path, tiff: Any) -> None:
    """Refuse a file whose last page points past its end; tifffile would return the pages before."""
    file, layout = tiff.filehandle, tiff.tiff
    first_pointer = 8 if tiff.is_bigtiff else 4
    position = tiff.pages.next_page_offset if len(tiff.pages) else first_pointer
    check_holds(path, position + layout.offsetsize, file.size)
    file.seek(position)
    (following,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    if following:
        file.seek(following)
        count = file.read(layout.tagnosize).ljust(layout.tagnosize, b"\0")
        tags = struct.unpack(layout.tagnoformat, count)[0] * layout.tagsize
        check_holds(path, following + layout.tagnosize + tags + layout.offsetsize, file.size)
        raise FileError(f"{path} is damaged: its list of pages breaks off after {len(tiff.pages)}.")


def _check_page(path: Path, page: Any, file_size: int) -> None:
    if page is None:
        raise FileError(f"{path} lacks some of the pages that its header lists.")
    layout, offsets, counts = page.keyframe, page.dataoffsets, page.databytecounts
    check_holds(path, max(map(sum, zip(offsets, counts, strict=False)), default=0), file_size)
    bits = layout.bitspersample
    claimed = layout.size * (min(bits) if isinstance(bits, tuple) else bits) // 8
    if 0 not in counts:  # GDAL leaves empty tiles out
        if layout.compression == _UNCOMPRESSED:
            check_holds(path, claimed, sum(counts))
        elif layout.compression in _LZW_DEFLATE_PACKBITS:
            check_expansion(path, claimed, sum(counts), _MAX_LZW_RATIO)
    if min(len(offsets), len(counts)) < math.prod(layout.chunked):
        raise FileError(
            f"{path} is truncated, or its header is wrong: "
            f"expected {math.prod(layout.chunked)} strips or tiles, found {len(offsets)}."
        )


def _read_series(path: Path, series: Any, file_size: int, load: bool, mapped: bool) -> np.ndarray:
    if series.keyframe is not series.parent.pages.first:  # that one is checked on opening
        _check_page(path, series.keyframe, file_size)
    if series.dataoffset is None:
        for page in series.pages if load else ():
            _check_page(path, page, page.parent.filehandle.size if page else file_size)
    else:
        check_holds(path, series.dataoffset + series.nbytes, file_size)
    check_limit(path, series.shape, 0 if mapped else series.dtype.itemsize)

    axes, shape = series.axes, series.shape
    if "Y" not in axes or "X" not in axes:  # the writer named the axes otherwise: go by the pages
        axes, shape = "I" + series.keyframe.axes, (-1, *series.keyframe.shape)
    order = sorted(range(len(axes)), key=lambda axis: (axes[axis] != "Y", axes[axis] != "X"))
    # tifffile maps an image that is stored plainly.
    out = None if not mapped else "memmap" if series.dataoffset else scratch(series.shape, series.dtype)
    values = series.asarray(out=out) if load else placeholder(series.shape, series.dtype)
    values = values.reshape(shape).transpose(order)
    if sum(length > 1 for length in values.shape[2:]) > 1:
        raise FileError(f"{path} has axes {axes} of shape {series.shape}: more than one could be the bands.")
    return values.reshape(*values.shape[:2], -1)


def _read_pages(path: Path, pages: list[Any], file_size: int, load: bool, mapped: bool) -> np.ndarray:
    for page in pages:
        _check_page(path, page, file_size)
    shape, dtype = (len(pages), *pages[0].shape), np.result_type(*{page.dtype for page in pages})
    check_limit(path, shape, dtype.itemsize)
    if not load:
        return placeholder((*shape[1:], shape[0]), dtype)
    bands = (scratch if mapped else np.empty)(shape, dtype)
    for band, page in zip(bands, pages, strict=True):
        band[:] = page.asarray()
    return np.moveaxis(bands, 0, -1)


def _are_bands(images: list[Any]) -> bool:
    """Tell whether these series are one stack, split because its pages were written one by one."""
    loose = all(series.kind == "generic" or series.size == series.keyframe.size for series in images)
    shapes = {series.keyframe.shape for series in images}
    return len(images) > 1 and loose and len(shapes) == 1 and len(shapes.pop()) == 2


def _find_image(path: Path, tiff: Any, variable: str | None) -> tuple[int, Any]:
    """Return the number of the image, and its series or the list of its loose pages."""
    images = [series for series in tiff.series if _is_picture(series)] or tiff.series
    if variable is None and _are_bands(images):
        return 0, sorted((page for series in images for page in series.pages), key=lambda page: page.treeindex)
    if (name := str(variable or 0).lstrip("/")) not in map(str, range(len(images))) or (
        variable is None and images[1:]
    ):
        listed = ", ".join(f"{index} {series.shape}" for index, series in enumerate(images[:30]))
        raise FileError(f"{path} holds these images. Name one as `variable`: {listed}.")
    series = images[index := int(name)]
    if tiff.is_imagej and len(images) == 1:  # tifffile falls back on the pages that are there
        check_holds(path, tiff.imagej_metadata.get("images", 1) * series.keyframe.nbytes, series.nbytes)
    return index, series


def _fill_gaps_with(mark: float, page: Any) -> None:
    """Have the tiles that GDAL left out read as no data, even if tifffile failed to parse the value."""
    if page.dtype.kind == "f" and abs(mark) <= float(np.finfo(page.dtype).max):
        page.nodata = mark
    elif page.dtype.kind in "iu" and mark.is_integer() and np.iinfo(page.dtype).min <= mark <= np.iinfo(page.dtype).max:
        page.nodata = int(mark)


def read(path: Path, variable: str | None, band_axis: int | None, load: bool, mapped: bool) -> Cube:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        _check_page_chain(path, tiff)
        if len(tiff.pages) == 0:
            raise FileError(f"{path} holds no image.")
        size = tiff.filehandle.size
        _check_page(path, tiff.pages.first, size)
        index, image = _find_image(path, tiff, variable)
        read_image, page = (
            (_read_pages, image[0].keyframe) if isinstance(image, list) else (_read_series, image.keyframe)
        )
        if band_axis is not None:
            return Cube(np.moveaxis(image.asarray(), band_axis, -1))
        text = page.tags.valueof(_tiff_tags.GDAL_NODATA)
        mark = None if text is None else float(str(text).replace(",", "."))
        if mark is not None and 0 in page.databytecounts:
            _fill_gaps_with(mark, page)
        cube = Cube(read_image(path, image, size, load, mapped), no_data=NoData(mark))
        values = (lambda: cube.stored) if load else (lambda: read_image(path, image, size, True, False))
        return _tiff_tags.interpret(path, tiff, image, index, cube, values, load)
