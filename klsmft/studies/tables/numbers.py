"""Numbers as they stand in the cells of a table, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from klsmft.errors import InputError

UNCALCULATED = "=formula"
"""Stands for a workbook's formula whose result is not stored."""

_TYPOGRAPHY = str.maketrans("−–\u00a0\u2009\u202f’dD", "--   'ee")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+)"
    fraction = rf"[{decimal}][0-9]+"
    return re.compile(rf"[-+]?(?:{whole}(?:{fraction}|\.)?|{fraction})(?:[eE][-+]?[0-9]+)?(?: ?%)?")


_PLAIN = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]+)?")  # most cells are so, and need no translation
_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '%"), ",": str.maketrans(",", ".", ". '%")}


def to_number(cell: str, decimal: str) -> float:
    """The value of a cell, or NaN if it is no finite number with this decimal mark.

    >>> to_number("1.234,5", ","), to_number("1,234.5", "."), to_number("30%", ".")
    (1234.5, 1234.5, 0.3)
    """
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.translate(_TYPOGRAPHY)
    if not _NUMBER[decimal].fullmatch(cell):
        return math.nan
    value = float(cell.translate(_TO_PYTHON[decimal])) / (100 if cell.endswith("%") else 1)
    return value if math.isfinite(value) else math.nan


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either mark, or a formula that would give one."""
    if _PLAIN.fullmatch(cell) or cell == UNCALCULATED:
        return True
    return any(not math.isnan(to_number(cell, decimal)) for decimal in ".,")


def decimal_mark(
    cells: Iterable[str], delimiter: str, option: str = "--decimal", padded: bool = False
) -> str:
    """The decimal mark that most cells need. If only doubtful cells have one, the user is asked.

    1,234 could have either mark. So could 1.234, unless the delimiter is a comma. With ``padded``
    the point is also taken as decimal if no cell is a whole number and the delimiter is no
    semicolon, since a program may print every number with three decimals.
    """
    votes = {".": 0, ",": 0}
    doubtful, whole = {}, False
    for cell in cells:
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if math.isnan(point) != math.isnan(comma):
            votes["," if math.isnan(point) else "."] += 1
        elif point != comma and not math.isnan(point):
            doubtful["," in cell] = (cell, point, comma)
        else:
            whole |= point == comma
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    plain = delimiter == "," or (padded and delimiter != ";" and not whole)
    if True in doubtful or (doubtful and not plain):
        cell, point, comma = doubtful[max(doubtful)]
        raise InputError(
            f"{cell!r} could be {point:g} or {comma:g}, and no other cell settles it: "
            f"state the decimal mark ({option} . or {option} ,)"
        )
    return "."
