"""Pairing a table's rows with cubes by id."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from ..disk.notes import counted, some
from ..formats.opening import cube_id
from ..tables.columns import unwrap
from ..tables.labels import Columns, read_labels
from ..tables.table import ID_TITLE, Dialect, Table, fold, read_table


class NoMatch(ValueError):
    """The table names none of the samples."""


def _without_zeros(name: str) -> str:
    whole = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", name)
    return whole[1] if whole else fold(name)


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, fold, _without_zeros)  # strictest first


def _candidates(table: Table, column: int, ids: Sequence[str]) -> list[list[int]]:
    """Return for each row the cubes that its cell names, in the strictest spelling that names any."""
    indexes = []
    for spelling in _SPELLINGS:
        index = defaultdict(list)
        for position, name in enumerate(ids):
            index[spelling(name)].append(position)
        indexes.append((spelling, index))

    def named_by(cell: str) -> list[int]:
        names = (cell, cube_id(unwrap(cell).replace("\\", "/")))
        return next((index[s(name)] for s, index in indexes for name in names if s(name) in index), [])

    return [named_by(row[column]) for row in table.rows]


def find_id_column(table: Table, ids: Sequence[str], taken: Collection[int]) -> int:
    """Return the column that names the cubes; `taken` are columns with another use."""
    found = {c: _candidates(table, c, ids) for c in range(len(table.header)) if c not in taken}
    counts = {c: len({cubes[0] for cubes in rows if cubes}) for c, rows in found.items()}
    titled = [c for c in found if ID_TITLE.search(table.header[c])]
    pool = [c for c in titled if counts[c]]
    if not pool:
        # A row counter or a plot number can match numbered files by chance. So a column that is not
        # titled like an id must name most cubes, and plain numbers need a title and no such rival.
        for c in found:
            by_chance = all(row[c].isdecimal() and row[c][0] != "0" or row[c] == "0" for row in table.rows)
            suspect = by_chance and (titled or not table.header[c])
            if 2 * counts[c] > min(len(ids), len(table.rows)) and not suspect:
                pool.append(c)
    if not pool:
        example = f" Column {table.header[titled[0]]!r} starts with {table.rows[0][titled[0]]!r}." if titled else ""
        raise NoMatch(
            f"No column of {table.path} holds the cubes' ids, which are the names of their files or folders: "
            f"{some(ids, 3)}.{example} Correct the ids, or name the `id_column` among {some(table.header, 40)}."
            + "".join(f" {note}" for note in table.notes)
        )
    best = max(pool, key=counts.__getitem__)
    rivals = [c for c in pool if 2 * counts[c] > counts[best] and found[c] != found[best]]
    if rivals:
        titles = [table.header[c] for c in (best, *rivals)]
        raise ValueError(f"In {table.path}, {some(titles)} could each hold the ids. Name the `id_column`.")
    return best


def match_rows(table: Table, column: int, ids: Sequence[str], used: Collection[int]) -> dict[int, int]:
    """Return the row of each cube that has one, by the cube's position in `ids`.

    The rows under a merged id count as one if they agree in the `used` columns.
    """
    rows: dict[int, int] = {}
    repeats = []
    for row, cubes in enumerate(_candidates(table, column, ids)):
        cell, line = table.rows[row][column], table.lines[row]
        if len(cubes) > 1:
            names = [ids[cube] for cube in cubes]
            raise ValueError(f"{table.path}, line {line}: the id {cell!r} could mean any of {some(names)}.")
        if cubes and (first := rows.setdefault(cubes[0], row)) != row:
            if (line, column) in table.merged and all(table.rows[row][c] in ("", table.rows[first][c]) for c in used):
                continue
            repeats.append(f"{cell} (lines {table.lines[first]} and {line})")
    if repeats:
        raise ValueError(f"{table.path} has duplicate ids: {some(repeats)}. Keep one row for each cube.")
    if not rows:
        raise NoMatch(
            f"No id in column {table.header[column]!r} of {table.path} matches a cube. The column has "
            f"{some([row[column] for row in table.rows], 3)}; the cubes are {some(ids, 3)}."
        )
    return rows


def _unmatched(table: Table, column: int, ids: Sequence[str], row_of: Mapping[int, int]) -> list[str]:
    notes, used = [], set(row_of.values())
    if missing := [name for cube, name in enumerate(ids) if cube not in row_of]:
        notes.append(f"{counted(len(missing), 'cube')} left out, with no row in {table.path}: {some(missing)}.")
    matched = {table.rows[row][column] for row in used}
    spare = [
        row[column] or f"line {table.lines[i]}"
        for i, row in enumerate(table.rows)
        if i not in used and not ((table.lines[i], column) in table.merged and row[column] in matched)
    ]
    if spare:
        notes.append(f"{counted(len(spare), 'row')} of {table.path} left out, matching no cube: {some(spare)}.")
    return notes


def joined_labels(
    source: Any,
    ids: Sequence[str],
    targets: Any = (),
    *,
    one_hot: Any = None,
    id_column: Any = None,
    sheet: Any = None,
    encoding: Any = None,
    decimal: Any = None,
    **rest: Any,
) -> Any:
    wanted = Columns([targets] if isinstance(targets, str) else targets, one_hot or {}, **rest)
    if isinstance(source, Table):
        return read_labels(source, dict(enumerate(range(len(ids)))), ids, wanted, "cube")
    table = read_table(source, [*wanted.names, *filter(None, [id_column])], Dialect(sheet, encoding, decimal))
    taken = {table.find(name) for name in (*wanted.outcomes, *wanted.covariates)}
    column = table.find(id_column) if id_column else find_id_column(table, ids, taken)
    row_of = match_rows(table, column, ids, set(map(table.find, wanted.names)))
    labels = read_labels(table, row_of, ids, wanted, "cube")
    labels.notes[:0] = _unmatched(table, column, ids, row_of)
    return labels
