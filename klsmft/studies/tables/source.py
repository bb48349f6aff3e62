"""The lines of a table, from a text file or from one sheet of a workbook."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

from klsmft.errors import InputError, TooLargeError, unknown_name
from klsmft.files import WORKBOOK, PathLike, Text, binary_kind, decode, read_bytes
from klsmft.memory import format_bytes
from klsmft.studies.tables.rows import DELIMITERS

MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000
"""Of a sheet, from its first cell to its last."""


class Source(NamedTuple):
    """A workbook's rows are lines with tabs between the cells."""

    lines: list[str]
    delimiter: str | None
    """If it was stated, by the user or the file."""
    text: Text | None
    """None for a workbook."""


def read_source(
    path: PathLike,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Source:
    """Check the options that all readers share, and read the file."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    delimiter = {**DELIMITERS, "\\t": "\t"}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise unknown_name("delimiter", delimiter, DELIMITERS)
    data = read_bytes(path, MAX_BYTES)
    if binary_kind(data) == WORKBOOK:
        rows = _chosen(_sheets(data), sheet)
        return Source(
            ["\t".join(_cell(x, decimal) for x in row) for row in rows] or [""], "\t", None
        )
    text = decode(data, path, encoding)
    if sheet is not None:
        raise InputError("it is a text file, and has no sheets")
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=([^"])"?', lines[0].strip(" "))
    return Source(lines, delimiter or (declared[1] if declared else None), text)


def _sheets(data: bytes) -> dict[str, list[list[Any]]]:
    import python_calamine

    try:
        _refuse_large(data)
        with python_calamine.load_workbook(io.BytesIO(data)) as book:
            names = book.sheet_names
            return {x: book.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in names}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        raise InputError(f"the workbook is damaged or locked ({error!s:.80})") from None


def _refuse_large(data: bytes) -> None:
    """A small file can unpack to a large one, or name one cell that is far from the others."""
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > 5 * MAX_BYTES:
            raise TooLargeError(f"it unpacks to more than {format_bytes(5 * MAX_BYTES)}")
        parts = [x for x in archive.namelist() if re.search(r"worksheets/.*xml$|^content.xml", x)]
        if sum(_extent(archive.read(part)) for part in parts) > MAX_CELLS:
            raise TooLargeError(
                f"its sheets span more than {MAX_CELLS:,} cells, which is the limit"
            )


def _extent(xml: bytes) -> int:
    """Rows times columns, up to the last cell with a value."""
    rows, columns = 0, 0
    for letters, number in re.findall(rb'c r="([A-Z]{1,9})([0-9]{1,12})"[^<>]*(?<!/)>', xml):
        place = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
        rows, columns = max(rows, int(number)), max(columns, place)
    row = column = 0  # OpenDocument gives no places, but says how often a row or a cell repeats
    for kind, attributes in re.findall(rb"<table:table-(row|cell)\b([^<>]*)>", xml):
        repeats = re.search(rb'-repeated="([0-9]{1,18})', attributes)
        times = int(repeats[1]) if repeats else 1
        row, column = (row + times, 0) if kind == b"row" else (row, column + times)
        if b"value-type" in attributes:
            rows, columns = max(rows, row), max(columns, column)
    return rows * columns


def _chosen(sheets: dict[str, list[list[Any]]], wanted: str | int | None) -> Sequence[list[Any]]:
    """By its name or its number from 1; or else the only one with numbers."""
    if wanted is None:
        filled = [
            name
            for name, rows in sheets.items()
            if sum(any(type(x) in (int, float) for x in row) for row in rows) > 1
        ] or [name for name, rows in sheets.items() if rows]
        if len(filled) > 1:
            raise InputError(
                f"choose one of the sheets {', '.join(filled[:20])} (--sheet, or --rate-sheet)"
            )
        return sheets[filled[0]] if filled else []
    by_number = {str(place): rows for place, rows in enumerate(sheets.values(), 1)}
    known = by_number | {name.casefold(): rows for name, rows in sheets.items()}
    key = str(wanted).casefold()
    if key not in (known := by_number if isinstance(wanted, int) else known):
        raise unknown_name("sheet", wanted, sheets)
    return known[key]


def _cell(value: Any, decimal: str | None) -> str:
    """A number is written so that no decimal mark can be taken for one of thousands."""
    if type(value) in (int, float):
        text = re.sub(r"(?<=\.\d{3})(?!\d)", "0", repr(value).removesuffix(".0"))
        return text.replace(".", decimal or ".")
    text = " ".join(str(value).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text or " #" in text else text
