"""The two routes to a steady state, and the order in which they are tried at each point.

Rules that `mixes` have one steady state, which is found as a root. For any others, or from a given
start, the equations are followed in time; under parallel update first in plain steps.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.inputs import Inputs, failed_at, rates_at
from klsmft.analysis.problems.start import start_of
from klsmft.analysis.state import observe
from klsmft.hierarchy.balance import factors
from klsmft.models.mixing import mixes
from klsmft.models.rates import lifted
from klsmft.models.values import array_module
from klsmft.solvers.batching import Cost, map_points
from klsmft.solvers.failure import OnFailure, Outcome, concrete, unless_failed
from klsmft.solvers.logspace import NEGLIGIBLE, SMALLEST
from klsmft.solvers.newton import Point, as_function_of_point, find_root
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs, follow
from klsmft.theory.time.fixed_point import fixed_point
from klsmft.theory.time.vanishing import limit_reached, steady_rates

Fields = dict[str, Any]
Route = Callable[[Form, Inputs], Any]
"""To the log table of one point, the size below which that stands for 0, and the `Outcome`."""

_QUICK_IN_TIME = 64
"""Where no root is found for a table this small, it is followed in time as a last resort."""


def goes_by_time(theory: Form, inputs: Inputs) -> bool:
    """Whether the start matters, or may."""
    return inputs.log_table is not None or not mixes(theory.dynamics)


def steady_fields(
    theory: Form,
    inputs: Inputs,
    on_failure: OnFailure,
    slopes: bool = False,
    first_only: bool = False,
) -> Fields:
    """The fields of a state at each point, from the first route that gets there.

    With ``slopes``: the fluxes, and the net one's derivatives ``by_parameter`` and ``by_species``.
    With ``first_only``, no slower route is tried where the first fails.
    """
    shape, results = inputs.allowed.shape, theory.table_size + 20
    fields: Fields = {}
    for route, form in itertools.islice(_routes(theory, inputs, slopes), 1 if first_only else None):
        # A course has too many loops to be bundled with others. And in two threads at once,
        # bundles of LAPACK calls can wait for each other for ever.
        if not fields:
            cost = Cost(max(form.working_bytes, 1e6 * (route is not _as_root)), results)
            fields = map_points(_one, (route, slopes, form), shape, cost, (inputs,))
            continue
        known = concrete(fields["outcome"])
        if (known is None and route is _by_time and not goes_by_time(theory, inputs)) or (
            known is not None and not _hopeful(known).any()
        ):
            break
        cost = Cost(max(form.working_bytes, 1e6), results)
        fields = map_points(_if_failed, (route, slopes, form), shape, cost, (inputs, fields))
    outcome = fields.pop("outcome")
    fields = unless_failed(
        fields, outcome, on_failure, functools.partial(failed_at, theory, inputs)
    )
    return {**fields, "converged": outcome == Outcome.FOUND}


def _routes(theory: Form, inputs: Inputs, slopes: bool) -> Iterator[tuple[Route, Form]]:
    form = None if goes_by_time(theory, inputs) else theory
    while form:
        yield _as_root, form
        form = form.fallback
    if goes_by_time(theory, inputs) and theory.dynamics.update == "parallel":
        yield (_by_smooth_steps if slopes or array_module(inputs) is jnp else _by_steps), theory
    if goes_by_time(theory, inputs) or (
        theory.table_size <= _QUICK_IN_TIME and theory.dynamics.dim == 1
    ):
        yield _by_time, theory


def _hopeful(outcome: Any) -> Any:
    """Whether another route may do better."""
    return (outcome != Outcome.FOUND) & (outcome != Outcome.INVALID) & (outcome != Outcome.UNSTABLE)


def _if_failed(route: Route, slopes: bool, theory: Form, inputs: Inputs, earlier: Fields) -> Fields:
    again = functools.partial(_one, route, slopes, theory, inputs)
    return jax.lax.cond(_hopeful(earlier["outcome"]), again, lambda: earlier)


def _one(route: Route, slopes: bool, theory: Form, inputs: Inputs) -> Fields:
    def flux(values: dict[str, Array], filling: Array) -> tuple[Array, Fields]:
        here = inputs._replace(values=values, filling=filling)
        rates, valid = rates_at(theory.dynamics, here)
        log_table, zero, outcome = route(theory, here)
        if theory.fallback:  # a failed attempt must not leak NaN into the fallback's gradient
            log_table, rates = _held_unless(outcome == Outcome.FOUND, (log_table, rates))
        fields = observe(theory, log_table, rates, zero, followed=goes_by_time(theory, inputs))
        outcome = jnp.where(valid, outcome, Outcome.INVALID).astype(np.int32)
        return fields["flux"], {**fields, "outcome": outcome}

    if not slopes:
        return flux(inputs.values, inputs.filling)[1]
    (by_parameter, by_state), fields = jax.grad(flux, (0, 1), has_aux=True)(*inputs[:2])
    kept = {name: fields[name] for name in ("flux", "forward_flux", "reverse_flux", "outcome")}
    return kept | {"by_parameter": by_parameter, "by_species": by_state[1:] - by_state[0]}


def _by_time(theory: Form, inputs: Inputs) -> Any:
    logs, colder, zero = steady_rates(theory.dynamics, inputs.values)
    return follow(theory, start_of(theory, inputs), Logs(logs, zero), colder, None, inputs.rough)


def _by_steps(theory: Form, inputs: Inputs) -> Any:
    logs, _, zero = steady_rates(theory.dynamics, inputs.values)
    log_table, outcome = fixed_point(theory, start_of(theory, inputs), Logs(logs, zero))
    limit = (~zero & (logs < -200)).any()  # as at T = 0
    return log_table, jnp.array(SMALLEST), jnp.where(limit, Outcome.OUT_OF_STEPS, outcome)


def _by_smooth_steps(theory: Form, inputs: Inputs) -> Any:
    """For derivatives: not where a rate or a density happens to be 0, whose log has none."""
    variable = np.array([not factor.is_number for factor in factors(theory.dynamics)])
    kink = (variable & (rates_at(theory.dynamics, inputs)[0] <= 0)).any()
    kink |= (inputs.filling == 0).any() & (inputs.log_table is None)
    log_table, zero, outcome = _by_steps(theory, inputs)
    return _held_unless(~kink, log_table), zero, jnp.where(kink, Outcome.OUT_OF_STEPS, outcome)


def _as_root(theory: Form, inputs: Inputs) -> Any:
    logs, colder, _ = steady_rates(theory.dynamics, inputs.values)
    point = Point(logs, lifted(inputs.filling, jnp))
    fixed = jax.lax.stop_gradient(point)

    # If any rate vanishes, first at the colder ones. The loop compiles the solver only once.
    def solve(k: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        root, outcome = find_root(
            theory, fixed._replace(log_rates=jnp.where(k, fixed.log_rates, colder))
        )
        return root, jnp.where(outcome == Outcome.FOUND, last[1], outcome), last[0]

    at_once = (fixed.log_rates == colder).all()
    blank = (jnp.zeros(theory.size), jnp.array(Outcome.FOUND), jnp.zeros(theory.size))
    root, outcome, other = jax.lax.fori_loop(at_once.astype(int), 2, solve, blank)
    if theory.fallback:
        point = _held_unless(outcome == Outcome.FOUND, point)
    roots = jnp.stack([as_function_of_point(theory, root, point), other])
    log_table, further = jax.vmap(theory.log_table, (0, None))(roots, point.filling)
    reached, zero = limit_reached(*jax.lax.stop_gradient((log_table, further)), 1e-6)
    outcome = jnp.where((outcome == Outcome.FOUND) & ~at_once & ~reached, Outcome.NO_LIMIT, outcome)
    least = jnp.where(fixed.filling.min() < NEGLIGIBLE, NEGLIGIBLE, 1e-250)
    return log_table, jnp.maximum(least, jnp.where(at_once, 0, zero)), outcome


def _held_unless(found: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(found, x, jax.lax.stop_gradient(x)), tree)
