"""Each replica of a simulation by itself, which shows a broken symmetry that a mean would hide."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern
from klsmft.models.chain import site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of, schedules_of
from klsmft.results.result import Calculated


class Replicas(Calculated[np.ndarray]):
    """`Simulation.by_replica`: plain arrays ``[..., replica, ...]``, without errors.

    Each is a mean over the snapshots of one lattice.
    """

    def __init__(self, model: Model, lattice: Lattice, chance: Callable[[Pattern], Any]) -> None:
        """``chance`` gives the probability of a pattern, as ``[..., replica, class]``."""
        self.model, self._finite, self._chance = model, lattice, chance

    def __repr__(self) -> str:
        return f"Replicas({self.model!r}, {self._filling.shape[-3]} replicas)"

    @property
    def _dynamics(self) -> Dynamics:
        return dynamics_of(self.model)

    @property
    def _lattice(self) -> Lattice:
        return self._finite

    def _frequencies(self, needed: np.ndarray) -> np.ndarray:
        if schedules_of(self.model):
            raise InputError("under a Schedule, a single replica has densities but no fluxes")
        lattice = self._lattice
        found = np.zeros((*self._filling.shape[:-2], lattice.classes, len(needed)))
        for k in np.flatnonzero(needed):
            rule = self._dynamics.rules[k]
            own = [lattice.place(rule.changes[0][0])] if lattice.uniform else slice(None)
            found[..., own, k] = self._chance(rule.needs)
        return np.asarray(found * site_rates(self.model, lattice)[..., None, :, :])

    @functools.cached_property
    def _filling(self) -> np.ndarray:
        states = range(self._dynamics.states)
        by_site = ([self._chance(((site, s),)) for s in states] for site in self._lattice.cell)
        found = np.concatenate([np.stack(each, -1) for each in by_site], -2)
        return found[..., : self._lattice.site_classes, :]

    def _as_value(self, array: Any) -> np.ndarray:
        return np.array(array)
