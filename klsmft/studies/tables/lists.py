"""Tables in which every row counts, such as a rate for each site. Nothing is skipped quietly."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError
from klsmft.studies.tables.columns import bare_name, find_column, matching_columns
from klsmft.studies.tables.faults import is_sum_of_the_rest, misshapen, summary_mark
from klsmft.studies.tables.headings import refitted
from klsmft.studies.tables.numbers import decimal_mark, is_number, to_number
from klsmft.studies.tables.rows import COMMENT, DELIMITERS, MISSING, Row, split_rows
from klsmft.studies.tables.source import Source

_COUNTERS = {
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

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def values(self, columns: list[int], gaps: bool = False) -> np.ndarray:
        """``[row, column]``. With ``gaps``, an empty cell or an NA is NaN, and not refused."""
        cells = [[row.cells[k] for k in columns] for row in self.rows]
        distinct = dict.fromkeys(itertools.chain(*cells))
        option, padded = _DECIMAL[self.what], self.what == "rate"
        decimal = self.decimal or decimal_mark(distinct, self.delimiter, option, padded)
        parsed = {cell: to_number(cell, decimal) for cell in distinct}
        values = np.array([[parsed[cell] for cell in row] for row in cells])
        for k, column in np.argwhere(np.isnan(values)):
            if not (gaps and is_gap(cells[k][column])):
                where = f"{self.place} {self.rows[k].line}"
                raise InputError(
                    f"{where}: the {self.what} is {cells[k][column]!r:.40}, not a number"
                )
        if (
            len(self.headings) > 1
            and is_sum_of_the_rest(values, self.rows[-1])
            and self._unlike_the_rest()
        ):
            raise InputError(f"{self.place} {self.rows[-1].line}: it is the sum of those before it")
        return values

    def numbers(self, wanted: str | int | None) -> np.ndarray:
        """The rates: in the column that is wanted, or else in the one that can be meant."""
        likely = self.numeric()
        if (
            wanted is None
            and len(likely) == 1
            and not matching_columns(self.headings, "rate", None)
        ):
            return self.values(likely)[:, 0]
        return self.values([find_column(self.headings, "rate", wanted)])[:, 0]

    def numeric(self) -> list[int]:
        """The columns that hold numbers, other than those of the sites if there are any."""
        found = [k for k in range(len(self.headings)) if any(map(is_number, self.cells(k)))]
        counters = self.counters()
        return [k for k in found if k not in counters] or found

    def check_order(self, counters: list[int] | None = None) -> None:
        """Refuse a gap or a jump in a column that numbers the sites."""
        for place in self.counters() if counters is None else counters:
            for earlier, row in itertools.pairwise(self.rows):
                if _count(row.cells[place]) != _count(earlier.cells[place]) + 1:
                    raise InputError(
                        f"{self.place} {row.line}: site {row.cells[place]!r:.20} follows "
                        f"{earlier.cells[place]!r:.20}, but the rows must be the sites in order"
                    )

    def counters(self) -> list[int]:
        """The columns that are called so; or a first one, of several, that mostly counts up."""
        named = [k for k, heading in enumerate(self.headings) if bare_name(heading) in _COUNTERS]
        steps = np.diff(list(map(_count, self.cells(0))))
        counts = len(self.headings) > 1 and (steps == 1).sum() > len(steps) / 2
        return named or [0] * int(counts)

    def _unlike_the_rest(self) -> bool:
        """Whether the last row's label is of another length than all others, as an empty one is."""
        *others, last = map(len, self.cells(0))
        return last not in others


_DECIMAL = {"rate": "--rate-decimal", "value": "--decimal"}


def _count(cell: str) -> float:
    """A site's number, which may have a mark between its thousands."""
    return to_number(cell, "," if re.fullmatch(r"[1-9]\d*\.(?!000)\d{3}|\d+,0{1,2}", cell) else ".")


