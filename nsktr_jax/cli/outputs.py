"""Writing results: never over an input, and never so that a spreadsheet would run them."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..data.disk.atomic import atomic_write, check_writable, writing

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Where the list separator is a semicolon, a spreadsheet starts a cell after each one.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠].)", re.DOTALL)


def check_output(path: Path | None, inputs: Iterable[Path | None]) -> None:
    """Refuse a path that cannot be written, or that is, links to or lies in one of the inputs."""
    if path is None:
        return
    target = Path(os.path.realpath(path))
    places = [place for place in (target, *target.parents) if place.exists()]
    for source in inputs:
        if source and any(map(source.samefile, places if source.is_dir() else places[:1])):
            raise ValueError(f"Writing {path} would overwrite the input {source}. Write somewhere else.")
    check_writable(path)


def _inert(cell: Any) -> Any:
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) and not _NUMBER.fullmatch(cell) else cell


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 to `path`, or else to standard output. An apostrophe keeps a would-be formula as text."""
    lines = []
    for row in (header, *rows):
        # The writer quotes a carriage return only if its own line ending has one.
        csv.writer(line := io.StringIO()).writerow(map(_inert, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    content = "".join(lines).encode(errors="backslashreplace")
    if path is None:
        with writing("standard output"):
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()
        return
    with atomic_write(path) as file:
        file.write(content)
