"""The one join of samples and labels: which row of a table belongs to each sample."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..disk.notes import counted, note, some
from ..formats.opening import cube_id
from ..tables.columns import unwrap
from ..tables.labels import Columns
from ..tables.table import Table, fold, is_id_title

# Not a decimal point, or S1 would claim S1.5.
_SEPARATOR = re.compile(r"(?!(?<=\d)[.,]\d)[\W_]")


class NoMatch(ValueError):
    """The table names none of the samples."""


class Name(NamedTuple):
    """What a sample is known by: its id, and the `place` of its file, without the ending. Replicates share both."""

    id: str
    place: str


class RowMatch(NamedTuple):
    """The row of each sample that has one, by the sample's position, and each row's id if the table has ids."""

    row_of: dict[int, int]
    ids: list[str] | None


def _without_zeros(text: str) -> str:
    whole = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", text)
    return whole[1] if whole else fold(text)


# Strictest first, so that 07 and 007 may both be ids.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, fold, _without_zeros)


def _tails(path: str) -> list[str]:
    """a/b/c, b/c and c."""
    steps = [step for step in re.split(r"[/\\]", path) if step not in ("", ".")]
    return ["/".join(steps[first:]) for first in range(len(steps))]


def _readings(cell: str) -> list[str]:
    """A cell as it stands, and as a file's path without its ending."""
    path = next(iter(_tails(unwrap(cell))), "")
    folder, slash, file = path.rpartition("/")
    return [cell, path, folder + slash + cube_id(file)] if path else []


def _folders_and_prefixes(place: str) -> Iterator[str]:
    """The folders on a path, and each start of its file's name up to a separator."""
    for separator in _SEPARATOR.finditer(place):
        is_in_a_folder_name = separator[0] != "/" and "/" in place[separator.end() :]
        if not is_in_a_folder_name:
            yield from _tails(place[: separator.start()])
    yield from _tails(place)


class _Index:
    """Samples by some of the texts that they go by."""

    def __init__(self, names: Iterable[Name], texts_of: Callable[[Name], Iterable[str]]) -> None:
        self._names = defaultdict[tuple[Callable, str], set[Name]](set)
        for name in names:
            for text in texts_of(name):
                for spelling in _SPELLINGS:
                    self._names[spelling, spelling(text)].add(name)

    def find(self, texts: Sequence[str]) -> set[Name]:
        keys = ((spelling, spelling(text)) for spelling in _SPELLINGS for text in texts)
        return next((self._names[key] for key in keys if key in self._names), set())


class _Directory:
    """Finds the samples that a cell names."""

    def __init__(self, names: Sequence[Name]) -> None:
        self.names = list(dict.fromkeys(names))
        self._by_id = _Index(self.names, lambda name: [name.id])
        self._by_tail = _Index(self.names, lambda name: _tails(name.place))
        self._by_place = _Index(self.names, lambda name: [name.place])

    def named_by(self, cell: str) -> set[Name]:
        """A longer path must end in the whole of a sample's place, or rust/3 would name healthy/3."""
        readings = _readings(cell)
        tails = [tail for reading in readings for tail in _tails(reading)]
        return self._by_id.find(readings) or self._by_tail.find(readings) or self._by_place.find(tails)

    def exact(self, table: Table, column: int) -> list[set[Name]]:
        return [self.named_by(row[column]) for row in table.rows]

    def exact_or_by_prefix(self, table: Table, column: int) -> list[set[Name]]:
        """As `exact`, but sub-01 also claims sub-01/anat/x and sub-01_T1w, unless it or they have an exact match."""
        readings = [_readings(cell) for cell in table.column(column)]
        exact = [found if len(found) == 1 else set() for found in self.exact(table, column)]
        named = set().union(*exact)
        rest = _Index(
            (name for name in self.names if name not in named), lambda name: _folders_and_prefixes(name.place)
        )
        claimed = [found or rest.find(texts) for found, texts in zip(exact, readings, strict=True)]
        if not all(name.id == name.place and "/" in name.place for name in self.names):
            return claimed
        # Files are named alike in several folders, as in 7/1 and 8/1. The level that explains more rows is meant.
        folders = _Index(self.names, lambda name: name.place.split("/")[:-1])
        files = _Index(self.names, lambda name: name.place.split("/")[-1:])
        by_folder, by_file = ([index.find(texts) for texts in readings] for index in (folders, files))
        counts = [sum(map(bool, found)) for found in (by_folder, by_file)]
        if 0 in counts or counts[0] == counts[1]:
            return claimed
        return by_folder if counts[0] > counts[1] else by_file


def _counts_rows(table: Table, column: int) -> bool:
    return all(re.fullmatch(r"0|[1-9]\d*", row[column]) for row in table.rows)


def _is_off_by_one(cells: Sequence[str], ids: Sequence[str]) -> bool:
    counts = [{str(number + first) for number in range(len(ids))} for first in (0, 1)]
    numbers = [set(map(_without_zeros, texts)) for texts in (cells, ids)]
    return numbers in (counts, counts[::-1])


def _fitting_columns(table: Table, counts: dict[int, int], samples: int) -> list[int]:
    """The columns that could hold the ids, by the `counts` of samples that each names.

    One that is titled as ids needs to name a sample. Any other must name over half, and more than the titled ones.
    """
    half = min(samples, len(table.rows)) / 2
    titled = [column for column in counts if is_id_title(table.header[column])]
    best_titled = max((counts[column] for column in titled), default=0)

    def may_match_by_chance(column: int) -> bool:
        """A row counter matches numbered files. It is suspect with no title, or beside ids that match nothing."""
        return _counts_rows(table, column) and (not table.header[column] or (bool(titled) and not best_titled))

    fitting = [column for column in titled if counts[column]]
    fitting += [
        column for column in counts if counts[column] > max(half, best_titled) and not may_match_by_chance(column)
    ]
    return [column for column in fitting if counts[column] > half] or fitting


