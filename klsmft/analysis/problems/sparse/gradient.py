"""From the derivatives of a chain's flux in every rate, to those in the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.models.chain import fitting, site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.rates import evaluate_rates
from klsmft.models.values import PerSite, along_sites, array_module
from klsmft.solvers.batching import Cost, map_points
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import factor_changes, with_alternatives


def by_parameter_and_site(
    model: Model, layout: Tables, by_factor: Any, flux: Any
) -> tuple[dict[str, Any], Any, Any]:
    """From ∂F/∂factor ``[..., factor]``: the ``parameters``, ``control`` and ``end_control``."""
    xp, values = array_module(flux), values_of(model)
    dynamics, chain = layout.dynamics, layout.chain
    shape = (*flux.shape, chain.length)
    by_factor = by_factor.reshape(*shape, by_factor.shape[-1] // chain.length)
    undefined, rules = xp.isnan(by_factor), len(dynamics.rules)
    by_rate, by_idle = xp.split(xp.where(undefined, 0, by_factor), [rules], axis=-1)
    if dynamics.update == "parallel":  # a rule's chance is taken from that of no alternative firing
        by_rate = by_rate - with_alternatives(dynamics, by_idle, xp)

    def response(change: Any) -> Any:
        """``[..., site]``: the flux's change, for a change ``[..., site, rule]`` of the rates."""
        change = xp.where(fitting(dynamics, chain), change, 0)
        unknown = (undefined & (factor_changes(dynamics, change, xp) != 0)).any(-1)
        return xp.where(unknown, np.nan, (by_rate * xp.where(by_rate == 0, 0, change)).sum(-1))

    by_site = {name: response(slope) for name, slope in rate_slopes(model, shape).items()}
    by_parameter = {
        name: x if isinstance(values[name], PerSite) else x.sum(-1) for name, x in by_site.items()
    }
    rates, flux = site_rates(model, chain, xp), xp.where(flux == 0, np.nan, flux)[..., None]
    ends = np.array([-1 if rule.at is None else int(rule.at < 0) for rule in dynamics.rules])
    bulk, left, right = (response(rates * (ends == end)) / flux for end in (-1, 0, 1))
    return by_parameter, bulk, xp.stack([left.sum(-1), right.sum(-1)], -1)


def rate_slopes(model: Model, shape: tuple[int, ...]) -> dict[str, Any]:
    """``[..., site, rule]``: the derivative of each rate in each parameter's value at that site."""
    values, xp = values_of(model), array_module(model)
    if not values:
        return {}
    spread = {name: xp.broadcast_to(along_sites(value), shape) for name, value in values.items()}
    cost = Cost(1e3, len(values) * len(dynamics_of(model).rules))
    return dict(map_points(_at_one_site, (dynamics_of(model),), shape, cost, (spread,)))


def _at_one_site(dynamics: Dynamics, values: dict[str, Array]) -> dict[str, Array]:
    def rates(values: dict[str, Array]) -> Array:
        return evaluate_rates(dynamics.rates, values, jnp)[np.array(dynamics.rate_index)]

    return dict(jax.jacfwd(rates)(values))
