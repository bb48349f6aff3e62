"""The table that a uniform lattice starts from."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.analysis.problems.dense.inputs import Inputs
from klsmft.analysis.problems.problem import Solution
from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern, extent, parse_pattern, read_grid
from klsmft.lattices.period import (
    Period,
    count_cells,
    one_cell,
    parse_period,
    repeats_with,
    stated_period,
)
from klsmft.lattices.supercell import period_of, primitive_of, primitive_site, site_in
from klsmft.models.crystal.kinds import patterns_called, states_of_cell
from klsmft.models.rates.evaluation import VANISHING, lifted
from klsmft.models.values import array_module, as_values
from klsmft.solvers.failure import concrete
from klsmft.solvers.logspace import LIFTED_ZERO, NEVER, is_never, log_add
from klsmft.theory.dense.form import Form, entries
from klsmft.theory.time.derivatives import Logs

_TOLERANCE = 1e-9
_LARGEST_CELL = 100_000


def initial_table(theory: Form, initial: Solution | Mapping[str, float] | str) -> Array:
    """The log table ``[..., entry]`` of a user's ``initial``, checked to be a possible state."""
    dynamics = theory.dynamics
    place = {pattern: index for index, pattern in enumerate(theory.cluster.patterns(theory.states))}
    if isinstance(initial, Solution):
        other, lattice = initial.problem, dynamics.lattice
        if (other.cluster.spec, primitive_of(other.lattice), other.dynamics.states) != (
            theory.cluster.spec,
            primitive_of(lattice),
            dynamics.states,
        ):
            where = "" if other.lattice.uniform else ", on a chain taken site by site"
            raise InputError(
                f"the initial state must have the same cluster ({theory.cluster}), lattice and "
                f"species; it has the {other.cluster}-cluster{where}"
            )
        if not repeats_with(own := period_of(other.lattice), period_of(lattice)):
            raise InputError(
                f"the initial state has period={stated_period(own)}: give that, or a multiple of it"
            )
        xp = array_module(initial.tables, initial.zero)
        logs, zero = xp.asarray(initial.tables), xp.asarray(initial.zero)[..., None]
        logs = xp.where(logs < xp.log(zero), NEVER, logs)
        return logs if other.lattice == lattice else logs[..., places_in(other.cluster, theory)]
    if isinstance(initial, str):
        table = _repeated_pattern(theory, initial, place)
    elif isinstance(initial, Mapping):
        table = _listed_probabilities(theory, initial, place)
    else:
        raise InputError(
            "initial must be a steady state, a mapping from patterns to probabilities, or a "
            f"pattern to repeat, got {initial!r:.60}"
        )
    if isinstance(initial, Mapping) and (known := concrete(table)) is not None:
        _check_table(theory, known)
    xp = array_module(table)
    return xp.log(lifted(table, xp))


def period_of_start(lattice: Lattice, initial: Any) -> Period:
    """The period with which a start repeats. On a crystal a pattern is taken to fill one cell."""
    if isinstance(initial, Solution) and primitive_of(initial.problem.lattice) == lattice:
        return period_of(initial.problem.lattice)
    if not isinstance(initial, str) or lattice.crystal:
        return one_cell(lattice.dim)
    rows = read_grid(initial)
    return parse_period((len(rows[0]), len(rows))[: lattice.dim], lattice.dim)


@functools.lru_cache(maxsize=32)
def places_in(smaller: Cluster, theory: Form) -> np.ndarray:
    """For each entry of the table in a larger cell, its place in the table of a smaller cell.

    Both tables are of the same cluster.
    """
    own, other = theory.cluster.lattice, smaller.lattice
    place = {pattern: index for index, pattern in enumerate(smaller.patterns(theory.states))}
    patterns = theory.cluster.patterns(theory.states)
    there = (((site_in(other, primitive_site(own, x)), s) for x, s in each) for each in patterns)
    return np.array([place[other.standard(each)] for each in there])


def starting_table(theory: Form, inputs: Inputs) -> Logs:
    """The log table that one point starts from, with any `Order` mixed in."""
    plain = _unseeded_start(theory, inputs)
    if inputs.order is None:
        return plain
    # The order changes nothing that is conserved, so it has the derivatives of the plain start.
    sites = site_filling(theory, jnp.exp(plain.values))
    filling = lifted(inputs.order.filling + (sites - stop_gradient(sites)), jnp)
    share, (places, states) = inputs.order.share, _sites_and_states(theory)
    ordered = jnp.where(places < 0, 0, jnp.log(filling)[places, states]).sum(1)
    weights = jnp.maximum(jnp.log(jnp.stack([1 - share, share])), NEVER)
    mixed = log_add([weights[0] + plain.values, weights[1] + ordered])
    lacking = ((sites < LIFTED_ZERO).all(0)[states] & (places >= 0)).any(1)
    return Logs(jnp.where(share > 0, mixed, plain.values), plain.zero & (lacking | (share == 0)))


