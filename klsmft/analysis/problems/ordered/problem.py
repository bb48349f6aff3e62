"""The closed equations in a larger cell, started so that a wave that can grow does."""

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
"""In time, the share of a uniform start that is ordered if a wave grows."""


class Search(NamedTuple):
    """What ``period="auto"`` found. Waves are ``[..., axis]``, or NaN where there is none."""

    refused: Any
    """The points at which a wave grows on the uniform state that fits no small cell."""
    on_uniform: Any
    """That wave; and where that state is stable, one that may order all the same."""
    on_order: Any
    """One that grows on the ordered state."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OrderedProblem(DenseProblem):
    """Its model is that of the `Supercell`."""

    uniform: DenseProblem = field(kw_only=True)
    """The same rules and densities in the lattice's own cell."""
    in_time: bool = field(metadata=STATIC, kw_only=True)
    search: Search | None = field(kw_only=True, default=None)
    refusal: str = field(metadata=STATIC, kw_only=True, default="")
    """What happens at the first point that is refused."""
    stable: Any = field(kw_only=True, default=None)
    """``[..., site, state]`` of the uniform state; NaN unless that is stable in this cell."""

    def seeded(self, uniform: UniformState | None = None) -> Self:
        """With the `Order` that its start needs."""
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
        """The same at just the points that are marked."""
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
        """The marked points in another cell, if they start from a density."""
        if period == period_of(self.lattice):
            return self.at(points)
        uniform = self.uniform.at(points)
        densities = dict(enumerate(np.moveaxis(uniform.filling, -1, 0)[1:], 1))
        model = with_period(uniform.model, period)
        posed = dense_problem(model, self.cluster.spec, densities, None, None, False)
        return enlarged(posed, uniform, False).seeded()

    @property
    def period(self) -> Any:
        """As a user gives it."""
        return stated_period(period_of(self.lattice))

    def in_words(self, flags: np.ndarray) -> str:
        """The first point that is flagged, and how many are."""
        inputs = without_derivatives(self.inputs)
        values = {name: inputs.values[name] for name in self.model.parameters}
        return point_in_words(self.dynamics, inputs._replace(values=values), np.asarray(flags))


def enlarged(posed: DenseProblem, uniform: DenseProblem, in_time: bool) -> OrderedProblem:
    """From a problem of the model `with_period`, and its twin without."""
    fields = posed.model, posed.start_given, posed.inputs, posed.forms, posed.repeated
    return OrderedProblem(*fields, uniform=uniform, in_time=in_time)
