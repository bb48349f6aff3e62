"""The `Problem` of a chain taken site by site."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from klsmft.analysis.problems.dense.caveats import instability_of_one_table
from klsmft.analysis.problems.problem import (
    STATIC,
    ByDistance,
    Index,
    LinearEquations,
    Noise,
    PlainEquations,
    Problem,
    Slopes,
    Solution,
    Weights,
)
from klsmft.analysis.problems.sparse.gradient import by_parameter_and_site, linearised_chain
from klsmft.analysis.problems.sparse.layout import (
    chain_factors,
    implied_size,
    random_start,
    require_room,
    site_tables,
)
from klsmft.errors import InputError, PhysicsWarning, StartWarning, TooLargeError, share_of_points
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import CHAIN, Lattice
from klsmft.memory import require_memory
from klsmft.models.chain import configuration, is_uneven, pattern_at, require_ring, site_rates
from klsmft.models.filling import gives_start, points_shape, random_filling
from klsmft.models.finite import particle_counts
from klsmft.models.model import Model
from klsmft.models.parameters import at_point
from klsmft.models.timeline import Timeline
from klsmft.models.values import array_module, broadcast_shape, is_traced
from klsmft.solvers.failure import OnFailure, Outcome, concrete, unless_failed
from klsmft.solvers.host import at_each_point, differentiable
from klsmft.solvers.logspace import flushed
from klsmft.theory.sparse import distances
from klsmft.theory.sparse.full import solution_at
from klsmft.theory.sparse.noise import chain_noise
from klsmft.theory.sparse.point import Caveat, ChainProblem
from klsmft.theory.sparse.systems import system_of
from klsmft.theory.sparse.tables import Layout, Tables

MAX_DISTANCE = 10_000
SMALLEST = 1e-25
"""A probability below this is given as 0."""

_SHOCK = (
    "the chain holds a shock or is near a first-order line{}: the true shock wanders, and the "
    "theory's stands still. The flux is hardly affected, but for the profile, simulate"
)
_ON_THE_START = (
    "the steady state depends on the start{}: this is the one that an empty chain, or on a ring a "
    "random filling, leads to. Choose the start with initial="
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseProblem(Problem):
    """Its solutions keep their tables as ``[..., site, word]``."""

    start: Any
    """``[..., site, word]``."""
    random_filling: Any
    """``[..., state]``, if that is what the start was made from."""
    layout: Layout = field(metadata=STATIC)

    @property
    def cluster(self) -> Cluster:
        return Cluster(CHAIN, self.layout.n)

    @property
    def lattice(self) -> Lattice:
        return self.layout.chain

    @property
    def filling(self) -> Any:
        return self.random_filling

    @property
    def points(self) -> tuple[int, ...]:
        parameters = points_shape(self.model, np.zeros(1))
        return broadcast_shape({"the parameters": parameters, "the start": self.start.shape[:-2]})

    @property
    def is_exact(self) -> bool:
        return self.layout.is_whole_chain

    def steady(self, on_failure: OnFailure) -> Solution:
        return self.evolve(None, on_failure)

    def evolve(self, times: Any, on_failure: OnFailure) -> Solution:
        if is_traced(times):
            raise InputError("on a chain the times must be plain numbers, and cannot be traced")
        shared, inputs = self._for_each_point(times)
        length = math.prod(shared.shape) + 2
        result = differentiable(functools.partial(solution_at, shared), length, inputs)
        return self._solution(times, inputs[..., : shared.factors], result, on_failure)

    def slopes(self, weights: Weights, on_failure: OnFailure, first_only: bool = False) -> Slopes:
        """All derivatives come from one adjoint solve."""
        shared, inputs = self._for_each_point(None)
        flat = self._flattened(weights)

        def at_one_point(both: np.ndarray) -> np.ndarray:
            own, weights = np.split(both, [inputs.shape[-1]])
            point = solution_at(shared, own)
            by_factor, by_start = np.split(point.pull(np.pad(weights, (0, 2))), [shared.factors])
            by_species = self._start_slopes(own[shared.factors :]) @ by_start
            return np.hstack([by_factor, by_species, point.result])

        xp, cuts = array_module(inputs, flat), np.cumsum([shared.factors, self.model.species])
        both = xp.concatenate([inputs, flat], -1)
        found = at_each_point(at_one_point, cuts[-1] + flat.shape[-1] + 2, both)
        by_factor, by_species, result = xp.split(found, cuts, axis=-1)
        solution = self._solution(None, inputs[..., : shared.factors], result, on_failure)
        by_parameter, by_place = by_parameter_and_site(self.model, self.layout, by_factor)
        slopes = (result[..., :-2] * flat).sum(-1), by_parameter, by_species, by_place
        failed = xp.where(solution.converged, Outcome.FOUND, Outcome.SINGULAR)
        return Slopes(solution, *unless_failed(slopes, failed, "mark", str))

    def caveats(self, solution: Solution, check_stability: bool) -> Iterator[PhysicsWarning]:
        if (known := concrete(solution.caveat)) is not None:
            yield from chain_caveats(known)
        uniform = self.lattice.length == 1 and not is_uneven(self.model)
        if check_stability and uniform and solution.times is None and array_module(solution) is np:
            yield from instability_of_one_table(solution)

    def linearised(
        self, solution: Solution, at: Index, weights: Weights, parameter: str | None, rate: float
    ) -> LinearEquations:
        model, tables = at_point(self.model, self.points, at), np.asarray(solution.tables)[at]
        return linearised_chain(model, self.layout, tables, self._flattened(weights)[at], parameter)

    def noise(self, solution: Solution, at: Index, counts: np.ndarray, f: np.ndarray) -> Noise:
        equations, model = system_of(self.layout), at_point(self.model, self.points, at)
        tables, f = np.asarray(solution.tables)[at], equations.on_sites(f[: equations.size])
        return Noise(*chain_noise(self._chain, tables, site_rates(model, self.lattice), counts, f))

    def plain_equations(self, at: Index, timeline: Timeline) -> PlainEquations:
        from klsmft.analysis.problems.sparse.plain import PlainChain  # SciPy is slow to import

        start = np.broadcast_to(self.start, self.points + self.start.shape[-2:])[at]
        return PlainChain(self.layout, start, timeline)

    def with_cluster(self, cluster: Cluster) -> Self:
        own, xp = self.layout, array_module(self.start)
        n = min(cluster.sites, own.chain.length) if own.chain.ends else cluster.sites
        other, start = replace(own, n=n), xp.asarray(self.start)
        if other.n <= own.n:
            start = other.within(own, start)
        elif other.holds_closed_chain and xp is np and not np.isin(start, (0, 1)).all():
            start = random_start(other, own.site_states(start).mean(-2))
        else:
            start = other.extended(own, start, xp)
        return replace(self, layout=other, start=start)

    def with_filling(self, filling: Any) -> Self:
        return replace(self, start=random_start(self.layout, filling), random_filling=filling)

    def with_whole_particles(self, solution: Solution) -> Self | None:
        """The problem with a new first axis: the number as given, rounded to N, and N ± √Var(N)."""
        size, layout, laws = self.lattice.site_classes, self.layout, self.dynamics.totals
        if (
            not self.dynamics.conserved
            or self.lattice.length == 1
            or array_module(solution) is not np
        ):
            return None
        if solution.times is not None and np.isin(self.start, (0, 1)).all():
            return None  # from one configuration the change of cluster covers this error
        filling = layout.site_states(np.asarray(self.start)).mean(-2)
        filling = np.broadcast_to(filling, (*self.points, filling.shape[-1]))
        whole = particle_counts(filling, size, self.model.width) / size
        tables = np.nan_to_num(np.asarray(solution.tables))
        tables = tables[..., -1, :, :] if np.ndim(solution.times) else tables
        covered = np.append(0, np.full(self.model.species, self.model.width))
        fillings = [filling, whole]
        for law, way in zip(laws[1:], np.linalg.pinv(laws, 1e-9).T[1:], strict=True):
            step = np.sqrt(layout.number_variance(tables, law))[..., None] / size * way
            for other in np.maximum([whole + step, whole - step], 0):
                fillings.append(other / np.maximum(other @ covered, 1)[..., None])
        return self.with_filling(np.stack(fillings))

    def plain_tables(self, solution: Solution) -> np.ndarray:
        return np.asarray(solution.tables)

    def probability(self, solution: Solution, pattern: str, at: Any) -> Any:
        cells, starts = pattern_at(self.model, self.lattice, pattern, at)
        xp = array_module(solution.tables)
        by_site = self.layout.chance(xp.asarray(solution.tables), cells, starts.ravel(), xp)
        return flushed(by_site.reshape(by_site.shape[:-1] + starts.shape).mean(-1), SMALLEST)

    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        require_ring(self.lattice)
        if count > MAX_DISTANCE:
            raise TooLargeError(f"on a chain the limit is {MAX_DISTANCE:,} distances, got {count}")
        tables = array_module(solution.tables).asarray(solution.tables)
        return flushed(getattr(distances, quantity)(self.layout, tables, count), SMALLEST)

    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        require_ring(self.lattice)
        if self.lattice.length > 1:
            raise InputError(
                "the theory repeats a ring's profile for ever, which puts infinite peaks into "
                "S(k): use pair_correlation, or a uniform model without size"
            )
        xp, points = array_module(solution.tables, k), solution.converged.shape
        needed = 64.0 * math.prod(points) * np.size(k) * solution.tables.shape[-1] ** 2
        require_memory(needed, "the structure factor", "ask for fewer wavenumbers or points")
        table = xp.asarray(solution.tables)[..., 0, :]
        found = distances.structure_factor(self._chain, table, np.array(marked), xp.ravel(k))
        return flushed(found, SMALLEST).reshape(points + np.shape(k))

    @property
    def _chain(self) -> Tables:
        """The layout, for results that only a chain has."""
        assert isinstance(self.layout, Tables)
        return self.layout

    def _for_each_point(self, times: Any) -> tuple[ChainProblem, Any]:
        """What all points share, and ``[..., input]``: the factors, then the start's unknowns."""
        xp, layout, shape = array_module(self.model, self.start), self.layout, self.points
        require_room(layout, math.prod(shape) * np.size(times))
        parts = (
            chain_factors(self.model, layout, xp),
            self.start[(..., *np.nonzero(layout.present))],
        )
        inputs = xp.concatenate([xp.broadcast_to(x, shape + x.shape[-1:]) for x in parts], -1)
        listed, other_starts = None if times is None else np.ravel(times), not self.start_given
        return ChainProblem(system_of(layout), listed, other_starts and xp is np), inputs

    def _solution(self, times: Any, factors: Any, result: Any, on_failure: OnFailure) -> Solution:
        """The `Solution`, from the `ChainSolution.result` of each point."""
        xp, layout, equations = array_module(result), self.layout, system_of(self.layout)
        points, by_time = self.points, np.shape(times)
        shape, moves = points + by_time, (layout.chain.classes, len(self.dynamics.rules))
        found = result[..., :-2].reshape(*shape, equations.size + math.prod(moves))
        tables = equations.on_sites(found[..., : equations.size], xp)
        least = SMALLEST * factors.max(-1).reshape(points + (1,) * (len(by_time) + 2))
        frequencies = flushed(found[..., equations.size :].reshape(shape + moves), least)
        filling = flushed(layout.site_states(tables), SMALLEST)

        outcome, caveat = (result[..., k].astype(np.int32) for k in (-2, -1))
        what = f"the {layout.n}-cluster equations of {self.model!r} could not be solved"
        frequencies, filling, tables = unless_failed(
            (frequencies, filling, tables),
            outcome,
            on_failure,
            lambda failed: what + share_of_points(failed),
            in_time=times is not None,
        )
        good = (outcome == Outcome.FOUND).reshape(points + (1,) * len(by_time))
        zero, converged = np.zeros(shape), xp.broadcast_to(good, shape)
        return Solution(self, times, frequencies, filling, tables, zero, converged, caveat)

    def _flattened(self, weights: Weights) -> Any:
        """``[..., unknown or move]``: the weights of the `ChainSolution.result`."""
        xp, layout, sites = array_module(weights), self.layout, (*self.points, self.lattice.classes)
        by_state = (*self.points, self.lattice.site_classes, self.dynamics.states)
        tables = layout.state_weights(xp.broadcast_to(weights.filling, by_state), xp)
        tables = tables if weights.tables is None else tables + weights.tables
        moves = xp.broadcast_to(weights.frequencies, (*sites, len(self.dynamics.rules)))
        moves = moves.reshape(*self.points, math.prod(moves.shape[-2:]))
        return xp.concatenate([tables[(..., *np.nonzero(layout.present))], moves], -1)

    def _start_slopes(self, start: np.ndarray) -> np.ndarray:
        """``[species, unknown]``: how a random start changes with each density."""
        layout, species = self.layout, self.model.species
        if self.start_given or not self.model.conserved:
            return np.zeros((species, len(start)))
        if layout.holds_closed_chain:  # the number of particles is whole
            return np.full((species, len(start)), np.nan)
        filling = layout.site_states(system_of(layout).on_sites(start)).mean(0)
        change = np.column_stack([np.full(species, -self.model.width), np.eye(species)])
        filling = filling + 1e-40j * change  # a complex step has no round-off
        return np.asarray(1e40 * layout.random(filling)[:, layout.present].imag)


