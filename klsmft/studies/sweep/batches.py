"""A grid cut into batches: the unit in which a sweep is calculated, saved and sent to a worker.

The cuts depend on the settings alone, so results do not depend on where or when a batch is run.
"""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from klsmft.errors import ConvergenceError, PhysicsWarning
from klsmft.lattices.cluster import Cluster, count_words
from klsmft.lattices.period import is_auto, parse_period
from klsmft.models.chain import by_site
from klsmft.models.model import Model, dynamics_of, schedules_of
from klsmft.models.periodic import with_period
from klsmft.studies.export import versions
from klsmft.studies.sweep.grid import Grid
from klsmft.studies.sweep.observables import (
    Observables,
    derivative_columns,
    response_columns,
    sensitivity_columns,
)
from klsmft.studies.sweep.results import FAILED, OK

MAX_BATCH = 8192

WARNINGS, VERSIONS, ENGINE = "warnings", "versions", "engine"
"""The keys under which a batch stores its warnings, its libraries' versions and its engine."""

Arrays = dict[str, np.ndarray]
Progress = Callable[[float], object]

# Python catches warnings for a whole process, so a worker's threads have to take turns.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """What to calculate at each point. It is small and can be pickled, to be sent to a worker."""

    observables: Observables
    initial: str | None
    period: Any

    @abstractmethod
    def calculate(
        self, model: Model, density: Any, progress: Progress | None, scratch: Path | None
    ) -> dict[str, Any]:
        """Each quantity as ``[point]`` or ``[point, inner axis]``.

        ``scratch`` is a file in which a long calculation may save itself part-way.
        """

    def run(
        self,
        model: Model,
        density: Any,
        progress: Progress | None = None,
        scratch: Path | None = None,
    ) -> Arrays | str:
        """The arrays of `calculate` with its warnings; or if it fails, the reason as text."""
        with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PhysicsWarning)
            try:
                found = self.calculate(model, density, progress, scratch)
            except (ConvergenceError, MemoryError) as error:
                return str(error) or "out of memory"
        messages = np.array(list(dict.fromkeys(str(each.message) for each in caught)), dtype=str)
        found |= {WARNINGS: messages, VERSIONS: list(versions().items())}
        return {name: np.asarray(values) for name, values in found.items()}


@dataclass(frozen=True, eq=False)
class Batch:
    """Some points of the grid, and what to calculate there."""

    job: Job
    cluster: int | None
    """The index along the axis n; None for a simulation."""
    points: np.ndarray
    seconds: float
    """A rough cost, for the progress bar."""


@dataclass(frozen=True, eq=False)
class TheoryJob(Job):
    """The steady state of one cluster."""

    cluster: Cluster
    gradients: bool
    size: int | None
    check_stability: bool
    simulated_size: Any
    """The size of the simulated lattice, so that the theory gives the variance for the same one."""

    @property
    def _options(self) -> dict[str, Any]:
        return {
            "size": self.size,
            "initial": self.initial,
            "on_failure": "mark",
            "check_stability": False,
        }

    def calculate(
        self, model: Model, density: Any, progress: Progress | None, scratch: Path | None
    ) -> dict[str, Any]:
        from klsmft.analysis.response import sensitivity
        from klsmft.analysis.solving import solve

        asked: Any = model, self.cluster.spec, density
        options: Any = self._options | {"period": self.period}
        state = solve(*asked, **options | {"check_stability": self.check_stability})
        found, converged = self.observables.of(state), np.asarray(state.converged)
        if self.gradients:
            found |= derivative_columns(sensitivity(*asked, **options), model, "dflux_d")
        if of := self.observables.sensitivity:
            found |= sensitivity_columns(sensitivity(*asked, of=of, **options), model)
        if of := self.observables.variance:
            from klsmft.analysis.fluctuations import current_variance

            sized = options | {"of": of, "size": self.simulated_size}
            found["current_variance"] = current_variance(*asked, **sized)
            converged = converged & np.isfinite(found["current_variance"])
        if name := self.observables.response:
            from klsmft.analysis.frequency_response import frequency_response

            omega = self.observables.omega
            found |= response_columns(
                frequency_response(model, self.cluster.spec, name, omega, density, **options)
            )
        if times := self.observables.headways:
            from klsmft.analysis.headways import time_headways

            found["headway_distribution"] = time_headways(*asked, times=times, **self._options)
            converged = converged & np.isfinite(found["headway_distribution"]).all(-1)
        return found | {"status": np.where(converged, OK, FAILED)}


def theory_batches(grid: Grid, place: int, job: TheoryJob) -> list[Batch]:
    """Batches of about a second each, or of one point where that takes longer.

    ``place`` is the cluster's index along the axis n. The last point is repeated until all batches
    are equally long, so that they share one compilation. Saved checkpoints rely on these very cuts,
    so the estimates of the cost below must not change.
    """
    from klsmft.analysis.problems.pose import pose

    points = grid.possible()
    model, density = grid.at(points[:1])
    if by_site(model) or grid.named or schedules_of(model):
        return [batch for part in grid.groups() for batch in _chain_batches(grid, place, job, part)]
    stated = job.period is not None and not is_auto(job.period)
    model = with_period(model, parse_period(job.period, model.dim)) if stated else model
    pose(model, job.cluster.spec, density, initial=job.initial)  # refuses bad input before any work
    # A point takes about states² / 2²² seconds. Off the chain, and with a period, it takes longer.
    states = job.cluster.largest_table(model.species + 1) * (
        1 if dynamics_of(model).on_chain else 8
    )
    states *= 1 if job.period is None else 2
    count = math.ceil(len(points) / min(max(2**22 // states**2, 1), MAX_BATCH))
    size = math.ceil(len(points) / count)
    padded = np.pad(points, (0, count * size - len(points)), mode="edge")
    seconds = max(size * min(states**2 / 2**22, states / 2**13), 2 / count)
    return [Batch(job, place, part, seconds) for part in np.split(padded, count)]


def _chain_batches(grid: Grid, place: int, job: TheoryJob, points: np.ndarray) -> list[Batch]:
    """The batches of a chain, or of any lattice under a schedule: each point is solved alone."""
    from klsmft.analysis.problems.pose import pose

    model, density = grid.at(points[:1])
    problem = pose(
        model,
        job.cluster.spec,
        density,
        size=job.size,
        initial=job.initial,
        period=job.period,
        may_be_driven=True,
    )
    if schedules_of(model):
        return [Batch(job, place, part, 1.0) for part in np.split(points, len(points))]
    words = count_words(
        problem.cluster.sites * problem.lattice.across, model.species + 1, model.width
    )
    unknowns = problem.lattice.classes * words  # a point takes about (unknowns + 1000) / 2¹⁵ s
    parts = np.array_split(points, math.ceil(len(points) / max(2**15 // (unknowns + 1000), 1)))
    return [Batch(job, place, part, len(part) * (unknowns + 1000) / 2**15) for part in parts]
