"""The quick way through time: explicit Runge-Kutta steps of dP/dt = gain - loss.

The method is that of Dormand and Prince, of order 8, with SciPy's coefficients. The error of every
probability is held to a share of that probability, however small it is. No step can be much longer
than the lifetime of a pattern, so a stiff problem runs out of steps, and is left to `stepping`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.models.mixing import mixes
from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import DEEP, NEVER, log_of
from klsmft.theory.dense.form import Form
from klsmft.theory.time.equations import setting_of
from klsmft.theory.time.stepping import Stage, Tolerances
from klsmft.theory.time.trajectory import MAX_IN_TIME, judge_rest

MAX_EXPLICIT = 2**16
"""The most states of a cluster on a chain that is followed in explicit steps."""
MAX_STEPS = 30_000

_UNDERFLOW = 1e-250


class _Point(NamedTuple):
    time: Array
    table: Array
    integral: Array
    """The integral of the table over the time so far."""
    step: Array
    steps_left: Array
    """Below 0 once the integration has failed."""


def explicitly(
    theory: Form, log_table: Array, log_rates: Array, times: Array, tolerances: Tolerances
) -> tuple[Array, Array, Array]:
    """The log tables ``[time, entry]``, the `Outcome` of each, and the log of their time integral.

    Two integrations that end alike by different paths, as when round-off breaks a symmetry, differ
    in that integral.
    """
    log_rates += tolerances.nudge * np.cos(np.arange(len(log_rates)) ** 2.0)
    table, fastest = jnp.exp(log_table), jnp.exp(stop_gradient(log_rates).max())
    onset = jnp.minimum(jnp.where(times > 0, times, 1e300).min(), 0.1 / fastest)

    def attempt(now: _Point, end: Array) -> _Point:
        step = jnp.minimum(now.step, end - now.time)
        later, mean, error, escape = _step(theory, log_rates, now.table, step)
        time = jnp.where(step == end - now.time, end, now.time + step)
        before, after = stop_gradient((abs(now.table), abs(later)))
        # A pattern that is still growing as t^k dilutes its early errors by (t / onset)^k.
        power = jnp.log((after + _UNDERFLOW) / (before + _UNDERFLOW)) / jnp.log(time / now.time)
        diluted = (onset / time) ** jnp.clip(power / 2, now.time == 0, 10)
        size = jnp.maximum(before, after) + _UNDERFLOW
        excess = (error / size / tolerances.relative / jnp.maximum(diluted, 1)).max()
        factor = jnp.clip(0.85 * jnp.nan_to_num(excess, nan=1e9) ** (-1 / 8), 0.2, 4)
        wanted = jnp.maximum(step * factor, now.step * (factor > 1))
        wanted = jnp.minimum(wanted, 4 * tolerances.longest / escape)
        underflows = ((after < 1e40 * _UNDERFLOW) & (after < before) & (time > onset)).any()
        left = jnp.where(underflows & (excess <= 1), -1, now.steps_left - (time < end))
        return jax.tree.map(
            lambda a, b: jnp.where(excess <= 1, a, b),
            _Point(time, reconciled(theory, later), now.integral + step * mean, wanted, left),
            now._replace(step=wanted, steps_left=now.steps_left - 1),
        )

    def go_to(now: _Point, end: Array) -> tuple[_Point, tuple[Array, Array]]:
        def going(now: _Point) -> Array:
            return (now.time < end) & (now.steps_left >= 0)

        now = jax.lax.while_loop(going, lambda now: attempt(now, end), now)
        sound = (now.steps_left >= 0) & (
            abs(reconciled(theory, now.table) - now.table) <= 1e-7 * now.table + _UNDERFLOW
        ).all()
        return now, (log_of(now.table), jnp.where(sound, Outcome.FOUND, Outcome.STIFF))

    # So many steps take about as long as the implicit method would.
    allowed = min(max(150 * theory.table_size, 2000), MAX_STEPS)
    hopeless = (times[-1] * fastest > allowed) | ((log_table < -500) & (log_table > NEVER)).any()
    first = onset * jnp.where(table.min() > 1e-3 * table.max(), 1, 1e-12)
    start = _Point(
        jnp.zeros(()), table, 0 * table, stop_gradient(first), jnp.where(hopeless, -1, allowed)
    )
    end, found = jax.lax.scan(go_to, start, times)
    tables, outcomes = found
    if len(table) > MAX_IN_TIME or (theory.dynamics.on_chain and mixes(theory.dynamics)):
        return tables, outcomes, log_of(end.integral)
    unstable = _on_unstable_root(theory, *stop_gradient((tables[-1], log_rates, times[-1])))
    outcomes = jnp.where(unstable & (outcomes == Outcome.FOUND), Outcome.UNSTABLE, outcomes)
    return tables, outcomes, log_of(end.integral)


def _on_unstable_root(theory: Form, log_table: Array, log_rates: Array, time: Array) -> Array:
    slope = time * theory.change(log_table, log_rates) / (jnp.exp(log_table) + _UNDERFLOW)
    end = Stage(log_table, jnp.log(time), slope, jnp.zeros(()), jnp.array(Outcome.FOUND))

    def judged() -> Array:
        setting = setting_of(theory, log_table, log_rates, DEEP)
        return judge_rest(theory, setting, end) == Outcome.UNSTABLE

    still = ((abs(slope) < 1e-6) | (log_table < -20)).all()
    return jax.lax.cond(still, judged, lambda: jnp.array(False))


def _step(theory: Form, log_rates: Array, table: Array, step: Array) -> tuple[Array, ...]:
    """The table after one step, its mean during it, its error, and the largest rate of loss."""
    from scipy.integrate import DOP853  # SciPy is slow to import

    stages = DOP853.n_stages

    def stage(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, escape = state
        here = table + step * (jnp.asarray(DOP853.A)[k] @ slopes)
        gain, loss = theory.gain_and_loss(log_of(here), log_rates)
        escape = jnp.where(k, escape, (loss / jnp.maximum(here, _UNDERFLOW)).max())
        return slopes.at[k].set(gain - loss), stop_gradient(escape)

    slopes, escape = jax.lax.fori_loop(0, stages, stage, (jnp.zeros((stages, len(table))), 0.0))
    fifth, third = abs(np.stack([DOP853.E5, DOP853.E3])[:, :stages] @ stop_gradient(slopes))
    error = step * fifth * (fifth / (jnp.hypot(fifth, 0.1 * third) + 1e-300))
    later, mean = table + step * (np.stack([DOP853.B, DOP853.B @ DOP853.A]) @ slopes)
    return later, mean, error, escape


def reconciled(theory: Form, table: Array) -> Array:
    """The table with its overlaps brought to agree, by iterative proportional fitting.

    They differ only by round-off, but the closed equations can amplify that exponentially.
    """

    def sweep(_: int, table: Array) -> Array:
        for first, *others in theory.overlapping:
            for places in others:
                wanted, own = table[first].sum(1), table[places].sum(1)
                ratio = jnp.where(own > _UNDERFLOW, wanted, 1) / jnp.where(own > _UNDERFLOW, own, 1)
                shown = np.full(len(table), len(places))
                shown[places] = np.arange(len(places))[:, None]
                table *= jnp.append(ratio, 1)[shown]
        return table

    return jax.lax.fori_loop(0, theory.cluster.sites + 1, sweep, jnp.where(table > 0, table, 0))
