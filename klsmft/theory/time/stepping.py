"""Integrating the equations of motion in τ = log t, by extrapolated implicit Euler steps.

A step of length H is made in m = 2, 3, 4, 6, 8, 12 and 16 substeps. Each solves F(x + δ, m δ) = 0
by one Newton iteration, where F is `ScaledEquations.residual`. The seven results are extrapolated
to 1 / m = 0 by a polynomial, and the error is how much that changes if the first is left out.

Diffrax's solvers were not used: these equations have algebraic rows, and are arranged anew for each
step.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import lu_factor, lu_solve

from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import DEEP, NEVER, is_never, log_sum
from klsmft.theory.dense.form import Form
from klsmft.theory.time.equations import ScaledEquations, Setting

_SUBSTEPS, _FEW_SUBSTEPS = (2, 3, 4, 6, 8, 12, 16), (1, 2, 3)
_ROUND_OFF = 1e-13
"""The round-off of a residual, as magnified by the extrapolation."""
_HEAD_START = 30.0
"""The trajectory begins this much earlier in log t than the onset: see `begin`."""


class Tolerances(NamedTuple):
    """The settings of the integrator. A result is trusted only if it does not depend on them."""

    relative: Array | float = 1e-9
    """The relative error that is allowed in each probability in one step."""
    deep: Array | float = DEEP
    """See `Setting.deep`."""
    longest: Array | float = np.inf
    """The longest step in log t, unless the table is at rest."""
    resting: Array | float = -1
    """The table is at rest while every |slope| is below this."""
    steps: Array | int = 6000
    """The most steps from one output time to the next."""
    nudge: Array | float = 0.0
    """A relative change of the rates. Closely spaced times make two explicit integrations take the
    same steps, and then only this tells whether errors are amplified."""


class Stage(NamedTuple):
    """A point of a trajectory."""

    log_table: Array
    log_time: Array
    slope: Array
    """d(log table)/d(log t)."""
    stride: Array
    """The next step in log t."""
    outcome: Array
    drift: Any = None
    """The error that all steps so far have left in x = log P. If it is given, steps are rough."""
    worst_drift: Any = None
    """The largest |drift| / (1 + |x| + |slope|) so far."""


def begin(theory: Form, setting: Setting, log_table: Array, onset: Array) -> Stage:
    """The first `Stage`: a moment after the start, when every possible pattern has appeared.

    ``onset`` is the log of a time at which little has happened yet, and before which no result is
    asked for. The first values, P = P(0) + t × gain, are rough, but they are only e^-30 of what
    they will have grown to by the onset.
    """
    log_time = onset - _HEAD_START

    def with_gains(_: int, now: Array) -> Array:
        logs, factors = theory.moves(now, setting.log_rates)
        signed = theory.motion * (1 if factors is None else factors)
        sizes = jnp.where(signed > 0, logs + jnp.log(jnp.where(signed > 0, signed, 1)), NEVER)
        later = log_sum(jnp.column_stack([log_table, log_time + sizes]))
        return jnp.where(is_never(later), NEVER, later)

    seeded = jax.lax.fori_loop(0, 24 + min(theory.table_size, 64), with_gains, log_table)
    slope = -jnp.expm1(stop_gradient(log_table - seeded))
    return Stage(seeded, log_time, slope, jnp.array(0.01), jnp.int32(Outcome.FOUND))


def advance(
    theory: Form, setting: Setting, tolerances: Tolerances, onset: Array, start: Stage, end: Array
) -> Stage:
    """Go on to the log time ``end``, or as far as round-off allows."""
    substeps = _SUBSTEPS if start.drift is None else _FEW_SUBSTEPS

    def attempt(state: tuple[Stage, Array]) -> tuple[Stage, Array]:
        now, count = state
        x = stop_gradient(now.log_table)
        moving = ((abs(now.slope) > tolerances.resting) & (x > setting.deep)).any()
        longest = jnp.where(moving, tolerances.longest, jnp.inf)
        # A term that shoots up at the very end of a step would be extrapolated away unseen.
        gradual = jnp.where(x < setting.deep, 300, 3 - x / 16) / abs(now.slope)
        stride = jnp.array([now.stride, longest, gradual.min(), end - now.log_time]).min()
        log_table, slope, error, noise, drift = _step(theory, setting, now, stride, substeps)

        tolerance = tolerances.relative * _loosening(x, now.slope, onset - now.log_time - stride)
        excess = (error / jnp.minimum(tolerance + noise, 0.03)).max()
        singular = ((noise > 0.03) & (x > setting.deep) | (noise * jnp.exp(x) > 1e-8)).any()
        sound = jnp.isfinite(error + noise + slope).all() & ~(singular & (stride > 1))
        excess = jnp.where(sound, excess, jnp.inf)
        accepted = excess <= 1
        factor = jnp.clip(0.85 * excess ** (-1 / len(substeps)), 0.2, 3)
        wanted = jnp.maximum(stride * factor, now.stride * (factor > 1))

        arrival = jnp.where(stride == end - now.log_time, end, now.log_time + stride)
        moved = Stage(log_table, arrival, slope, wanted, now.outcome)
        if now.worst_drift is not None:
            worst = jnp.where(x > setting.deep, abs(drift) / (1 - x + abs(slope)), 0).max()
            moved = moved._replace(drift=drift, worst_drift=jnp.maximum(now.worst_drift, worst))
        later = jax.tree.map(
            lambda a, b: jnp.where(accepted, a, b), moved, now._replace(stride=wanted)
        )
        stalled = (count >= tolerances.steps) | ~(wanted > 1e-11)
        outcome = jnp.select([singular & accepted, stalled], [Outcome.SINGULAR, Outcome.STALLED])
        return later._replace(outcome=outcome.astype(np.int32)), count + 1

    def going(state: tuple[Stage, Array]) -> Array:
        return (state[0].log_time < end) & (state[0].outcome == Outcome.FOUND)

    return jax.lax.while_loop(going, attempt, (start, jnp.array(0)))[0]


def _loosening(x: Array, slope: Array, before_onset: Array) -> Array:
    """By what factor the tolerance of x = log P is loosened, since the error matters less.

    A large logarithm has fewer digits after the point. The error of a pattern that is still growing
    is diluted by t / t_onset before anyone sees it. And below `SMALLEST` = e^-460, P is given as 0.
    """
    diluted = jnp.clip(slope, 0, 1) * jnp.exp(before_onset)
    return 1 - x / 4 + diluted + jnp.exp(jnp.minimum(-x / 20 - 23, 30))


def _step(
    theory: Form, setting: Setting, now: Stage, stride: Array, substeps: tuple[int, ...]
) -> tuple[Array, ...]:
    """One extrapolated step of length ``stride`` in log t.

    It returns the log table and its slope, the step's error, the part of that which is round-off,
    and the `Stage.drift`. The drift follows the linearised equations, and gains the new error.
    """
    log_step = now.log_time + jnp.log(stride)
    pace = now.slope * stride
    equations = ScaledEquations(theory, setting, now.log_table + pace / 2, log_step + stride / 2)
    by_table, by_pace = equations.linearised(log_step + stride / 2, pace)
    # A stand-in for the residual's round-off. Its entries have uneven sizes, since ±1 would cancel
    # in a sum of two rows, and hide that the matrix is singular.
    waves = np.cos(np.arange(len(pace)) ** 2.0)
    jitter = _ROUND_OFF * (np.sign(waves) + waves) / 1.5

    def euler(count: Array) -> tuple[Array, ...]:
        solve = functools.partial(lu_solve, lu_factor(by_table + count * by_pace))

        def substep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """One Newton step, from the last substep's change."""
            moved, change = state
            table, time = now.log_table + (moved + change), log_step + (k + 1) * stride / count
            change -= solve(equations.residual(table, time, count * change))
            change = jnp.where(equations.absent, 0, change)
            return moved + change, change

        moved, last = jax.lax.fori_loop(0, count, substep, (jnp.zeros_like(pace), pace / count))
        drift = jitter if now.drift is None else now.drift
        if now.drift is not None:
            drift = jax.lax.fori_loop(0, count, lambda _, d: solve(count * by_pace @ d), drift)
        return moved, last * count / stride, abs(solve(jitter)), drift

    moved, slopes, noise, drift = jax.lax.map(euler, np.array(substeps))
    best, lower = np.array([_weights(substeps), [0, *_weights(substeps[1:])]]) @ moved
    noise, drift = (
        jnp.where(equations.absent, 0, x) for x in (noise[0], drift[-1] + best - lower + noise[0])
    )
    return now.log_table + best, *stop_gradient((slopes[-1], abs(best - lower), noise, drift))


def _weights(counts: tuple[int, ...]) -> list[float]:
    """Lagrange's weights at h = 0, for the polynomial through results at h = 1 / count."""
    return [math.prod(n / (n - m) for m in counts if m != n) for n in counts]
