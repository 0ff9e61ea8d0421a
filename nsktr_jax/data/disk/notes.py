"""Telling the user what was left out or assumed."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class Note(UserWarning):
    """Says what was left out or assumed."""


_given: ContextVar[set[str]] = ContextVar("the notes that were given")


@contextmanager
def each_note_once() -> Iterator[None]:
    """A folder's files may all give one note, and Python forgets its warnings whenever a library filters some."""
    token = _given.set(_given.get(set()))
    try:
        yield
    finally:
        _given.reset(token)


def note(message: str) -> None:
    given = _given.get(set())
    if message not in given:
        given.add(message)
        warnings.warn(message, Note, stacklevel=3)


def some(names: Sequence[str], limit: int = 5) -> str:
    """Return the first few names for a message."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(repr(name[:60]) for name in names[:limit]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
