"""Whether a trajectory has ended in a steady state: a root of its equations, and a stable one."""

import jax
import jax.numpy as jnp
from jax import Array

from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import NEVER, is_never
from klsmft.theory.dense.form import Form
from klsmft.theory.time.equations import ScaledEquations, Setting
from klsmft.theory.time.stepping import Stage

GONE = -2000.0
"""Added to the log of what is dying out: that makes it 0, and keeps its ratios."""


def dying(setting: Setting, end: Stage) -> Array:
    """The patterns below ``deep``, and those below e^-20 that still fall faster than t^-0.01."""
    falling = (end.slope < -0.01) & (end.log_table < -20)
    return falling | (end.log_table < setting.deep)


def judge_rest(theory: Form, setting: Setting, end: Stage) -> Array:
    """Found if, apart from the `dying` patterns, gain equals loss and no perturbation grows."""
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
