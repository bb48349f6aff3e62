"""The numbers that a uniform lattice is solved at: its parameters, and where it starts."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.analysis.problems.problem import Solution, Weights
from klsmft.errors import InputError, TooLargeError, share_of_points
from klsmft.hierarchy.balance import factors
from klsmft.lattices.patterns import Pattern, extent, parse_pattern, read_grid
from klsmft.memory import require_memory
from klsmft.models.crystal.kinds import patterns_called, states_of_cell
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.filling import points_shape
from klsmft.models.model import Model, values_of
from klsmft.models.rates.evaluation import VANISHING, evaluate_rates, lifted
from klsmft.models.values import array_module, as_values, broadcast_shape
from klsmft.solvers.failure import concrete
from klsmft.solvers.logspace import NEVER, is_never, log_add
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs


def count_results(theory: Form) -> int:
    """About how many numbers one point gives."""
    return theory.table_size + len(theory.dynamics.rules) + 12


def require_room(theory: Form, points: int) -> None:
    """Refuse what would not fit in memory."""
    what = f"the {theory.cluster}-cluster" + (f" at {points} points" if points > 1 else "")
    needed = theory.working_bytes + 24.0 * points * count_results(theory)
    require_memory(needed, what, "take a smaller cluster" + " or fewer points" * (points > 1))


class Inputs(NamedTuple):
    """The user's numbers, at one point or with the shape of the points in front."""

    values: dict[str, Any]
    filling: Any
    allowed: Any
    """Whether the parameters lie in their ranges. Under ``jit`` that was not checked before."""
    log_table: Any
    """The start, if it is not the random filling; else None."""
    clustering: Any
    """The share of the random filling that is sorted into large domains of one state."""
    rough: Any
    """Whether to integrate once at the loose tolerance, without the cross-check."""
    weights: Weights | None = None
    """The result whose derivatives are wanted, if any are."""


def inputs_at(model: Model, filling: Any, log_table: Any = None) -> Inputs:
    """Broadcast to the shape of the points."""
    xp, shape = array_module(model, filling, log_table), points_shape(model, filling)
    if log_table is not None:
        shape = broadcast_shape(
            {"the parameters": shape, "the initial state": log_table.shape[:-1]}
        )
        log_table = xp.broadcast_to(log_table, (*shape, log_table.shape[-1]))
    values = {k: xp.broadcast_to(xp.asarray(v, float), shape) for k, v in values_of(model).items()}
    allowed = xp.ones(shape, bool)
    for name, (low, high) in model._ranges.items():
        allowed &= (values[name] >= low) & (values[name] <= high)
    filling = xp.broadcast_to(filling, (*shape, filling.shape[-1]))
    return Inputs(values, filling, allowed, log_table, np.zeros(shape), np.zeros(shape, bool))


def rates_at(dynamics: Dynamics, inputs: Inputs) -> tuple[Array, Array]:
    """For one point: the rates, and whether the input makes sense."""
    rates = evaluate_rates(factors(dynamics), inputs.values, jnp)
    least = -ROUND_OFF * bool(dynamics.idle)
    sound = ((rates >= least) & (rates < math.inf)).all() & (inputs.filling >= 0).all()
    return rates, inputs.allowed & sound


def point_in_words(dynamics: Dynamics, inputs: Inputs, flags: np.ndarray, verb: str = "") -> str:
    """The first point that is flagged, and how many are: " at E = 1 (2 of 9 points)"."""
    named = dict(inputs.values)
    if inputs.log_table is None and dynamics.conserved:
        named["density"] = inputs.filling[..., 1:].sum(-1)
    where = ", ".join(f"{name} = {x[flags][0]:g}" for name, x in named.items())
    return f" at {where}" * bool(where) + share_of_points(flags, verb)


def failed_at(theory: Form, inputs: Inputs, failed: np.ndarray | None) -> str:
    """The opening of an error message."""
    where = ""
    if failed is not None and array_module(inputs) is np:
        failed = np.asarray(failed.reshape(*inputs.allowed.shape, -1).any(-1))
        where = point_in_words(theory.dynamics, inputs, failed, " failed")
    return f"the {theory.cluster}-cluster equations could not be solved reliably{where}"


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
    if isinstance(initial, Mapping) and (known := concrete(table)) is not None:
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
    patterns, sites = theory.cluster.patterns(theory.states), theory.cluster.sites
    states = np.array([np.resize([state for _, state in pattern], sites) for pattern in patterns])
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
    if (lattice := theory.cluster.lattice).crystal:
        states = states_of_cell(text, theory.states, lattice)
        shown = (tuple((x, states[x[-1]]) for x in shape) for shape in theory.cluster.shapes)
        return np.bincount([place[pattern] for pattern in shown], minlength=len(place)) * 1.0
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
        pattern, *others = patterns_called(text, theory.states, theory.cluster.lattice)
        if others or pattern not in place:
            raise InputError(f"{text!r} is not a state of the {theory.cluster}-cluster")
        entries[place[pattern]] = as_values(f"P({text})", value)
    xp = array_module(entries)
    return xp.stack(xp.broadcast_arrays(*entries), axis=-1)


def _check(theory: Form, table: np.ndarray) -> None:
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
