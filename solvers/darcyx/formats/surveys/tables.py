"""The reading of a network from a table of stations and a table of the links between them."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.surveys.survey import Column, Survey
from darcyx.formats.tables.cells import stripped_cell
from darcyx.formats.tables.delimited import split_text
from darcyx.formats.tables.headings import unit_hints
from darcyx.formats.tables.layout import holds_workbook, read_table
from darcyx.formats.tables.table import Table
from darcyx.formats.text import is_number, read_text, to_float

_AXIS_HEADINGS = (r"x|east(ing)?", r"y|north(ing)?", r"z|elev(ation)?|alt(itude)?")
_STATION_NAME_HEADING = r"((node|station)[\W_]?)?(id|name|no|nr|number|label)|node|station"
_LINK_END_HEADINGS = (
    r"from|start|source|upstream|(node|station|n)[\W_]?(1|a|from)",
    r"to|end|target|downstream|(node|station|n)[\W_]?(2|b|to)",
)


def read_links(path: Path, sheet: str | int | None) -> Table:
    """Read a table of links, which unlike other tables may hold only names and no numbers."""
    try:
        return read_table(path, sheet)
    except CaseError:
        content = None if holds_workbook(path) else split_text(path.name, read_text(path))
        if content is None or {len(row) for row in content.rows} != {2}:
            raise
    first = tuple(map(stripped_cell, content.rows[0]))
    start = int(all(re.match(pattern, word.lower()) for pattern, word in zip(_LINK_END_HEADINGS, first, strict=True)))
    rows, lines = content.rows[start:], content.lines[start:]
    return Table(path.name, rows, lines, content.separator, ["text"] * 2, first * start, (), True, [], [])


def _find_column(table: Table, pattern: str) -> int | None:
    """Return the column whose heading begins with a word that matches the pattern, or None."""
    columns = range(len(table.kinds) if table.aligned else 0)
    found = [column for column in columns if re.fullmatch(rf"({pattern})([\W_].*|node|station)?", table.word(column))]
    if len(found) > 1:
        raise CaseError(f"{table.name}: {' and '.join(map(table.title, found))} may mean the same; rename one")
    return found[0] if found else None


def _counts_up(table: Table, column: int) -> bool:
    return table.kinds[column] == "number" and bool((np.diff(table.column(column + 1)) == 1).all())


def _station_columns(table: Table) -> tuple[int | None, list[int]]:
    """Return the column of the stations' names, if any, and the columns of their coordinates."""
    x, y, z = (_find_column(table, pattern) for pattern in _AXIS_HEADINGS)
    if (
        z is None
        and (z := _find_column(table, "height")) is not None
        and any(re.match("width|breadth", table.word(i)) for i in range(len(table.kinds)))
    ):
        raise CaseError(
            f"beside a width, {table.title(z)} of {table.name} may be the passage's height or its elevation; head the"
            f" elevations `z`. Its columns are: {table.titles}"
        )
    if x is not None and y is not None:
        name, axes = _find_column(table, _STATION_NAME_HEADING), [x, y] if z is None else [x, y, z]
        return 0 if name is None and table.kinds[0] == "text" and 0 not in axes else name, axes
    width = len(table.kinds)
    named = table.kinds[0] == "text" or (width == 4 and _counts_up(table, 0))
    doubtful = width == 3 and not named and len(table.rows) > 3 and _counts_up(table, 0)
    if table.header or doubtful or width - named not in (2, 3):
        raise CaseError(f"give {table.name} a heading with x, y and perhaps z and id; its columns are: {table.titles}")
    return 0 if named else None, list(range(named, width))


def _link_columns(table: Table) -> list[int]:
    """Return the columns of the two stations of each link."""
    start, end = (_find_column(table, pattern) for pattern in _LINK_END_HEADINGS)
    if start is not None and end is not None:
        return [start, end]
    width = len(table.kinds)
    maybe_numbered = width > 2 and _counts_up(table, 0) and all(word.isdigit() for word in table.words(2))
    if width < 2 or (width > 2 and table.header) or (maybe_numbered and len(table.rows) > 1):
        raise CaseError(f"give {table.name} a heading with `from` and `to`; its columns are: {table.titles}")
    return [0, 1]


