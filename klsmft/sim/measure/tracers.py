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
    """The results of a `Simulation` that need ``tracers=True``."""

    _plan: Plan
    _record: Record

    @property
    def lag_times(self) -> np.ndarray:
        """The time lags of `mean_square_displacement`.

        They double from 1/1024 to 1/4 of the run, or are the ``times`` that were asked for.
        """
        return self._diffusion.lags

    @cached_property
    def mean_square_displacement(self) -> Estimate:
        """The mean square displacement ⟨(Δr - ⟨Δr⟩)²⟩ at the `lag_times`, as ``[..., lag]``.

        Only particles that stay on the lattice for the whole lag count.
        """
        return self._by_species(self._diffusion.mean_square_displacement())

    @cached_property
    def tracer_diffusion(self) -> Estimate:
        """The tracer diffusion coefficient D* = ⟨(Δr - ⟨Δr⟩)²⟩ / 2dt, in d dimensions.

        It is found from the slope of `mean_square_displacement` at long times. It is NaN for
        particles that move in single file, or that enter and leave the lattice.
        """
        return self._coefficient(Diffusion.tracer)

    @cached_property
    def tracer_diffusion_by_axis(self) -> Estimate:
        """The tracer coefficient ⟨(Δx - ⟨Δx⟩)²⟩ / 2t along each axis, as ``[..., axis]``.

        It is NaN where `tracer_diffusion` is, and warns if a slow axis has not yet settled.
        """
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
        """The correlation factor f = ⟨(Δr - ⟨Δr⟩)²⟩ / ⟨Σ step²⟩, at long times.

        It is 1 for uncorrelated hops, and NaN where `tracer_diffusion` is.
        """
        return self._coefficient(Diffusion.correlation_factor)

    @cached_property
    def jump_diffusion(self) -> Estimate:
        """The jump diffusion coefficient D_σ = Var(Σ Δr) / 2dtN, summed over the N particles.

        It exists in a single file too, but is NaN for particles that enter and leave the lattice.
        """
        return self._coefficient(Diffusion.summed)

    @cached_property
    def haven_ratio(self) -> Estimate:
        """The Haven ratio D* / D_σ, of `tracer_diffusion` to `jump_diffusion`."""
        return self._coefficient(Diffusion.haven_ratio)

    @cached_property
    def mean_run_length(self) -> Estimate:
        """The mean distance along the field that a particle moves between entering and leaving.

        It is the mean over all runs that end after the warm-up. A particle that was there at the
        start has no run.
        """
        return self._mean_of_runs(_LENGTH)

    @cached_property
    def mean_run_time(self) -> Estimate:
        """The mean time between entering and leaving, over the same runs as `mean_run_length`."""
        return self._mean_of_runs(_TIME)

    @property
    def run_lengths(self) -> np.ndarray:
        """The lengths of the last runs of all replicas, up to about 65,000, as ``[..., run]``.

        This is a plain array. Where a point or a species has no run of that number, it is NaN.
        """
        return self._runs(_LENGTH)

    @property
    def run_times(self) -> np.ndarray:
        """The durations of the runs in `run_lengths`, in the same order."""
        return self._runs(_TIME)

    def trajectories(self, count: int | None = None, species: int | None = None) -> np.ndarray:
        """The positions of the first replica's particles at the `snapshot_times`.

        Up to 256 particles are followed at any one time.

        Args:
            count: the most particles to give; by default all that were followed.
            species: give only the particles of this species, and of those that it turns into.

        Returns:
            Cartesian positions ``[..., time, particle, axis]``. They are unwrapped, so keep growing
            round a ring, and are NaN before a particle enters and after it leaves.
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
        """The record, if the run followed its particles."""
        if not self._plan.tracers:
            raise InputError("this run did not follow its particles: simulate with tracers=True")
        return self._record

    @cached_property
    def _diffusion(self) -> Diffusion:
        return Diffusion(self._plan, self._tracked)

    def _steady(self, what: str) -> Record:
        """The record, if the run followed its particles in a steady state, as ``what`` needs."""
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
        """The record, if it holds the runs of particles that enter and leave."""
        record = self._steady("run lengths and times")
        if not self._plan.particles.exchanged.any():
            raise InputError("under these rules no particle comes or goes, so there are no runs")
        return record

    def _by_species(self, found: Estimate) -> Estimate:
        return Estimate(self._of_species(found.value), self._of_species(found.error))

    def _of_species(self, values: np.ndarray) -> Any:
        """From ``[point, ..., family]`` to the user's shape, with any axis for the species."""
        families = self._plan.families[:, 1:]
        index = np.expand_dims(families, [*range(1, values.ndim - 1)])
        values = np.take_along_axis(values, index, -1)
        values = values if families.shape[1] > 1 else values[..., 0]
        return float_if_single(values.reshape(self._plan.points + values.shape[1:]))
