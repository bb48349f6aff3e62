"""The `Problem` of a uniform lattice."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from klsmft.analysis.problems.dense.attempts import goes_by_time, steady_fields
from klsmft.analysis.problems.dense.caveats import steady_caveats
from klsmft.analysis.problems.dense.in_time import fields_in_time, methods_for
from klsmft.analysis.problems.dense.inputs import Inputs, at_points, inputs_at, require_room
from klsmft.analysis.problems.dense.linear import linearised, noise
from klsmft.analysis.problems.dense.reading import read_tables
from klsmft.analysis.problems.dense.start import initial_table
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
from klsmft.closures.choice import choose_closure
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import PhysicsWarning, TooLargeError
from klsmft.lattices.cluster import Cluster, ClusterSpec
from klsmft.lattices.lattice import Lattice
from klsmft.models.chain import sites_named
from klsmft.models.crystal.kinds import patterns_called
from klsmft.models.filling import gives_start, random_filling
from klsmft.models.model import Model, cluster_of, values_of
from klsmft.models.rates.evaluation import lifted
from klsmft.models.timeline import Timeline
from klsmft.models.values import array_module
from klsmft.solvers.failure import OnFailure, concrete
from klsmft.theory.choice import Forms, forms_for
from klsmft.theory.time.trajectory import check_evolvable

MAX_DISTANCE = 1_000_000
_ON_UNSTABLE_ROOT = (
    "the trajectory rests on an unstable root, which the least disturbance would leave: start a "
    "little beside it to see where to"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseProblem(Problem):
    """An infinite lattice. Its solutions keep their tables as logarithms, ``[..., entry]``."""

    inputs: Inputs
    forms: Forms = field(metadata=STATIC)
    repeated: str | None = field(metadata=STATIC, default=None)
    """The pattern that is repeated at the start, if that is how the start was given."""

    @property
    def cluster(self) -> Cluster:
        return self.forms[0].cluster

    @property
    def lattice(self) -> Lattice:
        return self.cluster.lattice

    @property
    def filling(self) -> Any:
        return self.inputs.filling if self.inputs.log_table is None else None

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(self.inputs.allowed.shape)

    def steady(self, on_failure: OnFailure) -> Solution:
        return Solution(self, None, **steady_fields(self.forms, self.inputs, on_failure))

    def evolve(self, times: Any, on_failure: OnFailure) -> Solution:
        fields = fields_in_time(self.forms[0], self.inputs, times, on_failure)
        return Solution(self, times, **fields)

    def slopes(self, weights: Weights, on_failure: OnFailure, first_only: bool = False) -> Slopes:
        xp, dynamics = array_module(weights), self.dynamics
        points = (*self.inputs.allowed.shape, self.lattice.classes)
        weights = weights._replace(
            frequencies=xp.broadcast_to(weights.frequencies, (*points, len(dynamics.rules))),
            filling=xp.broadcast_to(weights.filling, (*points, dynamics.states)),
        )
        inputs = self.inputs._replace(weights=weights)
        fields = steady_fields(self.forms, inputs, on_failure, first_only)
        slopes = fields.pop("slopes")
        return Slopes(Solution(self, None, **fields), *slopes)

    def caveats(self, solution: Solution, check_stability: bool) -> Iterator[PhysicsWarning]:
        if solution.times is not None:
            if (unstable := concrete(solution.caveat)) is not None and unstable.any():
                yield PhysicsWarning(_ON_UNSTABLE_ROOT)
        elif array_module(self.inputs) is np:
            yield from steady_caveats(self.forms, self.inputs, solution, check_stability)

    def linearised(
        self, solution: Solution, at: Index, weights: Weights, parameter: str | None, rate: float
    ) -> LinearEquations:
        table, followed = np.asarray(solution.tables)[at], self.followed(solution)
        return linearised(
            self.forms[0], followed, self._values(at), table, weights, parameter, rate
        )

    def noise(self, solution: Solution, at: Index, counts: np.ndarray, f: np.ndarray) -> Noise:
        table, frequencies = (np.asarray(x)[at] for x in (solution.tables, solution.frequencies))
        return noise(self.forms[0], self._values(at), table, frequencies, counts, f)

    def plain_equations(self, at: Index, timeline: Timeline) -> PlainEquations:
        from klsmft.analysis.problems.dense.plain import PlainTable  # SciPy is slow to import

        return PlainTable(
            self.forms[0], jax.tree.map(lambda x: np.asarray(x[at]), self.inputs), timeline
        )

    def _values(self, at: Index) -> dict[str, np.ndarray]:
        return {name: np.asarray(value[at]) for name, value in self.inputs.values.items()}

    def with_cluster(self, cluster: Cluster) -> Self:
        forms, start = forms_for(choose_closure(self.model, cluster)), self.inputs.log_table
        if self.repeated is not None:
            start = initial_table(forms[0], self.repeated)
        elif start is not None:
            patterns = tuple(cluster.patterns(self.dynamics.states))
            zero, asked = np.zeros(start.shape[:-1]), (patterns, True)
            table = read_tables(self.forms[0], start, zero, "probabilities", asked, len(patterns))
            start = (xp := array_module(table)).log(lifted(table, xp))
        return replace(self, forms=forms, inputs=inputs_at(self.model, self.inputs.filling, start))

    def with_filling(self, filling: Any) -> Self:
        return replace(self, inputs=inputs_at(self.model, filling))

    def at(self, points: np.ndarray) -> Self:
        """The same problem at just the points that are marked, along a single axis."""
        inputs = at_points(points, self.inputs)
        return replace(self, model=self.model.replace(inputs.values), inputs=inputs)

    def plain_tables(self, solution: Solution) -> np.ndarray:
        return np.exp(np.asarray(solution.tables))[..., None, :]

    def probability(self, solution: Solution, pattern: str, at: Any) -> Any:
        patterns = tuple(patterns_called(pattern, self.dynamics.states, self.lattice))
        asked = patterns, self.followed(solution)
        found = self._read(solution, "probabilities", asked, len(patterns)).mean(-1, keepdims=True)
        sites = sites_named(0 if at is None else at, -(2**62))
        return found[..., np.zeros_like(sites)]  # all sites are alike

    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        if count > MAX_DISTANCE:
            raise TooLargeError(f"count must be at most {MAX_DISTANCE}, got {count}")
        return self._read(solution, quantity, (count,), count)

    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        return self._read(solution, "structure_factor", (marked,), 1, k)

    def followed(self, solution: Solution) -> bool:
        """Whether the table comes from integrating in time: see `Form.probabilities`."""
        return solution.times is not None or goes_by_time(self.forms[0], self.inputs)

    def _read(self, solution: Solution, *asked: Any) -> Any:
        return read_tables(self.forms[0], solution.tables, solution.zero, *asked)


def dense_problem(
    model: Model,
    n: ClusterSpec,
    density: Any,
    initial: Any,
    closure: ClosureFunction | None,
    in_time: bool,
) -> DenseProblem:
    """The problem of an infinite lattice, if it is within the limits: see `pose`."""
    cluster, start_given = cluster_of(model, n), gives_start(model, density, initial)
    values_of(model)  # refuses a parameter without a value
    if initial is not None:  # the filling is then only a placeholder
        density = dict.fromkeys(range(1, model.species + 1), 0.0)
    filling = random_filling(model, density, array_module(density))
    forms = forms_for(choose_closure(model, cluster, closure))
    inputs = inputs_at(model, filling)
    if in_time:
        methods_for(forms[0])  # refuses too large a cluster
    elif initial is not None or goes_by_time(forms[0], inputs):
        check_evolvable(forms[0])
    if initial is not None:
        inputs = inputs_at(model, filling, initial_table(forms[0], initial))
    require_room(forms[0], inputs.allowed.size)
    repeated = initial if isinstance(initial, str) else None
    return DenseProblem(model, start_given, inputs, forms, repeated)