def sparse_problem(model: Model, n: Any, density: Any, initial: Any, size: Any) -> SparseProblem:
    """See `pose`."""
    if size is None and model.size is None:
        size, initial = implied_size(model, initial)
    layout, filling = site_tables(model, n, size), None
    if initial is None:
        filling = random_filling(model, density, array_module(density))
        require_room(layout, math.prod(points_shape(model, filling)))
        start = random_start(layout, filling)
    elif isinstance(initial, Solution):
        other = getattr(initial.problem, "layout", None)
        if other is None or _shape_of(other) != _shape_of(layout):
            raise InputError(
                "the initial state must have the same cluster, chain, species and width"
            )
        start = array_module(initial.tables).asarray(initial.tables)
    else:
        start = layout.certain(configuration(model, layout.chain, initial))
    return SparseProblem(model, gives_start(model, density, initial), start, filling, layout)


def _shape_of(layout: Layout) -> tuple[Any, ...]:
    return layout.n, layout.chain, layout.dynamics.states, layout.dynamics.width


def chain_caveats(caveats: np.ndarray) -> Iterator[PhysicsWarning]:
    """The `Caveat` of each point, in words."""
    if (shock := caveats == Caveat.SHOCK).any():
        yield PhysicsWarning(_SHOCK.format(share_of_points(shock)))
    if (start := caveats == Caveat.START).any():
        yield StartWarning(_ON_THE_START.format(share_of_points(start)))
