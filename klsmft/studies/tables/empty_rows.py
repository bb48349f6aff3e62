"""Which empty rows of a table are sites without a value, and which only space it out.

pandas and spreadsheets write a site without a value as a row of empty cells: ``,`` or ``""``, and
in a single column also as a blank line. Dropping one would shift every later site.
"""

import itertools
import re

from klsmft.studies.tables.columns import bare_name, matching_columns
from klsmft.studies.tables.headings import is_unit
from klsmft.studies.tables.rows import Row
from klsmft.studies.tables.source import Source

# A line that starts as a comment does, but may be a cell: #####, an unknown #ERROR, or #0.25.
_LIKE_A_CELL = re.compile(r"\s*(?:#{3,}|#[^\sa-z,;|]*[^\Wa-z_][^\sa-z,;|]*)(?:$|[,;|\t]| +[-\d#])")


def sort_rows(
    every: list[Row], start: int, source: Source, delimiter: str, across: bool = False
) -> tuple[list[Row], list[Row]]:
    """Split the rows into the sites, and those that are left out though they might be sites.

    ``every[start]`` is the first site that is not empty. Blank lines that end the file, or stand
    among the comments at its top, are in neither list. With ``across``, the rows are the file's
    columns.
    """
    filled = [k for k, row in enumerate(every) if not row.is_empty]
    texts = [k for k in filled if not every[k].is_comment]
    # The sites begin under the headings, or without any under the last comment.
    top = max([k + 1 for k in texts if k < start] or [k + 1 for k in filled if k < start] or [0])
    headed = top > 0 and _is_headings(every[top - 1])
    commented = any(row.is_comment for row in every[max(top - 1, 0) : start])
    lines = [k for k in texts if k >= top - 1]
    double_spaced = len(lines) > 2 and all(b - a == 2 for a, b in itertools.pairwise(lines))
    width = len(every[start].cells)
    blank_is_site = width == 1 and not double_spaced

    sites: list[Row] = []
    left_out = _text_under_headings([every[k] for k in texts if k < start][-2:])
    for k, row in enumerate(every[top:], top):
        if row.is_comment:
            if (k > start or headed) and _LIKE_A_CELL.match(source.lines[row.line - 1]):
                left_out.append(row)
            continue
        if not row.is_empty:
            # A dash under each of several headings says that they have no units.
            is_site = not (k == start and headed and width > 1 and set(row.cells) == {"-"})
        elif not has_cells(row, width, delimiter):
            if k > texts[-1] or (k < start and commented):
                continue
            is_site = blank_is_site and (k > start or headed)
        elif k < start:  # a sheet may start at any column, or have space under its title
            is_site = source.text is not None or (not across and (headed or top == 0))
        else:  # a line may end in a delimiter, and a closing comment have space above it
            is_site = k < texts[-1] or (not across and k > filled[-1])
        (sites if is_site else left_out).append(row)
    return sites, left_out


def has_cells(row: Row, width: int, delimiter: str) -> bool:
    """Whether an empty row was written with delimiters or quotes, and is not just a blank line."""
    if row.text.strip():
        return True
    return width > 1 and (row.text == " " * (width - 1) if delimiter == " " else len(row.cells) > 1)


def names_the_values(row: Row) -> bool:
    """Whether a cell is a usual heading of rates or of a profile."""
    return any(matching_columns(row.cells, role, None) for role in ("rate", "profile"))


def _text_under_headings(last_two: list[Row]) -> list[Row]:
    """The second of two rows of text, if it may be a first site with a spoiled value."""
    if len(last_two) < 2 or not _is_headings(last_two[0]):
        return []
    second = last_two[1]
    return [] if names_the_values(second) or all(map(is_unit, second.cells)) else [second]


def _is_headings(row: Row) -> bool:
    """Whether a row looks like headings, and not like a title.

    It does if it has several cells, or one word, or two words that name the quantity.
    """
    cells = [cell for cell in row.cells if cell]
    words = len(bare_name(" ".join(cells)).split())
    return not row.is_comment and (len(cells) > 1 or words <= (2 if names_the_values(row) else 1))
