"""One integration from a start: to given times, or until it rests on a stable root."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from klsmft.errors import TooLargeError
from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import DEEP, NEVER, is_never, log_sum
from klsmft.theory.dense.form import Form
from klsmft.theory.time.equations import ScaledEquations, Setting, setting_of, slowed
from klsmft.theory.time.stepping import Stage, Tolerances, advance, begin

MAX_IN_TIME = 1024
"""The most states of a cluster for implicit steps, each of which factorises a dense matrix."""

_UPDATES = 100_000
"""After this many parallel steps, whatever still moves is slow enough for continuous time."""


def check_evolvable(theory: Form) -> None:
    """Refuse a cluster that is too large to integrate in time."""
    if theory.cluster.largest_table(theory.states) > MAX_IN_TIME:
        raise TooLargeError(
            f"{theory.cluster.size_in_words(theory.states)}, and the limit is "
            f"{MAX_IN_TIME} for the steady state from a start, or of rules that can get stuck or "
            "do not conserve every species"
        )
    theory.check_evolvable()


def at_times(
    theory: Form, log_table: Array, log_rates: Array, times: Array, tolerances: Tolerances
) -> tuple[Array, Array]:
    """The log tables ``[time, entry]``, and the `Outcome` of each."""
    if theory.dynamics.update == "parallel":

        def run_to(state: tuple[Array, Array], end: Array) -> tuple[tuple[Array, Array], Any]:
            def step(now: tuple[Array, Array]) -> tuple[Array, Array]:
                return now[0] + 1, updated(theory, now[1], log_rates)

            state = jax.lax.while_loop(lambda now: now[0] < end, step, state)
            return state, state[1]

        tables = jax.lax.scan(run_to, (jnp.zeros(()), log_table), times)[1]
        return tables, jnp.where(jnp.isnan(tables).any(-1), Outcome.STALLED, Outcome.FOUND)

    setting = setting_of(theory, log_table, log_rates, tolerances.deep)
    first = jnp.log(jnp.where(times > 0, times, 1e300).min())
    onset = jnp.minimum(first, -stop_gradient(log_rates).max() - 2)

    def go_to(now: Stage, time: Array) -> tuple[Stage, Any]:
        later = advance(theory, setting, tolerances, onset, now, jnp.log(time))
        return later, (jnp.where(time > 0, later.log_table, log_table), later.outcome)

    start = begin(theory, setting, log_table, onset)
    end, (tables, outcomes) = jax.lax.scan(go_to, start, jnp.asarray(times))
    verdict = judge_rest(theory, setting, end)
    # Round-off stops a trajectory that rests on a neutral root, where it would stay for ever.
    resting = (verdict == Outcome.FOUND) & ~(dying(setting, end) & (end.log_table > DEEP)).any()
    outcomes = jnp.where((outcomes == Outcome.SINGULAR) & resting, Outcome.FOUND, outcomes)
    return tables, jnp.where(verdict == Outcome.UNSTABLE, verdict, outcomes)


def to_steady_state(
    theory: Form, log_table: Array, log_rates: Array, tolerances: Tolerances
) -> tuple[Array, Array]:
    """The log table of the steady state that this start leads to, and the `Outcome`.

    The path matters: of many frozen states, or of an absorbing and an active one, only one is
    reached. So the equations are followed, and far beyond the time of any chain of slow moves.
    """
    setting = setting_of(theory, log_table, log_rates, tolerances.deep)
    horizon = horizon_of(theory, log_table, log_rates)
    onset, oscillating = jnp.array(-2.0), jnp.array(False)
    if theory.dynamics.update == "parallel":
        log_table, oscillating = _iterated(theory, log_table, log_rates)
        log_table = slowed(log_table, setting.deep)
    start = begin(theory, setting, log_table, onset)
    end = advance(theory, setting, tolerances._replace(resting=1e-6), onset, start, horizon)
    outcome = jnp.where(oscillating, Outcome.RESTLESS, judge_rest(theory, setting, end))
    gone = stop_gradient(end.log_table) + GONE
    return jnp.where(dying(setting, end), gone, end.log_table), outcome


def horizon_of(theory: Form, log_table: Array, log_rates: Array) -> Array:
    """A log time far beyond that of any chain of slow moves."""
    slowest, rarest = (jnp.where(is_never(x), 0, x).min() for x in (log_rates, log_table))
    return stop_gradient(120 - 2 * (theory.cluster.sites + 1) * slowest - 2 * rarest)


def updated(theory: Form, log_table: Array, log_rates: Array) -> Array:
    """The log table after one parallel step."""
    later = theory.updated(log_table, log_rates)
    return jnp.where(is_never(later), NEVER, later - log_sum(later))


def _iterated(theory: Form, log_table: Array, log_rates: Array) -> tuple[Array, Array]:
    """The table once parallel steps hardly change it, and whether it still oscillates."""

    def step(state: Any) -> Any:
        count, now, change, _ = state
        later = updated(theory, now, log_rates)
        new = stop_gradient(jnp.exp(later) - jnp.exp(now))
        return count + 1, later, new, abs(new - change).max()

    def going(state: tuple[Array, ...]) -> Array:
        count, now, change, _ = state
        return (count < _UPDATES) & (abs(change) > 1e-12 * jnp.exp(now)).any()

    start = (jnp.array(0), log_table, jnp.ones(len(log_table)), jnp.ones(()))
    count, end, _, swing = jax.lax.while_loop(going, step, start)
    return end, (count == _UPDATES) & (swing > 1e-9)


GONE = -2000.0
"""Added to the log of what is dying out: that makes it 0, and keeps its ratios."""


def dying(setting: Setting, end: Stage) -> Array:
    """The patterns below ``deep``, and those below e^-20 that still fall faster than t^-0.01."""
    falling = (end.slope < -0.01) & (end.log_table < -20)
    return falling | (end.log_table < setting.deep)


def judge_rest(theory: Form, setting: Setting, end: Stage) -> Array:
    """The `Outcome` at the end of a trajectory.

    It is found if, apart from the `dying` patterns, gain equals loss and no perturbation grows.
    """
    setting, end = jax.lax.stop_gradient((setting, end))
    gone = dying(setting, end)
    root, still = jnp.where(gone, NEVER, end.log_table), jnp.zeros(len(gone))
    endless = end.log_time + 1e4
    residual = ScaledEquations(theory, setting, root, endless).residual(root, endless, still)
    # A trajectory that round-off has stopped counts only if it is balanced to round-off.
    remains = jnp.where(gone, jnp.exp(end.log_table), 0).max()
    allowed = jnp.where(end.outcome == Outcome.FOUND, 1e-8, 1e-12 + 100 * remains)
    moving = jnp.where(gone, 0, abs(end.slope)).max() > 1e-6
    balanced = (abs(residual).max() < allowed) & ~moving
    failure = jnp.where(end.outcome == Outcome.FOUND, Outcome.RESTLESS, end.outcome)
    unstable = _is_unstable(theory, setting, root, jnp.where(balanced, end.log_time - 3, -jnp.inf))
    return jnp.select([~balanced, unstable], [failure, Outcome.UNSTABLE], Outcome.FOUND)


def _is_unstable(theory: Form, setting: Setting, root: Array, longest: Array) -> Array:
    """Whether a perturbation of the root grows, within the log time ``longest``.

    Growth rates λ can span far more decades than one matrix resolves. But an implicit step h
    multiplies a mode by 1 / (1 - λh), which resolves those near 1 / h; so try each h in turn.
    """

    def at_one_scale(state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_step, _ = state
        equations = ScaledEquations(theory, setting, root, log_step)
        by_table, by_pace = equations.linearised(log_step, jnp.zeros(len(root)))
        factors = jnp.linalg.eigvals(jnp.linalg.solve(by_table + by_pace, by_pace))
        rate = 1 - 1 / factors
        growth = rate.real
        if theory.dynamics.update == "parallel":  # |1 + λ|² = 1 + 2 Re λ + |λ|²
            growth += abs(rate) ** 2 * jnp.exp(-log_step) / 2
        resolved = (abs(rate) > 0.01) & (abs(rate) < 100)
        unstable = (resolved & (growth > 1e-4 * abs(rate))).any()
        return jnp.where(abs(factors).max() < 0.01, jnp.inf, log_step + 8), unstable

    fastest = jnp.where(is_never(setting.log_rates).all(), 0, setting.log_rates.max())
    start = (-fastest - 2, jnp.array(False))
    return jax.lax.while_loop(lambda s: (s[0] < longest) & ~s[1], at_one_scale, start)[1]
