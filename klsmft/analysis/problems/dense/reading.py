"""What is read off the table of a uniform lattice."""

from typing import Any

import numpy as np
from jax import Array

from klsmft.models.counts import in_standard_place
from klsmft.models.moves import starting_at
from klsmft.models.values import array_module
from klsmft.precision import require_float64
from klsmft.solvers.batching import Cost, map_points
from klsmft.solvers.logspace import flushed
from klsmft.theory.dense.form import Form

Fields = dict[str, Any]
"""The arrays of a `Solution` by their names, at one point or at all."""


def observe(theory: Form, log_table: Array, rates: Array, zero: Array, followed: bool) -> Fields:
    """The fields of one point. Each rule fires at its rate times the probability of its pattern.

    The solvers are given tiny numbers in place of rates and densities of 0. To leave no trace of
    those, this takes the true ``rates``, and sets every probability below ``zero`` to 0.
    """
    lattice, rules = theory.cluster.lattice, starting_at(theory.dynamics)
    singles = [((site, state),) for site in lattice.cell for state in range(theory.states)]
    patterns = (*singles, *(in_standard_place(rule.needs, lattice) for rule in rules))
    found = flushed(theory.probabilities(log_table, patterns, followed), zero)
    firing = found[len(singles) :] * rates[np.array([rule.rate for rule in rules])]
    classes = np.array([[rule.origin == site for rule in rules] for site in lattice.cell])
    filling = found[: len(singles)].reshape(-1, theory.states)
    return {"frequencies": classes * firing, "filling": filling, "tables": log_table, "zero": zero}


def read_tables(
    theory: Form,
    log_table: Any,
    zero: Any,
    method: str,
    arguments: tuple[Any, ...],
    results: int,
    *k: Any,
) -> Any:
    """Call a method of the `Form` at every point, and there with each value of ``k``, if given.

    ``results`` is how many numbers one call returns.
    """
    require_float64()
    points, inner = zero.shape, np.shape(*k) if k else ()
    xp, shape = array_module(log_table, zero, k), points + inner

    def spread(x: Any) -> Any:
        own = x.shape[len(points) :]
        return xp.broadcast_to(xp.asarray(x).reshape(points + (1,) * len(inner) + own), shape + own)

    each = spread(log_table), spread(zero), *(xp.broadcast_to(x, shape) for x in k)
    cost = Cost(1000.0 * theory.table_size, results + theory.table_size)
    return map_points(_read, (theory, method, arguments), shape, cost, each)


def _read(
    theory: Form,
    method: str,
    arguments: tuple[Any, ...],
    log_table: Array,
    zero: Array,
    *k: Array,
) -> Array:
    return flushed(getattr(theory, method)(log_table, *arguments, *k), zero)