def _rows_by_name(stations: Table, name: int | None, words: list[str], account: Account) -> dict[str | float, int]:
    """Return the row of each station, keyed by its name or by its number."""
    if name is None:
        first = 0 if any(is_number(word) and to_float(word) == 0 for word in words) else 1
        account.facts.append(f"stations by their rows, counted from {first}")
        return {float(row + first): row for row in range(len(stations.rows))}
    rows: dict[str | float, int] = {}
    names = stations.words(name)
    for row, word in enumerate(names):
        if rows.setdefault(word, row) != row:
            raise CaseError(f"{stations.place(row)}: the station '{word}' is there twice")
    return rows | {to_float(word): row for row, word in enumerate(names) if is_number(word) and to_float(word) % 1 == 0}


def _unheaded_names(stations: Table, axes: list[int], words: list[str], account: Account) -> int | None:
    """Return the first column if it names each station that the links do, whatever its heading. Warn of any other."""

    def as_keys(names: list[str]) -> set[str | float]:
        return {to_float(name) if is_number(name) else name for name in names}

    linked = as_keys(words)
    for column in (column for column in range(len(stations.kinds)) if column not in axes):
        names = [stripped_cell("".join(row[column : column + 1])) for row in stations.rows]
        if len(set(names)) == len(names) and linked <= as_keys(names):
            if column == 0 and names[0] == "0" and "0" not in words and _counts_up(stations, 0):
                account.warnings.append(
                    f"{stations.title(0)} of {stations.name} counts from 0, but the links are taken"
                    " to count its rows from 1; if it names the stations, head it `id`"
                )
            elif column == 0:
                return column
            elif not (stations.kinds[column] == "number" and _counts_up(stations, column)):
                account.warnings.append(
                    f"{stations.title(column)} of {stations.name} could name its stations, but the links are taken to"
                    " count its rows; if it does, head it `id`"
                )
    return None


def _check_no_link_is_lost(links: Table, names: set[str]) -> None:
    """Raise a CaseError if a link was taken for a heading or a closing remark because its row has no number."""
    for line in (" ".join(links.header), " ".join(links.units), *links.above, *links.skipped):
        if (
            len(named := [word for word in re.split(r"""[\s,;"']+""", line) if word in names and not is_number(word)])
            > 1
        ):
            raise CaseError(f"{links.name}: the link from {named[0]} to {named[1]} lacks a number that the others have")


def read_tables(stations: Table, links: Table, of_stations: Account, of_links: Account) -> Survey:
    """Return the network that a table of stations and a table of links describe."""
    name, axes = _station_columns(stations)
    points = np.column_stack([stations.numbers(column, of_stations) for column in axes])
    if (blank := ~np.isfinite(points).all(axis=1)).any():
        raise CaseError(f"{stations.place(int(blank.argmax()))}: a coordinate is missing")
    if name is not None:
        _check_no_link_is_lost(links, set(stations.words(name)))
    ends = _link_columns(links)
    words = [links.words(column) for column in ends]
    name = _unheaded_names(stations, axes, words[0] + words[1], of_stations) if name is None else name
    rows = _rows_by_name(stations, name, words[0] + words[1], of_links)

    def row_of(link: int, word: str) -> int:
        row = rows.get(word, rows.get(to_float(word)) if is_number(word) else None)
        if row is None:
            raise CaseError(
                f"{links.place(link)}: there is no station '{word}' among the {len(points)} of {stations.name}"
            )
        return row

    pairs = np.array([[row_of(link, word) for link, word in enumerate(side)] for side in words]).T
    stations.describe({"coordinates": axes} | ({} if name is None else {"names": [name]}), of_stations)
    links.describe({"stations": ends}, of_links)

    def between_ends(column: int) -> np.ndarray:
        return np.asarray(stations.numbers(column, of_stations)[pairs].mean(axis=1))

    columns = [
        Column(links.word(i), links.title(i), partial(links.numbers, i, of_links), unit_hints(links, i), i + 1)
        for i in range(len(links.kinds))
        if i not in ends
    ] + [
        Column(stations.word(i), stations.title(i), partial(between_ends, i), unit_hints(stations, i))
        for i in range(len(stations.kinds))
        if i not in (name, *axes)
    ]
    hints = [unit_hints(stations, column) for column in axes]
    return Survey(points, pairs, np.zeros(len(pairs), dtype=int), links.place, columns, hints)
