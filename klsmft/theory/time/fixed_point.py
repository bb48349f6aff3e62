"""The quick way to the steady state of a parallel update: iterate its step, x ← U(x), x = log P.

The steps are exact, so they need no cross-check. The end is accepted if it attracts: every
eigenvalue of A = ∂U/∂x, apart from those of the invariants, has |λ| < 1. Anything else, such as a
pattern that dies out slowly, is left to `derivatives.follow`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import NEVER, SMALLEST, is_never
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs
from klsmft.theory.time.equations import invariants_of
from klsmft.theory.time.trajectory import updated

_MAX_STEPS = 20_000
_SETTLED = 1e-12
"""The iteration ends when no log probability changes by more than this in a step."""
_SLOWEST = 1e-5
"""The least 1 - |λ|. A slower mode could be far from rest, and yet hardly change in a step."""


def fixed_point(theory: Form, start: Logs, rates: Logs) -> tuple[Array, Array]:
    """The log table of the fixed point that the start leads to, and the `Outcome`."""
    first, log_rates = (jnp.where(x.zero, NEVER, x.values) for x in (start, rates))
    fixed = stop_gradient(log_rates)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, now, _ = state
        later = updated(theory, now, fixed)
        return count + 1, later, abs(later - now).max()

    def going(state: tuple[Any, ...]) -> Array:
        count, now, change = state
        dying = ((now < np.log(SMALLEST)) & ~is_never(now)).any()
        return (count < _MAX_STEPS) & (change > _SETTLED) & ~dying

    _, end, change = jax.lax.while_loop(going, step, (0, stop_gradient(first), jnp.inf))
    step_matrix, kept = _linearised(theory, end, fixed)
    free = jnp.eye(len(end)) - jnp.linalg.pinv(kept, 1e-9) @ kept
    attracts = abs(jnp.linalg.eigvals(jnp.nan_to_num(step_matrix @ free))).max() < 1 - _SLOWEST
    found = (change <= _SETTLED) & attracts & jnp.isfinite(step_matrix).all()
    first, log_rates = (jnp.where(found, x, stop_gradient(x)) for x in (first, log_rates))
    end = _as_function(theory, jnp.where(found, end, 0.0), first, log_rates)
    return end, jnp.where(found, Outcome.FOUND, Outcome.OUT_OF_STEPS)


def _linearised(theory: Form, log_table: Array, log_rates: Array) -> tuple[Array, Array]:
    """A = ∂U/∂x, and the relative change of each invariant with x."""
    _, respond = jax.linearize(lambda x: updated(theory, x, log_rates), log_table)
    nudges = jnp.diag(~is_never(log_table) * 1.0)
    kept = invariants_of(theory)[0] * jnp.exp(log_table)
    return jax.lax.map(respond, nudges, batch_size=8).T, kept / _sizes(theory, log_table)


def _sizes(theory: Form, log_table: Array) -> Array:
    """``[invariant, 1]``: the sum of the sizes of its terms, to divide by."""
    total = jnp.dot(abs(invariants_of(theory)[0]), jnp.exp(log_table))[:, None]
    return jnp.where(total > 0, total, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_function(theory: Form, end: Array, start: Array, log_rates: Array) -> Array:
    """``end`` itself, but with its derivative in the start and the rates."""
    return end


@_as_function.defjvp
def _derivative(theory: Form, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """(1 - A) δx = (∂U/∂ log r) δ log r, with the conserved densities those of the start."""
    (_, start, log_rates), end = primals, _as_function(theory, *primals)
    step_matrix, kept = _linearised(theory, end, log_rates)
    _, pushed = jax.jvp(lambda x: updated(theory, end, x), (log_rates,), (tangents[2],))
    invariants, overlaps = invariants_of(theory)
    totals = invariants * (np.arange(len(invariants)) >= overlaps)[:, None]
    gained = jnp.dot(totals, jnp.exp(start) * tangents[1]) / _sizes(theory, end)[:, 0]
    inverse = jnp.linalg.pinv(jnp.vstack([jnp.eye(len(end)) - step_matrix, kept]), 1e-14)
    return end, inverse @ jnp.append(pushed, gained)
