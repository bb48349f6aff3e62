"""The steady state of a chain as a root of dP/dt = f(P), by pseudo-transient continuation.

Each step is an implicit Euler step of length h, for the relative change x of each probability:

    (1 / h - J) P x = f(P),        P ← P (1 + x),        J = ∂f/∂P.

h grows as the changes shrink, until this is Newton's method. Each row is divided by its gain plus
loss, so that rare words keep their precision. J is banded, so the cost is linear in the length.
If h stops growing, a shock is on its way, and a `coarse` lattice gives a better start.

Neighbouring tables must agree on their overlap, which leaves one equation too many in each family
of words. On an open chain the agreement replaces the equation of the likeliest word, so that no
probability is a difference of larger ones. Round a ring that could leave a cycle of likely words
undetermined; there every word keeps its equation, with a term that damps any disagreement.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from klsmft.progress import Report, working
from klsmft.solvers.failure import Outcome
from klsmft.solvers.sparse import ByBlocks, Direct
from klsmft.theory.sparse.coarse import coarsened
from klsmft.theory.sparse.equations import System
from klsmft.theory.sparse.systems import new_system, system_of
from klsmft.theory.sparse.tables import Layout

TINY = 1e-30
"""Stands in for a rate or a density of 0."""
LONGEST_STEP = 1e13
"""The largest h, times the fastest rate. Being finite, it holds a shock that nothing else pins."""
_RAREST_CHECKED = 1e-45
"""A smaller probability is left out of the test for convergence."""
_RAREST_UNREFINED = 1e-20
_PATIENCE = 10
"""If h has hardly grown in so many steps, a shorter lattice is tried."""
_TARGET_CHANGE = 0.2
"""h is adjusted so that no probability changes by much more than this."""
_ROUND_OFF = 2e-16
_ROUGHEST = 1e-3
"""The loosest relative tolerance to which a step is solved, where that is done by iteration."""


class ImplicitStep:
    """The factorised matrix of one step of length ``h``. Rates are in units of the fastest.

    On a `coarsened` lattice, each unknown has the ``masses`` of the sites that it stands for.
    """

    def __init__(
        self,
        equations: System,
        unknowns: np.ndarray,
        rates: np.ndarray,
        h: float = LONGEST_STEP,
        masses: Any = 1.0,
    ) -> None:
        self.unknowns, chain = unknowns, equations.tables.chain
        self.values = (equations.balances if chain.ends else equations.changes).at(unknowns, rates)
        total, inflow = equations.totals @ unknowns, equations.inflow @ unknowns + equations.given
        gross = self.values.gross + 1e-290
        # The longest step is in units of each word's lifetime, or a slow word would seem at rest.
        inertia = np.minimum(gross / unknowns, 1) / h if h == LONGEST_STEP else masses / h
        gross += inertia * unknowns
        self.row_scale, self.disagreement = 1 / gross, (inflow - total) / (inflow + total)
        if chain.ends:
            likeliest = np.lexsort((-unknowns, equations.family))[equations.first]
            self.row_scale[likeliest] = 0
            shares = (self.row_scale == 0) / (total + inflow)[equations.family]
        else:
            damping = 4 * (equations.totals @ gross) / total
            shares = self.row_scale * self.values.conditionals * damping[equations.family]
        agreeing = sparse.diags_array(shares) @ equations.totals.T
        self.residual = self.row_scale * self.values.net + agreeing @ (inflow - total)
        motion = sparse.diags_array(inertia + 0 * unknowns) - self.values.slopes.by_unknown
        agreement = agreeing @ (equations.totals - equations.inflow)
        matrix = (sparse.diags_array(self.row_scale) @ motion + agreement) * unknowns

        # Each conserved total adds an equation, and a Lagrange multiplier for the one that it makes
        # redundant. A small weight keeps its full row from being a pivot before the end.
        laws, held = _conservation_laws(equations)
        self.laws = laws * masses
        weight = 1e-30 if chain.graph else 1e-8
        self._weights = weight / np.maximum(abs(self.laws) @ unknowns, 1e-300)
        if len(self.laws):
            slack = self.row_scale * unknowns * (held - equations.mean_of(held, unknowns))
            slack /= np.maximum(abs(slack).max(1, keepdims=True), 1e-300)
            border = self._weights[:, None] * self.laws * unknowns
            matrix = sparse.block_array([[matrix, slack.T], [border, None]])
        self.matrix, self._equations = matrix.tocsc(), equations

    @functools.cached_property
    def _solver(self) -> Direct | ByBlocks:
        return self._equations.solver(self.matrix)

    def relative_change(self, start: np.ndarray) -> np.ndarray:
        """The x of this step, which also restores the conserved totals of the ``start``.

        Far from the root a rough x will do, so its relative tolerance is the residual itself.
        """
        right = self._with_totals(self.residual, start - self.unknowns)
        tolerance = min(abs(self.residual).max(), _ROUGHEST)
        return self._solver.solve(right, "N", tolerance)[: len(self.unknowns)]

    def _with_totals(self, rows: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The whole right side, if the conserved totals change as they do by this δP."""
        return np.append(rows, self._weights * (self.laws @ change))

    def _refined(self, right: np.ndarray, transpose: str, refinements: int) -> np.ndarray:
        """Iterative refinement, x ← x + A⁻¹ (b - A x), for A or its transpose."""
        x = self._solver.solve(right, transpose)
        for _ in range(refinements):
            reached = x @ self.matrix if transpose == "T" else self.matrix @ x
            x += self._solver.solve(right - reached, transpose)
        return x

    def in_plain_numbers(self, equations: System) -> Any:
        """The matrix for δP itself, and for rows that are not divided by their gain plus loss."""
        totals = (equations.totals @ self.unknowns)[equations.family]
        rows = np.where(self.row_scale > 0, 1 / (self.row_scale + (self.row_scale == 0)), totals)
        left, right = (np.append(x, np.ones(len(self.laws))) for x in (rows, 1 / self.unknowns))
        return sparse.diags_array(left) @ self.matrix @ sparse.diags_array(right)

    def forcing(self, rates: np.ndarray) -> np.ndarray:
        """The right side (∂f/∂r) δr, for a change δr of the rates."""
        return np.asarray(self.row_scale * (self.values.slopes.by_factor @ rates))

    def push(self, rates: np.ndarray, start: np.ndarray, refinements: int = 0) -> np.ndarray:
        """δP = -J⁻¹ (∂f/∂r) δr at a root, for a change of the rates and of the start's totals."""
        right = self._with_totals(self.forcing(rates), start)
        return self.unknowns * self._refined(right, "N", refinements)[: len(self.unknowns)]

    def pull(
        self, weights: np.ndarray, refinements: int = 0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The gradient of Σ weights × P in the rates and in the start; and that sum's round-off."""
        right = np.pad(weights * self.unknowns, (0, len(self.laws)))
        adjoint = self._refined(right, "T", refinements)
        rows, totals = np.split(adjoint, [len(weights)])
        by_rate = (self.row_scale * rows) @ self.values.slopes.by_factor
        noise = _ROUND_OFF * float(np.linalg.norm(rows))
        return by_rate, (self._weights * totals) @ self.laws, noise


@functools.lru_cache(maxsize=8)
def _conservation_laws(equations: System) -> tuple[np.ndarray, np.ndarray]:
    return equations.charges()


class Root:
    """The steady state that has the conserved totals of ``start``."""

    last_step: ImplicitStep
    """The last step. Its Jacobian, from just before the root, is good for estimates only."""

    def __init__(
        self,
        equations: System,
        rates: np.ndarray,
        start: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> None:
        self._equations, self._rates = equations, np.maximum(rates, TINY)
        self._start = start + TINY * _random(equations, 0.5 / equations.tables.dynamics.width)
        first, h = self._first_guess() if guess is None else (guess, LONGEST_STEP)
        with working(f"Newton's method at n = {equations.tables.n}") as report:
            self.unknowns, self.outcome = self._search(first, h, report)

    def push(self, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
        return self._settled(functools.partial(self.linearised.push, rates, start))

    def pull(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = self._settled(lambda k: np.hstack(self.linearised.pull(np.ravel(weights), k)[:2]))
        return both[: len(self._rates)], both[len(self._rates) :]

    def _settled(self, derivative: Callable[[int], np.ndarray]) -> np.ndarray:
        """The derivative, given how often to refine it; NaN where that does not settle.

        A rate of 0 feeds words that are as rare as `TINY` or its square, and the round-off of the
        common words would swamp those. Each refinement gains about 16 digits.
        """
        if self.unknowns.min() > _RAREST_UNREFINED:
            return derivative(0)
        earlier, last = derivative(4), derivative(5)
        allowed = 1e-5 * abs(last) + 1e-12
        return np.where(abs(last - earlier) <= allowed, last, np.nan)

    @functools.cached_property
    def linearised(self) -> ImplicitStep:
        """The equations at the root itself."""
        if not np.allclose(self.last_step.unknowns, self.unknowns, 1e-10, _RAREST_CHECKED):
            del self.last_step  # so that two factorisations are never held at once
            self.last_step = ImplicitStep(self._equations, self.unknowns, self._rates)
        return self.last_step

    def _first_guess(self) -> tuple[np.ndarray, float]:
        """The root of a smaller cluster, or else a random filling; and the first h."""
        equations, tables = self._equations, self._equations.tables
        density = tables.site_states(equations.on_sites(self._start))[:, 1:].sum(1).mean()
        density = density if tables.dynamics.conserved else 0.05 / tables.dynamics.width
        if smaller := tables.smaller():
            coarse = system_of(smaller)
            root = Root(coarse, self._rates, _random(coarse, density))
            if root.outcome == Outcome.FOUND:
                guess = tables.extended(smaller, coarse.on_sites(root.unknowns))
                return guess[tables.present], LONGEST_STEP
        return _random(equations, density), 1.0

    def _search(self, guess: np.ndarray, h: float, report: Report) -> tuple[np.ndarray, Outcome]:
        steps = _steps(self._equations, self._rates, self._start, guess, h, report)
        recent = collections.deque[float](maxlen=_PATIENCE)
        for found in steps:
            recent.append(found.h)
            if len(recent) == _PATIENCE and found.h < min(3 * recent[0], 1e7):
                break
        if found.outcome == Outcome.OUT_OF_STEPS:
            tables = self._equations.tables
            masses = np.ones(tables.chain.site_classes)
            filling = tables.site_states(self._equations.on_sites(self._start)).mean(0)
            if (better := _coarse_guess(tables, self._rates, filling, masses, report)) is not None:
                again = _steps(self._equations, self._rates, self._start, better, 1.0, report)
                found = _last(again)
            if found.outcome != Outcome.FOUND:
                found = _last(itertools.chain([found], steps))
        if found.step:
            self.last_step = found.step
        return found.unknowns, found.outcome


class _Reached(NamedTuple):
    unknowns: np.ndarray
    outcome: Outcome
    step: ImplicitStep | None = None
    """At a root, the last one."""
    h: float = LONGEST_STEP


def _steps(
    equations: System,
    rates: np.ndarray,
    start: np.ndarray,
    guess: np.ndarray,
    h: float,
    report: Report,
    masses: Any = 1.0,
) -> Iterator[_Reached]:
    """From the guess towards the root that has the conserved totals of the ``start``."""
    length, unknowns = equations.tables.chain.length, np.maximum(guess, 1e-250)
    earlier, shorter_steps = np.inf, 0
    for _ in range(300 + 4 * length):  # a shock may have to cross the chain
        yield _Reached(unknowns, Outcome.OUT_OF_STEPS, None, h)
        try:
            step = ImplicitStep(equations, unknowns, rates, h, masses)
            x = step.relative_change(start)
        except RuntimeError:  # exactly singular
            x = np.full(len(unknowns), np.nan)
        checked = unknowns * np.maximum(1, x) > _RAREST_CHECKED
        change, below_zero = abs(x * unknowns).max(), (-(1 + x) * unknowns).max()
        if not (change < 2 * _TARGET_CHANGE and below_zero < _TARGET_CHANGE / 6):
            if (h := min(h / 5, 1e3 * length)) < 1e-9:
                yield _Reached(unknowns, Outcome.SINGULAR)
                return
            continue
        later = np.maximum(unknowns * np.maximum(1 + x, 0.01), 1e-250)
        disagreement = abs(step.disagreement[equations.family[checked]]).max()
        if h == LONGEST_STEP and disagreement < 1e-5:
            # Round-off keeps moving a shock that nothing pins, so there the residual must decide.
            settled = abs(x[checked]).max() < 1e-6
            if settled or abs(step.residual[checked]).max() < 1e-14:
                yield _Reached(later if settled else unknowns, Outcome.FOUND, step)
                return
            # It can only do so after a few steps that are too short for that shock to move.
            shorter_steps, earlier = 3 * (earlier / 3 < change < 1e-2), change
        report(np.log10(max(change, 1e-30)) / -8)  # the share of the digits that have settled
        ratio = _TARGET_CHANGE / max(change, 1e-30)
        unknowns, h = later, min(h * max(min(ratio, 3), ratio**2 / 30), LONGEST_STEP)
        if shorter_steps:
            h, shorter_steps = 1e8, shorter_steps - 1


def _last(steps: Iterator[_Reached]) -> _Reached:
    return collections.deque(steps, maxlen=1)[0]


def _coarse_guess(
    tables: Layout, rates: np.ndarray, filling: np.ndarray, masses: np.ndarray, report: Report
) -> np.ndarray | None:
    """Independent sites, with the profile of the `coarsened` lattice if there is one."""
    if not (coarse := coarsened(tables, rates, masses)):
        return None
    shorter, equations = coarse.tables, new_system(coarse.tables)
    start = shorter.random(filling)[shorter.present]
    guess = _coarse_guess(shorter, coarse.rates, filling, coarse.masses, report)
    if guess is None:
        guess = (
            start if tables.dynamics.conserved else _random(equations, 0.05 / tables.dynamics.width)
        )
    each = np.outer(coarse.masses, np.ones(tables.dynamics.states))
    total, count = (shorter.state_weights(x, np)[shorter.present] for x in (each, each**0))
    weights = np.where(count > 0, total / count.clip(1), 1)
    found = _last(
        _steps(equations, np.maximum(coarse.rates, TINY), start, guess, 1.0, report, weights)
    )
    profile = shorter.site_states(equations.on_sites(found.unknowns))[coarse.nearest]
    return np.asarray(tables.strewn(profile)[tables.present])


def _random(equations: System, density: float) -> np.ndarray:
    """The unknowns of a random filling, with all species equally common."""
    tables, species = equations.tables, equations.tables.dynamics.states - 1
    filling = np.append(1 - density, np.full(species, density / species))
    return np.asarray(tables.random(filling)[tables.present])
