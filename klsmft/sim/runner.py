"""`simulate`: run an engine, save as it goes, and say when to distrust the result."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from klsmft.errors import PhysicsWarning, warn
from klsmft.files import PathLike
from klsmft.memory import count_cores
from klsmft.models.model import Model
from klsmft.precision import require_float64
from klsmft.progress import shows_progress, working
from klsmft.sim.arguments import REPLICAS, check_size, plan_simulation
from klsmft.sim.checkpoint import load_checkpoint, save_checkpoint
from klsmft.sim.drivers.choice import Rounds, begin, rounds_of
from klsmft.sim.measure.caveats import caveats
from klsmft.sim.measure.profile import SimulatedProfile
from klsmft.sim.measure.result import Simulation
from klsmft.sim.plan import Engine, Plan
from klsmft.sim.record import Record, doubled
from klsmft.sim.threads import thread_pool

ROUND_SECONDS = 0.5
"""The threads meet about this often, to report progress and to notice an interrupt."""
CHECKPOINT_SECONDS = 30.0


@shows_progress("simulating")
def simulate(
    model: Model,
    size: Any = None,
    density: Any = None,
    *,
    warmup: int | None = None,
    sweeps: int | None = None,
    replicas: int = REPLICAS,
    seed: int = 0,
    times: Any = None,
    initial: Any = None,
    period: Any = None,
    engine: Engine | None = None,
    tracers: bool = False,
    target_error: Any = None,
    max_sweeps: int | None = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[float], object] | None = None,
) -> Simulation:
    """Simulate the model on a chain, a torus or a crystal, with no approximation to its dynamics.

    Arrays of densities and parameters broadcast, and all their points run together. The same
    arguments give the same result, whatever the number of cores or devices.

    A `Schedule` has its time 0 at the end of the warm-up. Without ``times`` it must be periodic,
    and ``warmup`` is rounded up to whole periods and ``sweeps`` to a multiple of four.

    Args:
        size: of the chain, unless a `PerSite` implies it; in 2D the side, or ``(along, across)``;
            on a crystal the number of cells along each vector, or one number for all.
        density: of the random filling, rounded to whole particles. See `Simulation.density`.
        warmup: sweeps before measuring; by default half of ``sweeps``, or 0 with ``times``.
        sweeps: units of time to average over; 10,000 by default.
        replicas: lattices for each point. With just one, the errors are NaN. On a chain with
            ends or a `PerSite` the bitwise engine runs at least 1,024, which cost no more.
        seed: any whole number from 0 up.
        times: instead of ``sweeps``, measure and keep the lattices at just these times, counted
            from the end of the warm-up. See `Simulation.flux_series`.
        initial: instead of ``density``, the configuration to start from: a pattern, or states
            ``[..., replica, along(, across)]``, whose leading axes may be left out. On a crystal
            the last axes are those of the cells, and then the sites of a cell. Or an ordered state
            from `solve`, whose sublattices are then filled at random to its `site_densities`.
        period: as in `solve`, the sublattices for `Simulation.site_densities` and
            `Simulation.order_parameter`. It does not change the run.
        engine: "bitwise" tries every move on many lattices at once; "events" makes only those that
            are possible, which is faster where they are rare. By default a short trial chooses,
            and `Simulation.engine` says which.
        tracers: follow each particle, for `Simulation.tracer_diffusion`, `Simulation.trajectories`,
            `Simulation.run_lengths` and the like. It takes the event-driven engine.
        target_error: double the length of the run until the error of the flux is at most this.
        max_sweeps: where that doubling stops; by default 128 times ``sweeps``.
        checkpoint: a file to save the run in as it goes, and to resume from if it exists.
        progress: called now and then with the fraction done.

    Warns:
        PhysicsWarning: if the run is still drifting, the lattice is all but frozen, a rule is too
            slow for the run, the target error was not met, or the tracers have no coefficient.

    >>> from klsmft import TASEP
    >>> run = simulate(TASEP(q=1), size=10, density=0.5, sweeps=2000)
    >>> abs(run.flux.value - 25 / 90) < 4 * run.flux.error
    True
    """
    plan = plan_simulation(
        model,
        size,
        density,
        warmup=warmup,
        sweeps=sweeps,
        replicas=replicas,
        seed=seed,
        times=times,
        initial=initial,
        period=period,
        engine=engine,
        tracers=tracers,
        target_error=target_error,
        max_sweeps=max_sweeps,
        checkpoint=checkpoint,
    )
    run = _execute(plan, progress)
    for caveat in caveats(run._plan, run):
        warn(caveat, PhysicsWarning)
    return run


def _execute(plan: Plan, progress: Callable[[float], object] | None = None) -> Simulation:
    """Run a plan, or resume it from its checkpoint, without the warnings of `simulate`."""
    record = None
    if plan.checkpoint and plan.checkpoint.exists():
        plan, record = load_checkpoint(plan.checkpoint, plan)
    with thread_pool(max(count_cores(), jax.local_device_count())) as pool:
        pool.submit(require_float64).result()  # `with jax.enable_x64` reaches no other thread
        if record is None:
            plan, record, rounds = begin(plan, pool)
        else:
            rounds = rounds_of(plan)
        with working("simulating") as report:
            return _result(plan, _run(plan, record, rounds, pool, progress or report))


def _rerun(plan: Plan) -> Simulation:
    """Run a variant of a finished plan, for `Simulation.sensitivity`."""
    check_size(plan)
    return _execute(plan)


def _run(
    plan: Plan, record: Record, rounds: Rounds, pool: Executor, progress: Callable[[float], object]
) -> Record:
    unsaved, saved_at = False, time.monotonic()
    try:
        while True:
            for newest, now in rounds(record, pool, ROUND_SECONDS):
                record, unsaved = newest, True
                if plan.checkpoint and time.monotonic() - saved_at >= CHECKPOINT_SECONDS:
                    save_checkpoint(plan.checkpoint, plan, record)
                    unsaved, saved_at = False, time.monotonic()
                progress(_fraction(plan, record.doublings, now))
            if not _must_go_on(plan, record):
                break
            record = doubled(record)
    finally:
        if plan.checkpoint and unsaved:
            pool.shutdown(cancel_futures=True)  # the record may not change while it is written
            save_checkpoint(plan.checkpoint, plan, record)
    progress(1.0)
    return record


def _result(plan: Plan, record: Record) -> Simulation:
    return (Simulation if plan.lattice.uniform else SimulatedProfile)(plan, record, _rerun)


def _must_go_on(plan: Plan, record: Record) -> bool:
    if plan.target_error is None or plan.sweeps << record.doublings + 1 > plan.max_sweeps:
        return False
    return bool(np.any(_result(plan, record).flux.error > plan.target_error))


def _fraction(plan: Plan, doublings: int, now: float) -> float:
    """With a target error the end is unknown: each stage then takes half of what is left."""
    start = plan.duration(doublings - 1) if doublings else 0
    stage = float((now - start) / (plan.duration(doublings) - start or 1))
    return stage if plan.target_error is None else 1 - (1 - stage / 2) / 2**doublings
