"""Following the equations of motion, by implicit Euler steps extrapolated to order seven.

Diffrax's solvers were not used: these equations have algebraic rows, and are arranged anew for each
step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import lu_factor, lu_solve

from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import NEVER, is_never, log_sum
from klsmft.theory.dense.form import Form
from klsmft.theory.time.equations import ScaledEquations, Setting

MAX_STEPS = 6000
"""From one output time to the next."""

_SUBSTEPS = (2, 3, 4, 6, 8, 12, 16)
_ROUND_OFF = 1e-13
"""Of a residual, magnified by the extrapolation."""
_HEAD_START = 30.0
"""How long before anything happens, in log t, the course begins."""


class Accuracy(NamedTuple):
    """How closely a course is followed."""

    tolerance: Array
    """Of each probability in one step, relative to it."""
    onset: Array
    """The log of a time at which little has happened yet, and nothing has been asked for."""
    longest: Array
    """The longest step in log t, while any slope is more than ``resting``."""
    resting: float


class Stage(NamedTuple):
    """Where a course has got to."""

    log_table: Array
    log_time: Array
    slope: Array
    """d(log table)/d(log t)."""
    stride: Array
    """The next step in log t."""
    outcome: Array


def begin(theory: Form, setting: Setting, log_table: Array, onset: Array) -> Stage:
    """A moment after the start, when every pattern that can ever occur has appeared.

    Their first values are rough, but are a share of e^-30 of what they have grown to by ``onset``.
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


def advance(theory: Form, setting: Setting, accuracy: Accuracy, start: Stage, end: Array) -> Stage:
    """Go on to the log time ``end``, or as far as round-off allows."""

    def attempt(state: tuple[Stage, Array]) -> tuple[Stage, Array]:
        now, count = state
        x = stop_gradient(now.log_table)
        moving = ((abs(now.slope) > accuracy.resting) & (x > setting.deep)).any()
        longest = jnp.where(moving, accuracy.longest, jnp.inf)
        # A term that shoots up at the very end of a step would be extrapolated away unseen.
        steady = jnp.where(x < setting.deep, 300, 3 - x / 16) / abs(now.slope)
        stride = jnp.array([now.stride, longest, steady.min(), end - now.log_time]).min()
        log_table, slope, error, noise = _step(theory, setting, now, stride)

        forgotten = jnp.clip(now.slope, 0, 1) * jnp.exp(accuracy.onset - now.log_time - stride)
        tolerance = accuracy.tolerance * (
            1 - x / 4 + forgotten + jnp.exp(jnp.minimum(-x / 20 - 23, 30))
        )
        excess = (error / jnp.minimum(tolerance + noise, 0.03)).max()
        drowned = ((noise > 0.03) & (x > setting.deep) | (noise * jnp.exp(x) > 1e-8)).any()
        sound = jnp.isfinite(error + noise + slope).all() & ~(drowned & (stride > 1))
        excess = jnp.where(sound, excess, jnp.inf)
        accepted = excess <= 1
        factor = jnp.clip(0.85 * excess ** (-1 / len(_SUBSTEPS)), 0.2, 3)
        wanted = jnp.maximum(stride * factor, now.stride * (factor > 1))

        arrival = jnp.where(stride == end - now.log_time, end, now.log_time + stride)
        moved = Stage(log_table, arrival, slope, wanted, now.outcome)
        later = jax.tree.map(
            lambda a, b: jnp.where(accepted, a, b), moved, now._replace(stride=wanted)
        )
        stalled = (count >= MAX_STEPS) | ~(wanted > 1e-11)
        outcome = jnp.select([drowned & accepted, stalled], [Outcome.SINGULAR, Outcome.STALLED])
        return later._replace(outcome=outcome.astype(np.int32)), count + 1

    def going(state: tuple[Stage, Array]) -> Array:
        return (state[0].log_time < end) & (state[0].outcome == Outcome.FOUND)

    return jax.lax.while_loop(going, attempt, (start, jnp.array(0)))[0]


def _step(theory: Form, setting: Setting, now: Stage, stride: Array) -> tuple[Array, ...]:
    """The log table and its slope after one step, its error, and how much of that is round-off."""
    log_step = now.log_time + jnp.log(stride)
    pace = now.slope * stride
    equations = ScaledEquations(theory, setting, now.log_table + pace / 2, log_step + stride / 2)
    by_table, by_pace = equations.linearised(log_step + stride / 2, pace)
    jitter = _ROUND_OFF * np.sign(np.cos(np.arange(len(pace)) ** 2.0))

    def euler(count: Array) -> tuple[Array, Array, Array]:
        lu = lu_factor(by_table + count * by_pace)

        def substep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """One Newton step, from the last substep's change."""
            moved, change = state
            table, time = now.log_table + (moved + change), log_step + (k + 1) * stride / count
            change -= lu_solve(lu, equations.residual(table, time, count * change))
            change = jnp.where(equations.absent, 0, change)
            return moved + change, change

        moved, last = jax.lax.fori_loop(0, count, substep, (jnp.zeros_like(pace), pace / count))
        return moved, last * count / stride, abs(lu_solve(lu, jitter))

    moved, slopes, noise = jax.lax.map(euler, np.array(_SUBSTEPS))
    best, lower = np.array([_weights(_SUBSTEPS), [0, *_weights(_SUBSTEPS[1:])]]) @ moved
    noise = jnp.where(equations.absent, 0, noise[0])
    return now.log_table + best, *stop_gradient((slopes[-1], abs(best - lower), noise))


def _weights(counts: tuple[int, ...]) -> list[float]:
    """Those of the polynomial through the results at h = 1 / count, evaluated at h = 0."""
    return [math.prod(n / (n - m) for m in counts if m != n) for n in counts]
