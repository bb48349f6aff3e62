"""The derivative of a chain's flux in every rate, from one adjoint solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.chain import Request
from klsmft.analysis.profile import checked
from klsmft.models.chain import displacements, fitting, site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.rates import evaluate_rates
from klsmft.models.values import PerSite, along_sites, array_module
from klsmft.solvers.batching import Cost, map_points
from klsmft.solvers.failure import OnFailure
from klsmft.solvers.host import at_each_point
from klsmft.theory.sparse.equations import system_of
from klsmft.theory.sparse.point import ChainSolution
from klsmft.theory.sparse.terms import factor_changes, with_alternatives


def flux_slopes(problem: Request, on_failure: OnFailure) -> dict[str, Any]:
    """The flux, and its derivatives ``by_parameter`` and ``by_species``, and who controls it."""
    (question, inputs), tables = problem.question(), problem.tables
    dynamics, chain, equations = tables.dynamics, tables.chain, question.equations
    steps = displacements(dynamics, chain).sum(-1)
    weights = np.concatenate([np.zeros(equations.size), steps.ravel()])

    def slopes(inputs: np.ndarray) -> np.ndarray:
        point = ChainSolution(question, inputs)
        by_factor, by_start = np.split(point.pull(np.append(weights, [0, 0])), [question.factors])
        by_species = [by_start @ x for x in _start_slopes(problem, inputs[question.factors :])]
        flux, verdicts = weights @ point.result[:-2], point.result[-2:]
        return np.hstack([by_factor, by_species, flux, verdicts])

    found = at_each_point(slopes, question.factors + dynamics.states + 2, inputs)
    xp, values = array_module(found), values_of(problem.model)
    shape = (*problem.shape, chain.length)
    by_factor = found[..., : question.factors].reshape(*shape, question.factors // chain.length)
    undefined, rules = xp.isnan(by_factor), len(dynamics.rules)
    by_rate, by_idle = xp.split(xp.where(undefined, 0, by_factor), [rules], axis=-1)
    if dynamics.update == "parallel":  # a rule's chance is taken from that of no alternative firing
        by_rate = by_rate - with_alternatives(dynamics, by_idle, xp)

    def response(change: Any) -> Any:
        """``[..., site]``: the flux's change, for a change ``[..., site, rule]`` of the rates."""
        change = xp.where(fitting(dynamics, chain), change, 0)
        unknown = (undefined & (factor_changes(dynamics, change, xp) != 0)).any(-1)
        return xp.where(unknown, np.nan, (by_rate * xp.where(by_rate == 0, 0, change)).sum(-1))

    by_site = {name: response(slope) for name, slope in rate_slopes(problem.model, shape).items()}
    rates, flux = site_rates(problem.model, chain, xp), found[..., -3, None]
    ends = np.array([-1 if rule.at is None else int(rule.at < 0) for rule in dynamics.rules])
    bulk, left, right = (
        response(rates * (ends == end)) / xp.where(flux == 0, np.nan, flux) for end in (-1, 0, 1)
    )
    fields = {
        "flux": found[..., -3],
        "control": bulk,
        "end_control": xp.stack([left.sum(-1), right.sum(-1)], -1),
        "by_species": found[..., question.factors : -3],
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
    if tables.holds_closed_chain:  # the number of particles is whole
        return np.full((species, len(start)), np.nan)
    filling = tables.site_states(system_of(tables).on_sites(start)).mean(0)
    filling = filling + 1e-40j * np.eye(species + 1)[1:]
    return np.asarray(1e40 * tables.random(filling)[:, tables.present].imag)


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
