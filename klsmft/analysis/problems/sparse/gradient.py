"""From the derivatives of a chain's equations in every rate, to those in the parameters."""

from typing import Any

import numpy as np
from scipy import sparse

from klsmft.analysis.problems.problem import LinearEquations
from klsmft.analysis.problems.sparse.layout import chain_factors
from klsmft.lattices.graph import Graph
from klsmft.lattices.positions import as_profile, gathered, spread
from klsmft.models.chain import fitting, site_rates
from klsmft.models.model import Model, values_of
from klsmft.models.values import PerSite, array_module, sums_by
from klsmft.results.sensitivity import rate_slopes
from klsmft.theory.sparse.flow import Flow, reachable
from klsmft.theory.sparse.root import TINY, ImplicitStep
from klsmft.theory.sparse.systems import system_of
from klsmft.theory.sparse.tables import Layout
from klsmft.theory.sparse.terms import factor_changes, with_alternatives
from klsmft.theory.sparse.uniqueness import has_one_root


def by_parameter_and_site(
    model: Model, layout: Layout, by_factor: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """From ∂R/∂factor ``[..., factor]``, the `Slopes` by parameter and by place."""
    xp, values = array_module(by_factor), values_of(model)
    dynamics, chain = layout.dynamics, layout.chain
    shape = (*by_factor.shape[:-1], chain.classes)
    by_factor = by_factor.reshape(*shape, by_factor.shape[-1] // chain.classes)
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
        name: gathered(chain, x, len(values[name]))
        if isinstance(values[name], PerSite)
        else x.sum(-1)
        for name, x in by_site.items()
    }
    rates = site_rates(model, chain, xp)
    ends = np.array([-1 if rule.at is None else int(rule.at < 0) for rule in dynamics.rules])
    bulk, left, right = (response(rates * (ends == end)) for end in (-1, 0, 1))
    by_place = {"control": as_profile(chain, bulk)}
    if chain.graph:
        on_bond = np.array([len(rule.sites) == 2 for rule in dynamics.rules])
        by_place = _by_road(chain.graph, response(rates * on_bond), response(rates * ~on_bond))
    return by_parameter, by_place | {"end_control": xp.stack([left.sum(-1), right.sum(-1)], -1)}


def _by_road(graph: Graph, of_bonds: Any, of_sites: Any) -> dict[str, Any]:
    """A road has its bonds and its own sites; a junction its site, and the bonds that touch it."""
    of_bonds, nodes = of_bonds[..., : len(graph.bonds)], len(graph.nodes)
    inner = np.repeat(np.arange(len(graph.inner)), graph.inner)
    roads = sums_by(of_bonds, graph.edge_of_bond, len(graph.inner))
    roads += sums_by(of_sites[..., nodes : graph.sites], inner, len(graph.inner))
    touching = sum(sums_by(of_bonds, ends, graph.sites) for ends in graph.bonds.T)
    junctions = (touching + of_sites[..., : graph.sites])[..., :nodes]
    return {"control": of_bonds, "road_control": roads, "junction_control": junctions}


def linearised_chain(
    model: Model, layout: Layout, tables: np.ndarray, weights: np.ndarray, parameter: str | None
) -> LinearEquations:
    """The equations linearised at one point.

    δx is δP, followed by a Lagrange multiplier for each conserved total. ``weights`` are those of
    the unknowns, and then of the moves.
    """
    equations, rates = system_of(layout), chain_factors(model, layout, np)
    unknowns, unit = tables[layout.present], equations.unit_of(rates)
    if has_one_root(layout, rates):
        unknowns = np.maximum(unknowns, 1e-250)
        step = ImplicitStep(equations, unknowns, np.maximum(rates / unit, TINY))
        matrix, values, slowest = step.in_plain_numbers(equations), step.values, 0.0
        moving = sparse.eye_array(matrix.shape[0], len(unknowns)) * (step.row_scale > 0)
        driven, reading = moving, sparse.eye_array(*moving.shape)
    else:
        alive = reachable(equations, rates, unknowns > 1e-11)
        flow, unknowns = Flow(equations, alive, 1e-300), unknowns * alive
        values, slowest = flow.values(unknowns, rates / unit), 1e-9 * unit
        matrix, moving = -flow.jacobian(values), sparse.eye_array(len(alive))
        driven = equations.from_last_table * alive
        reading = driven.T
    own, of_moves = np.split(weights, [equations.size])
    moves, changes = equations.moves.at(unknowns, rates).slopes, _changes(model, layout, parameter)
    return LinearEquations(
        K=unit * matrix,
        M=moving @ sparse.eye_array(*moving.shape[::-1]),
        c=reading @ (own + of_moves @ moves.by_unknown),
        B=driven @ (values.slopes.by_factor @ changes),
        D=of_moves @ moves.by_factor @ changes,
        slowest=slowest,
    )


def _changes(model: Model, layout: Layout, parameter: str | None) -> sparse.csr_array:
    """``[factor, value]``: the derivatives in a parameter, or in each site's value of it."""
    dynamics, length = layout.dynamics, layout.chain.classes
    slopes = np.zeros((length, len(dynamics.rules)))
    if parameter is not None:
        slopes = rate_slopes(model, (length,))[parameter]
    changes = factor_changes(dynamics, np.where(fitting(dynamics, layout.chain), slopes, 0))
    value = model.parameters.get(parameter or "")
    values = np.arange(len(value) if isinstance(value, PerSite) else 1)
    columns = np.repeat(np.broadcast_to(spread(layout.chain, values), length), changes.shape[1])
    return sparse.csr_array((changes.ravel(), (np.arange(changes.size), columns)))
