"""Where the headings and the sites of a `Listing` stand in a file."""

import itertools
import re
import statistics

from klsmft.errors import InputError
from klsmft.studies.tables.columns import bare_name
from klsmft.studies.tables.empty_rows import names_the_values, sort_rows
from klsmft.studies.tables.faults import misshapen, summary_mark
from klsmft.studies.tables.headings import is_unit, refitted
from klsmft.studies.tables.lists import COUNTERS, DECIMAL_OPTION, Listing
from klsmft.studies.tables.messages import named_lines
from klsmft.studies.tables.missing import (
    ERROR_VALUE,
    MISSING,
    is_infinite,
    is_na,
    lacks_value,
    no_number,
)
from klsmft.studies.tables.numbers import is_number
from klsmft.studies.tables.rows import COMMENT, DELIMITERS, Row, split_rows
from klsmft.studies.tables.source import Source


def listing_of(
    source: Source, decimal: str | None, what: str = "rate", across: bool | None = None
) -> Listing:
    """Find the headings and the sites. The headings are the last line before the first site.

    ``what`` is "rate", or "value" for a profile. ``across`` says that the sites run along the
    lines. By default they do if there are no headings, and a single line or (for a profile) lines
    that are four times as long as they are many.
    """
    delimiter = delimiter_of(source, decimal, what)
    every = list(split_rows(source.lines, delimiter))
    start, place = _first_site(every), "line"
    rows = [row for row in every[start:] if not row.is_comment and not row.is_empty]
    numbered = list(itertools.islice(filter(_holds_number, rows), 1000))
    if delimiter == " ":  # an empty cell leaves no trace, so the first row may be short
        usual = max(statistics.multimode(len(row.cells) for row in numbered))
        numbered = [row for row in numbered if len(row.cells) == usual]
    width = min(len(numbered[0].cells), max(map(_filled_width, numbered)))
    above = refitted([row for row in every[:start] if any(row.cells)][-200:], numbered, delimiter)
    sites, left_out = sort_rows(every, start, source, delimiter)
    if across is None:
        across = _runs_across(above, sites, numbered[0], width, what)
    if across:
        left_out += [row for row in sites if row.is_void]
    notes = [named_lines(sorted(row.line for row in left_out))] * bool(left_out)
    if across:
        rows = [row for row in rows if not row.is_void]
        every, place, width = _transposed(rows), "column", len(rows)
        start = _first_site(every)
        above = [row for row in every[:start] if any(row.cells)]
        sites, left_out = sort_rows(every, start, source, delimiter, across=True)
        notes += [named_lines([row.line for row in left_out], place)] * bool(left_out)
    headings = _headings(above, width, place, what)
    width = max(width, len(headings))
    _check_rows([row for row in sites if not row.is_empty], width, delimiter, what)
    padded = [row._replace(cells=(row.cells + [""] * width)[:width]) for row in sites]
    return Listing(headings or [""] * width, padded, delimiter, decimal, what, place, tuple(notes))


def delimiter_of(source: Source, decimal: str | None, what: str) -> str:
    """The delimiter that was stated, or else the one that the lines suggest."""
    return source.delimiter or _delimiter(source.lines, decimal, DECIMAL_OPTION[what])


def _first_number(rows: list[Row]) -> int:
    """The index of the first row with a number, skipping headings such as ``site, 1, 2``."""
    filled = sum(any(row.cells) for row in rows)
    for k, row in enumerate(rows):
        if _holds_number(row) and (
            bare_name(row.cells[0]) not in COUNTERS or len(row.cells) > filled
        ):
            return k
    raise InputError("it holds no number")


def _first_site(rows: list[Row]) -> int:
    """The first row with a number, or an earlier one that has gaps where the others have numbers.

    A label beside empty cells is a site only under headings. Without them it may be a title.
    """
    first = certain = possible = _first_number(rows)
    numeric = {
        column
        for row in itertools.islice(filter(_holds_number, rows[first:]), 1000)
        for column, cell in enumerate(row.cells)
        if is_number(cell)
    }
    for k in reversed(range(first)):
        if (row := rows[k]).is_comment or row.is_empty:
            continue
        cells = [cell for column, cell in enumerate(row.cells) if column in numeric]
        if row.is_void or (all(map(lacks_value, cells)) and any(map(is_na, cells))):
            certain = possible = k
        elif len(cells) < len(numeric):
            break
        elif all(map(lacks_value, cells)) and not all(map(is_unit, row.cells)):
            possible = k
        else:
            return possible if sum(map(bool, row.cells)) > 1 else certain
    return certain


