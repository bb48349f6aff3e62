"""The steady state as a root: implicit Euler steps that grow until they are Newton's.

Neighbouring tables must agree, which leaves one equation too many in each family of words. On an
open chain the agreement fixes the likeliest word, and the others follow from their own balance, so
that no probability is a difference of larger ones. Round a ring that could leave a cycle of likely
words unfixed; there every word keeps its balance, with a term that damps any disagreement.

Each step is relative to the probability that it changes. The Jacobian is banded, so the cost is
linear in the length.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from klsmft.solvers.failure import Outcome
from klsmft.theory.sparse.equations import System, system_of
from klsmft.theory.sparse.tables import Tables

TINY = 1e-30
"""Stands in for a rate or a density of 0."""

_NEGLIGIBLE = 1e-45
FOREVER = 1e13
"""The longest step, in units of the fastest rate. It holds a shock that nothing else pins."""
_STRIDE = 0.2
"""How far a step should move any probability."""
_ROUND_OFF = 2e-16


class ImplicitStep:
    """One implicit step from the given unknowns. Rates are in units of the fastest."""

    def __init__(
        self, equations: System, unknowns: np.ndarray, rates: np.ndarray, step: float
    ) -> None:
        self.unknowns, chain = unknowns, equations.tables.chain
        self.values = (equations.balances if chain.ends else equations.changes).at(unknowns, rates)
        total, inflow = equations.totals @ unknowns, equations.inflow @ unknowns
        inflow[0] += chain.ends
        gross = self.values.gross + 1e-290
        # The longest step goes by each word's own clock, or a very slow one would seem to rest.
        inertia = np.minimum(gross / unknowns, 1) / step if step == FOREVER else 1 / step
        gross += inertia * unknowns
        self.balanced, self.disagreement = 1 / gross, (inflow - total) / (inflow + total)
        if chain.ends:
            likeliest = np.lexsort((-unknowns, equations.family))[equations.first]
            self.balanced[likeliest] = 0
            shares = (self.balanced == 0) / (total + inflow)[equations.family]
        else:
            pace = 4 * (equations.totals @ gross) / total
            shares = self.balanced * self.values.conditionals * pace[equations.family]
        agreeing = sparse.diags_array(shares) @ equations.totals.T
        self.residual = self.balanced * self.values.net + agreeing @ (inflow - total)
        motion = sparse.diags_array(inertia + 0 * unknowns) - self.values.slopes.by_unknown
        agreement = agreeing @ (equations.totals - equations.inflow)
        matrix = (sparse.diags_array(self.balanced) @ motion + agreement) * unknowns

        # Each conserved total is one equation more, and makes one of the others redundant. A small
        # weight keeps its full row from being a pivot before the end.
        self.laws, held = _laws(equations)
        self._weights = 1e-8 / np.maximum(abs(self.laws) @ unknowns, 1e-300)
        if len(self.laws):
            means = held @ unknowns / chain.length * (np.ptp(held, axis=1) > 0)
            slack = self.balanced * unknowns * (held - means[:, None])
            slack /= np.maximum(abs(slack).max(1, keepdims=True), 1e-300)
            border = self._weights[:, None] * self.laws * unknowns
            matrix = sparse.block_array([[matrix, slack.T], [border, None]])
        self._factors = splu(matrix.tocsc(), diag_pivot_thresh=0.01, relax=1, panel_size=1)

    def solve(self, rows: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """The relative change of each unknown that makes up for a change of the equations.

        Both arguments may have a further axis, for several changes.
        """
        both = np.concatenate([rows, (self._weights * totals.T).T])
        return np.asarray(self._factors.solve(both)[: len(rows)])

    def transposed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How ``weights @ solve(rows, totals)`` depends on the rows, and on the totals."""
        found = self._factors.solve(np.pad(weights, (0, len(self.laws))), "T")
        return found[: len(weights)], self._weights * found[len(weights) :]


@functools.lru_cache(maxsize=8)
def _laws(equations: System) -> tuple[np.ndarray, np.ndarray]:
    """``[total, unknown]``: what its last site adds to each conserved total; and all its sites."""
    tables = equations.tables
    charges = tables.dynamics.totals[int(tables.chain.ends) :, tables.words.letters]
    return charges[..., -1][:, equations.word], charges.sum(-1)[:, equations.word]


