"""Measured data, from a table as people and spreadsheets save it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from klsmft.errors import InputError, naming, warn
from klsmft.files import PathLike
from klsmft.studies.tables.columns import bare_name, find_column, matching_columns, quantities_in
from klsmft.studies.tables.empty_rows import has_cells
from klsmft.studies.tables.errors import Column, absolute_errors, error_column
from klsmft.studies.tables.faults import is_sum_of_the_rest, misshapen, summary_mark
from klsmft.studies.tables.headings import is_unit, refitted
from klsmft.studies.tables.messages import named_lines
from klsmft.studies.tables.missing import MISSING, is_na, no_number
from klsmft.studies.tables.numbers import UNCALCULATED, decimal_mark, is_number, to_number
from klsmft.studies.tables.rows import Row, guess_delimiter, split_rows
from klsmft.studies.tables.source import Source, read_source

Columns = Mapping[str, str | int | None]


@dataclass(frozen=True, eq=False)
class Table(Mapping[str, np.ndarray]):
    """The result of `read_table`, a read-only mapping from each role to its column of numbers.

    The columns are ``table["density"]``, ``table["flux"]``, ``table["error"]`` if the file has
    errors, and any others that were asked for.

    Attributes:
        headings: for each role, what the file calls its column.
        lines: for each row, the line of the file that it stands on, from 1.
        skipped: for every other line that is not blank, by its number, why it gave no row.
    """

    _values: Mapping[str, np.ndarray]
    headings: Mapping[str, str]
    lines: np.ndarray
    skipped: Mapping[int, str]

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
    sheet: str | int | None = None,
) -> Table:
    r"""Read measured densities and fluxes, with the fluxes' errors if there is such a column.

    The columns are found by their headings. Two without headings are the density and the flux. A
    table with a speed and no flux gives flux = density × speed, with a warning. The delimiter, the
    decimal mark and the encoding are worked out from the file, unless they are given.

    Args:
        path: a text file or a workbook, which may be packed by gzip.
        columns: for a role, its heading or its number from 1, as in ``{"flux": "Q", "E": 4}``. Any
            further role is read too, and one given as None is left out.
        delimiter: ``"comma"``, ``"semicolon"``, ``"tab"``, ``"bar"``, ``"space"`` or a character.
        decimal: the decimal mark, ``"."`` or ``","``.
        encoding: the text's encoding, such as ``"cp1251"``.
        skip_invalid: leave out rows that lack a number, with a warning, instead of refusing them.
        sheet: the sheet of a workbook, by its name or its number from 1.

    Returns:
        A `Table`, with an array for each role. Errors that the file gives in per cent, or as
        relative, are converted to the unit of the flux.

    Raises:
        InputError: if a row is invalid, or the file can be read in more than one way. The message
            names the line, or the option that settles it.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "data.csv")
        ...     _ = path.write_text("Density;Flow (1/s)\n0,2;0,16\n0,5;0,25\n")
        ...     table = read_table(path)
        >>> print(table["density"], table["flux"])
        [0.2 0.5] [0.16 0.25]
    """
    with naming(path):
        source = read_source(path, delimiter, decimal, encoding, sheet)
        table, invalid = _read(source, columns or {}, decimal)
        if invalid:
            first = min(invalid)
            more = f" (and {len(invalid) - 1:,} more such lines)" * (len(invalid) > 1)
            complaint = f"line {first}: {invalid[first]}{more}"
            if not skip_invalid or not len(table.lines):
                raise InputError(f"{complaint}; mend that, or leave it out with --skip-invalid")
            warn(f"{path}: left out {complaint}")
    for reason in ("empty", "text"):
        if lines := [line for line, why in table.skipped.items() if why == reason]:
            warn(f"{path}: left out {named_lines(lines)} ({reason}, with no number)")
    if "speed" not in table or "speed" in (columns or {}):
        return table
    warn(f"{path}: no column is called flux, so it is taken to be density × speed")
    return _with_flux_from_speed(table)


def _with_flux_from_speed(table: Table) -> Table:
    values, headings = dict(table), dict(table.headings)
    values["flux"] = values["density"] * values.pop("speed")
    headings["flux"] = f"{headings['density']} × {headings.pop('speed')}"
    if "error" in values:
        values["error"] = values["density"] * values["error"]
    return Table(values, headings, table.lines, table.skipped)


def _read(source: Source, columns: Columns, decimal: str | None) -> tuple[Table, dict[int, str]]:
    """The table, and what is wrong with each row that should have been in it."""
    wanted = {role: None for role in ("density", "flux") if role not in columns}
    roles = {**wanted, **{role: name for role, name in columns.items() if name is not None}}
    delimiter = source.delimiter or guess_delimiter(source.lines)
    rows = list(split_rows(source.lines, delimiter))
    header = _header([row for row in rows if any(row.cells)], roles, delimiter)
    width = len(header.cells)
    rows = [row for row in rows if not row.is_empty or has_cells(row, width, delimiter)]
    places = _places(header, roles, find_error="error" not in columns)
    rows, skipped, invalid = _measurements(rows, header, list(places.values()), delimiter)

    cells = {role: [row.cells[place] for row in rows] for role, place in places.items()}
    distinct = dict.fromkeys(itertools.chain(*cells.values()))
    decimal = decimal or decimal_mark(distinct, delimiter)
    parsed = {cell: to_number(cell, decimal) for cell in distinct}
    values = {role: np.array([parsed[cell] for cell in texts]) for role, texts in cells.items()}
    headings = {role: header.cells[i] or f"column {i + 1}" for role, i in places.items()}
    if "error" in values and rows:
        if "error" not in columns and UNCALCULATED not in cells["error"]:
            _refuse_flags(headings["error"], values["error"])
        if measured := next((role for role in ("flux", "speed") if role in values), None):
            error, of = (Column(headings[k], cells[k], values[k]) for k in ("error", measured))
            values["error"] = absolute_errors(error, of, in_workbook=source.text is None)
    additive = [column for role, column in values.items() if role != "error"]
    if rows and is_sum_of_the_rest(np.transpose(additive), rows[-1]):
        invalid[rows[-1].line] = "it is the sum of the rows above, not a measurement"
    for role, column in values.items():
        for index in np.flatnonzero(np.isnan(column)):
            invalid.setdefault(rows[index].line, _no_number(role, cells[role][index], decimal))
    good = np.array([row.line not in invalid for row in rows], bool)
    kept = {role: column[good] for role, column in values.items()}
    lines = np.array([row.line for row in rows], int)[good]
    return Table(kept, headings, lines, dict(sorted((skipped | invalid).items()))), invalid


def _header(rows: list[Row], roles: Columns, delimiter: str) -> Row:
    """The row of headings; where there is none, empty headings just above the data."""
    data = list(itertools.islice((row for row in rows if row.is_data), 1000))
    if not data:
        raise InputError("no line holds two numbers")
    widths = Counter(len(row.cells) for row in data)
    width = max(widths, key=lambda count: (widths[count], count))
    data = [row for row in data if len(row.cells) == width]
    above = [row for row in rows if row.line < data[0].line and not row.is_data]
    above = [row for row in above if not _is_failed(row)]
    above = refitted(above[:-200][:200] + above[-200:], data, delimiter)
    by_name = {role: name for role, name in roles.items() if not str(name).isdigit()}

    def likeness(row: Row) -> tuple[int, bool, bool, int]:
        named = sum(bool(matching_columns(row.cells, *role)) for role in by_name.items())
        words = not any(map(is_number, row.cells)) and sum(map(bool, row.cells)) > 1
        fits = words and len(row.cells) == width
        return named if words else 0, fits, not row.is_comment, row.line

    best = max(above, key=likeness, default=None)
    if best and (likeness(best)[1] or (likeness(best)[0] >= 2 and delimiter != " ")):
        return best
    if width == 2 and roles == {"density": None, "flux": None}:
        _refuse_hints(above)
    written = (row for row in rows if not row.is_comment)
    first = next(row for row in written if any(map(is_number, row.cells)) or _is_failed(row))
    return Row((first if len(first.cells) == width else data[0]).line - 1, [""] * width, False)


def _is_failed(row: Row) -> bool:
    """Whether at least half of a row's cells are NA or error values. Headings never are."""
    return not row.is_comment and 2 * sum(map(is_na, row.cells)) >= sum(map(bool, row.cells))


