"""Opening a scene from its file or its bands' files, and its ground truth of any kind."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..camera.calibration import calibrated
from ..cube.record import COUNTS
from ..disk.watch import Watch
from ..formats import vectors
from ..formats.opening import files_of, format_of, map_cube
from ..formats.rasters import gdal
from ..samples.calibrating import Calibrating
from ..samples.folder import list_cubes
from .band_files import in_band_order, stacked
from .label_image import read_label_image
from .polygons import read_polygons
from .scene import Scene
from .truth import Truth

StrPath = str | os.PathLike[str]
Source = StrPath | Sequence[StrPath]


def open_scene(
    source: Source,
    calibrating: Calibrating,
    variable: str | None,
    others: Sequence[Path] = (),
    band_axis: int | None = None,
) -> Scene:
    """From a file, or from a folder or a list with a file for each band. The `others` in a folder are no bands."""
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    name, is_folder = str(paths[0]), paths[0].is_dir()
    paths = list_cubes(paths[0], others) if is_folder else paths
    watch = Watch(part for path in paths for part in files_of(path))
    if len(paths) > 1:
        if calibrating.white or calibrating.dark or band_axis is not None:
            raise ValueError("`white`, `dark` and `band_axis` go with one cube, and not with a file for each band.")
        bands = in_band_order(paths, is_folder)
        paths = list(bands)
        cube = stacked(bands, variable)
        name = name if is_folder else f"{name} and the other bands"
        stated = None
    else:
        found, stated = calibrating.references(paths, None, variable)
        name = str(paths[0])
        cube = map_cube(paths[0], variable, band_axis=band_axis)
        if references := found.get(paths[0]):
            cube, paths = calibrated(cube, paths[0], references), [*paths, *filter(None, references)]
    files = tuple(part for path in paths for part in files_of(path))
    return Scene(cube, name, stated or (COUNTS if cube.holds_counts else None), files, variable, watch, band_axis)


def is_vector(path: Path) -> bool:
    return path.suffix.lower() in vectors.SUFFIXES


def is_truth(path: Path) -> bool:
    return is_vector(path) or path.suffix.lower() in gdal.DRIVERS or format_of(path) not in (None, "text")


def files_of_truth(path: Path) -> Sequence[Path]:
    return vectors.files_of_features(path) if is_vector(path) else files_of(path)


def read_truth(
    path: Path, scene: Scene, target: str | None, task: str | None, groups: str | None = None, layer: str | None = None
) -> Truth:
    if is_vector(path):
        return read_polygons(path, scene, target, task, groups, layer)
    if groups or layer:
        raise ValueError(f"{path} is an image, so the options that name a table's columns do not apply.")
    return read_label_image(path, scene, target, task)
