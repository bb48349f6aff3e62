"""Tables in which every row counts, such as a rate for each site. Nothing is skipped quietly."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError, warn
from klsmft.files import PathLike
from klsmft.studies.tables.faults import is_sum_of_the_rest
from klsmft.studies.tables.missing import is_gap, is_na, no_number
from klsmft.studies.tables.numbers import UNCALCULATED, decimal_mark, to_number
from klsmft.studies.tables.rows import Row, named_lines

DECIMAL_OPTION = {"rate": "--rate-decimal", "value": "--decimal"}
COUNTERS = {
    "site",
    "position",
    "pos",
    "index",
    "i",
    "codon position",
    "codon index",
    "codon number",
}


class Listing(NamedTuple):
    """Rows of equally many cells."""

    headings: list[str]
    """Empty where there are none."""
    rows: list[Row]
    delimiter: str
    decimal: str | None
    what: str
    """A rate, or a value: what its messages speak of."""
    place: str = "line"
    """What `Row.line` counts."""
    left_out: tuple[str, ...] = ()
    """The lines that were taken for no site, though they might be one, as `warn` names them."""
    layout: str = ""
    """That of the file, if it has no row for each site."""

    def called(self, column: int) -> str:
        """For a message."""
        heading, other = self.headings[column], "line" if self.place == "column" else "column"
        return repr(heading[:40]) if heading else f"{other} {column + 1}"

    def described(self, roles: object) -> str:
        """What was taken from where."""
        return "; ".join(filter(None, [self.layout, str(roles)]))

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def values(self, columns: list[int], gaps: bool = False) -> np.ndarray:
        """``[row, column]``. With ``gaps``, an empty cell or an NA is NaN, and not refused."""
        cells = [[row.cells[k] for k in columns] for row in self.rows]
        distinct = dict.fromkeys(itertools.chain(*cells))
        option, padded = DECIMAL_OPTION[self.what], self.what == "rate"
        decimal = self.decimal or decimal_mark(distinct, self.delimiter, option, padded)
        parsed = {cell: to_number(cell, decimal) for cell in distinct}
        values = np.array([[parsed[cell] for cell in row] for row in cells])
        for k, column in np.argwhere(np.isnan(values)):
            if not (gaps and is_gap(cells[k][column])):
                cell = cells[k][column]
                why = f"the {self.what} is missing ({cell})" if is_na(cell) else None
                why = why or no_number(self.what, cell)
                raise InputError(f"{self.place} {self.rows[k].line}: {why}")
        if (
            len(self.headings) > 1
            and is_sum_of_the_rest(values, self.rows[-1])
            and self._unlike_the_rest()
        ):
            raise InputError(f"{self.place} {self.rows[-1].line}: it is the sum of those before it")
        return values

    def require_calculated(self, columns: Iterable[int], what: str) -> None:
        """Refuse a formula without a result, in columns that are not read as `values`."""
        for column, row in itertools.product(columns, self.rows):
            if row.cells[column] == UNCALCULATED:
                raise InputError(f"{self.place} {row.line}: {no_number(what, UNCALCULATED)}")

    def without_spacers(self, counters: Sequence[int], names: Sequence[int] = ()) -> "Listing":
        """Where columns number the sites or name their gene, they say if a void row is a site.

        It is one if it lies inside a gene and the numbers leave room for it, and then it gets its
        number and names from the row above. Any other only spaces the table out.
        """
        if not counters and not names:
            return self
        runs = [(void, list(run)) for void, run in itertools.groupby(self.rows, _is_void)]
        rows: list[Row] = []
        spacers: list[Row] = []
        for k, (void, run) in enumerate(runs):
            if not void:
                rows += run
            elif 0 < k < len(runs) - 1 and _has_room(rows[-1], runs[k + 1][1][0], counters, names):
                for row in run:
                    known = {c: rows[-1].cells[c] for c in names}
                    known |= {c: f"{whole_number_in(rows[-1].cells[c]) + 1:.0f}" for c in counters}
                    cells = [known.get(c, cell) for c, cell in enumerate(row.cells)]
                    rows.append(row._replace(cells=cells))
            else:
                spacers += run
        return self._replace(rows=rows).without(spacers)

    def without(self, rows: Sequence[Row]) -> "Listing":
        """Leave these rows out, and keep their lines for `warn`."""
        if not (lines := {row.line for row in rows}):
            return self
        return self._replace(
            rows=[row for row in self.rows if row.line not in lines],
            left_out=(*self.left_out, named_lines(sorted(lines), self.place)),
        )

    def warn(self, path: PathLike) -> None:
        """Name the lines on which the number of sites depends, if they could be meant otherwise."""
        if self.left_out:
            warn(
                f"{path}: left out {' and '.join(self.left_out)}, with no {self.what}. If a site "
                f"belongs there, give its {self.what}" + " or NA" * (self.what == "value")
            )
        ends = (itertools.takewhile(_is_void, rows) for rows in (self.rows, self.rows[::-1]))
        doubtful = {row.line for row in itertools.chain(*ends) if not any(map(is_na, row.cells))}
        doubtful |= {row.line for row in self.rows if not row.text}
        if doubtful:
            warn(
                f"{path}: took {named_lines(sorted(doubtful), self.place)}, with no value, as "
                "masked. Delete what is no site, or write NA in what is one"
            )

    def _unlike_the_rest(self) -> bool:
        """Whether the last row's label is of another length than all others, as an empty one is."""
        *others, last = map(len, self.cells(0))
        return last not in others


def _is_void(row: Row) -> bool:
    return row.is_void


def _has_room(before: Row, after: Row, counters: Sequence[int], names: Sequence[int]) -> bool:
    """Whether two rows are of one gene, and their numbers allow a site between them."""
    same = all(before.cells[k] == after.cells[k] for k in names)
    return same and all(
        whole_number_in(after.cells[k]) > whole_number_in(before.cells[k]) + 1 for k in counters
    )


def whole_number_in(cell: str) -> float:
    """A site's number, which may have a mark between its thousands; NaN if it is none."""
    if cell.isascii() and cell.isdigit() and len(cell) < 16:
        return float(cell)
    found = to_number(
        cell, "," if re.fullmatch(r"[1-9]\d*\.(?!000)\d{3}|\d+,0{1,2}", cell) else "."
    )
    return found if found % 1 == 0 else np.nan
