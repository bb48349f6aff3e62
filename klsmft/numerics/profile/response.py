"""The derivative of a chain's flux in every rate, from one adjoint solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.models.chain import displacements, fitting, site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.rates import evaluate_rates
from klsmft.models.values import PerSite, along_sites, array_module
from klsmft.numerics.core.batching import Cost, map_points
from klsmft.numerics.core.failure import OnFailure
from klsmft.numerics.core.host import at_each_point
from klsmft.numerics.profile.equations import system_of
from klsmft.numerics.profile.point import Answer
from klsmft.numerics.profile.problem import Request
from klsmft.numerics.profile.state import checked


def flux_slopes(problem: Request, on_failure: OnFailure) -> dict[str, Any]:
    """The flux, and its derivatives ``by_parameter`` and ``by_species``, and who controls it."""
    (question, inputs), tables = problem.question(), problem.tables
    dynamics, chain, equations = tables.dynamics, tables.chain, question.equations
    steps = displacements(dynamics, chain).sum(-1)
    weights = np.concatenate([np.zeros(equations.size), steps.ravel()])

    def slopes(inputs: np.ndarray) -> np.ndarray:
        point = Answer(question, inputs)
        by_rate, by_start = np.split(point.pull(np.append(weights, [0, 0])), [question.factors])
        firing, *idle = by_rate.reshape(chain.length, -1, len(dynamics.rules)).swapaxes(0, 1)
        by_rate = np.where(fitting(dynamics, chain), firing - sum(idle), 0)
        by_species = [by_start @ x for x in _start_slopes(problem, inputs[question.factors :])]
        flux, verdicts = weights @ point.result[:-2], point.result[-2:]
        return np.hstack([by_rate.ravel(), by_species, flux, verdicts])

    found = at_each_point(slopes, steps.size + dynamics.states + 2, inputs)
    xp, values = array_module(found), values_of(problem.model)
    shape = (*problem.shape, chain.length)
    by_rate = found[..., : steps.size].reshape(*shape, len(dynamics.rules))
    # A rate that a parameter is not in adds nothing, NaN or not.
    by_site = {
        name: (xp.where(slope == 0, 0, by_rate) * xp.where(by_rate == 0, 0, slope)).sum(-1)
        for name, slope in rate_slopes(problem.model, shape).items()
    }
    rates, flux = site_rates(problem.model, chain, xp), found[..., -3, None, None]
    shares = xp.where(rates > 0, rates * by_rate, 0) / xp.where(flux == 0, np.nan, flux)
    end = np.array([-1 if rule.at is None else int(rule.at < 0) for rule in dynamics.rules])
    fields = {
        "flux": found[..., -3],
        "control": shares @ (end < 0),
        "end_control": shares.sum(-2) @ (end[:, None] == np.arange(2)),
        "by_species": found[..., steps.size : -3],
        "by_parameter": {
            k: x if isinstance(values[k], PerSite) else x.sum(-1) for k, x in by_site.items()
        },
    }
    return checked(problem, fields, found[..., -2:], on_failure)


def _start_slopes(problem: Request, start: np.ndarray) -> np.ndarray:
    """``[species, unknown]``: how a random start changes with each density, by a complex step."""
    tables, species = problem.tables, problem.model.species
    if problem.start_given or not problem.model.conserved:
        return np.zeros((species, len(start)))
    filling = tables.site_states(system_of(tables).on_sites(start)).mean(0)
    filling = filling + 1e-40j * np.eye(species + 1)[1:]
    return np.asarray(1e40 * tables.random(filling)[:, tables.present].imag)


def rate_slopes(model: Model, shape: tuple[int, ...]) -> dict[str, Any]:
    """``[..., site, rule]``: the derivative of each rate in each parameter's value at that site."""
    values, xp = values_of(model), array_module(model)
    spread = {name: xp.broadcast_to(along_sites(value), shape) for name, value in values.items()}
    cost = Cost(1e3, len(values) * len(dynamics_of(model).rules))
    return dict(map_points(_at_one_site, (dynamics_of(model),), shape, cost, (spread,)))


def _at_one_site(dynamics: Dynamics, values: dict[str, Array]) -> dict[str, Array]:
    def rates(values: dict[str, Array]) -> Array:
        return evaluate_rates(dynamics.rates, values, jnp)[np.array(dynamics.rate_index)]

    return dict(jax.jacfwd(rates)(values))
