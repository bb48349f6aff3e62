"""The same lattice with shorter stretches, on which a shock has less far to go.

An implicit step moves a shock by about two sites. So of each long stretch with much the same rates,
only both ends and every fourth site between them are kept. Each of those stands for the sites that
follow it: it has their *mass* in what is conserved, and their rates of attachment and detachment.
The steady profile, stretched out again, has its shocks within a few sites of their true places.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from klsmft.lattices.graph import Graph
from klsmft.theory.sparse.tables import Layout

_THINNED = 4
_LEAST_MARGIN = 2
"""The sites kept at each end of a long road, at the coarsest level. The shocks of a network cross
these ends one after another, so that the steps of all its roads add up."""
_SAME_RATE = 0.05
"""The relative change from one site to the next, up to which both lie in one stretch."""


class Coarse(NamedTuple):
    tables: Layout
    rates: np.ndarray
    masses: np.ndarray
    """``[site]``: the number of sites of the original lattice that it stands for."""
    nearest: np.ndarray
    """``[site of the longer lattice]``: the site that stands for it."""


def coarsened(tables: Layout, rates: np.ndarray, masses: np.ndarray) -> Coarse | None:
    """A shorter lattice, or None if it would save little. ``rates`` is ``[position × rule]``."""
    dynamics, chain, graph = tables.dynamics, tables.chain, tables.chain.graph
    rules, across = len(dynamics.rules), chain.across
    by_site = rates.reshape(chain.classes // across, -1)
    ahead = np.append(np.arange(1, chain.length), -1)
    if graph:  # a site in a road has one bond in, and one out, whose rates count as its own
        on_bond = np.array([len(rule.sites) == 2 for rule in dynamics.rules])
        out = np.zeros(graph.sites, int)
        out[graph.bonds[:, 0]] = np.arange(len(graph.bonds))
        plain = np.all([np.bincount(x, minlength=graph.sites) == 1 for x in graph.bonds.T], axis=0)
        ahead = np.where(plain & plain[graph.bonds[out, 1]], graph.bonds[out, 1], -1)
        by_bond, by_site = by_site, np.where(on_bond, by_site[out], by_site[: graph.sites])
    exchanges = np.resize(
        [r.at is None and r.gain(0) != 0 for r in dynamics.rules], by_site.shape[1]
    )
    if dynamics.update == "parallel" and exchanges.any():
        return None
    weighs = np.where(exchanges, masses[::across, None], 1)
    alike = np.isclose(by_site / weighs, (by_site / weighs)[ahead], _SAME_RATE, 0).all(1)
    margin = 8 + 2 * tables.n + dynamics.reach[0] + max(abs(r.at or 0) for r in dynamics.rules)
    margins = (margin, _LEAST_MARGIN) if graph and masses.max() > _THINNED else (margin,)
    for margin in margins:
        kept, nearest = np.unique(_thinned(np.where(alike, ahead, -1), margin), return_inverse=True)
        if len(kept) <= 0.9 * chain.length:
            break
    else:
        return None

    heavier = np.bincount(nearest, masses[::across])
    own = (by_site / weighs)[kept] * np.where(exchanges, heavier[:, None], 1)
    shorter = chain._with(size=(len(kept), across))
    if graph:
        joins = nearest[graph.bonds]
        joins, bonds = joins[distinct := joins[:, 0] != joins[:, 1]], np.flatnonzero(distinct)
        shorter = shorter._with(graph=Graph(tuple(kept), joins, 0 * bonds, graph.directed, (), ()))
        both = np.zeros((shorter.classes, rules))
        both[: len(kept)] += own * ~on_bond
        both[: len(bonds)] += by_bond[bonds] * on_bond
        anywhere = tuple(dataclasses.replace(rule, only=None) for rule in dynamics.rules)
        own, dynamics = both, dataclasses.replace(dynamics, rules=anywhere, lattice=shorter)
    sites = np.ravel(nearest[:, None] * across + np.arange(across))
    layout = dataclasses.replace(tables, dynamics=dynamics, chain=shorter)
    return Coarse(layout, own.ravel(), np.repeat(heavier, across), sites)


def _thinned(ahead: np.ndarray, margin: int) -> np.ndarray:
    """For each site the one that stands for it, from the next site in its stretch, or -1."""
    found, following = np.arange(len(ahead)), ahead.tolist()
    for first in np.setdiff1d(found, ahead).tolist():
        stretch = [first]
        while following[stretch[-1]] >= 0:
            stretch.append(following[stretch[-1]])
        middle = np.array(stretch[margin:-margin], int)
        found[middle] = middle[np.arange(len(middle)) // _THINNED * _THINNED]
    return found
