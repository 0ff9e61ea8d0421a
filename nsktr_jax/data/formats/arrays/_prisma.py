"""PRISMA's cubes lie as (line, band, sample), and what describes them is in the file's own attributes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ._entries import Container, Dimension, Entry, last_part, numbers


def completed(container: Container, name: str) -> Entry:
    """The entry with those attributes under their usual names, if it is such a cube."""
    entry = container.entries[name]
    part = {"VNIR_Cube": "Vnir", "SWIR_Cube": "Swir"}.get(last_part(name))
    root = container.group_attributes("")
    if f"List_Cw_{part}" not in root:
        return entry
    told: dict[str, Any] = {"wavelength": numbers(root[f"List_Cw_{part}"]), "wavelength_units": "nm"}
    told["bbl"] = np.where(told["wavelength"] > 0, 1, 0)
    if f"L2Scale{part}Max" in root:
        low, high = (numbers(root[f"L2Scale{part}{end}"]) for end in ("Min", "Max"))
        told |= {"scale_factor": (high - low) / 65535, "add_offset": low}
    elif f"ScaleFactor_{part}" in root:
        told["scale_factor"] = 1 / numbers(root[f"ScaleFactor_{part}"])
        told["add_offset"] = -numbers(root[f"Offset_{part}"])
    dimensions = tuple(map(Dimension, ("line", "band", "sample")))
    return replace(entry, read_attributes=lambda: told | dict(entry.attributes), read_dimensions=lambda: dimensions)
