"""Fluxes, frequencies and densities, from the theory, an exact lattice or a simulation alike.

Each of them knows f[i, r], how often rule r fires on a site of class i, and the probability of each
state of such a site. A uniform lattice has a class for each site of its cell, and a chain with ends
one for each of its sites. Fluxes and densities are weighted sums of those:

    flux = Σ f[i, r] × (what one such move adds to the mean displacement per bond).
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from klsmft.lattices.lattice import Lattice
from klsmft.lattices.positions import as_profile, by_lane
from klsmft.lattices.supercell import primitive_of
from klsmft.models.chain import bond_fluxes, displacements
from klsmft.models.crystal.field import vector_steps
from klsmft.models.dynamics import Dynamics
from klsmft.models.labels import frequency_weights, rules_called
from klsmft.models.values import array_module, sums_by

Value = TypeVar("Value")
_NO_PROFILE = "a uniform lattice has no profile: use density and flux"


class observable(functools.cached_property[Value]):
    """A property that is worked out on first use, and kept unless JAX is tracing it."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        value = super().__get__(instance, owner)
        if instance is not None and array_module(value) is not np:
            del vars(instance)[self.attrname]
        return value


class Result(ABC, Generic[Value]):
    """The observables that the theory, an exact lattice and a simulation all have.

    Fluxes count sites moved along the field, or on a crystal lengths, per site and unit of time.
    With ends or a `PerSite` they are means over the bonds, and densities are means over the sites.
    """

    @observable
    def flux(self) -> Value:
        """The net flux of all species: Σ rate × displacement × P(the rule's pattern)."""
        return self._sum_of_frequencies(self._steps.sum(-1))

    @observable
    def forward_flux(self) -> Value:
        """The flux of the hops along the field alone."""
        return self._sum_of_frequencies(self._steps.clip(0).sum(-1))

    @observable
    def reverse_flux(self) -> Value:
        """The flux of the hops against the field, as a positive number."""
        return self._sum_of_frequencies((-self._steps).clip(0).sum(-1))

    @observable
    def species_flux(self) -> Value:
        """``[..., species]``: the net flux of each species."""
        return self._sum_of_frequencies(self._steps)

    @observable
    def density(self) -> Value:
        """The share of sites that hold a particle of any species."""
        return self._sum_of_densities(np.ones(self._dynamics.states - 1))

    @observable
    def species_density(self) -> Value:
        """``[..., species]``: the density of each species."""
        return self._sum_of_densities(np.eye(self._dynamics.states - 1))

    @observable
    def flux_vector(self) -> Value:
        """``[..., axis]``, on a crystal: the net flux in Cartesian components."""
        if not primitive_of(self._lattice).crystal:
            raise AttributeError("only a model with lattice= has a flux_vector: use flux")
        return self._sum_of_frequencies(vector_steps(self._dynamics))

    def frequency(self, rule: str) -> Value:
        """How often a rule fires, counted with all its images and in both its directions.

        Args:
            rule: its name or its text. The text of one direction counts only that direction.

        Returns:
            The frequency at each point, per site and unit of time; for a rule at the end of a
            chain, per unit of time.

        Example:
            >>> from klsmft import TASEP, solve
            >>> chain = solve(TASEP(q=1, alpha=0.3, beta=0.7), 2, size=5)
            >>> print(f"{chain.frequency('|0 -> |1'):.4f}")  # α (1 - α)
            0.2100
        """
        chosen = rules_called(self._dynamics, rule)
        return self._sum_of_frequencies(frequency_weights(self._dynamics, self._lattice, chosen))

    @observable
    def lane_flux(self) -> Value:
        """``[..., lane]``: the net flux along each lane."""
        return self._from_bonds(self._mean_by_lane)

    @observable
    def lane_density(self) -> Value:
        """``[..., lane]``: the mean density of each lane."""
        return self._from_sites(self._mean_by_lane)

    @observable
    def road_flux(self) -> Value:
        """``[..., edge]``, on a network: the net flux from its first node to its second."""
        graph = self._lattice._graph
        return self._from_bonds(
            lambda x: sums_by(x, graph.edge_of_bond, len(graph.inner)) / (graph.inner + 1)
        )

    @observable
    def road_density(self) -> Value:
        """``[..., edge]``, on a network: the mean density of the road, with both its nodes."""
        graph = self._lattice._graph
        sites = np.append(graph.bonds[:, 1], graph.joins[:, 0])
        edges = np.append(graph.edge_of_bond, np.arange(count := len(graph.inner)))
        return self._from_sites(lambda x: sums_by(x[..., sites], edges, count) / (graph.inner + 2))

    def _mean_by_lane(self, values: Any) -> Any:
        if not self._lattice.lanes:
            raise AttributeError("only a model with lanes= has results by lane")
        return by_lane(self._lattice, values).mean(-2)

    def _from_sites(self, linear: Callable[[Any], Any]) -> Value:
        """A linear function of the densities ``[..., site]``."""
        raise AttributeError(_NO_PROFILE)

    def _from_bonds(self, linear: Callable[[Any], Any]) -> Value:
        """A linear function of the fluxes ``[..., bond]``."""
        raise AttributeError(_NO_PROFILE)

    def _as_profile(self, values: Any) -> Any:
        return as_profile(self._lattice, values)

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """``[class, rule, species]``: what one move adds to the mean displacement per bond."""
        return displacements(self._dynamics, self._lattice)

    @property
    @abstractmethod
    def _dynamics(self) -> Dynamics:
        """The rules."""

    @property
    @abstractmethod
    def _lattice(self) -> Lattice:
        """The lattice that the rules act on, which defines the classes of site."""

    @abstractmethod
    def _sum_of_frequencies(self, weights: np.ndarray) -> Value:
        """Σ f[i, r] weights[i, r, ...], at each point."""

    @abstractmethod
    def _sum_of_densities(self, weights: np.ndarray) -> Value:
        """Σ density[species] weights[species, ...], at each point."""


