"""Telling the user what was left out or assumed."""

import warnings
from collections.abc import Sequence


class Note(UserWarning):
    """Says what was left out or assumed."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=3)


def some(names: Sequence[str], limit: int = 5) -> str:
    """Return the first few names for a message."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(repr(name[:60]) for name in names[:limit]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
