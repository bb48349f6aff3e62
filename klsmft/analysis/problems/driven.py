"""The `Problem` of a model with a `Schedule`: another problem's equations, at rates that change.

A steady solution is the state that repeats. Its frequencies and fillings are means over a period,
and its tables are those at the start of one.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import jax
import numpy as np

from klsmft.analysis.problems.dense.inputs import inputs_at
from klsmft.analysis.problems.dense.problem import DenseProblem
from klsmft.analysis.problems.fast_reactions import fast_reactions
from klsmft.analysis.problems.problem import (
    ByDistance,
    PlainEquations,
    Point,
    Problem,
    Solution,
)
from klsmft.analysis.problems.sparse.problem import chain_caveats
from klsmft.errors import PhysicsWarning, RoundOffWarning, StartWarning, share_of_points
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import Lattice
from klsmft.memory import require_memory
from klsmft.models.model import Model, needs_constant_rates, schedules_of
from klsmft.models.parameters import frozen_at, period_of_driving
from klsmft.models.timeline import Timeline
from klsmft.models.values import require_untraced
from klsmft.progress import counted
from klsmft.solvers.driven import at_times, one_period, over_period
from klsmft.solvers.failure import OnFailure, Outcome, unless_failed
from klsmft.solvers.logspace import SMALLEST
from klsmft.solvers.periodic import is_unstable, repeating
from klsmft.solvers.stepping import Stalled
from klsmft.theory.sparse.point import Caveat
from klsmft.theory.time.trajectory import check_evolvable

_CHECKED_TIMES = 8
_READ_AT_ONCE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DrivenProblem(Problem):
    frozen: Problem
    """The same with the values that the schedules have at the time 0."""

    @property
    def cluster(self) -> Cluster:
        return self.frozen.cluster

    @property
    def lattice(self) -> Lattice:
        return self.frozen.lattice

    @property
    def filling(self) -> Any:
        return self.frozen.filling

    @property
    def points(self) -> tuple[int, ...]:
        return self.frozen.points

    @property
    def is_exact(self) -> bool:
        return self.frozen.is_exact

    def steady(self, on_failure: OnFailure) -> Solution:
        return self._solution(None, self._repeating, on_failure)

    def evolve(self, times: Any, on_failure: OnFailure) -> Solution:
        require_untraced("a model with a Schedule", times)
        return self._solution(
            times, functools.partial(self._in_time, np.asarray(times)), on_failure
        )

    def slopes(self, *_: Any, **__: Any) -> NoReturn:
        raise needs_constant_rates(self.model)

    linearised = noise = plain_equations = slopes

    def caveats(self, solution: Solution, check_stability: bool) -> Iterator[PhysicsWarning]:
        """Its own, and those that the values at some of the schedules' times would deserve."""
        yield from chain_caveats(solution.caveat)
        times = np.unique(np.hstack([each.times for each in schedules_of(self.model).values()]))
        found: dict[str, PhysicsWarning] = {}
        for time in times[:: math.ceil(len(times) / _CHECKED_TIMES)]:
            held = replace(self.frozen, model=(model := frozen_at(self.model, time)))
            own = list(fast_reactions(solution._replace(problem=held)))
            if check_stability and solution.times is None and isinstance(held, DenseProblem):
                held = replace(
                    held, inputs=inputs_at(model, held.inputs.filling, held.inputs.log_table)
                )
                own += held.caveats(held.steady("mark"), True)
            for each in (x for x in own if not isinstance(x, StartWarning | RoundOffWarning)):
                words = f"with the values that the schedule has at the time {time:g}, {each}"
                found.setdefault(str(each)[:20], type(each)(words))
        yield from found.values()

    def with_cluster(self, cluster: Cluster) -> Self:
        return replace(self, frozen=self.frozen.with_cluster(cluster))

    def with_filling(self, filling: Any) -> Self:
        return replace(self, frozen=self.frozen.with_filling(filling))

    def with_whole_particles(self, solution: Solution) -> Self | None:
        whole = self.frozen.with_whole_particles(solution)
        return None if whole is None else replace(self, frozen=whole)

    def plain_tables(self, solution: Solution) -> np.ndarray:
        return np.asarray(self._mean(solution, self.frozen.plain_tables))

    def probability(self, solution: Solution, pattern: str, at: Any) -> Any:
        return self._mean(solution, lambda now: self.frozen.probability(now, pattern, at))

    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        """Over a period, gaps are weighed by the particles, and c is the mean density."""

        def density(of: Solution) -> np.ndarray:
            return np.asarray(of.filling)[..., 1:].sum(-1).mean(-1)[..., None]

        def of_all(now: Solution) -> Any:
            found = self.frozen.by_distance(now, quantity, count)
            return found * density(now) if gaps else found + density(now) ** 2

        if solution.times is not None:
            return self.frozen.by_distance(solution, quantity, count)
        gaps, c = quantity == "gap_distribution", density(solution)
        mean = self._mean(solution, of_all)
        return mean / np.where(c > 0, c, 1) if gaps else mean - c**2

    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        return self._mean(solution, lambda now: self.frozen.structure_factor(now, k, marked))

    def _equations(self, at: Point, end: float = 0.0) -> tuple[PlainEquations, Timeline]:
        timeline = Timeline(self.model, self.points, at, 0, end)
        return self.frozen.plain_equations(at, timeline), timeline

    def _solution(
        self, times: Any, solve: Callable[[Point], Any], on_failure: OnFailure
    ) -> Solution:
        """``solve`` gives the frequencies, the filling, the tables, an `Outcome` and a `Caveat`."""
        found = [solve(at) for at in counted("point by point", list(np.ndindex(self.points)))]
        *arrays, outcome, caveat = (
            np.reshape(part, self.points + np.shape(part[0])) for part in zip(*found, strict=True)
        )
        what = f"the {self.cluster}-cluster equations of {self.model!r} could not be solved"
        arrays = unless_failed(
            arrays, outcome, on_failure, lambda failed: what + share_of_points(failed), True
        )
        shape = self.points + np.shape(times)
        good = (outcome == Outcome.FOUND).reshape(self.points + (1,) * np.ndim(times))
        frequencies, filling, tables = arrays
        return Solution(
            self,
            times,
            frequencies,
            filling,
            tables,
            np.full(shape, SMALLEST),
            np.broadcast_to(good, shape),
            caveat,
        )

    def _in_time(self, times: np.ndarray, at: Point) -> tuple[Any, ...]:
        equations, timeline = self._equations(at, times.max())
        needed = 40.0 * math.prod(self.points) * times.size * len(equations.start)
        require_memory(needed, "these times", "ask for fewer, or take a smaller cluster")
        motion, start, outcome = equations.motion, equations.start, Outcome.FOUND
        try:
            found = at_times(motion, timeline, start, times.ravel())
            if motion.shares:
                again = at_times(motion.for_check(start), timeline, start, times.ravel())
                outcome = Outcome.FOUND if abs(again - found).max() < 1e-6 else Outcome.SENSITIVE
        except Stalled:
            found, outcome = np.tile(equations.start, (times.size, 1)), Outcome.STALLED
        read = map(equations.read, found, map(timeline.rates, times.flat))
        arrays = *map(np.array, zip(*read, strict=True)), equations.as_tables(found)
        return *(x.reshape(times.shape + x.shape[1:]) for x in arrays), outcome, Caveat.NONE

    def _repeating(self, at: Point) -> tuple[Any, ...]:
        equations, timeline = self._equations(at)
        motion, unique, y = equations.motion, equations.is_unique, equations.start
        means, caveat = [0 * x for x in equations.read(y, timeline.mean)], Caveat.NONE
        try:
            y, outcome = repeating(
                motion, timeline, equations.guess() if unique else y, unique, self.is_exact
            )
            if outcome == Outcome.FOUND and not unique:
                outcome, caveat = self._judged(equations, timeline, y)
            elif outcome == Outcome.FOUND and equations.holds_shock(
                one_period(motion, timeline, y).mean
            ):
                caveat = Caveat.SHOCK
            for weight, now, rates in over_period(motion, timeline, y) if not outcome else ():
                means = [
                    a + weight * b for a, b in zip(means, equations.read(now, rates), strict=True)
                ]
        except Stalled:
            outcome = Outcome.STALLED
        return *means, equations.as_tables(y), outcome, caveat

    def _judged(
        self, equations: PlainEquations, timeline: Timeline, y: np.ndarray
    ) -> tuple[Outcome, Caveat]:
        """Whether the state is stable; and whether starts that are rich in one state lead to it."""
        states, motion = np.eye(self.dynamics.states), equations.motion
        if self.is_exact:
            return Outcome.FOUND, Caveat.NONE
        means = [
            one_period(x, timeline, y).mean for x in (motion, motion.for_check(equations.start))
        ]
        if not abs(means[0] - means[1]).max() < 1e-2:
            return Outcome.SENSITIVE, Caveat.NONE
        uneven = np.arange(1, len(states) + 1) ** 2.0
        if y.min() > 1e-6 and is_unstable(
            motion, timeline, y, equations.random(uneven / uneven.sum())
        ):
            return Outcome.UNSTABLE, Caveat.NONE
        for rich in (
            0.9 * states + 0.1 / len(states)
            if not (self.start_given or self.model.conserved)
            else ()
        ):
            if (
                not abs(repeating(motion, timeline, equations.random(rich), False)[0] - y).max()
                < 1e-4
            ):
                return Outcome.FOUND, Caveat.START
        return Outcome.FOUND, Caveat.NONE

    def _mean(self, solution: Solution, read: Callable[[Solution], Any]) -> Any:
        """What is read off the tables; in the state that repeats, its mean over one more period."""
        if solution.times is not None:
            return read(solution)
        means = read(solution) * np.array(0.0)  # which checks the request, and is NaN on failure
        for at in map(tuple, np.argwhere(np.asarray(solution.converged))):
            equations, timeline = self._equations(at)
            first = equations.from_tables(np.asarray(solution.tables)[at])
            nodes, total = over_period(equations.motion, timeline, first), np.zeros(())
            while some := list(itertools.islice(nodes, _READ_AT_ONCE)):
                weights, states, rates = zip(*some, strict=True)
                arrays = map(np.array, zip(*map(equations.read, states, rates), strict=True))
                tables, zero = equations.as_tables(np.array(states)), np.zeros(len(some))
                now = Solution(
                    self.frozen, zero, next(arrays), next(arrays), tables, zero, zero == 0
                )
                total = total + np.tensordot(weights, read(now), 1)
            means = np.array(means)
            means[at] = total
        return means


def driven_problem(model: Model, frozen: Problem, in_time: bool) -> DrivenProblem:
    """See `pose`."""
    require_untraced("a model with a Schedule", frozen)
    if not in_time:
        period_of_driving(model, "solve", "use evolve")
    if isinstance(frozen, DenseProblem):
        check_evolvable(frozen.forms[0])
    return DrivenProblem(model, frozen.start_given, frozen)
