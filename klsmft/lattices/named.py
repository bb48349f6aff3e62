"""The lattices that have a name. Neighbours are 1 apart, and each cell is a primitive one.

x lies along a bond (square, triangular, kagome), a zigzag (honeycomb), or the cube's edge.
"""

import functools
from typing import Any

import numpy as np

from klsmft.errors import InputError, unknown_name
from klsmft.lattices.lattice import Lattice

_H = np.sqrt(3) / 2
_FACES = 1 - np.eye(3)

_CELLS: dict[str, tuple[Any, Any]] = {
    "square": (np.eye(2), None),
    "triangular": ([(1, 0), (0.5, _H)], None),
    "honeycomb": ([(2 * _H, 0), (_H, 1.5)], [(0, 0), (_H, 0.5)]),
    "kagome": ([(2, 0), (1, 2 * _H)], [(0, 0), (1, 0), (0.5, _H)]),
    "cubic": (np.eye(3), None),
    "bcc": ((1 - 2 * np.eye(3)) / np.sqrt(3), None),
    "fcc": (_FACES / np.sqrt(2), None),
    "diamond": (_FACES / _H, [(0, 0, 0), [1 / np.sqrt(3)] * 3]),
}

NAMES = tuple(_CELLS)


def as_lattice(lattice: Any) -> Lattice:
    """The lattice that a user's ``lattice=`` names.

    >>> len(as_lattice("fcc").bonds)
    6
    """
    if isinstance(lattice, Lattice):
        return lattice
    if not isinstance(lattice, str):
        raise InputError(
            f"lattice is a name such as 'cubic', or a klsmft.Lattice; got {lattice!r:.60}"
            + ". For a structure from ASE, use Lattice.from_atoms" * hasattr(lattice, "pbc")
        )
    if (name := lattice.strip().lower()) not in _CELLS:
        raise unknown_name("lattice", lattice, NAMES)
    return _named(name)


@functools.cache
def _named(name: str) -> Lattice:
    return Lattice(*_CELLS[name], cutoff=1.05, name=name)