def _id_column(table: Table, directory: _Directory, wanted: Columns) -> int:
    """The one column that names the samples, each by itself."""
    taken = set(map(table.find, (*wanted.outcomes, *wanted.covariates)))
    found = {column: directory.exact(table, column) for column in range(len(table.header)) if column not in taken}
    counts = {column: len(set().union(*rows)) for column, rows in found.items()}
    fitting = _fitting_columns(table, counts, len(directory.names))
    if not fitting:
        raise NoMatch(
            f"No column of {table.path} holds the samples' ids: {some([name.id for name in directory.names], 3)}. "
            f"Correct the ids, or name the `id_column` among {some(table.header, 40)}. "
            "An id may then also be a folder, or the start of a file's name."
        )
    if any(found[column] != found[fitting[0]] for column in fitting):
        titles = [table.header[column] for column in fitting]
        raise ValueError(f"In {table.path}, {some(titles)} could each hold the ids. Name the `id_column`.")
    if _is_off_by_one(table.column(fitting[0]), [name.id for name in directory.names]):
        raise ValueError(
            f"Of the samples and the rows of {table.path}, one are numbered from 0 and the other from 1. Number them "
            f"alike, or name {table.header[fitting[0]]!r} as `id_column` if equal numbers do belong together."
        )
    for row, line, named in zip(table.rows, table.lines, found[fitting[0]], strict=True):
        if len(named) > 1:
            raise ValueError(
                f"{table.path}, line {line}: the id {row[fitting[0]]!r} could mean any of "
                f"{some(sorted(name.place for name in named))}. Write the path of one. "
                f"If they are scans of one sample, name {table.header[fitting[0]]!r} as `id_column`."
            )
    return fitting[0]


def _row_of_each(table: Table, column: int, named: list[set[Name]], wanted: Columns) -> dict[Name, int]:
    """A sample may have further rows under the same id, if they add nothing to its first."""
    used = [table.find(title) for title in wanted.names]
    rows: dict[Name, int] = {}
    for row, names in enumerate(named):
        for name in names:
            first = rows.setdefault(name, row)
            cells, earlier = table.rows[row], table.rows[first]
            lines = f"lines {table.lines[first]} and {table.lines[row]}"
            if named[first] != names:
                raise ValueError(
                    f"In {table.path}, {name.place!r} could belong to {earlier[column]!r} or to {cells[column]!r} "
                    f"({lines}). Give each sample a row with its whole path, and name any replicates' `groups`."
                )
            if any(cells[place] not in ("", earlier[place]) for place in used):
                raise ValueError(
                    f"{table.path} has duplicate ids: {cells[column]!r} is on {lines}, which differ. "
                    "Keep one row for each sample."
                )
    return rows


def match_by_id(table: Table, names: Sequence[Name], wanted: Columns, id_column: str | None) -> RowMatch:
    """Samples and rows that are left over are noted."""
    directory = _Directory(names)
    if id_column is None:
        column = _id_column(table, directory, wanted)
        named = directory.exact(table, column)
    else:
        column = table.find(id_column)
        named = directory.exact_or_by_prefix(table, column)
    if not (rows := _row_of_each(table, column, named, wanted)):
        raise NoMatch(
            f"No id in column {table.header[column]!r} of {table.path} matches a sample. The column has "
            f"{some([row[column] for row in table.rows], 3)}; the samples are {some([name.id for name in names], 3)}."
        )
    if unlabelled := [name.id for name in names if name not in rows]:
        note(f"{counted(len(unlabelled), 'sample')} left out, with no row in {table.path}: {some(unlabelled)}.")
    lines = zip(table.rows, table.lines, named, strict=True)
    if spare := [row[column] or f"line {line}" for row, line, found in lines if not found]:
        note(f"{counted(len(spare), 'row')} of {table.path} left out, matching no sample: {some(spare)}.")
    row_of = {position: rows[name] for position, name in enumerate(names) if name in rows}
    return RowMatch(row_of, [row[column] for row in table.rows])


def _blank_rows(table: Table | None) -> list[int]:
    """The rows after which some were dropped as blank."""
    steps = np.diff([] if table is None else table.lines)
    return np.flatnonzero(steps > steps.min(initial=2**31)).tolist()


def match_by_order(
    table: Table, own: Table | None, count: int, id_column: str | None, is_asked: bool, cause: str
) -> RowMatch:
    """For `count` samples, perhaps the rows of their `own` table, that cannot be matched by id for this `cause`."""
    if count != len(table.rows):
        raise NoMatch(f"{cause} Nor can {count} samples be paired in order with {counted(len(table.rows), 'row')}.")
    if not is_asked:
        raise NoMatch(f"{cause} If the rows of {table.path} are in the samples' order, give `by_order=True`.")
    if _blank_rows(own) and _blank_rows(table) and _blank_rows(own) != _blank_rows(table):
        raise NoMatch(f"{table.path} and the samples have blank rows in different places. Delete each from both.")
    titles = [id_column] if id_column else [*filter(is_id_title, table.header)]
    ids = [row[table.find(titles[0])] for row in table.rows] if len(titles) == 1 else None
    return RowMatch({position: position for position in range(count)}, ids)
