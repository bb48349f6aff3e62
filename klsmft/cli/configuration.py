"""``--initial``: a pattern to repeat, or a file with the state of every site."""

import os
import re
from typing import TYPE_CHECKING, Any

from klsmft.errors import InputError

if TYPE_CHECKING:
    from klsmft.models.model import Model

MAX_BYTES = 50_000_000

# A spreadsheet's #REF! or #N/A stands for a site, and is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_DIGIT_AS_FLOAT = re.compile(r"([0-9])(?:[.,]0*)?(?:[eE][-+]?0+)?")


def starting_configuration(
    initial: str, model: "Model", size: Any, size_given: bool
) -> dict[str, Any]:
    """The arguments ``initial`` and ``size``, from a pattern to repeat or from a file."""
    import numpy as np

    from klsmft.models.lattice import lattice_shape
    from klsmft.models.model import dynamics_of
    from klsmft.models.patterns import read_grid
    from klsmft.sim.plan import MAX_SITES

    is_file = not re.fullmatch(r"[0-9/*\s]*", initial) or os.path.isfile(initial)
    rows = _read_rows(initial, model.dim) if is_file else read_grid(initial)
    if any("*" in row for row in rows) or (model.dim == 1 and len(rows) > 1):
        raise InputError(f"--initial needs a digit for each site, in {model.dim}D, got {initial!r}")
    cell = (np.array([list(row.encode()) for row in rows], np.uint8) - ord("0")).T
    if is_file and not size_given:
        size = cell.shape if model.dim == 2 else len(cell)
    shape = lattice_shape(dynamics_of(model), size)
    if shape[0] * shape[1] > MAX_SITES:
        raise InputError(f"size {size} is beyond the limit of {MAX_SITES:,} sites")
    repeats, left = np.divmod(shape, cell.shape)
    if left.any():
        sides = "x".join(map(str, cell.shape[: model.dim]))
        raise InputError(f"--initial has {sides} sites: --size must be a multiple of that")
    return {"size": size, "initial": np.tile(cell, repeats).reshape(shape[: model.dim])}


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
