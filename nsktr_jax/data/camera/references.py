"""Which files are a camera's white and dark references, and which of them belong to a capture."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..formats.opening import cube_id

# Specim's WHITEREF_leaf7, Headwall's whiteReference, and what people type: leaf7_white_ref.
_REFERENCE = re.compile(r"(?<![a-z])(white[ _-]?dark|white|dark|black)[ _-]?ref(?:erence)?(?![a-z])", re.IGNORECASE)
_ROLES = {"whitedark": "white_dark", "white": "white", "dark": "dark", "black": "dark"}


class References(NamedTuple):
    """`white_dark` is the dark frame that was taken with the white one, if it has its own."""

    white: Path
    dark: Path
    white_dark: Path | None = None


class Reference(NamedTuple):
    path: Path
    role: str
    owner: str


def as_reference(path: Path, bare: bool = False) -> Reference | None:
    """What a file's name says it is. Only with `bare` is plain "white" a reference, as it may name a sample."""
    name = cube_id(path)
    if bare and name.lower() in _ROLES:
        return Reference(path, _ROLES[name.lower()], "")
    if (found := _REFERENCE.search(name)) is None:
        return None
    owner = (name[: found.start()] + name[found.end() :]).strip(" _-.")
    return Reference(path, _ROLES[re.sub("[ _-]", "", found[1].lower())], owner.casefold())


class Shelf:
    """The references in one folder. One that is named after a sample is that sample's, and others are shared."""

    def __init__(self, references: Sequence[Reference], samples: Sequence[Path]) -> None:
        names = {cube_id(path).casefold() for path in samples}
        self._found: dict[tuple[str, str], list[Path]] = {}
        owned = {reference.role for reference in references if reference.owner in names}
        for reference in references:
            # Beside references that have owners, a name that matches none is that of a sample that is gone.
            owner = reference.owner if reference.role in owned else ""
            self._found.setdefault((reference.role, owner), []).append(reference.path)

    def find(self, role: str, sample: Path) -> Path | None:
        found = self._found.get((role, cube_id(sample).casefold())) or self._found.get((role, ""), [])
        if len(found) > 1:
            raise ValueError(
                f"{sample} could have either of {found[0].name} and {found[1].name} as its {role} reference. "
                f"Move one of them, or give one as `{role}`."
            )
        return found[0] if found else None


def references_of(
    samples: Sequence[Path], shelves: Callable[[Path], Sequence[Shelf]], given: Mapping[str, Path | None]
) -> dict[Path, References]:
    """Each sample's references: the `given` ones, or the nearest. Either all samples have them or none does."""

    def nearest(role: str, sample: Path) -> Path | None:
        if role == "white_dark" and given["white"]:
            return None
        return given.get(role) or next(filter(None, (shelf.find(role, sample) for shelf in shelves(sample))), None)

    found = {sample: {role: nearest(role, sample) for role in References._fields} for sample in samples}
    if not any(paths["white"] or paths["dark"] for paths in found.values()):
        return {}
    for sample, paths in found.items():
        if role := next((role for role in ("white", "dark") if paths[role] is None), None):
            raise ValueError(
                f"{sample} has no {role} reference: expected {role.upper()}REF_{sample.name} beside it. "
                f"Add it, give one for all as `{role}`, or keep counts with `calibrate=False`."
            )
    return {sample: References(**paths) for sample, paths in found.items()}  # type: ignore[arg-type]
