"""The `Problem` of a model with a `Schedule`: another problem's equations, at rates that change.

A steady solution is the periodic state. Its frequencies and fillings are means over a period, and
its tables are those at the start of a period.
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
    Index,
    PlainEquations,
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
"""At most this many of the schedules' times are checked for growing waves and fast reactions."""
_READ_AT_ONCE = 256
"""In a mean over a period, the tables of this many times are read in one call."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DrivenProblem(Problem):
    frozen: Problem
    """The same problem with the parameters held at their values at time 0."""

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
        """The solver's warnings, and those of the model held at some of its schedules' times."""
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
                found.setdefault(str(each)[:20], type(each)(words))  # one warning of each kind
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
        """In the mean over a period, gaps are weighted by the density at each time, and the c² of
        the pair correlation is that of the mean density."""

        def density(of: Solution) -> np.ndarray:
            return np.asarray(of.filling)[..., 1:].sum(-1).mean(-1)[..., None]

        def averaged(now: Solution) -> Any:
            found = self.frozen.by_distance(now, quantity, count)
            return found * density(now) if gaps else found + density(now) ** 2

        if solution.times is not None:
            return self.frozen.by_distance(solution, quantity, count)
        gaps, c = quantity == "gap_distribution", density(solution)
        mean = self._mean(solution, averaged)
        return mean / np.where(c > 0, c, 1) if gaps else mean - c**2

    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        return self._mean(solution, lambda now: self.frozen.structure_factor(now, k, marked))

    def _equations(self, at: Index, end: float = 0.0) -> tuple[PlainEquations, Timeline]:
        timeline = Timeline(self.model, self.points, at, 0, end)
        return self.frozen.plain_equations(at, timeline), timeline

    def _solution(
        self, times: Any, solve: Callable[[Index], Any], on_failure: OnFailure
    ) -> Solution:
        """Call ``solve`` at each point, and gather what it returns.

        That is the frequencies, the filling, the tables, an `Outcome` and a `Caveat`.
        """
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

    def _in_time(self, times: np.ndarray, at: Index) -> tuple[Any, ...]:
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

    def _repeating(self, at: Index) -> tuple[Any, ...]:
        equations, timeline = self._equations(at)
        motion, unique, y = equations.motion, equations.is_unique, equations.start
        means, caveat = [0 * x for x in equations.read(y, timeline.mean)], Caveat.NONE
        try:
            y, outcome = repeating(
                motion, timeline, equations.guess() if unique else y, unique, self.is_exact
            )
            if outcome == Outcome.FOUND and unique:
                if equations.holds_shock(one_period(motion, timeline, y).mean):
                    caveat = Caveat.SHOCK
            elif outcome == Outcome.FOUND and not self.is_exact:
                outcome = self._stability(equations, timeline, y)
                if outcome == Outcome.FOUND and self._depends_on_start(equations, timeline, y):
                    caveat = Caveat.START
            if outcome == Outcome.FOUND:
                for weight, now, rates in over_period(motion, timeline, y):
                    values = equations.read(now, rates)
                    means = [mean + weight * x for mean, x in zip(means, values, strict=True)]
        except Stalled:
            outcome = Outcome.STALLED
        return *means, equations.as_tables(y), outcome, caveat

    def _stability(self, equations: PlainEquations, timeline: Timeline, y: np.ndarray) -> Outcome:
        """Found, unless one period amplifies the integration's errors, or a perturbation of y."""
        motion = equations.motion
        mean = one_period(motion, timeline, y).mean
        again = one_period(motion.for_check(equations.start), timeline, y).mean
        if not abs(mean - again).max() < 1e-2:
            return Outcome.SENSITIVE
        shares = np.arange(1, self.dynamics.states + 1) ** 2.0  # unequal, to break any symmetry
        towards = shares / shares.sum()
        if y.min() > 1e-6 and is_unstable(motion, timeline, y, equations.random(towards)):
            return Outcome.UNSTABLE
        return Outcome.FOUND

    def _depends_on_start(
        self, equations: PlainEquations, timeline: Timeline, y: np.ndarray
    ) -> bool:
        """Whether a start that is rich in one state leads to another periodic state than y.

        Such a start has other densities, so none is tried if the rules conserve any.
        """
        if self.start_given or self.model.conserved:
            return False
        for rich in 0.9 * np.eye(states := self.dynamics.states) + 0.1 / states:
            other, _ = repeating(equations.motion, timeline, equations.random(rich), False)
            if not abs(other - y).max() < 1e-4:
                return True
        return False

    def _mean(self, solution: Solution, read: Callable[[Solution], Any]) -> Any:
        """``read(solution)``; for the periodic state, its mean over one more period."""
        if solution.times is not None:
            return read(solution)
        means = read(solution) * np.array(0.0)  # checks the request, and is NaN at failed points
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
    """The problem of a model with a `Schedule`, from its problem at time 0: see `pose`."""
    require_untraced("a model with a Schedule", frozen)
    if not in_time:
        period_of_driving(model, "solve", "use evolve")
    if isinstance(frozen, DenseProblem):
        check_evolvable(frozen.forms[0])
    return DrivenProblem(model, frozen.start_given, frozen)
