"""Rates that vanish, as at T = 0, and the limit of the steady state as they do.

That limit depends on how they compare: exp(-2/T) is infinitely slower than exp(-1/T). So T is made
very small instead, and then half as large. A probability that stays the same has reached its limit,
and one that falls steeply has the limit 0. Anything else is refused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from klsmft.hierarchy.balance import factors
from klsmft.models.dynamics import Dynamics
from klsmft.models.rates.evaluation import Limits, Values, evaluate_log_rates

SLOW = 1300.0
"""Minus the log of the fastest vanishing rate. Its square root is still a float."""

_HUGE = 1e6
"""A log beyond this has too few digits after the point to be used as it is."""
_FROZEN = 1e200
"""The 1 / T at which the heights of the barriers are read."""


class Rates(NamedTuple):
    """The logs of the rates, relative to the fastest unless the update is parallel."""

    logs: Array
    colder: Array
    """The logs at half the temperature; the same if no rate vanishes."""
    zero: Array
    """Which rates have a factor that is 0 at any temperature."""


def steady_rates(dynamics: Dynamics, values: Values) -> Rates:
    """The rates to solve with: the user's, with a tiny one in place of each that vanishes."""

    def relative(logs: Array) -> Array:
        logs = jnp.where(logs < -1e300, -1e300, logs)
        return logs if dynamics.update == "parallel" else logs - stop_gradient(logs).max()

    formulas = factors(dynamics)
    frozen = evaluate_log_rates(formulas, stop_gradient(values), jnp, Limits(_FROZEN))
    zero, heights = jnp.isneginf(frozen), -relative(frozen)
    vanishing = (heights > _HUGE) & ~zero
    depth = jnp.maximum(SLOW, 2 * jnp.where(heights > _HUGE, 0, heights).max())
    scale = depth / jnp.where(vanishing, heights, _FROZEN * 1e10).min(initial=_FROZEN * 1e10)
    barriers = jnp.where(vanishing, jnp.minimum(scale * heights, _HUGE / 2), 0)
    lowest = jnp.maximum(2 * barriers.max(), depth)

    # A barrier that all rates share must be high too, but not so high as to drown their prefactors.
    shared = jnp.where(frozen.max() < -_HUGE, -1e4 / frozen.max(), ~vanishing.any())
    coldness = _FROZEN * jnp.clip(jnp.maximum(scale * vanishing.any(), shared), 0, 1)
    twice = {name: jnp.stack([value, value]) for name, value in values.items()}
    both = evaluate_log_rates(formulas, twice, jnp, Limits(coldness * np.array([1, 2]), lift=True))
    logs, colder = jax.vmap(relative)(jnp.broadcast_to(both, (2, len(formulas))))
    lost = logs < -_HUGE
    logs = jnp.where(lost, -jnp.where(zero, lowest, barriers), logs)
    # Where it is not known how a rate vanishes, it is made to do so quite differently.
    spread = np.arange(1, len(formulas) + 1) / len(formulas)
    colder = jnp.where(zero, -lowest * (2 + spread), jnp.where(lost, 2 * logs - spread, colder))
    return Rates(logs, stop_gradient(jnp.where(zero.any(), relative(colder), colder)), zero)


def limit_reached(log_table: Array, colder: Array, agreement: float) -> tuple[Array, Array]:
    """Whether a table and that at half the temperature show the limit T → 0.

    The second result is the size below which a probability in the first table stands for 0.
    """
    vanishing = (colder < log_table - 20) & (log_table < -35)
    same = (abs(log_table - colder) < agreement) | (jnp.maximum(log_table, colder) < -200)
    return (same | vanishing).all(-1), jnp.where(vanishing, 1e3 * jnp.exp(log_table), 0).max(-1)
