"""The equations of motion in a form that keeps every probability to its relative precision.

The unknowns are x = log P against τ = log t, in which power laws are straight lines:

    (P / t) dx/dτ = M w(P),        C P = constants,

where w lists how often each event happens, M is the form's `motion`, and C holds the invariants.
As in `dense.network`, the rows are reduced exactly, with the largest terms as pivots, so that a
slow mode is never a difference of fast ones. The left sides take part in that: early on they lead
their rows, and as t grows each row turns into the balance of a steady state. A pattern that cannot
occur is `NEVER`, and has no equation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.models.rates.evaluation import VANISHING
from klsmft.solvers.elimination import (
    independent,
    independent_rows,
    left_null_space,
    reduced_by_size,
)
from klsmft.solvers.logspace import NEVER, is_never
from klsmft.theory.dense.form import Form

_SLOWING = 30.0
_REDUCED_STATES = 81
"""A larger table would take too long to reduce at every step."""


class Setting(NamedTuple):
    """What stays the same along one trajectory."""

    log_rates: Array
    constants: Array
    """The value of each row of `invariants_of`."""
    deep: Array
    """Where x = log P is below this, dx/dτ is slowed by the factor exp((x - deep) / 30). Then x
    stays small enough to keep its digits, and still grows back if and only if it should."""


@functools.lru_cache(maxsize=64)
def invariants_of(theory: Form) -> tuple[np.ndarray, int]:
    """C ``[invariant, entry]``; and how many of its first rows just say that overlaps agree."""
    agreement = independent_rows(theory.consistency())
    dynamics = theory.dynamics
    totals = [dynamics.totals @ theory.total_filling(sites) for sites, _ in dynamics.components]
    hidden = left_null_space(theory.motion)
    return independent_rows(np.vstack([agreement, *totals, hidden])), len(agreement)


@functools.lru_cache(maxsize=64)
def _all_rows(theory: Form) -> np.ndarray:
    """The equations as a matrix ``[row, entry or event]``, to be reduced.

    First come the identities, which always give zero. Then comes the equation of each entry that
    the invariants leave free.
    """
    size, motion, (invariants, _) = theory.table_size, theory.motion, invariants_of(theory)
    free = np.setdiff1d(np.arange(size), independent(invariants.T))
    rows = [
        np.pad(invariants, ((0, 0), (0, motion.shape[1]))),
        np.pad(independent_rows(invariants @ motion), ((0, 0), (size, 0))),
        np.hstack([np.eye(size), -motion])[free],
    ]
    return np.vstack(rows)


def setting_of(theory: Form, log_table: Array, log_rates: Array, deep: Array | float) -> Setting:
    """The `Setting` of the trajectory that starts from this table."""
    invariants, overlaps = invariants_of(theory)
    constants = jnp.dot(invariants[overlaps:], jnp.exp(log_table))
    return Setting(log_rates, jnp.pad(constants, (overlaps, 0)), jnp.asarray(deep))


def slowed(log_table: Array, deep: Array) -> Array:
    """The logs as they would be if their fall had been slowed below ``deep``: see `Setting`."""
    excess = jnp.maximum(deep - log_table, 0)
    moved = jnp.maximum(log_table, deep) - _SLOWING * jnp.log1p(excess / _SLOWING)
    return jnp.where(is_never(log_table), NEVER, moved)


class ScaledEquations:
    """The equations, reduced and scaled for use near one table with a time step of e^log_step."""

    def __init__(self, theory: Form, setting: Setting, log_table: Array, log_step: Array) -> None:
        invariants, _ = invariants_of(theory)
        self._theory, self._setting = theory, setting
        self.centre = log_table = stop_gradient(log_table)
        self.absent = is_never(log_table)
        self._logs, factors = stop_gradient(self._terms(log_table, log_step))

        kept, leading = reduced_by_size(np.hstack([invariants, np.eye(len(invariants))]), log_table)
        shares = kept[:, theory.table_size :] * setting.constants
        constant = shares.sum(1)
        # c - (1 - c) must vanish at half filling, however rare the patterns that it is left to.
        cancelled = abs(constant) < 1e-14 * abs(shares).sum(1)
        constant -= jnp.where(cancelled, stop_gradient(constant), 0)
        constant = jnp.where(cancelled & (leading < -25), 0, constant)
        self._constant = constant * jnp.exp(jnp.minimum(-leading, 690))
        self._kept = _scaled(kept[:, : theory.table_size], log_table, leading)

        sizes = self._logs.at[theory.table_size :].add(jnp.log(abs(factors) + VANISHING))
        if theory.cancels_exactly and theory.table_size <= _REDUCED_STATES:
            identities = len(rows := _all_rows(theory)) - theory.table_size + len(kept)
            moving, lead = (x[identities:] for x in reduced_by_size(rows, sizes))
        else:
            moving = _unreduced_rows(theory, kept[:, : theory.table_size], log_table)
            lead = jnp.where(moving != 0, sizes, 3 * NEVER).max(1)
        self._moving = _scaled(moving, self._logs, lead)
        self._idle = is_never(jnp.concatenate([leading, lead]))

    def residual(self, log_table: Array, log_step: Array, pace: Array) -> Array:
        """Each row's Σ terms / Σ |terms|, where dx/dt = ``pace`` / exp(``log_step``)."""
        logs, factors = self._terms(log_table, log_step)
        size = jnp.exp(jnp.where(self.absent, 0, log_table - self.centre))
        term = jnp.exp(jnp.where(is_never(self._logs), 0, logs - self._logs))
        net = [
            self._kept @ size - self._constant,
            self._moving @ (term * jnp.append(pace, factors)),
        ]
        gross = [abs(self._kept) @ size, abs(self._moving) @ term]
        return jnp.concatenate(net) / (jnp.concatenate(gross) + self._idle)

    def linearised(self, log_step: Array, pace: Array) -> tuple[Array, Array]:
        """The residual's Jacobians at the centre: by the table, and by the pace."""
        by_table = jax.jacfwd(self.residual)(self.centre, log_step, pace)
        inertia = self._moving[:, : len(pace)] / (abs(self._moving).sum(1, keepdims=True) + 1e-300)
        # Each row without a term holds one of the absent entries where it is.
        paired = jnp.cumsum(self._idle)[:, None] == jnp.cumsum(self.absent)
        by_table += paired & self._idle[:, None] & self.absent
        return stop_gradient((by_table, jnp.pad(inertia, ((len(self._kept), 0), (0, 0)))))

    def _terms(self, log_table: Array, log_step: Array) -> tuple[Array, Array]:
        """The logs of P / step and of the events w, and the factors that the events have."""
        logs, factors = self._theory.moves(log_table, self._setting.log_rates)
        inertia = log_table + jax.nn.softplus((self._setting.deep - log_table) / 3) * 3 / _SLOWING
        both = [
            jnp.where(is_never(log_table), NEVER, inertia - log_step),
            jnp.where(is_never(logs), 3 * NEVER, logs),
        ]
        return jnp.concatenate(both), jnp.ones_like(logs) if factors is None else factors


def _unreduced_rows(theory: Form, kept: Array, log_table: Array) -> Array:
    """The equation of each entry, except the likely ones that the reduced invariants determine."""
    pivots = jnp.where((kept != 0) & ((kept != 0).sum(0) == 1), log_table, -jnp.inf).argmax(1)
    (free,) = jnp.nonzero(
        jnp.ones(len(log_table)).at[pivots].set(0), size=len(log_table) - len(kept)
    )
    return jnp.asarray(np.hstack([np.eye(len(log_table)), -theory.motion]))[free]


def _scaled(rows: Array, logs: Array, leading: Array) -> Array:
    """Each term, in units of its row's leading one."""
    present = (rows != 0) & ~is_never(logs)
    return jnp.where(present, rows * jnp.exp(jnp.where(present, logs - leading[:, None], 0)), 0)
