"""A chain taken site by site: which rule acts where, how fast, and over which bonds it moves.

Bond b joins the sites b and b + 1. A ring has as many bonds as sites, and an open chain one fewer.
Lanes and networks are taken in the same way, with their sites and bonds numbered as `positions`.
"""

from typing import Any

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, warn, whole_number
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern, cells, parse_pattern, read_grid
from klsmft.lattices.positions import HEAD, TAIL
from klsmft.models.dynamics import Dynamics
from klsmft.models.finite import lattice_shape
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.rules import Rule, crossings
from klsmft.models.values import along_sites, as_times, check_chain_length, require_untraced


def is_uneven(model: Model) -> bool:
    """Whether ends, lanes, roads or a `PerSite` make one site differ from another."""
    return dynamics_of(model).open or model.size is not None or model.lanes is not None


def by_site(model: Model) -> bool:
    """Whether the theory needs a table for each site, with only the patterns that can occur."""
    return is_uneven(model) or model.width > 1


def require_ring(lattice: Lattice) -> None:
    """Refuse gaps, correlations and structure factors on a lattice that has none.

    They are functions of a distance along the field, so they need a ring or a torus.
    """
    if lattice.crystal:
        raise InputError(
            "a crystal has no rows along the field for gaps, correlations or a structure factor: "
            "ask for a pattern, as in probability('11') for a bond"
        )
    if lattice.has_lanes_or_roads:
        raise InputError(
            "on lanes and networks there are no gaps, correlations or structure factor: ask for a "
            "pattern, as in probability('11')"
        )
    if lattice.ends:
        raise InputError(
            "gaps and correlations differ along an open chain: ask for a pattern at a site, as in "
            "probability('1**1', at=7)"
        )


def chain_of(model: Model, size: Any) -> Lattice:
    """The model's open chain, ring, lanes or network, checked against ``size``.

    A uniform ring whose size is not given is represented by a single site, repeated.
    """
    dynamics = dynamics_of(model)
    if dynamics.lattice.graph:
        if size is not None and whole_number("size", size, 1) != model.size:
            raise InputError(f"the network has {model.size} sites: leave out size")
        return dynamics.lattice
    if not (dynamics.on_chain or model.lanes):
        what = "a crystal" if model.lattice else "a 2D model"
        raise InputError(f"the theory of {what} is that of the infinite lattice: leave out size")
    if size is None and dynamics.open and model.size is None:
        raise InputError(f"{model.name} is an open chain: give its number of sites as size")
    if isinstance(size, tuple | list) and len(size) == 1:
        (size,) = size
    length = whole_number("size", (model.size or 1) if size is None else size, 1)
    if length != (model.size or length):
        raise InputError(f"size is {length}, but the model's PerSite has {model.size} sites")
    check_chain_length(length * (across := dynamics.lattice.across))
    if model.width > length and (size or model.size):
        raise InputError(f"the width is {model.width}, but the chain has only {length} sites")
    chain = dynamics.lattice.finite((length, across), ends=dynamics.open, uneven=True)
    for rule, fits in zip(dynamics.rules, fitting(dynamics, chain).T, strict=True):
        if not fits.any():
            raise InputError(f"a chain of {length} sites is too short for rule {rule.text!r}")
    return chain


def cluster_on(chain: Lattice, n: Any, width: int) -> int:
    """The cluster's number of sites: n, but no more than the length of an open chain."""
    if (sites := whole_number("the cluster size n", n, 1)) < width:
        raise InputError(f"the width is {width}, so the cluster needs that many sites, got n = {n}")
    return min(sites, chain.length) if chain.ends else sites


def finite_lattice(model: Model, size: Any) -> Lattice:
    """The ring, torus or open chain of `simulate` and `solve_exact`."""
    if is_uneven(model):
        chain = chain_of(model, size)
        if not chain.ends:
            lattice_shape(dynamics_of(model), model.size or size)
        return chain
    return dynamics_of(model).lattice.finite(lattice_shape(dynamics_of(model), size))


