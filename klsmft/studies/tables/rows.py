"""From the text of a table to rows of cells, each with its line number."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from klsmft.errors import InputError
from klsmft.studies.tables.missing import ERROR_VALUE, lacks_value
from klsmft.studies.tables.numbers import is_number

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}

_SAMPLE_LINES = 500
# A spreadsheet's #N/A or #DIV/0! starts a row of data, not a comment.
COMMENT = re.compile(rf"\s*(?!(?x:{ERROR_VALUE.pattern})|###+[,;\t])(?:#|%|//|!|```)[#%/!]*")
_TRAILING_COMMENT = re.compile(r"\s#\s")
# Between spaces, a quoted text is one cell, and a unit in brackets stays with its heading.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?:\s\([^()]*\)|\s\[[^\[\]]*\])?)')


class Row(NamedTuple):
    """One row of cells, with the number of the line that it starts on."""

    line: int
    cells: list[str]
    is_comment: bool
    text: str = ""
    """The line as it was written, without the mark of a comment."""

    @property
    def is_data(self) -> bool:
        """Whether the row holds at least two numbers, and is no comment."""
        numbers = filter(is_number, self.cells)
        return not self.is_comment and len(list(itertools.islice(numbers, 2))) == 2

    @property
    def is_empty(self) -> bool:
        """Whether it is a blank line, or nothing but empty cells."""
        return not self.is_comment and not any(self.cells)

    @property
    def is_void(self) -> bool:
        """Whether every cell is empty, a dash or an NA."""
        return not self.is_comment and all(map(lacks_value, self.cells))


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """All rows, also the empty ones. A comment is split too, since it may hold the headings."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if mark := COMMENT.match(line):
            record = [line[mark.end() :]]
        else:
            remark = _TRAILING_COMMENT.search(line, line.rfind('"') + 1) if "#" in line else None
            record = [line[: remark.start()] if remark else line]
            while delimiter != " " and _ends_inside_quotes(record, delimiter):
                following = next(numbered, (0, None))[1]
                quoted = (following or "").partition('"')[0]
                if following is None or len(record) > 20 or _has_data(quoted, delimiter):
                    raise InputError(f"line {number}: a quotation mark is not closed")
                record.append(following)
        yield Row(number, _cells(record, delimiter, number), bool(mark), record[0])


def guess_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that finds numbers in the most rows."""
    texts = (line for line in lines if re.search(r"\d", line) and not COMMENT.match(line))
    sample = list(itertools.islice(texts, _SAMPLE_LINES))
    found = {
        mark: [_cells([line], mark, 0) for line in sample if _has_data(line, mark)]
        for mark in DELIMITERS.values()
    }
    most = max(map(len, found.values()))
    if most == 0:
        raise InputError("no line holds two numbers, separated by comma, semicolon, tab or spaces")
    likely = [mark for mark, rows in found.items() if len(rows) >= most / 2]
    if likely[0] not in ", ":
        return likely[0]

    def share_of_numbers(mark: str) -> float:
        """A comma may be a decimal mark, and a space mere padding."""
        cells = [cell for row in found[mark] for cell in row if cell]
        return sum(map(is_number, cells)) / len(cells)

    return max(likely, key=share_of_numbers)


def _has_data(line: str, delimiter: str) -> bool:
    return Row(0, _cells([line], delimiter, 0), False).is_data


def _ends_inside_quotes(record: list[str], delimiter: str) -> bool:
    return '"' in record[0] and _cells([*record, "\0"], delimiter, 0)[-1].endswith("\0")


def _cells(record: list[str], delimiter: str, number: int) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(record[0])]
    try:
        reader = csv.reader(
            (f"{line}\n" for line in record), delimiter=delimiter, skipinitialspace=True
        )
        return [cell.strip().strip("\u200b\ufeff") for cell in next(reader)]
    except csv.Error as error:
        raise InputError(f"line {number}: {error}" if number else str(error)) from None
