"""A finite periodic lattice: its shape from ``size=``, and the whole particles that fill it."""

import itertools
from typing import Any

import numpy as np

from klsmft.errors import InputError, whole_number
from klsmft.lattices.lattice import Lattice, Size
from klsmft.lattices.patterns import Pattern, extent, sites_of
from klsmft.models.crystal.kinds import patterns_called
from klsmft.models.dynamics import Dynamics
from klsmft.models.values import as_values, broadcast_shape


def lattice_shape(dynamics: Dynamics, size: Any) -> Size:
    """A ring from its length, a torus from its sides, and a crystal from its cells."""
    lattice, dim = dynamics.lattice, dynamics.dim
    given = list(size) if isinstance(size, tuple | list) else [size] * dim
    if len(given) != dim:
        several = "the cells along each vector" if lattice.crystal else "(along, across)"
        allowed = "one number" + f" or {several}" * (dim > 1)
        raise InputError(f"size must be {allowed} for a {dim}D model, got {size!r}")
    sides = (*(whole_number("size", side, 1) for side in given), lattice.across)[: lattice.axes]
    if lattice.crystal:
        if not _holds_its_bonds(lattice, sides):
            least = next(n for n in itertools.count(1) if _holds_its_bonds(lattice, (n,) * 3))
            raise InputError(
                f"a lattice of size {size!r} is too small for its bonds: round its edges a site "
                f"would meet itself, or one neighbour twice. Size {least} would do"
            )
        return (*sides, len(lattice.cell))
    if np.less(sides, dynamics.reach).any():
        needed = " × ".join(map(str, dynamics.reach[:dim]))
        raise InputError(f"size must be at least {needed} to hold the rules, got {size!r}")
    return sides


def _holds_its_bonds(lattice: Lattice, sides: Size) -> bool:
    """Whether each site and its neighbours are all different sites on a torus of this size."""
    finite = lattice.finite((*sides[: lattice.axes], len(lattice.cell)))
    around = ([site, *lattice.neighbours(site)] for site in lattice.cell)
    return all(len(set(map(finite.site, sites))) == len(sites) for sites in around)


def particle_counts(filling: np.ndarray, sites: int, width: int = 1) -> np.ndarray:
    """The number of sites in each state, ``[..., state]``, that comes nearest to the filling.

    >>> particle_counts(np.array([0.3, 0.35, 0.35]), 10)
    array([3, 4, 3])
    """
    running = np.floor(np.cumsum(filling[..., 1:], axis=-1) * sites + 0.5 + 1e-9).astype(np.int64)
    running = np.minimum(running, sites // width)
    return np.concatenate([sites - running[..., -1:], np.diff(running, prepend=0)], axis=-1)


def separate_parts(dynamics: Dynamics, sites: int) -> list[np.ndarray]:
    """The sets of sites that are each filled to the given density.

    There is one for each group of lanes that keeps its own particles, and otherwise just one.
    """
    groups = np.resize(dynamics.lane_groups * bool(dynamics.conserved), sites)
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def patterns_in(shape: Size, dynamics: Dynamics, text: str) -> list[Pattern]:
    """Read a pattern, which must fit on the lattice. On a crystal it may stand for several."""
    patterns = patterns_called(text, dynamics.states, dynamics.lattice)
    on_a_bond = dynamics.lattice.crystal and "=" not in text
    if not on_a_bond and patterns[0] and any(np.greater(extent(sites_of(patterns[0])), shape)):
        size = " × ".join(map(str, shape[: dynamics.dim]))
        unit = "cells" if dynamics.lattice.crystal else "sites"
        raise InputError(f"pattern {text!r:.60} does not fit on a lattice of {size} {unit}")
    return patterns


def marked_states(dynamics: Dynamics, species: Any) -> tuple[bool, ...]:
    """``[state]``: whether the state is that species; or if ``species`` is None, any particle."""
    if species is not None and (species := whole_number("species", species, 1)) >= dynamics.states:
        raise InputError(f"the model has the species 1 to {dynamics.states - 1}, got {species}")
    return tuple(s > 0 if species is None else s == species for s in range(dynamics.states))


def nearest_modes(shape: Size, dim: int, k: Any, k_across: Any) -> tuple[np.ndarray, np.ndarray]:
    """The indices m of the wavenumbers 2π m / side nearest to those given; all of them for None."""
    if k is None and k_across is None:
        along, across = np.indices(shape)
        return (along, across) if dim == 2 else (along[:, 0], across[:, 0])
    along, across = (
        np.rint(np.mod(value / (2 * np.pi), 1) * side).astype(int) % side
        for value, side in zip(wave_vectors(dim, k, k_across), shape, strict=True)
    )
    return along, across


def wave_vectors(dim: int, k: Any, k_across: Any) -> tuple[np.ndarray, ...]:
    """The wavenumbers along the field and across it, in one shape. None stands for 0."""
    if k_across is not None and dim == 1:
        raise InputError("k_across needs a two-dimensional model")
    given = {"k": k, "k_across": k_across}
    waves = {name: as_values(name, 0 if value is None else value) for name, value in given.items()}
    shape = broadcast_shape({name: np.shape(value) for name, value in waves.items()})
    if not all(np.isfinite(value).all() for value in waves.values()):
        raise InputError("k must be finite")
    return tuple(np.broadcast_to(value, shape) for value in waves.values())
