"""The `terms` of one position, laid along a chain as sparse matrices.

The unknowns are the entries of the tables that are `Tables.present`, site after site. The *factors*
are the rates ``[site, rule]``, flattened. Under parallel update each site's rates are followed by
the chances that its rules do not fire.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from klsmft.hierarchy.balance import factors
from klsmft.models.chain import fitting
from klsmft.theory.sparse import terms
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import FACTOR, Template

_IS_ONE, _IS_ZERO = -1, -2
"""The places of a look-up whose value is 1, and of one whose value is 0."""


class Slopes(NamedTuple):
    """The Jacobians ∂f/∂P and ∂f/∂r of some sums f."""

    by_unknown: sparse.csr_array
    by_factor: sparse.csr_array


class System:
    """Everything about one chain that does not depend on the rates."""

    def __init__(self, tables: Tables) -> None:
        self.tables, known, chain = tables, tables.words, tables.chain
        self.site, self.word = np.nonzero(tables.present)
        self.size = len(self.site)
        self.number = np.full(tables.present.shape, _IS_ZERO)
        self.number[tables.present] = np.arange(self.size)
        # A *family* is the words of one site that differ only in their last letter.
        prefixes = self.site * known.overlaps + known.prefix[self.word]
        names, self.first, self.family = np.unique(prefixes, return_index=True, return_inverse=True)
        self.totals = _incidence(self.family, len(names))
        self.among_family = (self.totals.T @ self.totals).tocsr()
        onwards = ((self.site + 1) % chain.length) * known.overlaps + known.suffix[self.word]
        following = np.minimum(np.searchsorted(names, onwards), len(names) - 1)
        self.inflow = _incidence(following, len(names), self.site < chain.bonds_along)
        """``[family, unknown]``: the family's total again, from the table of the site before."""
        self.occupied = known.letters[self.word, -1] > 0
        self.density = _incidence(self.site, chain.length, self.occupied)
        """``[site, unknown]``: sums the words that end in a particle."""

    def unit_of(self, rates: np.ndarray) -> float:
        """The fastest rate, which sets the unit of time; or 1 under parallel update."""
        return 1.0 if self.tables.dynamics.update == "parallel" else float(rates.max()) or 1.0

    @functools.cached_property
    def changes(self) -> "Sums":
        """dP/dt of every unknown."""
        return Sums(self, terms.changes_along(self.tables, every_word=True), self.number)

    @functools.cached_property
    def balances(self) -> "Sums":
        """dP/dt of the words whose last site is not forced to be empty, and 0 for the rest."""
        return Sums(self, terms.changes_along(self.tables, every_word=False), self.number)

    @functools.cached_property
    def moves(self) -> "Sums":
        """How often each rule acts at each site, flattened."""
        made = terms.moves(self.tables.dynamics, self.tables.n)
        rows = np.arange(self.tables.chain.length * made.sums).reshape(-1, made.sums)
        return Sums(self, [(made, np.arange(len(rows)))], rows)

    @functools.cached_property
    def from_last_table(self) -> sparse.csr_array:
        """If the cluster is the whole chain, the matrix that sums all tables from it; else 1."""
        if not self.tables.is_whole_chain:
            return sparse.eye_array(self.size, format="csr")
        words = self.tables.beginnings
        rows = np.take_along_axis(self.number, words, axis=1)
        columns = np.broadcast_to(self.number[-1], rows.shape)
        return sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())))

    def on_sites(self, unknowns: Any, xp: Any = np) -> Any:
        """From ``[..., unknown]``, the tables ``[..., site, word]``."""
        return xp.where(self.number >= 0, unknowns[..., np.maximum(self.number, 0)], 0.0)

    def places(self, look_ups: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Where these are in the list of unknowns, conditionals and factors.

        Beyond an end every site is empty, and no rule fires.
        """
        dynamics, chain = self.tables.dynamics, self.tables.chain
        kind, offset, index = np.moveaxis(look_ups, -1, 0)
        site = (positions + offset) % chain.length
        inside = (site == positions + offset) | (not chain.ends)
        word, factor = np.where(kind == FACTOR, 0, index), np.where(kind == FACTOR, index, 0)
        entry, letters = self.number[site, word], self.tables.words.letters[word]
        idle, rule = np.divmod(factor, len(dynamics.rules))

        def unless(impossible: Any) -> np.ndarray:
            return np.where(impossible, _IS_ZERO, _IS_ONE)

        table = np.where(inside, entry, unless(letters.any(-1)))
        conditional = np.where(inside, entry + self.size * (entry >= 0), unless(letters[..., -1]))
        own = 2 * self.size + site * len(factors(dynamics.rule_by_rule)) + factor
        rate = np.where(inside & fitting(dynamics, chain)[site, rule], own, unless(idle == 0))
        return np.choose(kind, [_IS_ONE, table, conditional, rate])


system_of = functools.lru_cache(maxsize=8)(System)


class Sums:
    """Each `Template` at its sites. ``rows[site, sum]`` says where each sum goes, if anywhere."""

    def __init__(
        self, equations: System, templates: list[tuple[Template, np.ndarray]], rows: np.ndarray
    ) -> None:
        self._equations = equations
        places, sums, counts = zip(
            *(_laid(equations, *each, rows) for each in templates), strict=True
        )
        most = max(part.shape[1] for part in places)
        self.places = np.vstack(
            [np.pad(x, [(0, 0), (0, most - x.shape[1])], constant_values=_IS_ONE) for x in places]
        )
        self.counts = _incidence(np.hstack(sums), rows.max() + 1, np.hstack(counts))
        self._sizes = abs(self.counts)

    def at(self, unknowns: np.ndarray, rates: np.ndarray, floor: float = 1e-300) -> "SumsAt":
        """``floor`` is the least denominator of a conditional, so that 0 / 0 does no harm."""
        return SumsAt(self, unknowns, rates, floor)


def _laid(
    equations: System, made: Template, sites: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The look-ups, the row and the coefficient of each term that can be above 0 there."""
    dynamics, length = equations.tables.dynamics, equations.tables.chain.length
    # Away from the ends all positions have the same terms, so one stands for them all.
    reach = abs(made.look_ups[..., 1]).max(initial=0) + equations.tables.n
    reach += max(abs(rule.at or 0) for rule in dynamics.rules) + dynamics.reach[0] + 1
    near = (sites <= reach) | (sites >= length - reach)
    typical, alike = np.unique(np.where(near, sites, reach), return_inverse=True)
    possible = rows[typical][:, made.sum] >= 0
    for look_up in made.look_ups.swapaxes(0, 1):
        possible &= equations.places(look_up, typical[:, None]) != _IS_ZERO
    site, term = np.nonzero(possible[alike])
    places = equations.places(made.look_ups[term], sites[site, None])
    return places, rows[sites[site], made.sum[term]], made.coefficient[term]


class SumsAt:
    """The sums at one point: each is Σ coefficient × P × Π rates × Π conditionals."""

    def __init__(self, sums: Sums, unknowns: np.ndarray, rates: np.ndarray, floor: float) -> None:
        self._sums, equations = sums, sums._equations
        positive = np.maximum(unknowns, 0)
        totals = (equations.totals @ positive)[equations.family]
        self._inverse, self._above_floor = 1 / np.maximum(totals, floor), totals > floor
        self.conditionals = positive * self._inverse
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
        """By the product rule. A conditional c = P / total has δc = (δP - c δtotal) / total."""
        parts, places, equations = self._parts, self._sums.places, self._sums._equations
        others = np.ones_like(parts)
        others[:, 1:] = parts[:, :-1].cumprod(1)
        others[:, :-1] *= parts[:, :0:-1].cumprod(1)[:, ::-1]
        real, size = places >= 0, equations.size
        rows = others[real], places[real], np.append(0, real.sum(1).cumsum())
        whole = self._sums.counts @ sparse.csr_array(rows, (len(parts), len(self._listed) - 1))
        by_conditional = whole[:, size : 2 * size] @ sparse.diags_array(self._inverse)
        by_total = by_conditional @ sparse.diags_array(self.conditionals * self._above_floor)
        through_total = by_total @ equations.among_family
        return Slopes(whole[:, :size] + by_conditional - through_total, whole[:, 2 * size :])


def _incidence(rows: np.ndarray, count: int, values: Any = 1) -> sparse.csr_array:
    """A matrix of ``count`` rows, whose column k has a single value, in row ``rows[k]``."""
    entries = values * np.ones(len(rows)), (rows, np.arange(len(rows)))
    matrix = sparse.csr_array(entries, shape=(count, len(rows)))
    matrix.eliminate_zeros()
    return matrix
