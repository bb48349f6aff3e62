"""Cells that hold no value: empty ones, NA, and the error values of spreadsheets."""

import re

from klsmft.studies.tables.columns import bare_name
from klsmft.studies.tables.numbers import UNCALCULATED, is_number

MISSING = {"na", "n a", "n", "nan", "null", "none", "inf", "missing"}
"""Words for "no value", as `bare_name` gives them. A row with one is data, and not headings."""

ERROR_VALUE = re.compile(
    r"""(?:
        \#[^\sa-zа-я\#,;|]{2,30}[!?]  # capitals and a mark, in any language: #DIV/0!, #¿NOMBRE?
      | \#(?i:N/[ABDV]|I/T|N[AV])!?   # only #N/A and its translations may lack the mark
      | \#(?:YOK|PUUTTUU|SAKNAS|HI.NYZIK|NEDOSTUPN.|NEN._K_DISPOZICI|GETTING_DATA)
      | \#[^\0-\x7f]/[^\0-\x7f]       # #Н/Д or #Δ/Υ, also when read in the wrong code page
      | (?:Err|Fehler):\ ?[57]\d\d    # LibreOffice's numbered errors
    )(?!\w)""",
    re.VERBOSE,
)
"""What a spreadsheet shows where a formula has failed."""

_NOT_AVAILABLE = re.compile(r"(?i)[-<]?(?:na|nan|null|none|missing|n[./] ?[ad]\.?)>?|#{3,}")
_INFINITE = re.compile(r"(?i)[-+−]?(?:inf|infinity|∞)")


def is_na(cell: str) -> bool:
    """Whether a cell spells out that it has no value, as NA and #DIV/0! do."""
    return bool(_NOT_AVAILABLE.fullmatch(cell) or ERROR_VALUE.fullmatch(cell))


def is_infinite(cell: str) -> bool:
    """Whether a cell spells out infinity. Such a cell is refused, and never masked."""
    return bool(_INFINITE.fullmatch(cell))


def lacks_value(cell: str) -> bool:
    """Whether a cell is empty, a dash or an NA. No heading or unit is written so."""
    return not cell.strip("-–—?.*") or is_na(cell)


def is_gap(cell: str) -> bool:
    """Whether a cell that is known to be data may be masked: an NA, or nothing but punctuation."""
    if is_number(cell) or is_infinite(cell):
        return False
    return is_na(cell) or bare_name(cell) in {*MISSING, ""} - {"inf"}


def no_number(what: str, cell: str) -> str:
    """Why a cell gives no number, for a message."""
    if cell == UNCALCULATED:
        return (
            f"the {what} is a formula that was never calculated: open the workbook in a "
            "spreadsheet program, recalculate it and save it"
        )
    if is_infinite(cell):
        return f"the {what} is infinite ({cell}), and must be finite"
    return f"the {what} is {cell!r:.40}, not a number" if cell else f"the {what} is missing"
