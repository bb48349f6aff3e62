"""Measured data, from a table as people and spreadsheets save it."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from klsmft.errors import InputError, unknown_name
from klsmft.files import PathLike, read_text
from klsmft.studies.tables.columns import bare_name, error_column, find_column, matching_columns
from klsmft.studies.tables.numbers import decimal_mark, is_number, to_number
from klsmft.studies.tables.rows import (
    DELIMITERS,
    MISSING,
    SUMMARIES,
    Row,
    guess_delimiter,
    split_rows,
)

MAX_BYTES = 100_000_000

Columns = Mapping[str, str | int | None]


@dataclass(frozen=True, eq=False)
class Table(Mapping[str, np.ndarray]):
    """Columns of numbers by their role: ``table["density"]``, ``table["flux"]``, ..."""

    _values: Mapping[str, np.ndarray]
    headings: Mapping[str, str]
    """What the file calls each column."""
    lines: np.ndarray
    """The line of the file that each row stands on."""
    skipped: Mapping[int, str]
    """For every other line that is not empty, why it gave no row."""

    def __getitem__(self, role: str) -> np.ndarray:
        return self._values[role]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        columns = ", ".join(f"{role} from {name!r}" for role, name in self.headings.items())
        return f"{len(self.lines):,} rows: {columns}"


def read_table(
    path: PathLike,
    columns: Columns | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_invalid: bool = False,
) -> Table:
    """Read the density, the flux and, if there is such a column, the flux's error.

    Args:
        columns: for a role, its heading or its number from 1, as in ``{"flux": "Q", "E": 4}``.
            Any further role is read too, and one given as None is left out.
        delimiter: ``"comma"``, ``"semicolon"``, ``"tab"``, ``"space"`` or the character.
        decimal: ``"."`` or ``","``. Like the delimiter and the encoding, it is found if not given.
        skip_invalid: leave out, with a warning, rows that lack a number, instead of refusing them.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    delimiter = {**DELIMITERS, "\\t": "\t"}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise unknown_name("delimiter", delimiter, DELIMITERS)
    lines = read_text(path, MAX_BYTES, encoding).split("\n")
    try:
        delimiter = delimiter or guess_delimiter(lines)
        table, invalid = _read(lines, columns or {}, delimiter, decimal)
        if invalid:
            first = min(invalid)
            more = f" (and {len(invalid) - 1:,} more such lines)" * (len(invalid) > 1)
            complaint = f"line {first}: {invalid[first]}{more}"
            if not skip_invalid or not len(table.lines):
                raise InputError(f"{complaint}; mend that, or leave it out with --skip-invalid")
            warnings.warn(f"{path}: left out {complaint}", stacklevel=2)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return table


def _read(
    lines: list[str], columns: Columns, delimiter: str, decimal: str | None
) -> tuple[Table, dict[int, str]]:
    """The table, and what is wrong with each row that should have been in it."""
    wanted = {role: None for role in ("density", "flux") if role not in columns}
    roles = {**wanted, **{role: name for role, name in columns.items() if name is not None}}
    rows = split_rows(lines, delimiter)
    top = list(itertools.islice(rows, 1000))
    while not any(row.is_data for row in top) and (more := list(itertools.islice(rows, len(top)))):
        top += more
    header = _header(top, roles)
    places = _places(header, roles, find_error="error" not in columns)

    skipped: dict[int, str] = {}
    invalid: dict[int, str] = {}
    numbers: list[int] = []
    cells: dict[str, list[str]] = {role: [] for role in places}
    for row in itertools.chain(top, rows):
        if reason := _not_data(row, header, places, first=not numbers and not invalid):
            skipped[row.line] = reason
        elif fault := _misshapen(row, header, places, delimiter):
            invalid[row.line] = fault
        else:
            numbers.append(row.line)
            for role, place in places.items():
                cells[role].append(row.cells[place])

    distinct = dict.fromkeys(itertools.chain(*cells.values()))
    decimal = decimal or decimal_mark(distinct, delimiter)
    parsed = {cell: to_number(cell, decimal) for cell in distinct}
    values = {role: np.array([parsed[cell] for cell in texts]) for role, texts in cells.items()}
    good = np.ones(len(numbers), bool)
    for role, column in values.items():
        good &= ~np.isnan(column)
        for index in np.flatnonzero(np.isnan(column)):
            invalid.setdefault(numbers[index], _no_number(role, cells[role][index], decimal))
    headings = {role: header.cells[i] or f"column {i + 1}" for role, i in places.items()}
    kept = {role: column[good] for role, column in values.items()}
    reasons = dict(sorted((skipped | invalid).items()))
    return Table(kept, headings, np.array(numbers, int)[good], reasons), invalid


