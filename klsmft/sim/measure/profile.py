"""What a simulation found on a chain with ends or uneven rates.

Its tallies are by site, and summed over the layers of each ensemble. The ensembles are independent,
so every error is from their scatter.
"""

from functools import cached_property

import numpy as np

from klsmft.estimate import Estimate
from klsmft.models.chain import bond_fluxes, pattern_at
from klsmft.sim.bitwise.layers import WORD
from klsmft.sim.measure import statistics
from klsmft.sim.measure.result import Simulation


class SimulatedProfile(Simulation):
    """A `Simulation` with profiles. Fluxes are means over the bonds."""

    @cached_property
    def density_profile(self) -> Estimate:
        """``[..., site]``: the chance of a particle of any species."""
        return self._averaged(self._occupation, 1.0)

    @cached_property
    def density_profile_series(self) -> Estimate:
        """The same at each of `times`, or over each block: ``[..., time, site]``."""
        blocks = np.moveaxis(self._occupation, 0, 2)[None]
        return self._averaged(blocks, self._plan.blocks)

    @cached_property
    def flux_profile(self) -> Estimate:
        """``[..., bond]``: the net flux from site b to site b + 1."""
        plan, hops = self._plan, self._hopping
        rates = plan.site_rates[:, : self.size]
        moves = np.zeros((1, *self._counts.shape[1:3], *rates.shape[1:]))
        moves[..., hops] = self._counts[..., : len(hops), :].mean(0).swapaxes(-1, -2)
        fluxes = bond_fluxes(plan.dynamics, plan.lattice, moves * rates / self._samples)
        return self._averaged(fluxes, rates.max(axis=(1, 2))[:, None])

    def probability(self, pattern: str, at: int | None = None) -> Estimate:
        """The chance of a pattern that starts on site ``at``, from 0; by default the mean."""
        plan = self._plan
        cells, starts = pattern_at(self.model, plan.lattice, pattern, at)
        found = np.bitwise_count(self._showing(cells)[:, :, starts]).mean(axis=(1, 2, 3, 4)) / WORD
        one_count = self._samples * plan.blocks / (WORD * plan.snapshots * len(starts))
        return self._averaged(found.reshape(-1, plan.layout.ensembles).T[None], one_count)

    @property
    def _hopping(self) -> list[int]:
        """The rules that have a tally."""
        return [k for k, rule in enumerate(self._plan.dynamics.rules) if any(rule.displacement)]

    @property
    def _counts(self) -> np.ndarray:
        """``[block, ensemble, point, kind, site]``."""
        tallies = self._record.tallies[..., : self.size]
        return tallies.reshape(-1, self._plan.layout.ensembles, *tallies.shape[1:]).swapaxes(0, 2)

    @property
    def _samples(self) -> int:
        """Of one ensemble in one block."""
        plan = self._plan
        return WORD * plan.measurements(self._record.doublings) * plan.snapshots // plan.blocks

    @property
    def _occupation(self) -> np.ndarray:
        """``[block, ensemble, point, site]``."""
        return self._counts[..., len(self._hopping) :, :].sum(-2) / self._samples

    def _averaged(self, blocks: np.ndarray, weight: np.ndarray | float) -> Estimate:
        """From ``[block, ensemble, point, ...]``, and what one count in the tallies would add."""
        ensembles = self._plan.layout.ensembles
        found = statistics.average(blocks, ensembles)
        one_count = weight / (self._samples * self._plan.blocks * ensembles)
        return self._by_point(found.value, np.maximum(found.error, one_count))

    def _hop_weights(self, weights: np.ndarray) -> np.ndarray:
        """``[point, kind, site]``."""
        hops = (self._plan.site_rates[:, : self.size] * (self.size * weights))[..., self._hopping]
        return np.pad(hops.swapaxes(1, 2), [(0, 0), (0, self.model.species), (0, 0)])

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """``[block, ensemble, point]``. Weights without an axis for the sites hold on all."""
        spread = np.broadcast_to(np.atleast_3d(weights), self._counts.shape[2:])
        return np.asarray(np.einsum("bepks,pks->bep", self._counts, spread) / WORD)
