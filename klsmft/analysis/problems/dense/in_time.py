"""The table of a uniform lattice at given times."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.dense.attempts import in_turn
from klsmft.analysis.problems.dense.inputs import (
    Inputs,
    count_results,
    failed_at,
    rates_at,
    require_room,
)
from klsmft.analysis.problems.dense.reading import Fields, observe
from klsmft.analysis.problems.dense.start import starting_table
from klsmft.closures.markov import MarkovClosure
from klsmft.errors import TooLargeError
from klsmft.hierarchy.balance import factors
from klsmft.models.rates.evaluation import Limits, evaluate_log_rates, evaluate_rates
from klsmft.models.values import array_module
from klsmft.progress import working
from klsmft.solvers.batching import SLOW_BYTES, Cost
from klsmft.solvers.failure import OnFailure, Outcome, unless_failed
from klsmft.solvers.logspace import NEVER
from klsmft.theory.choice import light_form
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs, Method, follow
from klsmft.theory.time.explicit import MAX_EXPLICIT, MAX_STEPS
from klsmft.theory.time.trajectory import MAX_IN_TIME

_FEWEST_TIMES = 64
"""A list of times is padded to at least this length."""


def methods_for(theory: Form) -> list[Method]:
    """The methods that can follow this table in time, in the order in which they are tried.

    It raises `TooLargeError` if there is none.
    """
    light, size = light_form(theory), theory.cluster.largest_table(theory.states)
    quick = [Method(light, explicit=True)] * (theory.dynamics.update != "parallel")
    most = MAX_EXPLICIT if quick and type(theory.closure) is MarkovClosure else MAX_IN_TIME
    if size > most:
        described = theory.cluster.size_in_words(theory.states)
        raise TooLargeError(f"{described}, and the limit for time evolution is {most}")
    theory.check_evolvable()
    return quick + [Method(theory)] * (size <= MAX_IN_TIME)


def fields_in_time(theory: Form, inputs: Inputs, times: Any, on_failure: OnFailure) -> Fields:
    """The fields at each point and time. "caveat" marks where it rests on an unstable root."""
    methods = methods_for(theory)
    shape, xp, count = inputs.allowed.shape, array_module(times), np.size(times)
    require_room(theory, math.prod(shape) * count)

    # The last time is repeated up to a power of 2, so that few lengths are ever compiled.
    length = max(_FEWEST_TIMES, 1 << (count - 1).bit_length())
    padded = xp.ravel(times)[np.minimum(np.arange(length), count - 1)]
    results = length * count_results(theory)
    attempts = [
        ((method, xp is jnp), Cost(max(method.theory.working_bytes, SLOW_BYTES), results))
        for method in methods
    ]
    with working("evolving", expected=_seconds(theory, inputs, times)):
        fields = in_turn(_evolve_one, attempts, inputs, padded)
    asked = (slice(None),) * len(shape) + (slice(count) if np.ndim(times) else 0,)
    fields = jax.tree.map(lambda x: x[asked], fields)

    unstable = fields["outcome"] == Outcome.UNSTABLE
    outcome = fields.pop("outcome") * ~unstable
    describe = functools.partial(failed_at, theory, inputs)
    fields = unless_failed(fields, outcome, on_failure, describe, in_time=True)
    return {**fields, "converged": outcome == Outcome.FOUND, "caveat": unstable}


def _seconds(theory: Form, inputs: Inputs, times: Any) -> float:
    """About how many seconds explicit steps take, for the progress report."""
    if array_module(inputs, times) is not np:
        return 0.0
    fastest = evaluate_rates(theory.dynamics.rates, inputs.values).max(initial=0)
    steps = min(fastest * np.max(times) + np.size(times) + 30, MAX_STEPS)
    return float(1e-5 * steps * theory.table_size * inputs.allowed.size)


def _evolve_one(method: Method, traced_times: bool, inputs: Inputs, times: Array) -> Fields:
    theory = method.theory
    rates, valid = rates_at(theory.dynamics, inputs)
    logs = evaluate_log_rates(factors(theory.dynamics), inputs.values, jnp, Limits(lift=True))
    logs = jnp.where(valid & (logs > -1e5), logs, NEVER)
    tables, zero, outcome = follow(
        method, starting_table(theory, inputs), Logs(logs, rates == 0), logs, times
    )
    if traced_times and theory.dynamics.update != "parallel":
        delay = times - jax.lax.stop_gradient(times)
        exact = jnp.where(rates == 0, NEVER, logs)
        tables = jax.vmap(functools.partial(_with_time_derivative, theory, exact))(tables, delay)
    look = functools.partial(observe, theory, followed=True)
    valid &= (times[0] >= 0) & (jnp.diff(times) >= 0).all()
    fields = jax.vmap(look, (0, None, 0))(tables, rates, zero)
    return {**fields, "outcome": jnp.where(valid, outcome, Outcome.INVALID).astype(np.int32)}


def _with_time_derivative(theory: Form, log_rates: Array, log_table: Array, delay: Array) -> Array:
    """The log table a time ``delay`` later, where the delay is 0 but carries derivatives.

    One midpoint step gets the first and the second derivative in time right.
    """

    def speed(x: Array) -> Array:
        return jnp.where(x < -600, 0, theory.change(x, log_rates) * jnp.exp(-jnp.maximum(x, -600)))

    return log_table + delay * speed(log_table + delay / 2 * speed(log_table))
