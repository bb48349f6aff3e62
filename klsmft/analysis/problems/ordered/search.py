"""``period="auto"``: the cell is enlarged until no wave grows on the state in it."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from klsmft.analysis.problems.dense.problem import DenseProblem, dense_problem
from klsmft.analysis.problems.dense.start import period_of_start, site_filling
from klsmft.analysis.problems.ordered.caveats import tendencies
from klsmft.analysis.problems.ordered.problem import OrderedProblem, Search, enlarged
from klsmft.analysis.problems.ordered.uniform import UniformState, uniform_state
from klsmft.analysis.waves.alarm import can_order, on_lattice_in_words
from klsmft.analysis.waves.ordering import Tendency, tendency
from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.period import Period, count_cells, is_auto, parse_period, stated_period
from klsmft.lattices.supercell import holding, period_of
from klsmft.models.model import Model, dynamics_of
from klsmft.models.periodic import with_period
from klsmft.models.values import array_module, without_derivatives

InCell = Callable[[Period], OrderedProblem]

_ENLARGEMENTS = 2
"""How often a wave that grows on an ordered state is followed in turn."""


def ordered_problem(
    model: Model, n: ClusterSpec, density: Any, initial: Any, period: Any, in_time: bool
) -> OrderedProblem:
    """The problem for a ``period``: see `pose`. For "auto" it is solved here, to find its cell."""
    lattice = dynamics_of(model).lattice
    first = (
        period_of_start(lattice, initial) if is_auto(period) else parse_period(period, model.dim)
    )

    def in_cell(period: Period) -> DenseProblem:
        return dense_problem(with_period(model, period), n, density, initial, None, in_time)

    posed = in_cell(first)
    uniform = dense_problem(model, n, _density_of(posed, density), None, None, False)
    problem = enlarged(posed, uniform, in_time)
    if not is_auto(period) or not can_order(uniform.dynamics):
        return problem.seeded()
    if array_module(without_derivatives(problem)) is not np:
        raise InputError(
            'period="auto" cannot run under jit or vmap, as it decides the shape of the arrays: '
            "give the period that a plain call reports"
        )
    return _searched(problem, lambda period: enlarged(in_cell(period), uniform, in_time))


def first_waves(state: UniformState) -> list[Tendency]:
    """The `Tendency` of the uniform state at each point.

    Where no uniform state was found, a soft wave that fits a small cell is taken to grow.
    """
    each = ((tendency(state.spectrum(p)), state.found[p]) for p in np.ndindex(state.found.shape))
    return [own._replace(grows=own.grows or (own.fits and not found)) for own, found in each]


def _searched(problem: OrderedProblem, in_cell: InCell) -> OrderedProblem:
    """The problem in the cell that holds the growing waves, with its `Search`."""
    uniform, shape = uniform_state(problem.uniform), problem.inputs.allowed.shape
    waves, refused, refusal = first_waves(uniform), np.zeros(shape, bool), ""
    listed = [own.k if own.grows != own.fits else np.nan * own.k for own in waves]
    other = np.reshape(listed, (*shape, problem.lattice.axes))
    if count_cells(period_of(problem.lattice)) == 1:  # else the start has chosen the order
        refused = np.reshape([own.grows and not own.fits for own in waves], shape).astype(bool)
        if refused.any():
            wave = on_lattice_in_words(problem.dynamics, other[refused][0])
            refusal = f"the uniform state{problem.in_words(refused)} is unstable to {wave}"
        problem = _holding(problem.lattice, waves, in_cell) or problem
    search = Search(refused, other, np.nan * other)
    problem = replace(problem.seeded(uniform), search=search, refusal=refusal)
    if problem.in_time or problem.inputs.order is None:
        return problem
    return _followed_further(problem, uniform, in_cell, _ENLARGEMENTS)


def _followed_further(
    problem: OrderedProblem, uniform: UniformState, in_cell: InCell, left: int
) -> OrderedProblem:
    """Enlarge the cell, up to ``left`` more times, while a wave grows on the ordered state.

    A wave that no cell holds is only noted, in `Search.on_order`.
    """
    plain, search = without_derivatives(problem), problem.search
    assert search is not None
    ordered = ((plain.inputs.order.share > 0) | plain.start_given) & ~search.refused
    if not ordered.any():
        return problem
    waves = tendencies(plain.at(ordered))
    with contextlib.suppress(TooLargeError):
        if left and (larger := _holding(plain.lattice, [w for w in waves if w.k.any()], in_cell)):
            larger = replace(larger.seeded(uniform), search=search, refusal=problem.refusal)
            return _followed_further(larger, uniform, in_cell, left - 1)
    search.on_order[ordered] = [own.k if own.grows else np.nan * own.k for own in waves]
    return problem


def _holding(lattice: Lattice, waves: list[Tendency], in_cell: InCell) -> OrderedProblem | None:
    """The problem in the one cell that holds the growing waves of all points, if there are any."""
    distinct = {tuple(own.k) for own in waves if own.grows and own.fits}
    if not distinct:
        return None
    period = holding(lattice, map(np.array, distinct))
    try:
        return in_cell(period)
    except TooLargeError as error:
        remedy = "; or solve by themselves the points that order differently" * (len(distinct) > 1)
        raise TooLargeError(
            f"the waves that grow need period={stated_period(period)}, where {error}{remedy}"
        ) from None


def _density_of(problem: DenseProblem, density: Any) -> Any:
    """The density that the user gave, or else the mean density of the start at each point."""
    if (table := problem.inputs.log_table) is None:
        return density
    xp = array_module(table)
    filling = site_filling(problem.forms[0], xp.exp(table)).mean(-2)
    filling = xp.where(filling < 1e-90, 0, filling) / filling.sum(-1, keepdims=True)
    return {species: filling[..., species] for species in range(1, problem.dynamics.states)}