class Calculated(Result[Value]):
    """A result without statistical errors, whose frequencies and densities are plain arrays."""

    @observable
    def site_densities(self) -> Value:
        """``[..., site]``: the chance of a particle on each site of the cell, or of a chain."""
        return self._as_value(self._as_profile(self._filling[..., 1:].sum(-1)))

    @observable
    def density_profile(self) -> Value:
        """``[..., site]``, or ``[..., site, lane]``: the chance of a particle of any species."""
        return self._from_sites(self._as_profile)

    @observable
    def species_profile(self) -> Value:
        """``[..., site, species]``: the chance of each species on each site.

        On lanes it is ``[..., site, lane, species]``.
        """
        self._require_sites()
        found = self._filling[..., 1:]
        sites = self._lattice.stated_shape
        return self._as_value(found.reshape(*found.shape[:-2], *sites, found.shape[-1]))

    @observable
    def flux_profile(self) -> Value:
        """``[..., bond]``, or ``[..., bond, lane]``: the net flux over each bond.

        On a chain, bond b leads from site b to site b + 1.
        """
        return self._from_bonds(self._as_profile)

    def _from_sites(self, linear: Callable[[Any], Any]) -> Value:
        self._require_sites()
        return self._as_value(linear(self._filling[..., 1:].sum(-1)))

    def _from_bonds(self, linear: Callable[[Any], Any]) -> Value:
        self._require_sites()
        hops = self._frequencies(self._steps.any(axis=(0, 2)))
        found = bond_fluxes(self._dynamics, self._lattice, hops, array_module(hops))
        return self._as_value(linear(found))

    def _require_sites(self) -> None:
        if self._lattice.uniform:
            raise AttributeError(_NO_PROFILE)

    def _sum_of_frequencies(self, weights: np.ndarray) -> Value:
        found = self._frequencies(weights.any(axis=(0, *range(2, weights.ndim))))
        # Each sign is summed by itself, so that equal flows in both directions cancel exactly.
        plus, minus = (
            array_module(found).tensordot(found, (sign * weights).clip(0), 2) for sign in (+1, -1)
        )
        return self._as_value(plus - minus)

    def _sum_of_densities(self, weights: np.ndarray) -> Value:
        return self._as_value(self._filling[..., 1:].mean(-2) @ weights)

    @abstractmethod
    def _frequencies(self, needed: Any) -> Any:
        """f as ``[..., class, rule]``. A rule that is not ``needed[rule]`` may be left at 0."""

    @property
    @abstractmethod
    def _filling(self) -> Any:
        """``[..., class, state]``: the probability of each state of a site."""

    @abstractmethod
    def _as_value(self, array: Any) -> Value:
        """The array, in the type that the user is given."""
