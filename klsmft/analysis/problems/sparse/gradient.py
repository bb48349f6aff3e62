"""From the derivatives of a chain's result in every rate, to those in the parameters."""

from typing import Any

import numpy as np

from klsmft.models.chain import fitting, site_rates
from klsmft.models.model import Model, values_of
from klsmft.models.values import PerSite, array_module
from klsmft.results.sensitivity import rate_slopes
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import factor_changes, with_alternatives


def by_parameter_and_site(
    model: Model, layout: Tables, by_factor: Any
) -> tuple[dict[str, Any], Any, Any]:
    """From ∂R/∂factor ``[..., factor]``, the `Slopes` by parameter, by site and by end."""
    xp, values = array_module(by_factor), values_of(model)
    dynamics, chain = layout.dynamics, layout.chain
    shape = (*by_factor.shape[:-1], chain.length)
    by_factor = by_factor.reshape(*shape, by_factor.shape[-1] // chain.length)
    undefined, rules = xp.isnan(by_factor), len(dynamics.rules)
    by_rate, by_idle = xp.split(xp.where(undefined, 0, by_factor), [rules], axis=-1)
    if dynamics.update == "parallel":  # a rule's chance is taken from that of no alternative firing
        by_rate = by_rate - with_alternatives(dynamics, by_idle, xp)

    def response(change: Any) -> Any:
        """``[..., site]``: the result's change, for a change ``[..., site, rule]`` of the rates."""
        change = xp.where(fitting(dynamics, chain), change, 0)
        unknown = (undefined & (factor_changes(dynamics, change, xp) != 0)).any(-1)
        return xp.where(unknown, np.nan, (by_rate * xp.where(by_rate == 0, 0, change)).sum(-1))

    by_site = {name: response(slope) for name, slope in rate_slopes(model, shape).items()}
    by_parameter = {
        name: x if isinstance(values[name], PerSite) else x.sum(-1) for name, x in by_site.items()
    }
    rates = site_rates(model, chain, xp)
    ends = np.array([-1 if rule.at is None else int(rule.at < 0) for rule in dynamics.rules])
    bulk, left, right = (response(rates * (ends == end)) for end in (-1, 0, 1))
    return by_parameter, bulk, xp.stack([left.sum(-1), right.sum(-1)], -1)
