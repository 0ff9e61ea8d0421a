"""The names and colours that an image gives its classes."""

import re
from pathlib import Path

import numpy as np

from ...disk.limits import reading
from ..opening import files_of
from . import gdal
from .envi_header import Header, is_envi
from .pairs import TIFF_SUFFIXES

# The band's tag, in a GeoTIFF that this package wrote, with the name of a class.
CLASS_TAG = "CLASS_"
# In a raster attribute table, GDAL's numbers for the columns of values and of names.
_VALUE, _NAME = "5", "2"
_DRIVERS = gdal.DRIVERS | dict.fromkeys(TIFF_SUFFIXES, "GTiff")


def legend_of(path: Path) -> tuple[dict[int, str], dict[int, tuple[int, ...]]]:
    """By class number: the names, and the colours as three bytes."""
    names: dict[int, str] = {}
    colours: dict[int, tuple[int, ...]] = {}
    for file in files_of(path):
        suffix = file.suffix.lower()
        with reading(file):
            if suffix == ".hdr" and is_envi(file):
                header = Header(file)
                names |= enumerate(header.names("class names"))
                lookup = np.array(header.numbers("class lookup"), int)
                colours |= enumerate(map(tuple, np.resize(lookup, (len(lookup) // 3, 3)).tolist()))
            elif suffix == ".xml":  # rasterio has no call for categories or attribute tables
                root = gdal.read_xml(file)
                names |= enumerate(name.text or "" for name in root.iter("Category"))
                colours |= enumerate(tuple(int(row.get(f"c{n}", 0)) for n in "123") for row in root.iter("Entry"))
                usages = [column.findtext("Usage") for column in root.iter("FieldDefn")]
                for row in root.iter("Row") if {_VALUE, _NAME} <= set(usages) else ():
                    names[int(float(row[usages.index(_VALUE)].text or 0))] = row[usages.index(_NAME)].text or ""
            elif suffix in _DRIVERS:
                with gdal.opened(file, _DRIVERS[suffix]) as image:
                    tags = {key: name for key, name in image.tags(1).items() if re.fullmatch(rf"{CLASS_TAG}-?\d+", key)}
                    palette = image.colormap(1) if image.colorinterp[0].name == "palette" else {}
                names |= {int(key.removeprefix(CLASS_TAG)): name for key, name in tags.items()}
                # A ramp of greys is how a picture without colours is stored.
                colours |= {code: colour[:3] for code, colour in palette.items() if colour[:3] != (code,) * 3}
    return {code: name for code, name in names.items() if name}, colours
