"""``--initial``: a pattern to repeat, or a file with the state of every site."""

import os
import re
from typing import Any

from klsmft.errors import InputError, naming
from klsmft.studies.tables.missing import ERROR_VALUE

MAX_BYTES = 50_000_000

# A spreadsheet's #REF! or #N/A stands for a site, and is no comment.
_COMMENT = re.compile(rf"(?!{ERROR_VALUE.pattern})\#.*", ERROR_VALUE.flags)
_DIGIT_AS_FLOAT = re.compile(r"([0-9])(?:[.,]0*)?(?:[eE][-+]?0+)?")


def starting_configuration(initial: str, dim: int) -> dict[str, Any]:
    """The argument ``initial`` of `simulate`, as a pattern; and for a file, also its ``size``."""
    if re.fullmatch(r"[0-9/*\s]*", initial) and not os.path.isfile(initial):
        return {"initial": initial}
    from klsmft.files import report_reading

    rows = _read_rows(initial, dim)
    report_reading(initial, f"a configuration of {sum(map(len, rows)):,} sites")
    return {"initial": "/".join(rows), "size": (len(rows[0]), len(rows))[:dim]}


def _read_rows(path: str, dim: int) -> list[str]:
    """The rows of a file, as digits. In 2D each line is a row; in 1D all lines form one row."""
    from klsmft.files import read_text

    entries: dict[int, list[str]] = {}
    lines = read_text(path, MAX_BYTES).split("\n")
    texts = [_COMMENT.sub("", line).rstrip(" ") for line in lines]
    written = [text for text in texts if text.strip()]
    # A separator at the end of every line only closes the line, and stands for no empty cell.
    closed = len(written) > 1 and all(text[-1] in ";|\t," for text in written)
    for number, text in enumerate(texts, 1):
        with naming(f"{path}, line {number}"):
            if found := _entries(text[:-1] if closed else text):
                entries[number] = found
    if not entries:
        raise InputError(f"{path} holds no configuration")
    rows = list(map("".join, entries.values()))
    sites, particles = sum(map(len, rows)), sum(len(row) - row.count("0") for row in rows)
    # A count such as 100 at the start or the end of the file would be read as three sites.
    for number, place in ((min(entries), 0), (max(entries), -1)):
        entry = entries[number][place]
        others = (sites - len(entry), particles - len(entry) + entry.count("0"))
        if entry[0] != "0" and entry in map(str, others) and _stands_out(entry, entries):
            raise InputError(
                f"{path}, line {number}: {entry} looks like the number of sites or particles; "
                "give only the states, or put # before it"
            )
    # With one site on each line, a few blank lines are missing sites rather than spacing.
    empty = [k for k in range(min(entries), max(entries)) if not lines[k - 1].strip(' \t"')]
    if sites == len(rows) and 0 < len(empty) < len(rows) - 1:
        raise InputError(f"{path}, line {empty[0]}: the state of a site is missing")
    if dim == 2 and len(set(map(len, rows))) > 1:
        raise InputError(f"the rows of {path} differ in length")
    return rows if dim == 2 else ["".join(rows)]


def _stands_out(entry: str, entries: dict[int, list[str]]) -> bool:
    """Whether no other entry has as many digits. If one has, this entry is taken for states."""
    alike = sum(len(other) == len(entry) for line in entries.values() for other in line)
    return alike == 1


def _entries(line: str) -> list[str]:
    """The states on a line: digits in runs, or numbers such as 1.0 with separators between."""
    separator = next((mark for mark in ";|\t," if mark in line.strip()), None)
    if not line.strip(" \t;|,\"'"):
        return []
    states = []
    for entry in line.split(separator):
        entry = entry.strip().strip("\"'")
        if single := _DIGIT_AS_FLOAT.fullmatch(entry):
            states.append(single[1])
        elif separator is None and re.fullmatch("[0-9]+", entry):
            states.append(entry)
        else:
            raise InputError(f"{entry!r:.30} is not the state of a site, which is one digit")
    return states
