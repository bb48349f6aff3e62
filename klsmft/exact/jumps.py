"""A Markov chain as a list of jumps, each of which adds something to a current Q."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from klsmft.errors import ConvergenceError

FACTORISED = 2000
"""The equations of up to this many states are solved by elimination, and others by GMRES."""
_WORST_CONDITION = 1e12


@dataclass(frozen=True, eq=False)
class Jumps:
    """The jumps between so many ``states``, as arrays with one entry for each jump.

    A jump may lead back to its own state. The hop of a ring's only particle does, since it stays in
    the same orbit.
    """

    states: int
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    """The rate. Under parallel update it is a probability, and those from each state sum to 1."""
    count: np.ndarray
    """What the jump adds to Q."""
    parallel: bool

    def total(self, values: np.ndarray) -> np.ndarray:
        """``[state]``: Σ weight × value, over the jumps that leave it."""
        return np.bincount(self.source, self.weight * values, self.states).astype(float, copy=False)

    def matrix(self, factors: Any = 1.0) -> sparse.csr_array:
        """``[from, to]``: Σ weight × factor."""
        entries = self.weight * factors, (self.source, self.target)
        return sparse.csr_array(entries, shape=(self.states,) * 2)

    @functools.cached_property
    def transitions(self) -> sparse.csr_array:
        """``[from, to]``: the summed weights of the jumps that change the state."""
        matrix = self.matrix(self.source != self.target)
        matrix.eliminate_zeros()
        return matrix

    def within(self, states: np.ndarray) -> Self:
        """The jumps that start and end in these states, which are numbered anew."""
        place = np.full(self.states, -1, np.int32)
        place[states] = np.arange(len(states))
        source, target = place[self.source], place[self.target]
        kept = (source >= 0) & (target >= 0)
        parts = source[kept], target[kept], self.weight[kept], self.count[kept]
        return type(self)(len(states), *parts, self.parallel)

    def gauged(self, f: np.ndarray) -> Self:
        """The same jumps, counting Q + f(state). As f is bounded, the cumulants are those of Q."""
        return replace(self, count=self.count + (f[self.target] - f[self.source]))


class Relaxation:
    """The inverse of an irreducible Markov chain's generator L, apart from its stationary state π.

    The equations are solved for the embedded chain, P = rates / (rate of leaving), from which the
    waiting times have been scaled out. Adding the projector on that chain's own stationary state
    makes 1 - P invertible.
    """

    def __init__(self, transitions: sparse.csr_array, stationary: np.ndarray) -> None:
        self._stationary, self._leaving = stationary, transitions.sum(1) + (len(stationary) == 1)
        self._chances = sparse.diags_array(1 / self._leaving) @ transitions
        self._visits = stationary * self._leaving / (stationary @ self._leaving)
        self._solve = self._by_elimination() if len(stationary) <= FACTORISED else self._by_gmres
        # The solution for a random right-hand side estimates the condition number.
        trial = np.random.default_rng(0).normal(size=len(stationary))
        if not abs(self._solve(trial, False)).max() < _WORST_CONDITION:
            raise self._too_stiff()

    def backwards(self, values: np.ndarray) -> np.ndarray:
        """``[state]``: f = ∫ (⟨values(t)⟩ - mean) dt from that start, so -L f = values - mean."""
        f = self._solve((values - self._stationary @ values) / self._leaving, False)
        return np.asarray(f - self._stationary @ f)

    def forwards(self, change: np.ndarray) -> np.ndarray:
        """``[state]``: ∫ δp(t) dt, as a change δp(0) of the probabilities that sums to 0 decays."""
        total = self._solve(change, True) / self._leaving
        return np.asarray(total - total.sum() * self._stationary)

    def _by_elimination(self) -> Callable[[np.ndarray, bool], np.ndarray]:
        matrix = np.eye(len(self._visits)) - self._chances.toarray() + self._visits
        factors, pivots, _ = linalg.lapack.dgetrf(matrix)
        return lambda right, transposed: linalg.lu_solve(
            (factors, pivots), right, int(transposed), check_finite=False
        )

    def _by_gmres(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        def apply(x: np.ndarray) -> np.ndarray:
            if transposed:
                return np.asarray(x - x @ self._chances + x.sum() * self._visits)
            return np.asarray(x - self._chances @ x + self._visits @ x)

        operator = LinearOperator(self._chances.shape, apply, dtype=float)
        found, failed = gmres(operator, right, rtol=1e-10, restart=60, maxiter=100)
        if failed:
            raise self._too_stiff()
        return np.asarray(found)

    def _too_stiff(self) -> ConvergenceError:
        return ConvergenceError(
            f"the master equation of {len(self._visits):,} states relaxes too slowly compared "
            "with its fastest moves, so round-off would decide the result: use less extreme rates, "
            "or a smaller lattice"
        )
