"""The coordinate system that a CF grid mapping spells out in parameters."""

import io

from ._entries import Attributes, numbers, text


def coordinate_system(mapping: Attributes, unit: str | None) -> tuple[str | None, float]:
    """Return the system as WKT, and how many of its units make one `unit` of the coordinates.

    GDAL translates these parameters only in a netCDF file, so it is shown one of 2 × 2 pixels with nothing else.
    """
    from rasterio import MemoryFile
    from scipy.io import netcdf_file

    factor = 1.0
    if unit in ("km", "kilometre", "kilometres", "kilometer", "kilometers"):
        # CF gives the false origin in the coordinates' unit, but GDAL would take kilometres there for metres.
        factor, unit = 1000.0, "m"
        mapping = {**mapping, **{key: factor * numbers(mapping[key]) for key in mapping if key.startswith("false_")}}
    stream = io.BytesIO()
    with netcdf_file(stream, "w") as file:
        for name in ("y", "x"):
            file.createDimension(name, 2)
            axis = file.createVariable(name, "d", (name,))
            axis[:] = [0, 1]
            axis._attributes.update(axis=name.upper(), units=unit or "m")
        file.createVariable("image", "b", ("y", "x")).grid_mapping = "mapping"
        parameters = file.createVariable("mapping", "b", ())._attributes
        for key, value in mapping.items():
            if not key.startswith("_"):
                parameters[key] = numbers(value).astype(float) if numbers(value).size else (text(value) or "").encode()
        file.flush()
        content = stream.getvalue()
    with MemoryFile(content, ext=".nc") as memory, memory.open(driver="netCDF") as image:
        return (image.crs.to_wkt(), factor * image.res[0]) if image.crs else (None, 1.0)
