"""Tables in which every row counts, such as a rate for each site. Nothing is skipped quietly."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError
from klsmft.files import PathLike, read_text
from klsmft.studies.tables.columns import bare_name, find_column, matching_columns
from klsmft.studies.tables.numbers import decimal_mark, is_number, to_number
from klsmft.studies.tables.rows import COMMENT, DELIMITERS, MISSING, SUMMARIES, Row, split_rows
from klsmft.studies.tables.table import MAX_BYTES

_COUNTERS = {"site", "position", "pos", "index", "i"}


class Listing(NamedTuple):
    """Rows of equally many cells."""

    headings: list[str]
    """Empty where there are none."""
    rows: list[Row]
    delimiter: str
    decimal: str | None

    def numbers(self, wanted: str | int | None) -> np.ndarray:
        """The rates: in the column that is wanted, or else in the one that can be meant."""
        numeric = [
            k
            for k in range(len(self.headings))
            if any(is_number(row.cells[k]) for row in self.rows)
        ]
        likely = [k for k in numeric if k not in self._counters()] or numeric
        if (
            wanted is None
            and len(likely) == 1
            and not matching_columns(self.headings, "rate", None)
        ):
            place = likely[0]
        else:
            place = find_column(self.headings, "rate", wanted)
        cells = [row.cells[place] for row in self.rows]
        decimal = self.decimal or decimal_mark(
            dict.fromkeys(cells), self.delimiter, "--rate-decimal"
        )
        values = np.array([to_number(cell, decimal) for cell in cells])
        for k in np.flatnonzero(np.isnan(values)):
            raise InputError(
                f"line {self.rows[k].line}: the rate is {cells[k]!r:.40}, not a number"
            )
        return values

    def check_order(self) -> None:
        """Refuse a gap or a jump in a column that numbers the sites."""
        for place in self._counters():
            for earlier, row in itertools.pairwise(self.rows):
                if to_number(row.cells[place], ".") != to_number(earlier.cells[place], ".") + 1:
                    raise InputError(
                        f"line {row.line}: site {row.cells[place]!r:.20} follows "
                        f"{earlier.cells[place]!r:.20}, but the rows must be the sites in order"
                    )

    def _counters(self) -> list[int]:
        """The columns that are called so; or a first one, of several, that mostly counts up."""
        named = [k for k, heading in enumerate(self.headings) if bare_name(heading) in _COUNTERS]
        steps = np.diff([to_number(row.cells[0], ".") for row in self.rows])
        counts = len(self.headings) > 1 and (steps == 1).sum() > len(steps) / 2
        return named or [0] * int(counts)


def read_listing(path: PathLike, decimal: str | None) -> Listing:
    """Headings are the last line before the first number. A single line is read as a column."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    lines = read_text(path, MAX_BYTES).split("\n")
    delimiter = _delimiter(lines, decimal)
    every = list(split_rows(lines, delimiter))
    start = next((k for k, row in enumerate(every) if _holds_number(row)), None)
    if start is None:
        raise InputError("it holds no number")
    rows = [row for row in every[start:] if not row.is_comment]
    width = max(k for k, cell in enumerate(rows[0].cells, 1) if cell)
    headings = _headings(every[:start], width)
    width = max(width, len(headings))
    if len(rows) == 1 and not headings and all(map(is_number, rows[0].cells[:width])):
        return Listing(
            [""],
            [rows[0]._replace(cells=[cell]) for cell in rows[0].cells[:width]],
            delimiter,
            decimal,
        )
    _check_rows(rows, width, delimiter, {row.line for row in every})
    padded = [row._replace(cells=(row.cells + [""] * width)[:width]) for row in rows]
    return Listing(headings or [""] * width, padded, delimiter, decimal)


def _headings(above: list[Row], width: int) -> list[str]:
    """From the rows before the first number, none of which may be a site that lacks its rate."""
    whole = [row for row in above if len(row.cells) >= width and "sep=" not in row.cells[0]]
    whole = [row for row in whole if not row.is_comment or len(row.cells) == width]
    named = [row for row in whole if matching_columns(row.cells, "rate", None)]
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
            raise InputError(f"line {row.line}: the rate is missing")
    return header.cells if header else []


def _check_rows(rows: list[Row], width: int, delimiter: str, used: set[int]) -> None:
    for row in rows:
        if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
            raise InputError(
                f"line {row.line}: it has {len(row.cells)} cells, and the table {width} columns"
            )
        if row.cells[0].casefold().rstrip(":") in SUMMARIES:
            raise InputError(f"line {row.line}: {row.cells[0]!r} marks a summary, not a site")
    # In a single column an empty line is an empty cell, unless the file is double-spaced.
    gaps = [
        a.line + 1 for a, b in itertools.pairwise(rows) if not used >= set(range(a.line, b.line))
    ]
    if width == 1 and 0 < len(gaps) < len(rows) - 1:
        raise InputError(f"line {gaps[0]}: the rate is missing")


def _holds_number(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def _delimiter(lines: list[str], decimal: str | None) -> str:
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
                "(--rate-decimal . or ,)"
            )
        return mark
    return "\t"
