"""PRISMA's cubes lie as (line, band, sample), and what describes them is in the file's own attributes."""

import re
from dataclasses import replace
from typing import Any

from ._entries import Container, Dimension, Entry, last_part, numbers


def completed(container: Container, name: str) -> Entry:
    """The entry with those attributes under their usual names, if it is such a cube."""
    entry, found = container.entries[name], re.fullmatch(r"(VNIR|SWIR)_Cube", last_part(name))
    if not found or f"List_Cw_{(part := found[1].title())}" not in (root := container.group_attributes("")):
        return entry
    told: dict[str, Any] = {"wavelength": numbers(root[f"List_Cw_{part}"]), "wavelength_units": "nm"}
    told["bbl"] = 1 * (told["wavelength"] > 0)
    if f"L2Scale{part}Max" in root:
        low, high = (numbers(root[f"L2Scale{part}{end}"]) for end in ("Min", "Max"))
        told |= {"scale_factor": (high - low) / 65535, "add_offset": low}
    elif f"ScaleFactor_{part}" in root:
        told |= {
            "scale_factor": 1 / numbers(root[f"ScaleFactor_{part}"]),
            "add_offset": -numbers(root[f"Offset_{part}"]),
        }
    dimensions = tuple(map(Dimension, ("line", "band", "sample")))
    return replace(entry, read_attributes=lambda: told | dict(entry.attributes), read_dimensions=lambda: dimensions)
