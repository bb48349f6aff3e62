"""The ways to a steady state, in the order in which they are tried at each point.

Rules that mix (see `models.mixing`) have one steady state, which is found as a root. For any
others, or from a given start, the equations are followed in time. A quick method comes first: rough
implicit steps, or under parallel update plain iteration. Where that fails its own checks, the
equations are integrated accurately.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.dense.inputs import (
    Inputs,
    Order,
    count_results,
    failed_at,
    rates_at,
)
from klsmft.analysis.problems.dense.reading import Fields, observe
from klsmft.analysis.problems.dense.start import site_filling, starting_table
from klsmft.hierarchy.balance import factors
from klsmft.models.mixing import mixes
from klsmft.models.rates.evaluation import lifted
from klsmft.models.values import array_module
from klsmft.progress import working
from klsmft.solvers.batching import SLOW_BYTES, Cost, map_points
from klsmft.solvers.failure import OnFailure, Outcome, concrete, unless_failed
from klsmft.solvers.logspace import LIFTED_ZERO, SMALLEST, is_never
from klsmft.solvers.newton import Point, as_function_of_point, find_root
from klsmft.theory.choice import Forms, light_form
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs, Method, follow
from klsmft.theory.time.fixed_point import fixed_point
from klsmft.theory.time.relaxation import relaxed
from klsmft.theory.time.trajectory import GONE
from klsmft.theory.time.vanishing import limit_reached, steady_rates

_CHAIN_IN_TIME = 64
"""If no root is found on a chain, a table up to this size is followed in time as a last resort."""
_CELL_IN_TIME = 81
"""The same limit for a crystal with several sites in its cell."""


class Attempt(NamedTuple):
    """One way to the steady state of a point."""

    route: Callable[["Attempt", Inputs], Any]
    """Returns the log table, the size below which a probability stands for 0, and the `Outcome`."""
    form: Form
    has_fallback: bool = False
    """Whether a later attempt takes over if this search for a root fails."""


def goes_by_time(theory: Form, inputs: Inputs) -> bool:
    """Whether the steady state may depend on the start, so that it must be followed in time."""
    return inputs.log_table is not None or not mixes(theory.dynamics)


def attempts_for(forms: Forms, inputs: Inputs) -> list[Attempt]:
    """The attempts for these equations and inputs, in the order in which they are tried."""
    theory, traced = forms[0], array_module(inputs) is jnp
    differentiated = traced or inputs.weights is not None
    in_time = Attempt(_by_time, theory)
    if not goes_by_time(theory, inputs):
        roots = [Attempt(_as_root, form, form is not forms[-1]) for form in forms]
        if inputs.order is not None:
            return roots
        if theory.cluster.lattice.classes > 1:  # a later form could find a metastable root
            last_resort = len(forms) > 1 and theory.table_size <= _CELL_IN_TIME
            first = Attempt(_as_root, theory, last_resort and not traced)
            return [first] + [Attempt(_by_time, forms[-1])] * first.has_fallback
        last_resort = theory.table_size <= _CHAIN_IN_TIME and theory.dynamics.on_chain
        # Under jit the last resort would have to be compiled, whether it is needed or not.
        return roots + [in_time] * (last_resort and not traced)
    if theory.dynamics.update == "parallel":
        quick = _by_steps_for_derivatives if differentiated else _by_steps
    else:
        quick = _by_relaxing_for_derivatives if differentiated else _by_relaxing
    return [Attempt(quick, theory), in_time]


def in_turn(
    function: Callable[..., Fields],
    attempts: Sequence[tuple[tuple[Hashable, ...], Cost]],
    inputs: Inputs,
    *shared: Any,
) -> Fields:
    """``function(*attempt, inputs, *shared)`` at each point, from the first attempt that works."""
    shape, fields = inputs.allowed.shape, Fields()
    for attempt, cost in attempts:
        if not fields:
            fields = map_points(function, attempt, shape, cost, (inputs,), shared)
        elif (known := concrete(fields["outcome"])) is None or _worth_retrying(known).any():
            statics, each = (function, attempt), (inputs, fields)
            fields = map_points(_if_failed, statics, shape, cost, each, shared)
    return fields


def steady_fields(
    forms: Forms, inputs: Inputs, on_failure: OnFailure, first_only: bool = False
) -> Fields:
    """The steady state at each point, from the first attempt that gets there.

    If the inputs have ``weights``, the field "slopes" holds their result, with its derivatives by
    parameter and by species. With ``first_only``, nothing slower is tried where the first attempt
    fails, unless that one is only a rough relaxation.
    """
    attempts: list[tuple[tuple[Hashable, ...], Cost]] = []
    listed = attempts_for(forms, inputs)
    rough_first = listed[0].route in (_by_relaxing, _by_relaxing_for_derivatives)
    for attempt in listed[: 1 + rough_first if first_only else None]:
        # Only a first search for a root runs on a bundle of points at once. A trajectory has too
        # many loops for that, and bundles of LAPACK calls in two threads can deadlock.
        alone = bool(attempts) or attempt.route is not _as_root
        cost = Cost(
            max(attempt.form.working_bytes, SLOW_BYTES * alone), count_results(attempt.form)
        )
        attempts.append(((attempt,), cost))
    with working("solving", expected=forms[0].table_size * inputs.allowed.size / 1e4):
        fields = in_turn(_attempt_at_point, attempts, inputs)
    outcome, describe = fields.pop("outcome"), functools.partial(failed_at, forms[0], inputs)
    fields = unless_failed(fields, outcome, on_failure, describe)
    return {**fields, "converged": outcome == Outcome.FOUND}


def _worth_retrying(outcome: Any) -> Any:
    """Whether the attempt failed in a way that another route may avoid."""
    return (outcome != Outcome.FOUND) & (outcome != Outcome.INVALID) & (outcome != Outcome.UNSTABLE)


def _if_failed(
    function: Callable[..., Fields], attempt: Any, inputs: Inputs, earlier: Fields, *shared: Any
) -> Fields:
    again = functools.partial(function, *attempt, inputs, *shared)
    return jax.lax.cond(_worth_retrying(earlier["outcome"]).any(), again, lambda: earlier)


def _attempt_at_point(attempt: Attempt, inputs: Inputs) -> Fields:
    """The fields of one point from one attempt, with the derivatives if there are weights."""
    route, theory, has_fallback = attempt

    def result(values: dict[str, Array], filling: Array) -> tuple[Array | int, Fields]:
        here = inputs._replace(values=values, filling=filling)
        rates, valid = rates_at(theory.dynamics, here)
        log_table, zero, outcome = route(attempt, here)
        if has_fallback:  # a failed attempt must not leak NaN into the next one's gradient
            log_table, rates = _no_gradient_unless(outcome == Outcome.FOUND, (log_table, rates))
        fields = observe(theory, log_table, rates, zero, followed=goes_by_time(theory, inputs))
        outcome = jnp.where(valid, outcome, Outcome.INVALID).astype(np.int32)
        weights = inputs.weights._asdict().items() if inputs.weights else ()
        total = sum((w * fields[name]).sum() for name, w in weights if w is not None)
        return total, {**fields, "outcome": outcome}

    if inputs.weights is None:
        return result(inputs.values, inputs.filling)[1]
    with_gradient = jax.value_and_grad(result, (0, 1), has_aux=True)
    (value, fields), (by_parameter, by_state) = with_gradient(inputs.values, inputs.filling)
    return fields | {"slopes": (value, by_parameter, by_state[1:] - by_state[0])}


def _by_time(attempt: Attempt, inputs: Inputs) -> Any:
    """Integrate accurately, until the table is at rest."""
    theory = attempt.form
    logs, colder, zero = steady_rates(theory.dynamics, inputs.values)
    start = starting_table(theory, inputs)
    return follow(Method(theory), start, Logs(logs, zero), colder, None, inputs.rough)


def _by_relaxing(attempt: Attempt, inputs: Inputs) -> Any:
    """Integrate roughly, and refine the root that this leads to."""
    theory = light_form(attempt.form)
    logs, _, zero = steady_rates(theory.dynamics, inputs.values)
    start = starting_table(theory, inputs)
    log_table, outcome = relaxed(theory, start, Logs(logs, zero), inputs.rough)
    return log_table, jnp.array(SMALLEST), outcome


def _by_relaxing_for_derivatives(attempt: Attempt, inputs: Inputs) -> Any:
    """`_by_relaxing`, but it fails where a small change could bring back an absent pattern."""
    log_table, zero, outcome = _by_relaxing(attempt, inputs)
    kink = is_never(log_table).any() | (log_table < GONE).any() & _has_zero_rate(attempt, inputs)
    outcome = jnp.where(kink, Outcome.OUT_OF_STEPS, outcome)
    return _no_gradient_unless(~kink, log_table), zero, outcome


def _has_zero_rate(attempt: Attempt, inputs: Inputs) -> Array:
    """Whether a rate that depends on the parameters happens to be 0."""
    variable = np.array([not factor.is_number for factor in factors(attempt.form.dynamics)])
    return (variable & (rates_at(attempt.form.dynamics, inputs)[0] <= 0)).any()


def _by_steps(attempt: Attempt, inputs: Inputs) -> Any:
    """Iterate the parallel step. The limit of vanishing rates is left to `_by_time`."""
    theory = attempt.form
    logs, _, zero = steady_rates(theory.dynamics, inputs.values)
    log_table, outcome = fixed_point(theory, starting_table(theory, inputs), Logs(logs, zero))
    limit = (~zero & (logs < -200)).any()  # as at T = 0
    return log_table, jnp.array(SMALLEST), jnp.where(limit, Outcome.OUT_OF_STEPS, outcome)


def _by_steps_for_derivatives(attempt: Attempt, inputs: Inputs) -> Any:
    """`_by_steps`, but it fails where a rate or a density is 0, whose log has no derivative."""
    kink = _has_zero_rate(attempt, inputs)
    kink |= (inputs.filling == 0).any() & (inputs.log_table is None)
    log_table, zero, outcome = _by_steps(attempt, inputs)
    outcome = jnp.where(kink, Outcome.OUT_OF_STEPS, outcome)
    return _no_gradient_unless(~kink, log_table), zero, outcome


def _as_root(attempt: Attempt, inputs: Inputs) -> Any:
    """Newton's method; in a larger cell, from the start that `Order` describes.

    If some rates vanish, as at T = 0, the root is found at two low temperatures, and the two must
    show the same limit: see `theory.time.vanishing`.
    """
    theory = attempt.form
    logs, colder, _ = steady_rates(theory.dynamics, inputs.values)
    point = Point(logs, lifted(inputs.filling, jnp))
    fixed, guess = jax.lax.stop_gradient(point), None
    none_vanish = (fixed.log_rates == colder).all()
    # Pass 0 of the loop below is at the colder rates, and pass 1 at the wanted ones. The loop
    # starts at `first`, so it skips pass 0 if no rate vanishes, and both if the answer is known.
    first, nothing = none_vanish.astype(int), jnp.zeros(theory.size)
    if order := inputs.order:
        tables = jnp.stack([starting_table(theory, inputs).values, order.uniform])
        guess, uniform = jax.lax.stop_gradient(tables - theory.log_random_table(point.filling))
        guess = jnp.where(order.share > 0, guess, 0)
        first += (stays_uniform := none_vanish & (order.share == 0))

    # In a loop, the solver is compiled only once.
    def solve(k: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        here = fixed._replace(log_rates=jnp.where(k, fixed.log_rates, colder))
        root, outcome = find_root(theory, here, guess, inputs.rough)
        return root, jnp.where(outcome == Outcome.FOUND, last[1], outcome), last[0]

    blank = (nothing, jnp.array(Outcome.FOUND), nothing)
    root, outcome, other = jax.lax.fori_loop(first, 2, solve, blank)
    if order:
        stays_uniform |= none_vanish & order.critical & (outcome != Outcome.FOUND)
        root = jnp.where(stays_uniform, uniform, root)
        outcome = jnp.where(stays_uniform, Outcome.FOUND, outcome)
        outcome = _unless_uniform(theory, order, theory.log_table(root, fixed.filling), outcome)
    if attempt.has_fallback:
        point = _no_gradient_unless(outcome == Outcome.FOUND, point)
    roots = jnp.stack([as_function_of_point(theory, root, point), other])
    log_table, further = jax.vmap(theory.log_table, (0, None))(roots, point.filling)
    reached, zero = limit_reached(*jax.lax.stop_gradient((log_table, further)), 1e-6)
    outcome = jnp.where(
        (outcome == Outcome.FOUND) & ~none_vanish & ~reached, Outcome.NO_LIMIT, outcome
    )
    least = jnp.where(fixed.filling.min() < LIFTED_ZERO, LIFTED_ZERO, 1e-250)
    return log_table, jnp.maximum(least, jnp.where(none_vanish, 0, zero)), outcome


def _unless_uniform(theory: Form, order: Order, log_table: Array, outcome: Array) -> Array:
    """Where a wave grows, a root without order counts as a failure, for the next form to retry.

    A cold uniform state decays so slowly that it could pass for stable. An unstable root is retried
    too.
    """
    own, uniform = (site_filling(theory, jnp.exp(x)) for x in (log_table, order.uniform))
    lost = order.grows & (jnp.ptp(own - jnp.nan_to_num(uniform), 0).max() < 1e-7)
    return jnp.where(lost | (outcome == Outcome.UNSTABLE), Outcome.OUT_OF_STEPS, outcome)


def _no_gradient_unless(found: Array, tree: Any) -> Any:
    """The same values, whose gradient is stopped unless ``found``."""
    return jax.tree.map(lambda x: jnp.where(found, x, jax.lax.stop_gradient(x)), tree)
