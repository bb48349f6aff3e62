"""The closed equations in a larger cell, from a start that is seeded with the growing wave."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from klsmft.analysis.problems.dense.inputs import at_points, inputs_at, point_in_words
from klsmft.analysis.problems.dense.problem import DenseProblem, dense_problem
from klsmft.analysis.problems.ordered.uniform import UniformState, order_in, uniform_state
from klsmft.analysis.problems.problem import STATIC, ByDistance, Slopes, Solution, Weights
from klsmft.analysis.waves.alarm import can_order
from klsmft.errors import InputError
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.period import Period, stated_period
from klsmft.lattices.supercell import Supercell, period_of
from klsmft.models.mixing import mixes
from klsmft.models.periodic import with_period
from klsmft.models.values import without_derivatives
from klsmft.solvers.failure import OnFailure, Outcome, unless_failed

SEED = 1e-4
"""In `evolve`, the share of a uniform start that is taken to be ordered if a wave grows."""


class Search(NamedTuple):
    """What ``period="auto"`` found. Waves are ``[..., axis]``, or NaN where there is none."""

    refused: Any
    """The points at which the wave that grows on the uniform state fits no small cell."""
    on_uniform: Any
    """At those points, that wave. Where the uniform state is stable, a soft wave that may order all
    the same."""
    on_order: Any
    """A wave that grows on the ordered state."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OrderedProblem(DenseProblem):
    """A lattice that may order. Its model has the rules laid in each cell of the `Supercell`."""

    uniform: DenseProblem = field(kw_only=True)
    """The same rules and densities in the lattice's own cell."""
    in_time: bool = field(metadata=STATIC, kw_only=True)
    search: Search | None = field(kw_only=True, default=None)
    refusal: str = field(metadata=STATIC, kw_only=True, default="")
    """The opening of the error message for the first of the `Search.refused` points."""
    stable: Any = field(kw_only=True, default=None)
    """``[..., site, state]``: the uniform state's filling; NaN unless it is stable in this cell."""

    def seeded(self, uniform: UniformState | None = None) -> Self:
        """The same problem, with the leading wave of the uniform state as its `Order`."""
        if not can_order(self.uniform.dynamics):
            return self
        share = SEED if self.in_time else 1.0
        order, stable = order_in(self, uniform or uniform_state(self.uniform), share)
        needless = self.lattice.classes == 1 and mixes(self.dynamics)
        inputs = self.inputs._replace(order=None if needless else order)
        return replace(self, inputs=inputs, stable=stable)

    def steady(self, on_failure: OnFailure) -> Solution:
        return DenseProblem.steady(self._unless_refused(on_failure), on_failure)

    def evolve(self, times: Any, on_failure: OnFailure) -> Solution:
        return DenseProblem.evolve(self._unless_refused(on_failure), times, on_failure)

    def slopes(self, weights: Weights, on_failure: OnFailure, first_only: bool = False) -> Slopes:
        return DenseProblem.slopes(
            self._unless_refused(on_failure), weights, on_failure, first_only
        )

    def _unless_refused(self, on_failure: OnFailure) -> Self:
        """Raise if a point fits no small cell; or mark it as not allowed, so that it gives NaN."""
        if self.search is None:
            return self
        unless_failed((), self.search.refused * Outcome.NO_CELL, on_failure, lambda _: self.refusal)
        inputs = self.inputs._replace(allowed=self.inputs.allowed & ~self.search.refused)
        return replace(self, inputs=inputs)

    # Related problems. They keep the period.

    def for_comparison(self) -> Self:
        return self.with_cluster(self.uniform.for_comparison().cluster)

    def with_cluster(self, cluster: Cluster) -> Self:
        other = DenseProblem.with_cluster(self, Cluster(self.lattice, cluster.spec))
        uniform = self.uniform.with_cluster(Cluster(self.uniform.lattice, cluster.spec))
        return replace(other, uniform=uniform).seeded()

    def with_filling(self, filling: Any) -> Self:
        inputs, uniform = inputs_at(self.model, filling), self.uniform.with_filling(filling)
        return replace(self, inputs=inputs, uniform=uniform).seeded()

    def at(self, points: np.ndarray) -> Self:
        """The same problem at just the points that are marked, along a single axis."""
        own = {name: getattr(self, name) for name in ("search", "stable")}
        own = at_points(points, own) | {"uniform": self.uniform.at(points)}
        return replace(DenseProblem.at(self, points), **own)

    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        self._require_one_cell()
        return DenseProblem.by_distance(self, solution, quantity, count)

    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        self._require_one_cell()
        return DenseProblem.structure_factor(self, solution, k, marked)

    def _require_one_cell(self) -> None:
        if isinstance(self.lattice, Supercell):
            raise InputError(
                "with a period, gaps and correlations differ from site to site: ask for a "
                "pattern, as in probability('11')"
            )

    def in_cell(self, period: Period, points: np.ndarray) -> "OrderedProblem":
        """The problem of the marked points with another period. They must start from a density."""
        if period == period_of(self.lattice):
            return self.at(points)
        uniform = self.uniform.at(points)
        densities = dict(enumerate(np.moveaxis(uniform.filling, -1, 0)[1:], 1))
        model = with_period(uniform.model, period)
        posed = dense_problem(model, self.cluster.spec, densities, None, None, False)
        return enlarged(posed, uniform, False).seeded()

    @property
    def period(self) -> Any:
        """The period, as a user gives it."""
        return stated_period(period_of(self.lattice))

    def in_words(self, flags: np.ndarray) -> str:
        """The first point that is flagged, and how many are."""
        inputs = without_derivatives(self.inputs)
        values = {name: inputs.values[name] for name in self.model.parameters}
        return point_in_words(self.dynamics, inputs._replace(values=values), np.asarray(flags))


def enlarged(posed: DenseProblem, uniform: DenseProblem, in_time: bool) -> OrderedProblem:
    """Join the problem in the larger cell and the uniform one into an `OrderedProblem`."""
    fields = posed.model, posed.start_given, posed.inputs, posed.forms, posed.repeated
    return OrderedProblem(*fields, uniform=uniform, in_time=in_time)
