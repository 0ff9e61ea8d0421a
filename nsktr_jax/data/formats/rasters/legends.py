"""The names and colours that an image gives its classes."""

from pathlib import Path

from ...disk.limits import reading
from ..opening import files_of, format_of
from . import envi_header, gdal, pairs
from ._gdal_items import read_xml

# The band's tag, in a GeoTIFF that this package wrote, with the name of a class.
CLASS_TAG = "CLASS_"
# In a raster attribute table, GDAL's numbers for the columns of values and of names.
_VALUE, _NAME = "5", "2"


def legend_of(path: Path) -> tuple[dict[int, str], dict[int, tuple[int, ...]]]:
    """By class number: the names, and the colours as three bytes."""
    names: dict[int, str] = {}
    colours: dict[int, tuple[int, ...]] = {}
    for file in files_of(path):
        suffix = file.suffix.lower()
        with reading(file):
            if suffix == ".hdr" and format_of(path) in ("pair", "tiff") and b"ENVI" in file.read_bytes()[:16]:
                header = envi_header.read_header(file)
                names |= enumerate(map(str.strip, envi_header.text_of(header, "class names").split(",")))
                colours |= enumerate(
                    zip(*[map(int, envi_header.listed(file, header, "class lookup"))] * 3, strict=False)
                )
            elif suffix == ".xml":
                root = read_xml(file)[1]
                names |= enumerate(name.text or "" for name in root.iter("Category"))
                colours |= enumerate(tuple(int(row.get(f"c{n}", 0)) for n in "123") for row in root.iter("Entry"))
                usages = [column.findtext("Usage") for column in root.iter("FieldDefn")]
                for row in root.iter("Row") if {_VALUE, _NAME} <= set(usages) else ():
                    names[int(float(row[usages.index(_VALUE)].text or 0))] = row[usages.index(_NAME)].text or ""
            elif driver := gdal.DRIVERS.get(suffix, "GTiff" * (suffix in pairs.TIFF_SUFFIXES)):
                with gdal.opened(file, driver) as image:
                    tags = {
                        key.removeprefix(CLASS_TAG): name for key, name in image.tags(1).items() if CLASS_TAG in key
                    }
                    names |= {int(code): name for code, name in tags.items() if code.lstrip("-").isdecimal()}
                    palette = image.colormap(1) if image.colorinterp[0].name == "palette" else {}
                # A ramp of greys is how a picture without colours is stored.
                colours |= {code: colour[:3] for code, colour in palette.items() if colour[:3] != (code,) * 3}
    return {code: name for code, name in names.items() if name}, colours
