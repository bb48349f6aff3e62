"""Where a trajectory of a uniform lattice starts."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.analysis.problems.dense.inputs import Inputs
from klsmft.analysis.problems.problem import Solution
from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.patterns import Pattern, extent, parse_pattern, read_grid
from klsmft.models.rates import VANISHING, lifted
from klsmft.models.values import array_module, as_values
from klsmft.solvers.failure import concrete
from klsmft.solvers.logspace import NEVER, is_never, log_add
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs

_TOLERANCE = 1e-9
_LARGEST_CELL = 100_000


def initial_table(theory: Form, initial: Solution | Mapping[str, float] | str) -> Array:
    """The log probabilities ``[..., state of the cluster]``, checked to be those of a lattice."""
    dynamics = theory.dynamics
    place = {pattern: index for index, pattern in enumerate(theory.cluster.patterns(theory.states))}
    if isinstance(initial, Solution):
        other = initial.problem
        if (other.cluster, other.lattice, other.dynamics.states) != (
            theory.cluster,
            dynamics.lattice,
            dynamics.states,
        ):
            where = "" if other.lattice.uniform else ", on a chain taken site by site"
            raise InputError(
                f"the initial state must have the same cluster ({theory.cluster}), lattice and "
                f"species; it has the {other.cluster}-cluster{where}"
            )
        xp = array_module(initial.tables, initial.zero)
        logs, zero = xp.asarray(initial.tables), xp.asarray(initial.zero)[..., None]
        return xp.where(logs < xp.log(zero), NEVER, logs)
    if isinstance(initial, str):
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
    xp = array_module(table)
    return xp.log(lifted(table, xp))


def start_of(theory: Form, inputs: Inputs) -> Logs:
    """The start of one point."""
    if inputs.log_table is not None:
        zero = is_never(inputs.log_table) | (inputs.log_table == np.log(VANISHING))
        return Logs(
            jnp.where(is_never(inputs.log_table), np.log(VANISHING), inputs.log_table), zero
        )
    filling, share = lifted(inputs.filling, jnp), inputs.clustering
    states = np.array([[state for _, state in p] for p in theory.cluster.patterns(theory.states)])
    domains = jnp.where(
        np.ptp(states, axis=1) == 0, jnp.log(share * stop_gradient(filling))[states[:, 0]], NEVER
    )
    logs = log_add([jnp.log1p(-share) + theory.log_random_table(filling), domains])
    return Logs(logs, (inputs.filling == 0)[states].any(1))


def _periodic(theory: Form, text: str, place: dict[Pattern, int]) -> Any:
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


def _listed(theory: Form, given: Mapping[str, float], place: dict[Pattern, int]) -> Array:
    entries = [0.0] * len(place)
    for text, value in given.items():
        pattern = parse_pattern(text, theory.dynamics.states, theory.dynamics.dim)
        if pattern not in place:
            raise InputError(f"{text!r} is not a state of the {theory.cluster}-cluster")
        entries[place[pattern]] = as_values(f"P({text})", value)
    xp = array_module(entries)
    return xp.stack(xp.broadcast_arrays(*entries), axis=-1)


def _check(theory: Form, table: np.ndarray) -> None:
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
