"""The simulation in a sweep: each batch is one run, which simulates many points at once."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, unknown_name, warn
from klsmft.models.finite import patterns_in
from klsmft.models.model import Model
from klsmft.sim import plan_simulation, simulate
from klsmft.sim.arguments import default_warmup
from klsmft.sim.events.timetable import LAGS, TICKS
from klsmft.sim.measure.caveats import drifting, frozen, stopped, too_slow, tracer_faults
from klsmft.studies.export import with_errors
from klsmft.studies.sweep.batches import ENGINE, Batch, Job, Progress
from klsmft.studies.sweep.grid import Grid
from klsmft.studies.sweep.observables import Observables, require_unused, sensitivity_columns
from klsmft.studies.sweep.results import DRIFTING, FROZEN, IMPRECISE, OK, UNSETTLED
from klsmft.studies.sweep.tracers import tracer_columns

SETTINGS: tuple[str, ...] = (
    "size",
    "warmup",
    "sweeps",
    "replicas",
    "seed",
    "target_error",
    "max_sweeps",
    "engine",
    "tracers",
)

LAYERS = 2048
"""Lattices in one batch: enough for the simulator's full speed."""
MAX_BATCH_SITES, MAX_BATCH_TRACERS = 2**28, 2**22
"""The most sites in all the lattices of one batch, without and with tracers."""

_ATTEMPTS_PER_SECOND = 5e9
_WORTH_SAVING = 1e11
"""The number of attempted moves above which a batch also saves itself part-way."""


@dataclass(frozen=True, eq=False)
class SimulationJob(Job):
    """One call of `simulate`."""

    settings: dict[str, Any]
    long: bool
    """Whether the run keeps a checkpoint of its own."""

    def calculate(
        self, model: Model, density: Any, progress: Progress | None, scratch: Path | None
    ) -> dict[str, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhysicsWarning)  # they become each point's status
            checkpoint = scratch if self.long else None
            run = simulate(
                model,
                density=density,
                initial=self.initial,
                period=self.period,
                **self.settings,
                checkpoint=checkpoint,
                progress=progress,
            )
        measured = self.observables.of(run)
        if times := self.observables.headways:
            measured["headway_distribution"] = run.time_headways(times)
        if of := self.observables.sensitivity:
            measured |= sensitivity_columns(run.sensitivity(of), model)
        if of := self.observables.variance:
            measured["current_variance"] = run.cumulants(2, of)[..., 1]
        unsettled = np.array(False)
        if self.settings.get("tracers"):
            measured |= tracer_columns(run, bool(self.observables.lags))
            (single_file, words), *others = tracer_faults(run)
            unsettled = np.any([flags for flags, _ in others], axis=(0, -1))
            if single_file.any():
                warn(words.format(who="some particles", where=""), PhysicsWarning)
        found = with_errors({f"simulated_{name}": each for name, each in measured.items()})
        if "simulated_steady_density" not in found:
            found["simulated_density"] = run.density.value
        target = self.settings.get("target_error")
        if target is not None:
            found["simulated_sweeps"] = np.full(np.shape(run.flux.value), float(run.sweeps))
        flagged = {  # the first that applies to a point becomes its status
            FROZEN: frozen(run) | too_slow(run).any(-1) | (stopped(run) > 0),
            DRIFTING: drifting(run),
            UNSETTLED: unsettled,
            IMPRECISE: np.greater(run.flux.error, np.inf if target is None else target),
        }
        status = np.select([*flagged.values()], [*flagged], OK)
        return found | {"simulation_status": status, ENGINE: run.engine}


def protocol(grid: Grid, settings: Mapping[str, Any], initial: str | None) -> dict[str, Any]:
    """The settings of `simulate`, checked, with its defaults filled in."""
    model, density = grid.at(grid.possible()[:1])
    if not isinstance(settings, Mapping) or not ("size" in settings or model.size):
        raise InputError(
            "simulate takes the settings of a simulation, with its size, as in "
            f"dict(size=1000, sweeps=10_000), got {settings!r:.60}"
        )
    for name in settings:
        if name not in SETTINGS:
            raise unknown_name("setting of the simulation", name, SETTINGS)
    if np.ndim(settings.get("target_error", 0)):
        raise InputError("a sweep takes one target_error for all its points")
    plan = plan_simulation(model, density=density, initial=initial, **settings)
    complete: dict[str, Any] = {} if grid.named and "size" not in settings else {"size": plan.size}
    complete |= {name: getattr(plan, name) for name in ("warmup", "sweeps", "replicas", "seed")}
    if plan.driving_period:
        # The plan's warm-up is rounded up to whole periods of the first point's schedule. Other
        # points may have other periods, so each batch is given the warm-up before rounding.
        warmup = settings.get("warmup")
        complete["warmup"] = default_warmup(plan.sweeps) if warmup is None else int(warmup)
    complete |= {name: getattr(plan, name) for name in ("engine", "tracers") if settings.get(name)}
    if plan.target_error is None:
        return complete
    return complete | {"target_error": float(plan.target_error), "max_sweeps": plan.max_sweeps}


def with_lags(observables: Observables, settings: dict[str, Any], model: Model) -> Observables:
    """The observables, with the lag times of the tracers' mean square displacement.

    With a target error it is not kept: the batches then differ in length, and so in their lags.
    """
    if not settings.get("tracers") or "target_error" in settings:
        return observables
    require_unused(model, ["lag"])
    return replace(observables, lags=tuple(LAGS * (settings["sweeps"] / TICKS)))


def simulation_batches(
    grid: Grid, settings: dict[str, Any], observables: Observables, initial: str | None, period: Any
) -> list[Batch]:
    """Cut the grid into runs of up to `LAYERS` lattices.

    The first run has the seed itself, and each other an independent seed that is drawn from it.
    """
    parts = []
    for points in grid.groups():
        model, density = grid.at(points[:1])
        one = plan_simulation(model, density=density, initial=initial, period=period, **settings)
        for pattern in observables.patterns:
            patterns_in(one.lattice.shape, one.dynamics, pattern)
        most = MAX_BATCH_TRACERS if one.tracers else MAX_BATCH_SITES
        size = max(min(LAYERS, most // one.sites) // one.layout.replicas, 1)
        parts += [points[start : start + size] for start in range(0, len(points), size)]
    batches = []
    for number, part in enumerate(parts):
        model, density = grid.at(part)
        plan = plan_simulation(model, density=density, initial=initial, **settings)
        # The work of the event-driven engine is not known beforehand, so its batches count as long.
        attempts = plan.attempts if plan.engine == "bitwise" else 2 * _WORTH_SAVING * len(part)
        stream = np.random.SeedSequence(settings["seed"], spawn_key=(number,))
        seed = int(stream.generate_state(1, np.uint64)[0]) if number else settings["seed"]
        job = SimulationJob(
            observables, initial, period, settings | {"seed": seed}, attempts > _WORTH_SAVING
        )
        batches.append(Batch(job, None, part, attempts / _ATTEMPTS_PER_SECOND + 0.1))
    return batches
