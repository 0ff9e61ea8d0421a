"""What the user asked for about calibration, and which references follow from it."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..camera.calibration import is_reflectance
from ..camera.references import References
from ..cube.record import COUNTS, REFLECTANCE
from ..disk.notes import note
from ..formats.opening import cube_id, format_of
from .folder import find_references

_FINISHED = re.compile(r"(?<![a-z])(reflectance|calibrated|rf)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Lamp:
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
        if not self.calibrate or not (self.white or self.dark or format_of(paths[0]) != "text"):
            return {}, None if self.calibrate else COUNTS
        given = {role: Path(path) if path else None for role, path in (("white", self.white), ("dark", self.dark))}
        found = find_references(paths, root, given)
        if used := {path: pair for path, pair in found.items() if self._needs(path, variable, pair)}:
            (path, first), shared = next(iter(used.items())), len(set(used.values())) == 1
            which = f"{first.white} and {first.dark}" if shared else "the white and dark references of each"
            note(f"Calibrated {f'{len(used)} cubes' if len(used) > 1 else path} to reflectance, with {which}.")
        return used, REFLECTANCE if found else None
