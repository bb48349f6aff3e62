"""What the tracers of a run show: diffusion coefficients, trajectories and run lengths."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, warn, whole_number
from klsmft.estimate import Estimate, float_if_single
from klsmft.memory import require_memory
from klsmft.models.finite import marked_states
from klsmft.sim.measure.diffusion import Diffusion
from klsmft.sim.measure.statistics import FALSE_ALARMS, jackknife
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record

_LENGTH, _TIME = 1, 2
"""The columns of ``runs`` and ``run_sums`` in `tracks.layout`."""


class Tracers:
    """The part of a `Simulation` that needs ``tracers=True``.

    With several species each result has a last axis for them. Species that turn into each other
    are states of one particle, and all show its value. Lengths are those of the lattice.
    """

    _plan: Plan
    _record: Record

    @property
    def lag_times(self) -> np.ndarray:
        """Those of `mean_square_displacement`: 1/1024 to 1/4 of the run, or the ``times``."""
        return self._diffusion.lags

    @cached_property
    def mean_square_displacement(self) -> Estimate:
        """``[..., lag]``: ⟨(Δr - ⟨Δr⟩)²⟩, of the particles that stay on the lattice for so long."""
        return self._by_species(self._diffusion.mean_square_displacement())

    @cached_property
    def tracer_diffusion(self) -> Estimate:
        """D*, the slope of `mean_square_displacement` at long times over 2d, in d dimensions.

        It is NaN in a single file, and for particles that come and go. So are the next four,
        but for `jump_diffusion` in a single file.
        """
        return self._coefficient(Diffusion.tracer)

    @cached_property
    def tracer_diffusion_by_axis(self) -> Estimate:
        """``[..., axis]``: the same along x, y and z, as half the slope of ⟨(Δx - ⟨Δx⟩)²⟩."""
        found = self._coefficient(Diffusion.tracer_by_axis)
        if self._diffusion.unsettled_axis(FALSE_ALARMS / self._plan.layout.points).any():
            warn(
                "along some axis the mean square displacement is not yet linear in time, so its "
                "coefficient may be far off: use more sweeps",
                PhysicsWarning,
            )
        return found

    @cached_property
    def correlation_factor(self) -> Estimate:
        """f: that slope, over the squared steps that a particle makes in a unit of time."""
        return self._coefficient(Diffusion.correlation_factor)

    @cached_property
    def jump_diffusion(self) -> Estimate:
        """D_σ: like D*, but for the summed displacement of the particles, over their number."""
        return self._coefficient(Diffusion.summed)

    @cached_property
    def haven_ratio(self) -> Estimate:
        """D* / D_σ."""
        return self._coefficient(Diffusion.haven_ratio)

    @cached_property
    def mean_run_length(self) -> Estimate:
        """How far along the field a particle gets between coming and going, over all such runs."""
        return self._mean_of_runs(_LENGTH)

    @cached_property
    def mean_run_time(self) -> Estimate:
        """How long it stays."""
        return self._mean_of_runs(_TIME)

    @property
    def run_lengths(self) -> np.ndarray:
        """``[..., run]``: the last runs of all replicas one by one, up to about 65,000.

        Where a point or a species has no run of that number, it is NaN.
        """
        return self._runs(_LENGTH)

    @property
    def run_times(self) -> np.ndarray:
        """The times of the same runs."""
        return self._runs(_TIME)

    def trajectories(self, count: int | None = None, species: int | None = None) -> np.ndarray:
        """``[..., time, particle, axis]``: where particles of the first replica are.

        The times are the `snapshot_times`. Positions are Cartesian, and count on round a ring; they
        are NaN before a particle comes and after it goes. Up to 256 are followed at any one time.

        Args:
            count: the most particles to give; by default all that were followed.
            species: give only those of this species.
        """
        plan, trails = self._plan, self._tracked.trails
        count = None if count is None else whole_number("count", count, 1)
        wanted = plan.families[:, np.array(marked_states(plan.dynamics, species))]
        point, time, label = np.nonzero((trails[..., :1] == wanted[:, None, None]).any(-1))
        seen = trails[point, time, label]
        names = np.stack([point, np.nan_to_num(seen[:, 1], nan=-1), label], -1)
        distinct, particle = np.unique(names, axis=0, return_inverse=True)
        particle = particle.ravel() - np.searchsorted(distinct[:, 0], point)
        kept = particle < (count or np.inf)
        shape = (*trails.shape[:2], 1 + particle[kept].max(initial=-1), seen.shape[1] - 2)
        require_memory(8.0 * np.prod(shape), "these trajectories", "give a smaller count")
        found = np.full(shape, np.nan)
        found[point[kept], time[kept], particle[kept]] = seen[kept, 2:]
        return found.reshape(*plan.points, *shape[1:])

    @property
    def _tracked(self) -> Record:
        if not self._plan.tracers:
            raise InputError("this run did not follow its particles: simulate with tracers=True")
        return self._record

    @cached_property
    def _diffusion(self) -> Diffusion:
        return Diffusion(self._plan, self._tracked)

    def _steady(self, what: str) -> Record:
        record = self._tracked
        if self._plan.times is not None:
            raise InputError(
                f"{what} are those of the steady state: simulate without times, or use "
                "mean_square_displacement and trajectories"
            )
        return record

    def _coefficient(self, of: Callable[[Diffusion], Estimate]) -> Estimate:
        self._steady("diffusion coefficients")
        diffusion = self._diffusion
        for species in np.flatnonzero(diffusion.exchanged.any(0))[:1]:
            warn(
                f"particles of species {species} come and go, so they have no diffusion "
                "coefficient: see mean_square_displacement and run_lengths",
                PhysicsWarning,
            )
        return self._by_species(of(diffusion))

    def _mean_of_runs(self, column: int) -> Estimate:
        sums = self._with_runs.tracks["run_sums"]
        return self._by_species(jackknife(np.divide, sums[..., column], sums[..., 0]))

    def _runs(self, column: int) -> np.ndarray:
        runs = self._with_runs.tracks["runs"].swapaxes(0, 1)
        runs = runs.reshape(len(runs), -1, 3)
        order = np.argsort(runs[..., 0] == 0, axis=1, kind="stable")
        runs = np.take_along_axis(runs, order[..., None], 1)[:, : (runs[..., 0] > 0).sum(1).max()]
        families = np.arange(self._plan.dynamics.states)
        by_family = np.where(runs[..., :1] == families, runs[..., [column]], np.nan)
        return np.asarray(self._of_species(by_family))

    @property
    def _with_runs(self) -> Record:
        record = self._steady("run lengths and times")
        if not self._plan.particles.exchanged.any():
            raise InputError("under these rules no particle comes or goes, so there are no runs")
        return record

    def _by_species(self, found: Estimate) -> Estimate:
        return Estimate(self._of_species(found.value), self._of_species(found.error))

    def _of_species(self, values: np.ndarray) -> Any:
        """From ``[point, ..., family]``."""
        families = self._plan.families[:, 1:]
        index = np.expand_dims(families, [*range(1, values.ndim - 1)])
        values = np.take_along_axis(values, index, -1)
        values = values if families.shape[1] > 1 else values[..., 0]
        return float_if_single(values.reshape(self._plan.points + values.shape[1:]))
