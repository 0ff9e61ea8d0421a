"""GDAL's conventions: its metadata tag, and the ``.aux.xml`` and ``.msk`` files that it puts beside an image."""

import html
import math
import re
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..limits import FileError, placeholder, reading
from ._raster import Bands, Facts, numbers, packing, spectrum, spectrum_in_names
from .pairs import existing

_MAX_XML_BYTES = 10**8
_PAM_ROLES = {"Scale": "scale", "Offset": "offset", "UnitType": "unittype", "Description": "description"}
_DOMAINS = ("", "imagery", "envi")

# By band, with None for the whole image. Keys are in lower case, and roles such as the scale start with "@".
Items = defaultdict[int | None, dict[str, str]]


class _WithoutEntities(ElementTree.TreeBuilder):
    def doctype(self, *_: Any) -> None:
        raise ElementTree.ParseError("a DOCTYPE is not allowed")


def parse_xml(path: Path, text: str | bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text, ElementTree.XMLParser(target=_WithoutEntities()))
    except ElementTree.ParseError as error:
        raise FileError(f"The XML metadata in {path} cannot be read: {error}.") from None


def tag_items(path: Path, text: str | bytes) -> Items:
    """Return the items in the text of a GDAL_METADATA tag."""
    items: Items = defaultdict(dict)
    for item in parse_xml(path, text.strip()).iter("Item") if text.strip() else ():
        if item.get("domain", "").lower() in _DOMAINS and (value := (item.text or "").strip()):
            key = f"@{item.get('role')}" if item.get("role") else item.get("name", "")
            band = None if (sample := item.get("sample")) is None else int(sample)
            items[band][key.lower()] = html.unescape(value)  # GDAL escapes these twice
    return items


def _pam_items(element: ElementTree.Element) -> dict[str, str]:
    items = {
        item.get("key", "").lower(): item.text or ""
        for metadata in element.findall("Metadata")
        if metadata.get("domain", "").lower() in _DOMAINS
        for item in metadata.findall("MDI")
    }
    items |= {f"@{role}": element.findtext(tag, "") for tag, role in _PAM_ROLES.items()}
    if (mark := element.find("NoDataValue")) is not None:
        exact = mark.get("le_hex_equiv")  # given when the text is rounded
        items["@nodata"] = repr(struct.unpack("<d", bytes.fromhex(exact))[0]) if exact else mark.text or ""
    return {key: value.strip() for key, value in items.items() if value.strip()}


def facts_of(path: Path, items: Items, bands: Bands) -> Facts:
    whole, each = items[None], [items[band] for band in bands.indices]

    def column(key: str, default: float = math.nan) -> list[float]:
        try:
            return [float(band[key].replace(",", ".")) if key in band else default for band in each]
        except ValueError as error:
            raise FileError(f"In {path}, a band's {key.lstrip('@')} is not numeric: {error}.") from None

    def in_all(key: str) -> bool:
        return all(key in band for band in each)

    def whole_list(key: str) -> tuple[float, ...]:
        return bands.of_data(path, f"'{key}'", numbers(path, f"'{key}'", whole.get(key, "")))

    def unit_in(source: dict[str, str]) -> str | None:
        return source.get("wavelength_units") or source.get("wavelength_unit") or source.get("wavelength units")

    units = [unit_in(band) or unit_in(whole) for band in each]
    if in_all("wavelength"):
        texts = [band["wavelength"] for band in each]
        axis = spectrum_in_names(path, texts) or spectrum(path, column("wavelength"), units)
    elif in_all("central_wavelength_um"):
        axis = spectrum(path, column("central_wavelength_um"), ["um"] * len(each))
    elif re.fullmatch(r"[-+\d.eE,\s{}\[\]]+", text := whole.get("wavelength", "")) and "," in text:
        # GDAL copies such a list unchanged to a subset of the bands, where it no longer fits.
        fits = len(numbers(path, "'wavelength'", text)) in (bands.count, len(each))
        axis = spectrum(path, whole_list("wavelength"), units) if fits else None
    else:
        axis = None
    labels = tuple(band.get("@description", "") for band in each)
    value_units = {band.get("@unittype") for band in each}
    return Facts(
        packing=packing(path, column("@scale", 1.0), column("@offset", 0.0)),
        unit=value_units.pop() if len(value_units) == 1 else None,
        band_marks=tuple(column("@nodata")),
        pixel_mark=whole_list("nodata_values"),
        spectrum=axis,
        labels=labels if any(labels) else (),
        bad_bands=tuple(band for band, flag in enumerate(column("bbl", 1.0)) if not flag),
    )


def sidecars(image: Path) -> list[Path]:
    return existing(image, (".aux.xml", ".msk"))


def facts_beside(image: Path, bands: Bands) -> Facts:
    """Return what the image's ``.aux.xml`` file says, if it has one."""
    for path in existing(image, (".aux.xml",)):
        if (size := path.stat().st_size) > _MAX_XML_BYTES:
            raise FileError(f"{path} is too large for metadata: the limit is {_MAX_XML_BYTES} bytes.")
        if size == 0:
            break
        with reading(path):
            root = parse_xml(path, path.read_bytes())
            items: Items = defaultdict(dict, {None: _pam_items(root)})
            for band in root.findall("PAMRasterBand"):
                items[int(band.get("band", 0)) - 1] = _pam_items(band)
        transform = tuple(numbers(path, "GeoTransform", root.findtext("GeoTransform", "")))
        if len(transform) not in (0, 6):
            raise FileError(f"In {path}, GeoTransform has {len(transform)} entries, not 6.")
        return replace(facts_of(path, items, bands), transform=transform or None, crs=root.findtext("SRS") or None)
    return Facts()


def mask_in(path: Path, pages: Sequence[Any], shape: Sequence[int], load: bool) -> np.ndarray:
    """Return where these TIFF pages are zero, for all bands at once or for each."""
    sizes, count = {(page.imagelength, page.imagewidth) for page in pages}, sum(page.samplesperpixel for page in pages)
    if sizes != {tuple(shape[:2])} or count not in (1, shape[2]):
        raise FileError(f"The mask in {path} has shape {(*sizes.pop(), count)}, but the image has {tuple(shape)}.")
    if not load:
        return placeholder((*shape[:2], count), bool)
    planes = [np.moveaxis(page.asarray(), 0, -1) if page.axes[0] == "S" else page.asarray() for page in pages]
    return np.dstack(planes) == 0


def mask_beside(image: Path, shape: Sequence[int], load: bool) -> np.ndarray | None:
    for path in existing(image, (".msk",)):
        import tifffile

        with reading(path), tifffile.TiffFile(path) as tiff:
            return mask_in(path, [tiff.pages.first], shape, load)
    return None
