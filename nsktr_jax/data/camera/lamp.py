"""What the user asked for about calibration, applied to the cubes that were found."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..formats.opening import files_of, format_of, map_cube
from ..notes import note
from ..prepare.recipe import COUNTS, REFLECTANCE
from ..samples.collection import holds_counts
from ..samples.files import CubeFiles
from ..samples.folder import find_references
from ..scene.scene import Scene
from .calibration import calibrated
from .references import References


@dataclass(frozen=True)
class Lamp:
    """References for all cubes, if any are given, and whether to use any."""

    white: str | os.PathLike[str] | None = None
    dark: str | os.PathLike[str] | None = None
    calibrate: bool = True

    def __post_init__(self) -> None:
        if (self.white or self.dark) and not self.calibrate:
            raise ValueError("`white` and `dark` are for calibration, so they do not go with `calibrate=False`.")

    def _references(self, paths: Sequence[Path], root: Path | None) -> dict[Path, References]:
        if not self.calibrate or not (self.white or self.dark or format_of(paths[0]) != "text"):
            return {}
        given = {role: Path(path) if path else None for role, path in (("white", self.white), ("dark", self.dark))}
        if found := find_references(paths, root, given):
            first, shared = found[paths[0]], len(set(found.values())) == 1
            which = f"{first.white} and {first.dark}" if shared else "the white and dark references of each"
            note(f"Calibrated {f'{len(paths)} cubes' if paths[1:] else paths[0]} to reflectance, with {which}.")
        return found

    def applied(self, cubes: CubeFiles, root: Path | None) -> CubeFiles:
        return replace(cubes, references=self._references(cubes.paths, root), keeps_counts=not self.calibrate)

    def scene(self, path: Path, variable: str | None) -> Scene:
        cube = map_cube(path, variable)
        references = self._references([path], None).get(path)
        files = tuple(part for own in (path, *filter(None, references or ())) for part in files_of(own))
        if references is not None:
            return Scene(calibrated(cube, path, references), str(path), REFLECTANCE, files, variable)
        return Scene(cube, str(path), COUNTS if holds_counts(cube) or not self.calibrate else None, files, variable)
