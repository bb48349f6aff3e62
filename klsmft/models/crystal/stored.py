"""A lattice in a model file: a name, or a table with the arguments of `Lattice`."""

from pathlib import Path
from typing import Any

from klsmft.errors import InputError, naming, unknown_name
from klsmft.files import expand_home
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.named import NAMES, as_lattice

_OF_CELL = ("vectors", "positions", "cutoff", "bonds", "kinds", "name")
_OF_FILE = ("file", "mobile", "cutoff", "block")


def read_lattice(given: Any, folder: Path) -> Lattice | None:
    """A structure's ``file`` is looked for beside the model's."""
    if not isinstance(given, dict):
        return None if given is None else as_lattice(given)
    table = {key.strip().lower(): value for key, value in given.items()}
    with naming("[lattice]"):
        known = _OF_FILE if "file" in table else _OF_CELL
        for key in table.keys() - known:
            raise unknown_name("key", key, known)
        if isinstance(table.get("file"), str):
            return Lattice.from_file(folder / expand_home(table.pop("file")), **table)
        if "vectors" not in table:
            raise InputError("it needs the cell's vectors, or the name of a structure's file")
        return Lattice(**table)


def written_lattice(lattice: Lattice) -> str | dict[str, Any]:
    """With every bond listed, so that the file stands by itself."""
    if lattice.name in NAMES and lattice == as_lattice(lattice.name):
        return lattice.name
    bonds = [
        [lattice.place(a), lattice.place(b), b[: lattice.dim], kind]
        for (a, b), kind in zip(lattice.bonds, lattice.bond_kinds, strict=True)
    ]
    cell = {"vectors": lattice.vectors, "positions": lattice.positions, "kinds": lattice.kinds}
    return {"name": lattice.name, **cell, "bonds": bonds}
