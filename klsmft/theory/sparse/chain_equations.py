"""The `terms` of one position, laid along a chain or its lanes.

The unknowns are the entries of the tables that are `Tables.present`, site after site. Under
parallel update each site's rates are followed by the chances that its rules do not fire.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.hierarchy.balance import factors
from klsmft.models.chain import fitting
from klsmft.theory.sparse import terms
from klsmft.theory.sparse.equations import IS_ONE, Conditionals, Sums, System, incidence
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import FACTOR, Template

_IS_ZERO = -2
"""The place of a look-up whose value is 0."""


class ChainSystem(System):
    """A *family* is the words of one site that differ only in their last letter."""

    tables: Tables

    def __init__(self, tables: Tables) -> None:
        self.tables, known, chain = tables, tables.words, tables.chain
        self.site, self.word = np.nonzero(tables.present)
        self.size = len(self.site)
        self.number = np.full(tables.present.shape, _IS_ZERO)
        self.number[tables.present] = np.arange(self.size)
        prefixes = self.site * known.overlaps + known.prefix[self.word]
        names, self.first, self.family = np.unique(prefixes, return_index=True, return_inverse=True)
        self.totals = incidence(self.family, len(names))
        self.conditionals = Conditionals(np.arange(self.size), self.family, self.size)
        onwards = ((self.site + 1) % chain.length) * known.overlaps + known.suffix[self.word]
        following = np.minimum(np.searchsorted(names, onwards), len(names) - 1)
        self.inflow = incidence(following, len(names), self.site < chain.length - chain.ends)
        self.given = 1.0 * chain.ends * (np.arange(len(names)) == 0)
        if not tables.is_whole_chain:
            self.damping = 0.5 if tables.dynamics.update == "parallel" else 4.0
        self.occupied = np.count_nonzero(tables.rungs, axis=1)[known.letters[self.word, -1]]
        self.density = incidence(self.site, chain.length, self.occupied)

    @functools.cached_property
    def changes(self) -> Sums:
        return self._sums(terms.changes_along(self.tables, every_word=True), self.number)

    @functools.cached_property
    def balances(self) -> Sums:
        return self._sums(terms.changes_along(self.tables, every_word=False), self.number)

    @functools.cached_property
    def moves(self) -> Sums:
        made = terms.moves(self.tables.dynamics, self.tables.n)
        rows = np.arange(self.tables.chain.length * made.sums).reshape(-1, made.sums)
        return self._sums([(made, np.arange(len(rows)))], rows)

    @functools.cached_property
    def from_last_table(self) -> sparse.csr_array:
        if not self.tables.is_whole_chain:
            return super().from_last_table
        words = self.tables.beginnings
        rows = np.take_along_axis(self.number, words, axis=1)
        columns = np.broadcast_to(self.number[-1], rows.shape)
        return sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())))

    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        tables = self.tables
        of_letters = tables.dynamics.totals[int(tables.chain.ends) :, tables.rungs].sum(-1)
        charges = of_letters[:, tables.words.letters]
        return charges[..., -1][:, self.word], charges.sum(-1)[:, self.word]

    def mean_of(self, values: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        means = values @ unknowns / self.tables.chain.length * (np.ptp(values, axis=1) > 0)
        return np.asarray(means[:, None])

    def _sums(self, templates: list[tuple[Template, np.ndarray]], rows: np.ndarray) -> Sums:
        """Each `Template` at its sites. ``rows[site, sum]`` says where each sum goes, if at all."""
        places, sums, counts = zip(*(_laid(self, *each, rows) for each in templates), strict=True)
        return Sums(self, places, incidence(np.hstack(sums), rows.max() + 1, np.hstack(counts)))

    @functools.cached_property
    def _fits(self) -> np.ndarray:
        """``[site, lane × rule]``."""
        return fitting(self.tables.dynamics, self.tables.chain).reshape(
            self.tables.chain.length, -1
        )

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
        fits = self._fits
        idle, rule = np.divmod(factor, fits.shape[1])

        def unless(impossible: Any) -> np.ndarray:
            return np.where(impossible, _IS_ZERO, IS_ONE)

        table = np.where(inside, entry, unless(letters.any(-1)))
        conditional = np.where(inside, entry + self.size * (entry >= 0), unless(letters[..., -1]))
        own = 2 * self.size + site * len(factors(dynamics.rule_by_rule)) * chain.across + factor
        rate = np.where(inside & fits[site, rule], own, unless(idle == 0))
        return np.choose(kind, [IS_ONE, table, conditional, rate])


def _laid(
    equations: ChainSystem, made: Template, sites: np.ndarray, rows: np.ndarray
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