def site_filling(theory: Form, table: Any) -> Any:
    """``[..., site of the cell, state]``: the probabilities of single sites."""
    each = [entries(theory.cluster, theory.states, (site,)) for site in theory.cluster.lattice.cell]
    return array_module(table).stack([table[..., own].sum(-1) for own in each], -2)


def _sites_and_states(theory: Form) -> np.ndarray:
    """``[class or state, entry, site]``: the class and the state of each site of each entry.

    Both are -1 beyond the last site of a smaller shape.
    """
    patterns, place = theory.cluster.patterns(theory.states), theory.cluster.lattice.place
    found = np.full((len(patterns), max(map(len, patterns)), 2), -1)
    for row, pattern in zip(found, patterns, strict=True):
        row[: len(pattern)] = [(place(site), state) for site, state in pattern]
    return np.moveaxis(found, -1, 0)


def _unseeded_start(theory: Form, inputs: Inputs) -> Logs:
    """The given table; or the random filling, of which a share is sorted into large domains."""
    if inputs.log_table is not None:
        zero = is_never(inputs.log_table) | (inputs.log_table == np.log(VANISHING))
        return Logs(
            jnp.where(is_never(inputs.log_table), np.log(VANISHING), inputs.log_table), zero
        )
    filling, share = lifted(inputs.filling, jnp), inputs.clustering
    patterns, sites = theory.cluster.patterns(theory.states), theory.cluster.sites
    states = np.array([np.resize([state for _, state in pattern], sites) for pattern in patterns])
    domains = jnp.where(
        np.ptp(states, axis=1) == 0, jnp.log(share * stop_gradient(filling))[states[:, 0]], NEVER
    )
    logs = log_add([jnp.log1p(-share) + theory.log_random_table(filling), domains])
    return Logs(logs, (inputs.filling == 0)[states].any(1))


def _repeated_pattern(theory: Form, text: str, place: dict[Pattern, int]) -> Any:
    """The table of a lattice tiled with the pattern, averaged over the lattice's translations."""
    if len(text) > _LARGEST_CELL:
        raise TooLargeError(f"a repeating pattern may have {_LARGEST_CELL} sites at most")
    if "*" in "".join(read_grid(text)):
        raise InputError(f"a repeating pattern must name every site, got {text!r:.60}")
    lattice = theory.cluster.lattice
    if (own := primitive_of(lattice)).crystal:
        whole = len("".join(text.split())) != len(own.cell)
        states = states_of_cell(text, theory.states, lattice if whole else own)
        shown = (
            tuple((x, states[x[-1] % len(states)]) for x in shape)
            for shape in theory.cluster.shapes
        )
        return np.bincount([place[pattern] for pattern in shown], minlength=len(place)) * 1.0
    cell = dict(parse_pattern(text, theory.dynamics.states, theory.dynamics.dim))
    along, across = extent(cell)
    shifts = {(0, 0)}
    for vector in period_of(lattice):
        x, y = (*vector, 0)[:2]
        steps = itertools.product(
            shifts, range(math.lcm(along // math.gcd(x, along), across // math.gcd(y, across)))
        )
        shifts = {((u + n * x) % along, (v + n * y) % across) for (u, v), n in steps}
    counts = np.zeros(len(place))
    for shape in theory.cluster.shapes:
        in_grid = [primitive_site(lattice, site) for site in shape]
        for u, v in shifts:
            states = [cell[(x + u) % along, (y + v) % across] for x, y in in_grid]
            counts[place[tuple(zip(shape, states, strict=True))]] += 1
    return counts / len(shifts)


def _listed_probabilities(
    theory: Form, given: Mapping[str, float], place: dict[Pattern, int]
) -> Array:
    chances = [0.0] * len(place)
    for text, value in given.items():
        copies = patterns_called(text, theory.states, theory.cluster.lattice)
        if len(copies) > count_cells(period_of(theory.cluster.lattice)) or copies[0] not in place:
            raise InputError(f"{text!r} is not a state of the {theory.cluster}-cluster")
        for pattern in copies:
            chances[place[pattern]] = as_values(f"P({text})", value)
    xp = array_module(chances)
    return xp.stack(xp.broadcast_arrays(*chances), axis=-1)


def _check_table(theory: Form, table: np.ndarray) -> None:
    if not (table >= 0).all():
        raise InputError(f"an initial probability is {table.min():g}; it must be 0 or more")
    totals = np.add.reduceat(table, list(theory.cluster.starts(theory.states).values()), -1)
    if (wrong := abs(totals - 1) > _TOLERANCE).any():
        raise InputError(f"the initial probabilities add up to {totals[wrong][0]:.10g}, not 1")
    sums = ([table[..., places].sum(-1) for places in same] for same in theory.overlapping)
    if (mismatch := max((np.ptp(each, 0).max() for each in sums), default=0)) > _TOLERANCE:
        raise InputError(
            "the initial state is inconsistent: a smaller pattern must be as likely at one end of "
            f"the cluster as at the other, and they differ by {mismatch:.3g}"
        )