def fitting(dynamics: Dynamics, lattice: Lattice) -> np.ndarray:
    """``[class of site, rule]``: whether the rule can have its origin there."""
    origins = np.arange(lattice.classes)
    return np.stack([rule.fits(lattice, origins) for rule in dynamics.rules], -1)


def distinct_rates(model: Model, xp: Any = np) -> Any:
    """``[..., site, rate]``: the values of `Dynamics.rates`.

    Without a `PerSite`, the axis of sites has length 1.
    """
    lattice = dynamics_of(model).lattice
    values = {name: along_sites(value, lattice) for name, value in values_of(model).items()}
    return xp.atleast_2d(evaluate_rates(dynamics_of(model).rates, values, xp))


def site_rates(model: Model, chain: Lattice, xp: Any = np) -> Any:
    """``[..., site, rule]``: the rate of each rule with its origin there; 0 if it does not fit."""
    return by_rule(dynamics_of(model), chain, distinct_rates(model, xp), xp)


def by_rule(dynamics: Dynamics, chain: Lattice, rates: Any, xp: Any = np) -> Any:
    """`site_rates`, from `distinct_rates` that are already known."""
    return xp.where(fitting(dynamics, chain), rates[..., np.array(dynamics.rate_index)], 0.0)


def displacements(dynamics: Dynamics, chain: Lattice) -> np.ndarray:
    """``[site, rule, species]``: what one move there adds to the mean flux over the bonds."""
    if chain.uniform:
        each = np.array([rule.displacement for rule in dynamics.rules]) / chain.classes
        return np.broadcast_to(each, (chain.classes, *each.shape))
    steps = np.zeros((chain.classes, len(dynamics.rules), dynamics.states - 1))
    origins = np.arange(chain.classes)
    for number, rule in enumerate(dynamics.rules):
        for species, bond, sign in crossings(rule, chain.across):
            inside = (origins + bond >= 0) & (origins + bond < chain.bonds_along) | (not chain.ends)
            steps[:, number, species - 1] += sign * inside
    return steps * fitting(dynamics, chain)[..., None] / max(chain.bonds_along, 1)


def bond_fluxes(dynamics: Dynamics, chain: Lattice, flows: Any, xp: Any = np) -> Any:
    """``[..., bond]``: the net flux, from how often each move is made, ``[..., site, rule]``."""
    flux, bonds = xp.zeros((*flows.shape[:-2], chain.bonds_along)), np.arange(chain.bonds_along)
    for number, rule in enumerate(dynamics.rules):
        for _, bond, sign in crossings(rule, chain.across):
            origins = (bonds - bond) % chain.classes
            inside = (origins == bonds - bond) | (not chain.ends)
            flux = flux + sign * inside * flows[..., origins, number]
    return flux


def forward_bonds(rule: Rule) -> set[int]:
    """The bonds, from its origin, over which the rule moves a particle along the field."""
    return {bond for _, bond, sign in crossings(rule) if sign > 0}


def detector_on(chain: Lattice, at: Any) -> int:
    """The bond at which headways are measured: ``at``, negative from the far end.

    By default it is the middle one, with a warning if the bonds differ.
    """
    bond = chain.bonds_along // 2 if at is None else whole_number("at", at, -chain.bonds_along)
    if at is None and chain.uneven and chain.bonds_along > 1:
        warn(
            f"headways differ along this chain: these are for the middle bond, from site {bond} to "
            f"site {(bond + 1) % chain.length}. In time_headways, at= chooses the bond",
            PhysicsWarning,
        )
    if bond >= chain.bonds_along:
        raise InputError(f"this chain has the bonds 0 to {chain.bonds_along - 1}, got at={bond}")
    return bond % chain.bonds_along


def headway_times(model: Model, times: Any) -> np.ndarray:
    """Check that the model has time headways, and return the ``times`` as an array."""
    dynamics = dynamics_of(model)
    if not dynamics.on_chain:
        raise InputError("time headways need a one-dimensional model, on a chain")
    if not any(map(forward_bonds, dynamics.rules)):
        raise InputError(f"no rule of {model.name} moves a particle along the field")
    require_untraced("time_headways", times)
    return np.asarray(as_times(times, dynamics.update, in_order=False))


