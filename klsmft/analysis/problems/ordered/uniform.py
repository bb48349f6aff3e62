"""The uniform state that an ordered one grows from, and the start which that suggests."""

import math
from typing import Any, NamedTuple

import numpy as np

from klsmft.analysis.problems.dense.inputs import Order
from klsmft.analysis.problems.dense.problem import DenseProblem
from klsmft.analysis.problems.dense.start import site_filling
from klsmft.analysis.waves.ordering import MARGINAL, leading_mode, ordered_filling, over_cell
from klsmft.analysis.waves.spectrum import Spectrum, kernels, require_few_states
from klsmft.closures.closure import Closure
from klsmft.lattices.supercell import period_of, waves_in
from klsmft.memory import require_memory
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import array_module, without_derivatives
from klsmft.solvers.host import at_each_point


class UniformState(NamedTuple):
    """At each point. Where it cannot be found, the random filling stands in for it."""

    closure: Closure
    found: Any
    filling: Any
    """``[..., site of the cell, state]``."""
    absent: Any
    kernel: Any
    """These two make a `Spectrum`."""

    def spectrum(self, point: tuple[int, ...]) -> Spectrum:
        return Spectrum(self.closure, self.kernel[point], self.absent[point])


def uniform_state(problem: DenseProblem) -> UniformState:
    """Solve, and linearise. No derivative passes through it."""
    problem, theory = without_derivatives(problem), problem.forms[0]
    inputs, xp = problem.inputs, array_module(problem)
    require_few_states(problem.cluster, theory.states)
    needed = 200.0 * inputs.allowed.size * theory.table_size**2
    require_memory(needed, "the waves of all these points", "take fewer at a time")
    solution = problem.steady("mark")
    states = ([s for _, s in pattern] for pattern in problem.cluster.patterns(theory.states))
    random = xp.stack([inputs.filling[..., np.array(each)].prod(-1) for each in states], -1)
    found = solution.converged
    tables = xp.where(found[..., None], xp.exp(solution.tables), random)
    absent = tables <= xp.where(found, solution.zero, 0)[..., None]
    rates = evaluate_rates(theory.dynamics.rates, inputs.values, xp)
    rates = xp.broadcast_to(rates, (*found.shape, rates.shape[-1]))
    kernel = kernels(theory.closure, tables, rates)
    return UniformState(theory.closure, found, site_filling(theory, tables), absent, kernel)


def order_in(problem: DenseProblem, uniform: UniformState, share: float) -> tuple[Order, Any]:
    """For each point of a problem in a larger cell, the start along its leading wave.

    It gets its ``share`` where that wave does not decay, unless the user's start already has it.
    Also the uniform state's probabilities on this cell's sites, or NaN if it is not stable there.
    """
    dynamics, lattice = problem.dynamics, problem.lattice
    points, waves = uniform.found.shape, waves_in(period_of(lattice))
    inputs, sites = without_derivatives(problem.inputs), (lattice.classes, dynamics.states)
    xp = array_module(uniform[1:], inputs)
    if inputs.log_table is None:
        start = xp.broadcast_to(inputs.filling[..., None, :], points + sites)
    else:
        start = site_filling(problem.forms[0], xp.exp(inputs.log_table))
    parts = [*uniform[1:], start]
    shapes = [part.shape[len(points) :] for part in parts]

    def at_one_point(numbers: np.ndarray) -> np.ndarray:
        split = np.split(numbers, np.cumsum(list(map(math.prod, shapes)))[:-1])
        found, filling, absent, kernel, start = map(np.reshape, split, shapes)
        if not np.isfinite(numbers).all():
            return np.append(start, [0, 0, 0])
        mode = leading_mode(Spectrum(uniform.closure, kernel, absent > 0), waves)
        wave, filling = over_cell(mode, dynamics), np.resize(filling, sites)
        has_it = abs(np.vdot(wave - wave.mean(0), start)) > 1e-9
        wanted = (mode.growth > -MARGINAL or not found) and not has_it
        flags = wanted, found and mode.growth < 1e3 * MARGINAL, found and mode.growth <= -MARGINAL
        return np.append(ordered_filling(dynamics, wave, filling, start), flags)

    flat = [part.reshape(*points, math.prod(own)) for part, own in zip(parts, shapes, strict=True)]
    found = at_each_point(at_one_point, math.prod(sites) + 3, xp.concatenate(flat, -1))
    wanted, marginal, stable = xp.moveaxis(found[..., -3:], -1, 0) > 0
    order = Order(found[..., :-3].reshape(points + sites), share * wanted, marginal)
    everywhere = uniform.filling[..., np.resize(range(uniform.filling.shape[-2]), sites[0]), :]
    return order, xp.where(stable[..., None, None], everywhere, np.nan)
