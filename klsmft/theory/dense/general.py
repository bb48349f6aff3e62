"""The general route: any closure's equations, just as `close` writes them, lambdified and solved.

A closure of the user's own goes this way. The built-in closures have quicker forms, in `windows`
and `theory.accelerated`, and the tests compare each of those with this one.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.errors import InputError, TooLargeError
from klsmft.hierarchy.balance import factors
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.lattices.cluster import patterns_on, row
from klsmft.lattices.patterns import Pattern, sites_of
from klsmft.solvers.elimination import independent_rows
from klsmft.solvers.newton import Point
from klsmft.theory.dense.form import log_marginals
from klsmft.theory.dense.lowering import Terms, lambdify_terms
from klsmft.theory.dense.network import ReactionNetwork

MAX_GAPS = 1024


class GeneralForm(ReactionNetwork):
    """The network whose events are the terms of the closed equations."""

    @property
    def working_bytes(self) -> float:
        return 40.0 * self.size * (self.size + self.changes.shape[1])

    @property
    def changes(self) -> np.ndarray:
        return self._equations[0][: len(self.closure.unknowns)]

    @functools.cached_property
    def identities(self) -> np.ndarray:
        return independent_rows(self.motion - self.by_unknown @ self.changes)

    @functools.cached_property
    def motion(self) -> np.ndarray:
        """Each entry of the table has its own equation, and one through the closure's unknowns.

        Its own is taken if the closure makes the two equal, which is tested on a random table.
        """
        own, through = self._equations[0][len(self.changes) :], self.by_unknown @ self.changes
        random, agreement = np.random.default_rng(0), self.consistency()
        table = random.uniform(1, 2, self.table_size)
        table -= np.linalg.pinv(agreement, 1e-9) @ (agreement @ table)
        with jax.ensure_compile_time_eval():
            log_rates = jnp.log(random.uniform(size=len(factors(self.dynamics))))
            log_table = jnp.log(table * len(self.cluster.shapes) / table.sum())
            terms = np.asarray(self.events(log_table, log_rates).values)
        equal = abs((own - through) @ terms) < 1e-13 * (abs(own - through) @ abs(terms))
        return np.where(equal[:, None], own, through)

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        return self.events(log_table, log_rates)

    def events(self, log_table: Array, log_rates: Array) -> Terms:
        return self._equations[1](log_table, log_rates)

    def growth(self, unknowns: Array, point: Point) -> Array:
        log_table = jnp.maximum(self.log_table(unknowns, point.filling), -600)  # or it underflows
        by_log = jax.jacfwd(lambda x: self.events(x, point.log_rates).values)(log_table)
        return self.fastest_growth(self.changes @ (by_log / jnp.exp(log_table)) @ self.by_unknown)

    def probabilities(
        self, log_table: Array, patterns: tuple[Pattern, ...], followed: bool
    ) -> Array:
        return self._values(list(map(self.closure.approximate, patterns)), log_table)

    def gap_distribution(self, log_table: Array, count: int) -> Array:
        if count > MAX_GAPS:
            raise TooLargeError(f"with a closure of your own the limit is {MAX_GAPS} gaps")
        gaps = [self._between_particles(row(*[0] * (j + 2))) for j in range(count)]
        return self._values([gap / self._density for gap in gaps], log_table)

    def pair_correlation(self, log_table: Array, count: int) -> Array:
        ends = ((((0, 0), 0), ((r, 0), 0)) for r in reversed(range(1, count)))  # the largest first
        pairs = [self._density, *reversed(list(map(self._between_particles, ends)))]
        return self._values([pair - self._density**2 for pair in pairs], log_table)

    def structure_factor(self, log_table: Array, marked: tuple[bool, ...], k: Array) -> Array:
        raise InputError(
            "a closure of your own cannot be summed over all distances, so it has no structure "
            "factor or compressibility: use pair_correlation"
        )

    @property
    def _density(self) -> sympy.Expr:
        return sympy.Add(*(probability(row(s)) for s in range(1, self.states)))

    def _between_particles(self, pattern: Pattern) -> sympy.Expr:
        """The pattern's probability, with a particle of any species on each of its end sites."""
        (first, _), *inner, (last, _) = pattern
        ends = itertools.product(range(1, self.states), repeat=2)
        return sympy.Add(
            *(self.closure.approximate(((first, a), *inner, (last, b))) for a, b in ends)
        )

    @functools.cached_property
    def _equations(self) -> tuple[np.ndarray, Callable[[Array, Array], Terms]]:
        rates = sympy.symbols(f"w:{len(factors(self.dynamics))}")
        patterns = [*self.closure.unknowns, *self.cluster.patterns(self.states)]
        return self._lowered([self.closure.change(p, rates) for p in patterns], rates)

    def _values(self, sums: Sequence[sympy.Expr], log_table: Array) -> Array:
        counts, terms = self._lowered(sums, ())
        return jnp.dot(counts, terms(log_table, jnp.zeros(0)).values)

    def _lowered(
        self, sums: Sequence[sympy.Expr], rates: Sequence[sympy.Symbol]
    ) -> tuple[np.ndarray, Callable[[Array, Array], Terms]]:
        """`lambdify_terms`, as a function of the log table and the log rates."""
        norms = self.closure.norms(sums)
        sums = [each.xreplace(norms) for each in sums]
        used = set().union(*(each.atoms(PatternProbability) for each in sums))
        parts = sorted({sites_of(row(0)), *(sites_of(symbol.pattern) for symbol in used)})
        inside = [probability(p) for part in parts for p in patterns_on(part, self.states)]
        counts, terms = lambdify_terms([*inside, *rates], sums)

        def of_table(log_table: Array, log_rates: Array) -> Terms:
            logs = log_marginals(self.cluster, self.states, parts, log_table)
            return terms(jnp.concatenate([logs, log_rates]))

        return counts, of_table
