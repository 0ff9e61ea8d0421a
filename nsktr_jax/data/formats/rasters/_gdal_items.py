"""What GDAL's items of metadata say about an image's bands, and the XML that holds them."""

import html
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...disk.limits import FileError
from ._raster import Bands, Facts, numbers, packing, spectrum, spectrum_in_names

_MAX_XML_BYTES = 10**8
DOMAINS = ("", "IMAGERY", "ENVI")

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


def read_xml(path: Path) -> tuple[bytes, ElementTree.Element]:
    """Return a sidecar's bytes and its root. GDAL would pass over a damaged one in silence."""
    if path.stat().st_size > _MAX_XML_BYTES:
        raise FileError(f"{path} is too large for metadata: the limit is {_MAX_XML_BYTES} bytes.")
    return (content := path.read_bytes() or b"<PAMDataset/>"), parse_xml(path, content)


def tag_items(path: Path, text: str | bytes) -> Items:
    """Return the items in the text of a GDAL_METADATA tag."""
    items: Items = defaultdict(dict)
    for item in parse_xml(path, text.strip()).iter("Item") if text.strip() else ():
        if item.get("domain", "").upper() in DOMAINS and (value := (item.text or "").strip()):
            key = f"@{item.get('role')}" if item.get("role") else item.get("name", "")
            band = None if (sample := item.get("sample")) is None else int(sample)
            items[band][key.lower()] = html.unescape(value)  # GDAL escapes these twice
    return items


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
