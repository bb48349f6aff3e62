"""The derivatives of the steady density profile along many changes of the rates at once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from klsmft.solvers.failure import Outcome
from klsmft.theory.sparse.equations import System
from klsmft.theory.sparse.point import Caveat, ChainProblem, ChainSolution
from klsmft.theory.sparse.root import TINY, ImplicitStep, Root

_BATCH = 16
"""The changes that are solved for at once: more would only take memory."""


class Response(NamedTuple):
    """The profile ``[site]``, its derivatives ``[site, change]``, and the unknowns behind it."""

    density: np.ndarray
    slopes: np.ndarray
    unknowns: np.ndarray
    caveat: Caveat = Caveat.NONE


def steady_response(
    problem: ChainProblem, inputs: np.ndarray, changes: sparse.csc_array, guess: np.ndarray | None
) -> Response | None:
    """At the steady state, or None if none is found. ``changes`` is ``[factor, change]``."""
    solution, equations = ChainSolution(problem, inputs, guess=guess), problem.equations
    if solution.result[-2] != Outcome.FOUND:
        return None if guess is None else steady_response(problem, inputs, changes, None)
    unknowns, density = solution.result[: equations.size], equations.density
    if isinstance(solution.solver, Root):
        slopes = _slopes(equations, solution.solver.linearised, changes / solution.unit)
    else:
        columns = (np.pad(column.toarray(), (0, equations.size)) for column in changes.T)
        slopes = density @ np.transpose([solution.push(x)[: equations.size] for x in columns])
    return Response(density @ unknowns, slopes, unknowns, Caveat(int(solution.result[-1])))


class NewtonStep:
    """δP = -J⁻¹ (f + (∂f/∂r) δr): a step towards the root, during which the rates change too."""

    def __init__(
        self, equations: System, unknowns: np.ndarray, rates: np.ndarray, changes: sparse.csc_array
    ) -> None:
        unit = equations.unit_of(rates)
        self._step = ImplicitStep(equations, unknowns, np.maximum(rates / unit, TINY))
        self._changes = changes / unit
        slopes = _slopes(equations, self._step, self._changes)
        self.response = Response(equations.density @ unknowns, slopes, unknowns)
        self.drift = equations.density @ (unknowns * self._step.solve(self._step.residual))
        """The change of the profile for δr = 0."""

    def relative(self, amounts: np.ndarray) -> np.ndarray:
        """δP / P, for δr = ``changes @ amounts``."""
        return self._step.solve(self._step.residual + self._step.forcing(self._changes @ amounts))


def _slopes(equations: System, step: ImplicitStep, changes: sparse.csc_array) -> np.ndarray:
    rows = (sparse.diags_array(step.row_scale) @ step.values.slopes.by_factor @ changes).tocsc()
    to_density = equations.density @ sparse.diags_array(step.unknowns)
    batches = (rows[:, k : k + _BATCH].toarray("F") for k in range(0, rows.shape[1], _BATCH))
    return np.hstack([to_density @ step.solve(batch) for batch in batches])
