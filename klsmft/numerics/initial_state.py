"""The states that a time evolution can start from, other than a random filling."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from klsmft.errors import InputError, TooLargeError
from klsmft.models.patterns import Pattern, extent, parse_pattern, read_grid
from klsmft.models.values import array_module, as_values
from klsmft.numerics.core.failure import concrete
from klsmft.numerics.core.theory import Theory
from klsmft.numerics.state import ClusterState

_TOLERANCE = 1e-9
_LARGEST_CELL = 100_000


def initial_table(theory: Theory, initial: ClusterState | Mapping[str, float] | str) -> Array:
    """The probabilities ``[..., state of the cluster]``, checked to be those of some lattice."""
    dynamics = theory.dynamics
    place = {pattern: index for index, pattern in enumerate(theory.cluster.patterns(theory.states))}
    if isinstance(initial, ClusterState):
        other = initial._theory
        if (other.cluster, other.dynamics.states) != (theory.cluster, dynamics.states):
            raise InputError(
                f"the initial state must have the same cluster ({theory.cluster}), lattice and "
                f"species; it has the {other.cluster}-cluster"
            )
        table = array_module(initial._log_table).exp(initial._log_table)
    elif isinstance(initial, str):
        table = _periodic(theory, initial, place)
    elif isinstance(initial, Mapping):
        table = _listed(theory, initial, place)
    else:
        raise InputError(
            "initial must be a steady state, a mapping from patterns to probabilities, or a "
            f"pattern to repeat, got {initial!r:.60}"
        )
    if (known := concrete(table)) is not None:
        _check(theory, known)
    return table


def _periodic(theory: Theory, text: str, place: dict[Pattern, int]) -> Any:
    """A lattice tiled with the pattern, averaged over its shifts."""
    if len(text) > _LARGEST_CELL:
        raise TooLargeError(f"a repeating pattern may have {_LARGEST_CELL} sites at most")
    if "*" in "".join(read_grid(text)):
        raise InputError(f"a repeating pattern must name every site, got {text!r:.60}")
    cell = dict(parse_pattern(text, theory.dynamics.states, theory.dynamics.dim))
    along, across = extent(cell)
    counts = np.zeros(len(place))
    for shape, (u, v) in itertools.product(theory.cluster.shapes, cell):
        counts[
            place[tuple(((x, y), cell[(x + u) % along, (y + v) % across]) for x, y in shape)]
        ] += 1
    return counts / len(cell)


def _listed(theory: Theory, given: Mapping[str, float], place: dict[Pattern, int]) -> Array:
    entries = [0.0] * len(place)
    for text, value in given.items():
        pattern = parse_pattern(text, theory.dynamics.states, theory.dynamics.dim)
        if pattern not in place:
            raise InputError(f"{text!r} is not a state of the {theory.cluster}-cluster")
        entries[place[pattern]] = as_values(f"P({text})", value)
    xp = array_module(entries)
    return xp.stack(xp.broadcast_arrays(*entries), axis=-1)


def _check(theory: Theory, table: np.ndarray) -> None:
    if not (table >= 0).all():
        raise InputError(f"an initial probability is {table.min():g}; it must be 0 or more")
    totals = table.reshape(*table.shape[:-1], len(theory.cluster.shapes), -1).sum(-1)
    if (wrong := abs(totals - 1) > _TOLERANCE).any():
        raise InputError(f"the initial probabilities add up to {totals[wrong][0]:.10g}, not 1")
    if (mismatch := abs(table @ theory.consistency().T).max(initial=0)) > _TOLERANCE:
        raise InputError(
            "the initial state is inconsistent: a smaller pattern must be as likely at one end of "
            f"the cluster as at the other, and they differ by {mismatch:.3g}"
        )