def _header(top: list[Row], roles: Columns) -> Row:
    """The row of headings; where there is none, empty headings just above the data."""
    data = [row for row in top if row.is_data]
    if not data:
        raise InputError("no line holds two numbers")
    widths = [len(row.cells) for row in data]
    width = max(set(widths), key=lambda count: (widths.count(count), count))
    start = next(row.line for row in data if len(row.cells) == width)
    above = [row for row in top if row.line < start and not row.is_data]
    by_name = {role: name for role, name in roles.items() if not str(name).isdigit()}

    def likeness(row: Row) -> tuple[int, bool, bool, int]:
        named = sum(bool(matching_columns(row.cells, *role)) for role in by_name.items())
        words = not any(map(is_number, row.cells)) and sum(map(bool, row.cells)) > 1
        fits = words and len(row.cells) == width
        return named if words else 0, fits, not row.is_comment, row.line

    best = max(above, key=likeness, default=None)
    if best and (likeness(best)[0] >= 2 or likeness(best)[1]):
        return best
    first = next(row for row in top if not row.is_comment and any(map(is_number, row.cells)))
    return Row(first.line - 1 if len(first.cells) == width else start - 1, [""] * width, False)


def _places(header: Row, roles: Columns, find_error: bool) -> dict[str, int]:
    if header.cells == ["", ""] and roles == {"density": None, "flux": None}:
        roles = {"density": 1, "flux": 2}
    places = {role: find_column(header.cells, role, name) for role, name in roles.items()}
    for one, other in itertools.combinations(places, 2):
        if places[one] == places[other]:
            raise InputError(f"column {places[one] + 1} cannot be both the {one} and the {other}")
    if find_error and "flux" in places and "weight" not in places:
        error = error_column(header.cells, places["flux"])
        if error is not None and error not in places.values():
            places["error"] = error
    return places


def _not_data(row: Row, header: Row, places: Mapping[str, int], first: bool) -> str | None:
    if row.cells == header.cells:
        return "headings"
    if row.is_comment:
        return "comment"
    if row.line <= header.line:
        return "title"
    if first and not any(map(is_number, row.cells)):
        used = [row.cells[place] for place in places.values() if place < len(row.cells)]
        if any(used) and MISSING.isdisjoint(map(bare_name, used)):
            return "units"
    return None


def _misshapen(row: Row, header: Row, places: Mapping[str, int], delimiter: str) -> str | None:
    count, width = len(row.cells), len(header.cells)
    # Between spaces an empty cell leaves no trace, and would shift the others.
    least = width if delimiter == " " else max(places.values()) + 1
    if count < least or any(row.cells[width:]):
        return f"it has {count} cells, and the table {width} columns"
    if row.cells[0].casefold().rstrip(":") in SUMMARIES:
        return f"{row.cells[0]!r} marks a summary, not a measurement"
    return None


def _no_number(role: str, cell: str, decimal: str) -> str:
    if is_number(cell):
        return f"the {role} is {cell!r:.40}, but the decimal mark is {decimal!r}"
    return f"the {role} is {cell!r:.40}, not a number" if cell else f"the {role} is missing"
