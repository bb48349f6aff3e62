"""The uniform state that an ordered one grows from, and the start which that suggests."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from klsmft.analysis.problems.dense.inputs import Order
from klsmft.analysis.problems.dense.problem import DenseProblem
from klsmft.analysis.problems.dense.start import places_in, site_filling
from klsmft.analysis.waves.ordering import (
    NEUTRAL,
    is_critical,
    is_soft,
    leading_mode,
    ordered_filling,
    over_cell,
)
from klsmft.analysis.waves.spectrum import Spectrum, kernels, require_few_states
from klsmft.closures.closure import Closure
from klsmft.lattices.period import waves_in
from klsmft.lattices.supercell import period_of
from klsmft.memory import require_memory
from klsmft.models.mixing import mixes
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import array_module, without_derivatives
from klsmft.solvers.host import at_each_point

_RARE = 1e-7
"""Hops count as too rare below this frequency, in units of (the fastest rate) × (the share of
unlike pairs in a random filling)."""


class UniformState(NamedTuple):
    """The uniform steady state at each point, and the equations linearised about it.

    Where it is not ``found``, the random filling stands in for it. That includes points at which
    hops are so rare that round-off would hide how waves grow.
    """

    closure: Closure
    log_table: Any
    found: Any
    filling: Any
    """``[..., site of the cell, state]``."""
    absent: Any
    kernel: Any
    """``kernel`` and ``absent`` are the arguments of a `Spectrum`."""

    def spectrum(self, point: tuple[int, ...]) -> Spectrum:
        return Spectrum(self.closure, self.kernel[point], self.absent[point])


def uniform_state(problem: DenseProblem) -> UniformState:
    """Solve for the uniform state, and linearise about it. No derivative passes through this."""
    problem, theory = without_derivatives(problem), problem.forms[0]
    inputs, xp = problem.inputs, array_module(problem)
    require_few_states(problem.cluster, theory.states)
    needed = 200.0 * inputs.allowed.size * theory.table_size**2
    require_memory(needed, "the waves of all these points", "take fewer at a time")
    rough = inputs._replace(rough=inputs.rough | mixes(theory.dynamics))
    solution = replace(problem, inputs=rough).steady("mark")
    states = ([s for _, s in pattern] for pattern in problem.cluster.patterns(theory.states))
    random = xp.stack([inputs.filling[..., np.array(each)].prod(-1) for each in states], -1)
    rates = evaluate_rates(theory.dynamics.rates, inputs.values, xp)
    rates = xp.broadcast_to(rates, (*inputs.allowed.shape, rates.shape[-1]))
    found, unlike = solution.converged, 1 - (inputs.filling**2).sum(-1)
    if mixes(theory.dynamics):
        found = found & (solution.frequencies.sum((-2, -1)) >= _RARE * rates.max(-1) * unlike)
    tables = xp.where(found[..., None], xp.exp(solution.tables), random)
    absent = tables <= xp.where(found, solution.zero, 0)[..., None]
    kernel = kernels(theory.closure, tables, rates)
    filling = site_filling(theory, tables)
    return UniformState(theory.closure, solution.tables, found, filling, absent, kernel)


def order_in(problem: DenseProblem, uniform: UniformState, share: float) -> tuple[Order, Any]:
    """The `Order` of each point of a problem in a larger cell, along its leading wave.

    The order gets the weight ``share`` where that wave does not decay, unless the user's start
    already has the wave. The second result is `OrderedProblem.stable`.
    """
    dynamics, lattice = problem.dynamics, problem.lattice
    points, waves = uniform.found.shape, waves_in(period_of(lattice))
    inputs, sites = without_derivatives(problem.inputs), (lattice.classes, dynamics.states)
    xp = array_module(uniform[2:], inputs)
    if inputs.log_table is None:
        start = xp.broadcast_to(inputs.filling[..., None, :], points + sites)
    else:
        start = site_filling(problem.forms[0], xp.exp(inputs.log_table))
    parts = [*uniform[2:], start]
    shapes = [part.shape[len(points) :] for part in parts]

    def at_one_point(numbers: np.ndarray) -> np.ndarray:
        """The ordered filling and four flags. Arrays are flat, to pass through a callback."""
        split = np.split(numbers, np.cumsum(list(map(math.prod, shapes)))[:-1])
        found, filling, absent, kernel, start = map(np.reshape, split, shapes)
        if not np.isfinite(numbers).all():
            return np.append(start, np.zeros(4))
        mode = leading_mode(spectrum := Spectrum(uniform.closure, kernel, absent > 0), waves)
        wave, filling = over_cell(mode, dynamics), np.resize(filling, sites)
        has_it = abs(np.vdot(wave - wave.mean(0), start)) > 1e-9
        wanted = (mode.growth > -NEUTRAL or not found) and not has_it and not spectrum.frozen
        critical, stable = found and is_critical(spectrum, mode), found and mode.growth <= -NEUTRAL
        grows = mode.growth > NEUTRAL or (not found and is_soft(spectrum, mode))
        flags = np.array([wanted, critical, wanted and grows and not critical, stable])
        return np.append(ordered_filling(dynamics, wave, filling, start), flags)

    flat = [part.reshape(*points, math.prod(own)) for part, own in zip(parts, shapes, strict=True)]
    found = at_each_point(at_one_point, math.prod(sites) + 4, xp.concatenate(flat, -1))
    wanted, critical, grows, stable = xp.moveaxis(found[..., -4:], -1, 0) > 0
    table = uniform.log_table[..., places_in(uniform.closure.cluster, problem.forms[0])]
    order = Order(found[..., :-4].reshape(points + sites), share * wanted, table, critical, grows)
    everywhere = uniform.filling[..., np.resize(range(uniform.filling.shape[-2]), sites[0]), :]
    return order, xp.where(stable[..., None, None], everywhere, np.nan)
