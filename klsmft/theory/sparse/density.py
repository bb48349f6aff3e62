"""How the steady density of every site answers to many changes of the rates at once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from klsmft.solvers.failure import Outcome
from klsmft.theory.sparse.equations import System
from klsmft.theory.sparse.point import Caveat, ChainProblem, ChainSolution
from klsmft.theory.sparse.root import FOREVER, TINY, ImplicitStep, Root

_TOGETHER = 16
"""The changes that are solved for at once: more would only take memory."""


class Response(NamedTuple):
    """The profile ``[site]``, its slopes ``[site, change]``, and the unknowns that it is from."""

    density: np.ndarray
    slopes: np.ndarray
    unknowns: np.ndarray
    doubt: Caveat = Caveat.NONE


def steady_response(
    question: ChainProblem, inputs: np.ndarray, changes: sparse.csc_array, guess: np.ndarray | None
) -> Response | None:
    """At the steady state, or None if none is found. ``changes`` is ``[factor, change]``."""
    answer, equations = ChainSolution(question, inputs, guess=guess), question.equations
    if answer.result[-2] != Outcome.FOUND:
        return None if guess is None else steady_response(question, inputs, changes, None)
    unknowns, occupied = answer.result[: equations.size], _occupied(equations)
    if isinstance(answer.way, Root):
        slopes = _slopes(answer.way.linearised(), occupied, changes / answer.unit)
    else:
        columns = (np.pad(column.toarray(), (0, equations.size)) for column in changes.T)
        slopes = occupied @ np.transpose([answer.push(x)[: equations.size] for x in columns])
    return Response(occupied @ unknowns, slopes, unknowns, Caveat(int(answer.result[-1])))


class NewtonStep:
    """A step towards the root from any unknowns, during which the rates may change too."""

    def __init__(
        self, equations: System, unknowns: np.ndarray, rates: np.ndarray, changes: sparse.csc_array
    ) -> None:
        unit = 1.0 if equations.tables.dynamics.update == "parallel" else rates.max()
        self._step = ImplicitStep(equations, unknowns, np.maximum(rates / unit, TINY), FOREVER)
        self._changes, occupied = changes / unit, _occupied(equations)
        self.response = Response(
            occupied @ unknowns, _slopes(self._step, occupied, self._changes), unknowns
        )
        self.drift = occupied @ (unknowns * self.relative(np.zeros(changes.shape[1])))
        """What the step does to the profile if the rates stay."""

    def relative(self, amounts: np.ndarray) -> np.ndarray:
        """The relative change of each unknown, with so much of each change of the rates."""
        step = self._step
        pushed = step.balanced * (step.values.slopes.by_factor @ (self._changes @ amounts))
        return step.solve(step.residual + pushed, np.zeros(len(step.laws)))


def _occupied(equations: System) -> sparse.csr_array:
    """``[site, unknown]``: the words that end in a particle."""
    ends = equations.tables.words.letters[equations.word, -1] > 0
    return sparse.csr_array((ends * 1.0, (equations.site, np.arange(equations.size))))


def _slopes(
    step: ImplicitStep, occupied: sparse.csr_array, changes: sparse.csc_array
) -> np.ndarray:
    rows = (sparse.diags_array(step.balanced) @ step.values.slopes.by_factor @ changes).tocsc()
    seen = occupied @ sparse.diags_array(step.unknowns)
    blocks = (rows[:, k : k + _TOGETHER].toarray("F") for k in range(0, rows.shape[1], _TOGETHER))
    return np.hstack([seen @ step.solve(x, np.zeros((len(step.laws), x.shape[1]))) for x in blocks])
