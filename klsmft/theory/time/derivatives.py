"""A course as a function of its start and its rates: checked, and differentiable in any mode.

An adaptive loop cannot be run backwards without storing its steps. The arguments are few, so the
whole Jacobian is formed instead, forwards.

A course takes zeros as they are, but a logarithm has no derivative there. So derivatives come from
a course with tiny numbers in their place, if that stays next to the true one. If it does not, as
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

from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import NEGLIGIBLE, NEVER, SMALLEST
from klsmft.theory.dense.form import Form
from klsmft.theory.time.trajectory import CHECK_TOLERANCES, Tolerances, at_times, in_the_end
from klsmft.theory.time.vanishing import limit_reached

AGREEMENT = 1e-5
"""The second course, which is thirty times less careful, must be this close in every log (or in
its share of a large one)."""


class Logs(NamedTuple):
    """Logarithms with stand-ins for those of zero, and which of them are such."""

    values: Array
    zero: Array


class Course(NamedTuple):
    """``[time, ...]``, or without that axis for the steady state."""

    log_table: Array
    zero: Array
    """Anything smaller than this stands for an exact zero."""
    outcome: Array


def follow(
    theory: Form,
    start: Logs,
    rates: Logs,
    other_rates: Array,
    times: Array | None,
    rough: Array | bool = False,
) -> Course:
    """To the given times, or to the steady state. The second course takes ``other_rates``.

    If ``rough``, only that second one is run.
    """
    rest = (start.zero, rates.zero, jax.lax.stop_gradient(other_rates), jnp.asarray(rough, int))
    log_table, zero, outcome = _follow(theory, start.values, rates.values, times, rest)
    return Course(log_table, zero, outcome.astype(jnp.int32))


def _run(
    theory: Form, start: Array, rates: Array, times: Array | None, care: Tolerances
) -> tuple[Array, Array]:
    if times is None:
        return in_the_end(theory, start, rates, care)
    return at_times(theory, start, rates, jax.lax.stop_gradient(times), care)


def _agree(one: Array, other: Array, least: float) -> Array:
    larger = jnp.maximum(one, other)
    return (abs(one - other) < AGREEMENT * (1 - larger)) | (larger < np.log(least))


def _exact(logs: Array, zero: Array) -> Array:
    return jnp.where(zero, NEVER, logs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(theory: Form, start: Array, rates: Array, times: Array | None, rest: Any) -> Any:
    start_zero, rates_zero, other_rates, rough = rest
    cares = jax.tree.map(lambda *x: jnp.array(x), Tolerances(), CHECK_TOLERANCES)
    both = _exact(jnp.stack([rates, other_rates]), rates_zero)

    def run(k: Array, last: Any) -> Any:
        care = jax.tree.map(lambda x: x[1 - k], cares)
        found = _run(theory, _exact(start, start_zero), both[1 - k], times, care)
        return found[0], found[1].astype(int), jnp.where(k, last[0], found[0])

    blank = jnp.zeros(start.shape if times is None else (len(times), len(start)))
    first, verdict, second = jax.lax.fori_loop(
        0, 2 - rough, run, (blank, blank[..., 0].astype(int), blank)
    )
    same = _agree(first, second, SMALLEST)
    outcome, zero = jnp.where(same.all(-1), Outcome.FOUND, Outcome.SENSITIVE), 0 * first[..., 0]
    if times is None:
        cooled = (both[0] != both[1]).any()
        reached, rest = limit_reached(first, second, AGREEMENT)
        outcome = jnp.where(cooled, jnp.where(reached, Outcome.FOUND, Outcome.NO_LIMIT), outcome)
        zero = jnp.where(cooled, rest, 0)
    outcome = jnp.where(verdict == Outcome.FOUND, outcome, verdict)
    return first, jnp.maximum(zero, SMALLEST), outcome.astype(float)


def _derivative(theory: Form, primals: Any, tangents: Any) -> tuple[Any, Any]:
    start, rates, times, (start_zero, rates_zero, *_) = primals
    true, zero, outcome = _follow(theory, *jax.lax.stop_gradient(primals))
    in_time = times is not None and not isinstance(tangents[2], SymbolicZero)
    varied = [
        k for k in (0, 1) if not isinstance(tangents[k], SymbolicZero) or (k == 0 and in_time)
    ]
    if not varied:
        return (true, zero, outcome), jax.tree.map(jnp.zeros_like, (true, zero, outcome))
    zeros = [start_zero, rates_zero]
    flat, unflatten = ravel_pytree([primals[k] for k in varied])
    at_zero = jnp.concatenate([zeros[k] for k in varied])

    def with_jacobian(lifted: Array) -> tuple[Array, Array]:
        def run(x: Array) -> tuple[Array, Array]:
            logs = [_exact(start, start_zero), _exact(rates, rates_zero)]
            for k, values in zip(varied, unflatten(_exact(x, at_zero & ~lifted)), strict=True):
                logs[k] = values
            # The error of a derivative is not controlled. Short steps keep it small even so.
            tables = _run(theory, logs[0], logs[1], times, Tolerances(longest=0.4))[0]
            return tables, tables

        return jax.jacfwd(run, has_aux=True)(flat)

    def next_to(tables: Array) -> Array:
        return _agree(tables, true, NEGLIGIBLE).all()

    def if_needed(earlier: tuple[Array, Array, Array], lifted: Array) -> Any:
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
    zero = jnp.maximum(zero, NEGLIGIBLE * (at_zero.any() & lifted))
    change = jacobian @ jnp.concatenate(pushes)
    return (tables, zero, outcome), (change, jnp.zeros_like(zero), jnp.zeros_like(outcome))


_follow.defjvp(_derivative, symbolic_zeros=True)
