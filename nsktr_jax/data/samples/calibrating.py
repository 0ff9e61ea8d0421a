"""What the user asked for about calibration, and which references follow from it."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..camera.calibration import is_reflectance
from ..camera.references import References, Shelf, as_reference, references_of
from ..cube.record import COUNTS, REFLECTANCE
from ..disk.notes import note
from ..formats.opening import cube_id, format_of
from .folder import cubes_in, is_one_capture

_FINISHED = re.compile(r"(?<![a-z])(reflectance|calibrated|rf)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Calibrating:
    """References for all cubes, if any are given, and whether to use any."""

    white: str | os.PathLike[str] | None = None
    dark: str | os.PathLike[str] | None = None
    calibrate: bool = True

    def __post_init__(self) -> None:
        if (self.white or self.dark) and not self.calibrate:
            raise ValueError("`white` and `dark` are for calibration, so they do not go with `calibrate=False`.")

    def _needs(self, path: Path, variable: str | None, references: References) -> bool:
        if is_reflectance(path, variable, references):
            note(f"{path} holds reflectance already, so it is not calibrated again.")
            return False
        if _FINISHED.search(name := cube_id(path)) and not self.white and name not in references.white.name:
            raise ValueError(
                f"{path} is named as reflectance, but has references beside it. If it is, give `calibrate=False`. "
                "If it holds counts, name the references as `white` and `dark`."
            )
        return True

    def references(
        self, paths: Sequence[Path], root: Path | None, variable: str | None
    ) -> tuple[dict[Path, References], str | None]:
        """Those of each cube that holds counts, and what all cubes then are, if that is known."""
        if not self.calibrate:
            return {}, COUNTS
        if format_of(paths[0]) == "text" and not (self.white or self.dark):
            return {}, None
        given = {role: Path(path) if path else None for role, path in (("white", self.white), ("dark", self.dark))}
        found = _find_references(paths, root, given)
        if used := {path: pair for path, pair in found.items() if self._needs(path, variable, pair)}:
            path, first = next(iter(used.items()))
            shared = len(set(used.values())) == 1
            which = f"{first.white} and {first.dark}" if shared else "the white and dark references of each"
            note(f"Calibrated {f'{len(used)} cubes' if len(used) > 1 else path} to reflectance, with {which}.")
        return used, REFLECTANCE if found else None


def _find_references(
    paths: Sequence[Path], root: Path | None, given: Mapping[str, Path | None]
) -> dict[Path, References]:
    """Each sample's references, from its own folder or the nearest above it within `root`."""
    samples = set(paths)

    @functools.cache
    def shelf(folder: Path) -> Shelf:
        # Outside an export, files named white and dark are references only if they have one sample between them.
        bare = root not in (None, folder) or is_one_capture(folder)
        found = {path: None if path in samples else as_reference(path, bare) for path in cubes_in(folder)}
        # The other cubes tell whose references are whose, also if only one sample is asked for.
        return Shelf([*filter(None, found.values())], [path for path in found if found[path] is None])

    def shelves(path: Path) -> list[Shelf]:
        above = [] if root is None else [folder for folder in path.parent.parents if folder.is_relative_to(root)]
        return [shelf(folder) for folder in (path.parent, *above)]

    return references_of(paths, shelves, given)
