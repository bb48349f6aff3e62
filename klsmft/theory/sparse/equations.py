"""Closed equations with a table for each cluster, as sparse sums of products.

Each term multiplies numbers that it looks up in one list: the unknowns, the `Conditionals`, and the
*factors*, which are the rates ``[position, rule]``, flattened.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from klsmft.solvers.sparse import ByBlocks, Direct
from klsmft.theory.sparse.tables import Layout

IS_ONE = -1
"""The place of a look-up whose value is 1."""


class Slopes(NamedTuple):
    """The Jacobians ∂f/∂P and ∂f/∂r of some sums f."""

    by_unknown: sparse.csr_array
    by_factor: sparse.csr_array


class Conditionals:
    """The conditional probabilities: each is an unknown, divided by the sum over its condition."""

    def __init__(self, entry: np.ndarray, condition: np.ndarray, unknowns: int) -> None:
        self.entry, self.count, self.condition = entry, len(entry), condition
        self.own = incidence(entry, unknowns).T.tocsr()
        """``[conditional, unknown]``: picks the numerator."""
        self.totals = incidence(condition, condition.max(initial=-1) + 1) @ self.own
        self.among = self.totals[condition]
        """``[conditional, unknown]``: sums the denominator."""


class System(ABC):
    """Everything about one lattice that does not depend on the rates.

    The unknowns fall into *families*, whose totals are known beforehand, or from other tables:

        totals @ unknowns = inflow @ unknowns + given.
    """

    tables: Layout
    size: int
    number: np.ndarray
    """``[site, word]``: its place among the unknowns, if it is at least 0."""
    site: np.ndarray
    family: np.ndarray
    """For each unknown, ``site`` is the number of its table, and ``family`` that of its family."""
    first: np.ndarray
    """``[family]``: its first unknown."""
    totals: sparse.csr_array
    inflow: sparse.csr_array
    given: np.ndarray
    damping = 0.0
    """The rate at which an error in that relation is made to decay in time."""
    conditionals: Conditionals
    density: sparse.csr_array
    """``[site, unknown]``: counts the particles there; on lanes, on the whole rung."""
    occupied: np.ndarray
    """``[unknown]``: the sum of `density` over the sites."""

    def unit_of(self, rates: np.ndarray) -> float:
        """The fastest rate, which sets the unit of time; or 1 under parallel update."""
        return 1.0 if self.tables.dynamics.update == "parallel" else float(rates.max()) or 1.0

    @property
    @abstractmethod
    def changes(self) -> "Sums":
        """dP/dt of every unknown."""

    @property
    @abstractmethod
    def balances(self) -> "Sums":
        """As `changes`, but it may be left at 0 for a word that is alone in its family."""

    @property
    @abstractmethod
    def moves(self) -> "Sums":
        """How often each rule acts at each position, flattened."""

    @abstractmethod
    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        """``[total, unknown]``: what it adds to each conserved total; and its word's charge."""

    @abstractmethod
    def mean_of(self, values: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """The mean of ``values[total, unknown]`` in a table, shaped to broadcast with them."""

    @functools.cached_property
    def from_last_table(self) -> sparse.csr_array:
        """If the cluster is the whole chain, the matrix that sums all tables from it; else 1."""
        return sparse.eye_array(self.size, format="csr")

    def solver(self, matrix: Any) -> Direct | ByBlocks:
        """The linear solver for the matrix of an implicit step."""
        return Direct(matrix)

    def on_sites(self, unknowns: Any, xp: Any = np) -> Any:
        """From ``[..., unknown]``, the tables ``[..., site, word]``."""
        return xp.where(self.number >= 0, unknowns[..., np.maximum(self.number, 0)], 0.0)


class Sums:
    """Sums of products of numbers that are looked up.

    Each array of ``places`` is ``[term, look-up]``, and ``counts[sum, term]`` has the coefficients.
    """

    def __init__(
        self, equations: System, places: Sequence[np.ndarray], counts: sparse.csr_array
    ) -> None:
        most = max(part.shape[1] for part in places)
        self.places = np.vstack(
            [np.pad(x, [(0, 0), (0, most - x.shape[1])], constant_values=IS_ONE) for x in places]
        )
        self._equations, self.counts, self._sizes = equations, counts, abs(counts)

    def at(self, unknowns: np.ndarray, rates: np.ndarray, floor: float = 1e-300) -> "SumsAt":
        """``floor`` is the least denominator of a conditional, so that 0 / 0 does no harm."""
        return SumsAt(self, unknowns, rates, floor)


class SumsAt:
    """The sums at one point: each is Σ coefficient × P × Π rates × Π conditionals."""

    def __init__(self, sums: Sums, unknowns: np.ndarray, rates: np.ndarray, floor: float) -> None:
        self._sums, given = sums, sums._equations.conditionals
        positive = np.maximum(unknowns, 0)
        totals = (given.totals @ positive)[given.condition]
        self._inverse, self._above_floor = 1 / np.maximum(totals, floor), totals > floor
        self.conditionals = positive[given.entry] * self._inverse
        self._listed = np.concatenate([unknowns, self.conditionals, rates, [1]])
        self._parts = self._listed[sums.places]
        self._terms = self._parts.prod(1)
        self.net: np.ndarray = sums.counts @ self._terms

    @property
    def gross(self) -> np.ndarray:
        """Gain plus loss."""
        return np.asarray(self._sums._sizes @ self._terms)

    @functools.cached_property
    def slopes(self) -> Slopes:
        """The Jacobians, by the product rule. A conditional c = P / Σ has δc = (δP - c δΣ) / Σ."""
        parts, places, equations = self._parts, self._sums.places, self._sums._equations
        others = np.ones_like(parts)
        others[:, 1:] = parts[:, :-1].cumprod(1)
        others[:, :-1] *= parts[:, :0:-1].cumprod(1)[:, ::-1]
        real, size, given = places >= 0, equations.size, equations.conditionals
        rows = others[real], places[real], np.append(0, real.sum(1).cumsum())
        whole = self._sums.counts @ sparse.csr_array(rows, (len(parts), len(self._listed) - 1))
        by_conditional = whole[:, size : size + given.count] @ sparse.diags_array(self._inverse)
        by_total = by_conditional @ sparse.diags_array(self.conditionals * self._above_floor)
        by_unknown = whole[:, :size] + by_conditional @ given.own - by_total @ given.among
        return Slopes(by_unknown, whole[:, size + given.count :])


def incidence(rows: np.ndarray, count: int, values: Any = 1) -> sparse.csr_array:
    """A matrix of ``count`` rows, whose column k has a single value, in row ``rows[k]``."""
    entries = values * np.ones(len(rows)), (rows, np.arange(len(rows)))
    matrix = sparse.csr_array(entries, shape=(count, len(rows)))
    matrix.eliminate_zeros()
    return matrix
