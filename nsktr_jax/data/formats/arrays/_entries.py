"""What all files of named arrays have in common: a tree of arrays, with attributes and dimensions."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...disk.limits import NUMERIC_KINDS, FileError, check_limit

Attributes = Mapping[str, Any]


class Dimension(NamedTuple):
    name: str | None = None
    scale: str | None = None  # the entry with its coordinates, if the file links one


@dataclass(frozen=True, eq=False)
class Entry:
    """One array, not yet read.

    `on_disk` gives it for slicing along its first axis, and `read_fill` what the format puts in entries that were
    never written, if that stands for no data.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    on_disk: Callable[[], Any] | None = None
    read_attributes: Callable[[], Attributes] = dict
    read_dimensions: Callable[[], tuple[Dimension, ...]] = tuple
    read_fill: Callable[[], Any] = lambda: None

    @cached_property
    def attributes(self) -> Attributes:
        return self.read_attributes()

    @cached_property
    def dimensions(self) -> tuple[Dimension, ...]:
        found = self.read_dimensions()
        if not found and (listed := text(lookup(self.attributes, "dimensionlabels", "dimensionnames"))):
            found = tuple(Dimension(name.strip()) for name in listed.split(","))
        return found if len(found) == len(self.shape) else (Dimension(),) * len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in NUMERIC_KINDS

    @property
    def is_vector(self) -> bool:
        """Single numbers count, and so do single rows and columns, as MATLAB has no vectors."""
        return len(self.shape) < 2 or (len(self.shape) == 2 and 1 in self.shape)


@dataclass(frozen=True, eq=False)
class Container:
    """An open file. A name is a path, with "/" after each group or struct; the top group's is "".

    `unreadable` says what each object is that holds no plain array, such as "a MATLAB table".
    """

    path: Path
    entries: dict[str, Entry]
    unreadable: dict[str, str] = field(default_factory=dict)
    group_attributes: Callable[[str], Attributes] = lambda group: {}
    is_matlab: bool = False
    close: Callable[[], None] = lambda: None
    add_links: Callable[[], None] = lambda: None  # lists what HDF5 only links to, which may repeat an entry

    def load(self, name: str) -> np.ndarray:
        entry = self.entries[name]
        check_limit(self.path, entry.shape, entry.dtype.itemsize)
        return entry.load()

    def on_disk(self, name: str) -> Any:
        """Return an entry for slicing along its first axis, which is read whole only if its format demands it."""
        on_disk = self.entries[name].on_disk
        return on_disk() if on_disk else self.load(name)

    def shown(self, name: str) -> str:
        return name.replace("/", ".") if self.is_matlab else name

    def listing(self, names: Collection[str] = ()) -> str:
        """Return these arrays, or else all, with their shapes, for a message."""
        listed = [f"{self.shown(name)} {self.entries[name].shape}" for name in names or self.entries]
        rest = f" and {len(listed) - 30} more" if len(listed) > 30 else ""
        return ", ".join(listed[:30]) + rest or "no array"

    def refuse_unreadable(self, names: Collection[str]) -> None:
        for name in names:
            if name in self.unreadable:
                raise FileError(
                    f"In {self.path}, {self.shown(name)} is {self.unreadable[name]}, which cannot be read. "
                    "Save its values as a plain array."
                )

    def nearest(self, name: str, beside: str) -> str | None:
        """Return the entry that `name` refers to from the entry `beside`: in its group, or the closest above."""
        return next((key for group in groups_of(beside) if (key := joined(group, name)) in self.entries), None)

    def coordinates(self, name: str) -> list[str | None]:
        """Return the entry that holds the coordinates of each axis, where there is one."""
        found: list[str | None] = [None] * len(self.entries[name].shape)
        for axis, dimension in enumerate(self.entries[name].dimensions):
            key = dimension.scale or (dimension.name and self.nearest(dimension.name, name))
            if key and key != name and (other := self.entries.get(key)) and other.dtype.kind in "biufOSUT":
                runs_along = dimension.scale or {along.name for along in other.dimensions} <= {None, dimension.name}
                found[axis] = key if runs_along and other.shape == (self.entries[name].shape[axis],) else None
        return found


def joined(group: str, name: str) -> str:
    return f"{group}/{name}".lstrip("/")


def last_part(name: str) -> str:
    return name.rpartition("/")[2]


def groups_of(name: str) -> Iterator[str]:
    """Yield the groups that hold an entry, from its own up to the top."""
    while name:
        name = name.rpartition("/")[0]
        yield name


def plain(name: str) -> str:
    """Return one spelling for "Data_Ignore_Value", "data ignore value" and the like."""
    return re.sub(r"[\W_]", "", name).casefold()


def lookup(attributes: Attributes, *names: str) -> Any:
    """Return the first attribute with one of these `plain` names, or None."""
    found = {plain(key): value for key, value in attributes.items()}
    return next((found[name] for name in names if name in found), None)


def text(value: Any) -> str | None:
    """Return a single piece of text, however it is wrapped, or None for anything else."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return str(value).strip("\0 ") or None if isinstance(value, str) else None


def numbers(value: Any) -> np.ndarray:
    """Return an attribute as a vector, which is empty if it holds no numbers. Text may list them: "{1, 2}"."""
    try:
        values = np.ravel(value if (listed := text(value)) is None else re.findall(r"[^\s,;{}\[\]]+", listed))
        return values if values.dtype.kind in "iuf" else np.array([float(item) for item in values])
    except (TypeError, ValueError):
        return np.empty(0)