def _runs_across(above: list[Row], rows: list[Row], first: Row, width: int, what: str) -> bool:
    """Whether there are no headings, and one line of numbers or a few long ones."""
    headed = any(
        sum(map(bool, row.cells)) > max(width / 2, 1)
        for row in above
        if len(row.cells) == len(first.cells)
    )
    lone = len(rows) == 1 and sum(map(is_number, first.cells)) > 1
    lone = lone and all(is_number(cell) or lacks_value(cell) for cell in first.cells[1:])
    return not headed and (lone or (what == "value" and width >= 4 * len(rows)))


def _filled_width(row: Row) -> int:
    """The number of cells, up to the last that is not empty."""
    return max(k for k, cell in enumerate(row.cells, 1) if cell)


def _transposed(rows: list[Row]) -> list[Row]:
    width = max(map(_filled_width, rows))
    for row in rows:
        if (count := len(row.cells)) < width:
            raise InputError(f"line {row.line}: it has {count} cells, and another has {width}")
    columns = zip(*(row.cells for row in rows), strict=False)
    return [
        Row(k, list(cells), False, ",".join(cells) or '""') for k, cells in enumerate(columns, 1)
    ]


def _headings(above: list[Row], width: int, place: str, what: str) -> list[str]:
    """The headings, from the rows before the first site; an empty list if there are none.

    A row among them that looks like a site with a spoiled value is refused.
    """
    whole = [row for row in above if len(row.cells) >= width and "sep=" not in row.cells[0]]
    whole = [row for row in whole if not row.is_comment or len(row.cells) == width]
    if any(not row.is_comment and len(row.cells) == width > 1 and _is_words(row) for row in whole):
        whole = [row for row in whole if not row.is_comment]
    named = list(filter(names_the_values, whole))
    header = next(reversed(named or whole), None)
    for row in (row for row in above if not row.is_comment):
        for cell in filter(is_infinite, row.cells):
            raise InputError(f"{place} {row.line}: {no_number(what, cell)}")
        late = header is not None and row.line > header.line
        is_site = any(
            bare_name(cell) in MISSING - {"n"} or re.fullmatch(r"#.*|[ACGTU]{3}", cell)
            for cell in row.cells
        )
        is_site |= (
            row is header
            and not named
            and not _holds_number(row)
            and bool(re.search(r"^$|\d[.,]\d|^=|^\W*\d[\W\d]*$", row.cells[width - 1]))
        )
        if is_site or (late and not all(map(is_unit, row.cells))):
            raise InputError(f"{place} {row.line}: the {what} is missing")
    return header.cells if header else []


def _is_words(row: Row) -> bool:
    return all(re.search(r"[^\W\d]", x) for x in row.cells[1:]) and not all(map(is_unit, row.cells))


def _check_rows(rows: list[Row], width: int, delimiter: str, what: str) -> None:
    """Refuse rows that do not fit the columns, and totals or means."""
    shortest, first = min(len(row.cells) for row in rows), next(filter(_holds_number, rows))
    numeric = [k for k, cell in enumerate(first.cells[:shortest]) if is_number(cell)] or [0]
    for row in rows:
        if fault := misshapen(row, width, shortest, numeric, delimiter):
            raise InputError(f"line {row.line}: {fault}")
        if what == "value" and len(row.cells) < width and not _holds_number(row):
            raise InputError(f"line {row.line}: {row.text!r:.40} is no site")
        if len(rows) > 1 and (mark := summary_mark(row)):
            raise InputError(f"line {row.line}: {mark!r} marks a summary, not a site")


def _holds_number(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def _has_content(line: str) -> bool:
    """Whether a line holds more than gaps, whatever its delimiter is."""
    return not all(map(lacks_value, re.split(r'[\s,;|"]+', line)))


def _delimiter(lines: list[str], decimal: str | None, option: str) -> str:
    """The first delimiter that splits most lines of numbers, and is not their decimal mark."""
    telling = (line.strip(" ") for line in lines if not COMMENT.match(line) and _has_content(line))
    texts = list(itertools.islice(telling, 500))
    with_digits = sum(bool(re.search(r"\d", ERROR_VALUE.sub("", text))) for text in texts)
    for mark in DELIMITERS.values():
        rows = [row for row in split_rows(texts, mark) if _holds_number(row)]
        if not rows or sum(len(row.cells) > 1 for row in rows) < with_digits / 2:
            continue
        if mark != ",":
            return mark
        after_a_label = [re.search(r"\s[-+]?\d+$", row.cells[0]) for row in rows if row.cells[1:]]
        if decimal == "," or all(after_a_label):
            continue
        whole = [is_number(text) for text in texts]
        if all(whole[1:]) and not whole[0] and "," not in texts[0]:  # under a single heading
            continue
        if decimal is None and all(whole):
            raise InputError(
                f"{texts[-1]!r:.40} could be one number or two: state the decimal mark "
                f"({option} . or ,)"
            )
        return mark
    return "\t"
