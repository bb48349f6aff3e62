"""Tables in which every row counts, such as a rate for each site. Nothing is skipped quietly."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError, warn
from klsmft.files import PathLike
from klsmft.studies.tables.faults import is_sum_of_the_rest
from klsmft.studies.tables.messages import named_lines
from klsmft.studies.tables.missing import is_gap, is_na, no_number
from klsmft.studies.tables.numbers import UNCALCULATED, decimal_mark, to_number
from klsmft.studies.tables.rows import Row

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
"""The headings, as `bare_name` gives them, of a column that numbers the sites."""


class Listing(NamedTuple):
    """A table with a row for each site or codon. All rows have the same number of cells."""

    headings: list[str]
    """One for each column: an empty string where there is none."""
    rows: list[Row]
    delimiter: str
    decimal: str | None
    what: str
    """"rate", or "value" for a profile. It sets the words of messages, and the options named."""
    place: str = "line"
    """What `Row.line` counts in the file: "line", or "column" if the table was transposed."""
    left_out: tuple[str, ...] = ()
    """Phrases that name the lines which were left out though they might be sites, for `warn`."""
    layout: str = ""
    """The file's own layout in words, if it does not have a row for each site."""

    def called(self, column: int) -> str:
        """A column's name in a message: its heading, or else its number in the file."""
        heading, other = self.headings[column], "line" if self.place == "column" else "column"
        return repr(heading[:40]) if heading else f"{other} {column + 1}"

    def described(self, roles: object) -> str:
        """For a report: the file's layout, and what each column was taken for."""
        return "; ".join(filter(None, [self.layout, str(roles)]))

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def values(self, columns: list[int], gaps: bool = False) -> np.ndarray:
        """The numbers ``[row, column]``. An empty cell or NA is NaN with ``gaps``, else refused."""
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
        may_be_a_total = len(self.headings) > 1 and is_sum_of_the_rest(values, self.rows[-1])
        if may_be_a_total and self._unlike_the_rest():
            raise InputError(f"{self.place} {self.rows[-1].line}: it is the sum of those before it")
        return values

    def require_calculated(self, columns: Iterable[int], what: str) -> None:
        """Refuse a formula without a result, in columns that are not read as `values`."""
        for column, row in itertools.product(columns, self.rows):
            if row.cells[column] == UNCALCULATED:
                raise InputError(f"{self.place} {row.line}: {no_number(what, UNCALCULATED)}")

    def without_spacers(self, counters: Sequence[int], names: Sequence[int] = ()) -> "Listing":
        """Keep a row without values only if the columns of sites and genes show it to be a site.

        ``counters`` are the columns that number the sites, and ``names`` those that name the gene
        or the replicate. The row is a site if it lies inside a gene and the numbers leave room for
        it. It then gets its number and names from the row above. Any other only spaces the table
        out.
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
        """Warn of rows that were left out or masked, if the other reading would shift the sites."""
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
    decimal = "," if re.fullmatch(r"[1-9]\d*\.(?!000)\d{3}|\d+,0{1,2}", cell) else "."
    found = to_number(cell, decimal)
    return found if found % 1 == 0 else np.nan
