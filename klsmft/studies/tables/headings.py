"""Headings that are not written as the rows below them are."""

import re
from collections.abc import Sequence

from klsmft.studies.tables.columns import bare_name, matching_columns
from klsmft.studies.tables.missing import is_na
from klsmft.studies.tables.numbers import is_number
from klsmft.studies.tables.rows import Row

_LEAD = re.compile(r"^\s*(?:columns?|cols?|fields?|format|headings?|variables?)\s*[:=]\s*", re.I)
_NUMBERED = re.compile(
    r"(?:\bcol(?:umn)?\.? ?#?([0-9]{1,3}) ?(?:[-:=)]| is )?|\b([0-9]{1,3}) ?[:=)])\s*", re.I
)
_WITH_UNIT = re.compile(r"\S+(?: (?:in )?(?:\S*[/%]\S*|percent\b|\([^()]*\)|\[[^\[\]]*\]))?")


def refitted(above: Sequence[Row], data: Sequence[Row], delimiter: str) -> list[Row]:
    """The rows above the data, split again where that gives a heading for each column.

    Headings may be separated otherwise than the data, be numbered ("column 1: flux"), have units
    after a space, or lack a cell over the row names. The first such reading that names a quantity
    is taken.
    """
    width, rows = len(data[0].cells), []
    numbered: dict[int, str] = {}
    for row in above:
        text = _LEAD.sub("", row.text[:2000]).strip()
        parts = _NUMBERED.split(text)
        pairs = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
        new = {int(a or b): name.strip(" \t,;") for a, b, name in pairs if not parts[0].strip()}
        numbered |= new
        ways = [
            [numbered.get(place + 1, "") for place in range(width * bool(new))],
            row.cells * (text == row.text.strip()),
            *(re.split(mark, text) for mark in (r"\t|  +", ";", ",")),
            _WITH_UNIT.findall(text),
            ["", *row.cells] * _has_row_names(row, data, delimiter),
        ]
        stripped = ([cell.strip(' "') for cell in way] for way in ways if len(way) == width)
        rows.append(row._replace(cells=next(filter(_names_a_quantity, stripped), row.cells)))
    return rows


def is_unit(cell: str) -> bool:
    """Whether a cell under a heading looks like its unit, and not like a spoiled value.

    >>> [is_unit(cell) for cell in ("1/s", "[-]", "1/2", "5 (approx.)", "#DIV/0!")]
    [True, True, False, False, False]
    """
    like_a_value = re.search(r"^[=#]|\d[.,]\d|^\d+ ?[(\[]|^(?!\W1\W$)\W*\d[\W\d]*$", cell)
    like_a_unit = re.search(r"^-?$|[/(\[⁻]|-1|^per |^Hz$", cell)
    return bool(like_a_unit) and not like_a_value and not is_na(cell)


def _names_a_quantity(cells: list[str]) -> bool:
    roles = ("density", "flux", "speed", "rate", "profile")
    brief = all(len(bare_name(cell).split()) <= 4 and not is_number(cell) for cell in cells)
    return brief and any(matching_columns(cells, role, None) for role in roles)


def _has_row_names(header: Row, data: Sequence[Row], delimiter: str) -> bool:
    """Whether the first column holds row names, over which R and pandas write no heading."""
    first = data[:20]
    if len(header.cells) != len(first[0].cells) - 1 or not any(row.cells[-1] for row in first):
        return False
    names = [row.cells[0] for row in first]
    quoted = all(
        row.text.lstrip().startswith('"') and row.text.rstrip()[-1] != '"' for row in first
    )
    indented = delimiter == " " and not header.is_comment and header.text.startswith("  ")
    from_zero = indented and names == [str(place) for place in range(len(names))]
    return quoted or from_zero or not any(map(is_number, names))