def _refuse_hints(above: list[Row]) -> None:
    """Refuse to take two bare columns as density and flux, if a line above suggests otherwise."""
    said: dict[str, int] = {}
    for row in above:
        sides = re.split(r"\b(?:vs|versus|against|function of)\b", row.text[:500], maxsplit=1)
        for role in quantities_in(" ".join(sides[::-1])):
            said.setdefault(role, row.line)
    said.pop("rate", None)
    last = [row for row in above[-1:] if len(re.findall(r"\w/[a-z]|[(\[]", row.text[:500])) > 1]
    if list(said) != ["density", "flux"] and (len(said) > 1 or "speed" in said or last):
        raise InputError(
            f"line {min(said.values(), default=above[-1].line)} may be headings, but does not fit "
            "the columns: say which is which (--density-column 1 --flux-column 2)"
        )


def _places(header: Row, roles: Columns, find_error: bool) -> dict[str, int]:
    """The index of each role's column. The speed stands in for a flux that is missing."""
    if header.cells == ["", ""] and roles == {"density": None, "flux": None}:
        roles = {"density": 1, "flux": 2}
    speed = matching_columns(header.cells, "speed", None)
    if len(speed) == 1 and _lacks_flux(header, roles):
        roles = {"speed" if role == "flux" else role: name for role, name in roles.items()}
    places = {role: find_column(header.cells, role, name) for role, name in roles.items()}
    for one, other in itertools.combinations(places, 2):
        if places[one] == places[other]:
            raise InputError(f"column {places[one] + 1} cannot be both the {one} and the {other}")
    measured = places.get("flux", places.get("speed"))
    if find_error and measured is not None and "weight" not in places:
        others = {*places.values(), *speed} - {measured}
        error = error_column(header.cells, measured, others)
        if error is not None and error not in places.values():
            places["error"] = error
    return places


