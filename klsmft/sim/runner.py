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
    """Simulate a model by Monte Carlo, with no approximation to its dynamics.

    The lattice is a ring, an open chain, a torus, a crystal, lanes or a network. In one *sweep*, or
    unit of time, every rule fires at every position at its rate; under parallel update a sweep is
    one step. The errors are statistical only: they do not include the effect of the finite size, or
    of too short a warm-up.

    Arrays of densities and parameters broadcast, and all their points run together. The same
    arguments give the same result, whatever the number of cores or devices.

    A `Schedule` has its time 0 at the end of the warm-up. Without ``times`` it must be periodic;
    ``warmup`` is then rounded up to whole periods, and ``sweeps`` to a multiple of four periods.

    Args:
        model: the rules, with a value for every parameter.
        size: the length of the chain, unless a `PerSite` or a network implies it; in 2D the side,
            or ``(along, across)``; on a crystal the number of cells along each vector, or one
            number for all.
        density: the density of the random filling, or one for each species. If the rules conserve
            particles, it is rounded to a whole number of them: see `Simulation.density`. Leave it
            out for an open chain, which starts empty.
        warmup: sweeps before measuring; by default half of ``sweeps``, or 0 with ``times``.
        sweeps: the time to average over; 10,000 by default.
        replicas: the number of lattices for each point. With just one, the errors are NaN. With
            ends, lanes, roads or a `PerSite` the bitwise engine runs at least 1,024, since fewer
            would take as long.
        seed: any whole number from 0 up.
        times: instead of ``sweeps``, measure and keep the lattices at just these times, counted
            from the end of the warm-up. See `Simulation.flux_series`.
        initial: instead of ``density``, the configuration to start from: a pattern to repeat, or
            states ``[..., replica, along(, across)]``, whose leading axes may be left out. On a
            crystal the last axes are those of the cells, and then the sites of a cell. It may also
            be an ordered state from `solve`, whose sublattices are then filled at random to its
            `site_densities`.
        period: as in `solve`, the sublattices for `Simulation.site_densities` and
            `Simulation.order_parameter`. It does not change the run.
        engine: "bitwise" attempts every move on many lattices at once; "events" makes only the
            moves that are possible, which is faster where those are rare. By default a short trial
            chooses, and `Simulation.engine` says which was used.
        tracers: follow each particle, for `Simulation.tracer_diffusion`, `Simulation.trajectories`,
            `Simulation.run_lengths` and the like. This uses the event-driven engine, needs
            random-sequential update, and is not possible on lanes or a network.
        target_error: double the length of the run until the error of the flux is at most this, at
            every point. It may be an array that broadcasts to the points.
        max_sweeps: the length beyond which the run is not doubled; by default 128 times ``sweeps``.
        checkpoint: a file in which the run is saved every 30 seconds, on an interrupt and at the
            end. If it exists, the run resumes from it.
        progress: a function that is called now and then with the fraction done.

    Returns:
        A `Simulation`, or with ends, lanes, roads or a `PerSite` a `SimulatedProfile`. Each average
        in it is an `Estimate`, whose leading axes are the broadcast shape of the parameters and the
        density.

    Raises:
        InputError: if an argument is invalid, or the checkpoint is damaged or is of another run.
        TooLargeError: if the run is beyond the engine's limits or the machine's memory.

    Warns:
        PhysicsWarning: if the run is still drifting, the lattice is frozen or nearly so, a rule is
            too slow for the run, the replicas fall into two groups, the target error was not met,
            or the tracers' results cannot be trusted. A run with ``times`` is not checked.

    Example:
        For the TASEP with N particles on a ring of L sites, the flux is N(L - N) / [L(L - 1)].

        >>> from klsmft import TASEP
        >>> run = simulate(TASEP(q=1), size=10, density=0.5, sweeps=2000)
        >>> round(run.flux.value, 2)
        0.28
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
    """Run to the end, doubling as needed. Save the checkpoint on the way, and on an interrupt."""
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
    """Whether some point misses the target error, and ``max_sweeps`` allows another doubling."""
    if plan.target_error is None or plan.sweeps << record.doublings + 1 > plan.max_sweeps:
        return False
    return bool(np.any(_result(plan, record).flux.error > plan.target_error))


def _fraction(plan: Plan, doublings: int, now: float) -> float:
    """The fraction done. A target error has no known end, so each stage covers half the rest."""
    start = plan.duration(doublings - 1) if doublings else 0
    stage = float((now - start) / (plan.duration(doublings) - start or 1))
    return stage if plan.target_error is None else 1 - (1 - stage / 2) / 2**doublings
