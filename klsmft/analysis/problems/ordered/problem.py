"""The closed equations in a larger cell, started so that a wave that can grow does."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from klsmft.analysis.problems.dense.attempts import steady_fields
from klsmft.analysis.problems.dense.inputs import at_points, inputs_at, point_in_words
from klsmft.analysis.problems.dense.problem import DenseProblem, dense_problem
from klsmft.analysis.problems.ordered.uniform import UniformState, order_in, uniform_state
from klsmft.analysis.problems.problem import STATIC, ByDistance, Slopes, Solution, Weights
from klsmft.analysis.waves.alarm import can_order, is_long, on_lattice_in_words
from klsmft.analysis.waves.ordering import Tendency, tendency
from klsmft.analysis.waves.spectrum import spectra
from klsmft.errors import InputError, PhysicsWarning, StartWarning, TooLargeError
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.supercell import Period, Supercell, holding, period_of, stated_period
from klsmft.models.mixing import mixes
from klsmft.models.periodic import with_period
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import array_module, without_derivatives
from klsmft.solvers.failure import CAUSES, OnFailure, Outcome, unless_failed

SEED = 1e-4
"""In time, the share of a uniform start that is ordered if a wave grows."""

_JUDGE_BYTES = 1e8
"""An ordered state that needs more is tested for growing waves in a smaller cluster."""

_DISTINCT = 1e-4
"""The least difference between two sites that counts as order."""

_SEEDED = (
    f"a uniform start never orders, so a share of {SEED:g} of it was taken to be ordered{{}}. The "
    "time at which order appears depends on that: give a start of your own with initial="
)
_DOMAINS = (
    "a large lattice will break up into domains or separate phases, so check the result by "
    "simulation"
)
_BOTH_STABLE = (
    "the uniform state{} is stable, but so is an ordered one with period={} and the order "
    "parameter {:.3g}: the transition is of first order, and the gas may be in either state or in "
    "a mixture. {}"
)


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

    # Stability.

    def tendencies(self, solution: Solution | None = None) -> list[Tendency]:
        """Of the steady state at each of a list of points. None grows where that is not found."""
        judge = self
        while judge.forms[0].working_bytes > _JUDGE_BYTES and judge.cluster.sites > 2:
            judge, solution = judge.for_comparison(), None
        state = solution or judge.steady("mark")
        good, rates = state.converged, evaluate_rates(self.dynamics.rates, judge.inputs.values)
        rates = np.broadcast_to(rates, (len(good), rates.shape[-1]))
        tables = np.exp(state.tables[good])
        each = spectra(judge.forms[0].closure, tables, rates[good], state.zero[good])
        unknown = Tendency(np.full(self.lattice.axes, np.nan), False, False)
        return [tendency(next(each), ordered=True) if known else unknown for known in good]

    def caveats(self, solution: Solution, check_stability: bool) -> Iterator[PhysicsWarning]:
        yield from DenseProblem.caveats(self, solution, False)
        if self.stable is None or array_module(self) is not np:
            return
        if self.refusal:  # and is marked, or it would have been raised
            yield PhysicsWarning(f"{self.refusal}: {CAUSES[Outcome.NO_CELL]}")
        if self.in_time:
            if self.inputs.order and (seeded := self.inputs.order.share > 0).any():
                yield StartWarning(_SEEDED.format(self.in_words(seeded)))
        elif check_stability:
            yield from self._other_waves(solution)
            yield from self._other_states(solution)

    def _other_waves(self, solution: Solution) -> Iterator[PhysicsWarning]:
        """The period may be all that holds the state together."""
        found = solution.converged
        waves = np.full((*found.shape, self.lattice.axes), np.nan)
        if self.search is not None:
            waves[found] = self.search.on_order[found]
        elif found.any():
            own = self.at(found)
            each = own.tendencies(Solution(own, None, *at_points(found, solution[2:])))
            waves[found] = [wave.k if wave.grows else np.nan * wave.k for wave in each]
        if (flags := ~np.isnan(waves[..., 0])).any():
            remedy = _DOMAINS if self.search or is_long(waves[flags][0]) else 'try period="auto"'
            yield PhysicsWarning(
                f"the state with period={self.period}{self.in_words(flags)} is unstable to "
                f"{on_lattice_in_words(self.dynamics, waves[flags][0])}: {remedy}"
            )

    def _other_states(self, solution: Solution) -> Iterator[PhysicsWarning]:
        """Where the uniform state is stable, an ordered one may be so too."""
        if (own := self._order_beside_uniform(solution)).any():
            first = np.ptp(solution.filling[own][0, :, 0])
            words = self.in_words(own), self.period, first, "This is the ordered one"
            yield PhysicsWarning(_BOTH_STABLE.format(*words))
        for period, flags, first in self.rivals(solution):
            remedy = "This is the uniform one; for the other, start from order with initial="
            yield PhysicsWarning(_BOTH_STABLE.format(self.in_words(flags), period, first, remedy))
        uniform = ~np.isnan(self.stable[..., 0, 0]) & solution.converged & ~own
        if self.filling is not None and (text := self.uniform.model._caveat(self.filling, uniform)):
            yield PhysicsWarning(text)

    def rivals(self, solution: Solution) -> Iterator[tuple[Any, np.ndarray, float]]:
        """Each period with the points at which it has a stable state beside the uniform one that
        was found, and the order parameter at the first of those."""
        uniform = ~np.isnan(self.stable[..., 0, 0]) & solution.converged
        uniform &= ~self._order_beside_uniform(solution) & (self.inputs.log_table is None)
        cells = {period_of(self.lattice): uniform}
        if self.search is not None:
            soft, lattice = self.search.on_uniform, self.uniform.lattice
            waves = np.unique(soft[uniform & ~np.isnan(soft[..., 0])], axis=0)
            cells = {holding(lattice, [k]): uniform & (soft == k).all(-1) for k in waves}
        for period, flags in cells.items():
            with contextlib.suppress(TooLargeError):
                trial = self._in_cell(period, flags) if flags.any() else None
                if trial and (order := trial.inputs.order):
                    order = order._replace(share=order.share + 1, critical=order.critical & False)
                    trial = replace(trial, inputs=trial.inputs._replace(order=order))
                    fields = steady_fields(trial.forms, trial.inputs, "mark", first_only=True)
                    other = trial._order_beside_uniform(Solution(trial, None, **fields))
                    (flags := np.array(flags))[flags.copy()] = other
                    if other.any():
                        yield trial.period, flags, np.ptp(fields["filling"][other][0, :, 0])

    def _in_cell(self, period: Period, points: np.ndarray) -> "OrderedProblem":
        if period == period_of(self.lattice):
            return self.at(points)
        uniform = self.uniform.at(points)
        densities = dict(enumerate(np.moveaxis(uniform.filling, -1, 0)[1:], 1))
        model = with_period(uniform.model, period)
        posed = dense_problem(model, self.cluster.spec, densities, None, None, False)
        return enlarged(posed, uniform, False).seeded()

    def _order_beside_uniform(self, solution: Solution) -> np.ndarray:
        return np.asarray(np.ptp(solution.filling - self.stable, axis=-2).max(-1) > _DISTINCT)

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