def is_gap(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return not is_number(cell) and bare_name(cell) in {*MISSING, ""} - {"inf"}


def listing_of(
    source: Source, decimal: str | None, what: str = "rate", across: bool | None = None
) -> Listing:
    """Headings are the last line before the first number.

    ``across`` says that the sites run along the lines. By default they do if that is much longer.
    """
    delimiter = source.delimiter or _delimiter(source.lines, decimal, _DECIMAL[what])
    every = list(split_rows(source.lines, delimiter))
    start = _first_data(every)
    rows, place = [row for row in every[start:] if not row.is_comment], "line"
    width = max(k for k, cell in enumerate(rows[0].cells, 1) if cell)
    above = refitted(every[:start][-200:], rows, delimiter)
    if across is None:
        headed = any(
            sum(map(bool, row.cells)) > max(width / 2, 1)
            for row in above
            if len(row.cells) == len(rows[0].cells)
        )
        lone = len(rows) == 1 and all(map(is_number, rows[0].cells[1:width])) and width > 1
        lone &= width > 2 or is_number(rows[0].cells[0])
        across = not headed and (lone or (what == "value" and width >= 4 * len(rows)))
    if across:
        every, place = _transposed(rows), "column"
        start = _first_data(every)
        above, rows, width = every[:start], every[start:], len(rows)
    headings = _headings(above, width, f"{place} {{}}: the {what} is missing")
    width = max(width, len(headings))
    _check_rows(rows, width, delimiter, {row.line for row in every}, what)
    padded = [row._replace(cells=(row.cells + [""] * width)[:width]) for row in rows]
    return Listing(headings or [""] * width, padded, delimiter, decimal, what, place)


def _first_data(rows: list[Row]) -> int:
    """The first row with a number, but for headings that are numbers: ``site, 1, 2``."""
    for k, row in enumerate(rows):
        if _holds_number(row) and bare_name(row.cells[0]) not in _COUNTERS:
            return k
        if _holds_number(row) and len(row.cells) > len(rows):
            return k
    raise InputError("it holds no number")


def _transposed(rows: list[Row]) -> list[Row]:
    width = max(k for row in rows for k, cell in enumerate(row.cells, 1) if cell)
    for row in (row for row in rows if len(row.cells) < width):
        raise InputError(f"line {row.line}: it has {len(row.cells)} cells, and another has {width}")
    return [Row(k + 1, [row.cells[k] for row in rows], False) for k in range(width)]


def _headings(above: list[Row], width: int, missing: str) -> list[str]:
    """From the rows before the first number, none of which may be a site that lacks its rate."""
    whole = [row for row in above if len(row.cells) >= width and "sep=" not in row.cells[0]]
    whole = [row for row in whole if not row.is_comment or len(row.cells) == width]
    named = [
        row
        for row in whole
        if any(matching_columns(row.cells, role, None) for role in ("rate", "profile"))
    ]
    header = next(reversed(named or whole), None)
    for row in (row for row in above if not row.is_comment):
        late = header is not None and row.line > header.line
        is_unit = all(re.search(r"^-?$|[/(\[⁻]|-1|^per |^Hz$", cell) for cell in row.cells)
        is_site = any(
            bare_name(cell) in MISSING - {"n"} or re.fullmatch(r"#.*|[ACGTU]{3}", cell)
            for cell in row.cells
        )
        is_site |= (
            row is header and not named and bool(re.search(r"^$|\d[.,]\d", row.cells[width - 1]))
        )
        if is_site or (late and not is_unit):
            raise InputError(missing.format(row.line))
    return header.cells if header else []


def _check_rows(rows: list[Row], width: int, delimiter: str, used: set[int], what: str) -> None:
    shortest = min(len(row.cells) for row in rows)
    numeric = [k for k, cell in enumerate(rows[0].cells[:shortest]) if is_number(cell)] or [0]
    for row in rows:
        if fault := misshapen(row, width, shortest, numeric, delimiter):
            raise InputError(f"line {row.line}: {fault}")
        if what == "value" and len(row.cells) < width and not _holds_number(row):
            raise InputError(f"line {row.line}: {row.text!r:.40} is no site")
        if len(rows) > 1 and (mark := summary_mark(row)):
            raise InputError(f"line {row.line}: {mark!r} marks a summary, not a site")
    # In a single column an empty line is an empty cell, unless the file is double-spaced.
    gaps = [
        a.line + 1 for a, b in itertools.pairwise(rows) if not used >= set(range(a.line, b.line))
    ]
    if width == 1 and 0 < len(gaps) < len(rows) - 1:
        raise InputError(f"line {gaps[0]}: the {what} is missing")


def _holds_number(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def _delimiter(lines: list[str], decimal: str | None, option: str) -> str:
    """The first that parts most lines of numbers. A comma does so only if it is no decimal mark."""
    texts = [line.strip(" ") for line in lines[:500] if line.strip() and not COMMENT.match(line)]
    for mark in DELIMITERS.values():
        rows = [row for row in split_rows(texts, mark) if _holds_number(row)]
        if (
            not rows
            or sum(len(row.cells) > 1 for row in rows)
            < sum(bool(re.search(r"\d", t)) for t in texts) / 2
        ):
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
