"""Rows that hold numbers, and yet are no measurement."""

import re
from collections.abc import Sequence

import numpy as np

from klsmft.studies.tables.columns import bare_name
from klsmft.studies.tables.numbers import is_number
from klsmft.studies.tables.rows import Row

_SUMMARY = re.compile(
    r"(?:\w+ ){0,2}(?:sub)?totale?s?(?: \w+){0,2}|(?:overall |grand |weighted |column )?"
    r"(?:sum|summe|somme|mean|average|avg|median|overall|gesamt\w*|mittelwert|moyenne|σ|"
    r"st(?:andar)?d? ?dev(?:iation)?|std)(?: (?:of|over) .*| values?)?"
)
_NUMBER_WITH_COMMA = re.compile(r"[-+]?[0-9]{1,3},[0-9]{3}(?:\.[0-9]+)?|[-+]?0,[0-9]+")


def summary_mark(row: Row) -> str | None:
    """The label, before the row's first number, that calls it a total or a mean."""
    for cell in row.cells:
        if cell[:1].isdigit() and is_number(cell):
            break
        if _SUMMARY.fullmatch(bare_name(cell)):
            return cell
    return None


def is_sum_of_the_rest(values: np.ndarray, last: Row) -> bool:
    """Whether the last of ``values[row, column]`` is a total, under a label of any kind or none."""
    labelled = not is_number(last.cells[0])
    return (
        labelled and len(values) > 3 and np.allclose(np.nansum(values[:-1], 0), values[-1], 1e-6, 0)
    )


def cut_number(row: Row, used: Sequence[int]) -> str | None:
    """A number such as 1,250 that its own comma may have cut into two cells, or None."""
    cells, last = row.cells, max(used)
    for k in range(min(last + 1, len(cells) - 1)):
        if _NUMBER_WITH_COMMA.fullmatch(whole := ",".join(cells[k : k + 2])):
            mended = [*cells[:k], whole, *cells[k + 2 :], *[""] * last]
            if all(is_number(mended[place]) for place in used):
                return whole
    return None


def misshapen(
    row: Row, width: int, shortest: int, used: Sequence[int], delimiter: str
) -> str | None:
    """Why a row's cells may not stand under their headings, or None if they do.

    ``shortest`` is the least number of cells in any row, and ``used`` the columns that are read.
    """
    count = len(row.cells)
    # Between spaces an empty cell leaves no trace, and would shift the others.
    least = width if delimiter == " " else max(used) + 1
    fault = f"it has {count} cells, and the table {width} columns"
    if count < least or any(row.cells[width:]):
        return fault
    if delimiter == "," and count > min(width, shortest) and (cut := cut_number(row, used)):
        fault = fault if count > width else f"it has {count} cells, and others {shortest}"
        return f"{fault}: if {cut} is one number, it needs quotes"
    return None
