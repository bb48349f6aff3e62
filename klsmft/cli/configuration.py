"""``--initial``: a pattern to repeat, or a file with the state of every site."""

import os
import re
from typing import Any

from klsmft.errors import InputError

MAX_BYTES = 50_000_000

# A spreadsheet's #REF! or #N/A stands for a site, and is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_DIGIT_AS_FLOAT = re.compile(r"([0-9])(?:[.,]0*)?(?:[eE][-+]?0+)?")


def starting_configuration(initial: str, dim: int) -> dict[str, Any]:
    """The argument ``initial`` as a pattern; for a file, also the ``size`` that it fills."""
    if re.fullmatch(r"[0-9/*\s]*", initial) and not os.path.isfile(initial):
        return {"initial": initial}
    rows = _read_rows(initial, dim)
    return {"initial": "/".join(rows), "size": (len(rows[0]), len(rows))[:dim]}


def _read_rows(path: str, dim: int) -> list[str]:
    """One line for each row; a ring may run over several lines."""
    from klsmft.files import read_text

    rows = []
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        try:
            row = _digits(_COMMENT.sub("", line))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        rows += [row] if row else []
    if not rows:
        raise InputError(f"{path} holds no configuration")
    if dim == 2 and len(set(map(len, rows))) > 1:
        raise InputError(f"the rows of {path} differ in length")
    return rows if dim == 2 else ["".join(rows)]


def _digits(line: str) -> str:
    """The states on a line: digits in runs, or numbers such as 1.0 with separators between."""
    separator = next((mark for mark in ";|\t," if mark in line.strip()), None)
    states = []
    for entry in line.strip(" \t;|,").split(separator):
        entry = entry.strip().strip("\"'")
        if single := _DIGIT_AS_FLOAT.fullmatch(entry):
            states.append(single[1])
        elif separator is None and re.fullmatch("[0-9]+", entry):
            states.append(entry)
        elif entry or line.strip(" \t;|,\"'"):
            raise InputError(f"{entry!r:.30} is not the state of a site, which is one digit")
    return "".join(states)
