"""What the tags of a TIFF file, and the files beside it, say about its values."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.record import Cube, Orientation
from ...disk.limits import FileError
from ..arrays import _nifti
from . import _envi, envi_header, gdal
from ._gdal_items import facts_of, parse_xml, tag_items
from ._raster import Bands, Facts, interpreted, packing, spectrum
from .pairs import header_beside

_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION = 274, 282, 283
GDAL_METADATA, GDAL_NODATA = 42112, 42113
# The scale of pixels, tie points, a matrix, a coordinate system in three parts and a sensor's polynomials.
_PLACING = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_ASSOCIATED_ALPHA, _UNASSOCIATED_ALPHA = 1, 2
_FLIPPED = {2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}  # from 5 on, rows are columns too


def sidecars(path: Path) -> list[Path]:
    header = header_beside(path)
    return [*([header] if header else []), *gdal.sidecars(path)]


def _is_opacity(band: np.ndarray, bits: int) -> bool:
    """Tell opacity, which is clear or opaque but for soft edges, from data."""
    top = band.max().item()
    if top not in (0, 255, 32767, 65535, 1 if band.dtype.kind == "f" else 2**bits - 1):
        return False
    return 2 * int(np.count_nonzero((band == 0) | (band == top))) > band.size


def _alpha(page: Any, count: int, values: Callable[[], np.ndarray]) -> int | None:
    if page.samplesperpixel != count:
        return None
    for band, kind in enumerate(page.extrasamples, count - len(page.extrasamples)):
        if band > 0 and kind in (_ASSOCIATED_ALPHA, _UNASSOCIATED_ALPHA):
            # Writers call the fourth band unassociated alpha unasked, and the mark survives in copies.
            deliberate = kind == _ASSOCIATED_ALPHA or count == 2
            if deliberate or _is_opacity(values()[..., band], int(np.max(page.bitspersample))):
                return band
    return None


def _mask_pages(tiff: Any, pages: Sequence[Any]) -> list[Any]:
    """Return the full-size masks that belong to the image in `pages`."""
    first, found = pages[0].keyframe, list(pages[0].keyframe.pages or ())
    if len(tiff.pages) > len(pages):
        offsets = {page.offset for page in pages}
        for index in range(first.treeindex[0] + 1, len(tiff.pages)):
            if (page := tiff.pages[index]).offset not in offsets:
                page = page.aspage()
                if not (page.is_mask or page.is_reduced):  # the next image
                    break
                found.append(page)
    return [page for page in found if page.keyframe is page and page.is_mask and not page.is_reduced]


def _gdal_facts(path: Path, pages: Sequence[Any], bands: Bands) -> Facts:
    if not (text := pages[0].keyframe.tags.valueof(GDAL_METADATA)):
        return Facts()
    items = tag_items(path, text)
    if len(pages) > 1 and set(items) <= {None, 0}:  # each page is an image of one band, with a tag of its own
        first, items = items, defaultdict(dict, {None: items[None]})
        for band in range(bands.count):
            text = pages[band].aspage().tags.valueof(GDAL_METADATA) if band < len(pages) else None
            items[band] = (tag_items(path, text) if text else first)[0]
    return facts_of(path, items, bands)


def _place(path: Path, page: Any) -> Facts:
    told, turn = [page.tags[code].value for code in _PLACING if code in page.tags], page.tags.valueof(_ORIENTATION, 1)
    facts = gdal.place_of_page(path, page.offset, str(told)) if told else Facts()
    orientation = Orientation((1, 0, 2) if turn > 4 else (0, 1, 2), _FLIPPED[turn]) if turn in _FLIPPED else None
    return replace(facts, orientation=orientation)


def _header_facts(image: Path, shape: tuple[int, ...], bands: Bands) -> Facts:
    if (path := header_beside(image)) is None or _nifti.is_header(path):
        return Facts()
    with open(path, "rb") as file:
        if b"ENVI" not in file.read(1024).replace(b"\0", b""):  # other programs write .hdr files too
            return Facts()
    header = envi_header.read_header(path)
    for key, allowed in (("lines", shape[:1]), ("samples", shape[1:2]), ("bands", (bands.count, len(bands.indices)))):
        if (given := envi_header.whole_number(path, header, key, allowed[0])) not in allowed:
            raise FileError(f"{path} does not fit {image.name}: '{key}' is {given}, but the image has {allowed[0]}.")
    return _envi.facts_of(path, header, bands)


def _ome_facts(path: Path, text: str, image: int, bands: Bands) -> Facts:
    described = parse_xml(path, text).findall("{*}Image/{*}Pixels")
    if image >= len(described):
        return Facts()
    pixels, facts = described[image], Facts()
    unit, size = pixels.get("PhysicalSizeXUnit", "µm"), (pixels.get("PhysicalSizeY"), pixels.get("PhysicalSizeX"))
    if size[0] and size[1] and pixels.get("PhysicalSizeYUnit", "µm") == unit:
        facts = Facts(spacing=(float(size[0]), float(size[1])), length_unit=unit)
    channels = pixels.findall("{*}Channel")
    if len(channels) != len(bands.indices):
        return facts
    if all(wavelengths := [channel.get("EmissionWavelength", "") for channel in channels]):
        units = [channel.get("EmissionWavelengthUnit", "nm") for channel in channels]
        facts = replace(facts, spectrum=spectrum(path, list(map(float, wavelengths)), units))
    labels = tuple(channel.get("Name", "") for channel in channels)
    return replace(facts, labels=labels if any(labels) else ())


def _imagej_facts(path: Path, metadata: dict[str, Any], tags: Any, bands: Bands) -> Facts:
    count, labels = len(bands.indices), metadata.get("Labels", ())
    labels = [labels] if isinstance(labels, str) else labels
    facts = Facts(labels=tuple(labels) if len(labels) == count else ())
    if metadata.get("cf") == 0 and "c1" in metadata:  # calibration by a straight line
        found = packing(path, [float(metadata["c1"])] * count, [float(metadata.get("c0", 0))] * count)
        facts = replace(facts, packing=found)
    rows, columns = (tags.valueof(code, (0, 1)) for code in (_Y_RESOLUTION, _X_RESOLUTION))
    if "unit" in metadata and rows[0] and columns[0]:
        unit = str(metadata["unit"]).replace("\\u00B5", "u")
        facts = replace(facts, spacing=(rows[1] / rows[0], columns[1] / columns[0]), length_unit=unit)
    return facts


def interpret(
    path: Path, tiff: Any, pages: Sequence[Any], image: int, cube: Cube, values: Callable[[], np.ndarray], load: bool
) -> Cube:
    """Add to the cube in `pages` what is said about it. `values` reads it, which only alpha can make necessary."""
    page, shape = pages[0].keyframe, cube.stored.shape
    bands = Bands(shape[2], _alpha(page, shape[2], values))
    masks = [gdal.mask_in(path, shape, load, one.offset) for one in _mask_pages(tiff, pages)]
    mask = np.dstack(masks) if load and masks[1:] else masks[0] if masks else gdal.mask_beside(path, shape, load)
    sources = [_gdal_facts(path, pages, bands), _place(path, page)]
    if image == 0:  # files beside a TIFF describe its first image
        sources = [gdal.facts_beside(path, bands), *sources, _header_facts(path, shape, bands)]
        sources.append(gdal.facts_beside(path, bands, world=True))
    if tiff.is_ome:
        sources.append(_ome_facts(path, tiff.ome_metadata, image, bands))
    elif tiff.is_imagej:
        sources.append(_imagej_facts(path, tiff.imagej_metadata, page.tags, bands))
    return interpreted(path, replace(cube, alpha=bands.alpha, no_data=replace(cube.no_data, mask=mask)), sources, load)
