"""A trajectory as a function of its start and its rates: checked, and differentiable in any mode.

It is integrated twice, with different tolerances, and is accepted only where the two agree. That
exposes whatever amplifies errors: chaos, or a pattern that grows back from too small a probability.

An adaptive loop cannot be run backwards without storing its steps. The arguments are few, so the
whole Jacobian is formed instead, forwards.

Zeros are integrated as they are, but a logarithm has no derivative there. So for derivatives they
are *lifted* to tiny numbers, if the trajectory then stays next to the true one. If it does not, as
when a seed grows on an empty lattice, the derivative by those zeros is given as NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from klsmft.errors import TooLargeError
from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import DEEP, LIFTED_ZERO, NEVER, SMALLEST
from klsmft.theory.dense.form import Form
from klsmft.theory.time.explicit import explicitly
from klsmft.theory.time.stepping import Tolerances
from klsmft.theory.time.trajectory import MAX_IN_TIME, at_times, to_steady_state
from klsmft.theory.time.vanishing import limit_reached

CHECK_TOLERANCES = Tolerances(relative=3e-8, deep=DEEP - 200, nudge=1e-9)
AGREEMENT = 1e-5
"""The two integrations agree if |Δ log P| < AGREEMENT × (1 + |log P|) for every pattern."""


class Logs(NamedTuple):
    """Logarithms in which a finite number stands in for log 0, and the mask of those entries."""

    values: Array
    zero: Array


class Method(NamedTuple):
    """Some equations, and how to integrate them to given times."""

    theory: Form
    explicit: bool = False


def follow(
    method: Method,
    start: Logs,
    rates: Logs,
    check_rates: Array,
    times: Array | None,
    rough: Array | bool = False,
) -> tuple[Array, Array, Array]:
    """The log table, the size below which it stands for 0, and the `Outcome`.

    Each is ``[time, ...]``, or without ``times`` that of the steady state. The cross-check uses
    ``check_rates``. If ``rough``, integrate just once, at the loose tolerance of the cross-check.
    """
    fixed = (start.zero, rates.zero, jax.lax.stop_gradient(check_rates), jnp.asarray(rough, int))
    log_table, zero, outcome = _follow(method, start.values, rates.values, times, fixed)
    return log_table, zero, outcome.astype(jnp.int32)


def _run(method: Method, start: Array, rates: Array, times: Any, tolerances: Tolerances) -> Any:
    """One integration: the log tables, their `Outcome`, and a record of the path.

    The record is the log of the tables' time integral for explicit steps, and 0 otherwise.
    """
    theory, times = method.theory, jax.lax.stop_gradient(times)
    if times is None:
        return *to_steady_state(theory, start, rates, tolerances), jnp.zeros_like(start)
    if method.explicit:
        return explicitly(theory, start, rates, times, tolerances)
    return *at_times(theory, start, rates, times, tolerances), jnp.zeros_like(start)


def _agree(one: Array, other: Array, least: float) -> Array:
    larger = jnp.maximum(one, other)
    return (abs(one - other) < AGREEMENT * (1 + abs(larger))) | (larger < np.log(least))


def _exact(logs: Array, zero: Array) -> Array:
    """The logs with `NEVER` in place of the finite numbers that stand in for log 0."""
    return jnp.where(zero, NEVER, logs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(method: Method, start: Array, rates: Array, times: Array | None, fixed: Any) -> Any:
    start_zero, rates_zero, check_rates, rough = fixed
    both = _exact(jnp.stack([check_rates, rates]), rates_zero)

    def run(k: Array, last: Any) -> Any:
        """The cross-check first. In a loop, the integrator is compiled only once."""
        tolerances = jax.tree.map(lambda *x: jnp.array(x)[k], CHECK_TOLERANCES, Tolerances())
        tables, outcome, path = _run(method, _exact(start, start_zero), both[k], times, tolerances)
        check = jax.tree.map(lambda old, new: jnp.where(k, old, new), last[0], (tables, path))
        return (tables, path), outcome.astype(int), check

    blank = jnp.zeros(start.shape if times is None else (len(times), len(start))), 0 * start
    nothing_yet = blank, blank[0][..., 0].astype(int), blank
    (tables, path), verdict, (check, other_path) = jax.lax.fori_loop(0, 2 - rough, run, nothing_yet)
    same = _agree(tables, check, SMALLEST) & _agree(path, other_path, SMALLEST).all()
    outcome, zero = jnp.where(same.all(-1), Outcome.FOUND, Outcome.SENSITIVE), 0 * tables[..., 0]
    if times is None:
        cooled = (both[0] != both[1]).any()
        reached, remnant = limit_reached(tables, check, AGREEMENT)
        outcome = jnp.where(cooled, jnp.where(reached, Outcome.FOUND, Outcome.NO_LIMIT), outcome)
        zero = jnp.where(cooled, remnant, 0)
    outcome = jnp.where(verdict == Outcome.FOUND, outcome, verdict)
    return tables, jnp.maximum(zero, SMALLEST), outcome.astype(float)


def _derivative(method: Method, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The tangent of `_follow`, from the whole Jacobian in the start and the rates."""
    start, rates, times, (start_zero, rates_zero, *_) = primals
    true, zero, outcome = _follow(method, *jax.lax.stop_gradient(primals))
    in_time = times is not None and not isinstance(tangents[2], SymbolicZero)
    varied = [
        k for k in (0, 1) if not isinstance(tangents[k], SymbolicZero) or (k == 0 and in_time)
    ]
    if not varied:
        return (true, zero, outcome), jax.tree.map(jnp.zeros_like, (true, zero, outcome))
    if 0 in varied and len(start) > MAX_IN_TIME:
        raise TooLargeError(f"for a derivative in the start, the limit is {MAX_IN_TIME} states")
    zeros = [start_zero, rates_zero]
    flat, unflatten = ravel_pytree([primals[k] for k in varied])
    at_zero = jnp.concatenate([zeros[k] for k in varied])

    def with_jacobian(lifted: Array) -> tuple[Array, Array]:
        def run(x: Array) -> tuple[Array, Array]:
            logs = [_exact(start, start_zero), _exact(rates, rates_zero)]
            for k, values in zip(varied, unflatten(_exact(x, at_zero & ~lifted)), strict=True):
                logs[k] = values
            # The error of a derivative is not controlled. Short steps keep it small even so.
            tables = _run(method, logs[0], logs[1], times, Tolerances(longest=0.4))[0]
            return tables, tables

        return jax.jacfwd(run, has_aux=True)(flat)

    def next_to(tables: Array) -> Array:
        return _agree(tables, true, LIFTED_ZERO).all()

    def if_needed(earlier: tuple[Array, Array, Array], lifted: Array) -> Any:
        """First with the zeros lifted; then as they are, if lifting changed the trajectory."""
        again = lifted | (at_zero.any() & ~next_to(earlier[1]))
        return jax.lax.cond(again, lambda: (*with_jacobian(lifted), lifted), lambda: earlier), None

    blank = (jnp.zeros((*true.shape, len(flat))), true, jnp.array(True))
    (jacobian, tables, lifted), _ = jax.lax.scan(if_needed, blank, jnp.array([True, False]))
    jacobian = jnp.where(at_zero & ~lifted | ~next_to(tables), jnp.nan, jacobian)
    tables = jnp.where(next_to(tables), tables, true)
    pushes = [
        jnp.zeros_like(primals[k]) if isinstance(tangents[k], SymbolicZero) else tangents[k]
        for k in varied
    ]
    zero = jnp.maximum(zero, LIFTED_ZERO * (at_zero.any() & lifted))
    change = jacobian @ jnp.concatenate(pushes)
    return (tables, zero, outcome), (change, jnp.zeros_like(zero), jnp.zeros_like(outcome))


_follow.defjvp(_derivative, symbolic_zeros=True)
