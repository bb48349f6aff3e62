"""The lines of a table, from a text file or from one sheet of a workbook."""

import re
from typing import NamedTuple

from klsmft.errors import InputError, unknown_name
from klsmft.files import WORKBOOK, PathLike, Text, binary_kind, decode, read_bytes
from klsmft.studies.tables.rows import DELIMITERS
from klsmft.studies.tables.workbook import sheet_lines

MAX_BYTES = 100_000_000
_TRACK = re.compile(r"^(?:track\s+\w+=|browser\s+(?:position|hide|pack|full|dense)\b).*")
"""A bedGraph's instructions to a genome browser."""


class Source(NamedTuple):
    """The lines of a table. A workbook's rows are lines with tabs between the cells."""

    lines: list[str]
    delimiter: str | None
    """None unless it was stated, by the user or by the file."""
    text: Text | None
    """The decoded file; None for a workbook."""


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
        return Source(sheet_lines(data, sheet, decimal), "\t", None)
    text = decode(data, path, encoding)
    if sheet is not None:
        raise InputError("it is a text file, and has no sheets")
    lines = [_TRACK.sub("#", line) for line in text.split("\n")]
    declared = re.fullmatch(r'"?sep=([^"])"?', lines[0].strip(" "))
    return Source(lines, delimiter or (declared[1] if declared else None), text)