def _lacks_flux(header: Row, roles: Columns) -> bool:
    """Whether a flux is wanted beside one density, and no column could be it."""
    wanted = "density" in roles and "speed" not in roles and roles.get("flux", "") is None
    symbols = {"j", "q"} & set(map(bare_name, header.cells))
    return wanted and not symbols and not matching_columns(header.cells, "flux", None)


def _measurements(
    rows: list[Row], header: Row, used: list[int], delimiter: str
) -> tuple[list[Row], dict[int, str], dict[int, str]]:
    """The rows to read; why each other line is skipped; and the fault of each invalid one."""
    skipped, invalid, data = {}, {}, list[Row]()
    for row in rows:
        if reason := _not_data(row, header, used, first=not data):
            skipped[row.line] = reason
        else:
            data.append(row)
    shortest = min((len(row.cells) for row in data if len(row.cells) > max(used)), default=0)
    for row in data:
        if fault := misshapen(row, len(header.cells), shortest, used, delimiter):
            invalid[row.line] = fault
    marks = {row.line: mark for row in data if (mark := summary_mark(row))}
    if len(marks) < len(data):  # if every row has one, it only names the statistic
        invalid |= {line: f"{x!r} marks a summary, not a measurement" for line, x in marks.items()}
    return [row for row in data if row.line not in invalid], skipped, invalid


def _not_data(row: Row, header: Row, used: list[int], first: bool) -> str | None:
    """What a row is, if it is no measurement. ``first`` says that none has come before it."""
    if row.is_empty:
        return "empty" if row.line > header.line or not header.text else "title"
    if header.text and (row.cells == header.cells or row.text == header.text):
        return "headings"
    if row.is_comment:
        return "comment"
    if row.line <= header.line:
        return "title"
    if first and not any(map(is_number, row.cells)):
        cells = [row.cells[place] for place in used if place < len(row.cells)]
        if any(cells) and MISSING.isdisjoint(map(bare_name, cells)) and not any(map(is_na, cells)):
            return "units" if any(is_unit(cell) for cell in cells if cell.strip("-")) else "text"
    return None


def _refuse_flags(heading: str, errors: np.ndarray) -> None:
    """Refuse a column called error that seems only to flag the faulty rows."""
    if np.mean(errors > 0) <= 0.5 or set(np.nan_to_num(errors).tolist()) == {0, 1}:
        raise InputError(
            f"column {heading!r:.40} is mostly empty, 0 or 1, so it is hardly the standard error "
            "of the flux: leave it out with --error-column none"
        )


def _no_number(role: str, cell: str, decimal: str) -> str:
    if is_number(cell) and cell != UNCALCULATED:
        return f"the {role} is {cell!r:.40}, but the decimal mark is {decimal!r}"
    return no_number(role, cell)
