"""Telling the user what was left out or assumed."""

import warnings


class Note(UserWarning):
    """Says what was left out or assumed."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=3)
