"""The same rules in a larger cell, whose sites may then differ, as those of an ordered state do."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.lattice import moved
from klsmft.lattices.patterns import Site, sites_of
from klsmft.lattices.period import Period, count_cells
from klsmft.lattices.supercell import Supercell, supercell
from klsmft.models.chain import is_uneven
from klsmft.models.dynamics import MAX_LAID, Dynamics
from klsmft.models.model import Model, dynamics_of, unchecked_copy
from klsmft.models.rules import Rule


def require_periodic(model: Model, size: Any = None) -> None:
    """Refuse ``period=`` for a model that has ends or uneven sites, a width or parallel update."""
    if is_uneven(model) or size is not None:
        raise InputError(
            "a period is for an infinite lattice: with ends, lanes, roads, a PerSite or a size, "
            "each site already has probabilities of its own"
        )
    if model.update == "parallel" or model.width > 1:
        raise InputError(
            "under parallel update, and for particles with a width, give size= in place of "
            "period=: the theory repeats that ring for ever"
        )


def with_period(model: Model, period: Period) -> Model:
    """The model on the `Supercell` of that period."""
    if count_cells(period) == 1:
        return model
    dynamics = dynamics_of(model)
    enlarged = _enlarged(dynamics, period, tuple(rule.text for rule in dynamics.rules))
    return unchecked_copy(type(model), model, enlarged, {})


@functools.lru_cache(maxsize=32)
def _enlarged(dynamics: Dynamics, period: Period, texts: tuple[str, ...]) -> Dynamics:
    """Lay each rule in each small cell of the supercell.

    ``texts`` is there for the cache's key: dynamics that compare equal may be written differently.
    """
    if (count := len(texts) * count_cells(period)) > MAX_LAID:
        raise TooLargeError(
            f"in {count_cells(period)} cells the model stands for {count:,} rules, and the limit "
            f"is {MAX_LAID:,}: take a smaller period"
        )
    lattice = supercell(dynamics.lattice, period)
    assert isinstance(lattice, Supercell)
    rules = tuple(_laid(rule, lattice, cell) for cell in lattice.members for rule in dynamics.rules)
    joined = {pair for rule in rules for pair in itertools.pairwise(sites_of(rule.changes))}
    return dataclasses.replace(
        dynamics,
        rules=rules,
        lattice=lattice,
        direction=dynamics.direction or tuple(np.eye(lattice.dim)[0].tolist()),
        components=lattice.components(sorted(joined)),
        primitive=dynamics,
    )


def _laid(rule: Rule, lattice: Supercell, cell: tuple[int, ...]) -> Rule:
    """The rule in that small cell, shifted to have its origin in the supercell at the origin."""
    first = min(lattice.own_site(site, cell) for site, _ in rule.changes)

    def move(site: Site) -> Site:
        return moved(lattice.own_site(site, cell), [-cells for cells in first[: lattice.dim]])

    named = sorted(zip(map(move, rule.sites), rule.before, rule.after, strict=True))
    sites, before, after = zip(*named, strict=True)
    condition = rule.condition and rule.condition.placed(move)
    return dataclasses.replace(rule, sites=sites, before=before, after=after, condition=condition)


@functools.lru_cache(maxsize=32)
def site_laws(dynamics: Dynamics) -> np.ndarray:
    """``[law, site of the cell, state]``: a basis of the sums over sites that no rule changes.

    It is the null space of the matrix of what each rule adds to each state on each site.
    """
    lattice = dynamics.lattice
    gains = np.zeros((len(dynamics.rules) + 1, lattice.classes, dynamics.states))
    for gain, rule in zip(gains, dynamics.rules, strict=False):
        for site, old, new in zip(rule.sites, rule.before, rule.after, strict=True):
            gain[lattice.place(site), old] -= 1
            gain[lattice.place(site), new] += 1
    flat = np.unique(gains.reshape(len(gains), -1), axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(flat.T @ flat)
    return eigenvectors.T[eigenvalues < 1e-9].reshape(-1, *gains.shape[1:])
