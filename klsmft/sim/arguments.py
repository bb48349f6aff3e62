"""The arguments of a simulation, checked and turned into a `Plan`."""

import math
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from klsmft.errors import InputError, TooLargeError, unknown_name, whole_number
from klsmft.files import PathLike, check_writable
from klsmft.lattices.period import is_auto, parse_period, require_fitting
from klsmft.memory import count_cores, require_memory
from klsmft.models.chain import finite_lattice
from klsmft.models.model import Model, dynamics_of, schedules_of, values_of
from klsmft.models.parameters import frozen_at, period_of_driving
from klsmft.models.values import (
    as_times,
    as_values,
    broadcast_shape,
    require_untraced,
    shape_of_points,
)
from klsmft.precision import require_float64
from klsmft.sim.bitwise.layers import WORD
from klsmft.sim.bitwise.random_numbers import DIGITS, STRATA
from klsmft.sim.events.tracks import TRAILS
from klsmft.sim.plan import Engine, Plan
from klsmft.sim.start import OrderedStart, starting_point

SWEEPS, REPLICAS = 10_000, 64
MAX_LATTICE_SITES = 2**28
MAX_ATTEMPTS = 1e15
"""Attempts on one lattice. That is months of work, and keeps every counter far below 2^63."""
MAX_SPAN = 1e15
"""The length of an event-driven run times its fastest rate: floats must resolve each wait."""
MAX_ENTRIES = 2**32
"""Cells times moves, in the event-driven engine, which numbers them with 32 bits."""
MAX_TRACK_BYTES = 2**31


def plan_simulation(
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
) -> Plan:
    """Check the arguments of `simulate`, without running anything."""
    require_float64()
    lattice = finite_lattice(model, size)
    if math.prod(lattice.shape) > MAX_LATTICE_SITES:
        raise TooLargeError(f"size {size} is beyond the limit of {MAX_LATTICE_SITES:,} sites")
    engines, first = _possible_engines(model, engine, tracers), frozen_at(model)
    if schedules_of(model) and times is None:
        period_of_driving(model, "simulate, without times,", "give times")
        if tracers:
            raise InputError("under a Schedule, tracers are followed only to given times")
    replicas = whole_number("replicas", replicas, 1)
    require_untraced("simulate", density, values_of(first), times)
    start = starting_point(first, lattice, replicas, density, initial)
    if period is None and isinstance(start, OrderedStart):
        period = initial.period
    if period is not None and lattice.uneven:
        raise InputError(
            "with ends, lanes, roads or a PerSite there is no period: use density_profile"
        )
    if period is not None and not is_auto(period):
        require_fitting(lattice, period := parse_period(period, lattice.dim))
    shapes = {name: shape_of_points(value) for name, value in values_of(first).items()}
    points = broadcast_shape({**shapes, "the density or initial state": start.points})
    if 0 in points:
        raise InputError("there is nothing to simulate: the density or a parameter is empty")
    if times is not None and not (sweeps is target_error is None):
        raise InputError("times sets the length of the run: leave out sweeps and target_error")
    if max_sweeps is not None and target_error is None:
        raise InputError("max_sweeps limits a run to a target_error: give one, or use sweeps")
    if times is None:
        sweeps = whole_number("sweeps", SWEEPS if sweeps is None else sweeps, 1)
    else:
        times, sweeps = np.atleast_1d(as_times(times, model.update)), 0
    if target_error is not None:
        target_error = _checked_target(target_error, points, replicas)
        max_sweeps = 128 * sweeps if max_sweeps is None else max_sweeps
    plan = Plan(
        model=model,
        lattice=lattice,
        points=points,
        start=start,
        warmup=whole_number("warmup", default_warmup(sweeps) if warmup is None else warmup, 0),
        sweeps=sweeps,
        times=times,
        replicas=replicas,
        seed=whole_number("seed", seed, 0),
        target_error=target_error,
        max_sweeps=whole_number("max_sweeps", sweeps if max_sweeps is None else max_sweeps, sweeps),
        checkpoint=None if checkpoint is None else check_writable(checkpoint),
        period=period,
        engine=engine or engines[0],
        engine_undecided=engine is None and len(engines) > 1,
        tracers=bool(tracers),
    )
    if times is None and (whole := plan.driving_period):
        # A warm-up of whole periods starts the lattices at the schedule's time 0.
        plan = replace(plan, warmup=whole * math.ceil(min(plan.warmup, 10**300) / whole - 1e-9))
    try:
        check_size(plan)
    except TooLargeError as beyond_bitwise:
        if not plan.engine_undecided:
            raise
        try:
            check_size(plan := replace(plan, engine="events"))
        except TooLargeError:
            raise beyond_bitwise from None
    return plan


