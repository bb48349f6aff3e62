"""What a simulation found on a chain with ends or uneven rates, on lanes or on a network.

Its tallies are by site, and summed over the layers of each ensemble. The ensembles are independent,
so every error is from their scatter.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from klsmft.estimate import Estimate
from klsmft.lattices.patterns import Pattern
from klsmft.models.chain import bond_fluxes, pattern_at
from klsmft.sim.bitwise.layers import WORD
from klsmft.sim.measure import statistics
from klsmft.sim.measure.result import Simulation
from klsmft.sim.measure.weights import rule_rates


class SimulatedProfile(Simulation):
    """The result of `simulate` for a model with ends, lanes, roads or a `PerSite`.

    It is a `Simulation` that also has results for each site and each bond. Its `flux` is the mean
    over the bonds, and its `density` the mean over the sites.

    Attributes:
        model, size, warmup, sweeps, replicas, seed, engine: as in `Simulation`.
    """

    @cached_property
    def density_profile(self) -> Estimate:
        """The chance of a particle of any species, as ``[..., site]`` or ``[..., site, lane]``."""
        return self._from_sites(self._as_profile)

    @cached_property
    def species_profile(self) -> Estimate:
        """The `density_profile` of each species, on one more last axis."""
        shares = self._as_profile(self._species / self._samples)
        return self._averaged(np.moveaxis(shares, 3, -1), 1.0)

    @cached_property
    def density_profile_series(self) -> Estimate:
        """The `density_profile` at each of `times`, or its mean over each block of the run.

        The shape is ``[..., time, site]``, or ``[..., time, site, lane]``.
        """
        blocks = np.moveaxis(self._occupation, 0, 2)[None]
        return self._averaged(self._as_profile(blocks), self._plan.blocks)

    @cached_property
    def flux_profile(self) -> Estimate:
        """The net flux over each bond, as ``[..., bond]`` or ``[..., bond, lane]``.

        On a chain, bond b leads from site b to site b + 1.
        """
        return self._from_bonds(self._as_profile)

    def _from_sites(self, linear: Callable[[Any], Any]) -> Estimate:
        return self._averaged(
            linear(self._occupation), self._least(linear, self._lattice.site_classes)
        )

    def _from_bonds(self, linear: Callable[[Any], Any]) -> Estimate:
        plan, hops, rates = self._plan, self._counted, rule_rates(self._plan)
        moves = np.zeros((1, *self._counts.shape[1:3], *rates.shape[1:]))
        moves[..., hops] = self._counts[..., : len(hops), :].mean(0).swapaxes(-1, -2)
        fluxes = bond_fluxes(plan.dynamics, plan.lattice, moves * rates / self._samples)
        least = self._least(linear, plan.lattice.bonds_along)
        return self._averaged(linear(fluxes), np.multiply.outer(rates.max(axis=(1, 2)), least))

    @staticmethod
    def _least(linear: Callable[[Any], Any], count: int) -> np.ndarray:
        """The mean weight of one of ``count`` sites or bonds, in each value of ``linear``."""
        return np.asarray((ones := linear(np.ones(count))) * ones.size / max(count, 1))

    @property
    def site_densities(self) -> Estimate:
        """The same as `density_profile`."""
        return self.density_profile

    def probability(self, pattern: str, at: Any = None) -> Estimate:
        """The chance of a pattern that starts at a given site, from the snapshots.

        Args:
            pattern: the states of consecutive sites, such as ``"10"``, with ``*`` for any state.
            at: the site of its first mark, or an array of sites. They count from 0, and negative
                ones from the far end. On a network, a pattern of two sites takes the number of a
                bond. By default the result is the mean over all places where the pattern fits.

        Returns:
            An `Estimate` of the shape ``[..., *at.shape]``.
        """
        cells, starts = pattern_at(self.model, self._lattice, pattern, at)
        found = self._by_ensemble(cells)[..., starts].mean(-1)
        return self._averaged(found, self._one_in_snapshots / starts.shape[-1])

    def _in_snapshots(self, terms: list[tuple[Pattern, np.ndarray]]) -> Estimate:
        found = sum((self._by_ensemble(pattern) * weights).sum(-1) for pattern, weights in terms)
        return self._averaged(np.asarray(found), self._one_in_snapshots)

    def _in_each_replica(self, pattern: Pattern) -> np.ndarray:
        group, layer = (index[: self.replicas].T for index in self._plan.layout.positions)
        words = self._snapshots.showing(pattern)[:, :, : self._lattice.classes, 0, 0]
        counts = sum(
            x[group] >> layer[..., None].astype(np.uint64) & 1 for x in words.swapaxes(0, 1)
        )
        return np.reshape(counts, (*self._plan.points, self.replicas, -1)) / self._plan.snapshots

    def _by_ensemble(self, pattern: Pattern) -> np.ndarray:
        """``[1, ensemble, point, site]``: the chance of the pattern, from the snapshots."""
        classes, ensembles = self._lattice.classes, self._plan.layout.ensembles
        words = self._snapshots.showing(pattern)[:, :, :classes]
        words = words << np.uint64(WORD - self._members)  # drop the layers that hold no lattice
        found = np.bitwise_count(words).mean((1, 3, 4)) / self._members
        return found.reshape(-1, ensembles, classes).swapaxes(0, 1)[None]

    @property
    def _one_in_snapshots(self) -> float:
        """How many counts in the tallies one occurrence in the snapshots is worth."""
        return self._samples * self._plan.blocks / (self._members * self._plan.snapshots)

    @property
    def _counted(self) -> list[int]:
        """The rule of each tally. On an uneven lattice no two rules share one."""
        return [rule for (rule,) in self._plan.counted]

    @property
    def _counts(self) -> np.ndarray:
        """``[block, ensemble, point, kind, site]``: the tallies."""
        tallies = self._record.tallies[..., : self._lattice.classes]
        return tallies.reshape(-1, self._plan.layout.ensembles, *tallies.shape[1:]).swapaxes(0, 2)

    @property
    def _members(self) -> int:
        """The number of lattices in each ensemble."""
        return self._plan.layout.replicas // self._plan.layout.ensembles

    @property
    def _samples(self) -> float:
        """The divisor that turns one ensemble's tally of one block into a mean."""
        return self._members * self._plan.samples(self._record.doublings)

    @property
    def _species(self) -> np.ndarray:
        """``[block, ensemble, point, species, site]``: the tallies of the species."""
        return self._counts[..., len(self._counted) :, : self._lattice.site_classes]

    @property
    def _occupation(self) -> np.ndarray:
        """``[block, ensemble, point, site]``: the density."""
        return self._species.sum(-2) / self._samples

    def _averaged(self, blocks: np.ndarray, weight: np.ndarray | float) -> Estimate:
        """The mean of ``blocks[block, ensemble, point, ...]``, with its error.

        The error is at least the effect of one more count in the tallies, which has this weight.
        """
        ensembles = self._plan.layout.ensembles
        found = statistics.average(blocks, ensembles)
        one_count = weight / (self._samples * self._plan.blocks * ensembles)
        return self._by_point(Estimate(found.value, np.maximum(found.error, one_count)))

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """``[block, ensemble, point]``: Σ weight × tally, per lattice of the ensemble.

        Weights that have no axis for the sites apply to every site.
        """
        spread = np.broadcast_to(np.atleast_3d(weights), self._counts.shape[2:])
        return np.asarray(np.einsum("bepks,pks->bep", self._counts, spread) / self._members)