def pattern_at(model: Model, chain: Lattice, text: str, at: Any) -> tuple[Pattern, np.ndarray]:
    """Read a pattern, and find the `positions` of its first mark over which to average.

    The positions are an array ``[*at.shape, position]``. Sites count from 0, and negative ones from
    the far end. Without ``at`` the average is over all sites. It is always over the lanes in which
    the pattern fits. On a network, ``at`` is a bond if the pattern has two sites.
    """
    parse_pattern(text, model.species + 1, 2 if chain.lanes else 1)
    rows, length, unit = read_grid(text), chain.length, "sites"
    pattern, places = cells(rows), length - (len(rows[0]) - 1) * chain.ends
    if chain.graph and len(rows[0]) > 1:
        if len(rows[0]) > 2:
            raise InputError(f"on a network a pattern has one site or two, got {text!r:.60}")
        pattern = tuple(((TAIL, HEAD)[x], state) for (x, _), state in pattern)
        length, places, unit = chain.bonds_along, chain.bonds_along, "bonds"
    if len(rows) > chain.across:
        raise InputError(f"pattern {text!r:.60} has more rows than there are lanes")
    if places < 1:
        raise InputError(f"pattern {text!r:.60} does not fit on a chain of {chain.length} sites")
    starts = np.arange(places)
    if at is not None:
        sites = sites_named(at, -length)
        starts = (sites + length * (sites < 0))[..., None]
        for beyond in sites[starts[..., 0] >= places][:1]:
            raise InputError(
                f"{text!r:.60} can start at the {unit} 0 to {places - 1}, got at={beyond}"
            )
    lanes = range(chain.across - len(rows) + 1)
    return pattern, np.concatenate([starts * chain.across + lane for lane in lanes], -1)


def sites_named(at: Any, least: int) -> np.ndarray:
    """``at`` as an array of whole numbers."""
    listed = np.asarray(at, object)
    sites = [min(whole_number("at", site, least), 2**62) for site in listed.flat]
    return np.array(sites, int).reshape(listed.shape)


def configuration(model: Model, chain: Lattice, initial: Any) -> np.ndarray:
    """The state of each site, in the `Lattice.stated_shape`: from a list, or a repeated pattern."""
    if isinstance(initial, str):
        if not parse_pattern(initial, model.species + 1, 2 if chain.lanes else 1) or "*" in initial:
            raise InputError(f"a repeating pattern must name every site, got {initial!r:.60}")
        cell = np.transpose([list(map(int, row)) for row in read_grid(initial)])
        if cell.shape[1] not in (1, chain.across):
            raise InputError(
                f"initial must have one row, or one for each lane, got {initial!r:.60}"
            )
        if len(cell) > chain.length or (chain.length % len(cell) and not chain.ends):
            raise InputError(
                f"initial has {len(cell)} sites, which do not fill a chain of {chain.length}"
            )
        initial = np.broadcast_to(np.resize(cell, (chain.length, cell.shape[1])), chain.shape)
        initial = initial.reshape(chain.stated_shape)
    states, sides = np.asarray(initial), " × ".join(map(str, chain.stated_shape))
    if (
        states.shape != chain.stated_shape
        or states.dtype.kind not in "biuf"
        or not np.isin(states, range(model.species + 1)).all()
    ):
        raise InputError(
            "initial must be a pattern to repeat, an earlier profile, or a state from 0 to "
            f"{model.species} for each of the {sides} sites, got {initial!r:.60}"
        )
    check_distances(states, model.width, chain.ends)
    return states.astype(int)


def check_distances(states: np.ndarray, width: int, ends: bool) -> None:
    """Refuse configurations ``[..., site]`` in which particles overlap."""
    if width == 1:
        return
    occupied = np.pad(states > 0, [(0, 0)] * (states.ndim - 1) + [(0, width * ends)])
    if any((occupied & np.roll(occupied, step, -1)).any() for step in range(1, width)):
        raise InputError(f"initial has particles that are closer than their width, {width}")