def _possible_engines(model: Model, engine: Any, tracers: Any) -> list[Engine]:
    """The engines that can run the model, the default first. Refuse a request for any other."""
    if engine is not None and not (isinstance(engine, str) and engine in get_args(Engine)):
        raise unknown_name("engine", engine, get_args(Engine))
    if not isinstance(tracers, bool | np.bool_):
        raise InputError(f"tracers must be True or False, got {tracers!r:.60}")
    if tracers and dynamics_of(model).lattice.has_lanes_or_roads:
        raise InputError("tracers are not followed on lanes or a network: leave out tracers")
    if schedules_of(model) and not (tracers and model.update == "parallel"):
        if engine == "bitwise":
            raise InputError("the bitwise engine cannot follow a Schedule: leave out engine")
        return ["events"]
    if model.update == "parallel":
        if tracers or engine == "events":
            what = "tracers need" if tracers else "the event-driven engine needs"
            raise InputError(f"{what} random-sequential update, and this model's is parallel")
        return ["bitwise"]
    if tracers and engine == "bitwise":
        raise InputError("the bitwise engine cannot follow particles: leave out engine")
    return ["events"] if tracers else ["bitwise", "events"]


def _checked_target(target: Any, points: tuple[int, ...], replicas: int) -> np.ndarray:
    """The target error as an array that broadcasts to the points."""
    array = np.asarray(as_values("target_error", target))
    if (array <= 0).any():
        raise InputError(f"target_error must be positive, got {array.min():g}")
    if broadcast_shape({"target_error": array.shape, "the points": points}) != points:
        raise InputError(f"target_error has shape {array.shape}, but the points have {points}")
    if replicas < 2:
        raise InputError("target_error needs an error bar, and so at least 2 replicas")
    return array


def check_size(plan: Plan) -> None:
    """Refuse a run that is too long, or would not fit in memory."""
    layers = plan.replicas * math.prod(plan.points)
    remedy = "use a smaller lattice, or fewer replicas, points or times"
    per_site = 100 * len(plan.dynamics.rules) * math.prod(plan.points) * plan.lattice.uneven
    require_memory(
        layers * (plan.sites // 8 + 200) + per_site * plan.sites, "this simulation", remedy
    )
    longest: float = min(plan.warmup + plan.max_sweeps, 10**300)
    longest += 4 * (plan.driving_period or 0) if plan.times is None else plan.times[-1]
    working = _bytes_of_events if plan.engine == "events" else _bytes_of_bitwise
    needed = working(plan, longest)
    places = plan.layout.groups * plan.layout.words * WORD
    copies = 1 if plan.target_error is None else 2
    needed += (copies * plan.snapshots + 8) * (plan.lattice_bytes + 16 * places)
    kinds = len(plan.counted) + plan.model.species
    needed += 32 * plan.blocks * kinds * plan.layout.groups * plan.counters
    require_memory(needed, "this simulation", remedy)


def _bytes_of_bitwise(plan: Plan, longest: float) -> float:
    """The bitwise engine's memory besides the record. Refuse a run beyond its limits."""
    if not longest * plan.attempts_per_sweep <= MAX_ATTEMPTS:
        raise TooLargeError(
            f"{longest:.3g} sweeps at rates of up to {plan.clock:.3g} is beyond the limit of "
            f"{MAX_ATTEMPTS:g} attempts for each lattice: use fewer sweeps, or smaller rates"
        )
    working = plan.lattice_bytes // plan.layout.groups * 32
    if plan.lattice.crystal:  # its tally keeps what each move sees
        working += working * len(plan.circuit.stencils) // (2 * len(plan.lattice.cell))
    rows = len(plan.circuit.stencils) * STRATA * (DIGITS + 1)
    return working + 4 * rows * len(plan.circuit.leaves) * 8 * plan.layout.words


def _bytes_of_events(plan: Plan, longest: float) -> float:
    """The event-driven engine's memory, with its tracers. Refuse a run beyond its limits."""
    if not longest * plan.clock <= MAX_SPAN:
        raise TooLargeError(
            f"{longest:.3g} sweeps at rates of up to {plan.clock:.3g} is beyond the limit of "
            f"{MAX_SPAN:g} for their product: use fewer sweeps, or smaller rates"
        )
    points, lattices = plan.layout.points, plan.layout.points * plan.layout.replicas
    entries = math.prod(plan.cells) * plan.tabulated.moves
    if math.prod(plan.cells) * (plan.tabulated.moves + len(plan.counted)) >= MAX_ENTRIES:
        raise TooLargeError(
            f"the lattice's cells times its kinds of move are beyond the limit of {MAX_ENTRIES:,}"
        )
    tallies = plan.sites * plan.lattice.uneven * (len(plan.counted) + plan.dynamics.states + 1)
    each_leg = 20 * entries + 4 * plan.snapshots * plan.sites + 24 * plan.blocks * tallies
    needed = min(count_cores(), lattices) * each_leg + 10 * points * tallies
    if not plan.tracers:
        return needed
    tracks = sum(np.dtype(kind).itemsize * math.prod(shape) for _, kind, shape in plan.track_fields)
    if tracks >= 0.99 * MAX_TRACK_BYTES:
        raise TooLargeError("the tracers of one lattice are beyond the limit of 2 GB")
    trails = 40 * points * plan.snapshots * min(TRAILS, plan.sites)
    return needed + (lattices * tracks + trails) * (1 if plan.target_error is None else 2)


def default_warmup(sweeps: int) -> int:
    """The warm-up before a run of so many sweeps, unless the user gives one."""
    return sweeps // 2
