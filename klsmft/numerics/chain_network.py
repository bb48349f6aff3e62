"""Small clusters on a chain, from their SymPy expressions."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.closures.markov import MarkovClosure
from klsmft.hierarchy.balance import factors
from klsmft.hierarchy.cluster import patterns_on, rectangle
from klsmft.hierarchy.events import Events, count_events, events, word_number
from klsmft.hierarchy.symbols import expression, probability
from klsmft.numerics.chain import Chain
from klsmft.numerics.chain_flows import extended
from klsmft.numerics.lowering import lambdify_logs
from klsmft.numerics.network import Network
from klsmft.numerics.odds import levels_from_odds
from klsmft.numerics.theory import Point


class ChainNetwork(Network, Chain):
    """Never defeated by stiffness, but the number of events grows as the square of the states."""

    @property
    def working_bytes(self) -> float:
        return 40.0 * self.size * (self.size + count_events(self.dynamics, self.n))

    @property
    def changes(self) -> np.ndarray:
        return self._events.changes

    def log_events(self, log_table: Array, log_rates: Array) -> Array:
        return self._log_events(log_table, log_rates)

    def first_guess(self, point: Point) -> Array:
        if self.n == 1:
            return super().first_guess(point)
        pairs = levels_from_odds(self.pair_odds(point), jnp.log(point.filling), 2)
        return extended(pairs, self.n)[-1] - self.log_random_table(point.filling)

    @functools.cached_property
    def _closure(self) -> MarkovClosure:
        return MarkovClosure(self.dynamics, self.cluster)

    @functools.cached_property
    def _events(self) -> Events:
        unknowns = self._closure.unknowns
        return events(self.dynamics, unknowns) if unknowns else Events((), np.zeros((0, 0)))

    @functools.cached_property
    def _log_events(self) -> Callable[[Array, Array], Array]:
        terms = self._events.terms
        if self.n > self.symbolic:  # too many for SymPy: look each one up in the closure's tables
            lengths = sorted({len(term.pattern) for term in terms})
            starts = dict(zip(lengths, np.cumsum([0] + [self.states**m for m in lengths])))  # noqa: B905
            places = np.array([starts[len(p)] + word_number(p, self.states) for _, p in terms])
            rate = np.array([weight[0] for weight, _ in terms])

            def looked_up(log_table: Array, log_rates: Array) -> Array:
                levels = extended(self.levels(log_table), lengths[-1])
                return jnp.concatenate([levels[m] for m in lengths])[places] + log_rates[rate]

            return looked_up

        rates = sympy.symbols(f"w:{len(factors(self.dynamics))}")
        closed = [expression({term: 1}, rates, self._closure.approximate) for term in terms]
        used = set().union(*(product.free_symbols for product in closed)) - set(rates)
        lengths = sorted({len(symbol.text) for symbol in used})
        inside = [probability(p) for m in lengths for p in patterns_on(rectangle(m), self.states)]
        evaluate = lambdify_logs([*rates, *inside], closed)

        def lambdified(log_table: Array, log_rates: Array) -> Array:
            levels = self.levels(log_table)
            return evaluate(jnp.concatenate([log_rates, *(levels[m] for m in lengths)]))

        return lambdified