class Root:
    """The steady state that has the conserved totals of ``start``."""

    def __init__(
        self,
        equations: System,
        rates: np.ndarray,
        start: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> None:
        tables = equations.tables
        self._equations, self._rates = equations, np.maximum(rates, TINY)
        self._start = start + TINY * _strewn(tables, 0.5 / tables.dynamics.width)
        self._last: ImplicitStep
        first, step = self._first_guess() if guess is None else (guess, FOREVER)
        self.unknowns, self.outcome = self._search(first, step)
        self._fresh = self.outcome == Outcome.FOUND and np.allclose(
            self._last.unknowns, self.unknowns, rtol=1e-10, atol=_NEGLIGIBLE
        )

    def push(self, rates: np.ndarray, start: np.ndarray, roughly: bool = False) -> np.ndarray:
        """The change of the root, for a change of the rates and of the start."""
        here = self._last if roughly else self.linearised()
        rows = here.balanced * (here.values.slopes.by_factor @ rates)
        return here.unknowns * here.solve(rows, here.laws @ start)

    def pull(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ weights × root in the rates and in the start."""
        here = self.linearised()
        rows, totals = here.transposed(np.ravel(weights) * here.unknowns)
        return (here.balanced * rows) @ here.values.slopes.by_factor, totals @ here.laws

    def response(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The same in the rates, roughly; and how far round-off could move that sum."""
        here = self._last
        rows, _ = here.transposed(weights * here.unknowns)
        noise = _ROUND_OFF * float(np.linalg.norm(rows))
        return (here.balanced * rows) @ here.values.slopes.by_factor, noise

    def linearised(self) -> ImplicitStep:
        """The equations at the root. The search's last Jacobian, a step before, is too rough."""
        if not self._fresh:
            del self._last
            self._last = ImplicitStep(self._equations, self.unknowns, self._rates, FOREVER)
            self._fresh = True
        return self._last

    def _first_guess(self) -> tuple[np.ndarray, float]:
        """The root of a smaller cluster, or else a random filling; and a step to begin with."""
        equations, tables = self._equations, self._equations.tables
        density = tables.site_states(equations.on_sites(self._start))[:, 1].mean()
        density = density if tables.dynamics.conserved else 0.05 / tables.dynamics.width
        if smaller := tables.smaller():
            coarse = system_of(smaller)
            root = Root(coarse, self._rates, _strewn(smaller, density))
            if root.outcome == Outcome.FOUND:
                guess = tables.extended(smaller, coarse.on_sites(root.unknowns))
                return guess[tables.present], FOREVER
        return _strewn(tables, density), 1.0

    def _search(self, guess: np.ndarray, step: float) -> tuple[np.ndarray, Outcome]:
        tables, unknowns = self._equations.tables, np.maximum(guess, 1e-250)
        for _ in range(300 + 4 * tables.chain.length):  # a shock may have to cross the chain
            try:
                self._last = here = ImplicitStep(self._equations, unknowns, self._rates, step)
                change = here.solve(here.residual, here.laws @ (self._start - unknowns))
            except RuntimeError:  # exactly singular
                change = np.full(len(unknowns), np.nan)
            counted = unknowns * np.maximum(1, change) > _NEGLIGIBLE
            moved, negative = abs(change * unknowns).max(), (-(1 + change) * unknowns).max()
            if not (moved < 2 * _STRIDE and negative < _STRIDE / 6):
                if (step := min(step / 5, 1e3 * tables.chain.length)) < 1e-9:
                    return unknowns, Outcome.SINGULAR
                continue
            later = np.maximum(unknowns * np.maximum(1 + change, 0.01), 1e-250)
            disagreement = abs(here.disagreement[self._equations.family[counted]]).max()
            last = step == FOREVER and disagreement < 1e-5
            if last and abs(change[counted]).max() < 1e-6:
                return later, Outcome.FOUND
            # A shock that nothing pins goes on trembling with round-off.
            if last and abs(here.residual[counted]).max() < 1e-14:
                return unknowns, Outcome.FOUND
            ratio = _STRIDE / max(moved, 1e-30)
            unknowns, step = later, min(step * max(min(ratio, 3), ratio**2 / 30), FOREVER)
        return unknowns, Outcome.OUT_OF_STEPS


def _strewn(tables: Tables, density: float) -> np.ndarray:
    return np.asarray(tables.random(np.array([1 - density, density]))[tables.present])
